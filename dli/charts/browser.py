"""What a browser needs to draw charts: the scripts, the style sheet, and charts as JSON."""

import base64
import json
from importlib.util import find_spec
from pathlib import Path

import numpy as np

ASSETS = Path(__file__).with_name("assets")


def plotly_script() -> Path:
    """The copy of plotly.js in the installed package, found without importing it."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("No module named 'plotly'", name="plotly")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"


def encode(value: object) -> str:
    """JSON in which arrays are Plotly's typed arrays: far quicker than printing each number."""
    return json.dumps(value, default=_typed, separators=(",", ":"), allow_nan=False)


def _typed(value: object) -> object:
    if not isinstance(value, np.ndarray | np.generic):
        raise TypeError(f"a chart cannot hold a {type(value).__name__}")
    if value.ndim != 1 or value.dtype.kind not in "fiu":
        return value.tolist()
    return {"dtype": "f8", "bdata": base64.b64encode(value.astype("<f8").tobytes()).decode()}
