"""The bulk reader gives what the careful one does: bits, warnings and refusals."""

import random

import pandas as pd
import pytest

import xneon
from tests.io.both_readers import outcome, reading

GAPS = ["", "NAN", '"NAN"', "NA", "-", "-INF", "null", "-9999", "-7999", "#N/A", '""']
STRANGE = [
    *("err", "1.2.3", "1,2,3", "1e", "e5", "--5", "+", ".", "5-", "1 000", "0x10", "1_0", "TRUE"),
    *(
        "1d3",
        " 7",
        "7 ",
        '"7"',
        '" 7"',
        '"7',
        '7"',
        '"a""b"',
        "\u22125",
        "\uff15",
        "é",
        "1e999",
        "NAN ",
    ),
    *("9" * 70, "0." + "3" * 90, "x" * 200, "01,5", "1.5", "1,5", "1.234", "1,234", "\t1", "MM"),
]
STAMPS = [
    *['"%Y-%m-%d %H:%M:%S"'] * 4,
    *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%dT%H:%M:%S.%f", "%Y-%m-%dT%H:%M:%S+01:00", "%Y-%m-%dT%H:%M"),
    *("%d.%m.%Y %H:%M", "%Y%m%d%H%M", "%Y-%m-%d %H:%M:%S,25"),
]


def number(rng, style, mark):
    value = rng.gauss(0, 10 ** rng.randint(-3, 5))
    return format(round(value) if style == "d" else value, style).replace(".", mark)


def damaged(rng, line, cells, separator, header):
    """Return what some random mishap makes of a line with these cells."""
    cells = list(cells)
    cells[rng.randrange(len(cells))] = rng.choice(STRANGE)
    cut = rng.randrange(len(line) + 1)
    stamp = rng.choice(["", "NA", "2024-01-31T13", "2024-01-31", "2024-02-30T00:00", "Total"])
    return rng.choices(
        [
            separator.join(cells),
            line[:cut],
            line.rpartition(separator)[0],
            line + separator * rng.randint(1, 3),
            line + separator + "5",
            line[:cut] + "\0" * rng.randint(1, 90) + line[cut:],
            line[:cut] + rng.choice("\r\n\x1a\ufeff\t") + line[cut:],
            rng.choice(["", " ", "# note", separator * (len(cells) - 1), "#N/A" + line]),
            rng.choice(header),
            separator.join([stamp, *cells[1:]]),
            f"{line}\n{line}",
        ],
        [24, 2, 5, 2, 0.3, 3, 0.5, 5, 3, 1, 2],
    )[0]


def table(seed):
    """Make a random file's content, and the options to read it with."""
    rng = random.Random(seed)
    separator = rng.choice(",,,;;\t |")
    mark = rng.choice(".," if separator in ";\t" else "....,")
    styles = rng.choices(
        ["d", ".2f", ".3f", ".5g", ".17g", "+.4e", "9.2f", "label"], k=rng.randint(1, 6)
    )
    names = [
        "TIMESTAMP",
        *(rng.choice([f"v{n}"] * 12 + ["", "site", "v0"]) for n in range(len(styles))),
    ]
    header = [separator.join(names)]
    if rng.random() < 0.4:
        rows = (["TOA5", "Hill", "CR6"], names, ["TS", *["°C"] * len(styles)], ["Smp"] * len(names))
        header = [separator.join(f'"{cell}"' for cell in row) for row in rows]
    stamp = rng.choice([s for s in STAMPS if separator not in s or s[0] == '"'])
    times = pd.date_range("2024-01-31 12:00", periods=rng.randint(1, 120), freq="30min")
    odd, empty, quoted = (
        rng.choice([0, 0.01, 0.05, 0.1]),
        rng.choice([0, 0.1, 0.6]),
        rng.random() < 0.1,
    )
    lines = list(header)
    for time in times.strftime(stamp):
        cells = [time]
        for style in styles:
            label = rng.choice(
                [
                    "ok",
                    '"wet"',
                    "NA",
                    "NA ",
                    "007",
                    f'"{separator}"',
                    f'"{separator.join("abc") * rng.randint(1, 30)}"',
                ]
            )
            cell = label if style == "label" else number(rng, style, mark)
            cell = (
                f'"{cell}"' if (quoted or separator in cell.strip()) and style != "label" else cell
            )
            cells.append(rng.choice(GAPS) if rng.random() < empty else cell)
        line = separator.join(cells)
        lines.append(damaged(rng, line, cells, separator, header) if rng.random() < odd else line)
    text = rng.choice(["\n", "\r\n"]).join([*lines, ""])
    text = text[: len(text) - rng.choice([0, 0, 0, 1, 2, 9])]
    options = rng.choice(
        [{}, {}, {}, {"decimal": mark}, {"missing": ["MM", 7]}, {"dialect": False}]
    )
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "cp1252"]), "replace"), options


def compare(seed, folder):
    """Check that both readers agree on a random file, and tell whether the bulk reader took it."""
    content, options = table(seed)
    path = folder / "table.dat"
    path.write_bytes(content)
    function = (xneon.open_table, xneon.open_dataset)[seed % 2]
    with reading(in_bulk=False):
        expected = outcome(function, path, options)
    with reading(in_bulk=True, block=(300, 2**21)[seed // 2 % 2]) as careful:
        assert outcome(function, path, options) == expected, f"seed {seed}"
    return not careful.called


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 400, 100))
def test_random_tables_with_random_damage(tmp_path, first):
    assert sum(compare(seed, tmp_path) for seed in range(first, first + 100)) > 60
