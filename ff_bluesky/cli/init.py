"""`ff-bluesky init`: start an instrument's own folder."""

import argparse
from pathlib import Path

_FOLDERS = ("devices", "plans", "profile_collection")
# Not what IPython or Python leave behind in a checkout, such as a history.
_SUFFIXES = (".py", ".toml", ".yaml")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="made if need be")


def run(args: argparse.Namespace) -> None:
    from ..bench import site_files

    source, folder = site_files(), args.folder.expanduser()
    for path in sorted(path for name in _FOLDERS for path in (source / name).rglob("*")):
        if path.suffix not in _SUFFIXES:
            continue
        copy = folder / path.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        try:
            with copy.open("xb") as file:
                file.write(path.read_bytes())
            print(f"wrote {copy}")
        except FileExistsError:
            same = copy.is_file() and copy.read_bytes() == path.read_bytes()
            print(f"kept  {copy}{'' if same else ', which differs from the one shipped'}")
    print(f"\nNext, in {folder}: ipython --profile-dir=profile_collection")
