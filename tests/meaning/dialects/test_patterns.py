"""A user's regular expression cannot hang the reader."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr

import xneon
from xneon import InputError
from xneon.meaning.dialects import _schema
from xneon.meaning.dialects._apply import Dialects

ENDLESS = r"^(\w+ ?)+$"
TITLE = "Weather station on the north ridge logged every ten minutes (tests)"
ROWS = f"time,{TITLE[:-8]}!\n2024-06-01 00:00,{TITLE}\n2024-06-01 00:30,1\n"


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(_schema, "_SECONDS_PER_SEARCH", 0.3)


def nested(key, value):
    for part in reversed(key.split(".")):
        value = {part: value}
    return value


@pytest.mark.slow
@pytest.mark.timeout(60)
@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("match.header", ENDLESS),
        ("header.site", ENDLESS),
        ("table.header_line", ENDLESS),
        ("table.legend", r"^(?P<name>\w+ ?)+$"),
        ("table.units_in_names", ENDLESS),
        ("table.parts.Weather*", r"(?P<value>\w+ ?)+"),
        ("table.skip_between", [ENDLESS, "end"]),
    ],
)
def test_an_endless_pattern_is_refused_by_its_key(tmp_path, key, value):
    (path := tmp_path / "t.csv").write_text(f"{TITLE}\n{ROWS}")
    # In a thread, where no signal could interrupt it.
    with ThreadPoolExecutor() as pool, pytest.raises(InputError, match=re.escape(f"'s {key} = ")):
        pool.submit(xneon.open_dataset, path, dialect=nested(key, value)).result()


@pytest.mark.timeout(60)
def test_an_endless_pattern_for_an_attribute(tmp_path):
    (tmp_path / "own.toml").write_text(f"match.attributes.title = '{ENDLESS}'")
    with pytest.raises(InputError, match=r"match\.attributes\.title = "):
        xneon.annotate(xr.Dataset(attrs={"title": TITLE}), tmp_path)


def test_the_same_pattern_serves_where_it_ends(tmp_path):
    """It matches the first line, so the second is never searched."""
    (path := tmp_path / "t.csv").write_text(f"North ridge\n{TITLE}\ntime,a\n2024-06-01,1\n")
    assert xneon.open_table(path, dialect=nested("match.header", ENDLESS)).a.item() == 1


@pytest.mark.timeout(60)
def test_a_worker_gets_the_limit_with_the_dialect():
    dialects = pickle.loads(pickle.dumps(Dialects.of(nested("match.header", ENDLESS))))
    with pytest.raises(InputError, match=r"match\.header"):
        dialects.for_table([TITLE])


def test_a_pattern_is_used_untried_where_no_process_can_start(tmp_path, monkeypatch):
    _schema._helper.end()
    monkeypatch.setattr("sys.executable", str(tmp_path / "none"))
    (path := tmp_path / "t.csv").write_text("site: A\ntime,a\n2024-06-01,1\n")
    assert xneon.open_table(path, dialect=nested("header.site", "site: (.*)")).site == "A"
