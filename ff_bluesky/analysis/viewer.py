"""The live view's own process. It asks for a scene on stdout, and reads it from stdin."""

import contextlib
import os
import pickle
import queue
import sys
import textwrap
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from . import panels
from .loops import title
from .scene import Scene

_SIZE = (11.5, 6.8)
_WAITING = "Waiting for a run"


def draw(figure: Figure, scene: Scene) -> None:
    """Fixed margins keep the panels still from one frame to the next."""
    figure.clear()
    heading = title(scene.start) if scene.start else "Joined a run" if scene.status else _WAITING
    figure.text(0.02, 0.975, panels.literal(heading), size=14, weight="bold", va="top")
    status = textwrap.shorten(scene.status, 130, placeholder="...")
    colour = panels.COLOURS[1] if scene.failed else panels.MUTED
    figure.text(0.02, 0.925, panels.literal(status), size=11, color=colour, va="top")

    bottom = 0.42 if scene.history else 0.08
    top = figure.add_gridspec(1, 3, left=0.05, right=0.93, top=0.84, bottom=bottom, wspace=0.36)
    if scene.image is not None:
        image = np.nan_to_num(scene.image)
        ax = figure.add_subplot(top[:] if scene.correction is None else top[0])
        panels.show_psf(ax, image / max(image.max(), 1e-30), scene.q, "PSF")
    pupil = scene.pupil if scene.amplitudes is None else scene.amplitudes
    if scene.correction is not None:
        outline = np.ones_like(scene.correction) if pupil is None else pupil
        panels.show_phase(figure.add_subplot(top[1]), scene.correction, outline, "Correction")
        if pupil is not None:
            amplitudes = pupil / np.median(pupil[pupil > 0.2 * pupil.max()])
            panels.show_amplitudes(figure.add_subplot(top[2]), amplitudes, "Pupil amplitudes")
    if scene.history:
        keys = ["strehl", *(key for key in panels.ERRORS if key in scene.history)]
        row = figure.add_gridspec(1, len(keys), left=0.06, right=0.98, top=0.31, bottom=0.07)
        for place, key in enumerate(keys):
            panels.show_convergence(figure.add_subplot(row[place]), key, {"": scene.history})


def _scenes() -> Iterator[Scene]:
    """Until the process that feeds us ends."""
    ended = contextlib.suppress(EOFError, OSError, pickle.UnpicklingError)
    # Not sys.stdin, whose lock would stop Python from exiting while a thread reads it.
    with ended, open(0, "rb", closefd=False) as source:
        while os.write(1, b"?"):
            yield pickle.load(source)


def _to_file(path: Path) -> None:
    figure, partial = Figure(figsize=_SIZE), path.with_name(f".{path.name}.partial")
    for scene in _scenes():
        draw(figure, scene)
        figure.savefig(partial, format="png", metadata={"Description": scene.status})
        partial.replace(path)
        time.sleep(0.2)


def _to_window() -> None:
    import matplotlib.pyplot as plt

    plt.rcParams["figure.raise_window"] = False
    figure = plt.figure("ff-bluesky", figsize=_SIZE)
    if figure.canvas.required_interactive_framework is None:
        sys.exit("The live view cannot open a window. Check DISPLAY, and install Tk or PySide6.")
    arrived: queue.Queue[Scene | None] = queue.Queue()

    def receive() -> None:
        for scene in _scenes():
            arrived.put(scene)
            arrived.join()
        arrived.put(None)

    def refresh() -> None:
        if arrived.empty():
            return
        if (scene := arrived.get()) is None:
            return plt.close(figure)
        try:
            draw(figure, scene)
            figure.canvas.draw()
        finally:
            arrived.task_done()

    threading.Thread(target=receive, daemon=True).start()
    timer = figure.canvas.new_timer(interval=200)
    timer.add_callback(refresh)
    timer.start()
    plt.show()


if __name__ == "__main__":
    if hasattr(os, "nice"):
        os.nice(10)
    _to_file(Path(sys.argv[1])) if sys.argv[1:] else _to_window()
