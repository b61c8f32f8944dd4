"""The six tests written straight from their definitions, point by point, with no care for speed."""

import math
from itertools import groupby
from statistics import median

SMALL_SAMPLE = {4: 1.363, 5: 1.206, 6: 1.200, 7: 1.140, 8: 1.129, 9: 1.107}


def present(x):
    return not math.isnan(x)


def runs(items):
    return [(key, len(list(group))) for key, group in groupby(items)]


def gap(x, least):
    return [int(not ok and n >= least) for ok, n in runs(map(present, x)) for _ in range(n)]


def step(x, most):
    flags = []
    for i in range(len(x)):
        jumps = [abs(x[i] - x[j]) for j in (i - 1, i + 1) if 0 <= j < len(x)]
        flags.append(max((int(jump > most) for jump in jumps if present(jump)), default=-1))
    return flags


def persistence(x, change, seconds):
    points = [i for i in range(len(x)) if present(x[i])]
    flags = [0 if present(value) and len(points) > 1 else -1 for value in x]
    while len(points) > 1 or (points and flags[points[0]] == 0):
        values = [x[i] for i in points]
        spans = (max(values[: k + 1]) - min(values[: k + 1]) for k in range(len(points)))
        k = next((k for k, span in enumerate(spans) if span >= change), None)
        if k is None:
            stuck = 10 * (points[-1] - points[0]) >= seconds
            for i in points:
                flags[i] = 1 if stuck else 0 if present(x[-1]) else -1
            break
        if 10 * (points[k] - points[0]) < seconds:
            extremes = (values.index(pick(values[: k + 1])) for pick in (max, min))
            points = points[min(extremes) + 1 :]
        else:
            for i in points[:k]:
                flags[i] = 1 if k > 1 else -1
            points = points[k:]
    return flags


def spike(x, limits):
    half, by_vote = limits["spike_window"] // 2, limits["spike_method"] == "B"
    fewest = max(4, (1 - limits["spike_max_missing_percent"] / 100) * (2 * half + 1))
    votes = [[] for _ in x]
    for centre in range(half, len(x) - half, limits["spike_step"] if by_vote else 1):
        window = [i for i in range(centre - half, centre + half + 1) if present(x[i])]
        if (n := len(window)) < fewest:
            continue
        middle = median(x[i] for i in window)
        mad = 1.4826 * median(abs(x[i] - middle) for i in window)
        width = mad * SMALL_SAMPLE.get(n, n / (n - 0.8)) * limits["spike_mad"]
        for i in window:
            if by_vote:
                votes[i].append(abs(x[i] - middle) > width)
            elif i == centre:
                votes[i].append(x[i] < middle - width or x[i] > middle + width)
    flags = [int(sum(cast) / len(cast) >= 0.1) if cast else -1 for cast in votes]
    real = limits["spike_run"]
    return [0 if f == 1 and 1 < real <= n else f for f, n in runs(flags) for _ in range(n)]


def all_flags(x, limits):
    return {
        "null": [int(not present(value)) for value in x],
        "gap": gap(x, limits["gap_points"]),
        "range": [
            int(not limits["range_min"] <= value <= limits["range_max"]) if present(value) else -1
            for value in x
        ],
        "step": step(x, limits["step_max"]),
        "persistence": persistence(x, limits["persistence_change"], limits["persistence_seconds"]),
        "spike": spike(x, limits),
    }
