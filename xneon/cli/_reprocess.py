"""``xneon reprocess``: one recipe over a whole archive."""

import argparse

from xneon.cli._paths import one_file


def add_reprocess_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recipe", type=one_file, metavar="RECIPE", help="a TOML file")
    cluster = parser.add_mutually_exclusive_group()
    cluster.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="the processes of the local cluster (default: one for each core)",
    )
    cluster.add_argument(
        "--scheduler", metavar="ADDRESS", help="use this dask scheduler, not a local cluster"
    )
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help="check the recipe against every input's metadata, and write nothing",
    )
    parser.add_argument(
        "--force", action="store_true", help="also redo the outputs that are current"
    )
    parser.add_argument(
        "--verify",
        action="store_true",
        help="check the outputs against their checksums, and mark the damaged ones to be redone",
    )


def run_reprocess(args: argparse.Namespace) -> int:
    from xneon.batch._run import reprocess

    report = reprocess(
        args.recipe,
        client=args.scheduler,
        workers=args.workers,
        dry_run=args.dry_run,
        force=args.force,
        verify=args.verify,
    )
    return int((report["status"] == "failed").any())
