"""A scenario written out whole, so that it loads on another machine or years later."""

import os
import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from dli.inputs.sources import Sources
from dli.problems import ProblemSpec
from dli.scenario.overrides import with_value
from dli.scenario.spec import ScenarioSpec

FILE = "scenario.yaml"
# A scenario's own files lie below this folder, where no name can clash with a run's or a bundle's.
INPUTS = "inputs"
_OUTSIDE_CODE = Path("problem.code")
_INLINE_VALUES = 64
_WORD = re.compile(r"[A-Za-z][\w./-]*")


def save(
    name: str, spec: ScenarioSpec, problem_spec: ProblemSpec, sources: Sources, folder: Path
) -> Path:
    """Write the scenario and its files into `folder`, and return the scenario's path."""
    folder.mkdir(parents=True, exist_ok=True)
    document = spec.model_dump(exclude_none=True, by_alias=True)
    document["name"] = name
    document["problem"] = problem_spec.model_dump(exclude_none=True)
    places = _places(sources)
    for path, place in places.items():
        _copy(path, folder / place)
    for key, path in sources.files.items():
        saved = places[_normal(path)].as_posix() + sources.suffixes.get(key, "")
        document = with_value(document, key, saved)
    text = yaml.dump(
        _plain(document, "", folder),
        Dumper=_Dumper,
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None,
    )
    (folder / FILE).write_text(text, encoding="utf-8")
    return folder / FILE


def saved_place(sources: Sources, key: str) -> str:
    """Where the file that this key names lies, from the folder of a saved scenario."""
    return _places(sources)[_normal(sources.files[key])].as_posix()


def _places(sources: Sources) -> dict[Path, Path]:
    """Where each file goes. Code and its data keep their places relative to each other."""
    home = sources.folder
    places: dict[Path, Path] = {}
    if not all(path.is_relative_to(home) for path in sources.companions):
        root = os.path.commonpath([path.parent for path in sources.companions])
        places = {path: _OUTSIDE_CODE / path.relative_to(root) for path in sources.companions}
    for path in sources.companions - places.keys():
        places[path] = path.relative_to(home)
    for key, named in sources.files.items():
        path = _normal(named)
        inside = path.is_relative_to(home)
        places.setdefault(path, path.relative_to(home) if inside else Path(key + path.suffix))
    saved_before = all(place.parts[0] == INPUTS for place in places.values())
    return places if saved_before else {path: INPUTS / place for path, place in places.items()}


def _normal(path: Path) -> Path:
    return Path(os.path.normpath(path))


def _copy(path: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if not (target.exists() and target.samefile(path)):
        shutil.copyfile(path, target)


def _plain(value: Any, key: str, folder: Path) -> object:
    """The same value in YAML's types, with large arrays moved to files."""
    if isinstance(value, dict):
        return {str(k): _plain(v, f"{key}.{k}".lstrip("."), folder) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, f"{key}.{at}", folder) for at, item in enumerate(value)]
    if isinstance(value, np.ndarray) and value.size > _INLINE_VALUES:
        (folder / INPUTS).mkdir(exist_ok=True)
        np.save(folder / INPUTS / f"{key}.npy", value)
        return f"{INPUTS}/{key}.npy"
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


class _Dumper(yaml.SafeDumper):
    """Writes what was typed without quotes the same way, and quotes all other text in doubt."""

    def ignore_aliases(self, data: object) -> bool:
        return True

    def text(self, value: str) -> yaml.Node:
        if type(value) is str:
            # Only double quotes have escapes. Without one, a line break such as U+0085 is folded.
            quotes = "'" if value.isprintable() else '"'
            style = None if _WORD.fullmatch(value) else quotes
            return self.represent_scalar("tag:yaml.org,2002:str", value, style)
        tag = self.resolve(yaml.ScalarNode, value, (True, False))  # type: ignore[no-untyped-call]
        return self.represent_scalar(tag, str(value))


_Dumper.add_representer(str, _Dumper.text)
_Dumper.add_multi_representer(str, _Dumper.text)
