"""The entry point: finds the subcommand, and turns errors into exit statuses."""

import logging
import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer

import dli
from dli.errors import InputError, RunError
from dli.numerics.blas import start_with_one_thread
from dli.plugins import Registry
from dli.progress import log
from dli.user_modules import keep_visible
from dli_cli import signals, streams

_OWN = {
    "Run a scenario": ("init", "plan", "simulate", "run", "sweep", "reproduce"),
    "Look at results": ("status", "report", "replay"),
    "Run on other machines": ("deploy", "certs", "orchestrator", "agent", "plant", "task"),
}
_PANELS = {name: panel for panel, names in _OWN.items() for name in names}
# Each is a function, or a `typer.Typer` with subcommands of its own.
COMMANDS: Registry[Callable[..., None]] = Registry(
    "dli.commands", {name: f"dli_cli.commands.{name}:command" for name in _PANELS}
)
FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def _print_version(asked: bool) -> None:
    if asked:
        print(f"dli {dli.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Run distributed optimisation and control on a graph of agents that talk only to neighbours.

    Start with `dli init first`, then `dli run first.yaml`.

    Exit status: 0 done, 1 the run failed, 2 bad input, 130 interrupted.
    """


def build_app(only: str | None = None) -> typer.Typer:
    """The command line. Naming the one subcommand that will run spares importing the others."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for name in [only] if only and only in COMMANDS else COMMANDS:
        try:
            command = COMMANDS[name]
        except InputError as error:
            if name == only:
                raise
            print(f"warning: {error}", file=sys.stderr)
            continue
        if isinstance(command, typer.Typer):
            panel = _PANELS.get(name) or command.rich_help_panel
            app.add_typer(command, name=name, rich_help_panel=panel)
        else:
            app.command(name, rich_help_panel=_PANELS.get(name))(command)
    return app


def main() -> None:
    run_process(_command)


def run_process(job: Callable[[], int]) -> None:
    """Set up a process of our own, do the job, and exit with its status."""
    signals.take_over()
    start_with_one_thread()
    keep_visible()
    # A report may be written to /dev/stdout.
    streams.take_over(reserve_output=sys.argv[1:2] != ["report"])
    log.addHandler(logging.StreamHandler(sys.stderr))
    log.setLevel(logging.INFO)
    log.propagate = False
    # Nothing is forked once gRPC is in use, and its own log would repeat what we report.
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    status = exit_status(job)
    signals.keep_status(status)
    sys.exit(status)


def _command() -> int:
    try:
        build_app(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="dli")
    except SystemExit as leaving:
        if not isinstance(leaving.code, int):
            raise
        return leaving.code
    finally:
        streams.end_output()
    return 0


def exit_status(job: Callable[[], int]) -> int:
    """The job's status, or that of the error that stopped it, which is printed."""
    try:
        return job()
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except MemoryError:
        print(
            "error: out of memory; use fewer agents, smaller blocks or more memory", file=sys.stderr
        )
        return FAILED
    except KeyboardInterrupt:
        return INTERRUPTED
