"""Calls to a user's functions: they get copies, and what they return is checked."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dli.errors import InputError, no_exit
from dli.numerics.arrays import Matrix, Vector, lost_in_conversion
from dli.problems.conditions import Conditions
from dli.problems.state import checked_state
from dli.problems.views import OUT_OF_REACH, View
from dli.user_modules import current_folder

Function: TypeAlias = Callable[..., Any]
# What any function that runs in an agent's update may ask for.
AGENT_OFFERS = ("step", "measured")
# What any function may ask for about the blocks that its agent holds, with a value per agent.
_FRESHNESS = ("ages", "stale")
_NO_AGENT = Conditions.neutral(0, 0)


def parameters_of(function: Function) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # written in C
        return {}


def asks_for(function: Function, name: str) -> bool:
    """Whether the function has this parameter, and no value of its own for it."""
    parameter = parameters_of(function).get(name)
    return bool(parameter and (parameter.default is parameter.empty or parameter.default is None))


def require_plant(calls: Iterable["Call | None"], has_plant: bool) -> None:
    for call in calls:
        if call and call.needs_plant and not has_plant:
            raise InputError(f"{call.name} takes `measured`, but the scenario has no `plant`")


class Call:
    """`function` in a `role` such as "block_map(i, u)", with the keywords `fixed`.

    Of the `offers`, it is passed those that it names among its parameters. Where the role has a
    view `u`, a parameter named `blocks` gets that view cut into the agents' blocks. A call's
    keyword `at` has the `Conditions` that `step`, `measured`, `ages` and `stale` are taken from.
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
        self._modules = current_folder()
        self._fixed = dict(fixed or {})
        code = getattr(function, "__code__", None)
        place = f" ({Path(code.co_filename).name}, line {code.co_firstlineno})" if code else ""
        self.name = role + place
        named, count = parameters_of(function), 0 if role.endswith("()") else role.count(",") + 1
        self.takes = tuple(name for name in offers if name in named and name not in self._fixed)
        if not asks_for(function, "measured") or "measured" in list(named)[:count]:
            self.takes = tuple(name for name in self.takes if name != "measured")
        # With `measured=None`, it runs with or without a plant.
        self.needs_plant = "measured" in self.takes and named["measured"].default is not None
        self._has_view = role.endswith("u)")
        cut = self._has_view and asks_for(function, "blocks") and "blocks" not in self._fixed
        in_place_of_u = cut and list(named).index("blocks") < count
        # A function that could run before `blocks` had a meaning still gets the flat vector there.
        self._misnamed = (
            in_place_of_u
            and named["blocks"].kind is not inspect.Parameter.KEYWORD_ONLY
            and "state" not in self.takes
        )
        self._takes_blocks = cut and not self._misnamed
        self._count = count - (in_place_of_u and self._takes_blocks)
        free = [name for name in list(named)[self._count :] if name not in self._fixed]
        self.about_ages = [n for n in _FRESHNESS if n in free and asks_for(function, n)]
        if named or code:
            keywords = dict.fromkeys([*self.takes, *self._fixed, *["blocks"] * self._takes_blocks])
            keywords |= dict.fromkeys(self.about_ages)
            try:
                inspect.signature(function).bind(*range(self._count), **keywords)
            except TypeError as error:
                raise InputError(f"cannot call {self.name}: {error}") from None

    def __call__(self, *arguments: object, at: Conditions = _NO_AGENT, **offered: Any) -> Any:
        """What the function returns for copies of the arguments, unchecked."""
        keywords = {
            name: offered[name] if name in offered else _copy(getattr(at, name))
            for name in (*self.takes, *self.about_ages)
        }
        if self._takes_blocks or self._misnamed:
            keywords |= self._blocks_of(arguments[-1])
        with self._modules, no_exit():
            return self._function(*map(_copy, arguments[: self._count]), **keywords, **self._fixed)

    def number(self, *arguments: object, **offered: Any) -> float:
        result = self._numbers(self(*arguments, **offered))
        if result.size != 1:
            raise ValueError(f"{self.name} returned {result.size} numbers; return one")
        return float(result.item())

    def vector(self, size: int | None, *arguments: object, **offered: Any) -> Vector:
        """`size` finite numbers, or any count if it is None. A row or a column will do."""
        return self._vector(size, self(*arguments, **offered), arguments)

    def as_computed(
        self, size: int | None, *arguments: object, **offered: Any
    ) -> NDArray[np.floating[Any]]:
        """As `vector`, but in float32 or float16 if the function returns that."""
        returned = self(*arguments, **offered)
        vector, kind = self._vector(size, returned, arguments), np.asarray(returned).dtype
        return vector.astype(kind) if kind.char in "ef" else vector

    def vector_and_state(
        self, size: int, *arguments: object, **offered: Any
    ) -> tuple[Vector, dict[str, Any]]:
        """As `vector`, from a function that also returns its next private state."""
        result = self(*arguments, **offered)
        if not (isinstance(result, tuple) and len(result) == 2):
            raise TypeError(f"{self.name} takes `state`, so it must return (block, state)")
        block = self._vector(size, result[0], arguments)
        try:
            return block, checked_state(result[1])
        except (TypeError, ValueError) as error:
            reach = f"; {OUT_OF_REACH}" * (isinstance(error, ValueError) and _partial(arguments))
            raise type(error)(f"after {self.name}, {error}{reach}") from None

    def matrix(self, shape: tuple[int, int], *arguments: object, **offered: Any) -> Matrix:
        result = np.atleast_2d(self._numbers(self(*arguments, **offered)))
        if result.shape != shape:
            raise ValueError(f"{self.name} returned shape {result.shape}; return {shape}")
        return self._finite(result, arguments)

    def _blocks_of(self, view: object) -> dict[str, object]:
        assert isinstance(view, View)
        assert view.cuts
        if self._takes_blocks:
            return {"blocks": view.blocks()}
        if len(view) > len(view.cuts.sizes):
            self._misnamed = False
            warnings.warn(
                f"in {self.name}, `blocks` stands in the place of u, so it gets the flat vector; "
                "for a list of blocks, write `u, blocks` or `*, blocks`",
                stacklevel=1,
            )
        return {}

    def _vector(self, size: int | None, returned: object, arguments: tuple[object, ...]) -> Vector:
        result = self._numbers(returned)
        if size not in (None, result.size) or sum(length > 1 for length in result.shape) > 1:
            due = "a flat array" if size is None else f"{size} number{'s' * (size > 1)}"
            raise ValueError(f"{self.name} returned shape {result.shape}; return {due}")
        return self._finite(result.reshape(-1), arguments)

    def _numbers(self, result: object) -> Matrix:
        if lost := lost_in_conversion(result):
            raise ValueError(f"{self.name} returned {lost}")
        try:
            return np.asarray(result).astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            message = f"{self.name} returned {result!r:.60}; return real numbers"
            raise TypeError(message) from None

    def _finite(self, result: Matrix, arguments: tuple[object, ...]) -> Matrix:
        # A projection would clip an infinity to a bound, and hide the fault.
        if np.isfinite(result).all():
            return result
        value = result[~np.isfinite(result)][0]
        advice = "; if the run diverges, lower control.eta" * self._has_view
        if np.isnan(value) and _partial(arguments):
            advice = f"; {OUT_OF_REACH}"
        raise ValueError(f"{self.name} returned the non-finite value {value}{advice}")


def _copy(argument: object) -> object:
    if isinstance(argument, View):
        return argument.whole()
    return argument.copy() if isinstance(argument, np.ndarray) else argument


def _partial(arguments: tuple[object, ...]) -> bool:
    """Whether the function was given a view that lacks some blocks."""
    return any(isinstance(each, View) and bool(np.isnan(each).any()) for each in arguments)
