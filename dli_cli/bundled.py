"""The files that ship with the package: examples, deployment templates and pinned versions."""

from pathlib import Path


def bundled(name: str) -> Path:
    """`name` as it stands at the top of a checkout, wherever the package is installed."""
    here = Path(__file__).parent
    return (here / "data" if (here / "data").is_dir() else here.parent) / name
