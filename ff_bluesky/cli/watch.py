"""`ff-bluesky watch`: the live view of a queue or a session in another process."""

import argparse

from .options import add_save


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", type=int, help="where documents are published (default: 5578)")
    add_save(parser)


def run(args: argparse.Namespace) -> int:
    from ..analysis.broadcast import PORT, listen
    from ..analysis.live import NO_DISPLAY, LiveView

    port, view = PORT if args.port is None else args.port, LiveView(args.save)
    if not view.enabled:
        raise ValueError(NO_DISPLAY)
    try:
        for count, message in enumerate(listen(port)):
            if count == 0:
                view.open()
                print(f"Watching 127.0.0.1:{port}. Ctrl-C ends this, and no plan.", flush=True)
            if view.closed:
                return view.wait()
            if message:
                view(*message)
    except KeyboardInterrupt:
        pass
    finally:
        view.close()
    return 0
