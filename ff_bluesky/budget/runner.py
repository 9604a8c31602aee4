"""Running cases, each at most once: a finished one is a file, so a study resumes."""

import multiprocessing
import os
import signal
from collections.abc import Generator, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
from tqdm import tqdm

from .cases import Case, Result, run_case

#: Of a case's file; it is in the name of their folder.
FORMAT = 1


def run_cases(
    cases: Sequence[Case], folder: Path, *, workers: int | None = None, scheduler: str | None = None
) -> list[Result]:
    """The result of each case, from local processes or from the Dask `scheduler` at an address."""
    store = folder / f"cases-v{FORMAT}"
    store.mkdir(parents=True, exist_ok=True)
    distinct = {case.key: case for case in cases}
    # The longest go first, so that no worker is left alone with one at the end.
    waiting = [case for key, case in distinct.items() if not (store / f"{key}.npz").exists()]
    waiting.sort(key=lambda case: -case.iterations)
    if waiting:
        finished = _on_cluster(waiting, scheduler) if scheduler else _locally(waiting, workers)
        bar = tqdm(total=len(distinct), initial=len(distinct) - len(waiting), unit="case")
        with bar, closing(finished):
            for key, result in finished:
                partial = store / f"{key}.partial"
                with partial.open("wb") as file:
                    np.savez(file, allow_pickle=False, **result)
                partial.replace(store / f"{key}.npz")
                bar.update()
    return [_load(store / f"{case.key}.npz") for case in cases]


def _load(path: Path) -> Result:
    with np.load(path) as result:
        return dict(result)


def _keyed(case: Case) -> tuple[str, Result]:
    return case.key, run_case(case)


def _leave_ctrl_c_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _locally(cases: list[Case], workers: int | None) -> Generator[tuple[str, Result], None, None]:
    workers = min(workers or os.cpu_count() or 1, len(cases))
    if workers == 1:
        yield from map(_keyed, cases)
        return
    with multiprocessing.get_context("spawn").Pool(workers, _leave_ctrl_c_to_the_parent) as pool:
        yield from pool.imap_unordered(_keyed, cases)


def _on_cluster(cases: list[Case], scheduler: str) -> Generator[tuple[str, Result], None, None]:
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise ValueError("A Dask cluster needs the extra: pip install '.[dask]'.") from error
    try:
        client = Client(scheduler, timeout=10)
    except OSError as error:
        raise ValueError(f"No Dask scheduler answers at {scheduler}. Check the address.") from error
    with client:
        futures = {client.submit(_keyed, case, key=f"case-{case.key}"): case for case in cases}
        for future in as_completed(futures):
            key, result = future.result()
            if key != futures[future].key:
                raise ValueError("A worker has another version of ff-bluesky. Install this one.")
            yield key, result
