"""Documents over 0MQ, on this machine only.

Messages are framed as Bluesky's own, so `RemoteDispatcher(address, deserializer=unpack)` reads
them. They hold msgpack, because reading a pickle runs whatever its sender likes.
"""

import logging
from collections.abc import Iterator
from typing import Any

import msgpack
import numpy as np
import zmq

from ..catalog.metadata import plain

PORT = 5578
_ARRAY = 1  # msgpack extension type
_BACKLOG = 200  # documents kept for a slow reader; later ones are dropped

logger = logging.getLogger("ff_bluesky.broadcast")


def pack(document: dict[str, Any]) -> bytes:
    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            parts = [value.dtype.str, value.shape, value.tobytes()]
            return msgpack.ExtType(_ARRAY, msgpack.packb(parts))
        return str(value) if isinstance(value, int) else plain(value)

    return msgpack.packb(document, default=encode, unicode_errors="backslashreplace")


def unpack(payload: bytes) -> dict[str, Any]:
    def decode(_: int, data: bytes) -> np.ndarray:
        dtype, shape, buffer = msgpack.unpackb(data)
        return np.frombuffer(buffer, dtype).reshape(shape)

    return msgpack.unpackb(payload, ext_hook=decode, strict_map_key=False)


def _address(port: int) -> str:
    if not 0 < port < 65536:
        raise ValueError(f"A port is a number from 1 to 65535, not {port}.")
    return f"tcp://127.0.0.1:{port}"


class Publisher:
    """A Bluesky callback that offers documents on 127.0.0.1. It never waits for a reader."""

    def __init__(self, port: int = PORT) -> None:
        self.address = _address(port)
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.PUB)
        self._socket.setsockopt(zmq.SNDHWM, _BACKLOG)
        self._socket.setsockopt(zmq.LINGER, 500)
        try:
            self._socket.bind(self.address)
        except zmq.ZMQError as error:
            self.close()
            raise OSError(
                f"Documents cannot be published on port {port}: {error.strerror}. "
                "Stop the other session or queue, or choose another port."
            ) from None

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        try:
            self._socket.send(b" ".join([b"", name.encode(), pack(document)]))
        except Exception as error:
            logger.warning("A %s document was not published: %r", name, error)

    def close(self) -> None:
        self._socket.close()


def listen(port: int = PORT) -> Iterator[tuple[str, dict[str, Any]] | None]:
    """(name, document) as they come, or None after each quiet moment. It outlasts a publisher."""
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
    with socket:
        socket.linger, socket.rcvhwm = 0, _BACKLOG
        socket.subscribe(b"")
        socket.connect(_address(port))
        while True:
            if not socket.poll(300):
                yield None
                continue
            try:
                _, name, payload = socket.recv().split(b" ", 2)
                message = name.decode(), unpack(payload)
            except (ValueError, TypeError):
                logger.warning("Port %d sent a message that is not from ff-bluesky.", port)
            else:
                yield message
