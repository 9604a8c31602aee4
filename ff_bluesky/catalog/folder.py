"""A catalog in a folder: Tiled on SQLite inside this process, with no socket."""

import atexit
import json
import logging
import os
import secrets
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any

from filelock import FileLock

from .journal import in_use
from .location import FORMAT, check_format, journal_folder

MARKER = "ff-bluesky-catalog.json"
SPEC = {"name": "CatalogOfBlueskyRuns", "version": "3.0"}
_DATABASES = ("catalog.db", "catalog.db-wal", "tables.sqlite", "tables.sqlite-wal")

# Tiled keeps its settings in a global, so every catalog of a process has the same key.
_KEY = secrets.token_hex(16)
_contexts: dict[tuple[int, Path], tuple[object, Any]] = {}


def folder_context(folder: Path, *, create: bool) -> Any:
    """The Tiled context of a folder, shared by the whole process."""
    if set(folder.as_posix()) & set("#?%;"):
        raise ValueError(
            f"Tiled cannot use a path with #, ?, % or ; in it. Rename the folder {folder}."
        )
    if not (folder / MARKER).is_file():
        if not create:
            problem = "holds no catalog" if folder.exists() else "does not exist"
            raise ValueError(
                f"{folder} {problem}. Check the path: a catalog's folder has a file {MARKER}, "
                "and record(RE, folder) makes one."
            )
        _create(folder)
    writable = all(os.access(path, os.W_OK) for path in (folder, *folder.glob("catalog.db")))
    if create and not writable:
        raise PermissionError("the folder is read-only")
    identity = _identity(folder, writable)
    slot = (os.getpid(), folder)
    if slot in _contexts and _contexts[slot][0] != identity:
        replaced = _contexts.pop(slot)[1]
        if writable:  # another catalog has taken this folder's place
            replaced.close()
    if slot not in _contexts:
        index = folder if writable else _copy_databases(folder)
        _relocate(folder, index)
        _contexts[slot] = (identity, _serve(folder, index))
    return _contexts[slot][1]


def _create(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. A catalog needs a folder.")
    journal_folder(folder).mkdir(parents=True, exist_ok=True)
    with FileLock(journal_folder(folder) / "create.lock"):
        if (folder / MARKER).exists():
            return
        _tree(folder, folder, create=True)
        with closing(sqlite3.connect(folder / "tables.sqlite")) as tables:
            tables.execute("PRAGMA journal_mode=WAL")  # so that a reader never blocks a run
        draft = journal_folder(folder) / MARKER
        draft.write_text(json.dumps({"format": FORMAT, "id": secrets.token_hex(8)}) + "\n")
        draft.replace(folder / MARKER)


def _identity(folder: Path, writable: bool) -> object:
    """Something that changes when an open connection to the folder is no longer good."""
    try:
        fields = json.loads((folder / MARKER).read_bytes())
        check = int(fields["format"]), fields["id"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{folder / MARKER} is damaged. Restore it from a copy of the catalog."
        ) from error
    check_format(check[0], f"The catalog in {folder}")
    for name in ("catalog.db", "tables.sqlite"):
        if not (folder / name).is_file():
            raise ValueError(f"{folder / name} is missing. Copy the catalog's whole folder.")
    if writable:
        return check, (folder / "catalog.db").stat().st_ino
    return check, [path.stat().st_mtime_ns for path in _databases(folder)]


def _databases(folder: Path) -> list[Path]:
    return [folder / name for name in _DATABASES if (folder / name).exists()]


def _copy_databases(folder: Path) -> Path:
    """SQLite writes even to read, so a read-only catalog is read through a copy of its index."""
    copy = Path(tempfile.mkdtemp(prefix="ff-bluesky-")).resolve()
    atexit.register(shutil.rmtree, copy, ignore_errors=True)
    for path in _databases(folder):
        shutil.copyfile(path, copy / path.name)
    return copy


def _tables_uri(index: Path) -> str:
    return f"sqlite:///{(index / 'tables.sqlite').as_posix()}"


def _tree(folder: Path, index: Path, *, create: bool = False) -> Any:
    from tiled.catalog import from_uri
    from tiled.mimetypes import TILED_SQL_TABLE_MIMETYPE

    from .sqlite_table import SQLiteTable

    logging.getLogger("tiled.catalog.adapter").setLevel(logging.WARNING)
    (index / "data").mkdir(exist_ok=True)
    return from_uri(
        f"sqlite:///{(index / 'catalog.db').as_posix()}",
        init_if_not_exists=create,
        specs=[SPEC],
        writable_storage=[str(index / "data"), _tables_uri(index)],
        readable_storage=[str(folder / "data")],
        adapters_by_mimetype={TILED_SQL_TABLE_MIMETYPE: SQLiteTable},
    )


def _serve(folder: Path, index: Path) -> Any:
    from bluesky_tiled_plugins.exporters import json_seq_exporter
    from tiled.client import Context
    from tiled.config import Authentication
    from tiled.media_type_registration import default_serialization_registry
    from tiled.server.app import build_app

    logging.getLogger("tiled.server.app").setLevel(logging.WARNING)
    default_serialization_registry.register("BlueskyRun", "application/json-seq", json_seq_exporter)
    app = build_app(_tree(folder, index), authentication=Authentication(single_user_api_key=_KEY))
    return Context.from_app(app, api_key=_KEY, headers={"accept-encoding": "identity"})


def _relocate(folder: Path, index: Path) -> None:
    """Point the absolute paths in Tiled's index at this folder, after a move or a copy."""
    from tiled.storage import parse_storage

    arrays, tables = parse_storage(str(folder / "data")).uri, parse_storage(_tables_uri(index)).uri

    def relocated(uri: str) -> str:
        parts = uri.split("/")
        if parts[-1] == "tables.sqlite":
            return tables
        # An array lives in data/<run>/<stream>/<key>.
        return "/".join([arrays, *parts[-3:]]) if parts[-4:-3] == ["data"] else uri

    try:
        with closing(sqlite3.connect(index / "catalog.db", timeout=30)) as database, database:
            assets = database.execute("SELECT id, data_uri FROM assets").fetchall()
            moves = [(relocated(uri), number) for number, uri in assets if relocated(uri) != uri]
            if moves and index == folder and in_use(journal_folder(folder)):
                raise ValueError(
                    f"A run is being recorded in {folder} under another path. "
                    "Open the catalog by that path, or wait until the run has ended."
                )
            if moves:
                database.executemany("UPDATE assets SET data_uri = ? WHERE id = ?", moves)
    except sqlite3.Error as error:
        raise ValueError(
            f"The catalog in {folder} cannot be opened: {error}. It must be a complete copy, "
            "on a disk with some free space."
        ) from error
