"""`dli.run` and `dli.sweep`: the commands of those names, called from Python.

Each command runs as a process of its own. So it leaves the caller's signals and event loop alone,
and works in a notebook.
"""

import json
import os
import re
import signal
import subprocess
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import Any, TypeAlias

from dli.errors import InputError, RunError
from dli.inputs.containers import snapshot
from dli.record.run import Run, load_run
from dli.scenario import Scenario
from dli.scenario.pickling import save_with_functions

_Path: TypeAlias = str | os.PathLike[str]
_BAD_INPUT = 2


@dataclass(frozen=True, repr=False)
class Sweep:
    """A sweep's results, from `dli.sweep`.

    table: results.csv, as a list of rows that `pandas.DataFrame` accepts.
    folder: where the table, the report and the runs are saved.
    runs: the `Run` of each row.
    """

    table: list[dict[str, Any]]
    folder: Path

    @property
    def runs(self) -> list[Run]:
        return [load_run(self.folder / row["folder"]) for row in self.table]

    def __repr__(self) -> str:
        failed = sum(row["status"] == "failed" for row in self.table)
        return f"<Sweep in {self.folder}: {len(self.table)} runs, of which {failed} failed>"


def run(scenario: Scenario | _Path, out: _Path | None = None, workers: int | None = None) -> Run:
    """Run a scenario on real processes, as `dli run` does; with `out`, keep its folder too.

    A run that fails still returns what it committed: look at `status`. So does an endless run
    when it is interrupted. `workers` packs the agents into that many processes.

    >>> dli.run(dli.build(nx.path_graph(3), problem)).blocks
    """
    with _as_file(scenario) as path, TemporaryDirectory(prefix="dli-") as scratch:
        folder = Path(scratch if out is None else out)
        summary = _command("run", path, _flags(out=folder, workers=workers))
        result = load_run(folder)
    if result.status == "interrupted" and summary["settings"]["steps"] is not None:
        raise KeyboardInterrupt
    if out is None:
        return replace(result, folder=None, summary=result.summary | {"folder": None})
    return result


def sweep(
    scenario: Scenario | _Path,
    vary: Mapping[str, Iterable[object]] | None = None,
    *,
    repeat: int = 1,
    out: _Path | None = None,
    workers: int | None = None,
    simulate: bool = False,
    jobs: int | None = None,
) -> Sweep:
    """Run a scenario at every combination of some values, as `dli sweep` does with these flags.

    >>> dli.sweep("first.yaml", {"network.delay": ["1ms", "10ms"]}, repeat=3).table
    """
    if not isinstance(vary or {}, Mapping):
        raise InputError("should map keys to values, as in {'control.steps': [5, 9]}", key="vary")
    flags = [f"--vary={key}={_listed(key, values)}" for key, values in (vary or {}).items()]
    flags += _flags(repeat=repeat, out=out, workers=workers, jobs=jobs)
    with _as_file(scenario) as path:
        result = _command("sweep", path, [*flags, "--simulate"] if simulate else flags)
    if result["status"] == "interrupted":
        raise KeyboardInterrupt
    return Sweep(result["runs"], Path(result["folder"]).absolute())


def _listed(key: str, values: Iterable[object]) -> str:
    """As `--vary` takes them: YAML, with quotes only where a text needs them."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"should be a list of values, not {values!r:.60}", key=key)
    try:
        texts = [
            json.dumps(snapshot(value, key, {}), default=lambda array: array.tolist())
            for value in values
        ]
    except AttributeError:
        raise InputError("can take only numbers, text, lists and mappings", key=key) from None
    word = r'"(?!(?i:true|false|null)")(\d*[^\W\d]{2}[\w.-]*)"'
    return ",".join(match[1] if (match := re.fullmatch(word, text)) else text for text in texts)


def _flags(**values: object) -> list[str]:
    return [f"--{name}={value}" for name, value in values.items() if value is not None]


@contextmanager
def _as_file(scenario: Scenario | _Path) -> Iterator[Path]:
    if not isinstance(scenario, Scenario):
        yield Path(scenario)
        return
    with TemporaryDirectory(prefix="dli-") as scratch:
        path = save_with_functions(scenario, Path(scratch))
        try:
            yield path
        except InputError as error:
            raise InputError(error.message.removeprefix(f"{path}: ")) from None


def _command(name: str, path: Path, flags: list[str]) -> dict[str, Any]:
    """What the command prints with `--json`. Its messages pass on to `sys.stderr` as they come."""
    # -P keeps the working folder, where a user may have an `orchestrator.py`, off the path.
    command = [sys.executable, "-P", "-m", "dli_cli", name, "--json", *flags, "--", str(path)]
    said: list[str] = []
    with (
        TemporaryFile() as output,
        subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.PIPE,
            errors="replace",
        ) as process,
    ):
        interrupted = False
        while process.returncode is None:
            try:
                for line in process.stderr or ():
                    said = [*said[-9:], line]
                    print(line, end="", file=sys.stderr, flush=True)
                process.wait()
            except KeyboardInterrupt:
                interrupted = True
                process.send_signal(signal.SIGINT)
        output.seek(0)
        if printed := output.read():
            return dict(json.loads(printed))
    if interrupted:
        raise KeyboardInterrupt
    reason = "".join(["\n", *said]).rpartition("\nerror: ")[2].strip()
    if process.returncode == _BAD_INPUT:
        raise InputError(reason)
    raise RunError(reason or f"`dli {name}` ended with status {process.returncode}")
