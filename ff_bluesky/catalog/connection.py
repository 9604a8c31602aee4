"""Tiled clients for a folder or a server."""

import os
import threading
from pathlib import Path
from typing import Any

from .folder import SPEC, folder_context
from .location import Place, api_key, without_key

TIMEOUT = 15.0
"""Seconds of silence after which a server counts as unreachable."""

_lock = threading.RLock()
_servers: dict[tuple[int, str, str | None], tuple[Any, list[str]]] = {}


class UnreachableError(ConnectionError):
    """The Tiled server does not answer, for now."""


def connect(place: Place, *, create: bool = False) -> Any:
    """The container of runs, as a plain Tiled client with none of databroker's conveniences."""
    from tiled.client.container import DEFAULT_STRUCTURE_CLIENT_DISPATCH

    clients = DEFAULT_STRUCTURE_CLIENT_DISPATCH["numpy"]
    return _client(place, create, {kind: clients[kind] for kind in ("container", "array", "table")})


def connect_broker(place: Place) -> Any:
    """The container of runs, as a `databroker.Broker`."""
    from bluesky_tiled_plugins import CatalogOfBlueskyRuns
    from databroker import Broker

    client = _client(place, False, "numpy")
    # A facility may hand out a container that is not labelled as a catalog of runs.
    item = {**client.item, "attributes": {**client.item["attributes"], "specs": [SPEC]}}
    return Broker(
        CatalogOfBlueskyRuns(client.context, item=item, structure_clients=client.structure_clients)
    )


def _client(place: Place, create: bool, structure_clients: Any) -> Any:
    from tiled.client import from_context
    from tiled.client.utils import ClientError

    if isinstance(place, Path):
        with _lock:
            context = folder_context(place, create=create)
        return from_context(context, structure_clients)
    try:
        context, path = _server_context(place)
        if context.api_key is None and context.server_info.authentication.required:
            raise ValueError(
                f"The Tiled server at {place} needs an API key. "
                "Put it in the environment variable TILED_API_KEY."
            )
        return from_context(context, structure_clients, node_path_parts=path)
    except ClientError as error:
        raise ValueError(refusal(place, error)) from None


def refusal(place: Place, error: Any) -> str:
    """Explain a 4xx answer."""
    status = error.response.status_code
    remedy = {
        401: "Check the API key in the environment variable TILED_API_KEY, and its scopes.",
        403: "The API key in TILED_API_KEY lacks the permission; ask the server's administrator.",
        404: "Check the URL: it must name a Tiled server, or a container that exists on one.",
    }.get(status, str(error))
    return without_key(f"The server at {place} refused the request (HTTP {status}). {remedy}")


def _server_context(url: str) -> tuple[Any, list[str]]:
    import httpx2
    from tiled.client import Context

    key = api_key()
    if key is not None and not (key.isascii() and key.isprintable()):
        raise ValueError("TILED_API_KEY holds characters that no API key has. Copy the key again.")
    slot = (os.getpid(), url, key)
    if slot not in _servers:
        timeout = httpx2.Timeout(TIMEOUT, connect=5.0)
        with httpx2.Client(timeout=timeout, follow_redirects=True) as probe:
            _fail_fast(probe, url)
            answer = probe.get(url.partition("/api/v1")[0] + "/api/v1/")
        if b"api_version" not in answer.content:
            raise ValueError(
                f"{url} answers (HTTP {answer.status_code}), but not as a Tiled server. Give the "
                "server's address, or a container's: https://HOST/api/v1/metadata/CONTAINER."
            )
        context, path = Context.from_any_uri(url, api_key=key, timeout=timeout)
        _fail_fast(context.http_client, url)
        _servers[slot] = (context, path)
    return _servers[slot]


def _fail_fast(http_client: Any, url: str) -> None:
    """Report an outage at once, where Tiled would hold up the bench with 45 s of retries."""
    import httpx2

    send = http_client.send

    def send_once(request: Any, **options: Any) -> Any:
        try:
            response = send(request, **options)
        except httpx2.TransportError as error:
            cause = without_key(str(error) or type(error).__name__)
        else:
            if response.status_code < 500 and response.status_code != 429:
                return response
            response.close()
            cause = f"HTTP {response.status_code}"
        raise UnreachableError(
            f"The Tiled server at {url} is not available ({cause}). "
            "Check the URL, the network and the server."
        )

    http_client.send = send_once
