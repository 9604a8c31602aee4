"""Stubs that carry out the procedures of `optics.calibrate`, and leave the bench as it was."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, TypeVar

import numpy as np
from bluesky import plan_stubs as bps
from bluesky import preprocessors as bpp

from ..devices import Window
from ..errors import FieldError
from ..optics import Noise
from ..optics.calibrate import Panel, Procedure, Request, View
from .stubs import Plan, Snapshot, computed, emit, move, take, value_of

T = TypeVar("T")


def in_background(work: Callable[[], T]) -> Plan[T]:
    """Compute in a thread, so that the RunEngine can still be paused, aborted and asked."""
    result: Future[T] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except Exception as error:
            result.set_exception(error)

    threading.Thread(target=run, name="calibration", daemon=True).start()
    while not wait([result], 0.03).done:
        yield from bps.checkpoint()
        yield from bps.sleep(0.005)
    return result.result()


def leaving_as_found(body: Plan[T], camera: Any, slm: Any) -> Plan[T]:
    """Put the camera's window and depth and the SLM's pattern back, whatever happens."""
    put_back = yield from way_back(camera, slm)
    return (yield from bpp.finalize_wrapper(body, put_back))


def way_back(camera: Any, slm: Any) -> Plan[Callable[[], Plan[None]]]:
    """A stub that returns the camera's window and depth and the SLM's pattern to what they are."""
    window, depth = (yield from value_of(camera.window)), (yield from value_of(camera.depth))
    frame = yield from value_of(slm.frame)
    phase = (yield from value_of(slm.phase)) if slm.calibration else None

    def put_back() -> Plan[None]:
        yield from bps.checkpoint()
        yield from move(camera.window, window)
        yield from move(camera.depth, depth)
        # The phase map says more than its frame, unless it was itself read from a raw frame.
        if phase is not None:
            yield from move(slm, phase)
        if phase is None or not np.array_equal((yield from value_of(slm.frame)), frame):
            yield from move(slm, frame)

    return put_back


def usable_image(
    camera: Any, slm: Any, frame: np.ndarray, anywhere: bool = False
) -> Plan[Snapshot]:
    """An image of a raw frame. One bad image may be a blink, so it is taken again.

    With `anywhere`, the brightest light may lie at the image's edge.
    """
    for _ in range(2):
        shot = yield from take(camera, slm, frame)
        if shot.fault is None or (anywhere and isinstance(shot.fault, FieldError)):
            return shot.camera
        fault = shot.fault
    raise fault


def panel_of(slm: Any) -> Panel:
    return Panel(tuple(slm.identity["shape"]), slm.identity["levels"])


def sensor_of(camera: Any) -> tuple[int, int]:
    return tuple(camera.identity["shape"])


def carry_out(procedure: Procedure[T], camera: Any, slm: Any, stream: str = "primary") -> Plan[T]:
    """Show what a procedure asks for, print what it tells, and record each image in `stream`.

    An image of the whole sensor has another shape, and goes to the stream "survey".
    """
    answer, count = None, 0
    while True:
        step = yield from in_background(partial(_advance, procedure, answer))
        answer = None
        if isinstance(step, StopIteration):
            return step.value
        if isinstance(step, str):
            print(f"{step} ...", flush=True)
            continue
        yield from move(camera.window, step.window and Window(*step.window))
        yield from move(camera.depth, step.depth)
        frame = step.pattern.frame(panel_of(slm))
        reading = yield from usable_image(camera, slm, frame, anywhere=step.window is not None)
        image = reading[camera.image.name]
        # A camera with a field of its own crops even a first image.
        window = yield from value_of(camera.window)
        row, column = map(float, window.centre if window else np.array(image.shape) // 2)
        noise = (camera.noise, camera.noise_shot, camera.noise_relative)
        answer = View(step.pattern, image, Noise(*(reading[n.name] for n in noise)), (row, column))
        values = {
            "image_number": count,
            "pattern": step.pattern.to_json(),
            "centre_row": row,
            "centre_column": column,
        }
        own = computed("view", values, hinted=("image_number",))
        yield from emit(stream if step.window else "survey", reading, own)
        count += 1


def _advance(procedure: Procedure[Any], answer: View | None) -> Request | str | StopIteration:
    try:
        return procedure.send(answer)
    except StopIteration as end:
        return end
