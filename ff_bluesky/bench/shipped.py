"""The instrument files that come with the package."""

from pathlib import Path


def site_files() -> Path:
    """The folder that holds devices/, plans/ and profile_collection/."""
    package = Path(__file__).resolve().parents[1]
    packed = package / "site_files"
    return packed if packed.is_dir() else package.parent  # a wheel, or a checkout


def builtin_bench(name: str) -> Path:
    """The path of a shipped bench file, such as "simulated"."""
    shipped = {path.stem: path for path in sorted((site_files() / "devices").glob("*.toml"))}
    if name not in shipped:
        raise ValueError(f"No bench {name!r} is shipped. Choose from {', '.join(shipped)}.")
    return shipped[name]
