"""Self-contained HTML pages about runs."""

import base64
import io
import json
import os
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas
import xarray
from matplotlib.figure import Figure

from ..catalog import Location, StoredRun
from ..catalog.loops import stored_calibration
from ..optics import Calibration
from . import figures
from .calibration import plot_calibration
from .listing import table_of
from .loops import Run, StoredLoop, as_stored, file_stem, loops_in, measured_loops, no_loop, title
from .measures import analyse
from .panels import LAMBDA_OVER_D

MOST_COMPARED = 7
_MOST_READINGS = 12

#: Each figure's heading and caption.
_SECTIONS = {
    "trims": ("Every loop of this run", "The sections below are about the last one."),
    "psfs": ("Point-spread function", "On a log scale, with each image scaled to the same flux."),
    "convergence": (
        "Convergence",
        "The Strehl ratio is measured in each image; open circles are probes, made worse on "
        "purpose. The residual is the method's own estimate, without tip and tilt.",
    ),
    "profiles": ("Radial profiles", "The perfect PSF is that of the calibration's pupil."),
    "rings": (
        "Light in the Airy rings",
        "Mean intensity at low, medium and high spatial frequencies, as far as the image reaches.",
    ),
    "wavefronts": (
        "Wavefront",
        "The phase that the loop left on the corrector. After flattening, the bench's own "
        "aberration is its opposite.",
    ),
    "amplitudes": (
        "Pupil amplitudes",
        "A method that learns the amplitudes, as FF-GS does, adds its average. A flattened PSF "
        "with a Strehl ratio of 0.9 or more adds a Gerchberg-Saxton pupil, which lays every "
        "remaining speckle to the amplitudes.",
    ),
    "calibration": ("Calibration", "What was measured of the pupil and of the SLM."),
    "readings": ("Readings", "The numbers in the primary stream."),
}
_OUTCOMES = {
    "fail": "This run failed.",
    "abort": "This run was aborted.",
    "killed": "This run was killed: its process ended before it did. This is what it had stored.",
    "running": "This run is still going. This is what it has stored so far.",
}


class Report(NamedTuple):
    """The page that was written, a row for each run, and the page's figures by name."""

    path: Path
    table: pandas.DataFrame
    figures: dict[str, Figure]

    def __repr__(self) -> str:
        return f"<Report {self.path} with the figures {', '.join(self.figures) or 'none'}>"


def report(
    *runs: Run, catalog: Location | None = None, output: str | os.PathLike[str] | None = None
) -> Report:
    """Write one page about a run (by default the last), or one that compares several loops.

    `output` is an .html file or a folder; by default the page goes in the working folder.
    """
    stored = list({r.uid: r for r in (as_stored(run, catalog) for run in runs or [-1])}.values())
    if len(stored) > MOST_COMPARED:
        raise ValueError(f"A page compares up to {MOST_COMPARED} runs. Report them one by one.")
    path = _path(output, "+".join(map(file_stem, stored)))
    table = table_of(stored)
    page = _single(stored[0], table) if len(stored) == 1 else _comparison(stored, table)
    drawn = page.pop("figures")
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    html = jinja2.Template(template, autoescape=True, trim_blocks=True).render(
        **page,
        notices=[_notice(run, len(stored) > 1) for run in stored if run.outcome != "success"],
        sections=[(key, *_SECTIONS[key], _png(figure)) for key, figure in drawn.items()],
        records=[(title(run.start), _record(run)) for run in stored],
        version=version("ff-bluesky"),
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(html, encoding="utf-8", errors="backslashreplace")
    return Report(path, table, drawn)


def _path(output: str | os.PathLike[str] | None, stem: str) -> Path:
    path = Path(output or ".").expanduser()
    if path.is_dir() or not path.suffix:
        return path / f"{stem}.html"
    if path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"A report is a web page, so {path} must end in .html, or be a folder.")
    return path


def _single(run: StoredRun, table: pandas.DataFrame) -> dict[str, Any]:
    row, loops = table.iloc[0], measured_loops(run)
    facts, tables = {}, {}
    if loops:
        data = analyse(run)
        facts, drawn = _facts(data), _loop_figures({"": data})
        if len(loops) > 1:
            seconds = [loop.began - run.start["time"] for loop in loops]
            drawn = {"trims": figures.trims([loop.strehls() for loop in loops], seconds)} | drawn
        tables["Images that were skipped"] = _skipped(loops[-1])
    elif begun := loops_in(run):
        drawn, tables["Images that were skipped"] = {}, _skipped(begun[-1])
    elif _holds(run, "calibration", "pupil_to_slm"):
        calibration = stored_calibration(run)
        facts, drawn = _calibration_facts(calibration), {"calibration": plot_calibration(run)}
        tables["Limits that were found"] = [{"Note": note} for note in calibration.notes]
    elif _holds(run, "calibration", "pupil_to_mirror") and run.length("result"):
        result, drawn = run.scalars("result").iloc[0].drop("time"), _readings(run)
        facts = {k: f"{v:.3f}" if isinstance(v, float) else str(v) for k, v in result.items()}
    elif _holds(run, "dotf", "pupil_phase"):
        drawn = {"calibration": plot_calibration(run)}
    elif _holds(run, "verdict", "holds"):
        verdict = run.scalars("verdict").iloc[0]
        facts, drawn = {"The calibration": "holds" if verdict["holds"] else "is stale"}, {}
        tables["Verdict"] = [{"": verdict["message"]}]
    else:
        facts, drawn = {"Events": str(row["events"])}, _readings(run)
    if run.stop:
        facts["Duration"] = f"{row['seconds']:.1f} s"
    return {
        "heading": title(run.start),
        "subheading": f"{row['started']} \N{MIDDLE DOT} {run.outcome} \N{MIDDLE DOT} {run.uid}",
        "facts": facts,
        "tables": {heading: rows for heading, rows in tables.items() if rows},
        "figures": drawn,
    }


def _comparison(runs: list[StoredRun], table: pandas.DataFrame) -> dict[str, Any]:
    names = [title(run.start) for run in runs]
    loops, rows = {}, []
    for run, name, started in zip(runs, names, table["started"], strict=True):
        if not measured_loops(run):
            raise no_loop(run, "compare")
        name = name if names.count(name) == 1 else f"{name} ({run.uid[:8]})"
        loops[name] = analyse(run)
        rows.append({"Run": name, "Started": started, **_facts(loops[name])})
    return {
        "heading": f"{len(runs)} runs compared",
        "subheading": "The profile before correction and the perfect one are the first run's.",
        "facts": {},
        "tables": {"Results": rows},
        "figures": _loop_figures(loops),
    }


def _facts(data: xarray.Dataset) -> dict[str, str]:
    about, arrow = data.attrs, "\N{RIGHTWARDS ARROW}"
    facts = {"Strehl ratio": f"{about['strehl_before']:.3f} {arrow} {about['strehl']:.3f}"}
    if "contrast" in about:
        facts["Contrast"] = f"{about['contrast_before']:.1e} {arrow} {about['contrast']:.1e}"
    return facts | {
        "Correction": f"{about['correction_rms']:.2f} rad rms",
        "Method": about["method"],
        "Iterations": str(about["iterations"]),
    }


def _loop_figures(loops: figures.Loops) -> dict[str, Figure]:
    names = ("psfs", "convergence", "profiles", "rings", "wavefronts", "amplitudes")
    return {name: getattr(figures, name)(loops) for name in names}


def _skipped(loop: StoredLoop) -> list[dict[str, Any]]:
    rows = loop.iterations.itertuples()
    return [{"Iteration": row.iteration, "Why": row.flag} for row in rows if row.skipped]


def _holds(run: StoredRun, stream: str, key: str) -> bool:
    return bool(run.length(stream)) and key in run.data_keys(stream)


def _calibration_facts(calibration: Calibration) -> dict[str, str]:
    return {
        "Sampling": f"{calibration.q:.3f} px per {LAMBDA_OVER_D}",
        "Stroke": f"{calibration.phase.max() - calibration.phase.min():.2f} rad",
        "Fingerprint": calibration.fingerprint,
    }


def _readings(run: StoredRun) -> dict[str, Figure]:
    if not run.length("primary"):
        return {}
    table = run.scalars().select_dtypes("number")
    table["time"] -= run.start["time"]
    hinted = run.start.get("hints", {}).get("dimensions") or [(["time"], "primary")]
    x = next((key for key in hinted[0][0] if key in table), "time")
    columns = [column for column in table if column not in (x, "time")][:_MOST_READINGS]
    return {"readings": figures.readings(table[[x, *columns]], x)} if columns else {}


def _notice(run: StoredRun, named: bool) -> str:
    text = f"{_OUTCOMES[run.outcome]} {(run.stop or {}).get('reason') or ''}"
    return f"{title(run.start)}. {text}" if named else text


def _record(run: StoredRun) -> dict[str, str]:
    return {
        key: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        for key, value in sorted(run.start.items())
    }


def _png(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150)
    return base64.b64encode(buffer.getvalue()).decode()
