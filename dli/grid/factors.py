"""`--profile FILE`: a factor for all loads and one for all generation, in each period."""

from pathlib import Path

from dli.errors import InputError
from dli.inputs import read_columns
from dli.numerics.arrays import Matrix

_UNITS = {"p.u.": 1, "pu": 1, "factor": 1, "1": 1, "%": 0.01, "percent": 0.01}


def read_factors(path: Path) -> Matrix:
    """A row of (load, generation) for each period."""
    if not path.is_file():
        raise InputError(
            f"there is no file {str(path)!r}; give a CSV file with the columns load and "
            "generation, or for a SimBench grid a day such as 2016-05-29",
            key="--profile",
        )
    return read_columns(path, {"load": _UNITS, "generation": _UNITS})
