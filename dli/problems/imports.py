"""A user's modules, imported apart from the rest of the process.

Each load makes a package of its own out of the user's folder, and `import model` in that code
means the package's `model`. Two problems may therefore both have a `model.py`, an edit shows at
the next load, and `sys.path` stays as it was.
"""

import ast
import builtins
import importlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec, module_from_spec
from itertools import count
from pathlib import Path
from types import ModuleType

_PREFIX = "_dli_code_"
_numbers = count()


class Package:
    """The Python files of one folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._name = f"{_PREFIX}{next(_numbers)}"
        spec = ModuleSpec(self._name, None, is_package=True)
        spec.submodule_search_locations = [str(folder)]
        sys.modules[self._name] = root = module_from_spec(spec)
        vars(root)["__builtins__"] = {**vars(builtins), "__import__": self._import}
        # The folder's listing may have been cached before a file was added.
        sys.path_importer_cache.pop(str(folder), None)
        if _Finder not in sys.meta_path:
            sys.meta_path.insert(0, _Finder)

    def load(self, path: Path) -> ModuleType:
        name = f"{self._name}.{path.stem.replace('.', '_')}"
        if name not in sys.modules:
            loader = _Loader(name, str(path))
            sys.modules[name] = module = module_from_spec(ModuleSpec(name, loader))
            module.__file__ = str(path)
            loader.exec_module(module)
        return sys.modules[name]

    def files_behind(self, path: Path) -> set[Path]:
        """`path` and the folder's modules that it may import, also from inside a function."""
        found, waiting = {path}, [path]
        while waiting:
            new = set(self._imported_by(waiting.pop())) - found
            found |= new
            waiting += new
        return found

    def _imported_by(self, path: Path) -> Iterator[Path]:
        for level, parts in _imports_in(path):
            if level > len(path.parents) or not (level or self._holds(parts[0])):
                continue
            place = path.parents[level - 1] if level else self._folder
            for part in parts:
                place /= part
                yield from filter(Path.is_file, (place / "__init__.py", Path(f"{place}.py")))

    def _holds(self, name: str) -> bool:
        """Whether a script in the folder would find `name` there."""
        place = self._folder / name
        if name == "dli" or name in sys.builtin_module_names:
            return False
        if Path(f"{place}.py").is_file() or (place / "__init__.py").is_file():
            return True
        return place.is_dir() and getattr(find_spec(name), "origin", None) is None

    def _import(
        self,
        name: str,
        globals: Mapping[str, object] | None = None,
        locals: Mapping[str, object] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        top = name.partition(".")[0]
        if level or not self._holds(top):
            return builtins.__import__(name, globals, locals, fromlist or (), level)
        module = importlib.__import__(f"{self._name}.{name}", fromlist=fromlist or ())
        return module if fromlist else sys.modules[f"{self._name}.{top}"]


def _imports_in(path: Path) -> Iterator[tuple[int, list[str]]]:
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
    def exec_module(self, module: ModuleType) -> None:
        root = sys.modules[self.name.partition(".")[0]]
        vars(module)["__builtins__"] = vars(root)["__builtins__"]
        # From the source, since cached bytecode misses an edit within the same second.
        exec(compile(self.get_data(self.path), self.path, "exec", dont_inherit=True), vars(module))


class _Finder:
    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name.startswith(_PREFIX) else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path)
        return spec
