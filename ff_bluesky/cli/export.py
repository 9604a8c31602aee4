"""`ff-bluesky export`: a run as FITS and CSV files, and its correction as a bitmap."""

import argparse

from .options import add_run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("-o", "--output", metavar="FOLDER", help="default: named after the run")
    parser.add_argument(
        "--lut", metavar="FILE", help="the bench's look-up table, for a bitmap of raw drive values"
    )
    parser.add_argument("--overwrite", action="store_true", help="write into a folder in use")


def run(args: argparse.Namespace) -> None:
    from ..analysis import export

    files = export(
        args.run, args.catalog, output=args.output, lut=args.lut, overwrite=args.overwrite
    )
    width = max(len(str(path)) for path in files["path"])
    for file in files.itertuples():
        print(f"{file.path!s:<{width}}  {file.content}")
