"""Arguments that the commands about runs share."""

import argparse
import os
from pathlib import Path

RUN = "a scan id, a uid or its first characters, or -1 for the last run"


def add_catalog(parser: argparse.ArgumentParser) -> None:
    # The profile records into ./catalog unless it is told otherwise.
    here = not os.environ.get("FF_BLUESKY_CATALOG", "").strip() and Path("catalog").is_dir()
    parser.add_argument(
        "--catalog",
        metavar="LOCATION",
        default="catalog" if here else None,
        help="a folder or a Tiled URL (default: FF_BLUESKY_CATALOG, or else ./catalog)",
    )


def add_run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", nargs="?", default="-1", help=f"{RUN} (the default)")
    add_catalog(parser)


def add_save(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--save", metavar="PICTURE.png", help="draw the live view in this file, not in a window"
    )
