"""Bounds on a matrix's spectrum: exact while that is quick, and safe but looser beyond."""

import math
import sys

import numpy as np

from dli.numerics.arrays import Matrix

# Every run works out its constants as it starts, and a decomposition takes this size cubed.
EXACT_SIZE = 1500


def norm_at_most(matrix: Matrix) -> float:
    """An upper bound on ‖matrix‖₂."""
    sizes = np.abs(matrix)
    largest = float(sizes.max())
    if not 0 < largest < math.inf:
        return largest
    if min(matrix.shape) > EXACT_SIZE:
        sizes /= largest
        by_sums = math.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max())
        return largest * min(by_sums, float(np.linalg.norm(sizes)))
    # Scaled, so that the squares neither overflow nor vanish.
    wide = (matrix if len(matrix) <= matrix.shape[1] else matrix.T) / largest
    return largest * math.sqrt(np.linalg.eigvalsh(wide @ wide.T)[-1])


def monotonicity_at_least(matrix: Matrix) -> float:
    """A lower bound on xᵀ matrix x over unit vectors x."""
    symmetric = matrix / 2 + matrix.T / 2
    sums = np.abs(symmetric).sum(axis=1)
    if len(matrix) > EXACT_SIZE:
        diagonal = symmetric.diagonal()
        least = float((diagonal - (sums - np.abs(diagonal))).min())  # Gershgorin's discs
    else:
        least = float(np.linalg.eigvalsh(symmetric)[0])
    # A singular matrix must not pass for strongly monotone by rounding.
    return least - sys.float_info.epsilon * (len(matrix) + 8) * float(sums.max())
