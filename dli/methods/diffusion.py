"""The linear methods, whose frames are whole replicas."""

import math
from collections.abc import Sequence
from itertools import chain

import numpy as np

from dli.arrays import Indices, Matrix, Vector
from dli.errors import PeerError
from dli.methods.base import Method, Payload
from dli.methods.layout import Layout
from dli.settings import Settings
from dli.spectrum import Modes, Spectrum


class Mixing(Method):
    """Diffusion alone, the paper's baseline: s_i ← s_i − α Σ_j (s_i − s_j).

    It is computed as α ((1/α − deg_i) s_i + Σ_j s_j), neighbours in agent order. The sum has no
    weights, so a processor that fuses multiply and add rounds it as one that doesn't, and a sparse
    product over many agents gives the bits that one agent gets by adding its frames.
    """

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        degrees = np.array([len(rows) for rows in layout.neighbours])
        self._own_weights = (1 / settings.alpha - degrees)[:, np.newaxis]
        self._count = len(layout.members)
        self._alone = self._count == 1
        self._now, self._next = self._buffer(), self._buffer()
        self._blocks: Vector = np.empty(0)
        if not self._alone:
            # The routine behind scipy's CSR product. Unlike `@`, it adds into a given array.
            from scipy.sparse._sparsetools import csr_matvecs

            self._add_rows = csr_matvecs
            self._adjacency = (
                np.concatenate([[0], np.cumsum(degrees)]),
                np.fromiter(chain.from_iterable(layout.neighbours), np.int64),
                np.ones(degrees.sum()),
            )

    def _buffer(self) -> Matrix:
        # A lone agent adds its frames where they lie, and needs no rows for them.
        return np.zeros((1 if self._alone else self.layout.height, self.layout.dimension))

    @property
    def replicas(self) -> Matrix:
        return self._now[: self._count]

    def restore(self, replicas: Matrix, memory: Indices) -> None:
        self.replicas[:] = replicas

    def begin(self, step: int, blocks: Vector) -> None:
        self._blocks = blocks

    def payload(self, rows: tuple[int, ...]) -> Payload:
        return Payload(self._now[rows[0]] if len(rows) == 1 else self._now[rows,].ravel())

    def check(self, peer: int, step: int, payload: Payload) -> None:
        rows = self.layout.receives[peer]
        expected = (rows.stop - rows.start) * self.layout.dimension
        if len(payload.values) != expected or payload.labels:
            raise PeerError(f"a frame of {len(payload.values)} values, where {expected} are due")

    def overheard(self, payload: Payload) -> Vector:
        return payload.values[: self.layout.dimension]

    def advance(self, payloads: Sequence[Payload]) -> None:
        self._diffuse(payloads)
        self._now, self._next = self._next, self._now

    def _diffuse(self, payloads: Sequence[Payload]) -> None:
        """next = W now."""
        layout = self.layout
        total = np.multiply(self.replicas, self._own_weights, out=self._next[: self._count])
        if self._alone:
            for row in layout.neighbours[0]:
                total += self._outside_row(row, payloads)
        else:
            for rows, payload in zip(layout.receives, payloads, strict=True):
                self._now[rows] = payload.values.reshape(-1, layout.dimension)
            shape = (self._count, layout.height, layout.dimension)
            self._add_rows(*shape, *self._adjacency, self._now.ravel(), total.ravel())
        total *= self.settings.alpha

    def _outside_row(self, row: int, payloads: Sequence[Payload]) -> Vector:
        peer, place = self.layout.senders[row]
        width = self.layout.dimension
        return payloads[peer].values[place * width : (place + 1) * width]

    @classmethod
    def contraction(cls, spectrum: Spectrum, rounds: int) -> float:
        return 1.0

    @classmethod
    def alpha_limit(cls, modes: Modes) -> float:
        return 2 / modes.lambda_max


class Dli(Mixing):
    """The paper's update law: s_i ← s_i − α Σ_j (s_i − s_j) + E_i (u_i − E_iᵀ s_i)."""

    symmetric = True

    def _diffuse(self, payloads: Sequence[Payload]) -> None:
        """next = A_sys now + b(u)."""
        super()._diffuse(payloads)
        anchors = self.layout.anchors
        self._next.ravel()[anchors] += self._blocks - self._now.ravel()[anchors]

    @classmethod
    def contraction(cls, spectrum: Spectrum, rounds: int) -> float:
        return float(min(spectrum.sigma, 1.0) ** rounds)

    @classmethod
    def rounding_gain(cls, spectrum: Spectrum, rounds: int) -> float:
        return min(rounds, 1 / (1 - spectrum.sigma))

    @classmethod
    def alpha_limit(cls, modes: Modes) -> float:
        return modes.alpha_limit()


class Chebyshev(Dli):
    """Chebyshev's iteration on the D+LI round, restarted each step.

    With r = (a D+LI round of s) − s, and [low, high] holding the spectrum of M = I − A_sys,

        s⁺ = s + β (s − s⁻) + γ r.

    After T rounds the error is p(M) e⁰, where p(μ) = C_T((high + low − 2μ)/(high − low)) scaled
    to p(0) = 1: of all polynomials of degree T, the smallest on the interval.
    """

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        self._move = np.zeros((self._count, layout.dimension))
        self._centre = (settings.spectrum_high + settings.spectrum_low) / 2
        self._radius = (settings.spectrum_high - settings.spectrum_low) / 2
        self._ratio: float | None = None

    def begin(self, step: int, blocks: Vector) -> None:
        super().begin(step, blocks)
        self._move.fill(0.0)
        self._ratio = None

    def advance(self, payloads: Sequence[Payload]) -> None:
        beta, gamma = self._coefficients()
        self._diffuse(payloads)
        replicas, residual = self.replicas, self._next[: self._count]
        residual -= replicas
        residual *= gamma
        self._move *= beta
        self._move += residual
        replicas += self._move

    def _coefficients(self) -> tuple[float, float]:
        """β and γ, by the three-term recurrence for the ratio C_t / C_{t+1} at μ = 0."""
        previous = self._ratio
        if previous is None:
            self._ratio = self._radius / self._centre
            return 0.0, 1 / self._centre
        self._ratio = 1 / (2 * self._centre / self._radius - previous)
        return self._ratio * previous, 2 * self._ratio / self._radius

    @classmethod
    def contraction(cls, spectrum: Spectrum, rounds: int) -> float:
        decay = math.exp(-2 * rounds * math.atanh(math.sqrt(spectrum.low / spectrum.high)))
        return 2 * decay / (1 + decay * decay)

    @classmethod
    def rounding_gain(cls, spectrum: Spectrum, rounds: int) -> float:
        # An error made t rounds before the end is carried by a polynomial of the second kind,
        # at most t + 1 on the interval, and damped by at most 2 q^t, q being the rate.
        root = math.sqrt(spectrum.low / spectrum.high)
        carried = min(rounds * (rounds + 1) / 2, 2 * ((1 + root) / (2 * root)) ** 2)
        return carried * max(2.0, 4 / spectrum.high)

    @classmethod
    def alpha_limit(cls, modes: Modes) -> float:
        # The coefficients fit any interval, so only rounding sets a limit.
        return 1e6 / modes.lambda_max
