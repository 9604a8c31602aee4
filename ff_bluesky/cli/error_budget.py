"""`ff-bluesky error-budget`: the paper's study, or a sweep, on a simulated bench."""

import argparse
from pathlib import Path
from typing import Any

_STUDIES = ("table", "curves", "rotation")
_METHODS = ("ff-paper", "ffgs-paper", "ff", "ffgs", "fit")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number, 1 or more, not {text}")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("bench", nargs="?", metavar="BENCH.toml", help="a simulated bench (default: the paper's)")
    add("--study", nargs="+", choices=_STUDIES, help="default: table, unless there is a sweep")
    add(
        "--sweep",
        action="append",
        default=[],
        metavar="KEY=A,B",
        help="values of a [twin] key, or of gain, leak or iterations; repeat it for a grid",
    )
    add("--methods", nargs="+", choices=_METHODS, default=_METHODS)
    add("--wavefronts", type=_count, default=3, help="random wavefronts for each cell (default: 3)")
    add("--iterations", type=_count, default=100, help="default: 100; rotation takes 2x, curves 4x")
    add("--workers", type=_count, help="local processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="use this Dask cluster instead")
    add("-o", "--output", default="ff-bluesky-budget", metavar="DIR", help="a study resumes here")


def run(args: argparse.Namespace) -> None:
    from ..budget import run_cases, studies, summary

    base = studies.Base(*_bench(args.bench), args.methods, args.wavefronts, args.iterations)
    names = args.study or ([] if args.sweep else ["table"])
    planned = {name: studies.plan_study(name, base) for name in names}
    if args.sweep:
        planned["sweep"] = studies.sweep(dict(map(studies.parse_sweep, args.sweep)), base)
    folder = Path(args.output).expanduser()
    cases = [entry.case for entries in planned.values() for entry in entries]
    for case in cases:
        case.check()
    print(
        f"Finished cases are kept in {folder}; after an interruption, run this again.", flush=True
    )
    results = iter(run_cases(cases, folder, workers=args.workers, scheduler=args.scheduler))
    for name, entries in planned.items():
        own = [next(results) for _ in entries]
        table = summary.cases_table(entries, own)
        text = summary.markdown(table, published=name == "table" and not args.bench)
        table.to_csv(folder / f"{name}.csv", index=False)
        (folder / f"{name}.md").write_text(text + "\n", encoding="utf-8")
        if name == "curves":
            summary.save_curves(entries, own, folder)
        print(f"\n{name}: residual in radians rms, inside the imaged frequencies\n\n{text}")
        for reason in sorted(set(table["failure"].str.partition(":")[0]) - {""}):
            print(f"gave up: {reason}")
    print(f"\nThe tables{' and figures' * ('curves' in planned)} are in {folder}")


def _bench(path: str | None) -> tuple[Any, dict[str, Any]]:
    from ..bench import read_bench
    from ..budget.studies import PAPER_CAMERA
    from ..sim import TwinConfig

    if path is None:
        return TwinConfig(), PAPER_CAMERA
    file = read_bench(path)
    if file.twin is None or "slm" not in file.sections:
        raise ValueError(
            f"{path} does not describe a simulated SLM bench. Copy it, set both drivers to "
            '"twin", and give its geometry in a [twin] table.'
        )
    options = {"exposures", "frames", "depth", "full_well"}
    return file.twin, file.sections["camera"].model_dump(include=options, exclude_none=True)
