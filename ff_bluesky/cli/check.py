"""`ff-bluesky check`: say what works on a bench, and what to fix."""

import argparse
import sys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bench", metavar="BENCH.toml", help="the bench file")
    parser.add_argument(
        "--file-only", action="store_true", help="check the files, and touch no hardware"
    )


def run(args: argparse.Namespace) -> int:
    from ..bench.checkup import check_bench

    if hasattr(sys.stdout, "reconfigure"):  # a console may lack the letters of a path
        sys.stdout.reconfigure(errors="backslashreplace")
    faults = 0
    for finding in check_bench(args.bench, connect=not args.file_only):
        text = finding.text.replace("\n", "\n" + " " * 15)
        print(f"{finding.verdict:<5} {finding.subject:<8} {text}", flush=True)
        faults += finding.verdict == "FIX"
    if faults:
        print("\nFix what is marked FIX, then check again.")
    elif not args.file_only:
        print("\nThe bench works. Next: measure_settle_time(camera, slm), align(camera, slm).")
    return int(faults > 0)
