"""The live view, as a Bluesky callback. All drawing happens in another process."""

import contextlib
import logging
import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

from .scene import Scene

logger = logging.getLogger("ff_bluesky.live")
NO_DISPLAY = (
    "There is no display for a window. Log in with X forwarding, or use --save PICTURE.png."
)


def has_display() -> bool:
    named = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    return bool(named) or sys.platform in ("win32", "darwin")


class LiveView:
    """Shows the PSF, the correction, the pupil and the convergence of whatever it is fed.

    The window opens with the first image and, if closed, again in the next run. With `save` there
    is no window: that PNG file is kept up to date. A viewer that is slow skips frames, and one
    that is frozen or gone is ignored, so the plan never waits. Set `enabled` to False to stop.
    """

    def __init__(self, save: str | os.PathLike[str] | None = None) -> None:
        self._save = None if save is None else Path(save).expanduser().absolute()
        if self._save and (self._save.suffix.lower() != ".png" or not self._save.parent.is_dir()):
            raise ValueError(f"The picture must be a .png file in a folder that exists: {save}.")
        self.enabled = bool(save) or has_display()
        self._scene = Scene()
        self._viewer: _Viewer | None = None

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        if not self.enabled:
            return
        try:
            self._scene.take(name, document)
            if name == "start" and self.closed:
                self._viewer = None
            if self._scene.image is not None or self._scene.history:
                self.open()
        except Exception:
            logger.debug("The live view passed over a %s document.", name, exc_info=True)

    def open(self) -> None:
        """Show the present state now, without waiting for an image."""
        self._viewer = self._viewer or _Viewer(self._save)
        self._viewer.show(self._scene.copy())

    @property
    def closed(self) -> bool:
        """Whether the window was open and has gone."""
        return self._viewer is not None and self._viewer.process.poll() is not None

    def wait(self) -> int:
        """Until the user closes the window. Returns the viewer's exit status."""
        return self._viewer.process.wait() if self._viewer else 0

    def close(self) -> None:
        """Close the window; or finish writing the picture."""
        if self._viewer:
            self._viewer.close()
            self._viewer = None


class _Viewer:
    """The drawing process, and a thread that hands it the newest scene whenever it asks."""

    def __init__(self, save: Path | None) -> None:
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.viewer", *([str(save)] if save else [])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            # Ctrl-C is meant for the plan.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._changed = threading.Condition()
        self._newest: Scene | None = None
        self._closing = False
        self._thread = threading.Thread(target=self._feed, name="live view", daemon=True)
        self._thread.start()

    def show(self, scene: Scene) -> None:
        with self._changed:
            self._newest = scene
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(60)
        self.process.kill()
        self.process.wait()

    def _feed(self) -> None:
        asks, scenes = self.process.stdout, self.process.stdin
        assert asks is not None
        assert scenes is not None
        with contextlib.suppress(OSError), asks, scenes:
            while os.read(asks.fileno(), 1):
                with self._changed:
                    self._changed.wait_for(lambda: self._newest or self._closing)
                    scene, self._newest = self._newest, None
                if scene is None:
                    break
                pickle.dump(scene, scenes)
                scenes.flush()
