"""Every type of field, the kinds of frame, and files that are cut or damaged."""

import contextlib
import random
import struct
import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.io.campbell_writers import EMPTY, MINOR, STAMP, TICKS, footer, tob1, tob3, tob3_parts
from xneon import open_table
from xneon._errors import InputError, InputWarning
from xneon.io._campbell import read_tob

NAN, INF = float("nan"), float("inf")
START = np.datetime64("2024-03-01T12:00:01", "ns")
SECOND = np.timedelta64(1, "s")


def series(count, lapses=()):
    """Return two columns and their times, a second apart, with 5 s more before each lapse."""
    steps = np.arange(count) + 5 * np.searchsorted(lapses, np.arange(count), side="right")
    return {"a": np.arange(count) + 0.5, "b": -1.1 - np.arange(count)}, START + steps * SECOND


def read(data):
    """Read a file's bytes as a binary table called x.dat."""
    return read_tob(data, "x.dat")


def read_with_warning(data, words):
    """Read a file that must give exactly one warning, with these words."""
    with pytest.warns(InputWarning, match=f"x.dat: .*{words}") as caught:
        table = read(data)
    assert len(caught) == 1
    return table


def assert_rows(table, columns, times, rows=slice(None)):
    """Assert that a table holds just these rows of the columns and times."""
    assert_array_equal(table.times, times[rows])
    for name, values in columns.items():
        assert_array_equal(table.columns[table.names.index(name)], np.float32(values)[rows])


MOMENTS = np.array(["1990-01-01", "2024-02-29T01:02:03.123456789"], "M8[ns]")
TYPES = [
    ("FP2", [0, 0.001, -0.279, 7.999, 79.99, 123.4, -7999], None),
    ("FP2", [NAN, INF, -INF], [NAN] * 3),
    ("FP4", [0, 1, -0.375, 2.0**40], None),
    # The CR10 manual's examples.
    ("FP4", [b"\xbf\x82\x0c\x49", b"\x44\xd9\x99\x9a"], [-8522825 / 2**25, 14260634 / 2**20]),
    *[(f"IEEE{n}{o}", [-1.5, NAN, INF], [-1.5, NAN, NAN]) for n in "48" for o in ("", "L", "B")],
    ("IEEE4B", [b"\x7f\x80\x00\x01"], [NAN]),
    ("IEEE8", [struct.pack(">d", value) for value in (0.1, 1013.25, 0)], [0.1, 1013.25, 0]),
    *[(kind, [0, 255], None) for kind in ("BYTE", "UINT1")],
    ("INT1", [-128, 127], None),
    *[(kind, [0, 258, 65535], None) for kind in ("USHORT", "UINT2")],
    *[(kind, [-2, 258], None) for kind in ("SHORT", "INT2")],
    *[(kind, [-2, -(2**31), 2**31 - 1], [-2, NAN, NAN]) for kind in ("LONG", "INT4")],
    *[(kind, [3 * 10**9, 2**31, 2**32 - 1], [3e9, NAN, NAN]) for kind in ("ULONG", "UINT4")],
    *[(kind, [0, -1, 1], [0, -1, -1]) for kind in ("BOOL", "BOOL2", "BOOL4")],
    ("BOOL8", [0, 255, 1, 0b11000000], [0, 11111111, 10000000, 11]),
    *[(kind, MOMENTS, None) for kind in ("SecNano", "NSec")],
    ("NSec", [b"\xff" * 8], np.array(["NaT"], "M8[ns]")),
    ("Sec", MOMENTS, MOMENTS.astype("M8[s]")),
    ("USec", MOMENTS, MOMENTS.astype("M8[10ms]")),
    ("ASCII(4)", ["", "full", "°C", b"a\0bc", b"\xb0C\0\0"], ["", "full", "°C", "a", "°C"]),
]


@pytest.mark.parametrize("write", [tob1, tob3])
@pytest.mark.parametrize(("kind", "values", "expected"), TYPES)
def test_each_type(write, kind, values, expected):
    columns, times = series(len(values))
    table = read(write({"x": values, "a": columns["a"]}, times, types={"x": kind}))
    assert table.columns[1].dtype in (np.float64, object, "M8[ns]")
    assert_array_equal(table.columns[1], values if expected is None else expected)
    assert_array_equal(table.columns[2], columns["a"])


def test_every_fp2_is_the_float_of_its_text():
    cases = [(places, digits) for places in range(4) for digits in range(8000)]
    stored = [struct.pack(">H", places << 13 | digits) for places, digits in cases]
    table = read(tob1({"x": stored}, types={"x": "FP2"}, first_record=None))
    assert table.columns[0].tolist() == [float(f"{digits}e-{places}") for places, digits in cases]


def test_doubles_that_make_sense_in_both_orders_are_warned_of():
    read_with_warning(tob1({"x": [b"\x40\1\2\3\4\5\6\x41"]}, types={"x": "IEEE8"}), "byte order")


@pytest.mark.parametrize("write", [tob1, tob3])
def test_a_header_alone_gives_no_rows(write):
    types = {kind: kind for kind, _, _ in TYPES}
    table = read(write({kind: [] for kind in types}, [], types=types, units={"FP2": "°C"}))
    assert table.names == ["RECORD", *types]
    assert (table.units[:2], table.processing[:2]) == (["RN", "°C"], ["", "Smp"])
    assert {column.shape for column in [table.times, *table.columns]} == {(0,)}


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("first", [0, 2**31, None])
def test_time_stamps_and_numbers_are_optional_in_tob1(timed, first):
    table = read(tob1({"a": [0, 0, 1]}, series(3)[1] if timed else None, first_record=first))
    assert (table.times is not None) == timed
    numbers = [] if first is None else [[first, first + 1, first + 2]]
    assert_array_equal(table.columns, [*numbers, [0, 0, 1]])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b'"TOB3"', b'"TOA5"', "does not begin"),
        (b"IEEE4", b"FP9", "type 'FP9' of 'a'"),
        (b"IEEE4", b"X" * 5000, r"'X{40}\.\.\.'"),
        (b"IEEE4", b"X" * 500_000, "not a list"),
        (b"IEEE4", b"ASCII(0)", "not known"),
        (b"IEEE4", b"ASCII(2000000000)", "more than any logger"),
        (b"IEEE4", b"FP2", "do not fill"),
        (b'"a"', b'"a",' * 10**6, "more than 65536"),
        (b'"a",', b"", "1 field names and 2 types"),
        (b'"Smp"', b'"Smp",""', "3 kinds"),
        (b'"80"', b'"0"', "do not fill"),
        (b'"80"', b'"99999999999"', "frame size"),
        (b'"13533"', b'"-1"', "validation stamp"),
        (b"USEC", b"WEEKS", "record interval"),
        (b"USEC", b"DAY", "too long"),
        (b"1000000 USEC", b"0 SEC", "times are not known"),
        (b"Sec100Usec", b"Ticks", "resolution"),
        (b"\r\n", b"\n", "as text"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_bad_header_is_refused(old, new, words):
    with pytest.raises(InputError, match=f"x.dat .*{words}") as caught:
        read(tob3(*series(20)).replace(old, new, 1))
    assert len(str(caught.value)) < 300


def test_tob1_cut_at_every_byte():
    columns, times = series(5)
    data = tob1(columns, times)
    start = len(data) - 5 * 20
    for end in range(len(data)):
        if end < start:
            with pytest.raises(InputError):
                read(data[:end])
            continue
        count, rest = divmod(end - start, 20)
        table = read_with_warning(data[:end], "cut short") if rest else read(data[:end])
        assert_rows(table, columns, times, slice(count))


def test_tob3_cut_at_every_byte():
    columns, times = series(20, lapses=[10])
    header, frames = tob3_parts(columns, times)
    data = header + b"".join(frames)
    for end in range(len(data)):
        if end < len(header):
            with pytest.raises(InputError):
                read(data[:end])
            continue
        count, rest = divmod(end - len(header), 80)
        table = read_with_warning(data[:end], "cut short") if rest else read(data[:end])
        assert_rows(table, columns, times, slice([0, 8, 14][count]))


def test_joined_tob1_files():
    columns, times = series(4)
    data = tob1(columns, times, types={"b": "IEEE4B"})
    assert_rows(read(data + data), columns, times, [0, 1, 2, 3] * 2)
    assert_rows(
        read_with_warning(data[:-3] + data, "cut short"), columns, times, [0, 1, 2, 0, 1, 2, 3]
    )
    with pytest.raises(InputError, match=f"at byte {len(data)}. Split"):
        read(data + tob1({"c": [1]}, times[:1]))


@pytest.mark.parametrize(("lost", "kept"), [(0, 6), (2, 5), (20, 5), (30, 4)])
def test_a_zeroed_tail_is_left_out(lost, kept):
    columns, times = series(6)
    data = tob1(columns, times)
    assert_rows(
        read_with_warning(data[: len(data) - lost] + bytes(512), "zeros"),
        columns,
        times,
        slice(kept),
    )


def test_a_zeroed_tail_cannot_be_told_from_values_without_time_stamps():
    read_with_warning(tob1({"a": [1]}, first_record=None) + bytes(512), "ends in zeros")


@pytest.mark.parametrize("lost", range(1, 20))
def test_tob1_records_that_are_out_of_step_are_left_out(lost):
    columns, times = series(40)
    data = tob1(columns, times, first_record=100)
    at = len(data) - 20 * 20 - 6
    assert_rows(
        read_with_warning(data[:at] + data[at + lost :], "damage"), columns, times, slice(19)
    )


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("lapses", [(), [3], [8], [2, 3, 4, 5, 17], range(2, 30)])
def test_lapses(version, lapses):
    columns, times = series(30, lapses)
    table = read(tob3(columns, times, version=version, first_record=2**32 - 10))
    assert_rows(table, columns, times)
    if version == 3:
        assert_array_equal(table.columns[0], (np.arange(30) - 10) % 2**32)
    else:
        assert table.names == ["a", "b"]


@pytest.mark.parametrize("resolution", TICKS)
def test_resolutions(resolution):
    columns, times = series(20)
    times += np.timedelta64(987 * TICKS[resolution], "ns")
    assert_rows(read(tob3(columns, times, resolution=resolution)), columns, times)


@pytest.mark.parametrize(("word", "unit"), [("MSEC", "ms"), ("MIN", "m"), ("HR", "h")])
def test_intervals(word, unit):
    columns, times = series(20)[0], START + np.arange(20) * np.timedelta64(3, unit)
    assert_rows(read(tob3(columns, times, interval=f"3 {word}")), columns, times)


@pytest.mark.parametrize("per_frame", [1, 10])
def test_events(per_frame):
    columns, times = series(25, [1, 2, 9])
    assert_rows(read(tob3(columns, times, interval="0 SEC", per_frame=per_frame)), columns, times)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("ring", [2, 5])
@pytest.mark.parametrize("frames", range(5, 17))
def test_a_ring_comes_out_in_order(version, ring, frames):
    columns, times = series(8 * frames - 3)
    table = read(tob3(columns, times, ring=ring, version=version))
    assert_rows(table, columns, times, slice(8 * (frames - ring), None))


def test_a_ring_that_is_cut_short_stays_in_order():
    columns, times = series(8 * 8)
    table = read_with_warning(tob3(columns, times, ring=6)[:-30], "cut short")
    assert_rows(table, columns, times, np.r_[16:40, 48:64])


@pytest.mark.parametrize("flags", [EMPTY, EMPTY | MINOR, EMPTY | MINOR | 80])
def test_empty_frames_are_skipped(flags):
    columns, times = series(24)
    header, frames = tob3_parts(columns, times)
    frames.insert(1, b"\x11" * 76 + footer(flags))
    assert_rows(read(header + b"".join(frames)), columns, times)


@pytest.mark.parametrize("stamp", [STAMP, 0, 0xFFFF])
def test_unused_space_is_ignored(stamp):
    columns, times = series(20)
    older = tob3(*series(50), stamp=77).replace(b"2024-01-01", b"2023-01-01")
    older += bytes(-len(older) % 80)
    by_chance = tob3_parts(*series(8), stamp=stamp, first_record=10**6)[1][0]
    unused = bytes(160) + b"\xff" * 160 + older + by_chance + bytes(80)
    assert_rows(read(tob3(columns, times, stamp=stamp, first_record=9) + unused), columns, times)


def test_a_file_of_unused_space_is_warned_of():
    assert not len(
        read_with_warning(tob3_parts(*series(2))[0] + bytes(800), "none of its 10").times
    )


def test_older_frames_with_the_same_stamp_are_warned_of():
    older = tob3_parts(*series(16))[1]
    read_with_warning(tob3(*series(16), first_record=500) + b"".join(older), "go back to 0")


def test_a_joined_tob3_file_is_warned_of():
    columns, times = series(20)
    data = tob3(columns, times)
    assert_rows(
        read_with_warning(data + tob3(columns, times, stamp=5), f"byte {len(data)}"), columns, times
    )


@pytest.mark.parametrize("frame", range(5))
@pytest.mark.parametrize(
    ("at", "damage"),
    [(76, footer(0, 1)), (76, footer(MINOR)), (76, footer(MINOR | 4000)), (4, b"\xff" * 4)],
)
def test_a_damaged_frame_is_left_out(frame, at, damage):
    columns, times = series(40)
    header, frames = tob3_parts(columns, times)
    frames[frame] = frames[frame][:at] + damage + frames[frame][at + 4 :]
    table = read_with_warning(header + b"".join(frames), "1 damaged frame")
    assert_rows(table, columns, times, np.arange(40) // 8 != frame)


def test_a_frame_with_a_stray_number_is_left_out():
    columns, times = series(40)
    header, frames = tob3_parts(columns, times)
    frames[2] = frames[2][:8] + b"\0\0\0\1" + frames[2][12:]
    assert_rows(
        read_with_warning(header + b"".join(frames), "damaged"), columns, times, np.r_[:16, 24:40]
    )


@pytest.mark.slow
def test_any_damage_gives_a_table_or_an_input_error():
    columns, times = series(40, [5, 6, 20])
    types = {kind: kind for kind, _, _ in TYPES}
    mixed = {kind: [values[0]] * 3 for kind, values, _ in TYPES}
    files = [write(mixed, times[:3], types=types) for write in (tob1, tob3)]
    files += [tob1(columns, times) * 2, tob1(columns), tob3(columns, times, ring=4)]
    files += [tob3(columns, times, version=2), tob3(columns, times, interval="0 SEC")]
    pieces = [b"", b'"', b",", b"\r\n", b"0", b"99999", bytes(50), b"\xff" * 9, b'"TOB1","']
    pieces += [footer(flags) for flags in (0, MINOR, MINOR | 24, MINOR | EMPTY | 4)]
    rng = random.Random(1)
    tracemalloc.start()
    try:
        for _ in range(1000):
            data = bytearray(rng.choice(files))
            for _ in range(rng.randint(1, 3)):
                at, piece = rng.randrange(len(data)), rng.choice([*pieces, rng.randbytes(4)])
                data[at : at + rng.choice([len(piece), len(piece), 0, 7])] = piece
            with warnings.catch_warnings(), contextlib.suppress(InputError):
                warnings.simplefilter("ignore", InputWarning)
                table = read(bytes(data))
                assert len(table.names) == len(table.units) == len(table.columns)
                assert len({column.shape for column in table.columns}) <= 1
        assert tracemalloc.get_traced_memory()[1] < 16 * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["IEEE4", "IEEE4B", "IEEE8B", "FP2"])
def test_a_mark_for_a_gap_is_found_as_the_field_has_rounded_it(tmp_path, kind):
    data = tob1({"a": [1.5, -99.9]}, START + np.arange(2) * SECOND, types={"a": kind})
    (tmp_path / "x.dat").write_bytes(data)
    assert_array_equal(open_table(tmp_path / "x.dat", missing=-99.9).a, [1.5, NAN])
