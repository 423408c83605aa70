"""The feasible sets U_i, each with its exact Euclidean projection."""

from dli.sets.balls import Ball, L1Ball
from dli.sets.base import FeasibleSet, Projection
from dli.sets.boxes import Binary, Box, BudgetBox, Simplex
from dli.sets.inverter import Inverter
from dli.sets.linear import AffineSet, HalfSpace

__all__ = [
    "AffineSet",
    "Ball",
    "Binary",
    "Box",
    "BudgetBox",
    "FeasibleSet",
    "HalfSpace",
    "Inverter",
    "L1Ball",
    "Projection",
    "Simplex",
]
