"""IPython and the queue server both start here. Add your own devices in a later file."""

from pathlib import Path

from ff_bluesky.profile import start

globals().update(start(Path(__file__).resolve().parents[2]))
