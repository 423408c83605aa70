import itertools
import math

import numpy as np
import pytest
from scipy.optimize import minimize

from dli.errors import InputError
from dli.sets import (
    AffineSet,
    Ball,
    Binary,
    Box,
    BudgetBox,
    HalfSpace,
    Inverter,
    L1Ball,
    Projection,
    Simplex,
)
from dli.sets.product import Product

INF = math.inf
LOWER, UPPER = np.array([-1, 0.5, -INF, 0.2]), np.array([1, INF, 0.3, 0.2])
MATRIX = np.array([[1.0, 2, 0, -1], [0, 1, 1, 3]])
SIGNS = np.array(list(itertools.product([-1.0, 1.0], repeat=4)))
FREE = (-INF, INF)

# A set, and the same set for the solver: bounds, and a constraint that is "eq" or "ineq" (≥) 0.
CASES = {
    "box": (Box(LOWER, UPPER), (LOWER, UPPER), None),
    "bounded box": (Box(-2, 1), (-2, 1), None),
    "ball": (Ball(1.5, [1, 1, 1, 1]), FREE, ("ineq", lambda x: 2.25 - (x - 1) @ (x - 1))),
    "L1 ball": (L1Ball(2), FREE, ("ineq", lambda x: 2 - SIGNS @ x)),
    "simplex": (Simplex(2), (0, INF), ("eq", lambda x: x.sum() - 2)),
    "half-space": (HalfSpace(MATRIX[0], 1), FREE, ("ineq", lambda x: 1 - MATRIX[0] @ x)),
    "affine": (AffineSet(MATRIX, [1, 2]), FREE, ("eq", lambda x: MATRIX @ x - [1, 2])),
    "repeated affine": (
        AffineSet([*MATRIX, MATRIX.sum(axis=0)], [1, 2, 3]),
        FREE,
        ("eq", lambda x: MATRIX @ x - [1, 2]),
    ),
    "badly scaled affine": (
        AffineSet(MATRIX * [[1e-12], [1e9]], [1e-12, 2e9]),
        FREE,
        ("eq", lambda x: MATRIX @ x - [1, 2]),
    ),
    "budget": (BudgetBox(LOWER, UPPER, 1), (LOWER, UPPER), ("ineq", lambda x: 1 - x.sum())),
    "bounded budget": (BudgetBox(-1, INF, 1), (-1, INF), ("ineq", lambda x: 1 - x.sum())),
    "spent budget": (BudgetBox(0, 1, 3, equality=True), (0, 1), ("eq", lambda x: x.sum() - 3)),
    "sum alone": (BudgetBox(*FREE, 3, equality=True), FREE, ("eq", lambda x: x.sum() - 3)),
}


def solved(point, bounds, constraint):
    return minimize(
        lambda x: (x - point) @ (x - point) / 2,
        np.zeros_like(point),
        jac=lambda x: x - point,
        method="SLSQP",
        bounds=np.column_stack([np.broadcast_to(bound, point.shape) for bound in bounds]),
        constraints=[{"type": constraint[0], "fun": constraint[1]}] if constraint else [],
        options={"ftol": 1e-13},
    ).x


def random_inverter(rng):
    """A box that may cut the disc anywhere, or leave out the origin."""
    inside = Ball(1).project(rng.normal(size=2)) * 0.9
    below, above = np.where(rng.random((2, 2)) < 0.2, INF, rng.random((2, 2)))
    lower, upper = inside - below, inside + above
    return Inverter(1, lower[0], upper[0], lower[1], upper[1]), (lower, upper)


@pytest.mark.parametrize("name", CASES)
def test_projection_is_the_solvers_nearest_point(name):
    region, bounds, constraint = CASES[name]
    region.check_size(4)
    rng = np.random.default_rng(1)
    for point in rng.normal(size=(15, 4)) * rng.choice([0.3, 1, 4], size=(15, 1)):
        point.flags.writeable = False
        nearest = region.project(point)
        assert nearest == pytest.approx(solved(point, bounds, constraint), abs=1e-5)
        assert region.project(nearest) == pytest.approx(nearest, abs=1e-12)
        assert np.linalg.norm(nearest) <= region.norm_bound(4) + 1e-12
        assert not np.shares_memory(nearest, point)


def test_inverter_projection_is_the_solvers_nearest_point():
    rng = np.random.default_rng(2)
    for _ in range(150):
        inverter, bounds = random_inverter(rng)
        point = rng.normal(size=2) * 1.5
        expected = solved(point, bounds, ("ineq", lambda x: 1 - x @ x))
        assert inverter.project(point) == pytest.approx(expected, abs=1e-5)


def test_no_feasible_point_is_at_an_acute_angle_from_an_inverters_projection():
    rng = np.random.default_rng(3)
    for _ in range(200):
        inverter, (lower, upper) = random_inverter(rng)
        points = rng.normal(size=(200, 2)) * rng.choice([0.5, 2, 50], size=(200, 1))
        nearest = Product([inverter], [2]).project_rows(points)
        assert ((lower <= nearest) & (nearest <= upper)).all()
        assert np.hypot(*nearest.T).max() <= inverter.norm_bound(2) + 1e-12
        away = points - nearest
        assert (away @ nearest.T - (away * nearest).sum(axis=1)[:, None]).max() < 1e-10


@pytest.mark.parametrize(
    ("region", "point", "nearest"),
    [
        (Binary(), [0.5, np.nextafter(0.5, 0), -3, 7], [1, 0, 0, 1]),
        (Simplex(), [1e20, 0, -1e20], [1, 0, 0]),
        (Simplex(), [1e20, 1e20], [0.5, 0.5]),
        (Simplex(0), [1, 2], [0, 0]),
        (L1Ball(1), [-1e20, 3], [-1, 0]),
        (BudgetBox(0, 1, 1.5), [1e20, 1e20], [0.75, 0.75]),
        (BudgetBox([0.1] * 3, 1, 0.3), [1, 2, 3], [0.1] * 3),
        (Ball(5), [3e200, 4e200], [3, 4]),
        (Ball(0), [0, 0], [0, 0]),
        (Inverter(5, 0, 5), [3e200, 4e200], [3, 4]),
        (Inverter(5, 3, 3), [0, -9], [3, -4]),
        (Inverter(5, 3, 9, 4, 9), [0, 0], [3, 4]),
        (Inverter(0, 0, 1), [1, 1], [0, 0]),
        (Projection(np.abs), [-1, 2], [1, 2]),
    ],
)
def test_far_points_and_degenerate_sets(region, point, nearest):
    assert region.project(np.array(point, float)) == pytest.approx(nearest, abs=1e-15)


@pytest.mark.parametrize("region", [Binary(), *(case[0] for case in CASES.values())])
def test_a_nan_is_not_hidden(region):
    assert np.isnan(region.project(np.array([np.nan, 1, 2, 3]))).any()


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_row_has_the_same_bits_alone_among_others_and_block_by_block(order):
    rng = np.random.default_rng(4)
    blocks = [(case[0], 4) for case in CASES.values()]
    blocks += [(random_inverter(rng)[0], 2) for _ in range(20)]
    blocks += [(Binary(), 3), (Box(0, 1), 37), (Box(-1, -0.0), 1), (Simplex(), 150)]
    blocks += [(Projection(lambda x: np.maximum(x, 1, out=x)), 3)]
    sets, sizes = zip(*(blocks[i] for i in rng.permutation(len(blocks))), strict=True)
    product = Product(sets, sizes)
    rows = rng.normal(size=(19, sum(sizes))) * rng.choice([0, 1, 3], size=(19, sum(sizes)))
    together = product.project_rows(np.asarray(rows, order=order))
    for row, expected in zip(rows, together, strict=True):
        parts = zip(sets, np.split(row, np.cumsum(sizes)[:-1]), strict=True)
        by_block = np.concatenate([region.project(part) for region, part in parts])
        assert by_block.tobytes() == product.project(row).tobytes() == expected.tobytes()


def test_a_product_combines_its_sets_properties():
    assert Product([Ball(3), Box(-2, 1)], [2, 4]).norm_bound(6) == 5
    assert Product([Ball(3), Box()], [2, 4]).convex
    assert not Product([Ball(3), Binary()], [2, 4]).convex


def test_a_subclass_keeps_its_own_projection_in_a_product():
    class Integers(Box):
        def project(self, point):
            return super().project(point).round()

    assert Product([Integers(0, 5)], [2]).project(np.array([1.4, 9])).tolist() == [1, 5]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Box([0, 2], 1), "empty at index 1"),
        (lambda: Box(INF), "empty"),
        (lambda: Box(math.nan), "nan"),
        (lambda: Box(None), "None"),
        (lambda: Box([0, 0], [1, 1, 1]), "2 lower bounds but 3"),
        (lambda: Ball(-1), "at least 0"),
        (lambda: Ball(1, [0, 0]).check_size(3), "2 entries"),
        (lambda: Simplex("1"), "must be a number"),
        (lambda: HalfSpace([0, 0], 1), "zero"),
        (lambda: AffineSet([[1, 1], [2, 2]], [1, 3]), "contradict"),
        (lambda: BudgetBox(1, 2, 2).check_size(3), "over the budget"),
        (lambda: BudgetBox(0, [1, 1], 3, equality=True), "under the budget"),
        (lambda: Inverter(1, 0.8, 1, 0.8), "need a rating"),
        (lambda: Product([Box(), Inverter(1, 0, 1)], [1, 3]), "block 1: .*2, not 3"),
        (lambda: Product([Box()], [1, 1]), "1 sets for 2 blocks"),
        (lambda: Projection(np.sum).project(np.ones(2)), "shape"),
        (lambda: Projection(lambda x: None).project(np.ones(2)), "returned None"),
        (lambda: Projection(lambda x: x * math.nan).project(np.ones(2)), "finite"),
    ],
)
def test_empty_sets_and_bad_parameters_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
