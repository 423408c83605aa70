"""The spectrum of a round's error operator.

On the coordinates that agent i owns, a round multiplies the error by I − M_i, where
M_i = αL + χ_i χ_iᵀ is the Laplacian grounded at i. Each M_i is a rank-one update of αL, so with
L = V Λ Vᵀ its eigenvalues are the roots of the secular function

    f_i(μ) = 1 + Σ_k V_ik² / (α λ_k − μ),

which rises between its poles. One decomposition of L therefore serves every owner.
"""

import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dli.graphs.graph import Graph
from dli.numerics.arrays import Matrix, Vector
from dli.progress import log

# The paper's α = 0.249 at λ_max = 4: just inside its condition α < 1/λ_max.
AUTO_ALPHA_SHARE = 0.996
# The dense decomposition takes a few seconds at this size, and grows with its cube.
DENSE_AGENTS = 2000


@dataclass(frozen=True)
class Spectrum:
    """[low, high] holds the eigenvalues of every M_i; the two owners attain its ends."""

    graph: Graph
    lambda_max: float
    alpha: float
    low: float
    high: float
    low_owner: int
    high_owner: int
    # Otherwise the interval is wider than the spectrum, and the owners are estimates.
    exact: bool = True

    @property
    def sigma(self) -> float:
        """‖A_sys‖₂, the most by which one round of plain D+LI multiplies the error."""
        return max(1 - self.low, self.high - 1)

    @property
    def sigma_owner(self) -> str:
        slow_end = 1 - self.low >= self.high - 1
        return self.graph.ids[self.low_owner if slow_end else self.high_owner]


class Spectra(Protocol):
    """A graph's `Spectrum` for any α."""

    lambda_max: float
    exact: bool

    def spectrum(self, alpha: float | None = None) -> Spectrum:
        """By default at the automatic α."""

    def alpha_limit(self) -> float:
        """Plain D+LI converges for any α below this."""


class Modes:
    """The eigendecomposition of a connected graph's Laplacian."""

    exact = True

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        values, vectors = _decomposed(graph)
        values[0] = 0.0
        self._values: Vector = values
        self._weights: Matrix = np.square(vectors, out=vectors)
        # Rounded so that a graph's α is the same number on every platform.
        self.lambda_max = float(f"{values[-1]:.13g}")

    def spectrum(self, alpha: float | None = None) -> Spectrum:
        alpha = AUTO_ALPHA_SHARE / self.lambda_max if alpha is None else alpha
        poles = alpha * self._values

        def secular(mu: float) -> Vector:
            return 1 + self._weights @ (1 / (poles - mu))

        # An owner whose weight on the neighbouring pole is nil has no root in the bracket, and
        # the bisection ends on that pole, which is then its eigenvalue.
        low, past_low = bisect(lambda mu: secular(mu).max() >= 0, 0.0, poles[1])
        short_of_high, high = bisect(lambda mu: secular(mu).min() >= 0, poles[-1], poles[-1] + 1)
        # Widened, so that rounding in the decomposition can't leave an eigenvalue outside.
        slack = sys.float_info.epsilon * (len(poles) + 50) * high
        return Spectrum(
            self._graph,
            self.lambda_max,
            alpha,
            low=max(low - slack, low / 2),
            high=high + slack,
            low_owner=_first_largest(secular((low + past_low) / 2)),
            high_owner=_first_largest(-secular((short_of_high + high) / 2)),
        )

    def alpha_limit(self) -> float:
        """The α at which σ reaches 1. It is above the 1/λ_max that the paper proves safe."""

        def diverges(alpha: float) -> bool:
            return bool((1 + self._weights @ (1 / (alpha * self._values - 2))).min() <= 0)

        return bisect(diverges, 1 / self.lambda_max, 2 / self.lambda_max)[0]


def _decomposed(graph: Graph) -> tuple[Vector, Matrix]:
    if len(graph) <= DENSE_AGENTS:
        return np.linalg.eigh(graph.laplacian())
    log.info("finding the exact spectrum of %s agents, which takes minutes", f"{len(graph):,}")
    result: Future[tuple[Vector, Matrix]] = Future()

    def decompose() -> None:
        try:
            result.set_result(np.linalg.eigh(graph.laplacian()))
        except Exception as error:
            result.set_exception(error)

    # On a thread, since Python answers no signal until LAPACK returns.
    threading.Thread(target=decompose, daemon=True).start()
    return result.result()


def _first_largest(values: Vector) -> int:
    """Owners that the graph's symmetry makes equal differ by rounding; the first is named."""
    return int(np.argmax(values >= values.max() - 1e-9))


def bisect(
    holds: Callable[[float], bool | np.bool], low: float, high: float
) -> tuple[float, float]:
    """A narrow bracket of the point from which `holds` is true. The ends are never tried."""
    while high - low > 1e-14 * high:
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return float(low), float(high)
