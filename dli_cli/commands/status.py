"""`dli status`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from dli.errors import escaped, listing
from dli_cli.commands.options import AsJson

if TYPE_CHECKING:
    from orchestrator.live.status import Status

_DEFAULT = "127.0.0.1:7080"
_WORST = 5


def command(
    address: Annotated[
        str | None,
        typer.Argument(
            metavar="ADDRESS",
            help=f"The live page's HOST:PORT or URL. Default: {_DEFAULT}.",
            show_default=False,
        ),
    ] = None,
    http: Annotated[
        str | None,
        typer.Option("--http", metavar="HOST:PORT", envvar="DLI_HTTP", help="The same as ADDRESS."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print a live run's status, and which agents it is waiting for.

    The exit status is 0 whenever an orchestrator answers, and 1 when none does.
    """
    from orchestrator.live.client import fetch_status

    status = fetch_status(address or http or _DEFAULT)
    if as_json:
        print(status.to_json())
        return
    for line in _lines(status):
        # The text comes from another machine, and a terminal obeys control characters.
        print(escaped(line))


def _lines(status: "Status") -> Iterator[str]:
    from orchestrator.live import wording

    yield f"{status.name}: {wording.headline(status)}"
    yield from (f"  {note}" for note in status.notes)
    rows = [
        *wording.alerts(status),
        *((f.label, f.value + f" ({f.detail})" * bool(f.detail)) for f in wording.facts(status)),
        *_details(status),
        ("method", wording.method(status)),
    ]
    width = max(len(label) for label, _ in rows)
    yield from (f"  {label:<{width}}  {text}" for label, text in rows)


def _details(status: "Status") -> Iterator[tuple[str, str]]:
    from dli.numerics.formatting import number

    known = [(agent.error, agent.id) for agent in status.agents if agent.error is not None]
    if known:
        worst = (f"{name} {error:.3g}" for error, name in sorted(known, reverse=True))
        yield "by agent", listing(worst, _WORST)
    if status.u is not None:
        yield "u", f"[{listing(map(number, status.u))}]"
