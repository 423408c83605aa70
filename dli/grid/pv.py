"""`--pv` and `--pv-share`: inverters that are added to a grid."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from dli.errors import InputError, suggestion
from dli.inputs.named import read_labelled_columns
from dli.inputs.text import whole_id

# An inverter's kVA for each kW of its panels. At full power, this leaves 42% of the rating for
# reactive power.
OVERSIZE = 1.1
_UNITS = {"kW": 1, "W": 1e-3, "MW": 1e3, "kWp": 1, "Wp": 1e-3, "MWp": 1e3}


class Site(NamedTuple):
    bus: str
    kw: float


@dataclass(frozen=True)
class AddedPv:
    """Inverters at the sites of a table, and at every load with `share` times its power."""

    share: float | None = None
    table: Path | None = None

    def __post_init__(self) -> None:
        if self.share is not None and not 0 < self.share < math.inf:
            message = f"is {self.share:g}; give a positive factor, such as 1.5 for 150% of the load"
            raise InputError(message, key="--pv-share")

    def sites(self, buses: Collection[str]) -> Iterator[Site]:
        """The table's rows, each on one of `buses`, which are in lower case."""
        if self.table is None:
            return
        if not self.table.is_file():
            message = "there is no such file; give a table with the columns bus and kw"
            raise InputError(message, file=self.table)
        rows, numbers = read_labelled_columns(self.table, "bus", {"kw": _UNITS})
        for (name, line), (kw,) in zip(rows, numbers.tolist(), strict=True):
            if (bus := name.lower()) not in buses and (bus := whole_id(name)) not in buses:
                fault = f"the grid has no supplied bus {name!r}; {suggestion(name, buses)}"
                raise InputError(fault, file=self.table, key=f"line {line}")
            if kw < 0:
                fault = f"kw is {kw:g}; give the power that is generated as a positive number"
                raise InputError(fault, file=self.table, key=f"line {line}")
            if kw:
                yield Site(bus, kw)


def unused(name: str, taken: Collection[str]) -> str:
    """`name`, with a number after it if that is needed to tell it from those taken."""
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 2))
    return next(each for each in (name, *numbered) if each not in taken)
