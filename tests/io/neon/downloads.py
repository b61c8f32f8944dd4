"""Simulated NEON files, in the portal's layout as NEON's `variables` files describe it."""

import io
import zipfile

import pandas as pd

STARTS = pd.date_range("2024-01-31 23:00", periods=4, freq="30min")


ISO = "%Y-%m-%dT%H:%M:%SZ"


def table(prefix="staPres", values=(80.5, 80.25, 80.125, 80.0), starts=STARTS, **columns):
    """Make a table of half hours, with these means for the stream ``prefix``."""
    windows = {"startDateTime": starts, "endDateTime": starts + pd.Timedelta("30min")}
    stats = {"Mean": values, "ExpUncert": 0.5, "StdErMean": 0.125, "NumPts": 180, "FinalQF": 0}
    return pd.DataFrame(windows | {prefix + key: cells for key, cells in stats.items()} | columns)


def save(folder, frame, site="ABCD", position="000.025", kind="00004 BP", stamp="20240301", **csv):
    """Save a table under NEON's name. ``kind`` is the product's number and its table's name."""
    number, name = kind.split()
    start = f"NEON.D01.{site}.DP1.{number}.001"
    name += "_30_minute" if name in ("ST", "SWS", "SCO2C") else "_30min"
    path = folder / f"{start}.{position}.030.{name}.2024-01.basic.{stamp}T000000Z.csv"
    frame.to_csv(path, **{"index": False, "date_format": ISO} | csv)
    return path


def save_positions(folder, *rows, number="00004", stamp="20240301", site="ABCD"):
    """Save sensor positions. A row is a position, start, end, z offset and reference elevation."""
    header = (
        "HOR.VER,positionStartDateTime,positionEndDateTime,zOffset,locationReferenceElevation,"
        "locationReferenceLatitude,locationReferenceLongitude\n"
    )
    path = folder / f"NEON.D01.{site}.DP1.{number}.001.sensor_positions.{stamp}T000000Z.csv"
    path.write_text(header + "".join(f"{row},40.5,-105.25\n" for row in rows))


def zipped(files):
    """Return the bytes of a zip with these contents, by name."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def bare(frame):
    """Rename the final flag to `finalQF`, as most products of one quantity call it."""
    return frame.rename(columns=lambda name: "finalQF" if name.endswith("FinalQF") else name)
