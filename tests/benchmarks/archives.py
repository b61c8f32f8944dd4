"""Simulated files, as loggers and NEON write them."""

import csv
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

# Units, mean, daily swing, noise and decimals.
SONIC = {
    "Ux": ("m/s", 2, 1, 0.8, 5),
    "Uy": ("m/s", 0, 1, 0.8, 5),
    "Uz": ("m/s", 0, 0, 0.3, 5),
    "Ts": ("C", 16, 6, 0.3, 5),
    "diag_sonic": ("unitless", 0, 0, 0, 0),
    "CO2": ("mg/m^3", 650, 20, 2, 4),
    "H2O": ("g/m^3", 7, 1, 0.1, 5),
    "press": ("kPa", 83.5, 0.2, 0.005, 5),
    "diag_irga": ("unitless", 249, 0, 0, 0),
}
WEATHER = {
    "BP": ("kPa", 83.5, 0.2, 0.005, 4),
    "AirTC": ("Deg C", 15, 6, 0.05, 3),
    "RH": ("%", 50, -20, 0.3, 2),
    "BattV": ("Volts", 13, 0.4, 0.01, 2),
    "WS_ms": ("m/s", 4, 1, 0.5, 3),
    "WindDir": ("degrees", 180, 40, 10, 1),
    **{f"Rad({n})": ("W/m^2", 350, 300, 5, 2) for n in range(1, 5)},
    **{f"SoilT({n})": ("Deg C", 12, 4 / n, 0.01, 3) for n in range(1, 5)},
    **{f"VWC({n})": ("m^3/m^3", 0.25, 0, 0.002, 3) for n in range(1, 5)},
}
DAY = 8640


def readings(channels, times, seed=0):
    random = np.random.default_rng(seed)
    wave = np.sin((times - times[0]) / pd.Timedelta("1D") * 2 * np.pi).to_numpy()
    return {
        name: (mean + swing * wave + noise * random.standard_normal(len(wave))).round(digits)
        for name, (_, mean, swing, noise, digits) in channels.items()
    }


def header(*rows):
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows(rows)
    return text.getvalue().encode()


def lines(columns):
    """Text is quoted, and numbers have no more digits than they need."""
    sink = io.BytesIO()
    pyarrow.csv.write_csv(pa.table(columns), sink, pyarrow.csv.WriteOptions(include_header=False))
    return sink.getvalue()


def toa5(channels, times, seed=0):
    """With CR LF, no zeros at the end of a stamp, and now and then a quoted NAN."""
    stamps = pd.Series(pa.array(times.as_unit("ms")).cast(pa.string()), dtype="str")
    stamps = stamps.str.rstrip("0").str.rstrip(".")
    values = readings(channels, times, seed)
    for column in list(values.values())[3:]:
        column[1000::5000] = np.nan
    body = lines({"TIMESTAMP": stamps, "RECORD": np.arange(len(times)), **values})
    return header(
        ["TOA5", "Simulated", "CR3000", "1", "Std.32", "CPU:tower.CR3", "7", "Raw"],
        ["TIMESTAMP", "RECORD", *channels],
        ["TS", "RN", *(units for units, *_ in channels.values())],
        ["", "", *["Smp"] * len(channels)],
    ) + body.replace(b"nan", b'"NAN"').replace(b"\n", b"\r\n")


def tob1(channels, times):
    """The file, the type of its records, and where they begin."""
    counts = ["SECONDS", "NANOSECONDS", "RECORD"]
    record = np.dtype([(n, "<u4") for n in counts] + [(n, "<f4") for n in channels])
    records = np.empty(len(times), record)
    ticks = (times - pd.Timestamp("1990")).as_unit("ns").asi8
    records["SECONDS"], records["NANOSECONDS"] = np.divmod(ticks, 10**9)
    records["RECORD"] = np.arange(len(times))
    for name, values in readings(channels, times).items():
        records[name] = values
    top = header(
        ["TOB1", "Simulated", "CR3000", "1", "Std.32", "CPU:tower.CR3", "7", "Raw"],
        [*counts, *channels],
        ["SECONDS", "NANOSECONDS", "RN", *(units for units, *_ in channels.values())],
        ["", "", "", *["Smp"] * len(channels)],
        ["ULONG"] * 3 + ["IEEE4"] * len(channels),
    )
    return top + records.tobytes(), record, len(top)


def daily_toa5(folder, first_day, days):
    """Readings at 0.1 Hz in 20 columns. The weather repeats each week."""
    folder.mkdir()
    first = pd.date_range("2015-01-01", periods=DAY, freq="10s")
    week = [toa5(WEATHER, first, first_day + n) for n in range(7)]
    dates = pd.date_range(first[0], periods=first_day + days)[first_day:]
    for number, day in enumerate(dates.strftime("%Y-%m-%d")):
        content = week[number % 7].replace(b'"2015-01-01 ', f'"{day} '.encode())
        (folder / f"Raw_{day}.dat").write_bytes(content)


def neon_month(folder, month):
    """The basic one-minute table of DP1.00004, and the position of its barometer."""
    starts = pd.date_range(str(month), periods=1440 * month.days_in_month, freq="1min", unit="s")
    mean = readings(WEATHER, starts, month.ordinal)["BP"]
    spread = abs(mean - np.roll(mean, 1)).round(5)
    zeros = np.zeros(len(starts), int)

    def stamps(times):
        return pd.Series(np.datetime_as_string(times.to_numpy(), timezone="UTC"), dtype="str")

    columns = {
        "startDateTime": stamps(starts),
        "endDateTime": stamps(starts + pd.Timedelta("1min")),
        "staPresMean": mean,
        "staPresMinimum": (mean - spread).round(4),
        "staPresMaximum": (mean + spread).round(4),
        "staPresVariance": (spread**2).round(6),
        "staPresNumPts": zeros + 6,
        "staPresExpUncert": (0.048 + spread).round(5),
        "staPresStdErMean": (spread / 2).round(5),
        "staPresFinalQF": zeros,
        "corPres": (1.21 * mean).round(3),
        "corPresExpUncert": (0.1 + spread).round(3),
        "corPresFinalQF": zeros,
    }
    published = (month + 1).strftime("%Y%m%dT000000Z")
    name = f"NEON.D10.CPER.DP1.00004.001.{{}}.{published}.csv".format
    table = ",".join(columns).encode() + b"\n" + lines(columns)
    (folder / name(f"000.035.001.BP_1min.{month}.basic")).write_bytes(table)
    (folder / name("sensor_positions")).write_text(
        "HOR.VER,positionStartDateTime,positionEndDateTime,zOffset,locationReferenceElevation,"
        "locationReferenceLatitude,locationReferenceLongitude\n"
        '"000.035","2010-01-01T00:00:00Z","",4.5,1653.9,40.815536,-104.745591\n'
    )
