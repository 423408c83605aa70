"""`dli.split`: one cvxpy problem, cut into the agents' own parts and what they share.

The cut is made in the conic form, where cvxpy has added variables of its own. Each set of those
that hang together belongs to the one agent whose variables it touches, or else to the total. So do
the rows: but a linear row in several agents' own variables is a shared limit.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dli.errors import InputError
from dli.graphs.blocks import Partition
from dli.numerics.arrays import Indices, Vector
from dli.numerics.formatting import counted
from dli.problems.base import Problem
from dli.problems.conic import Programme, Sparse, compile_model
from dli.problems.coupled import Coupled
from dli.problems.coupling import Coupling
from dli.problems.definition import Definition
from dli.problems.models import read_model
from dli.problems.parts import ModelPart
from dli.problems.spec import BuildContext
from dli.problems.total import TotalCost
from dli.sets.shared import SharedLimits

# In place of an agent: what several agents share, and what none touches.
_SHARED, _NO_ONE = -1, -2


def split(problem: Any, owners: Sequence[Any] | Mapping[str, Any]) -> Definition:
    """A convex cvxpy `problem` as it is, solved by agents that each own some of its variables.

    >>> dli.split(cp.Problem(cp.Minimize(cp.abs(x - 1) + y**2), [x + y == 3]), [[x], [y]])

    `owners` has a list of variables for each agent, or maps each agent's id to that. An agent's
    block is its variables in that order, each flattened row by row. Every process builds the whole
    problem, so this hides nothing.
    """
    import cvxpy as cp

    if not isinstance(problem, cp.Problem):
        raise InputError(f"`problem` should be a cvxpy Problem, not {problem!r:.60}")
    ids = tuple(map(str, owners)) if isinstance(owners, Mapping) else None
    each = owners.values() if isinstance(owners, Mapping) else owners
    lists = [[own] if isinstance(own, cp.Expression) else list(own) for own in each]
    seen: dict[int, str] = {}
    for name, variables in zip(ids or map(str, range(len(lists))), lists, strict=True):
        if not variables:
            raise InputError(f"agent {name!r} owns no variable; give it one, or leave it out")
        for variable in variables:
            if not isinstance(variable, cp.Variable):
                raise InputError(f"agent {name!r} owns {variable!s:.60}, which is no cp.Variable")
            if variable.id in seen:
                both = f"by agents {seen[variable.id]!r} and {name!r}"
                raise InputError(f"the variable {variable.name()} is owned twice, {both}")
            seen[variable.id] = name
    for variable in problem.variables():
        if variable.id not in seen:
            raise InputError(f"the variable {variable.name()} has no owner; give it to an agent")
    return _Split(problem, lists, ids)


class _Split(Definition):
    def __init__(self, problem: Any, lists: list[list[Any]], ids: tuple[str, ...] | None) -> None:
        import cvxpy as cp

        self._problem, self._ids = problem, ids
        self._variables = [variable for own in lists for variable in own]
        self._partition = Partition(tuple(sum(each.size for each in own) for own in lists))
        u = cp.hstack([cp.vec(variable, order="C") for variable in self._variables])
        try:
            self._whole = compile_model(read_model((u, problem.objective, problem.constraints)))
        except (TypeError, ValueError, cp.error.ParameterError) as error:
            raise InputError(str(error).replace("model(i)", "the problem")) from None

    @property
    def agent_ids(self) -> tuple[str, ...] | None:
        return self._ids

    def bound_to(self, context: BuildContext) -> Problem:
        cut = _Cut(self._whole, self._partition)
        parts = [ModelPart(_always(cut.own(agent)), True) for agent in range(cut.count)]
        limits, total = cut.shared()
        problem = _Whole(self._partition, parts, Coupling(limits), total=total)
        problem.stated, problem.variables = self._problem, self._variables
        problem.structure = cut.in_words(total)
        return problem


def _always(programme: Programme) -> Any:
    return lambda conditions: programme


class _Whole(Coupled):
    """The record judges u by the user's own problem."""

    stated: Any
    variables: list[Any]

    def objective(self, u: Vector, step: int) -> float | None:
        with self._at(u):
            value = float(self.stated.objective.value)
        return value if np.isfinite(value) else None

    def violation(self, u: Vector, step: int) -> float | None:
        with self._at(u):
            worst = [np.max(each.violation(), initial=0.0) for each in self.stated.constraints]
        return float(np.nanmax([0.0, *worst]))

    @contextmanager
    def _at(self, u: Vector) -> Iterator[None]:
        before = [variable.value for variable in self.variables]
        ends = np.cumsum([variable.size for variable in self.variables])
        try:
            for variable, values in zip(self.variables, np.split(u, ends[:-1]), strict=True):
                variable.save_value(values.reshape(variable.shape))
            yield
        finally:
            for variable, value in zip(self.variables, before, strict=True):
                variable.save_value(value)


class _Cut:
    """Whose each column and each row of the conic form is."""

    def __init__(self, whole: Programme, partition: Partition) -> None:
        self._whole, self._blocks, self.count = whole, partition.blocks, len(partition.sizes)
        C, A, P = whole.C.tocoo(), whole.A.tocoo(), whole.P.tocoo()
        columns, rows = len(whole.q), len(whole.b)
        owner = np.full(columns, _NO_ONE)
        owner[C.col] = np.repeat(np.arange(self.count), partition.sizes)[C.row]
        self._stated = stated = owner >= 0
        # Each of the user's columns, in terms of the first value of u that it gives.
        first = np.unique(C.col, return_index=True)[1]
        entries = 1 / C.data[first], (C.col[first], C.row[first])
        self._of_u: Sparse = sparse.csr_array(entries, shape=whole.C.shape[::-1])

        # The nodes are the columns' costs and then the rows. Links join what cannot be cut.
        in_cone = np.flatnonzero(whole.row_kinds == 1)
        heads = whole.equations + np.repeat(np.cumsum((0, *whole.cones))[:-1], whole.cones)
        added = ~stated[A.col]
        ends = np.concatenate([columns + in_cone, columns + A.row[added], P.row])
        others = np.concatenate([columns + heads, A.col[added], P.col])
        links = sparse.coo_array((np.ones(len(ends)), (ends, others)), shape=(columns + rows,) * 2)
        count, piece = connected_components(links, directed=False)
        touched = np.append(piece[:columns][stated], piece[columns + A.row[~added]])
        by = np.append(owner[stated], owner[A.col[~added]])
        least, most = np.full(count, self.count), np.full(count, -1)
        np.minimum.at(least, touched, by)
        np.maximum.at(most, touched, by)
        whose = np.where(least < most, _SHARED, np.maximum(most, 0))[piece]
        self._costs, self._rows = whose[:columns], whose[columns:]
        self._columns = np.where(stated, owner, self._costs)
        alone = np.bincount(piece)[piece[columns:]] == 1
        self._limits = (self._rows == _SHARED) & alone & (whole.row_kinds != 1)

    def own(self, agent: int) -> Programme:
        whole, columns, block = self._whole, self._columns == agent, self._blocks[agent]
        part = self._part(self._rows == agent, columns)
        costs = sparse.diags_array(1.0 * (self._costs == agent)[columns])
        decision = {"C": whole.C[block][:, columns], "c": whole.c[block]}
        constant = 0.0 if agent else whole.constant
        return replace(part, P=costs @ part.P @ costs, constant=constant, **decision)

    def shared(self) -> tuple[SharedLimits, TotalCost | None]:
        """The usage has a row for each limit, and then for each value that the total copies."""
        whole, stated = self._whole, self._stated
        level, rows = whole.b[self._limits], (self._rows == _SHARED) & ~self._limits
        usage, sides, slots = _distinct(whole.A[self._limits] @ self._of_u)
        lower, upper = np.full(usage.shape[0], -np.inf), np.full(usage.shape[0], np.inf)
        equal = whole.row_kinds[self._limits] == 0
        tops, bottoms = equal | (sides > 0), equal | (sides < 0)
        np.minimum.at(upper, slots[tops], (sides * level)[tops])
        np.maximum.at(lower, slots[bottoms], (sides * level)[bottoms])
        if (lower > upper + 1e-12 * np.abs(upper)).any():
            raise InputError("the limits cannot be met: two constraints contradict each other")

        curved, added = stated & (self._costs == _SHARED), self._columns == _SHARED
        picks = sparse.eye_array(len(stated), format="csr")[curved]
        copied, signs, places = _distinct(sparse.vstack([picks, whole.A[rows]]) @ self._of_u)
        free = np.full(copied.shape[0] or int(not len(lower)), np.inf)
        matrix = sparse.vstack([usage, copied, sparse.csr_array((1, usage.shape[1]))], format="csr")
        bounds = np.append(np.minimum(lower, upper), -free), np.append(upper, free)
        limits = SharedLimits(matrix[: len(bounds[0])], *bounds)
        if not copied.shape[0]:
            return limits, None
        # The total's variables are the copies w, and then cvxpy's own. `back` undoes `_distinct`.
        shape, count = (len(signs), copied.shape[0]), int(curved.sum())
        back = sparse.csr_array((signs, (np.arange(len(signs)), places)), shape=shape)
        own = self._part(rows, added)
        into = sparse.hstack(
            [picks.T @ back[:count], sparse.eye_array(len(added)).tocsc()[:, added]]
        )
        none = np.full(into.shape[1], np.inf)
        programme = replace(
            own,
            P=sparse.csr_array(into.T @ whole.P @ into),
            q=np.append(np.zeros(shape[1]), own.q),
            A=sparse.hstack([back[count:], own.A], format="csr"),
            lower=-none,
            upper=none,
            C=sparse.eye_array(shape[1], into.shape[1], format="csr"),
            c=np.zeros(shape[1]),
        )
        return limits, TotalCost(_always(programme), len(lower) + np.arange(shape[1]))

    def in_words(self, total: TotalCost | None) -> str:
        own = np.bincount(self._rows[self._rows >= 0], minlength=self.count)
        spread = f"{own.min():,} to {own.max():,}" if np.ptp(own) else f"{own[0]:,}"
        text = (
            f"Of the problem's {counted(len(self._rows), 'row')}, each agent has {spread} to itself"
            f", and {self._limits.sum():,} are shared limits."
        )
        if total:
            text += (
                " Other terms and constraints span agents, and act on copies of "
                f"{counted(len(total.rows), 'value')}."
            )
        return text

    def _part(self, rows: NDArray[np.bool_], columns: NDArray[np.bool_]) -> Programme:
        whole = self._whole
        kept = rows[whole.equations + np.cumsum((0, *whole.cones))[:-1]]
        A = whole.A[rows][:, columns]
        return replace(
            whole,
            P=whole.P[columns][:, columns],
            q=whole.q[columns],
            constant=0.0,
            A=A,
            b=whole.b[rows],
            equations=int(rows[: whole.equations].sum()),
            cones=tuple(size for size, keep in zip(whole.cones, kept, strict=True) if keep),
            kinds=tuple(kind for kind, keep in zip(whole.kinds, kept, strict=True) if keep),
            lower=whole.lower[columns],
            upper=whole.upper[columns],
        )


def _distinct(matrix: Sparse) -> tuple[Sparse, Vector, Indices]:
    """The rows that differ by more than their sign, and for each row its sign and its place."""
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    signs, places = np.zeros(matrix.shape[0]), np.zeros(matrix.shape[0], np.int64)
    known: dict[bytes, int] = {}
    firsts = []
    for row in np.flatnonzero(np.diff(matrix.indptr)):
        span = slice(*matrix.indptr[row : row + 2])
        signs[row] = np.sign(matrix.data[span][0])
        key = matrix.indices[span].tobytes() + (signs[row] * matrix.data[span]).tobytes()
        if key not in known:
            known[key] = len(known)
            firsts.append(row)
        places[row] = known[key]
    chosen = np.array(firsts, np.int64)
    return sparse.csr_array(sparse.diags_array(signs[chosen]) @ matrix[chosen]), signs, places
