"""`ff-bluesky report`: an HTML page about a run, or one that compares several."""

import argparse
from pathlib import Path

from .options import RUN, add_catalog


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", metavar="RUN", nargs="*", help=f"{RUN} (the default)")
    add_catalog(parser)
    parser.add_argument("-o", "--output", help="an .html file or a folder (default: this folder)")
    parser.add_argument("--each", action="store_true", help="a page for each run, not a comparison")


def run(args: argparse.Namespace) -> None:
    from ..analysis import report

    groups = [[name] for name in args.runs] if args.each and args.runs else [args.runs]
    if len(groups) > 1 and args.output and Path(args.output).suffix.lower() in (".html", ".htm"):
        raise ValueError("With --each there are several pages, so --output must be a folder.")
    for runs in groups:
        print(report(*runs, catalog=args.catalog, output=args.output).path)
