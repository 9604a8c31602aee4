import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from slmsuite.hardware.slms.simulated import SimulatedSLM

from ff_bluesky.drivers import SlmsuiteSLM
from ff_bluesky.errors import HardwareError


@pytest.mark.parametrize("bits", [8, 10])
def test_levels_reach_the_panel_unchanged(bits):
    panel = SimulatedSLM((40, 30), bitdepth=bits, settle_time_s=0.05)
    panel.source["phase"] = np.ones((30, 40))  # slmsuite's own correction must stay out of it
    frame = np.random.default_rng(0).integers(0, 2**bits, (30, 40))
    with closing(SlmsuiteSLM(panel)) as slm:
        assert (slm.shape, slm.levels) == ((30, 40), 2**bits)
        start = time.monotonic()
        slm.write(frame)
        assert time.monotonic() - start >= 0.05
        assert (panel.display == frame).all()


def test_the_sdk_sees_one_thread_and_its_failure_is_survivable():
    threads = []

    class Panel(SimulatedSLM):
        def __init__(self):
            threads.append(threading.current_thread())
            super().__init__((4, 3))

        def _set_phase_hw(self, display):
            threads.append(threading.current_thread())
            if (display == 1).all():
                raise OSError("USB write failed")

    with closing(SlmsuiteSLM(Panel, settle=0)) as slm:
        with pytest.raises(HardwareError, match="USB write failed"):
            slm.write(np.ones((3, 4), int))
        with ThreadPoolExecutor(1) as other:
            other.submit(slm.write, np.zeros((3, 4), int)).result()
    assert len(threads) >= 3
    assert len(set(threads)) == 1


def test_bad_models_and_options_are_explained():
    with pytest.raises(ValueError, match="Choose from Hamamatsu"):
        SlmsuiteSLM("Medowlark")
    with pytest.raises(HardwareError, match=r"could not open.*resolution"):
        SlmsuiteSLM("SimulatedSLM")
