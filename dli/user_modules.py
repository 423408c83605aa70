"""A user's modules: ordinary modules, which each load imports afresh.

While a user's code runs, its folder is on `sys.path` and its modules are in `sys.modules` under
their own names. So pickles load, and worker processes can import them. At other times they are put
aside, so two problems may both have a `model.py`.

A module that has a library's name, such as `operator.py`, must not replace that library for the
rest of the process. It gets another name, and only the user's own `import` statements lead to it.
"""

import ast
import builtins
import importlib
import os
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

_RENAMED = "_dli_"
_RESERVED = {
    *sys.stdlib_module_names,
    "__main__",
    "agent_service",
    "dli_cli",
    "orchestrator",
    "plant_service",
}


def keep_visible() -> None:
    """For a process of our own: a user's threads and exit handlers find their modules too."""
    CodeFolder.stays_visible = True


def current_folder() -> AbstractContextManager[object]:
    """Enter this later, to run code with the modules that are visible now."""
    return CodeFolder.visible or nullcontext()


class CodeFolder:
    """The Python files of one folder. Within `with`, they are visible to the import system."""

    visible: ClassVar["CodeFolder | None"] = None
    stays_visible: ClassVar[bool] = False
    _entered: ClassVar[list["CodeFolder"]] = []
    _switching = threading.RLock()

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._builtins = {**vars(builtins), "__import__": self._import}
        self._module_names: dict[str, str] = {}
        # What `sys.modules` does not hold at present under each name that the folder uses: the
        # folder's module while it is hidden, and the calling program's while it is visible.
        self._aside: dict[str, ModuleType | None] = {}
        self._on_path = False
        # The source of each module that has been imported so far.
        self.imported: set[Path] = set()
        # The folder's listing may have been cached before a file was added.
        sys.path_importer_cache.pop(str(folder), None)
        with self._switching:
            self._show(None)
            self._note_imported_names()

    def __enter__(self) -> None:
        with self._switching:
            self._entered.append(self)
            self._show(self)

    def __exit__(self, *_: object) -> None:
        with self._switching:
            del self._entered[-1 - self._entered[::-1].index(self)]
            if self._entered or not self.stays_visible:
                self._show(self._entered[-1] if self._entered else None)

    def __reduce__(self) -> tuple[object, ...]:
        """A set that holds this may be copied, or sent to a worker, which has its own modules."""
        return nullcontext, ()

    def load(self, path: Path) -> ModuleType:
        """The module in this file of the folder. Call it within `with`."""
        name = self._module_name(path.stem)
        if "." in name or path.suffix != ".py" or (path.with_suffix("") / "__init__.py").is_file():
            # No `import` statement leads to this file.
            name = _RENAMED + path.name.replace(".", "_")
        if name not in sys.modules:
            spec = self._spec(name, str(path), None)
            sys.modules[name] = module = module_from_spec(spec)
            assert spec.loader
            spec.loader.exec_module(module)
        return sys.modules[name]

    def files_behind(self, path: Path) -> set[Path]:
        """`path` and the folder's modules that it may import, also from inside a function."""
        found, waiting = {path}, [path]
        while waiting:
            new = set(self._imported_by(waiting.pop())) - found
            found |= new
            waiting += new
        return found

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """For `sys.meta_path`."""
        top = name.partition(".")[0]
        own = top.removeprefix(_RENAMED)
        if not (self._has(own) and self._module_name(own) == top):
            return None
        found = PathFinder.find_spec(name if path else own, path or [str(self._folder)])
        if found is None or not (found.origin is None or found.origin.endswith(".py")):
            return None
        places = found.submodule_search_locations
        return self._spec(name, found.origin, None if places is None else list(places))

    def _spec(self, name: str, file: str | None, places: list[str] | None) -> ModuleSpec:
        self._aside.setdefault(name, None)
        if file is None:
            spec = ModuleSpec(name, None, is_package=True)
            spec.submodule_search_locations = places
            return spec
        self.imported.add(Path(file))
        loader = _Loader(name, file, self._builtins)
        made = spec_from_file_location(name, file, loader=loader, submodule_search_locations=places)
        assert made
        return made

    @staticmethod
    def _show(folder: "CodeFolder | None") -> None:
        if folder is CodeFolder.visible:
            return
        if hidden := CodeFolder.visible:
            hidden._swap_modules()
            with suppress(ValueError):  # a user's code may have changed these lists
                sys.meta_path.remove(hidden)
                if hidden._on_path:
                    sys.path.remove(str(hidden._folder))
        CodeFolder.visible = folder
        if folder:
            folder._swap_modules()
            sys.meta_path.insert(0, folder)
            folder._on_path = str(folder._folder) not in sys.path
            if folder._on_path:
                sys.path.append(str(folder._folder))

    def _swap_modules(self) -> None:
        for name, module in list(self._aside.items()):
            self._aside[name] = sys.modules.pop(name, None)
            if module:
                sys.modules[name] = module

    def _note_imported_names(self) -> None:
        """The calling program may have imported the same files, or others of the same names."""
        names = list(sys.modules)
        for top in filter(self._has, [name for name in names if "." not in name]):
            file = Path(getattr(sys.modules[top], "__file__", None) or self._folder / top)
            place = file.parent if file.stem == "__init__" else file
            if place.parent.resolve() != self._folder.resolve():
                self._module_names[top] = _RENAMED + top
            elif self._module_name(top) == top:
                self._aside |= dict.fromkeys(n for n in names if n.partition(".")[0] == top)

    def _module_name(self, name: str) -> str:
        """The name in `sys.modules` of the folder's top-level module `name`."""
        if name not in self._module_names:
            here = os.path.realpath(self._folder)
            elsewhere = [place for place in sys.path if os.path.realpath(place) != here]
            other = PathFinder.find_spec(name, elsewhere)
            # A mere folder of that name gives way to a module.
            taken = name in _RESERVED or (other and (other.origin or not self._has_source(name)))
            self._module_names[name] = _RENAMED + name if taken else name
        return self._module_names[name]

    def _has_source(self, name: str) -> bool:
        place = self._folder / name
        return Path(f"{place}.py").is_file() or (place / "__init__.py").is_file()

    def _has(self, name: str) -> bool:
        if name == "dli" or name in sys.builtin_module_names:
            return False
        return self._has_source(name) or (self._folder / name).is_dir()

    def _holds(self, name: str) -> bool:
        """Whether a script in the folder would find `name` there."""
        if not self._has(name):
            return False
        return self._has_source(name) or getattr(find_spec(name), "origin", None) is None

    def _imported_by(self, path: Path) -> Iterator[Path]:
        for level, parts in imports_in(path):
            if level > len(path.parents) or not (level or self._holds(parts[0])):
                continue
            place = path.parents[level - 1] if level else self._folder
            for part in parts:
                place /= part
                yield from filter(Path.is_file, (place / "__init__.py", Path(f"{place}.py")))

    def _import(
        self,
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Mapping[str, object] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        """The `import` statement of the folder's modules."""
        package = (globals or {}).get("__package__") or ""
        # A relative import may lead up to the folder itself, as if that were a package.
        from_folder = level == (package.count(".") + 2 if package else 1)
        top, dot, rest = name.partition(".")
        with self:
            if from_folder and not name:
                folder = ModuleType(self._folder.name)
                held = filter(self._holds, fromlist or ())
                vars(folder).update({each: self._import(each) for each in held})
                return folder
            if (from_folder or not level) and self._holds(top):
                name = self._module_name(top) + dot + rest
                return importlib.__import__(name, fromlist=fromlist or ())
            return builtins.__import__(name, globals, locals, fromlist or (), level)


def imports_in(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The level and the dotted name of all that the file imports."""
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):  # reported if the module is ever imported
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((0, alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parts = node.module.split(".") if node.module else []
            yield from ((node.level, [*parts, alias.name]) for alias in node.names)


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, builtins: Mapping[str, object]) -> None:
        super().__init__(name, path)
        self._builtins = builtins

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = self._builtins
        # From the source, since cached bytecode misses an edit within the same second.
        exec(compile(self.get_data(self.path), self.path, "exec", dont_inherit=True), vars(module))
