"""Saves a scenario whose functions are in memory, such as a notebook's, for other processes.

The problem and the plant are pickled, and a small generated entry loads each. From there on they
are code like any other entry's: it lies in files, and never travels on the network.
"""

import os
import platform
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from pathlib import Path

import cloudpickle

import dli
from dli.errors import InputError
from dli.plants.plant import Plant
from dli.problems.definition import Definition
from dli.scenario.model import Scenario
from dli.scenario.saving import INPUTS

_ENTRY = '''\
"""Loads a {section} that was built in memory."""

import pickle
import platform
from pathlib import Path

import dli


def load():
    if (dli.__version__, platform.python_version_tuple()[:2]) != {versions!r}:
        raise dli.InputError("it was pickled for dli {versions[0]} on Python {python}; use those")
{prelude}    return pickle.loads(Path(__file__).with_suffix(".pickle").read_bytes())
'''
_CVXPY_PRELUDE = """\
    # cvxpy tells variables apart by a counter, so new ones must not repeat the pickled numbers.
    from cvxpy.lin_ops.lin_utils import ID_COUNTER

    ID_COUNTER.count = max(ID_COUNTER.count, 2**30)
"""


def save_with_functions(scenario: Scenario, folder: Path) -> Path:
    """As `Scenario.save`. Raises InputError for what cannot be pickled."""
    scenario.check_plant()
    problem, plant = scenario.problem_spec, copy(scenario.plant)
    if isinstance(stated := getattr(problem, "entry", None), Definition):
        problem = problem.model_copy(update=_pickled(stated, "problem", folder))
    if plant and isinstance(plant.spec.entry, Plant):
        plant.spec = plant.spec.model_copy(update=_pickled(plant.spec.entry, "plant", folder))
    return replace(scenario, problem_spec=problem, plant=plant).save_known_files(folder)


def _pickled(value: object, section: str, folder: Path) -> dict[str, object]:
    """Write `value` and its entry, and return the keys of the `section` that name them."""
    try:
        with _own_modules_by_value():
            content = cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(
            f"holds something that cannot be sent to another process ({error}); create that "
            "inside the function that uses it, or name a file's function as the `entry`",
            key=section,
        ) from error
    place = f"{INPUTS}/pickled_{section}"
    versions = dli.__version__, platform.python_version_tuple()[:2]
    (folder / INPUTS).mkdir(exist_ok=True)
    (folder / f"{place}.pickle").write_bytes(content)
    prelude = _CVXPY_PRELUDE if b"cvxpy" in content else ""
    python = ".".join(versions[1])
    entry = _ENTRY.format(section=section, versions=versions, python=python, prelude=prelude)
    (folder / f"{place}.py").write_text(entry, encoding="utf-8")
    return {"entry": f"{place}.py:load", "params": {}}


@contextmanager
def _own_modules_by_value() -> Iterator[None]:
    """Other processes can import only what is installed, so the user's modules are copied."""
    installed = (
        sysconfig.get_path("stdlib"),
        *site.getsitepackages(),
        site.getusersitepackages(),
        f"{Path(dli.__file__).parent}{os.sep}",
    )
    own = [
        module
        for name, module in list(sys.modules.items())
        if (file := str(getattr(module, "__dict__", {}).get("__file__"))).endswith(".py")
        and not file.startswith(installed)
        and name == module.__name__
        and name not in cloudpickle.list_registry_pickle_by_value()
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
