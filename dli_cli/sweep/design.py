"""Which runs a sweep takes, all checked before the first starts."""

import hashlib
import itertools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import yaml

from dli.certificate.plan import plan
from dli.errors import InputError, RunError
from dli.inputs import parse_yaml
from dli.scenario import Scenario
from dli_cli.commands.options import load_scenario, parse_overrides

# A run is a folder, and all of them are read for the report.
MOST_RUNS = 10_000
_SEED = "network.seed"


@dataclass(frozen=True)
class Axis:
    """One `--vary`. The values are YAML, as they were typed."""

    key: str
    values: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Axis":
        key, _, listed = text.partition("=")
        key, listed = key.strip().lower(), f"[{listed}]"
        if not key or not parse_yaml(listed, f"--vary {key}"):
            raise InputError(
                f"{text!r} should read KEY=A,B,C, as in assembly.rounds=5,10,20", key="--vary"
            )
        # A comma inside brackets or quotes belongs to its value.
        try:
            [sequence] = yaml.compose_all(listed, yaml.BaseLoader)
        except yaml.YAMLError:
            raise InputError(f"cannot split {text!r}; quote each value", key="--vary") from None
        values = tuple(listed[n.start_mark.index : n.end_mark.index] for n in sequence.value)
        if len(set(values)) < len(values):
            raise InputError(f"{text!r} has a value twice; use --repeat for that", key="--vary")
        return cls(key, values)


@dataclass(frozen=True)
class Combination:
    """A value of each axis, with what its scenario turned out to be."""

    values: tuple[str, ...]
    label: str
    assignments: tuple[str, ...]
    seed: int
    digest: str
    agents: int


@dataclass(frozen=True)
class Trial:
    """One run of the sweep. Both counts start at 1."""

    number: int
    repeat: int
    combination: Combination
    seed: int

    @property
    def assignments(self) -> tuple[str, ...]:
        return (*self.combination.assignments, f"{_SEED}={self.seed}")


@dataclass(frozen=True)
class Design:
    path: Path
    name: str
    fixed: tuple[str, ...]
    axes: tuple[Axis, ...]
    combinations: tuple[Combination, ...]
    repeats: int

    @property
    def trials(self) -> list[Trial]:
        """A whole pass comes before any repeat, so that a drifting load favours no combination."""
        stride = 0 if any(axis.key == _SEED for axis in self.axes) else 1
        order = itertools.product(range(self.repeats), self.combinations)
        return [
            Trial(number, done + 1, each, (each.seed + stride * done) % 2**63)
            for number, (done, each) in enumerate(order, 1)
        ]

    def scenario_of(self, trial: Trial) -> Scenario:
        scenario = load_scenario(self.path, trial.assignments)
        if _digest(scenario) != trial.combination.digest:
            raise InputError(
                "it or its data changed during the sweep; undo that and give the command again",
                file=self.path,
            )
        return scenario


def design_sweep(
    path: Path,
    varied: Sequence[str],
    fixed: Sequence[str],
    repeats: int,
    check: Callable[[Scenario], object],
) -> Design:
    """`check` raises InputError for a scenario that cannot be run where the sweep runs."""
    axes = tuple(map(Axis.parse, varied))
    _refuse_overlap(axes, fixed)
    runs = repeats * math.prod(len(axis.values) for axis in axes)
    if runs > MOST_RUNS:
        raise InputError(f"that is {runs:,} runs, over the limit of {MOST_RUNS:,}; split the sweep")
    combinations, name = [], ""
    for values, own in _grid(axes):
        label = " ".join(own)
        scenario = _checked(path, [*fixed, *own], label, check)
        name = name or scenario.name
        seed, digest = scenario.network.seed, _digest(scenario)
        combinations.append(
            Combination(values, label or name, (*fixed, *own), seed, digest, len(scenario.ids))
        )
    return Design(path, name, tuple(fixed), axes, tuple(combinations), repeats)


def _grid(axes: Sequence[Axis]) -> Iterator[tuple[tuple[str, ...], list[str]]]:
    for values in itertools.product(*(axis.values for axis in axes)):
        yield values, [f"{axis.key}={value}" for axis, value in zip(axes, values, strict=True)]


def _refuse_overlap(axes: Sequence[Axis], fixed: Sequence[str]) -> None:
    """A later assignment would hide an earlier one, and the table would say what didn't run."""
    earlier = [key.lower() for key in parse_overrides(fixed)]
    for axis in axes:
        for key in earlier:
            if f"{key}.".startswith(f"{axis.key}."):
                raise InputError(f"{key} is given twice; vary it once, or set it", key="--vary")
        earlier.append(axis.key)


def _checked(
    path: Path, assignments: Sequence[str], label: str, check: Callable[[Scenario], object]
) -> Scenario:
    try:
        scenario = load_scenario(path, assignments)
        check(scenario)
        _refuse_endless(scenario)
    except InputError as error:
        error.message += f" (with {label})" if label else ""
        raise
    return scenario


def _refuse_endless(scenario: Scenario) -> None:
    try:
        with redirect_stdout(sys.stderr):
            steps = plan(scenario).settings.steps
    except RunError:
        return  # its run will fail for the same reason, and the table will say so
    if steps is None and scenario.spec.control.tolerance is None:
        raise InputError(
            "a run that never ends would hold up the sweep; add --set control.steps=N",
            file=scenario.path,
            key="control.steps",
        )


def _digest(scenario: Scenario) -> str:
    """Of the content of every file that the scenario was read from."""
    sources = scenario.sources
    digest = hashlib.sha256()
    for path in filter(None, (scenario.path, *sources.files.values(), *sorted(sources.companions))):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
