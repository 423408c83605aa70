"""The `dli` command. Each subcommand is a module with a `command` function or a Typer `app`."""
