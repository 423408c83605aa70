"""Functions that a scenario names as `FILE.py:FUNCTION`, and the files that they depend on."""

import hashlib
import inspect
import json
import os
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import chdir, contextmanager
from contextvars import ContextVar
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import AfterValidator

import dli
from dli.errors import InputError, describe, no_exit, suggestion
from dli.inputs import typed
from dli.inputs.sources import Sources
from dli.problems.calls import Function, asks_for, parameters_of
from dli.problems.spec import BuildContext
from dli.user_modules import CodeFolder

# What a saved scenario has for a problem or a plant that lived only in a process's memory.
IN_MEMORY = "<built in memory, so its code is not saved>"
_opened: ContextVar[list[str] | None] = ContextVar("opened", default=None)
# The working directory belongs to the whole process.
_one_at_a_time = threading.RLock()


def _as_in_a_file(value: object) -> Any:
    """The values that a saved copy of the scenario will give."""
    if isinstance(value, Mapping):
        return {str(key): _as_in_a_file(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _as_in_a_file(value.tolist())
    if isinstance(value, list | tuple):
        return [_as_in_a_file(item) for item in value]
    if isinstance(value, str | int | float | None):
        return typed(value)
    raise InputError(f"holds {value!r:.60}; give only numbers, text, lists and mappings")


Params: TypeAlias = Annotated[dict[str, Any], AfterValidator(_as_in_a_file)]


def split_entry(entry: object, key: str) -> tuple[str, str]:
    file, _, name = str(entry).strip().rpartition(":")
    if not file.strip().lower().endswith(".py") or not name.strip().isidentifier():
        raise InputError(
            f"should read FILE.py:FUNCTION, as in my_problem.py:build, not {entry!r:.60}", key=key
        )
    return file, name.strip()


def require_saved(entry: object, key: str) -> None:
    if entry == IN_MEMORY:
        raise InputError(
            f"this {key.partition('.')[0]} was built in memory, so its code was not saved; put it "
            "in a file and name it here as FILE.py:FUNCTION",
            key=key,
        )


def arguments_for(
    function: Function,
    entry: object,
    params: Mapping[str, Any],
    context: BuildContext,
    section: str,
    positional: int = 0,
) -> dict[str, Any]:
    """The `params` of an entry in that `section`, with `ids` and `graph` if it names them."""
    named = dict(list(parameters_of(function).items())[positional:])
    arguments = deepcopy(dict(params))
    if not any(each.kind is inspect.Parameter.VAR_KEYWORD for each in named.values()):
        for name in arguments.keys() - named.keys():
            way_out = suggestion(name, named) if named else "remove it"
            raise InputError(
                f"{entry} has no such parameter; {way_out}", key=f"{section}.params.{name}"
            )
    if "ids" in named and context.ids:
        arguments.setdefault("ids", context.ids)
    if asks_for(function, "graph") and "graph" not in arguments and context.ids:
        arguments["graph"] = context.graph().to_networkx()
    for name, each in named.items():
        collects = each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        if name not in arguments and each.default is each.empty and not collects:
            key = "agents" if name in ("ids", "graph") else f"{section}.params.{name}"
            raise InputError(f"is missing, and {entry} needs it; add it", key=key)
    return arguments


class Code:
    """A user's code, with every file that must travel with it."""

    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._folders: dict[Path, CodeFolder] = {}
        self._entries: dict[str, tuple[Path, str]] = {}
        self.files: set[Path] = set()

    def locate(self, entry: object, key: str) -> tuple[Path, str]:
        """The entry's file and function name. Its modules are noted, and none is run."""
        file, name = split_entry(entry, key)
        path = Path(os.path.normpath(self._sources.file(file, key)))
        self._sources.suffixes[key] = f":{name}"
        self._entries[key] = path, name
        if path.parent not in self._folders:
            self._folders[path.parent] = CodeFolder(path.parent)
        with self.running(key):
            self._carry(self._folders[path.parent].files_behind(path))
        return path, name

    def function(self, entry: object, key: str) -> Function:
        path, name = self.locate(entry, key)
        with self.running(key):
            names = vars(self._folders[path.parent].load(path))
        if not callable(names.get(name)):
            functions = [known for known, value in names.items() if callable(value)]
            way_out = suggestion(name, functions) if functions else "define it"
            raise InputError(f"{path.name} has no function {name!r}; {way_out}", key=key)
        function: Function = names[name]
        return function

    def declare(self, files: Sequence[str], key: str, optional: bool = False) -> None:
        paths = (
            self._sources.file(file, f"{key}.{at}")
            for at, file in enumerate(files)
            if not optional or (self._sources.folder / file).exists()
        )
        self._carry({Path(os.path.normpath(path)) for path in paths})

    @contextmanager
    def running(self, key: str) -> Iterator[None]:
        """For a user's code at load: it runs in its folder, and what it reads is noted."""
        folder = self._entries[key][0].parent
        modules = self._folders[folder]
        with _one_at_a_time, chdir(folder), modules, _watching() as opened, blaming_code(key):
            yield
        # A pickle, for one, imports modules that no statement names.
        self._sources.companions |= modules.imported
        homes = (folder, self._sources.folder)
        self._carry({path for name in set(opened) if (path := _users_data(name, homes))})

    def digest(self, *values: object) -> str:
        """Of the code, its data and `values`, wherever they lie and whatever their line ends."""
        root = os.path.commonpath([path.parent for path in self.files] or [Path()])
        contents = {os.path.relpath(path, root): _content_digest(path) for path in self.files}
        entries = [(os.path.relpath(path, root), name) for path, name in self._entries.values()]
        whole = json.dumps([contents, entries, values], sort_keys=True)
        return hashlib.sha256(whole.encode()).hexdigest()

    def _carry(self, paths: set[Path]) -> None:
        self.files |= paths
        self._sources.companions |= paths


@contextmanager
def blaming_code(key: str) -> Iterator[None]:
    """Whatever a user's code raises at load is bad input."""
    try:
        with no_exit():
            yield
    except InputError as error:
        if error.key and error.key.partition(".")[0] == "agents":
            raise
        raise InputError(describe(error).removeprefix("InputError: "), key=key) from error
    except SyntaxError as error:
        raise InputError(f"SyntaxError: {error}", key=key) from error
    except Exception as error:
        raise InputError(describe(error), key=key) from error


@contextmanager
def _watching() -> Iterator[list[str]]:
    _watch_opens()
    opened: list[str] = []
    token = _opened.set(opened)
    try:
        yield opened
    finally:
        _opened.reset(token)


@cache
def _watch_opens() -> None:
    def note(event: str, details: tuple[Any, ...]) -> None:
        if event == "open" and (opened := _opened.get()) is not None:
            name, _, flags = details
            if not isinstance(name, int) and not flags & (os.O_WRONLY | os.O_RDWR):
                opened.append(os.fsdecode(name))

    sys.addaudithook(note)


def _users_data(name: str, homes: tuple[Path, Path]) -> Path | None:
    """The file opened as `name` from the first of `homes`, unless it is a library's own."""
    path = Path(os.path.normpath(homes[0] / name))
    below = next((path.relative_to(home) for home in homes if path.is_relative_to(home)), None)
    if below is None and (".." not in Path(name).parts or not _is_from(name, homes[0])):
        return None
    parts = (below or Path(path.name)).parts
    libraries = (
        any(part.startswith(".") or part in ("site-packages", "dist-packages") for part in parts)
        or path.suffix in (".py", ".pyc")
        or path.is_relative_to(Path(dli.__file__).parent)
    )
    return path if path.is_file() and not libraries else None


def _is_from(name: str, folder: Path) -> bool:
    return (folder / name).is_relative_to(folder)


def _content_digest(path: Path) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})", file=path) from None
    if b"\0" not in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return hashlib.sha256(content).hexdigest()
