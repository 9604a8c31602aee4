"""`ff-bluesky queue`: run the queue server, or add a file of plans to its queue."""

import argparse
import signal
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    serve = actions.add_parser("serve", help="start Redis and the manager on 127.0.0.1")
    serve.add_argument(
        "folder", metavar="DIR", type=Path, nargs="?", default=".", help="from `ff-bluesky init`"
    )
    load = actions.add_parser("load", help="add all the plans in a file, or none if one is wrong")
    load.add_argument("file", metavar="QUEUE.toml", type=Path)
    for action in (serve, load):
        action.add_argument("--port", type=int, default=60615, help="the manager's (%(default)s)")
    serve.add_argument("--redis-port", type=int, default=60617, help="(%(default)s)")
    serve.add_argument("--publish-port", type=int, default=5578, help="for watch (%(default)s)")


def run(args: argparse.Namespace) -> None:
    from ..profile.queue_file import load_queue
    from ..profile.server import serve

    if args.action == "load":
        names = load_queue(args.file, args.port)
        print(f"Added {', '.join(names)}. `qserver queue start` runs the queue.")
        return
    # Being told to end, or losing the terminal, stops the servers as Ctrl-C does.
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and (name, signal.getsignal(getattr(signal, name))) != _NOHUP:
            signal.signal(getattr(signal, name), signal.default_int_handler)
    serve(args.folder, args.port, args.redis_port, args.publish_port)


_NOHUP = ("SIGHUP", signal.SIG_IGN)
