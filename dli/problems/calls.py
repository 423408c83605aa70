"""Calls to a user's functions: they get copies, and what they return is checked."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from types import TracebackType
from typing import Any, TypeAlias

import numpy as np

from dli.errors import InputError
from dli.numerics.arrays import Matrix, Vector

Function: TypeAlias = Callable[..., Any]


def no_exit() -> "_NoExit":
    """Makes `sys.exit`, a cancellation and their like ordinary errors. Ctrl-C alone passes.

    They are then reported, rather than ending the process or one of its tasks.
    """
    return _NoExit()


# Not a generator, which could not tell a user's GeneratorExit from its own closing.
class _NoExit:
    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, stop: BaseException | None, trace: TracebackType | None) -> None:
        if stop is None or isinstance(stop, Exception | KeyboardInterrupt):
            return
        deed = f"raised {stop!r}"
        if isinstance(stop, SystemExit):
            deed = f"called sys.exit({'' if stop.code is None else stop.code})"
        raise RuntimeError(f"the code {deed}").with_traceback(trace) from None


def parameters_of(function: Function) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # written in C
        return {}


class Call:
    """`function` in a `role` such as "block_map(i, u)", with the keywords `fixed`.

    Of the `offers`, it is passed those that it names among its parameters.
    """

    def __init__(
        self,
        function: Function,
        role: str,
        offers: tuple[str, ...] = ("step",),
        fixed: Mapping[str, object] | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"{role} should be a function, not {function!r:.60}")
        self._function = function
        self._fixed = dict(fixed or {})
        code = getattr(function, "__code__", None)
        place = f" ({Path(code.co_filename).name}, line {code.co_firstlineno})" if code else ""
        self._name = role + place
        named = parameters_of(function)
        self.takes = tuple(name for name in offers if name in named and name not in self._fixed)
        if named or code:
            keywords = dict.fromkeys([*self.takes, *self._fixed])
            try:
                inspect.signature(function).bind(*role.split(","), **keywords)
            except TypeError as error:
                raise InputError(f"cannot call {self._name}: {error}") from None

    def number(self, *arguments: object, **offered: object) -> float:
        result = self._numbers(arguments, offered)
        if result.size != 1:
            raise ValueError(f"{self._name} returned {result.size} numbers; return one")
        return float(result.item())

    def vector(self, size: int | None, *arguments: object, **offered: object) -> Vector:
        """`size` finite numbers, or any count if it is None. A row or a column will do."""
        result = self._numbers(arguments, offered)
        if size not in (None, result.size) or sum(length > 1 for length in result.shape) > 1:
            due = "a flat array" if size is None else f"{size} number{'s' * (size > 1)}"
            raise ValueError(f"{self._name} returned shape {result.shape}; return {due}")
        return self._finite(result.reshape(-1))

    def matrix(self, shape: tuple[int, int], *arguments: object, **offered: object) -> Matrix:
        result = np.atleast_2d(self._numbers(arguments, offered))
        if result.shape != shape:
            raise ValueError(f"{self._name} returned shape {result.shape}; return {shape}")
        return self._finite(result)

    def _numbers(self, arguments: tuple[object, ...], offered: Mapping[str, object]) -> Matrix:
        copies = [value.copy() if isinstance(value, np.ndarray) else value for value in arguments]
        with no_exit():
            result = self._function(
                *copies, **{name: offered[name] for name in self.takes}, **self._fixed
            )
        try:
            return np.asarray(result).astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            message = f"{self._name} returned {result!r:.60}; return real numbers"
            raise TypeError(message) from None

    def _finite(self, result: Matrix) -> Matrix:
        # A projection would clip an infinity to a bound, and hide the fault.
        if not np.isfinite(result).all():
            raise ValueError(
                f"{self._name} returned the non-finite value {result[~np.isfinite(result)][0]}; "
                "if the run diverges, lower control.eta"
            )
        return result
