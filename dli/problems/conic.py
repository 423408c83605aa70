"""One agent's model as a conic programme: compiled from cvxpy, and presolved."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from dli.errors import SolverFailure
from dli.numerics.arrays import Indices, Vector
from dli.problems.models import Model, read_model

Sparse: TypeAlias = Any
# A limit of this size stands for no limit, as in Clarabel, HiGHS and IPOPT.
NO_LIMIT = 1e20
# Numbers that differ by less than this share of their size may differ only by rounding.
ROUNDING = 1e-13
# Rounding may leave so much of a right side that should be zero, as in 0.1 + 0.2 − 0.3.
RESIDUE = 1e-10
INFEASIBLE = "the solver reports infeasible for the agent's own model"
UNBOUNDED = "the solver reports unbounded for the agent's own model"
_OTHER_CONES = {
    "exp": "an exponential cone",
    "psd": "a semidefinite cone",
    "p3d": "a power cone",
    "pnd": "a power cone",
}


@dataclass(frozen=True, eq=False)
class Programme:
    """min ½ zᵀPz + qᵀz + constant, with Az + s = b, lower ≤ z ≤ upper, and the decision Cz + c.

    The slack s is zero in the first `equations` rows, then lies in cones of the sizes `cones`, and
    is non-negative in the remaining rows. `kinds` has those cones as Clarabel names them, and
    `beyond` names one that is not a second-order cone, if there is any.
    """

    P: Sparse
    q: Vector
    constant: float
    A: Sparse
    b: Vector
    equations: int
    cones: tuple[int, ...]
    lower: Vector
    upper: Vector
    C: Sparse
    c: Vector
    kinds: tuple[Any, ...] = ()
    beyond: str = ""

    def decision(self, z: Vector) -> Vector:
        """The decision at z, which meets the bounds exactly."""
        decision: Vector = self.C @ np.minimum(np.maximum(z, self.lower), self.upper) + self.c
        return decision

    def without_cost(self) -> "Programme":
        return replace(self, P=sparse.csr_array(self.P.shape), q=0 * self.q, constant=0.0)

    def with_variables(self, q: Vector, lower: Vector, upper: Vector) -> "Programme":
        """Appends variables that have a linear cost and bounds, and are in no row."""
        if not len(q):
            return self
        size = len(self.q) + len(q)
        return replace(
            self,
            P=resized(self.P, size, size),
            q=np.concatenate([self.q, q]),
            A=resized(self.A, len(self.b), size),
            lower=np.concatenate([self.lower, lower]),
            upper=np.concatenate([self.upper, upper]),
            C=resized(self.C, len(self.c), size),
        )

    def beside(self, other: "Programme") -> "Programme":
        """Both programmes as one, with this one's variables first and its decision."""
        A, b = sparse.block_diag([self.A, other.A], format="csr"), np.append(self.b, other.b)
        order = np.argsort(np.append(self.row_kinds, other.row_kinds), kind="stable")
        return Programme(
            sparse.block_diag([self.P, other.P], format="csr"),
            np.append(self.q, other.q),
            self.constant + other.constant,
            A[order],
            b[order],
            self.equations + other.equations,
            self.cones + other.cones,
            np.append(self.lower, other.lower),
            np.append(self.upper, other.upper),
            resized(self.C, len(self.c), A.shape[1]),
            self.c,
            self.kinds + other.kinds,
            self.beyond or other.beyond,
        )

    @property
    def row_kinds(self) -> Indices:
        """For each row: 0 in an equation, 1 in a cone, and 2 in an inequality."""
        counts = self.equations, sum(self.cones)
        return np.repeat(np.arange(3), [*counts, len(self.b) - sum(counts)])

    def with_inequalities(self, rows: Sparse, levels: Vector) -> "Programme":
        """Adds `rows` z ≤ `levels`."""
        A = sparse.vstack([self.A, rows], format="csr")
        return replace(self, A=A, b=np.concatenate([self.b, levels]))

    def with_equations(self, rows: Sparse, levels: Vector, *, first: bool = False) -> "Programme":
        """Adds the equations `rows` z = `levels`, before or after its own."""
        after = 0 if first else self.equations
        return replace(
            self,
            A=sparse.vstack([self.A[:after], rows, self.A[after:]], format="csr"),
            b=np.concatenate([self.b[:after], levels, self.b[after:]]),
            equations=self.equations + len(levels),
        )


def resized(matrix: Sparse, rows: int, columns: int) -> Sparse:
    """A copy with zero rows and columns appended."""
    matrix = matrix.copy()
    matrix.resize((rows, columns))
    return matrix


def conic_form(stated: Any, size: int) -> Programme:
    """Of what `model(i)` returns. Raises TypeError or ValueError for a model that has none."""
    return stated if isinstance(stated, Programme) else compile_model(read_model(stated, size))


def plain_values(size: int) -> Programme:
    """A decision with no cost and no constraint."""
    zero, free = np.zeros(size), np.full(size, np.inf)
    P, A, C = sparse.csr_array((size, size)), sparse.csr_array((0, size)), sparse.eye_array(size)
    return Programme(P, zero, 0.0, A, np.empty(0), 0, (), -free, free, C.tocsr(), zero)


def compile_model(model: Model) -> Programme:
    """cvxpy's conic form. A stand-in for the decision marks the rows that hold C and c."""
    import cvxpy as cp
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

    marker = cp.Variable(model.decision.size)
    problem = cp.Problem(cp.Minimize(model.cost), [model.decision == marker, *model.constraints])
    with warnings.catch_warnings(action="ignore"):
        data, _, inverse = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)
    dims, q, b = data["dims"], data["c"], data["b"]
    triangles = [side * (side + 1) // 2 for side in dims.psd]
    powers = [len(exponents) + 1 for exponents in getattr(dims, "pnd", ())]
    cones = (*dims.soc, *triangles, *[3] * (dims.exp + len(dims.p3d)), *powers)
    A: Sparse = sparse.csc_array(data["A"])
    P = sparse.csr_array(data.get("P", (len(q), len(q))))
    if np.isnan(b).any() or not all(np.isfinite(each).all() for each in (A.data, P.data, q)):
        raise ValueError("model(i) has a coefficient that is NaN or infinite")
    marked = data["param_prob"].var_id_to_col[marker.id] + np.arange(marker.size)
    marks, signs = A.indices[A.indptr[marked]], -A.data[A.indptr[marked]]
    columns = np.delete(np.arange(len(q)), marked)
    A, P = A[:, columns].tocsr(), P[columns][:, columns]
    A.eliminate_zeros()
    P.eliminate_zeros()
    C = A[marks]
    C.data *= np.repeat(signs, np.diff(C.indptr))
    linear = dims.zero + dims.nonneg
    equations = np.delete(np.arange(dims.zero), marks)
    rows = np.concatenate([equations, np.arange(linear, len(b)), np.arange(dims.zero, linear)])
    free = np.full(len(columns), np.inf)
    return Programme(
        P=(P + P.T) / 2,
        q=q[columns],
        constant=float(inverse[-1]["offset"]),
        A=A[rows],
        b=b[rows],
        equations=len(equations),
        cones=cones,
        lower=-free,
        upper=free,
        C=C,
        c=-signs * b[marks],
        kinds=tuple(dims_to_solver_cones(dims)[-len(cones) :]) if cones else (),
        beyond=next((cone for name, cone in _OTHER_CONES.items() if getattr(dims, name, 0)), ""),
    )


def presolved(programme: Programme) -> Programme:
    """Turns inequalities in one variable into bounds, and drops rows that limit nothing.

    Bounds that meet become an equation, since they leave no interior. Raises SolverFailure where
    one row or one variable shows that the model has no answer.
    """
    A, b = programme.A, programme.b
    place, entries = np.arange(len(b)), np.diff(A.indptr)
    equation = place < programme.equations
    inequality = place >= programme.equations + sum(programme.cones)
    empty = (entries == 0) & (equation | inequality)
    idle = inequality & (b >= NO_LIMIT)
    if (empty & (np.where(equation, np.abs(b), -b) > ROUNDING)).any() or np.isinf(b[~idle]).any():
        raise SolverFailure(INFEASIBLE)
    single = inequality & (entries == 1) & ~idle
    columns, factors = A.indices[A.indptr[:-1][single]], A.data[A.indptr[:-1][single]]
    lower, upper, bounds = programme.lower.copy(), programme.upper.copy(), b[single] / factors
    np.maximum.at(lower, columns[factors < 0], bounds[factors < 0])
    np.minimum.at(upper, columns[factors > 0], bounds[factors > 0])
    margin = ROUNDING * np.minimum(np.abs(lower), np.abs(upper))
    if (lower - upper > np.maximum(margin, ROUNDING)).any():
        raise SolverFailure(INFEASIBLE)
    fixed = np.isfinite(margin) & (upper - lower <= margin)
    lower[fixed] = upper[fixed]
    kept = ~(empty | idle | single)
    A, q = A[kept], programme.q
    alone = np.ones(len(q), bool)
    alone[np.concatenate([A.indices, programme.P.indices, programme.C.indices])] = False
    if (alone & (((q > 0) & np.isinf(lower)) | ((q < 0) & np.isinf(upper)))).any():
        raise SolverFailure(UNBOUNDED)
    equations = int((kept & equation).sum())
    result = replace(programme, A=A, b=b[kept], equations=equations, lower=lower, upper=upper)
    if fixed.any():
        return result.with_equations(sparse.eye_array(len(q), format="csr")[fixed], upper[fixed])
    return result
