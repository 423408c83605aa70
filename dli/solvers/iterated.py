"""The contract of a solver whose step takes several exchanges."""

from abc import abstractmethod
from collections.abc import Generator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dli.methods.terms import Terms
from dli.numerics.arrays import Indices, Vector
from dli.solvers.contract import Context, Outcome, Solver, State


class Addend(NamedTuple):
    """An agent's terms of a sum, and that sum's size or else the places of it that it wants."""

    terms: Terms
    size: int | Indices


class Total(NamedTuple):
    values: Vector
    # Whether this process finds that the period leaves no time for more exchanges.
    late: bool
    # As in `Context`.
    shared_result: list[Any]


Exchanges: TypeAlias = Generator[Addend, Total, Outcome]


class IteratedSolver(Solver):
    """A solver whose step takes several exchanges, of which all agents take the same number."""

    @abstractmethod
    def exchanges(self, context: Context, state: State) -> Exchanges:
        """One agent's step. It yields its terms of each sum, and is sent that sum.

        The outcome's message is u, if the agents have gathered it.
        """

    def stands(self, state: State, step: int, present: NDArray[np.bool_]) -> bool:
        """Whether the decision that came with `state` may be applied in this step."""
        return True

    def step(self, context: Context, state: State) -> Outcome:
        raise NotImplementedError
