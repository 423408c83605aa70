"""`dli.plant`: a plant as a Python function with state."""

import pickle
from collections.abc import Mapping, Sequence

import numpy as np

from dli.errors import InputError, RunError, describe, listing
from dli.numerics.arrays import Vector, lost_in_conversion
from dli.problems.calls import Call, Function
from dli.user_modules import current_folder


def plant(respond: Function, state: object = None) -> "Plant":
    """A plant for the scenario's key `plant`.

    `respond(step, blocks, state)` gets the agents' decisions as a list, and returns
    `(measurements, next_state)`. The measurements have an entry per agent, a number or a flat
    array: in a list, or in a dict by id. An agent's function gets its own by naming `measured`.

    >>> def respond(step, blocks, levels):
    ...     levels = 0.9 * levels + np.concatenate(blocks)
    ...     return levels, levels
    >>> dli.plant(respond, state=np.zeros(4))

    state: the initial state, which may be anything that can be pickled. It is saved with each step,
        so keep in it all that `respond` must remember, random generators included.
    """
    return Plant(Call(respond, "respond(step, blocks, state)", ()), state)


class Plant:
    """What `dli.plant` returns. It keeps nothing between steps: its state goes in and out as bytes.

    The state is pickled in a simulation too, so that it behaves as it does on a network.
    """

    def __init__(self, respond: Call, state: object) -> None:
        self._respond = respond
        self._modules = current_folder()
        # Whether the agents can cope with a measurement that is not finite.
        self.may_misread = False
        try:
            self.first_state = self._packed(state)
        except TypeError as error:
            raise InputError(str(error)) from None

    def respond(
        self, step: int, decisions: Mapping[str, Vector], state: bytes, sizes: Sequence[int] = ()
    ) -> tuple[list[Vector], bytes]:
        """Each agent's measurements, and the next state. Raises RunError.

        `decisions` has every agent's, in order. `sizes` are those of the earlier measurements.
        """
        try:
            with self._modules:
                unpacked = pickle.loads(state)
            result = self._respond(step, [each.copy() for each in decisions.values()], unpacked)
            if not (isinstance(result, tuple) and len(result) == 2):
                raise TypeError(f"{self._respond.name} must return (measurements, state)")
            measurements = _measurements(result[0], list(decisions), sizes)
            for name, values in zip(decisions, measurements, strict=True):
                if not (self.may_misread or np.isfinite(values).all()):
                    raise ValueError(f"agent {name!r} measures {values[~np.isfinite(values)][0]}")
            return measurements, self._packed(result[1])
        except Exception as error:
            raise RunError(f"the plant failed at step {step}: {describe(error)}") from error

    def _packed(self, state: object) -> bytes:
        try:
            with self._modules:
                return pickle.dumps(state, protocol=4)
        except Exception as error:
            raise TypeError(
                f"the plant's state cannot be saved ({error}); keep only data in it"
            ) from None


def _measurements(given: object, ids: Sequence[str], sizes: Sequence[int]) -> list[Vector]:
    if lost := not isinstance(given, Mapping | list | tuple) and lost_in_conversion(given):
        raise ValueError(f"its measurements are {lost}")
    if hasattr(given, "loc") and set(map(str, getattr(given, "index", ()))) == set(ids):
        given = {label: given.loc[label] for label in given.index}  # type: ignore[attr-defined]
    if isinstance(given, Mapping):
        by_id = {str(key): value for key, value in given.items()}
        if by_id.keys() != set(ids):
            raise ValueError(
                f"its measurements are for {listing(map(repr, by_id))}, and the agents are "
                f"{listing(map(repr, ids))}"
            )
        entries = [by_id[name] for name in ids]
    else:
        entries = list(given if isinstance(given, list | tuple) else np.atleast_1d(given))  # type: ignore[call-overload]
    if len(entries) != len(ids):
        raise ValueError(
            f"it gave {len(entries)} measurements for {len(ids)} agents; give one each"
        )
    vectors = list(map(_vector, entries, ids))
    for name, vector, size in zip(ids, vectors, sizes, strict=False):
        if len(vector) != size:
            raise ValueError(f"agent {name!r} measures {len(vector)} values, and earlier {size}")
    return vectors


def _vector(entry: object, name: str) -> Vector:
    try:
        array = np.asarray(entry).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        array = None
    if array is None or lost_in_conversion(entry) or sum(side > 1 for side in array.shape) > 1:
        raise ValueError(f"agent {name!r} measures {entry!r:.60}; give a number or a flat array")
    return array.reshape(-1)
