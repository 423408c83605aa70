"""A copy of this very dli that pip can install, since a bundle cannot count on an index."""

import json
import shutil
import tomllib
from importlib import metadata, resources
from pathlib import Path

import dli
from dli.scenario import Scenario
from dli.user_modules import imports_in
from dli_cli.bundled import bundled

_DISTRIBUTION = "dli-assembly"
_PACKAGES = ("dli", "dli_cli", "agent_service", "orchestrator", "plant_service")
_DATA = ("deploy", "examples", "constraints.txt")
# By the name that is imported.
_OPTIONAL = {
    name: name for name in ("casadi", "cvxpy", "matpowercaseframes", "pandapower", "pymodbus")
} | {"opendssdirect": "opendssdirect.py", "paho": "paho-mqtt", "serial": "pyserial"}
_CACHES = ("__pycache__", ".*")


def write_source(folder: Path) -> Path:
    """Lay dli out in the new `folder` as in a checkout, and return the folder.

    `pip install -c FOLDER/constraints.txt FOLDER` installs it with pinned dependencies.
    """
    folder.mkdir(parents=True)
    for package in _PACKAGES:
        # In a wheel the data lies inside dli_cli, and the build will put it back there.
        skipped = (*_CACHES, "data") if package == "dli_cli" else _CACHES
        origin = Path(str(resources.files(package)))
        shutil.copytree(origin, folder / package, ignore=shutil.ignore_patterns(*skipped))
    for name in _DATA:
        if bundled(name).is_dir():
            shutil.copytree(bundled(name), folder / name, ignore=shutil.ignore_patterns(*_CACHES))
        else:
            shutil.copyfile(bundled(name), folder / name)
    (folder / "pyproject.toml").write_text(_pyproject(), encoding="utf-8")
    return folder


def optional_needs(scenario: Scenario) -> list[str]:
    """The packages among dli's extras that the scenario's code imports."""
    scenario.check_plant()
    code = [path for path in scenario.sources.companions if path.suffix == ".py"]
    imported = {names[0] for path in code for _, names in imports_in(path) if names}
    if any(b"Modbus" in path.read_bytes() for path in code if scenario.devices):
        imported |= {"pymodbus", "serial"}
    return sorted(_OPTIONAL[name] for name in imported & _OPTIONAL.keys())


def _pyproject() -> str:
    """A wheel holds no pyproject.toml, so this one is made from the installed metadata."""
    installed = metadata.distribution(_DISTRIBUTION)
    tables: dict[str, dict[str, object]] = {
        "build-system": {"requires": ["hatchling>=1.25"], "build-backend": "hatchling.build"},
        "project": {
            "name": _DISTRIBUTION,
            "version": dli.__version__,
            "requires-python": installed.metadata["Requires-Python"],
            "dependencies": _dependencies(installed),
        },
        # A .gitignore in some folder above the bundle must not drop files from the package.
        "tool.hatch.build.targets.wheel": {"packages": _PACKAGES, "ignore-vcs": True},
        "tool.hatch.build.targets.wheel.force-include": {
            name: f"dli_cli/data/{name}" for name in _DATA
        },
    }
    for entry in installed.entry_points:
        script = entry.group == "console_scripts"
        table = "project.scripts" if script else f'project.entry-points."{entry.group}"'
        tables.setdefault(table, {})[entry.name] = entry.value
    return "\n".join(_table(name, keys) for name, keys in tables.items())


def _dependencies(installed: metadata.Distribution) -> list[str]:
    """An editable install's metadata falls behind its checkout, so a checkout's own file wins."""
    if (project := bundled("pyproject.toml")).is_file():
        return list(tomllib.loads(project.read_text(encoding="utf-8"))["project"]["dependencies"])
    return [line for line in installed.requires or () if "extra ==" not in line]


def _table(name: str, keys: dict[str, object]) -> str:
    # These strings, lists and booleans read the same in JSON and in TOML.
    lines = (f"{json.dumps(key)} = {json.dumps(value)}\n" for key, value in keys.items())
    return f"[{name}]\n{''.join(lines)}"
