"""An interval that holds the spectrum of every M_i = αL + χ_i χ_iᵀ, with no dense matrix.

The top. Agent i's weights on the eigenvalues of L have the mean deg_i, and lie in [0, Λ]. The
secular function's terms are convex, so the worst case puts the weight w = deg_max/Λ on Λ and the
rest on 0. Then the largest root solves μ² − (1 + αΛ) μ + (1 − w) αΛ = 0.

The bottom. M_i⁻¹ = 11ᵀ + G_i/α, where G_i is the inverse of L grounded at i. So the least
eigenvalue is at least 1/(N + g/α), for any g ≥ ‖G_i‖. The trace of G_i is a sum of effective
resistances, which gives g = (N − 1) · diameter. Sampling gives a g that is often far smaller: for
z with covariance L⁺, the vector z − z_i 1 has covariance G_i.

Λ and the sampled g come from random vectors. Each fails with a probability below 10⁻¹⁰.
"""

import math
from collections.abc import Callable
from decimal import ROUND_CEILING, Context
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse.linalg import cg, splu

from dli.graphs.graph import Graph
from dli.graphs.spectrum import AUTO_ALPHA_SHARE, Spectrum
from dli.numerics.arrays import Vector
from dli.progress import counting

# After k steps from a random start, Lanczos's value is short of λ_max by more than the share ε
# with a probability below 1.648 √N exp(−√ε (2k − 1)) (Kuczyński and Woźniakowski, 1992).
_LANCZOS_STEPS, _LANCZOS_SHORTFALL = 1000, 2.5e-4
# The mean of k squared normal values is below the share s of their variance with a probability
# below (s e^(1 − s))^(k/2).
_SAMPLES, _SAMPLE_SHARE = 512, 0.625
# A graph that needs more iterations than this has narrow cuts, and so sparse factors.
_ITERATIONS = 150
_RESIDUAL = 1e-9


class SparseBounds:
    """As `Modes`, with a wider interval. Without `sampled` it is wider still, and quicker."""

    exact = False

    def __init__(self, graph: Graph, sampled: bool = True) -> None:
        self._graph, self._sampled = graph, sampled
        self._random = np.random.default_rng(0)
        adjacency = graph.distances.adjacency
        self._degrees: Vector = adjacency.sum(axis=1)
        self._laplacian = sparse.csr_array(sparse.diags_array(self._degrees) - adjacency)
        self._tails, self._heads = np.array(graph.edges).T.copy()
        estimate = self._lanczos()
        # Rounded so that a graph's α is the same number on every platform.
        self.lambda_max = float(f"{estimate:.9g}")
        self._top = self.lambda_max / (1 - _LANCZOS_SHORTFALL)
        self._weight = float(self._degrees.max()) / self._top

    def spectrum(self, alpha: float | None = None) -> Spectrum:
        alpha = AUTO_ALPHA_SHARE / self.lambda_max if alpha is None else alpha
        top, (green, remotest) = alpha * self._top, self._green
        high = (1 + top + math.sqrt((1 - top) ** 2 + 4 * self._weight * top)) / 2
        return Spectrum(
            self._graph,
            self.lambda_max,
            alpha,
            low=1 / (len(self._graph) + green / alpha),
            high=high,
            low_owner=remotest,
            high_owner=int(self._degrees.argmax()),
            exact=False,
        )

    def alpha_limit(self) -> float:
        """The α at which the bound on the top reaches 2."""
        return 2 / (self._top * (1 + self._weight))

    def _lanczos(self) -> float:
        vector = self._random.normal(size=len(self._graph))
        vector /= np.linalg.norm(vector)
        earlier, diagonal, beside = np.zeros_like(vector), [], [0.0]
        for _ in counting(_LANCZOS_STEPS, "estimating λ_max"):
            following = self._laplacian @ vector - beside[-1] * earlier
            diagonal.append(float(following @ vector))
            following -= diagonal[-1] * vector
            beside.append(float(np.linalg.norm(following)))
            if beside[-1] < 1e-9:  # every eigenvalue has been found
                break
            earlier, vector = vector, following / beside[-1]
        return float(eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1])

    @cached_property
    def _green(self) -> tuple[float, int]:
        """g, and an agent that comes near to it."""
        count = len(self._graph)
        plain = float((count - 1) * self._graph.diameter)
        if not self._sampled:
            return plain, int(self._graph.distances.levels(0)[0][-1])
        samples, residuals = np.empty((_SAMPLES, count)), np.empty(_SAMPLES)
        solve = self._solver()
        for row in counting(_SAMPLES, "bounding the spectrum"):
            load = self._load()
            samples[row] = solve(load)
            residuals[row] = np.linalg.norm(self._laplacian @ samples[row] - load)
        samples -= samples.mean(axis=1, keepdims=True)
        own = np.einsum("ki,ki->i", samples, samples)
        norm = math.sqrt(count * own.max() + np.linalg.eigvalsh(samples @ samples.T)[-1])
        norm += plain * float(np.linalg.norm(residuals))
        # Two digits are the same on nearly every platform.
        green = Context(2, ROUND_CEILING).create_decimal(norm**2 / (_SAMPLES * _SAMPLE_SHARE))
        return min(plain, float(green)), int(own.argmax())

    def _load(self) -> Vector:
        """Noise on each edge, which has the covariance L at the nodes."""
        noise, count = self._random.normal(size=len(self._tails)), len(self._graph)
        load = np.bincount(self._tails, noise, count) - np.bincount(self._heads, noise, count)
        return np.asarray(load, np.float64)

    def _solver(self) -> Callable[[Vector], Vector]:
        """Solves L z = b, up to a constant, where b adds up to zero."""
        scaling = sparse.diags_array(1 / self._degrees)

        def iterate(load: Vector, most: int) -> tuple[Vector, int]:
            return cg(self._laplacian, load, rtol=_RESIDUAL, maxiter=most, M=scaling)

        if not iterate(self._load(), _ITERATIONS)[1]:
            return lambda load: iterate(load, 4 * _ITERATIONS)[0]
        grounded = sparse.csc_array(self._laplacian[1:, 1:])
        factors = splu(grounded, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return lambda load: np.append(0.0, factors.solve(load[1:]))
