"""Reads the tutorials' commands, and runs them and the queue server that they start."""

import contextlib
import io
import os
import re
import shlex
import shutil
import signal
import subprocess
import time

from support import ROOT, free_port, require

from ff_bluesky.cli import main
from ff_bluesky.profile.server import request

PATIENCE = 240


def tutorial(name):
    return (ROOT / "docs" / "tutorials" / f"{name}.md").read_text(encoding="utf-8")


def commands(name):
    return [shlex.split(line) for line in re.findall(r"^\$ (.*)", tutorial(name), re.MULTILINE)]


def ff_bluesky(words, folder):
    """A command's exit status and output. In this process, which saves its imports."""
    assert words[0] == "ff-bluesky"
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()) as output,
        contextlib.redirect_stderr(output),
    ):
        return main(list(map(str, words[1:]))), output.getvalue()


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.05)
    return value


@contextlib.contextmanager
def background(words, folder, log):
    with (
        log.open("w") as file,
        subprocess.Popen(map(str, words), cwd=folder, stdout=file, stderr=file) as process,
    ):
        try:
            yield process
        finally:
            process.send_signal(signal.SIGINT)
            process.wait(PATIENCE)


class Queue:
    def __init__(self, site):
        self.site, self.log = site, site / "serve.log"
        self.port, self.redis_port, self.publish_port = free_port(), free_port(), free_port()

    def ask(self, method, **params):
        return request(self.port, method, **params)

    def add(self, name, *args, group="primary", **kwargs):
        item = {"item_type": "plan", "name": name, "args": args, "kwargs": kwargs}
        return self.ask("queue_item_add", item=item, user="test", user_group=group)

    def wait_for(self, state):
        until(lambda: self.ask("status")["manager_state"] == state)

    def run(self):
        """The results of the plans in the queue."""
        self.ask("history_clear")
        assert self.ask("queue_start")["success"]
        until(lambda: self.ask("status")["items_in_history"])
        self.wait_for("idle")
        return [item["result"] for item in self.ask("history_get")["items"]]

    def qserver(self, words):
        env = os.environ | {"QSERVER_ZMQ_CONTROL_ADDRESS": f"tcp://127.0.0.1:{self.port}"}
        subprocess.run(words, env=env, check=True, capture_output=True)


@contextlib.contextmanager
def serving(site):
    require(shutil.which("redis-server"), "redis-server")
    queue = Queue(site)
    ports = ["--port", queue.port, "--redis-port", queue.redis_port]
    words = [*commands("queue")[0], *ports, "--publish-port", queue.publish_port]
    with background(words, site, queue.log) as queue.process:
        until(lambda: "queue is ready" in queue.log.read_text() or queue.process.poll())
        assert queue.process.poll() is None, queue.log.read_text()
        yield queue
