"""Which of a pandapower network's generators become agents."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandapower

from dli.grid.balanced.conversion import START_VA, START_VM
from dli.grid.balanced.flow import LOADS, POWERS, mva_per_unit
from dli.grid.balanced.formats import Net
from dli.grid.model import Generator
from dli.grid.pv import OVERSIZE, AddedPv, unused

# The column of `net.sgen` that holds a generator's agent id, or nothing.
AGENT = "dli_agent"
# In the order of `Generator`.
_LIMITS = ("sn_mva", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
# The column that keeps p_mw as it was before its scaling.
_INSTALLED = "dli_installed_mw"


def add_pv(net: Net, buses: Sequence[int], pv: AddedPv) -> dict[str, int]:
    """Add static generators on these supplied buses. Returns their rows by their agents' ids."""
    sites = [(int(site.bus), site.kw / 1000) for site in pv.sites(dict.fromkeys(map(str, buses)))]
    if pv.share:
        drawn: dict[tuple[str, int], float] = defaultdict(float)
        for name, column in POWERS:
            if name in LOADS:
                loads = _running(net[name], buses)
                for row, mw in (loads[column] * mva_per_unit(loads, column).real).items():
                    drawn[name, row] += mw
        sites += [(net[n].bus[row], pv.share * mw) for (n, row), mw in drawn.items() if mw > 0]
    if not sites:
        return {}
    at, mw = map(np.array, zip(*sites, strict=True))
    added = pandapower.create_sgens(net, at, mw, sn_mva=OVERSIZE * mw, type="PV")
    rows: dict[str, int] = {}
    for bus, row in zip(at, added, strict=True):
        rows[unused(f"pv{bus}", rows)] = int(row)
    return rows


def enlist(net: Net, buses: Sequence[int], added: dict[str, int]) -> list[str]:
    """Mark the agents in `net`, after a power flow. Each ends as an sgen with a scaling of 1."""
    static = _running(net.sgen, buses).drop(list(added.values()))
    # pandapower's default is False, so the flag tells only where some generator has it set.
    static = _flagged(static) if len(_flagged(net.sgen)) else static
    rows = {f"sgen{row}": row for row in static.index}
    machines = _flagged(_running(net.gen, buses))
    if len(regulating := machines.index[~machines.slack.astype(bool)]):
        rows |= {f"gen{row}": _as_static(net, row) for row in regulating}
        # With fewer voltages held, Newton's method may not find this solution from a flat start.
        net.bus[START_VM] = net.res_bus.vm_pu.fillna(1.0)
        net.bus[START_VA] = net.res_bus.va_degree.fillna(0.0)
    rows |= added
    net.sgen[AGENT] = ""
    at = list(rows.values())
    net.sgen.loc[at, AGENT] = list(rows)
    net.sgen[_INSTALLED] = net.sgen.p_mw
    for column in ("p_mw", "q_mvar"):
        net.sgen.loc[at, column] *= net.sgen.scaling[at]
    net.sgen.loc[at, "scaling"] = 1.0
    return list(rows)


def generator_of(row: Any) -> Generator:
    """From a row of `net.sgen` that `enlist` has marked."""
    limits = (row.get(column) for column in (*_LIMITS, _INSTALLED))
    stated = (float(v) if isinstance(v, int | float | np.number) else math.nan for v in limits)
    found = Generator(row[AGENT], str(int(row.bus)), float(row.q_mvar), *stated)
    return found._replace(p_rated_mw=found.p_max_mw) if 0 < found.p_max_mw < math.inf else found


def _running(table: Any, buses: Sequence[int]) -> Any:
    return table[table.in_service.astype(bool) & table.bus.isin(buses)].sort_index()


def _flagged(table: Any) -> Any:
    return table[table.controllable.isin([True])] if "controllable" in table else table[:0]


def _as_static(net: Net, row: int) -> int:
    """Its agent takes over from its voltage regulator, at the powers that it had reached."""
    machine, reached = net.gen.loc[row], net.res_gen.loc[row]
    new = pandapower.create_sgen(
        net, machine.bus, reached.p_mw, reached.q_mvar, name=machine["name"]
    )
    for column in machine.dropna().index.intersection((*_LIMITS, "profile")):
        net.sgen.loc[new, column] = machine[column]
    net.gen.loc[row, "in_service"] = False
    return int(new)
