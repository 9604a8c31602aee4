"""From a bench file to devices."""

from .assembly import Bench, load_bench
from .file import BenchFile, read_bench
from .shipped import builtin_bench, site_files

__all__ = ["Bench", "BenchFile", "builtin_bench", "load_bench", "read_bench", "site_files"]
