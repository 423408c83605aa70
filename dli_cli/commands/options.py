"""Arguments and options that several subcommands share."""

import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dli.errors import InputError

if TYPE_CHECKING:
    from dli.scenario import Scenario

ScenarioFile = Annotated[
    Path, typer.Argument(metavar="SCENARIO", help="A scenario file.", show_default=False)
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a key, as in `assembly.rounds=20`. May be repeated.",
    ),
]
RunFolder = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="The run's folder. Default: a new one under runs/."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Workers = Annotated[
    int | None,
    typer.Option(
        "--workers", metavar="W", min=1, help="Pack the agents into W processes. Default: one each."
    ),
]


def parse_overrides(assignments: Sequence[str] | None) -> dict[str, object]:
    from dli.inputs import parse_yaml

    overrides = {}
    for assignment in assignments or ():
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(
                f"{assignment!r} should read KEY=VALUE, as in assembly.rounds=20", key="--set"
            )
        overrides[key.strip()] = parse_yaml(value, f"--set {key}")
    return overrides


def load_scenario(path: Path, assignments: Sequence[str] | None = None) -> "Scenario":
    from dli.scenario import load

    # A user's problem file may print, and standard output is for results alone.
    with redirect_stdout(sys.stderr):
        return load(path, parse_overrides(assignments))
