"""The kinds of value that a scenario's keys take.

The reader hands over every scalar as the text that was typed, so the key decides what it means:
`01` is an id under `id` and a number under `rounds`.
"""

import re
from collections.abc import Mapping
from typing import Annotated, Any, TypeAlias, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WithJsonSchema,
    model_validator,
)

from dli import limits
from dli.errors import InputError, is_printable, suggestion

_SECONDS = {
    "us": 1e-6,
    "µs": 1e-6,
    "ms": 1e-3,
    "": 1.0,
    "s": 1.0,
    "min": 60.0,
    "m": 60.0,
    "h": 3600.0,
}
_BYTES_PER_SECOND = {"": 1.0} | {
    f"{prefix}{unit}": scale * size
    for prefix, scale in {
        "": 1.0,
        "k": 1e3,
        "K": 1e3,
        "M": 1e6,
        "m": 1e6,
        "G": 1e9,
        "g": 1e9,
    }.items()
    for unit, size in {"bit": 1 / 8, "bit/s": 1 / 8, "bps": 1 / 8, "B/s": 1.0, "Bps": 1.0}.items()
}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)")


def _quantity(value: object, units: Mapping[str, float], example: str) -> object:
    if not isinstance(value, str):
        return value
    match = _QUANTITY.fullmatch(value.strip())
    scale = match and units.get(match[2], units.get(match[2].lower()))
    if not match or not scale:
        raise ValueError(f"should read like {example}")
    return float(match[1]) * scale


def _keyword(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _name(value: object) -> str:
    if isinstance(value, list | tuple | dict) or value is None:
        raise ValueError("should be a name")
    name = str(value).strip()
    if not 0 < len(name) <= limits.ID_CHARACTERS or not is_printable(name):
        raise ValueError(f"should be 1 to {limits.ID_CHARACTERS} printable characters")
    return name


def _title(text: str) -> str:
    """As a name, but of any length: by default it is a file's name."""
    if not is_printable(text.strip()):
        raise ValueError("should have only printable characters")
    return text.strip()


def _whole(value: object) -> object:
    """Lets 1e3 stand for 1000."""
    try:
        return float(value) if isinstance(value, str) and "e" in value.lower() else value
    except ValueError:
        return value


def _either(*types: str) -> WithJsonSchema:
    return WithJsonSchema({"type": list(types)})


Lowered = BeforeValidator(_keyword)
Keyword: TypeAlias = Annotated[str, Lowered]
Name: TypeAlias = Annotated[str, BeforeValidator(_name), _either("string", "number")]
Title: TypeAlias = Annotated[str, AfterValidator(_title)]
Count: TypeAlias = Annotated[int, Field(ge=1), BeforeValidator(_whole)]
Finite: TypeAlias = Annotated[float, Field(allow_inf_nan=False)]
Positive: TypeAlias = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative: TypeAlias = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Seconds: TypeAlias = Annotated[
    NonNegative,
    BeforeValidator(lambda value: _quantity(value, _SECONDS, "20ms, 1.5s or 2min")),
    _either("string", "number"),
]
BytesPerSecond: TypeAlias = Annotated[
    Positive,
    BeforeValidator(lambda value: _quantity(value, _BYTES_PER_SECOND, "10Mbit/s or 250kB/s")),
    _either("string", "number"),
]
# A number, nested lists, an array, or the path of a file. `Sources` reads it.
Array: TypeAlias = Annotated[Any, _either("number", "array", "string")]
# A list of pairs of names, or the path of a file.
Pairs: TypeAlias = Annotated[Any, _either("array", "string")]

SectionT = TypeVar("SectionT", bound="Section")


class Section(BaseModel):
    """A mapping in a scenario. Keys may be in any letter case; an unknown one is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: object) -> object:
        if not isinstance(given, Mapping):
            return given
        keys: dict[str, object] = {}
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for typed, value in given.items():
            key = str(typed).strip().lower()
            if key not in known:
                raise InputError(f"unknown key; {suggestion(key, known)}", key=typed)
            if key in keys:
                raise InputError("stands twice; keep one", key=typed)
            keys[key] = value
        return {key: value for key, value in keys.items() if value is not None}

    @classmethod
    def read(cls: type[SectionT], given: object, key: str = "") -> SectionT:
        """Validate `given`, which stands under `key`, or raise its first fault as InputError."""
        try:
            return cls.model_validate(given)
        except ValidationError as faults:
            raise _first_fault(faults, given, key) from None


def _first_fault(faults: ValidationError, given: object, key: str) -> InputError:
    errors = faults.errors()
    # Where a key takes one of several forms, the form that got furthest is the one meant.
    first = _path(given, errors[0]["loc"], errors[0]["type"])
    candidates = [(_path(given, e["loc"], e["type"]), e) for e in errors]
    candidates = [(path, e) for path, e in candidates if path[: len(first)] == first]
    path, error = max(
        candidates,
        key=lambda candidate: (len(candidate[0]), "error" in candidate[1].get("ctx", {})),
    )
    where = [key, *path]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return InputError(cause.message, key=".".join(filter(None, [*where, cause.key])))
    if error["type"] == "missing":
        return InputError("is missing; add it", key=".".join(filter(None, where)))
    wanted = dict.fromkeys(_wanted(e) for at, e in candidates if at == path)
    found = repr(error["input"])
    found = found if len(found) < 60 else f"{found[:57]}..."
    return InputError(
        f"should {' or '.join(wanted)}, not {found}", key=".".join(filter(None, where))
    )


def _wanted(error: Mapping[str, Any]) -> str:
    if error["type"] in ("model_type", "dict_type"):
        return "be a mapping of keys to values"
    text = str(error["msg"]).removeprefix("Value error, ").removeprefix("Input ")
    return (
        text.removeprefix("should ")
        .split(", unable to")[0]
        .replace("a valid integer", "a whole number")
        .replace("valid ", "")
    )


def _path(given: object, location: tuple[int | str, ...], fault: str) -> list[str]:
    """The keys that lead to a fault, without the names that pydantic gives a union's forms."""
    path = []
    for part in location:
        if isinstance(given, Mapping):
            values = {str(key).strip().lower(): value for key, value in given.items()}
            if str(part).lower() in values or (fault == "missing" and part == location[-1]):
                path.append(str(part))
                given = values.get(str(part).lower())
        elif isinstance(given, list | tuple) and isinstance(part, int) and part < len(given):
            path.append(str(part))
            given = given[part]
    return path
