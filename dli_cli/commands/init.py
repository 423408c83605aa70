"""`dli init`."""

import shlex
import shutil
from pathlib import Path
from typing import Annotated

import typer

from dli.errors import InputError, suggestion
from dli_cli.bundled import bundled


def command(
    example: Annotated[
        str | None, typer.Argument(metavar="EXAMPLE", help="Leave it out to see the list.")
    ] = None,
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="The output folder.")] = Path(),
) -> None:
    """Write an example scenario to start from, with the files that it needs."""
    examples = {path.stem: path for path in sorted(bundled("examples").glob("*.yaml"))}
    if example is None:
        for name, path in examples.items():
            headline = path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
            print(f"{name:<18} {headline}")
        return
    name = example.lower().removesuffix(".yaml")
    if name not in examples:
        raise InputError(f"there is no example {example!r}; {suggestion(name, examples)}")
    _copy(_with_its_files(examples[name]), out)
    print(f"next: dli run {shlex.quote(str(out / examples[name].name))}")


def _with_its_files(scenario: Path) -> list[Path]:
    """An example's other files are those beside it that it names."""
    text = scenario.read_text(encoding="utf-8")
    others = (path for path in sorted(scenario.parent.iterdir()) if path.suffix != ".yaml")
    return [scenario, *(path for path in others if path.is_file() and path.name in text)]


def _copy(sources: list[Path], out: Path) -> None:
    for source in sources:
        if (out / source.name).exists():
            raise InputError(
                "exists already, and nothing is ever overwritten; use --out DIR",
                file=out / source.name,
            )
    try:
        out.mkdir(parents=True, exist_ok=True)
        for source in sources:
            print(f"wrote {shutil.copyfile(source, out / source.name)}")
    except OSError as error:
        raise InputError(f"cannot be written ({error.strerror})", file=out, key="--out") from None
