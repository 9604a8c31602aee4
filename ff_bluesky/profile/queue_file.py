"""A TOML file of plans for the queue."""

import getpass
import json
from pathlib import Path
from typing import Any

from ..bench.toml_text import SIZE_LIMIT, read_toml
from ..drivers.files import read_text
from .server import request

FORMAT = 1
_LAYOUT = 'Each plan is a table [[queue]] with plan = "NAME" and its parameters.'


def read_queue(path: Path) -> list[dict[str, Any]]:
    """The file's plans, as the queue server takes them."""
    read_text(path, "queue file", SIZE_LIMIT)  # so that a missing one is called by its name
    data = read_toml(path)
    version, tables = data.pop("format", FORMAT), data.pop("queue", None)
    if str(version) != str(FORMAT):
        raise ValueError(
            f"{path} has format {version!r}, and this ff-bluesky reads {FORMAT}. Upgrade it."
        )
    if data or not isinstance(tables, list) or not tables:
        problem = f"has the unknown key {next(iter(data))!r}" if data else "holds no plans"
        raise ValueError(f"{path} {problem}. {_LAYOUT}")
    items = []
    for number, table in enumerate(tables, 1):
        if not isinstance(table, dict) or not isinstance(name := table.pop("plan", None), str):
            raise ValueError(f"{path}: entry {number} names no plan. {_LAYOUT}")
        # TOML has dates, and the queue has not.
        parameters = json.loads(json.dumps(table, default=str))
        items.append({"item_type": "plan", "name": name, "kwargs": parameters})
    return items


def load_queue(path: Path, port: int) -> list[str]:
    """Add all of a file's plans to the back of the queue, or none. Returns their names."""
    items = read_queue(path)
    user = {"user": getpass.getuser(), "user_group": "primary"}
    answer = request(port, "queue_item_add_batch", items=items, **user)
    if not answer["success"]:
        results = zip(items, answer.get("results", []), strict=False)
        faults = [
            f"entry {number} ({item['name']}): {_brief(result['msg'])}"
            for number, (item, result) in enumerate(results, 1)
            if not result["success"]
        ]
        raise ValueError(
            "\n  ".join([f"Nothing in {path} was added:", *(faults or [answer["msg"]])])
        )
    return [item["name"] for item in items]


def _brief(message: str) -> str:
    """Without the copy of the plan, and the links, that the server appends."""
    lines = message.partition("\nPlan: ")[0].splitlines()
    return " ".join(line.strip() for line in lines if "errors.pydantic.dev" not in line)
