"""A catalog in a folder: Tiled on SQLite inside this process, with no socket."""

import json
import logging
import os
import secrets
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from filelock import FileLock

from .location import FORMAT, check_format

MARKER = "ff-bluesky-catalog.json"
SPEC = {"name": "CatalogOfBlueskyRuns", "version": "3.0"}

# Tiled keeps its settings in a global, so every catalog of a process has the same key.
_KEY = secrets.token_hex(16)
_contexts: dict[tuple[int, Path], tuple[str, Any]] = {}


def folder_context(folder: Path, *, create: bool) -> Any:
    """The Tiled context of a folder, shared by the whole process."""
    marker = folder / MARKER
    if not marker.is_file():
        if not create:
            problem = "holds no catalog" if folder.exists() else "does not exist"
            raise ValueError(
                f"{folder} {problem}. Check the path: a catalog's folder has a file {MARKER}, "
                "and record(RE, folder) makes one."
            )
        _create(folder)
    identity = _identity(marker)
    slot = (os.getpid(), folder)
    if slot in _contexts and _contexts[slot][0] != identity:
        _contexts.pop(slot)[1].close()  # another catalog has taken this folder's place
    if slot not in _contexts:
        _relocate(folder)
        _contexts[slot] = (identity, _serve(folder))
    return _contexts[slot][1]


def _create(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. A catalog needs a folder.")
    (folder / "journal").mkdir(parents=True, exist_ok=True)
    with FileLock(folder / "journal" / "create.lock"):
        if (folder / MARKER).exists():
            return
        _tree(folder, create=True)
        draft = folder / "journal" / MARKER
        draft.write_text(json.dumps({"format": FORMAT, "id": secrets.token_hex(8)}) + "\n")
        draft.replace(folder / MARKER)


def _identity(marker: Path) -> str:
    try:
        fields = json.loads(marker.read_bytes())
        version, identity = int(fields["format"]), fields["id"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{marker} is damaged. Restore it from a copy of the catalog.") from error
    check_format(version, f"The catalog in {marker.parent}")
    database = marker.with_name("catalog.db")
    if not database.is_file():
        raise ValueError(f"{database} is missing. Copy the catalog's whole folder.")
    return f"{identity}-{database.stat().st_ino}"


def _storage(folder: Path) -> tuple[str, str]:
    return str(folder / "data"), f"sqlite:///{(folder / 'tables.sqlite').as_posix()}"


def _tree(folder: Path, *, create: bool = False) -> Any:
    from tiled.catalog import from_uri

    logging.getLogger("tiled.catalog.adapter").setLevel(logging.WARNING)
    (folder / "data").mkdir(exist_ok=True)
    return from_uri(
        f"sqlite:///{(folder / 'catalog.db').as_posix()}",
        init_if_not_exists=create,
        specs=[SPEC],
        writable_storage=list(_storage(folder)),
    )


def _serve(folder: Path) -> Any:
    from bluesky_tiled_plugins.exporters import json_seq_exporter
    from tiled.client import Context
    from tiled.config import Authentication
    from tiled.media_type_registration import default_serialization_registry
    from tiled.server.app import build_app

    default_serialization_registry.register("BlueskyRun", "application/json-seq", json_seq_exporter)
    app = build_app(_tree(folder), authentication=Authentication(single_user_api_key=_KEY))
    return Context.from_app(app, api_key=_KEY)


def _relocate(folder: Path) -> None:
    """Point the absolute paths in Tiled's index at this folder, after a move or a copy."""
    from tiled.storage import parse_storage

    arrays, tables = (parse_storage(item).uri for item in _storage(folder))
    try:
        with closing(sqlite3.connect(folder / "catalog.db", timeout=30)) as database, database:
            moves = []
            for number, old in database.execute("SELECT id, data_uri FROM assets"):
                # An array lives in data/<run>/<stream>/<key>.
                new = (
                    tables
                    if old.startswith("sqlite:")
                    else "/".join([arrays, *old.split("/")[-3:]])
                )
                ours = old.endswith("/tables.sqlite") or old.split("/")[-4:-3] == ["data"]
                if ours and new != old:
                    moves.append((new, number))
            if moves:
                database.executemany("UPDATE assets SET data_uri = ? WHERE id = ?", moves)
    except sqlite3.Error as error:
        raise ValueError(
            f"The catalog in {folder} cannot be opened: {error}. It must be a complete copy, "
            "in a folder that you can write to, on a disk with some free space."
        ) from error
