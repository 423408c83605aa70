"""What the ledger is told of a step, and what it observes there."""

from collections.abc import Sequence
from typing import NamedTuple

from dli.numerics.arrays import Indices, Matrix, Vector
from dli.sets.shared import SharedLimits
from dli.solvers.stepping import GroupProgress


class Vectors(NamedTuple):
    """What a group shows under full telemetry."""

    coordinates: Indices
    blocks: Vector
    next_blocks: Vector
    replicas: Matrix
    # Each member's measurements, where there is a plant.
    measured: Sequence[Vector] = ()


class Report(NamedTuple):
    """One group's account of one step."""

    members: Indices
    norms: Matrix
    vectors: Vectors | None
    # Whether the group began the step without its saved state.
    cold: bool = False
    progress: GroupProgress | None = None
    # Whether the group computed an earlier step again, and got another result.
    unrepeatable: bool = False


class Observation(NamedTuple):
    """What only full telemetry can tell."""

    error: float | None = None
    objective: float | None = None
    violation: float | None = None
    lyapunov: float | None = None
    u: Vector | None = None
    errors: Vector | None = None
    # In step 0 of a closed loop: what the plant was given, and its violation.
    first: Vector | None = None
    first_violation: float | None = None
    limits: SharedLimits | None = None
