"""The live view and the publisher, with real processes, sockets and a real X server."""

import os
import signal
import sys
import threading
import time

import numpy as np
import pytest
import zmq
from matplotlib import colors
from matplotlib.figure import Figure
from PIL import Image
from rig import Rig
from support import free_port, require
from virtual_display import screen, xvfb

from ff_bluesky import plans
from ff_bluesky.analysis import LiveView, Publisher, panels, unpack
from ff_bluesky.analysis.broadcast import listen, pack
from ff_bluesky.analysis.scene import Scene
from ff_bluesky.analysis.viewer import draw


@pytest.fixture(scope="module")
def rig():
    rig = Rig()
    rig.run(plans.ffgs_loop, 8)
    return rig


def scene_of(documents):
    scene = Scene()
    for document in documents:
        scene.take(*document)
    return scene


def drawn(scene):
    draw(figure := Figure(), scene)
    return {ax.get_title("left"): ax for ax in figure.axes}


def test_the_view_shows_the_run(rig):
    axes, (final,) = drawn(scene_of(rig.documents)), rig.events("final")
    assert isinstance(axes["PSF"].images[0].norm, colors.LogNorm)
    shown = axes["Correction"].images[0].get_array()
    np.testing.assert_array_equal(shown.compressed(), final["correction"][~shown.mask])
    amplitudes = axes["Pupil amplitudes"].images[0].get_array()
    np.testing.assert_allclose(amplitudes, final["amplitudes"], rtol=0.05)
    strehls = [*rig.column("strehl"), *[final["strehl"]] * final["kept"]]
    np.testing.assert_array_equal(axes["Strehl ratio"].lines[0].get_ydata(), strehls)


def test_a_late_watcher_sees_the_rest_with_its_contrast(rig):
    events = [("event", {"data": data | {"contrast": 1e-5}}) for data in rig.events()[5:]]
    scene = scene_of(events)
    assert scene.status.endswith("contrast 1.0e-05")
    axes = drawn(scene)
    assert {"PSF", "Correction"} < axes.keys()
    assert list(axes["Contrast in the dark hole"].lines[0].get_xdata()) == [5, 6, 7]


def test_a_calibration_shows_its_images_and_no_correction():
    rig, scene = Rig(), Scene()
    rig.documents.clear()
    rig.run(plans.dotf_calibration, patterns=8)
    for document in rig.documents:
        scene.take(*document)
        assert scene.correction is None
    assert drawn(scene).keys() >= {"PSF"}


def test_a_window_draws_and_neither_freezing_nor_closing_it_stops_a_plan(tmp_path, monkeypatch):
    require(sys.platform == "linux", "Linux")
    curve = np.round(np.multiply(colors.to_rgb(panels.COLOURS[0]), 255))
    with xvfb(tmp_path, (800, 1200)) as display:
        monkeypatch.setenv("DISPLAY", display)
        monkeypatch.delenv("MPLBACKEND", raising=False)
        rig, view = Rig(), LiveView()
        rig.RE.subscribe(view)
        try:
            rig.run(plans.ff_loop, 5)
            deadline = time.monotonic() + 200
            while (screen(tmp_path) == curve).all(axis=-1).sum() < 200:
                assert time.monotonic() < deadline
                assert not view.closed
                time.sleep(0.2)
            viewer = view._viewer.process
            os.kill(viewer.pid, signal.SIGSTOP)
            rig.run(plans.ff_loop, 12)  # far more than a pipe holds
            viewer.kill()
            viewer.wait()
            rig.run(plans.ff_loop, 3)
            assert rig.last("stop")["exit_status"] == "success"
            assert view._viewer.process is not viewer
        finally:
            view._viewer.process.kill()
            view.close()


def test_the_saved_picture_ends_on_the_last_state_whatever_came_before(rig, tmp_path):
    view = LiveView(tmp_path / "live.png")
    view("event", {"not": "an event"})
    for document in rig.documents:
        view(*document)
    view.close()
    with Image.open(tmp_path / "live.png") as picture:
        assert picture.text["Description"].startswith("finished: Strehl 0.8")


def test_without_a_display_the_view_is_off(rig, monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    threads, view = threading.active_count(), LiveView()
    for document in rig.documents:
        view(*document)
    assert not view.enabled
    assert threading.active_count() <= threads


def test_documents_cross_a_socket_unchanged(rig):
    port = free_port()
    publisher, messages = Publisher(port), listen(port)
    try:
        with pytest.raises(OSError, match="choose another port"):
            Publisher(port)
        while next(messages) is None:  # 0MQ drops what is sent before a reader has joined
            publisher("hello", {})
        for document in rig.documents:
            publisher(*document)
        received = []
        for message in filter(None, messages):
            received += [message] * (message[0] != "hello")
            if message[0] == "stop":
                break
        assert publisher._socket.getsockopt(zmq.LAST_ENDPOINT).startswith(b"tcp://127.0.0.1:")
    finally:
        publisher.close()
        messages.close()
    events = [[doc for name, doc in docs if name == "event"] for docs in (received, rig.documents)]
    np.testing.assert_equal(*events)


def test_any_metadata_can_be_published(tmp_path):
    document = {"path": tmp_path, "big": 10**30, "set": {1}, "gain": np.float32(0.5), 3: None}
    expected = {"path": str(tmp_path), "big": str(10**30), "set": [1], "gain": 0.5, 3: None}
    assert unpack(pack(document)) == expected
