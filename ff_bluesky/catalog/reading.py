"""A stored run, read a few frames at a time."""

import heapq
import json
import uuid
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .journal import journals
from .location import Place, check_format, journal_folder
from .metadata import Document, unpack
from .streams import stored_names

if TYPE_CHECKING:
    import pandas

BLOCK_BYTES = 4 << 20
"""How much of one array is fetched at a time."""


class StoredRun:
    """One run of a catalog, as it stood when it was found. Find it again to see later events."""

    def __init__(self, place: Place, node: Any) -> None:
        self.location = place
        self.uid: str = node.item["id"]
        self._node = node
        metadata = node.item["attributes"]["metadata"]
        check_format(metadata.get("ff_bluesky_format", 1), f"Run {self.uid[:8]}")
        in_progress = "stop" not in metadata and not metadata.get("killed")
        if (
            in_progress
            and isinstance(place, Path)
            and not journals(journal_folder(place), self.uid)
        ):
            in_progress = False
            metadata = node.refresh().item["attributes"]["metadata"]  # it may just have ended
        self._metadata = metadata
        self.start: Document = unpack("start", metadata)
        self.stop: Document | None = unpack("stop", metadata)
        self.outcome: str = (
            self.stop["exit_status"] if self.stop else "running" if in_progress else "killed"
        )

    def __repr__(self) -> str:
        plan, scan_id = self.start.get("plan_name"), self.start.get("scan_id")
        return f"<StoredRun {self.uid[:8]} scan_id={scan_id} {plan} {self.outcome}>"

    @property
    def streams(self) -> list[str]:
        """The names of the streams, in the order in which they began."""
        return list(self._streams)

    def length(self, stream: str = "primary") -> int:
        """The number of events; 0 for a stream that the run never reached."""
        return len(self._streams[stream].table) if stream in self._streams else 0

    def data_keys(self, stream: str = "primary") -> dict[str, Document]:
        """Each key's description: dtype, shape, units and source."""
        return self._stream(stream).descriptors[0]["data_keys"]

    def configuration(self, stream: str = "primary") -> dict[str, Any]:
        """The configuration of the stream's devices at its first event, as {key: value}."""
        devices = self._stream(stream).descriptors[0].get("configuration", {}).values()
        return {key: value for device in devices for key, value in device["data"].items()}

    def scalars(self, stream: str = "primary") -> "pandas.DataFrame":
        """`time` (Unix seconds) and every key that is not an array, indexed by seq_num from 1."""
        source = self._stream(stream)
        columns = {name: key for key, name in source.names.items() if name in source.table}
        table = source.table.set_index("seq_num")[["time", *columns]]
        return table.rename(columns={name: key for name, key in columns.items() if key != "time"})

    def array(self, stream: str, key: str, index: int = 0) -> np.ndarray:
        """One event's value of one key, bit for bit. `index` counts from 0, or back from -1."""
        source = self._stream(stream)
        source.check([key])
        length = len(source.table)
        if not -length <= index < length:
            raise IndexError(f"{source} has {length} events, so none has index {index}.")
        return np.asarray(source.value(key, index % length))

    def events(
        self, stream: str = "primary", keys: Iterable[str] | None = None
    ) -> Iterator[dict[str, Any]]:
        """Each event's data in turn, as {key: value}. Naming `keys` saves reading the others."""
        source = self._stream(stream)
        wanted = source.keys if keys is None else source.check(keys)
        return (source.data(index, wanted) for index in range(len(source.table)))

    def documents(self) -> Iterator[tuple[str, Document]]:
        """(name, document) in order of time, with numpy arrays, for any Bluesky callback."""
        yield "start", self.start
        external = json.loads(self._metadata.get("external_documents", "[]"))
        yield from ((name, document) for name, document in external if name != "stream_datum")
        streams = (stream.documents() for stream in self._streams.values())
        yield from heapq.merge(*streams, key=lambda item: item[1]["time"])
        yield from ((name, document) for name, document in external if name == "stream_datum")
        if self.stop is not None:
            yield "stop", self.stop

    @cached_property
    def _streams(self) -> "dict[str, _Stream]":
        streams = [_Stream(self.uid, name, node) for name, node in self._node.items()]
        return {s.name: s for s in sorted(streams, key=lambda s: s.descriptors[0]["time"])}

    def _stream(self, name: str) -> "_Stream":
        if name not in self._streams:
            raise ValueError(
                f"Run {self.uid[:8]} ({self.start.get('plan_name')}, {self.outcome}) has no "
                f"stream {name!r}. Its streams are: {', '.join(self.streams) or 'none'}."
            )
        return self._streams[name]


class _Stream:
    def __init__(self, uid: str, name: str, node: Any) -> None:
        self.name, self._uid, self._node = name, uid, node
        metadata = node.item["attributes"]["metadata"]
        if "exact_descriptors" in metadata:
            self.descriptors = json.loads(metadata["exact_descriptors"])
            self.names = stored_names(self.descriptors[0]["data_keys"])
        else:  # written by Bluesky's TiledWriter
            from bluesky_tiled_plugins.exporters import build_descriptor_docs

            self.descriptors = build_descriptor_docs(metadata, name, uid)
            self.names = {key: key for key in metadata["data_keys"]}
        self._arrays: dict[str, Any] = {}
        self._blocks: dict[str, tuple[int, np.ndarray]] = {}

    def __str__(self) -> str:
        return f"Stream {self.name!r} of run {self._uid[:8]}"

    @cached_property
    def table(self) -> "pandas.DataFrame":
        import pandas

        try:
            node = self._node["internal"]
        except KeyError:
            return pandas.DataFrame({"seq_num": np.zeros(0, int), "time": np.zeros(0)})
        table = node.read().sort_values("seq_num", kind="stable", ignore_index=True)
        for name, kind in node.metadata.get("column_types", {}).items():
            if kind == "json":
                table[name] = pandas.Series(map(json.loads, table[name]), dtype=object)
            elif kind == "whole" and ((table[name] % 1 == 0) & (table[name].abs() <= 2**53)).all():
                table[name] = table[name].astype(np.int64)
        return table

    @cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        return {name: column.to_numpy() for name, column in self.table.items()}

    @cached_property
    def keys(self) -> list[str]:
        """The keys that events hold: all but those of a detector that streams to its own files."""
        data_keys = self.descriptors[0]["data_keys"]
        return [
            key
            for key, description in data_keys.items()
            if not description.get("external") or self.names[key] in self.table
        ]

    def check(self, keys: Iterable[str]) -> list[str]:
        keys = list(keys)
        for key in keys:
            if key not in self.keys:
                raise ValueError(f"{self} has no {key!r}. Its keys are: {', '.join(self.keys)}.")
        return keys

    def value(self, key: str, index: int) -> Any:
        name = self.names[key]
        if name in self._columns:
            return self._columns[name].item(index)
        first, block = self._blocks.get(name, (0, np.zeros(0)))
        if not first <= index < first + len(block):
            if name not in self._arrays:
                self._arrays[name] = self._node[name]
            array = self._arrays[name]
            # Read ahead only for a reader that goes through the frames in order.
            in_order = len(block) and index == first + len(block)
            count = max(BLOCK_BYTES // block[0].nbytes, 1) if in_order else 1
            first, block = index, array.read(slice(index, min(index + count, len(self.table))))
            self._blocks[name] = first, block
        return block[index - first].copy()

    def data(self, index: int, keys: list[str]) -> dict[str, Any]:
        return {key: self.value(key, index) for key in keys}

    def documents(self) -> Iterator[tuple[str, Document]]:
        descriptor, *later = self.descriptors
        yield "descriptor", descriptor
        columns = self._columns
        external = [key for key in self.keys if descriptor["data_keys"][key].get("external")]
        for index, time in enumerate(columns["time"].tolist()):
            while later and later[0]["time"] <= time:
                descriptor = later.pop(0)
                yield "descriptor", descriptor
            event = {
                "uid": str(uuid.uuid5(uuid.NAMESPACE_OID, f"{descriptor['uid']}/{index}")),
                "descriptor": descriptor["uid"],
                "seq_num": columns["seq_num"].item(index),
                "time": time,
                "data": self.data(index, self.keys),
                "timestamps": {k: columns[f"ts_{self.names[k]}"].item(index) for k in self.keys},
                "filled": dict.fromkeys(external, False),
            }
            yield "event", event
        yield from (("descriptor", unused) for unused in later)
