"""Options that the services share. Each also reads from a DLI_* variable."""

from pathlib import Path
from typing import Annotated, Any

import typer

ScenarioFile = Annotated[
    Path, typer.Argument(metavar="SCENARIO", envvar="DLI_SCENARIO", help="A scenario file.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", envvar="DLI_SET", help="Override a key. May be repeated."
    ),
]
Http = Annotated[
    str | None,
    typer.Option(
        "--http", metavar="HOST:PORT", envvar="DLI_HTTP", help="Serve /metrics and /healthz here."
    ),
]
Tls = Annotated[
    Path | None,
    typer.Option(
        "--tls", metavar="DIR", envvar="DLI_TLS", help="This process's folder from `dli certs`."
    ),
]
Insecure = Annotated[
    bool,
    typer.Option("--insecure", envvar="DLI_INSECURE", help="Listen beyond loopback without TLS."),
]


def flag(name: str, metavar: str | None, help: str) -> Any:
    return typer.Option(f"--{name}", metavar=metavar, envvar=f"DLI_{name.upper()}", help=help)
