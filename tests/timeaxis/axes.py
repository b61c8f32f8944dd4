"""Simulated time axes with gaps, jitter, changes of rate, either label and a clock's offset."""

from typing import NamedTuple

import numpy as np
import xarray as xr

MIDNIGHT = np.datetime64("2024-06-01", "ns")
SECOND = np.timedelta64(10**9, "ns")


class Logger(NamedTuple):
    """What a logger did. ``starts`` and ``lengths`` are the true spans of its rows, in seconds."""

    starts: np.ndarray
    lengths: np.ndarray
    stamps: np.ndarray
    label: str
    offset: str
    values: np.ndarray

    def dataset(self, *, bounds=True):
        """Averages have bounds or, without those, the attribute that gives their label."""
        attrs = {"utc_offset": self.offset}
        ds = xr.Dataset({"TA": ("time", self.values, {"units": "degC"})})
        if self.label and bounds:
            start = self.stamps - (self.label == "end") * self.lengths * SECOND
            edges = np.stack([start, start + self.lengths * SECOND], 1)
            ds.coords["time_bounds"] = (("time", "bounds"), edges)
            attrs["bounds"] = "time_bounds"
        elif self.label:
            attrs["timestamp_label"] = self.label
        ds.coords["time"] = ("time", self.stamps, attrs)
        ds.time.encoding["units"] = "milliseconds since 2024-01-01"
        return ds

    def true_means(self, seconds):
        """The mean and the coverage of each window that has rows, by the windows' starts."""
        windows = self.starts // seconds
        time = np.bincount(windows, self.lengths)
        filled = np.flatnonzero(time)
        means = np.bincount(windows, self.lengths * self.values)[filled] / time[filled]
        coords = {"time": MIDNIGHT + filled * seconds * SECOND}
        return xr.Dataset(
            {"mean": ("time", means), "coverage": ("time", time[filled] / seconds)}, coords
        )


def random_logger(seed, *, gaps=True, jitter=True, labels=("", "start", "end")):
    """One to three stretches of whole hours, at rates from a minute to half an hour."""
    rng = np.random.default_rng(seed)
    steps = rng.choice([60, 300, 600, 900, 1800], rng.integers(1, 4), replace=False)
    rows = [np.full(rng.integers(20, 40) * 3600 // step, step) for step in steps]
    lengths = np.concatenate(rows)
    starts = 3600 * rng.integers(24) + np.cumsum(lengths) - lengths
    kept = np.ones(len(lengths), bool)
    for first, own in zip(np.cumsum([0, *map(len, rows)]), rows, strict=False):
        if gaps and rng.random() < 0.7:
            # Not beside a change of rate, where nothing would tell whose gap it is.
            lost = first + rng.integers(10, len(own) - 18)
            kept[lost : lost + rng.integers(1, 8)] = False
    starts, lengths = starts[kept], lengths[kept]
    label = labels[seed % len(labels)]
    stamps = MIDNIGHT + (starts + (label == "end") * lengths) * SECOND
    if jitter and rng.random() < 0.5:
        stamps = stamps + rng.integers(-900, 900, len(stamps)).astype("m8[ms]")
    values = 15 + 6 * np.sin(2 * np.pi * starts / 86_400) + rng.normal(0, 0.05, len(starts))
    offset = str(rng.choice(["+00:00", "-05:00", "+05:30", "+10:00"]))
    return Logger(starts, lengths, stamps, label, offset, values.round(4))
