"""Sets one dotted key of a scenario's document, as `--set` does."""

from typing import Any

from dli.errors import InputError


def with_value(document: Any, key: str, value: object, walked: str = "") -> Any:
    """A copy of `document` with the dotted `key` set. YAML aliases keep their other uses."""
    head, _, rest = key.partition(".")
    walked = f"{walked}.{head}".lstrip(".")
    place: int | str
    if isinstance(document, list) and head.isdecimal() and int(head) < len(document):
        copy: Any = list(document)
        place, inner = int(head), document[int(head)]
    elif isinstance(document, dict | None) and head:
        copy = dict(document or {})
        alike = (name for name in copy if name.lower() == head.lower())
        place = head if head in copy else next(alike, head)
        inner = copy.get(place)
    else:
        raise InputError("there is no such place to set; check the key", key=walked)
    copy[place] = with_value(inner, rest, value, walked) if rest else value
    return copy
