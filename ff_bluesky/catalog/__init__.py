"""Writing runs to a databroker catalog, and reading them back."""

from .location import Location, default_location
from .reading import StoredRun
from .recording import Recorder, record
from .search import OUTCOMES, find_run, find_runs, open_catalog

__all__ = [
    "OUTCOMES",
    "Location",
    "Recorder",
    "StoredRun",
    "default_location",
    "find_run",
    "find_runs",
    "open_catalog",
    "record",
]
