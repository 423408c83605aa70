"""Real feeders: from a grid model to a scenario, and from a run back into the AC power flow.

Only `dli grid` imports this package. Agents run `dli.problems.inverters`, which needs numpy alone.
"""

from importlib.util import find_spec

from dli.errors import InputError


def require(*packages: str) -> None:
    """Raise `InputError` unless these packages of the `grid` extra are installed."""
    for package in packages:
        if find_spec(package) is None:
            raise InputError(
                f"this needs {package}, which is missing; install dli-assembly[grid]"
                " (in a clone: pip install '.[grid]')"
            )
