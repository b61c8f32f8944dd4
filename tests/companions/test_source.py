"""What makes two sources of uncertainty the same."""

import ntpath
import os
from dataclasses import replace

from xneon.companions._sources import Source, file_origin, unique_labels

PROFILE = Source("declared:1", "t", dims=("height",))


def at(height):
    return PROFILE.after_selection({"height": height}, ())


def test_a_selection_tells_sources_apart():
    assert at("2").same_as(at("2"))
    assert not any(at("2").same_as(other) for other in (at("10"), PROFILE))
    assert not PROFILE.same_as(replace(PROFILE, origin="declared:2"))


def test_labels_differ_and_an_identity_reads_back():
    twin = replace(at("2"), origin="declared:2")
    assert unique_labels([at("2"), at("10"), twin]) == [
        "t[height=2]",
        "t[height=10]",
        "t[height=2] #2",
    ]
    assert Source.from_identity(at("2").identity, "systematic", "[]") == at("2")


def test_a_file_is_one_origin_in_any_letter_case_on_windows(monkeypatch):
    assert file_origin("Tower/a.nc") != file_origin("Tower/b.nc")
    with monkeypatch.context() as windows:
        windows.setattr(os.path, "normcase", ntpath.normcase)
        one, other = file_origin("Tower/a.nc"), file_origin("tower/A.nc")
    assert one == other
