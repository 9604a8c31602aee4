"""`ff-bluesky runs`: a table of a catalog's runs."""

import argparse
import math
from typing import Any

from .options import add_catalog

_HEADINGS = ("scan", "uid", "started", "plan", "outcome", "events", "seconds", "Strehl", "")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_catalog(parser)
    parser.add_argument("--plan", help="only runs of this plan, such as ff_loop")
    parser.add_argument("--since", metavar="DATE", help="as 2025-03-31 or '2025-03-31 14:30'")
    parser.add_argument("--until", metavar="DATE", help="a bare date includes that day")
    parser.add_argument("--outcome", help="success, fail, abort, killed or running")
    parser.add_argument("--limit", type=int, default=20, help="show the newest N (default: 20)")


def run(args: argparse.Namespace) -> None:
    from ..analysis import runs

    filters = {name: getattr(args, name) for name in ("plan", "since", "until", "outcome")}
    table = runs(args.catalog, limit=args.limit, **filters)
    if table.empty:
        return print("No run passes these filters." if any(filters.values()) else "No runs yet.")
    lines = [_HEADINGS, *(_cells(row) for row in table.itertuples())]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    if len(table) == args.limit:
        print(f"These are the newest {args.limit}; --limit shows more.")


def _cells(row: Any) -> tuple[str, ...]:
    return (
        _short(row.scan_id, 10),
        _short(row.uid[:8], 8),
        f"{row.started:%Y-%m-%d %H:%M}",
        _short(row.plan, 30),
        row.outcome,
        str(row.events),
        "" if math.isnan(row.seconds) else f"{row.seconds:.1f}",
        "" if math.isnan(row.strehl) else f"{row.strehl_before:.3f} -> {row.strehl:.3f}",
        _short(row.reason, 48),
    )


def _short(value: object, width: int) -> str:
    """On one line, and with nothing that a terminal would obey."""
    text = "".join(c if c.isprintable() else " " for c in str(value))
    return text if len(text) <= width else f"{text[: width - 3]}..."
