"""Which cases make each study."""

import itertools
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple, get_type_hints

from pydantic import TypeAdapter, ValidationError

from ..bench.schema import suggestion
from ..sim import ERROR_SOURCES, TwinConfig
from .cases import METHODS, Case

STUDIES = ("table", "curves", "rotation")
#: With 120 frames each, these give the published noise: 2.2e-6 of the first image's peak.
PAPER_CAMERA = {"exposures": [3.2e-4, 4e-3, 0.064], "frames": 120}
ROTATIONS = (0.0, 0.4, 0.8, 1.2, 1.6, 2.4)
FIT_ITERATIONS = 6

#: Table 2 of Korkiakoski et al. (2014): radians rms and spread, for FF and for FF-GS.
PUBLISHED = {
    "none": ((0.03, 0.01), (0.00, 0.00)),
    "quantisation": ((0.04, 0.01), (0.02, 0.00)),
    "sampling": ((0.08, 0.01), (0.01, 0.00)),
    "noise": ((0.05, 0.01), (0.05, 0.00)),
    "background": ((0.04, 0.01), (0.01, 0.00)),
    "pupil": ((0.11, 0.00), (0.02, 0.01)),
    "coupling": ((0.12, 0.01), (0.04, 0.01)),
    "alignment": ((0.08, 0.01), (0.01, 0.00)),
    "jitter": ((0.03, 0.01), (0.04, 0.01)),
    "all": ((0.12, 0.01), (0.08, 0.00)),
}
_LOOP_KEYS = {"gain": float, "leak": float, "iterations": int}


class Entry(NamedTuple):
    """A case, and the row of its study's table."""

    row: str
    case: Case


class Base(NamedTuple):
    """What all cases of a study share."""

    twin: TwinConfig
    camera: dict[str, Any]
    methods: Sequence[str]
    wavefronts: int
    iterations: int

    def entries(self, row: str, **changes: Any) -> list[Entry]:
        loop = {key: changes.pop(key) for key in _LOOP_KEYS if key in changes}
        iterations = loop.pop("iterations", None)
        twin, entries = replace(self.twin, **changes), []
        for method, wavefront in itertools.product(self.methods, range(self.wavefronts)):
            fit = METHODS[method][0] == "fit"
            count = iterations or (min(FIT_ITERATIONS, self.iterations) if fit else self.iterations)
            own = replace(twin, seed=twin.seed + wavefront)
            entries.append(Entry(row, Case(own, method, count, self.camera, {} if fit else loop)))
        return entries


def plan_study(name: str, base: Base) -> list[Entry]:
    """The cases of the "table", of the "curves", or of the "rotation" study."""
    if name == "table":
        rows: dict[str, tuple[str, ...]] = {"none": ()} | {e: (e,) for e in ERROR_SOURCES}
        # As in the paper, a misalignment is simulated on the finer grid.
        rows |= {"alignment": ("sampling", "alignment"), "all": ERROR_SOURCES}
        return [e for row, errors in rows.items() for e in base.entries(row, errors=errors)]
    if name == "curves":
        return base._replace(iterations=4 * base.iterations).entries("all")
    base = base._replace(iterations=2 * base.iterations, wavefronts=1)
    errors = tuple(e for e in ERROR_SOURCES if e in (*base.twin.errors, "alignment"))
    return [
        entry
        for angle in ROTATIONS
        for entry in base.entries(f"{angle:g} deg", alignment_deg=angle, errors=errors)
    ]


def sweep(values: Mapping[str, Sequence[Any]], base: Base) -> list[Entry]:
    """Every combination of these values of the twin's fields, and of gain, leak and iterations."""
    entries = []
    for combination in itertools.product(*values.values()):
        changes = dict(zip(values, combination, strict=True))
        entries += base.entries(", ".join(f"{k}={v}" for k, v in changes.items()), **changes)
    return entries


def parse_sweep(text: str) -> tuple[str, list[Any]]:
    """`key=1,2,3`, with each value checked against the key's type."""
    key, equals, listed = (part.strip() for part in text.partition("="))
    kinds = {f.name: get_type_hints(TwinConfig)[f.name] for f in fields(TwinConfig)} | _LOOP_KEYS
    if not equals or not listed:
        raise ValueError(f"Write a sweep as KEY=VALUE,VALUE, as in q=2.5,4; not {text!r}.")
    if key not in kinds:
        raise ValueError(f"{key} cannot be swept. {suggestion(key, kinds)}")
    try:
        values = tomllib.loads(f"values = [{listed}]")["values"]
    except tomllib.TOMLDecodeError:
        values = [value.strip() for value in listed.split(",")]
    try:
        checked = [TypeAdapter(kinds[key]).validate_python(value) for value in values]
    except ValidationError as error:
        raise ValueError(f"{text}: {error.errors()[0]['msg']}.") from error
    if key in _LOOP_KEYS and not all(0 < v <= (1 if kinds[key] is float else v) for v in checked):
        raise ValueError(f"{text}: gain and leak are above 0 and at most 1, iterations above 0.")
    return key, checked
