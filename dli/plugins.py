"""Parts that go by name: dli's own, and those that installed packages add through entry points."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from pkgutil import resolve_name
from typing import TypeVar

from dli.errors import InputError, describe

PartT = TypeVar("PartT")


class Registry(Mapping[str, PartT]):
    """The parts of one entry-point `group`. Each is imported when it is first asked for.

    `own` gives dli's parts as MODULE:NAME. No package can replace one of them, and a process that
    uses only those never reads the installed packages' metadata.
    """

    def __init__(self, group: str, own: Mapping[str, str]) -> None:
        self._group, self.own = group, own
        self._loaded: dict[str, PartT] = {}

    def __getitem__(self, name: str) -> PartT:
        if name not in self._loaded:
            own = name in self.own
            self._loaded[name] = resolve_name(self.own[name]) if own else self._load_added(name)
        return self._loaded[name]

    def __contains__(self, name: object) -> bool:
        return name in self.own or name in self._added

    def __iter__(self) -> Iterator[str]:
        return iter([*self.own, *sorted(self._added)])

    def __len__(self) -> int:
        return len(self.own) + len(self._added)

    @cached_property
    def _added(self) -> dict[str, set[str]]:
        from importlib.metadata import entry_points

        places: dict[str, set[str]] = {}
        for entry in entry_points(group=self._group):
            if entry.name not in self.own:
                places.setdefault(entry.name, set()).add(f"{entry.module}:{entry.attr or ''}")
        return places

    def _load_added(self, name: str) -> PartT:
        place, *others = sorted(self._added[name])
        if others:
            raise InputError(
                f"two packages register {name!r} in {self._group}, as {place} and {others[0]}; "
                "uninstall one"
            )
        try:
            part: PartT = resolve_name(place)
        except Exception as error:
            raise InputError(
                f"the plug-in {name!r} ({place}) cannot be loaded: {describe(error)}; repair or "
                "uninstall its package"
            ) from error
        return part
