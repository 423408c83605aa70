"""Arrays, edge lists and files that a scenario gives inline or names by path."""

import hashlib
import math
import os
from collections.abc import Collection
from pathlib import Path

import numpy as np

from dli import limits
from dli.errors import InputError, suggestion
from dli.inputs import read_array, read_pairs
from dli.inputs.containers import Labels
from dli.inputs.matrices import read_captions
from dli.inputs.pairs import known_id
from dli.numerics.arrays import Matrix


class Sources:
    """Reads a scenario's data, and remembers under which key it found what.

    `files` lets a scenario be saved with all that it needs. `digests` lets two hosts check that
    they hold the same data, however each has it stored.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = Path(os.path.normpath(folder.absolute()))
        self.files: dict[str, Path] = {}
        # The keys of those that were read as arrays.
        self.array_keys: set[str] = set()
        # What follows the path in a key's value, such as the `:build` of a Python entry.
        self.suffixes: dict[str, str] = {}
        # Files that no key names, such as a Python problem's modules. They lie in `folder`.
        self.companions: set[Path] = set()
        self.digests: dict[str, str] = {}
        # The labels of arrays that were given in Python.
        self.labels: dict[str, Labels] = {}

    def file(self, name: str | os.PathLike[str], key: str) -> Path:
        path = self.folder / os.path.expanduser(os.fspath(name).strip().replace("\\", "/"))  # noqa: PTH111
        if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on an overlong name)
            raise InputError(
                f"there is no file {str(path)!r}; paths are relative to the scenario's folder",
                key=key,
            )
        if ".." in path.parts:
            # Only the file system knows where that leads from a linked folder.
            path = path.parent.resolve() / path.name
        self.files[key] = path
        return path

    def array(
        self, value: object, key: str, shape: tuple[int, ...], *, finite: bool = True
    ) -> Matrix:
        """An array of this shape. A number stands for a constant one."""
        if math.prod(shape) > limits.ARRAY_NUMBERS:
            raise InputError(
                f"would hold {_shape(shape)} values; the limit is {limits.ARRAY_NUMBERS:,}", key=key
            )
        array = self._read(value, key, finite, shape[0] if len(shape) == 1 else None)
        if array.ndim == 0:
            array = np.full(shape, array)
        elif len(shape) == 1 and array.size == shape[0] == max(array.shape):
            array = array.reshape(shape)
        if array.shape != shape:
            raise self._misfit(array, f"{_shape(shape)} are needed", key)
        return self._noted(array, key)

    def rows(self, value: object, key: str, width: int) -> Matrix:
        """One vector of `width` values, or one per row."""
        array = self._read(value, key, True, width if width != 2 else None)
        if array.ndim == 0:
            array = np.full((1, width), array)
        elif array.size == width == max(array.shape):
            array = array.reshape(1, width)
        if array.ndim != 2 or array.shape[1] != width or not len(array):
            raise self._misfit(array, f"{width} are needed, or rows of {width}", key)
        return self._noted(array, key)

    def any_shape(self, value: object, key: str, *, finite: bool = True) -> Matrix:
        """An array whose shape the caller will judge."""
        array = self._read(value, key, finite, None)
        return self._noted(array, key).reshape(array.shape)

    def pairs(
        self, value: object, key: str, known: Collection[str] | None = None
    ) -> list[tuple[str, str]]:
        """Pairs of names, each of them in `known` if that is given."""
        if isinstance(value, str | os.PathLike):
            return read_pairs(self.file(value, key), known)
        if not isinstance(value, list | tuple):
            raise InputError("should be a list of pairs, such as [[a, b], [b, c]]", key=key)
        return [_pair(pair, f"{key}.{place}", known) for place, pair in enumerate(value)]

    def _read(self, value: object, key: str, finite: bool, length: int | None) -> Matrix:
        """`length` settles whether a line such as `1,5` is one value or two."""
        if isinstance(value, os.PathLike) or (isinstance(value, str) and _is_path(value)):
            try:
                array = read_array(self.file(value, key), vector_length=length)
            except InputError as error:
                if error.file is None:
                    raise
                raise InputError(str(error), key=key) from None
            self.array_keys.add(key)
        else:
            array = _inline(value, key)
        bad = np.isnan(array) | (np.isinf(array) if finite else False)
        if bad.any():
            place = ", ".join(str(index + 1) for index in np.argwhere(np.atleast_1d(bad))[0])
            place += f" of {self.files[key].name}" if key in self.files else ""
            raise InputError(f"value {place} is {array[bad][0]}; give a finite number", key=key)
        return array

    def _noted(self, array: Matrix, key: str) -> Matrix:
        array = np.ascontiguousarray(array)
        self.digests[key] = hashlib.sha256(array.data).hexdigest()
        return array

    def _misfit(self, array: Matrix, needed: str, key: str) -> InputError:
        path = self.files.get(key)
        holder = f"{path.name} has" if path else "has"
        message = f"{holder} {_shape(array.shape)} values, where {needed}"
        if path and path.suffix.lower() != ".npy" and (text := read_captions(path).table.skipped):
            message += f"; column {text[0] + 1} holds text, so it was taken for remarks"
        return InputError(message, key=key)


def _shape(shape: tuple[int, ...]) -> str:
    return " by ".join(map(str, shape))


def _number(text: str) -> float:
    return float(text.lower().replace(".inf", "inf").replace(".nan", "nan").replace("−", "-"))


def _is_path(text: str) -> bool:
    try:
        _number(text)
    except ValueError:
        return any(character.isalpha() for character in text)
    return False


def _inline(value: object, key: str) -> Matrix:
    def numbers(item: object) -> object:
        if isinstance(item, list | tuple):
            return [numbers(inner) for inner in item]
        try:
            if item is None or np.iscomplexobj(item):  # type: ignore[arg-type]
                raise TypeError
            return _number(item) if isinstance(item, str) else np.asarray(item, np.float64)
        except (TypeError, ValueError):
            raise InputError(
                f"{item!r} is not a number; write numbers like 1.5, lists like [1, 2]", key=key
            ) from None

    parsed = numbers(value)
    try:
        return np.array(parsed, np.float64)
    except ValueError:
        raise InputError("its rows differ in length; make them all the same", key=key) from None


def _pair(pair: object, key: str, known: Collection[str] | None) -> tuple[str, str]:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(f"should be a pair such as [a, b], not {pair!r}", key=key)
    a, b = (str(name).strip() for name in pair)
    a, b = (known_id(name, known or ()) or name for name in (a, b))
    for name in (a, b):
        if known is not None and name not in known:
            raise InputError(f"unknown id {name!r}; {suggestion(name, known)}", key=key)
    return a, b
