"""What recording costs a loop: `python benchmarks/recording.py [--events N] [--catalog URL]`.

Events are those of a loop at the paper's size, filled with noise, which compresses worst. The
time runs until RE(...) returns, so it includes storing the last event.
"""

import argparse
import itertools
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky import Msg, RunEngine

from ff_bluesky.catalog import find_run, record

SHAPES = {"image": (320, 320), "applied": (170, 170), "estimate": (170, 170)}


class Source:
    """Three float32 arrays and 15 scalars, ready at once."""

    name, parent = "source", None

    def __init__(self) -> None:
        rng = np.random.default_rng(0)
        self.readings = itertools.cycle(
            [
                {key: rng.standard_normal(shape, "f4") for key, shape in SHAPES.items()}
                | {f"scalar_{i}": rng.random() for i in range(15)}
                for _ in range(64)
            ]
        )

    def describe(self) -> dict:
        return {
            key: {
                "source": "benchmark",
                "dtype": "array" if key in SHAPES else "number",
                "shape": list(SHAPES.get(key, ())),
            }
            for key in next(self.readings)
        }

    def read(self) -> dict:
        now, values = time.time(), next(self.readings)
        return {key: {"value": value, "timestamp": now} for key, value in values.items()}


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def timed(RE: RunEngine, events: int) -> tuple[float, float]:
    """Milliseconds an event: on the clock, and of processor time in all threads."""
    source = Source()

    @bpp.run_decorator()
    def plan() -> Iterator[Msg]:
        for _ in range(events):
            yield from bps.checkpoint()
            yield from bps.create()
            yield from bps.read(source)
            yield from bps.save()

    wall, cpu = time.perf_counter(), time.process_time()
    RE(plan())
    return 1e3 * (time.perf_counter() - wall) / events, 1e3 * (time.process_time() - cpu) / events


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=4000, help="needs up to 1.3 MB of disk each")
    parser.add_argument("--catalog", help="a folder or a Tiled URL (default: a temporary folder)")
    options = parser.parse_args()
    RE = RunEngine()
    print("not recording: {:.1f} ms an event ({:.1f} ms of CPU)".format(*timed(RE, 200)))
    with tempfile.TemporaryDirectory() as scratch:
        began = time.perf_counter()
        with record(RE, options.catalog or scratch):
            print(f"record(): {time.perf_counter() - began:.1f} s")
            timed(RE, 1)
            print(f"a run of one event: {timed(RE, 1)[0]:.0f} ms")
            for events in (max(options.events // 10, 1), options.events):
                wall, cpu = timed(RE, events)
                print(
                    f"recording {events}: {wall:.1f} ms an event ({cpu:.1f} ms of CPU), "
                    f"{1e3 / wall:.0f} a second, peak memory {peak_megabytes():.0f} MB"
                )
        began = time.perf_counter()
        run = find_run(None, -1)
        count = sum(1 for _ in run.events())
        print(
            f"reading {count}: {1e3 * (time.perf_counter() - began) / count:.1f} ms an event, "
            f"peak memory {peak_megabytes():.0f} MB"
        )
        if not options.catalog:
            size = sum(path.stat().st_size for path in Path(scratch, "data", run.uid).rglob("*"))
            print(f"stored: {size / count / 1e3:.0f} kB an event")


if __name__ == "__main__":
    main()
