"""Measured quantities that a problem holds between limits, for those who watch a run."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Gauge:
    """The live page and the metrics show its extremes over all meters, against its limits."""

    # In a metric's label, with the unit: `voltage_pu`.
    name: str
    title: str
    unit: str
    lower: float | None
    upper: float | None
