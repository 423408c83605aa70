"""Real feeders: from a grid model to a scenario, and from a run back into the AC power flow.

`model.Grid` is the one interface to a grid. `balanced` implements it with pandapower, and `opendss`
with OpenDSS.

This package is a plug-in, which nothing else in dli imports. pyproject.toml registers `command`,
the report's sections in `charts`, and the kind in `problems`. Agents load only the last, which
needs neither engine.
"""

from importlib.util import find_spec

from dli.errors import InputError

# Before the code of one of SimBench's grids, in place of a file.
SIMBENCH = "simbench:"


def require(*packages: str, extra: str = "grid") -> None:
    """Raise `InputError` unless these packages of the extra are installed."""
    for package in packages:
        if find_spec(package) is None:
            raise InputError(
                f"this needs {package}, which is missing; install dli-assembly[{extra}]"
                f" (in a clone: pip install '.[{extra}]')"
            )
