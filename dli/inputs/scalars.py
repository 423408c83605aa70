"""YAML scalars, which stay as typed until someone knows what they should be."""

import re

_BOOLEANS = {"true": True, "True": True, "TRUE": True}
_BOOLEANS |= {"false": False, "False": False, "FALSE": False}
# Python refuses to convert decimal integers of thousands of digits; those become floats.
_DECIMAL = re.compile(r"[-+]?[0-9]{1,600}")
_OCTAL_OR_HEX = re.compile(r"0o[0-7]+|0x[0-9a-fA-F]+")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)")


class Plain(str):
    """A scalar written without quotes: `01` may be an id or a number."""

    __slots__ = ()


def typed(value: object) -> object:
    """The value with each `Plain` in it read by the YAML 1.2 core schema."""
    if isinstance(value, dict):
        return {key: typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [typed(item) for item in value]
    return _resolved(str(value)) if isinstance(value, Plain) else value


def _resolved(text: str) -> object:
    if _DECIMAL.fullmatch(text):
        return int(text)
    if _OCTAL_OR_HEX.fullmatch(text):
        return int(text, 0)
    if _FLOAT.fullmatch(text):
        return float(text)
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    return _BOOLEANS.get(text, text)
