"""`dli reproduce`."""

import sys
import tempfile
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dli.errors import InputError, RunError, listing
from dli_cli.bundled import bundled
from dli_cli.commands.options import AsJson, Workers

if TYPE_CHECKING:
    from dli_cli.paper.experiments import Experiment
    from dli_cli.paper.published import Comparison, Published

FORMAT = 1
Simulate = Annotated[bool, typer.Option("--simulate", help="Run in this process, without sockets.")]
Folder = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="Keep the runs here, and draw the paper's figures."),
]


def command(
    simulate: Simulate = False, workers: Workers = None, out: Folder = None, as_json: AsJson = False
) -> None:
    """Run the paper's experiments, and print each published value beside ours.

    The three experiments and their baselines run over gRPC, with a process for each agent. A
    value agrees if ours rounds to the digits printed. The exit status is 1 if any does not.
    """
    from dli.record import files
    from dli_cli.paper.experiments import measure
    from dli_cli.paper.published import Published

    if simulate and workers:
        raise InputError("has no use with --simulate; leave one of them out", key="--workers")
    published = Published.read(bundled("examples"))
    with tempfile.TemporaryDirectory(prefix="dli-") as scratch:
        folder = files.new_folder(out or Path(scratch), "paper")
        experiments = _conduct_all(published, folder, simulate, workers)
    comparisons = published.compare(measure(experiments))
    differing = [f"{c.experiment}.{c.figure}" for c in comparisons if not c.matches]
    page = out and out / "figures.html"
    if page:
        from dli_cli.paper.figures import draw

        draw(page, published, experiments, comparisons)
    if as_json:
        result = {
            "format": FORMAT,
            "mode": experiments["A"].run.summary["mode"],
            "matches": not differing,
            "figures": [asdict(comparison) for comparison in comparisons],
            "page": page and str(page),
        }
        print(files.to_json(result, indent=None))
    else:
        _print(comparisons, page)
    if differing:
        raise RunError(f"these values differ from the paper's: {listing(differing)}")


def _conduct_all(
    published: "Published", folder: Path, simulate: bool, workers: int | None
) -> "dict[str, Experiment]":
    from dli_cli.paper.experiments import conduct

    experiments = {}
    where = "in this process" if simulate else "over gRPC"
    for number, (name, recipe) in enumerate(published.runs.items(), 1):
        print(f"running {name} {where} ({number} of {len(published.runs)})", file=sys.stderr)
        experiments[name] = conduct(recipe, folder / name, simulate, workers)
    return experiments


def _print(comparisons: "Sequence[Comparison]", page: Path | None) -> None:
    experiment = None
    for c in comparisons:
        if c.experiment != experiment:
            experiment = c.experiment
            print(f"\n{experiment:<26}{'published':<14}ours")
        print(f"  {c.figure:<24}{c.published:<14}{c.shown:<14}{'ok' if c.matches else 'DIFFERS'}")
    matched = sum(comparison.matches for comparison in comparisons)
    print(f"\n{matched} of {len(comparisons)} values agree with the paper to the digits printed.")
    if page:
        print(f"The paper's figures: {page}")
