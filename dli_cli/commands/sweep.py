"""`dli sweep`."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dli.errors import InputError
from dli_cli.commands.options import AsJson, Overrides, ScenarioFile, Workers, load_scenario
from dli_cli.main import FAILED, INTERRUPTED

if TYPE_CHECKING:
    from dli_cli.sweep.design import Design
    from dli_cli.sweep.table import Outcome

# Well under the 1,001 elements that a job array may have by default.
_SLURM_JOBS = 100


def _flag(name: str, metavar: str | None, help: str, **limits: Any) -> Any:
    return typer.Option(f"--{name}", metavar=metavar, help=help, **limits)


def command(
    path: ScenarioFile,
    vary: Annotated[
        list[str] | None,
        _flag("vary", "KEY=A,B,C", "A key and its values. Repeat it for every combination."),
    ] = None,
    repeat: Annotated[
        int, _flag("repeat", "N", "Runs per combination, each with its own seed.", min=1)
    ] = 1,
    overrides: Overrides = None,
    out: Annotated[
        Path | None, _flag("out", "DIR", "The sweep's folder. Default: its own under runs/.")
    ] = None,
    retry_failed: Annotated[
        bool, _flag("retry-failed", None, "Repeat the runs that failed earlier.")
    ] = False,
    workers: Workers = None,
    simulate: Annotated[bool, _flag("simulate", None, "Use the simulator.")] = False,
    listen: Annotated[
        str | None,
        _flag(
            "listen", "HOST:PORT", "Use deployed agents, started with `--stay`, and listen here."
        ),
    ] = None,
    tls: Annotated[
        Path | None, _flag("tls", "DIR", "With `--listen`: the orchestrator's credentials.")
    ] = None,
    insecure: Annotated[
        bool, _flag("insecure", None, "With `--listen`: listen beyond loopback without TLS.")
    ] = False,
    jobs: Annotated[
        int | None,
        _flag("jobs", "N", "Runs at a time, with `--simulate` (1) or `--slurm` (100).", min=1),
    ] = None,
    slurm: Annotated[bool, _flag("slurm", None, "Spread the runs over a Slurm cluster.")] = False,
    sbatch: Annotated[
        list[str] | None,
        _flag("sbatch", "OPTION", "With `--slurm`: an option for sbatch, as in `--time=30`."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run a scenario at every combination of some values, for one table and one report.

    Runs take place on this machine, as with `dli run`, unless `--simulate` or `--listen` is given.
    With `--slurm`, each takes place on one node of the cluster.
    A failed run does not stop the sweep. After an interruption, the same command resumes.
    """
    from dli_cli.sweep import backends, pools
    from dli_cli.sweep.design import design_sweep
    from dli_cli.sweep.folder import open_folder
    from dli_cli.sweep.series import Series

    if simulate + (listen is not None) + (workers is not None) > 1:
        raise InputError("--simulate, --workers and --listen each say where to run; give one")
    if listen is None and (tls or insecure):
        raise InputError("--tls and --insecure are for deployed agents; add --listen HOST:PORT")
    if sbatch and not slurm:
        raise InputError("is for a Slurm cluster; add --slurm", key="--sbatch")
    if slurm and listen is not None:
        raise InputError("deployed agents serve one run at a time; drop --slurm or --listen")
    if jobs and jobs > 1 and not (simulate or slurm):
        raise InputError(
            "runs on shared cores or agents spoil each other's times; add --simulate or --slurm",
            key="--jobs",
        )
    backend: backends.Backend = backends.Simulated() if simulate else backends.Local(workers)
    if listen is not None:
        backend = backends.Deployed(load_scenario(path, overrides), listen, tls, insecure)
    design = design_sweep(path, vary or (), overrides or (), repeat, backend.check)
    pool: pools.Pool | None = pools.LocalPool(jobs) if jobs and jobs > 1 else None
    if slurm:
        agents = max(combination.agents for combination in design.combinations)
        cores = 1 if simulate else min(workers or agents, agents) + 1
        pool = pools.SlurmPool(jobs or _SLURM_JOBS, cores, sbatch or ())
    with open_folder(out, design, backend.name + ", on Slurm" * slurm) as folder:
        series = Series(design, backend, folder, pool)
        finished = series.take(retry_failed)
    _conclude(design, series.outcomes, folder.path, finished, as_json)


def _conclude(
    design: "Design", outcomes: Sequence["Outcome"], folder: Path, finished: bool, as_json: bool
) -> None:
    from dli.record.files import to_json
    from dli_cli.sweep import table
    from dli_cli.sweep.folder import FORMAT, REPORT, TABLE

    failed, planned = sum(outcome.failed for outcome in outcomes), len(design.trials)
    status = "interrupted" if not finished else "failed" if failed else "completed"
    if as_json:
        runs = [dict(zip(table.columns(design), row, strict=True)) for row in table.rows(outcomes)]
        places = {"folder": folder, "table": folder / TABLE, "report": folder / REPORT}
        counts = {"format": FORMAT, "status": status, "planned": planned, "failed": failed}
        print(to_json(counts | {k: str(v) for k, v in places.items()} | {"runs": runs}, None))
    else:
        _print_aligned(table.medians(design, outcomes))
        if warned := sum(bool(outcome.warnings) for outcome in outcomes if not outcome.failed):
            print(f"\n{warned:,} of {planned:,} runs ended with a warning, which the report lists")
        print(f"\ntable   {folder / TABLE}\nreport  {folder / REPORT}")
    if not finished:
        left = planned - len(outcomes)
        print(f"interrupted with {left:,} to go; the same command resumes", file=sys.stderr)
        raise typer.Exit(INTERRUPTED)
    if failed:
        print(f"error: {failed:,} of {planned:,} runs failed; the table says why", file=sys.stderr)
        raise typer.Exit(FAILED)


def _print_aligned(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
