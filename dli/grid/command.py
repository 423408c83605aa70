"""`dli grid import` and `dli grid check`."""

import shlex
import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from dli.grid import require

app = typer.Typer(
    help="Turn a real feeder into a scenario, and check a run in the AC power flow.",
    no_args_is_help=True,
    rich_help_panel="Real feeders",
)
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
_FORMAT = 1
# Past this, one process per agent takes more memory and start-up time than a laptop has to spare.
_MANY_AGENTS = 16


@app.command("import")
def import_(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE",
            help="A pandapower .json or .xlsx, a MATPOWER .m or .mat, an OpenDSS .dss, or "
            "`simbench:CODE`.",
        ),
    ],
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="The output folder.")],
    v_min: Annotated[float, typer.Option(metavar="PU", help="The lower voltage limit.")] = 0.95,
    v_max: Annotated[float, typer.Option(metavar="PU", help="The upper voltage limit.")] = 1.05,
    max_loading: Annotated[
        float | None,
        typer.Option(metavar="PERCENT", help="Limit the loading of lines and transformers too."),
    ] = None,
    pv: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Add inverters from a table headed `bus` and `kw`."),
    ] = None,
    pv_share: Annotated[
        float | None,
        typer.Option(metavar="X", help="Add an inverter at every load, with X times its power."),
    ] = None,
    profile: Annotated[
        str | None,
        typer.Option(
            metavar="DAY|FILE",
            help="Follow a SimBench day such as 2016-05-29, or a CSV file of factors under the "
            "headings `load` and `generation`.",
        ),
    ] = None,
    profile_minutes: Annotated[
        int, typer.Option(metavar="N", min=1, help="The minutes between a profile's rows.")
    ] = 15,
    closed_loop: Annotated[
        bool,
        typer.Option(
            "--closed-loop",
            help="Make the AC power flow the plant, and let the agents act on measurements, once "
            "per minute. --max-loading is then 100 by default.",
        ),
    ] = False,
    model_error: Annotated[
        float,
        typer.Option(metavar="X", help="The agents' line impedances are off by up to this share."),
    ] = 0.0,
    meter_noise: Annotated[
        float,
        typer.Option(
            metavar="X", help="The standard deviation of a reading, in p.u. or of the rating."
        ),
    ] = 0.0,
    seed: Annotated[
        int, typer.Option(metavar="N", min=0, help="For the model's error and the noise.")
    ] = 0,
    as_json: AsJson = False,
) -> None:
    """Write DIR/scenario.yaml: an agent for each controllable generator."""
    require("clarabel")
    from dli.grid.importing import Options, import_grid
    from dli.grid.linear import Limits
    from dli.grid.pv import AddedPv
    from dli.record.files import to_json

    wanted = Limits(v_min, v_max, max_loading)
    options = Options(profile, profile_minutes, closed_loop, model_error, meter_noise, seed)
    with redirect_stdout(sys.stderr):
        done = import_grid(source, out, wanted, AddedPv(pv_share, pv), options, print)
        for note in done.notes:
            print(f"note: {note}")
    if as_json:
        print(to_json({"format": _FORMAT, **asdict(done), "scenario": str(done.scenario)}, None))
        return
    choice = done.choice
    each = f" for each of {done.periods} periods" if done.periods > 1 else " at most"
    each = ", in closed loop" if closed_loop else each
    workers = " --workers 2" if done.agents > _MANY_AGENTS else ""
    print(f"wrote {done.scenario}")
    print(f"  agents     {done.agents}, on a feeder of {done.buses} buses")
    print(f"  voltages   {done.v_min_before:.4f} to {done.v_max_before:.4f} p.u., uncontrolled")
    if done.loading_max_before is not None:
        print(f"  loading    up to {done.loading_max_before:.1f}%, uncontrolled")
    print(f"  method     {choice.method}, rounds {choice.rounds}")
    print(f"  steps      {choice.steps:,}{each}")
    print(f"next: dli run {shlex.quote(str(done.scenario))}{workers}")


@app.command()
def check(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder.")],
    as_json: AsJson = False,
) -> None:
    """Put a run's decisions into the AC power flow, and compare them with three baselines.

    Those are no control, local volt-var and volt-watt curves, and the central AC optimum. Writes
    tables into RUN, which `dli report` draws.
    """
    require("clarabel")
    from dli.grid.checking import check_run
    from dli.grid.tables import SCORES, score_rows
    from dli.record.files import to_json

    with redirect_stdout(sys.stderr):
        found = check_run(run)
        for warning in found.warnings:
            print(f"warning: {warning}")
    if as_json:
        print(to_json({"format": _FORMAT, **asdict(found)}, None))
        return
    gap = found.optimality_gap
    over = f", over {found.periods} periods" if found.periods > 1 else ""
    before, after = (
        "" if loading is None else f", loading up to {loading:.1f}%"
        for loading in (found.loading_max_before, found.loading_max_after)
    )
    print(f"AC power flow, for a band of {found.v_min:g} to {found.v_max:g} p.u.{over}")
    print(f"  before     {found.v_min_before:.4f} to {found.v_max_before:.4f} p.u.{before}")
    print(f"  after      {found.v_min_after:.4f} to {found.v_max_after:.4f} p.u.{after}")
    print(f"  curtailed  {found.curtailed_mw:.4g} of {found.available_mw:.4g} MW")
    print(f"  reactive   {found.reactive_mvar:.4g} Mvar")
    best = "the AC optimum" if found.closed_loop else "the central optimum"
    above = f", above {best} of 0" if gap is None else f", {gap:.3%} from {best}"
    print(f"  objective  {found.objective:.4g}{'' if found.objective_central is None else above}")
    if found.steps_to_limits:
        print(f"  inside     from step {found.steps_to_limits} on")
    if scores := SCORES.read(run):
        print("beside the baselines" + ("" if over else ", for one hour in the last state"))
        _print_table(score_rows(scores))
    print(f"next: dli report {shlex.quote(str(run))}")


def _print_table(rows: list[list[str]]) -> None:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        print(f"  {name:{first}}", *map(str.rjust, cells, widths), sep="  ")
