"""One agent's programme without the other agents, solved by Clarabel."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dli.numerics.arrays import Vector
from dli.problems.conic import Programme, Sparse
from dli.solvers.interior import units
from dli.solvers.interior.share import Link, Share

# Whoever uses an answer can be no more accurate than it is, so first ask for all digits.
_TOLERANCES = (1e-13, 1e-10, 1e-8)
_SOLVED = ("Solved", "AlmostSolved")


class Solution(NamedTuple):
    status: str
    # Clarabel's last iterate, as in `Point`. Where there is no solution, it is the certificate.
    v: Vector
    z: Vector

    @property
    def solved(self) -> bool:
        return self.status in _SOLVED


class Alone:
    """Clarabel's own scaling looks only at the coefficients, and fails where the values have very
    different sizes. So it is given each value, each row and the cost in their own units.

    No solve is warm-started, so an answer never depends on the solves before it.
    """

    def __init__(self, programme: Programme, sizes: Vector | None = None) -> None:
        import clarabel

        count, equations = len(programme.q), programme.equations
        nothing = Link(sparse.csr_array((0, count)), np.empty(0), np.empty(0, np.intp))
        self.share = share = Share(programme, nothing)
        if sizes is None:
            sizes = units.suggested(share, np.empty(0)).completed().typical
        self.sizes, self._columns = sizes, sparse.diags_array(sizes)
        self._rows = rows = share.abs_A @ sizes + np.abs(share.b)
        rows[equations:] = share.cones.largest(rows[equations:])
        rows[rows == 0] = 1
        inequalities = clarabel.NonnegativeConeT(len(rows) - equations - sum(programme.cones))
        A = sparse.csc_matrix(sparse.diags_array(1 / rows) @ share.A @ self._columns)
        cones = [clarabel.ZeroConeT(equations), *programme.kinds, inequalities]
        self._constraints = A, share.b / rows, cones

    def minimise(self, q: Vector, P: Sparse = None) -> Solution:
        """Of ½ zᵀPz + qᵀz, in place of the programme's own cost."""
        import clarabel

        P = sparse.csc_array((len(q), len(q))) if P is None else self._columns @ P @ self._columns
        terms = np.abs(q * self.sizes) + P.diagonal()
        unit = float(np.exp(np.log(terms[terms > 0]).mean())) if terms.any() else 1.0
        cost = sparse.csc_matrix(sparse.triu(P / unit)), q * self.sizes / unit
        settings: Any = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.tol_infeas_rel = False, 1, 1e-12
        if self.share.programme.beyond:
            # Shorter steps stay near the central path, where the error is μ and not √μ.
            settings.max_step_fraction = 0.5
        for tolerance in _TOLERANCES:
            for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
                setattr(settings, name, tolerance)
                setattr(settings, f"reduced_{name}", 100 * tolerance)
            found = clarabel.DefaultSolver(*cost, *self._constraints, settings).solve()
            if (status := str(found.status)) in (*_SOLVED, "PrimalInfeasible", "DualInfeasible"):
                break
        z = self.sizes * found.x
        return Solution(status, np.concatenate([z, unit * np.array(found.z) / self._rows]), z)
