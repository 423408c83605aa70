"""The product of an agent's cones: first the second-order cones, then the orthant."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dli.numerics.arrays import Vector
from dli.solvers.interior.orthant import Orthant
from dli.solvers.interior.second_order import SecondOrder


class _Product:
    """Applies an operation to each factor's own rows."""

    def __init__(self, factors: Sequence[Any], rows: Sequence[slice]) -> None:
        self.factors, self.rows = factors, rows

    def each(self, operation: str, *vectors: Vector) -> list[Any]:
        return [
            getattr(factor, operation)(*(vector[rows] for vector in vectors))
            for factor, rows in zip(self.factors, self.rows, strict=True)
        ]

    def joined(self, operation: str, *vectors: Vector) -> Vector:
        return np.concatenate(self.each(operation, *vectors))


class Cones(_Product):
    """A self-dual cone K. The slacks s and their multipliers y stay in its interior.

    identity: its centre e. The central path is s∘y = μe.
    degree: eᵀe, so that μ = sᵀy / degree.
    """

    def __init__(self, second_order: tuple[int, ...], inequalities: int) -> None:
        split = sum(second_order)
        factors = [SecondOrder(second_order), Orthant(inequalities)]
        first = 0 if second_order else 1
        super().__init__(factors[first:], [slice(split), slice(split, None)][first:])
        self.identity: Vector = np.concatenate([each.identity for each in self.factors])
        self.degree: int = sum(each.degree for each in self.factors)

    def largest(self, values: Vector) -> Vector:
        """For each row, the largest value in its cone. The rows of a cone have one unit."""
        return self.joined("largest", values)

    def margin(self, u: Vector) -> Vector:
        """For each row, the largest t for which u − te is in its cone."""
        return self.joined("margin", u)

    def reach(self, u: Vector, du: Vector) -> float:
        """The largest t for which u + t du is in K."""
        return float(np.min(self.each("reach", u, du)))

    def mismatch(self, s: Vector, y: Vector) -> Vector:
        """|s − proj(s − y)|, which is zero exactly where s and y are complementary."""
        return self.joined("mismatch", s, y)

    def scaling(self, s: Vector, y: Vector) -> "Scaling":
        return Scaling(self.each("scaling", s, y), self.rows)


class Scaling(_Product):
    """Newton's equation for s∘y = μe: ds + W² dy = −s + μ centring − curving."""

    def diagonal(self) -> Vector:
        """W² without the second-order cones' outer products."""
        return np.concatenate([each.diagonal for each in self.factors])

    def spike(self) -> Vector:
        """The vectors of those outer products."""
        return self.factors[0].spike if len(self.factors) > 1 else np.empty(0)

    def squared(self, dy: Vector) -> Vector:
        """W² dy."""
        return self.joined("squared", dy)

    def centring(self) -> Vector:
        """The inverse of y."""
        return self.joined("centring")

    def curving(self, ds: Vector, dy: Vector) -> Vector:
        """Mehrotra's second-order term for a predicted step: W (λ \\ (W⁻¹ds ∘ W dy))."""
        return self.joined("curving", ds, dy)
