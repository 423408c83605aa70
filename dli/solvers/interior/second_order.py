"""Second-order cones {(u₀, u₁): ‖u₁‖ ≤ u₀}, all of one agent at once.

With J = diag(1, −1, …, −1), a cone's determinant is uᵀJu, its identity is e = (1, 0), and its
Jordan product is u∘v = (uᵀv, u₀v₁ + v₀u₁).
"""

import numpy as np

from dli.numerics.arrays import Vector


class SecondOrder:
    """`cones.Cones` documents the operations. A number per cone is repeated in each of its rows."""

    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.degree = len(sizes)
        self.cone_of = np.repeat(np.arange(len(sizes)), sizes)
        self._heads = np.cumsum((0, *sizes))[:-1]
        self.identity = np.zeros(sum(sizes))
        self.identity[self._heads] = 1
        self.tail = 1 - self.identity
        self.signs = self.identity - self.tail

    def head(self, u: Vector) -> Vector:
        return np.take(u[self._heads], self.cone_of)

    def dot(self, u: Vector, v: Vector) -> Vector:
        return np.add.reduceat(u * v, self._heads)[self.cone_of]

    def radius(self, u: Vector) -> Vector:
        return np.sqrt(self.dot(self.tail * u, u))

    def root(self, u: Vector) -> Vector:
        """The square root of the determinant."""
        head, radius = self.head(u), self.radius(u)
        return np.sqrt((head - radius) * (head + radius))

    def boost(self, w: Vector, u: Vector) -> Vector:
        """The hyperbolic rotation that takes e to w, applied to u. The determinant of w is 1."""
        along = self.dot(w, u)
        shift = (along + self.head(u)) / (1 + self.head(w))
        return self.identity * along + self.tail * (u + shift * w)

    def largest(self, values: Vector) -> Vector:
        return np.maximum.reduceat(values, self._heads)[self.cone_of]

    def margin(self, u: Vector) -> Vector:
        return self.head(u) - self.radius(u)

    def reach(self, u: Vector, du: Vector) -> float:
        root = self.root(u)
        from_identity = self.boost(self.signs * u / root, du / root)
        return 1 / max(-float(self.margin(from_identity).min()), 1e-300)

    def mismatch(self, s: Vector, y: Vector) -> Vector:
        u = s - y
        head, radius = self.head(u), self.radius(u)
        high, low = np.maximum(head + radius, 0), np.maximum(head - radius, 0)
        direction = self.tail * u / np.maximum(radius, 1e-300)
        projected: Vector = (self.identity * (high + low) + direction * (high - low)) / 2
        # Off the central path this falls only as √(sᵀy), and rounding would stop it at 1e-7.
        return np.minimum(np.abs(s - projected), 1e3 * np.abs(self.dot(s, y)))

    def scaling(self, s: Vector, y: Vector) -> "SecondOrderScaling":
        return SecondOrderScaling(self, s, y)


class SecondOrderScaling:
    """Nesterov and Todd's W, for which Wy = W⁻¹s = λ. Its square is η²(2wwᵀ − J).

    That is `diagonal` plus, for each cone, the outer product of its part of `spike`.
    """

    def __init__(self, cones: SecondOrder, s: Vector, y: Vector) -> None:
        root_s, root_y = cones.root(s), cones.root(y)
        unit_s, unit_y = s / root_s, y / root_y
        self._cones, self._eta = cones, np.sqrt(root_s / root_y)
        self._w = (unit_s + cones.signs * unit_y) / np.sqrt(2 + 2 * cones.dot(unit_s, unit_y))
        self._point, self._determinant = self._times(y), root_s * root_y
        self._inverse_y = cones.signs * unit_y / root_y
        self.diagonal = -cones.signs * self._eta**2
        self.spike = np.sqrt(2) * self._eta * self._w

    def _times(self, u: Vector) -> Vector:
        return self._eta * self._cones.boost(self._w, u)

    def squared(self, dy: Vector) -> Vector:
        return self._times(self._times(dy))

    def centring(self) -> Vector:
        return self._inverse_y

    def curving(self, ds: Vector, dy: Vector) -> Vector:
        cones, point = self._cones, self._point
        u, v = cones.boost(cones.signs * self._w, ds) / self._eta, self._times(dy)
        product = cones.identity * cones.dot(u, v)
        product += cones.tail * (cones.head(u) * v + cones.head(v) * u)
        head = cones.dot(cones.signs * point, product) / self._determinant
        tail = (product - head * point) / cones.head(point)
        return self._times(cones.identity * head + cones.tail * tail)
