"""One agent's smooth programme, with its derivatives from CasADi."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from dli.numerics.arrays import Matrix, Vector
from dli.problems.conic import Sparse, resized
from dli.solvers.interior.share import Share

# The first guess is moved this far inside a bound, relative to the bound, as in IPOPT.
_PUSH = 1e-2


class Derivatives(NamedTuple):
    cost: float
    gradient: Vector
    rows: Vector
    jacobian: Sparse
    # Of the Lagrangian.
    hessian: Sparse


class Smooth:
    """min f(z), with c(z) + s = 0. The slack s is zero in the first `equations` rows, else ≥ 0.

    z is the variables of `share`, which begin with a copy of the decision, and then the user's.
    So the shared rows are linear in z. Each row is scaled by its gradient at the first guess.
    """

    def __init__(self, decision: Any, opti: Any, share: Share) -> None:
        decision = ca.vec(ca.MX(decision).T)
        size, own = len(share.programme.c), ca.MX.sym("own", len(share.programme.q))
        if decision.numel() != size:
            raise ValueError(
                f"the decision of model(i) has {decision.numel()} values, and the agent's block "
                f"{size}; give the problem `sizes`"
            )
        # The decision may have variables that neither the cost nor a constraint has.
        symbols = ca.symvar(ca.vertcat(opti.f, opti.g, decision))
        given = opti.advanced.symvar(ca.veccat(*symbols), ca.OPTI_PAR)
        variables = ca.veccat(*opti.advanced.symvar(ca.veccat(*symbols), ca.OPTI_VAR))
        values: list[Any] = [
            ca.DM(opti.debug.value(each, opti.value_parameters())) for each in given
        ]
        values = [
            ca.MX(ca.reshape(value, each.shape)) for value, each in zip(values, given, strict=True)
        ]
        stated = [decision, ca.MX(opti.f), opti.g, opti.lbg, opti.ubg]
        decision, cost, g, *sides = ca.substitute(stated, given, values)
        lower, upper = (np.ravel(ca.evalf(side).full()) for side in sides)
        equal = lower == upper
        picks = (equal, ~equal & (upper < 1e20), ~equal & (lower > -1e20))
        same, tops, bottoms = (np.flatnonzero(each).tolist() for each in picks)
        own_cost, own_equations, own_inequalities = _conic(share, own)
        equations = ca.vertcat(own_equations, own[:size] - decision, g[same, 0] - upper[same])
        rows = ca.vertcat(
            equations, own_inequalities, g[tops, 0] - upper[tops], lower[bottoms] - g[bottoms, 0]
        )
        z, cost = ca.vertcat(own, variables), own_cost + ca.sum1(cost)
        self.equations = equations.numel()
        self.B: Sparse = resized(share.link.B, len(share.link.offset), z.numel())
        self.offset = share.link.offset
        self._decision = ca.Function("decision", [z], [decision])

        guess = np.atleast_1d(opti.debug.value(variables, opti.initial())).astype(np.float64)
        first = np.append(np.zeros(own.numel()), guess)
        slopes = ca.Function("slopes", [z], [rows, ca.jacobian(rows, z)])
        linear = ~np.array(ca.which_depends(rows, z, 2, True))
        self.first, bounds, outside = _inside(first, slopes, linear, self.equations)
        self.first[:size] = self.decision(self.first)
        largest = abs(sparse.csr_array(slopes(self.first)[1].sparse())).max(axis=1).toarray()
        rows = rows / np.where(bounds, largest, np.clip(np.nan_to_num(largest), 1, 1e8))
        y, weight = ca.MX.sym("y", rows.numel()), ca.MX.sym("weight")
        hessian = ca.hessian(weight * cost + ca.dot(y, rows), z)[0]
        outputs = [cost, weight * ca.gradient(cost, z), rows, ca.jacobian(rows, z), hessian]
        self._derivatives = _expanded(ca.Function("derivatives", [z, y, weight], outputs))
        self._values = _expanded(ca.Function("values", [z], [cost, rows]))
        # The rows that must hold in every iteration: the bounds, if the model ends there.
        defined = all(np.isfinite(each).all() for each in self.values(outside))
        self.strict = bounds & (not defined)

    def decision(self, z: Vector) -> Vector:
        return np.ravel(self._decision(z).full())

    def values(self, points: Matrix) -> tuple[Vector, Matrix]:
        """The cost and the rows at each of the points."""
        cost, rows = self._values(points.T)
        return np.ravel(cost.full()), rows.full().T

    def at(self, z: Vector, y: Vector | float, weight: float) -> Derivatives:
        """The gradient and the Hessian are for the cost times `weight`."""
        cost, gradient, rows, jacobian, hessian = self._derivatives(z, y, weight)
        vectors = np.ravel(gradient.full()), np.ravel(rows.full())
        matrices = sparse.csr_array(jacobian.sparse()), sparse.csr_array(hessian.sparse())
        return Derivatives(float(cost), *vectors, *matrices)


def _conic(share: Share, z: Any) -> tuple[Any, Any, Any]:
    """The cost, the equations and the inequalities of a share, with its cones in smooth form."""
    programme = share.programme
    A, P = (ca.DM(sparse.csc_matrix(each)) for each in (share.A, programme.P))
    s, at = share.b - A @ z, programme.equations
    inequalities = [-s[at + sum(programme.cones) :, 0]]
    for size in programme.cones:
        inequalities.append(ca.sqrt(ca.sumsqr(s[at + 1 : at + size, 0]) + 1e-20) - s[at, 0])
        at += size
    cost = ca.bilin(P, z, z) / 2 + ca.dot(ca.DM(programme.q), z) + programme.constant
    return cost, -s[: programme.equations, 0], ca.vertcat(*inequalities)


def _inside(z: Vector, slopes: Any, linear: Any, equations: int) -> tuple[Vector, Any, Matrix]:
    """The guess moved inside the bounds, which rows are those, and a point beyond either side."""
    rows, jacobian = slopes(z)
    jacobian = sparse.csr_array(jacobian.sparse())
    jacobian.eliminate_zeros()
    bounds = linear & (np.diff(jacobian.indptr) == 1) & (np.arange(len(linear)) >= equations)
    columns, factors = (
        each[jacobian.indptr[:-1][bounds]] for each in (jacobian.indices, jacobian.data)
    )
    levels = z[columns] - np.ravel(rows.full())[bounds] / factors
    lower, upper = np.full(len(z), -1e300), np.full(len(z), 1e300)
    np.maximum.at(lower, columns[factors < 0], levels[factors < 0])
    np.minimum.at(upper, columns[factors > 0], levels[factors > 0])
    up, down = (_PUSH * np.minimum(np.maximum(np.abs(b), 1), upper - lower) for b in (lower, upper))
    bounds[bounds] = (upper > lower)[columns]
    z, beyond = np.clip(z, lower + up, upper - down), np.array([lower - up, upper + down])
    return z, bounds, np.where(np.abs(beyond) < 1e299, beyond, z)


def _expanded(function: Any) -> Any:
    """As scalar operations, which are faster. An integrator or a table cannot be."""
    try:
        return function.expand()
    except RuntimeError:
        return function
