"""A pandapower network as a `Grid`."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Self

import numpy as np
import pandapower

from dli.errors import InputError, listing
from dli.grid.balanced import flow
from dli.grid.balanced.assumptions import assumptions
from dli.grid.balanced.branches import Branches
from dli.grid.balanced.conversion import START_VA, START_VM
from dli.grid.balanced.formats import CASE, Net, read_grid
from dli.grid.balanced.generators import AGENT, add_pv, enlist, generator_of
from dli.grid.balanced.newton import RepeatedFlow, has_fixed_equations
from dli.grid.balanced.profiles import periods_of
from dli.grid.balanced.reference import require_agreement
from dli.grid.model import Grid, Layout, Reading, require_agents
from dli.grid.pv import AddedPv
from dli.numerics.arrays import Matrix, Phasors, Vector


class BalancedGrid(Grid):
    """A network in which `enlist` has marked the agents. A profile's rows are `flow.POWERS`."""

    file = "grid.pandapower.json"
    package = "pandapower"

    def __init__(self, net: Net, ids: Sequence[str], profile: Matrix | None = None) -> None:
        rows = {name: row for row, name in net.sgen.get(AGENT, {}).items()}
        if strangers := [name for name in ids if name not in rows]:
            raise InputError(f"the grid has no generator for the agents {listing(strangers)}")
        self._net, self._rows, self._steady = net, [rows[n] for n in ids], flow.powers_of(net)
        first = sum(len(net[name]) for name, _ in flow.FIRST_POWERS)
        if profile is not None and profile.shape[1] == first:
            profile = np.hstack([profile, np.tile(self._steady[first:], (len(profile), 1))])
        if profile is not None and profile.shape[1] != len(self._steady):
            raise InputError("does not fit the grid; import again", key="problem.profile")
        self.profile = profile
        self.generators = [generator_of(net.sgen.loc[row]) for row in self._rows]
        self._q_mvar = np.array([generator.q_mvar for generator in self.generators])
        self._source_notes: list[str] = []
        flow.solve(net)
        self._buses = flow.supplied_buses(net)
        self._branches = Branches(net, self._buses)
        names = tuple(map(str, self._buses))
        slacks = net.gen.bus[net.gen.in_service & net.gen.slack]
        supplies = {str(bus) for bus in (*net.ext_grid.bus[net.ext_grid.in_service], *slacks)}
        self.layout = Layout(names, names, self._branches.all, self._branches.terminals, supplies)
        self.own_nodes = [[generator.bus] for generator in self.generators]
        at = [int(generator.bus) for generator in self.generators]
        self._places, self._agent_places = flow.places(net, self._buses), flow.places(net, at)
        # Where `flow.POWERS` has the agents' P.
        self._own = 2 * len(net.load) + np.searchsorted(np.sort(net.sgen.index), self._rows)
        self._case = flow.solved_case(net)
        self._repeated = RepeatedFlow(net, self._buses, at) if has_fixed_equations(net) else None

    @classmethod
    def read(cls, source: str, pv: AddedPv, profile: str | None) -> Self:
        """From a user's file or a SimBench code."""
        net = read_grid(source)
        case = net.pop(CASE, None)
        flow.solve(net)
        if case:
            require_agreement(case, net.res_bus.vm_pu.dropna().to_dict())
        buses = flow.supplied_buses(net)
        if added := add_pv(net, buses, pv):
            try:
                flow.solve(net)
            except InputError:
                message = "the AC power flow does not converge with the added PV; add less"
                raise InputError(message) from None
        ids = enlist(net, buses, added)
        require_agents(ids)
        if added and "profiles" in net:
            _follow_the_sun(net, list(added.values()))
        grid = cls(net, ids, None if profile is None else periods_of(net, profile))
        # A year of SimBench profiles would be copied into every run.
        net.pop("profiles", None)
        if case and case.has_dc_lines:
            grid._source_notes.append("mpc.dcline is ignored, as it is by default in MATPOWER")
        return grid

    def available(self, period: int) -> Vector:
        return self._powers(period)[self._own]

    def altered(self, line_factors: Iterator[float], loaded: bool) -> "BalancedGrid":
        self._restore()
        net = deepcopy(self._net)
        if not loaded:
            flow.set_powers(net, 0 * self._steady)
            net.sgen["q_mvar"] = net.storage["q_mvar"] = 0.0
            net.asymmetric_sgen["scaling"] = 0.0
            # The start values are those of the loaded grid.
            net.bus = net.bus.drop(columns=[START_VM, START_VA], errors="ignore")
        factors = np.fromiter(line_factors, float, len(net.line))
        for column in ("r_ohm_per_km", "x_ohm_per_km"):
            net.line[column] *= factors
        ids = [generator.id for generator in self.generators]
        return BalancedGrid(net, ids, self.profile if loaded else None)

    def assumptions(self, v_min: float, v_max: float) -> list[str]:
        return [*self._source_notes, *assumptions(self._net, self._buses, v_min, v_max)]

    def save(self, path: Path) -> None:
        self._restore()
        pandapower.reset_results(self._net)
        pandapower.to_json(self._net, str(path))

    def _restore(self) -> None:
        flow.set_powers(self._net, self._steady)
        self._net.sgen.loc[self._rows, "q_mvar"] = self._q_mvar

    def _powers(self, period: int) -> Vector:
        return self._steady.copy() if self.profile is None else self._profile_at(period)

    def _flow(self, period: int, u: Vector) -> Reading:
        net, powers = self._net, self._powers(period)
        powers[self._own] += u[0::2]
        if self._repeated and (voltages := self._repeated.voltages(powers, u[1::2])) is not None:
            self._case = self._case | {"V": voltages}
        else:
            flow.set_powers(net, powers)
            net.sgen.loc[self._rows, "q_mvar"] = self._q_mvar + u[1::2]
            flow.solve(net)
            self._case = flow.solved_case(net)
        return Reading(np.abs(self._case["V"][self._places]), self._branches.currents(self._case))

    def sensitivities(self, with_currents: bool) -> tuple[Matrix, Phasors]:
        angles, magnitudes = flow.voltage_derivatives(self._case, self._agent_places)
        currents = np.zeros((0, 2 * len(self.generators)), complex)
        if with_currents:
            currents = self._branches.derivatives(self._case, angles, magnitudes)
        return magnitudes[self._places], currents


def _follow_the_sun(net: Net, rows: list[int]) -> None:
    """Give added inverters the grid's first PV profile, or they would generate all night."""
    names = [name for frame in net.profiles.values() for name in frame if name.startswith("PV")]
    if names:
        net.sgen.loc[rows, "profile"] = names[0]
