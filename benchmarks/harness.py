"""Measures contenders in turn, so that a change in the machine's speed touches all alike."""

import json
import shutil
import statistics
import subprocess
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import yaml

from dli.numerics.formatting import duration

K = TypeVar("K", bound=Hashable)
ROOT = Path(__file__).parent.parent
DLI = (sys.executable, "-P", "-m", "dli_cli")
PAPER_B = ROOT / "examples/paper-b.yaml"
PAPER_GRAPH = {"edges": [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3]]}
_numbers = count()


@dataclass(frozen=True)
class Sample:
    values: Sequence[float]

    @property
    def median(self) -> float:
        return statistics.median(self.values)

    def text(self, unit: Callable[[float], str] = duration) -> str:
        spread = f" ({unit(min(self.values))} to {unit(max(self.values))})"
        return unit(self.median) + (spread if len(self.values) > 1 else "")


def output(*command: object) -> str:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, cwd=ROOT)
    if done.returncode:
        raise RuntimeError(f"{command} exited with {done.returncode}:\n{done.stderr}")
    return done.stdout


def row(work: str, ours: str, against: str = "", ratio: str = "", target: str = "") -> None:
    print(f"| {work} | {ours} | {against} | {ratio} | {target} |", flush=True)


def verdict(target: str, met: bool) -> str:
    return f"{target}: {'met' if met else '**missed**'}"


def compare(
    work: str,
    ours: Sample,
    name: str,
    theirs: Sample,
    most: float | None = None,
    unit: Callable[[float], str] = duration,
) -> None:
    """The ratio is ours over theirs, and `most` is its target."""
    ratio = ours.median / theirs.median
    target = "" if most is None else verdict(f"≤ {most:.3g}×", ratio <= most)
    row(work, ours.text(unit), f"{name}: {theirs.text(unit)}", f"{ratio:.3g}×", target)


@dataclass(frozen=True)
class Bench:
    scratch: Path
    repeats: int
    # The folder of Maros and Mészáros's quadratic programmes, if it is given.
    programmes: Path | None = None

    def interleave(self, contenders: Mapping[K, Callable[[], float]]) -> dict[K, Sample]:
        turns = [[measure() for measure in contenders.values()] for _ in range(self.repeats)]
        return dict(zip(contenders, map(Sample, zip(*turns, strict=True)), strict=True))

    def path(self, suffix: str = "") -> Path:
        return self.scratch / f"{next(_numbers)}{suffix}"

    def assembly(self, agents: int, size: int, graph: object, **sections: Any) -> Path:
        """A scenario that assembles a random vector, by default in steps of ten rounds."""
        values, path = self.path(".npy"), self.path(".yaml")
        np.save(values, np.random.default_rng(0).normal(size=agents * size))
        document = {
            "agents": {"count": agents, "size": size},
            "graph": {"kind": graph} if isinstance(graph, str) else graph,
            "problem": {"kind": "assemble", "values": values.name},
            "assembly": {"rounds": 10},
        }
        path.write_text(yaml.safe_dump(document | sections))
        return path

    def run(
        self, scenario: Path, *flags: str, command: str = "run", out: Path | None = None
    ) -> Any:
        """The summary of a run. Flags without dashes are `--set` assignments."""
        folder = out or self.path()
        options = (flag if flag.startswith("-") else f"--set={flag}" for flag in flags)
        summary = json.loads(output(*DLI, command, scenario, "--json", "--out", folder, *options))
        if out is None:
            shutil.rmtree(folder)
        return summary

    def round_seconds(self, scenario: Path, *flags: str, command: str = "run") -> float:
        return float(self.run(scenario, *flags, command=command)["seconds_per_round"])
