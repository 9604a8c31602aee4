"""A calibration run afterwards: worked out again from its images, or drawn."""

import json
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..catalog import Location, StoredRun
from ..optics import Calibration, Noise
from ..optics.calibrate import Panel, Pattern, View, solve
from ..optics.calibrate.compare import beam_on_slm
from . import panels
from .loops import FORMAT, Run, as_stored, title
from .panels import COLOURS, INK, dress, legend, literal

#: (name, document) pairs, as a RunEngine gives them to a callback.
Documents = Iterable[tuple[str, dict[str, Any]]]


class _Streams:
    """The events of a stored run, or of the last calibration or dOTF among some documents."""

    def __init__(self, run: Run | Documents, catalog: Location | None) -> None:
        self._stored: StoredRun | None = None
        if isinstance(run, StoredRun | str | int):
            self._stored = as_stored(run, catalog)
            self.start = self._stored.start
            return
        self._documents = documents = list(run)
        descriptors = [doc for name, doc in documents if name == "descriptor"]
        ours = {doc["run_start"] for doc in descriptors if doc["name"] in ("procedure", "dotf")}
        starts = [doc for name, doc in documents if name == "start" and doc["uid"] in ours]
        if not starts:
            raise ValueError("These documents hold no dotf_calibration or dotf_measurement.")
        self.start = starts[-1]
        self._names = {
            d["uid"]: d["name"] for d in descriptors if d["run_start"] == starts[-1]["uid"]
        }

    def events(self, stream: str) -> list[dict[str, Any]]:
        if self._stored:
            return list(self._stored.events(stream)) if self._stored.length(stream) else []
        events = (doc for name, doc in self._documents if name == "event")
        return [doc["data"] for doc in events if self._names.get(doc["descriptor"]) == stream]

    def first(self, stream: str) -> dict[str, Any] | None:
        return next(iter(self.events(stream)), None)


def recompute_calibration(
    run: Run | Documents = -1, catalog: Location | None = None, **options: Any
) -> Calibration:
    """Fit a `dotf_calibration`'s raw images again. No bench is needed, and nothing is stored.

    `options` (`pupil_size`, `field`, `phase_rises`) replace those of the run. A poor result raises
    CalibrationError, as it does on the bench.
    """
    streams = _Streams(run, catalog)
    name, procedure = title(streams.start), streams.first("procedure")
    if procedure is None:
        raise ValueError(f"{name} is not a dotf_calibration. `ff-bluesky runs` lists the runs.")
    details = json.loads(procedure["details"])
    if details["format"] > FORMAT:
        raise ValueError(f"{name} was recorded by a newer ff-bluesky. Upgrade this one.")
    if unknown := options.keys() - details["options"].keys():
        raise TypeError(f"No option {sorted(unknown)}; choose from {list(details['options'])}.")
    views = [
        View(
            Pattern.from_json(event["pattern"]),
            event[details["image"]],
            Noise(*(event[key] for key in details["noise"])),
            (event["centre_row"], event["centre_column"]),
        )
        for event in streams.events("survey") + streams.events("primary")
    ]
    if not views or views[-1].pattern.role != "check":
        raise ValueError(f"{name} ended before it had taken the images that a fit needs.")
    camera, slm = details["devices"]["camera"], details["devices"]["slm"]
    panel = Panel(tuple(slm["shape"]), slm["levels"])
    steps = solve(views, panel, tuple(camera["shape"]), **details["options"] | options)
    try:
        while True:
            next(steps)
    except StopIteration as end:
        origin = {"uid": streams.start["uid"], "time": streams.start["time"]}
        return replace(end.value.calibration, devices=details["devices"], **origin)


def plot_calibration(run: Run | Documents = -1, catalog: Location | None = None) -> Figure:
    """One picture of a `dotf_calibration`, or of what a `dotf_measurement` or a loop holds of it.

    It is not known to pyplot: use its `savefig`, or show it in a notebook.
    """
    streams = _Streams(run, catalog)
    dotf, record, fit = map(streams.first, ("dotf", "calibration", "fit"))
    if dotf is None and record is None:
        raise ValueError(f"{title(streams.start)} holds no calibration and no dOTF to draw.")
    rows = (dotf is not None) + (record is not None)
    figure = Figure(figsize=(12.5, 0.4 + 3.1 * rows), layout="constrained")
    grid = figure.subplots(rows, 4, squeeze=False)
    figure.suptitle(literal(title(streams.start)), color=INK, fontweight="bold", x=0.01, ha="left")
    calibration = None if record is None else Calibration.from_record(record)
    if dotf is not None:
        _show_dotf(grid[0, 0], grid[0, 1], dotf)
        if calibration and fit:
            panels.show_amplitudes(grid[0, 2], calibration.pupil, "Fitted pupil")
            panels.show_phase(grid[0, 3], fit["wavefront"], calibration.pupil, "Fitted wavefront")
        else:
            panels.show_amplitudes(grid[0, 2], dotf["pupil_amplitude"], "Pupil")
            panels.show_phase(grid[0, 3], dotf["pupil_phase"], dotf["valid"] * 1.0, "Wavefront")
    if calibration:
        _show_beam(grid[-1, 0], calibration)
        points = fit["response_points"] if fit else None
        _show_response(grid[-1, 1], grid[-1, 2], calibration, points)
        _show_figures(grid[-1, 3], calibration, fit["misfit"] if fit else None)
    return figure


def _show_dotf(left: Axes, right: Axes, dotf: dict[str, Any]) -> None:
    modulus, size = dotf["dotf_modulus"], len(dotf["dotf_modulus"])
    low, high = (np.array([0, size]) - size // 2 - 0.5) / size * dotf["q"]
    place: dict[str, Any] = {"extent": (low, high, high, low), "interpolation": "nearest"}
    bright = np.quantile(modulus, 1 - 0.5 / dotf["q"] ** 2)  # the copies cover 1.6 / q**2
    left.imshow(modulus, cmap="gray", vmin=0, vmax=1.3 * bright, **place)
    phase = np.where(modulus > 0.35 * bright, dotf["dotf_phase"], np.nan)
    image = right.imshow(phase, cmap="twilight", vmin=-np.pi, vmax=np.pi, **place)
    bar = right.figure.colorbar(image, cax=right.inset_axes((1.03, 0, 0.045, 1)))
    dress(bar.ax, "", y="rad", grid=False)
    for ax, heading in ((left, "dOTF modulus"), (right, "dOTF phase")):
        ax.set(xlim=(-1.1, 1.1), ylim=(1.1, -1.1))
        dress(ax, heading, "pupil diameters", grid=False)


def _show_beam(ax: Axes, calibration: Calibration) -> None:
    matrix, size = calibration.pupil_to_slm, len(calibration.pupil)
    edges = np.mgrid[: size + 1, : size + 1] - 0.5
    rows, columns = np.tensordot(matrix[:, :2], edges, 1) + matrix[:, 2, None, None]
    ax.pcolormesh(columns, rows, calibration.pupil, cmap="gray", vmin=0, vmax=1.3, rasterized=True)
    (row, column), _ = beam_on_slm(calibration)
    for label, axis, colour in zip(
        ("camera rows", "camera columns"), matrix.T, COLOURS, strict=False
    ):
        down, right = 0.5 * size * axis
        ax.plot([column, column + right], [row, row + down], color=colour, label=label)
    shape = calibration.devices.get("slm", {}).get("shape", (rows.max(), columns.max()))
    ax.set(xlim=(-0.5, shape[1] - 0.5), ylim=(shape[0] - 0.5, -0.5), aspect=1, facecolor="black")
    ax.legend(frameon=False, fontsize=8, loc="lower center", bbox_to_anchor=(0.5, -0.42), ncols=2)
    dress(ax, "The beam on the SLM", "column", "row", grid=False)


def _show_response(
    left: Axes, right: Axes, calibration: Calibration, points: np.ndarray | None
) -> None:
    curves = (
        (left, calibration.phase, "Phase response", "rad"),
        (right, calibration.transmission, "Transmission", "amplitude"),
    )
    for row, (ax, curve, heading, unit) in enumerate(curves, start=1):
        ax.plot(curve, color=COLOURS[0], label="smooth fit")
        if points is not None:
            ax.plot(points[0], points[row], ".", color=COLOURS[1], label="measured")
        dress(ax, heading, "level", unit)
    legend(left)


def _show_figures(ax: Axes, calibration: Calibration, misfit: float | None) -> None:
    error, (row, column) = calibration.uncertainty, calibration.psf_centre
    lines = [
        f"q: {calibration.q:.3f} pixels per {panels.LAMBDA_OVER_D}",
        f"PSF: row {row:.2f}, column {column:.2f}",
        f"Beam: {beam_on_slm(calibration)[1]:.1f} SLM pixels",
        f"Stroke: {np.ptp(calibration.phase):.2f} rad",
    ]
    if {"registration", "phase"} <= error.keys():
        lines += [
            f"Registration: \N{PLUS-MINUS SIGN}{error['registration']:.3%} of the beam",
            f"Response: \N{PLUS-MINUS SIGN}{error['phase']:.2g} rad",
        ]
    if misfit is not None:
        lines.append(f"New images: predicted to {misfit:.3f} rad")
    lines += [note.partition(":")[0].partition(".")[0][:44] for note in calibration.notes]
    ax.text(0, 0.95, literal("\n".join(lines)), va="top", color=INK, fontsize=9, linespacing=1.9)
    dress(ax, "Result", grid=False)
    ax.set_axis_off()
