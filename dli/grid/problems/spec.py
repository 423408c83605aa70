"""The keys of `kind: inverters`."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from pydantic import Field

from dli.errors import InputError
from dli.grid.problems.coupled import LimitedInverters
from dli.grid.problems.feedback import FeedbackInverters
from dli.grid.problems.fleet import COLUMNS, Fleet
from dli.grid.problems.meters import Meters
from dli.grid.problems.penalty import PenalisedInverters, PenalisedPeriod
from dli.grid.problems.period import LimitedPeriod
from dli.inputs.fields import Array, Count, NonNegative, Positive
from dli.inputs.sources import Sources
from dli.numerics.arrays import Matrix, Phasors
from dli.problems.base import Problem
from dli.problems.spec import BuildContext, ProblemSpec
from dli.sets import Inverter

# As in SimBench.
PROFILE_MINUTES = 15
_OPEN_LOOP_KEYS = ("available", "baseline", "currents", "allowance", "penalty")
_LOADING_KEYS = ("max_loading", "currents", "current_sensitivity")


class InvertersSpec(ProblemSpec):
    column_names: ClassVar = {"problem.generators": COLUMNS}
    series_keys: ClassVar = ("problem.available",)

    generators: Array = Field(description=f"A row per agent: {', '.join(COLUMNS)}.")
    available: Array | None = Field(
        None, description="Each agent's uncurtailed MW, or one row per period."
    )
    baseline: Array | None = Field(
        None, description="Each node's p.u. at u = 0, or one row per period."
    )
    sensitivity: Array = Field(description="p.u. per MW and per Mvar: nodes by twice the agents.")
    v_min: Positive = Field(description="The lower voltage limit, in p.u.")
    v_max: Positive = Field(description="The upper voltage limit, in p.u.")
    max_loading: Positive | None = Field(None, description="The limit on loading, in percent.")
    currents: Array | None = Field(
        None,
        description="The terminals' currents at u = 0, as shares of their ratings: all active "
        "parts, then all reactive parts. Or one row per period.",
    )
    current_sensitivity: Array | None = Field(
        None, description="The change of each of `currents` per MW and per Mvar."
    )
    allowance: Array | None = Field(
        None,
        description="How far each node's limit, and then each terminal's, is widened. Or one row "
        "a period.",
    )
    meters: Array | None = Field(
        None,
        description="For a closed loop: the number of the agent that measures each node, and then "
        "each terminal, from 0. Measurements then replace `available`, `baseline` and `currents`.",
    )
    penalty: NonNegative | None = Field(
        None,
        description="ρ, the weight of the squared excess voltage. Without it, limits are hard.",
    )
    reactive_cost: Positive = Field(1.0, description="The weight of ΔQ², where ΔP² has 1.")
    hold: Count = Field(1, description="The steps that each period lasts.")
    grid: str | None = Field(None, description="The grid's file, for `dli grid check`.")
    profile: str | None = Field(None, description="Its powers in each period, likewise.")
    profile_minutes: Count | None = Field(
        None, description=f"The length of a period, likewise; by default {PROFILE_MINUTES}."
    )

    def build(self, context: BuildContext) -> Problem:
        sources = context.sources
        agents = len(context.feeder.agent_buses)
        for key, name in (("problem.grid", self.grid), ("problem.profile", self.profile)):
            # Saved with a run, but never read by an agent, so they need not agree on it.
            sources.digests[key] = ""
            if name is not None:
                sources.file(name, key)
        if self.v_min >= self.v_max:
            raise InputError(f"must be below v_max, not {self.v_min:g}", key="problem.v_min")
        table = sources.array(self.generators, "problem.generators", (agents, len(COLUMNS)))
        if self.meters is not None:
            return self._closed_loop(context, table)
        for key in ("available", "baseline"):
            if getattr(self, key) is None:
                raise InputError("is missing; `dli grid import` writes it", key=f"problem.{key}")
        available = sources.rows(self.available, "problem.available", agents)
        _refuse_empty_regions([Fleet(table, powers, 1) for powers in available], context.ids)
        if self.penalty is None:
            return LimitedInverters(self._limited(sources, table, available), self.hold)
        for key in (*_LOADING_KEYS, "allowance"):
            if getattr(self, key) is not None:
                raise InputError("needs hard limits; remove `penalty`", key=f"problem.{key}")
        buses = len(context.feeder.network)
        slopes = sources.array(self.sensitivity, "problem.sensitivity", (buses, 2 * agents))
        baseline = self._by_period(sources, "baseline", buses, len(available))
        band = self.v_min, self.v_max
        periods = tuple(
            PenalisedPeriod(
                table, powers, self.reactive_cost, slopes, voltages, *band, self.penalty
            )
            for voltages, powers in zip(baseline, available, strict=True)
        )
        return PenalisedInverters(periods, self.hold)

    def _closed_loop(self, context: BuildContext, table: Matrix) -> Problem:
        sources, key, agents = context.sources, "problem.meters", len(table)
        if not context.has_plant:
            raise InputError("needs a `plant`; import the grid with --closed-loop", key=key)
        for other in _OPEN_LOOP_KEYS:
            if getattr(self, other) is not None:
                raise InputError("cannot go with `meters`; remove it", key=f"problem.{other}")
        _refuse_empty_regions([Fleet(table, np.zeros(agents), 1)], context.ids)
        slopes = sources.rows(self.sensitivity, "problem.sensitivity", 2 * agents)
        currents = self._current_slopes(sources, 2 * agents, _LOADING_KEYS[::2])
        owners = sources.array(self.meters, key, (len(slopes) + len(currents),))
        if len(strangers := np.setdiff1d(owners, range(agents))):
            message = f"names agent {strangers[0]:g}; give whole numbers from 0 to {agents - 1}"
            raise InputError(message, key=key)
        model = LimitedPeriod(
            generators=table,
            available=table[:, 0],
            reactive_cost=self.reactive_cost,
            sensitivity=slopes,
            baseline=np.ones(len(slopes)),
            v_min=self.v_min,
            v_max=self.v_max,
            current_sensitivity=currents,
            currents=np.zeros(len(currents), complex),
            max_current=(self.max_loading or 100) / 100,
            allowance=np.zeros(len(owners)),
        )
        return FeedbackInverters(model, Meters(owners.astype(np.int64), len(slopes), agents))

    def _current_slopes(self, sources: Sources, size: int, keys: Sequence[str]) -> Phasors:
        """No rows if loading is not limited, which takes all of `keys`."""
        absent = [key for key in keys if getattr(self, key) is None]
        if len(absent) == len(keys):
            return np.zeros((0, size), complex)
        if absent:
            message = "is missing; to limit loading, import the grid with --max-loading"
            raise InputError(message, key=f"problem.{absent[0]}")
        parts = sources.rows(self.current_sensitivity, key := "problem.current_sensitivity", size)
        if len(parts) % 2:
            raise InputError(f"has {len(parts)} rows; give two for each terminal", key=key)
        active, reactive = np.split(parts, 2)
        return np.asarray(active + 1j * reactive)

    def _limited(self, sources: Sources, table: Matrix, available: Matrix) -> list[LimitedPeriod]:
        count, size = len(available), 2 * len(table)
        slopes = sources.rows(self.sensitivity, "problem.sensitivity", size)
        baseline = self._by_period(sources, "baseline", len(slopes), count)
        current_slopes = self._current_slopes(sources, size, _LOADING_KEYS)
        terminals, currents = len(current_slopes), np.zeros((count, 0))
        if terminals:
            currents = self._by_period(sources, "currents", 2 * terminals, count)
        allowance = np.zeros((count, len(slopes) + terminals))
        if self.allowance is not None:
            allowance = self._by_period(sources, "allowance", allowance.shape[1], count)
        return [
            LimitedPeriod(
                generators=table,
                available=available[at],
                reactive_cost=self.reactive_cost,
                sensitivity=slopes,
                baseline=baseline[at],
                v_min=self.v_min,
                v_max=self.v_max,
                current_sensitivity=current_slopes,
                currents=currents[at, :terminals] + 1j * currents[at, terminals:],
                max_current=(self.max_loading or 100) / 100,
                allowance=allowance[at],
            )
            for at in range(count)
        ]

    def _by_period(self, sources: Sources, key: str, width: int, periods: int) -> Matrix:
        rows = sources.rows(getattr(self, key), f"problem.{key}", width)
        if len(rows) != periods:
            raise InputError(
                f"has {periods} rows and the {key} {len(rows)}; give both a row for each period",
                key="problem.available",
            )
        return rows


def _refuse_empty_regions(periods: Sequence[Fleet], ids: tuple[str, ...]) -> None:
    # A region is empty soonest where the most power must be made, or the most be drawn.
    limits = np.array([period.limits for period in periods])
    for agent, name in enumerate(ids):
        own = limits[:, :, agent]
        try:
            Inverter(*own[own[:, 1].argmax()])
            Inverter(*own[own[:, 2].argmin()])
        except InputError as error:
            raise InputError(f"for {name!r}, {error}", key="problem.generators") from None
