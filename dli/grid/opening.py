"""From a user's source, or from a scenario's own copy, to a `Grid`."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from dli.grid import SIMBENCH, require
from dli.grid.factors import read_factors
from dli.grid.model import Grid
from dli.grid.pv import AddedPv
from dli.numerics.arrays import Matrix

_NO_PV = AddedPv()


def name_of(source: str) -> str:
    return source[len(SIMBENCH) :] if source.lower().startswith(SIMBENCH) else Path(source).stem


def open_grid(source: str, pv: AddedPv = _NO_PV, profile: str | None = None) -> Grid:
    """The grid in a file or under `simbench:CODE`. `profile` is the value of `--profile`."""
    if Path(source).suffix.lower() == ".dss":
        require("opendssdirect", extra="opendss")
        from dli.grid.opendss.feeder import OpenDssGrid

        factors = None if profile is None else read_factors(Path(profile))
        return OpenDssGrid.read(Path(source), pv, factors)
    require("pandapower")
    from dli.grid.balanced.network import BalancedGrid

    return BalancedGrid.read(source, pv, profile)


def reopen(path: Path, ids: Sequence[str], profile: Matrix | None) -> Grid:
    """The grid that `Grid.save` wrote, with these agents and its `Grid.profile`."""
    if path.suffix.lower() == ".zip":
        require("opendssdirect", extra="opendss")
        from dli.grid.opendss.feeder import OpenDssGrid
        from dli.grid.opendss.script import read_archive

        return OpenDssGrid(read_archive(path), ids, profile)
    require("pandapower")
    from dli.grid.balanced.formats import read_grid
    from dli.grid.balanced.network import BalancedGrid

    return BalancedGrid(read_grid(str(path)), ids, profile)


@contextmanager
def quietly() -> Iterator[None]:
    """pandapower's advice on numba and on its own deprecations is of no use to our user."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)
