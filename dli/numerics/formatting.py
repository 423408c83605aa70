"""Numbers as people read them."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

UNKNOWN = "–"


def number(value: float | None) -> str:
    return UNKNOWN if value is None or math.isnan(value) else f"{value:.4g}"


def at_most(bound: float | None, digits: int = 4) -> str:
    """An upper bound that is still one as printed."""
    return _rounded(bound, ROUND_CEILING, digits)


def at_least(limit: float | None, digits: int = 4) -> str:
    """A lower bound that is still one as printed."""
    return _rounded(limit, ROUND_FLOOR, digits)


def _rounded(value: float | None, rounding: str, digits: int) -> str:
    if value is None or math.isnan(value):
        return UNKNOWN
    return f"{float(Context(digits, rounding).create_decimal(repr(float(value)))):.{digits}g}"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return UNKNOWN
    units = (("h", 3600, 7200), ("min", 60, 120), ("s", 1, 0.9995), ("ms", 1e-3, 0.9995e-3))
    unit, size = next(((u, size) for u, size, least in units if seconds >= least), ("µs", 1e-6))
    return f"{_three_digits(seconds / size)} {unit}"


def volume(size_bytes: float | None) -> str:
    if size_bytes is None:
        return UNKNOWN
    power = sum(size_bytes >= 999.5 * 1000**below for below in range(4))
    return f"{_three_digits(size_bytes / 1000**power)} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def _three_digits(value: float) -> str:
    return f"{value:.3g}" if value < 999 else f"{value:,.0f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
