"""The linear methods, whose frames are whole replicas."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dli.errors import PeerError
from dli.graphs.spectrum import Spectra, Spectrum
from dli.methods.base import Method, Payload
from dli.methods.layout import Layout
from dli.methods.neighbour_sums import Batched, SingleAgent
from dli.numerics.arrays import Indices, Matrix, Vector
from dli.settings import Settings


class Diffusion(Method):
    """What the linear methods share: the round s_i ← s_i − α Σ_j (s_i − s_j)."""

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        self._diffusion = (SingleAgent if len(layout.members) == 1 else Batched)(
            layout, settings.alpha
        )
        self._now = self._diffusion.rows()
        self._next = self._now if self._diffusion.in_place else self._diffusion.rows()
        self._frame_values = [(r.stop - r.start) * layout.dimension for r in layout.receives]
        self._blocks: Vector = np.empty(0)

    @property
    def replicas(self) -> Matrix:
        return self._now.own

    def restore(self, replicas: Matrix, memory: Indices) -> None:
        self.replicas[:] = replicas

    def begin(self, step: int, blocks: Vector) -> None:
        self._blocks = blocks

    def payload(self, rows: tuple[int, ...]) -> Payload:
        return Payload(self._now.own[rows[0]] if len(rows) == 1 else self._now.own[rows,].ravel())

    def check(self, peer: int, step: int, payload: Payload) -> None:
        expected = self._frame_values[peer]
        if len(payload.values) != expected or payload.labels:
            raise PeerError(f"a frame of {len(payload.values)} values, where {expected} are due")

    def overheard(self, payload: Payload) -> Vector:
        return payload.values[: self.layout.dimension]

    def advance(self, payloads: Sequence[Payload]) -> None:
        self._round(payloads)
        self._now, self._next = self._next, self._now

    def _round(self, payloads: Sequence[Payload]) -> None:
        """next = W now."""
        self._diffusion.apply(self._now, payloads, self._next)


class Mixing(Diffusion):
    """Diffusion alone, the paper's baseline."""

    why_no_assembly = "mixing does not assemble the vector"

    @classmethod
    def contraction(cls, spectrum: Spectrum, rounds: int) -> float:
        return 1.0

    @classmethod
    def tuned_as(cls) -> type[Method]:
        # No number of rounds helps the baseline, so it gets those of the method beside it.
        return Dli

    @classmethod
    def describe_step(cls, spectrum: Spectrum, rounds: int) -> tuple[bool, str]:
        return False, (
            "Mixing is the paper's baseline: no block enters the replicas, so they only average "
            "their first values. Use dli, chebyshev or flood to assemble the vector."
        )

    @classmethod
    def alpha_limit(cls, modes: Spectra) -> float:
        return 2 / modes.lambda_max


class Dli(Diffusion):
    """The paper's update law: s_i ← s_i − α Σ_j (s_i − s_j) + E_i (u_i − E_iᵀ s_i)."""

    symmetric = True

    def _round(self, payloads: Sequence[Payload]) -> None:
        """next = A_sys now + b(u)."""
        anchors = self.layout.anchors
        innovation = self._blocks - self._now.flat[anchors]
        self._diffusion.apply(self._now, payloads, self._next)
        self._next.flat[anchors] += innovation

    @classmethod
    def contraction(cls, spectrum: Spectrum, rounds: int) -> float:
        return float(min(spectrum.sigma, 1.0) ** rounds)

    @classmethod
    def rounding_gain(cls, spectrum: Spectrum, rounds: int) -> float:
        return min(rounds, 1 / (1 - spectrum.sigma))

    @classmethod
    def alpha_limit(cls, modes: Spectra) -> float:
        return modes.alpha_limit()

    @classmethod
    def is_stable(cls, spectrum: Spectrum) -> bool:
        return spectrum.sigma < 1

    @classmethod
    def advice(cls, rounds_needed: Mapping[str, int | None]) -> str:
        slow, quick = rounds_needed["dli"], rounds_needed["chebyshev"]
        if not quick or (slow or math.inf) <= 10 * quick:
            return ""
        return "The method chebyshev needs under a tenth of the rounds, with the same frames."


class Chebyshev(Dli):
    """Chebyshev's iteration on the D+LI round, restarted each step.

    With r = (a D+LI round of s) − s, and [low, high] holding the spectrum of M = I − A_sys,

        s⁺ = s + β (s − s⁻) + γ r.

    After T rounds the error is p(M) e⁰, where p(μ) = C_T((high + low − 2μ)/(high − low)) scaled
    to p(0) = 1: of all polynomials of degree T, the smallest on the interval.
    """

    past_alpha_limit = "drowns the blocks in rounding"

    def __init__(self, layout: Layout, settings: Settings) -> None:
        super().__init__(layout, settings)
        if self._next is self._now:
            self._next = self._diffusion.rows()
        self._move = np.zeros_like(self.replicas)
        self._centre = (settings.spectrum_high + settings.spectrum_low) / 2
        self._radius = (settings.spectrum_high - settings.spectrum_low) / 2
        self._ratio: float | None = None

    def begin(self, step: int, blocks: Vector) -> None:
        super().begin(step, blocks)
        self._move.fill(0.0)
        self._ratio = None

    def advance(self, payloads: Sequence[Payload]) -> None:
        beta, gamma = self._coefficients()
        self._round(payloads)
        replicas, residual = self.replicas, self._next.own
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
    def alpha_limit(cls, modes: Spectra) -> float:
        # The coefficients fit any interval, so only rounding sets a limit.
        return 1e6 / modes.lambda_max

    @classmethod
    def is_stable(cls, spectrum: Spectrum) -> bool:
        return True

    @classmethod
    def why_alpha_holds(cls) -> str:
        return "Chebyshev's coefficients are fitted to the spectrum"

    @classmethod
    def advice(cls, rounds_needed: Mapping[str, int | None]) -> str:
        return ""
