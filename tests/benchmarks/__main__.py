"""``python -m tests.benchmarks [SUITE ...]`` prints each figure beside its target.

It needs the extra ``peers``. The exit status is 1 if a target is missed.
"""

import argparse
import importlib
import operator
import os
import platform

SUITES = (
    *("conversions", "propagators", "quality_control", "reading", "growth"),
    *("cluster", "logger_archive"),
)
COMPARISONS = {">=": operator.ge, "<=": operator.le}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(SUITES)}")
    suites = parser.parse_args().suites or SUITES
    if unknown := set(suites) - set(SUITES):
        parser.error(f"unknown suites {sorted(unknown)}; choose from {', '.join(SUITES)}")
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    missed = 0
    for suite in suites:
        print(f"\n| {suite} | Measured | Target |\n|---|---|---|", flush=True)
        for job, figure, sign, target in importlib.import_module(f"tests.benchmarks.{suite}").run():
            reached = sign is None or COMPARISONS[sign](figure, target)
            missed += not reached
            goal = "" if sign is None else f"{sign} {target:g}" + ("" if reached else ", MISSED")
            print(f"| {job} | {figure:,.{2 if figure < 100 else 0}f} | {goal} |", flush=True)
    return int(missed > 0)


if __name__ == "__main__":
    raise SystemExit(main())
