"""Memory and time of runs, replay, report and export, and what the live view costs a loop.

`python benchmarks/afterwards.py [--iterations 400 4000] [--paper]`, on Linux or macOS. Each command
runs in a process of its own, whose peak resident memory is reported.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from bluesky import RunEngine

from ff_bluesky import plans, record
from ff_bluesky.analysis import LiveView
from ff_bluesky.devices import SLM, HDRCamera
from ff_bluesky.sim import Twin, TwinConfig

# Through a small parent, as a child's peak starts from that of the process that forks it.
MEASURE = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def cost(*words: object) -> str:
    began = time.perf_counter()
    command = [sys.executable, "-c", MEASURE, sys.executable, "-m", "ff_bluesky.cli", *words]
    peak = int(subprocess.run(map(str, command), check=True, stdout=subprocess.PIPE).stdout)
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    return f"{megabytes:4.0f} MB {time.perf_counter() - began:6.1f} s"


def loop(config: TwinConfig, iterations: int, catalog: Path, view: LiveView) -> float:
    """Records a run. Returns the microseconds that the plan spends in the view, an iteration."""
    twin, RE, spent = Twin(config), RunEngine(), []
    camera, slm = HDRCamera(twin.camera, name="camera"), SLM(twin.slm, name="slm")

    def timed(name: str, document: dict) -> None:
        began = time.thread_time()
        view(name, document)
        spent.append(time.thread_time() - began)

    RE.subscribe(timed)
    with record(RE, catalog):
        RE(plans.use_calibration(camera, slm, twin.calibration()))
        RE(plans.ff_loop(camera, slm, iterations))
    view.close()
    return 1e6 * sum(spent) / iterations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iterations", type=int, nargs="+", default=[400, 4000])
    parser.add_argument("--paper", action="store_true", help="full size: 1.3 MB of disk a frame")
    options = parser.parse_args()
    config = TwinConfig() if options.paper else TwinConfig.small()
    for iterations in options.iterations:
        with tempfile.TemporaryDirectory() as scratch:
            catalog = Path(scratch, "catalog")
            spent = loop(config, iterations, catalog, LiveView(Path(scratch, "live.png")))
            arrays = 4e-6 * iterations * (config.field**2 + 2 * config.pupil_size**2)
            print(f"{iterations} iterations, {arrays:.0f} MB of arrays")
            print(f"  live view {spent:.0f} us of the plan's thread an iteration", flush=True)
            output = ["--output", os.path.join(scratch, "output")]
            for command in (["runs"], ["replay"], ["export", *output], ["report", *output]):
                print(f"  {command[0]:<9} {cost(*command, '--catalog', catalog)}", flush=True)


if __name__ == "__main__":
    main()
