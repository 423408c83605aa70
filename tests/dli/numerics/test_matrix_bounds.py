import numpy as np
import pytest

from dli.numerics import matrix_bounds
from dli.numerics.matrix_bounds import monotonicity_at_least, norm_at_most


@pytest.mark.parametrize("scale", [0, 1e-200, 1, 1e200])
@pytest.mark.parametrize("shape", [(1, 6), (6, 2), (7, 7)])
def test_the_norm_of_a_small_matrix_is_exact_at_any_scale(shape, scale):
    matrix = np.random.default_rng(0).normal(size=shape)
    expected = scale * np.linalg.norm(matrix, 2)
    assert norm_at_most(scale * matrix) == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize("seed", range(5))
def test_the_bounds_for_large_matrices_are_on_the_safe_side(seed, monkeypatch):
    monkeypatch.setattr(matrix_bounds, "EXACT_SIZE", 3)
    matrix = np.random.default_rng(seed).normal(size=(8, 8)) + 20 * np.eye(8)
    assert 1 <= norm_at_most(matrix) / np.linalg.norm(matrix, 2) < 2
    assert 0 < monotonicity_at_least(matrix) <= np.linalg.eigvalsh(matrix + matrix.T)[0] / 2


@pytest.mark.parametrize("seed", range(10))
def test_a_singular_matrix_is_not_strongly_monotone(seed):
    factor = np.random.default_rng(seed).normal(size=(5, 4))
    assert -1e-12 < monotonicity_at_least(factor @ factor.T) <= 0
