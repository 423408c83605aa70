"""YAML and JSON, built from the parser's events so that no scalar is converted on the way."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import yaml

from dli import limits
from dli.errors import InputError
from dli.inputs.scalars import Plain
from dli.inputs.text import UNDECODED, decode, line_error, line_of, require_decoded, shown

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_CORE = "tag:yaml.org,2002:"
_TEXT_TAGS = frozenset({"!", _CORE + "str"})
_PLAIN_TAGS = frozenset(_CORE + name for name in ("int", "float", "bool", "null"))
_TAGS = {None, _CORE + "seq", _CORE + "map", *_TEXT_TAGS, *_PLAIN_TAGS}
# The parser takes no lone surrogates, so a private-use character stands in for undecoded bytes.
_STAND_IN = "\U0010fffd"
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ud800-\udfff\ufffe\uffff]")
_JSON_START = re.compile(r'\s*(\{\s*"|\[)')
_JSONC_START = re.compile(r"\s*(\{|\[|//|/\*)")
_STRING_OR_COMMENT = re.compile(r'("(?:[^"\\\n]|\\.)*+"?)|//.*|/\*(?s:.*?)(?:\*/|\Z)')
_JSON_ESCAPE = re.compile(r"\\ud[89ab]\w\w\\ud[c-f]\w\w|\\.", re.IGNORECASE)
# YAML indents with no tabs, and has three line breaks that are ordinary characters to JSON.
_JSON_AS_YAML = str.maketrans({"\t": " ", "\x85": r"\N", "\u2028": r"\L", "\u2029": r"\P"})
# Text copied from a web page often has no-break spaces in its indents and after its keys.
_LINE_START = re.compile(r"^[- \u00a0]*(\w+:[ \u00a0]+)?", re.MULTILINE)
_SPACE_ONLY = re.compile(r"^[ \t]+(?=#|$)", re.MULTILINE)
_TOO_DEEP = f"nested deeper than the limit of {limits.YAML_DEPTH} levels"


def read_yaml(path: Path) -> object:
    """Dicts with `str` keys, lists, None, and every other scalar as the text that was typed."""
    return _parse(decode(path, limits.YAML_BYTES), path)


def parse_yaml(text: str, origin: str) -> object:
    """As `read_yaml`, for text that messages attribute to `origin`."""
    return _parse(text, origin)


def _parse(text: str, origin: Path | str) -> object:
    _refuse_json_comments(text, origin)
    text = _for_parser(text)
    if control := _CONTROL.search(text):
        message = f"the control character {control[0]!r} is not allowed; delete it"
        raise line_error(message, origin, line_of(text, control.start()))
    try:
        return _Builder(yaml.parse(text, _LOADER), origin).document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, origin) from None


def _refuse_json_comments(text: str, origin: Path | str) -> None:
    """YAML would take such a comment for part of a value, or blame the indentation."""
    if not (_JSONC_START.match(text) and ("//" in text or "/*" in text)):
        return
    comment = next((found for found in _STRING_OR_COMMENT.finditer(text) if not found[1]), None)
    bare = _STRING_OR_COMMENT.sub(lambda found: found[1] or " ", text)
    if comment and _is_json(re.sub(r",(?=\s*[]}])", "", bare)):
        message = f"JSON has no comments; delete {shown(comment[0])}, or use YAML and '#'"
        raise line_error(message, origin, line_of(text, comment.start()))


def _for_parser(text: str) -> str:
    """The text without what means nothing to its author but would trip the parser."""
    text = UNDECODED.sub(_STAND_IN, text)
    if "\u00a0" in text:
        text = _LINE_START.sub(lambda start: start[0].replace("\u00a0", " "), text)
    if "\t" in text:
        text = _SPACE_ONLY.sub(lambda space: space[0].replace("\t", " "), text)
    if _JSON_START.match(text) and _is_json(text):
        text = _JSON_ESCAPE.sub(_joined_surrogates, text.translate(_JSON_AS_YAML))
    return text


def _is_json(text: str) -> bool:
    try:
        json.loads(text, parse_int=len, parse_float=len, object_pairs_hook=len)
    except (ValueError, RecursionError):
        return False
    return True


def _joined_surrogates(escape: re.Match[str]) -> str:
    return str(json.loads(f'"{escape[0]}"')) if len(escape[0]) > 2 else escape[0]


def _syntax_error(error: yaml.MarkedYAMLError, text: str, origin: Path | str) -> InputError:
    lines = text.rstrip("\n").split("\n")
    number = min(error.problem_mark.line + 1 if error.problem_mark else 1, len(lines))
    line = lines[number - 1]
    if "nesting depth" in str(error.problem):
        # The scanner looks ahead, and may meet its own limit before the builder meets ours.
        return line_error(_TOO_DEEP, origin, number)
    if re.match(r"[ -]*\t", line):
        return line_error("a tab is used to indent; YAML allows only spaces", origin, number)
    message = f"{error.problem} in {shown(line.strip())}"
    if error.context and error.context_mark and error.context_mark.line + 1 < number:
        message += f", {error.context} that starts on line {error.context_mark.line + 1}"
    if "mapping values" in message or "expected key" in message:
        message += "; check the indentation, and quote text that contains ': '"
    elif "escape" in message or "hexdecimal" in message:
        message += "; write a path with / or in single quotes"
    return line_error(message, origin, number)


class _Anchor(NamedTuple):
    value: object
    values: int
    levels: int


class _Builder:
    """Turns events into values. It measures aliases, and expands them only if the whole fits."""

    def __init__(self, events: Iterator[yaml.Event], origin: Path | str):
        self._events = events
        self._origin = origin
        self._anchors: dict[str, _Anchor] = {}
        self._count = 0
        self._deepest = 0

    def document(self) -> object:
        document = None
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self._value(next(self._events), 0)
                if value is not None and document is not None:
                    raise self._error("a second document starts here; keep one in a file", event)
                document = document if value is None else value
        return _unshared(document) if self._anchors else document

    def _value(self, event: yaml.Event, depth: int) -> object:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(f"*{event.anchor} names no complete &anchor above it", event)
            anchor = self._anchors[event.anchor]
            self._admit(anchor.values, depth + anchor.levels, event)
            return anchor.value
        assert isinstance(event, yaml.ScalarEvent | yaml.CollectionStartEvent)
        if not event.anchor:
            return self._node(event, depth)
        count, deepest, self._deepest = self._count, self._deepest, depth
        value = self._node(event, depth)
        self._anchors[event.anchor] = _Anchor(value, self._count - count, self._deepest - depth)
        self._deepest = max(self._deepest, deepest)
        return value

    def _node(self, event: yaml.ScalarEvent | yaml.CollectionStartEvent, depth: int) -> object:
        self._admit(1, depth, event)
        if event.tag not in _TAGS:
            tag = str(event.tag).replace(_CORE, "!!")
            raise self._error(f"the tag {shown(tag)} is not supported; write plain values", event)
        if isinstance(event, yaml.ScalarEvent):
            return self._scalar(event)
        if isinstance(event, yaml.SequenceStartEvent):
            return [self._value(item, depth + 1) for item in self._children()]
        return self._mapping(depth + 1)

    def _children(self) -> Iterator[yaml.Event]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _scalar(self, event: yaml.ScalarEvent) -> str | None:
        text = event.value
        if _STAND_IN in text:
            require_decoded(text.replace(_STAND_IN, "\udc80"), self._origin, _line(event))
        if event.tag in _TEXT_TAGS or (event.style and event.tag not in _PLAIN_TAGS):
            return text
        return None if text in _NULLS else Plain(text)

    def _mapping(self, depth: int) -> dict[str, object]:
        mapping: dict[str, object] = {}
        lines: dict[str, int] = {}
        for event in self._children():
            key = self._key(event, depth)
            if key in lines:
                message = f"the key {shown(key)} is already given on line {lines[key]}; keep one"
                raise self._error(message, event)
            lines[key] = _line(event)
            value = self._value(next(self._events), depth)
            if key == "<<" and isinstance(event, yaml.ScalarEvent) and not event.style:
                self._merge(value, mapping, event)
            else:
                mapping[key] = value
        return mapping

    def _key(self, event: yaml.Event, depth: int) -> str:
        key = self._value(event, depth)
        if isinstance(event, yaml.ScalarEvent):
            return event.value
        if not isinstance(key, str):
            raise self._error("a key must be a name, not a list or a mapping", event)
        return str(key)

    def _merge(self, value: object, mapping: dict[str, object], event: yaml.Event) -> None:
        for source in value if isinstance(value, list) else [value]:
            if not isinstance(source, dict):
                raise self._error("<< takes a mapping or a list of mappings", event)
            for key, item in source.items():
                mapping.setdefault(key, item)

    def _admit(self, values: int, depth: int, event: yaml.Event) -> None:
        self._count += values
        self._deepest = max(self._deepest, depth)
        if depth > limits.YAML_DEPTH:
            raise self._error(_TOO_DEEP, event)
        if self._count > limits.YAML_VALUES:
            raise self._error(
                f"more than the limit of {limits.YAML_VALUES:,} values, with aliases expanded; "
                "keep large arrays in .csv or .npy files",
                event,
            )

    def _error(self, message: str, event: yaml.Event) -> InputError:
        return line_error(message, self._origin, _line(event))


def _unshared(value: object) -> object:
    """A copy for each alias, so that changing one place changes no other."""
    if isinstance(value, dict):
        return {key: _unshared(item) for key, item in value.items()}
    return [_unshared(item) for item in value] if isinstance(value, list) else value


def _line(event: yaml.Event) -> int:
    return event.start_mark.line + 1 if event.start_mark else 1
