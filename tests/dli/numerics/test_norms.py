import numpy as np
import pytest

from dli.numerics.norms import squared_distances


@pytest.mark.parametrize("shape", [(3, 5), (70, 1000), (3, 70_001)])
def test_a_rows_distance_is_right_and_has_the_same_bits_alone(shape):
    rows, origin = np.random.default_rng(0).normal(size=(2, *shape))
    for point in (None, origin, origin[0]):
        together = squared_distances(rows, point)
        origins = np.broadcast_to(0.0 if point is None else point, shape)
        assert together == pytest.approx(np.linalg.norm(rows - origins, axis=1) ** 2)
        assert together.tolist() == [
            squared_distances(r[None], o)[0] for r, o in zip(rows, origins, strict=True)
        ]
