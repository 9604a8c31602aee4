"""The folder that a command writes to."""

import argparse
from pathlib import Path


def add_output(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        help=f"a new folder (default: {default}, or {default}-2...)",
    )
    parser.add_argument("--overwrite", action="store_true", help="use DIR even if it holds files")
    parser.set_defaults(default_output=default)


def output_folder(args: argparse.Namespace) -> Path:
    """A folder in which nothing will be lost. It may not exist yet."""
    folder = Path(args.output or args.default_output).expanduser()
    if folder.is_file() and args.output:
        raise ValueError(f"{folder} is a file. --output takes a folder.")
    number = 1
    while not args.overwrite and (folder.is_file() or any(folder.glob("*"))):
        if args.output:
            raise ValueError(f"{folder} is not empty. Name another folder, or add --overwrite.")
        number += 1
        folder = Path(f"{args.default_output}-{number}")
    return folder
