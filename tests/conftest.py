"""Fixtures for the whole suite."""

import contextlib
import json
import os
import sys
from pathlib import Path

import dask
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The folder of real files from other people's systems, which is not part of the project."""
    if not DATA.is_dir():
        reason = "the reference data are not at ../shared/data"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return DATA


@pytest.fixture(scope="session")
def no_compute():
    """A context in which any dask computation fails the test."""

    def refuse(*args, **kwargs):
        pytest.fail("something was computed while the result was built")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture
def cf_errors(tmp_path):
    """The errors that the IOOS compliance-checker's CF suite finds in a Dataset or a file."""
    from compliance_checker.runner import CheckSuite, ComplianceChecker

    CheckSuite.load_all_available_checkers()

    def check(result):
        path = result
        if not isinstance(result, Path):
            path = tmp_path / "checked.nc"
            result.to_netcdf(path)
        report = tmp_path / "report.json"
        with contextlib.redirect_stdout(None):
            ComplianceChecker.run_checker(
                str(path),
                ["cf:1.11"],
                0,
                "normal",
                output_filename=str(report),
                output_format="json",
            )
        found = json.loads(report.read_text())["cf:1.11"]["high_priorities"]
        return [message for section in found for message in section["msgs"]]

    return check


@pytest.fixture(scope="session")
def both_paths():
    """The results of a call by NumPy, and by compiled code."""
    from xneon.uncertainty import _engine

    def run(call):
        results = []
        for threshold in (float("inf"), -1):
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(_engine, "COMPILE_FROM", threshold)
                results.append(call())
        return results

    return run


@pytest.fixture(autouse=True, scope="session")
def remedies_stay_data():
    """Fail wherever xneon puts a message into an f-string, which would lose its remedies."""
    from xneon._remedies import Message, remedies_in

    def formatted(message, specification):
        is_in_xneon = sys._getframe(1).f_globals["__name__"].startswith("xneon.")
        if is_in_xneon and remedies_in(message):
            pytest.fail(f"Join this message with +, not in an f-string: {message!s}")
        return format(str(message), specification)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Message, "__format__", formatted, raising=False)
        yield
