"""Any SLM that slmsuite drives."""

import importlib
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np

from ..errors import HardwareError
from .frames import checked_frame

MODELS = ("Hamamatsu", "Holoeye", "Meadowlark", "Santec", "ScreenMirrored", "SimulatedSLM")


class SlmsuiteSLM:
    """An slmsuite SLM as a driver. Levels reach it unchanged, without slmsuite's own correction.

    `slm` is one of `MODELS` or a class, built with `options`, or an SLM that is already open.
    `write` returns `settle` seconds after the SDK does; the default is the SLM's `settle_time_s`.
    """

    def __init__(self, slm: Any, *, settle: float | None = None, **options: Any) -> None:
        if settle is not None and not 0 <= settle <= 60:
            raise ValueError(f"settle is {settle}. Give it in seconds, from 0 to 60.")
        if isinstance(slm, str):
            slm = _model(slm)
        elif options and not isinstance(slm, type):
            raise ValueError(f"{', '.join(options)} cannot be applied to an SLM that is open.")
        self._model = (slm if isinstance(slm, type) else type(slm)).__name__
        self._closed = False
        # Vendor SDKs can be tied to the thread that opened them, so one thread makes every call.
        self._calls: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=_serve, args=(self._calls,), daemon=True).start()
        try:
            self.slm = self._call("open", lambda: slm(**options)) if isinstance(slm, type) else slm
        except BaseException:
            self._calls.put(None)
            raise
        self.shape = int(self.slm.shape[0]), int(self.slm.shape[1])
        self.levels = int(self.slm.bitresolution)
        self.settle = float(self.slm.settle_time_s if settle is None else settle)
        self.info = {"model": self._model, "serial": str(self.slm.name)}

    def write(self, frame: np.ndarray) -> None:
        # slmsuite would crop a frame that is too large, and takes only its own integer type.
        frame = checked_frame(frame, self.shape, self.levels).astype(self.slm.dtype)
        if self._closed:
            raise HardwareError("The SLM was closed. Load the bench again.")
        self._call("show a frame", lambda: self.slm.set_phase(frame, settle=False))
        time.sleep(self.settle)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            try:
                self._call("close", self.slm.close)
            finally:
                self._calls.put(None)

    def _call(self, action: str, function: Callable[[], Any]) -> Any:
        future: Future[Any] = Future()
        self._calls.put((function, future))
        try:
            return future.result()
        except Exception as error:
            raise HardwareError(
                f"slmsuite's {self._model} could not {action}: {error}. Check its options, its "
                "cable and power, and that the vendor's SDK is installed and not in use."
            ) from error


def _serve(calls: "queue.SimpleQueue[Any]") -> None:
    for function, future in iter(calls.get, None):
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)


def _model(name: str) -> type:
    if name not in MODELS:
        raise ValueError(f"{name!r} is not an slmsuite model. Choose from {', '.join(MODELS)}.")
    module = name.removesuffix("SLM").lower()
    try:
        return getattr(importlib.import_module(f"slmsuite.hardware.slms.{module}"), name)
    except ImportError as error:
        raise HardwareError(
            f"{name} needs slmsuite, which did not load ({error}): pip install slmsuite"
        ) from error
