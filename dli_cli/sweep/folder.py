"""A sweep's folder. The runs' own folders are the record; the table and report derive from them."""

import fcntl
import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dli.errors import InputError, RunError
from dli.record import files
from dli_cli.sweep.design import Design, Trial

FORMAT = 1
SWEEP, TABLE, REPORT = "sweep.json", "results.csv", "report.html"
# The queue and the logs of the processes that take runs side by side.
WORKERS = "workers"
# On NFS, only the lock of a file that is open for writing holds on all nodes.
_LOCK = ".lock"
_DIFFERENCES = {
    "vary": "other --vary values",
    "set": "other --set values",
    "where": "its runs in another place (--simulate, --workers, --listen, --slurm)",
    "inputs": "another scenario or other data",
}


@dataclass(frozen=True)
class SweepFolder:
    path: Path

    def of_run(self, trial: Trial) -> Path:
        return self.path / "runs" / f"{trial.number:04}"

    def summary(self, trial: Trial) -> dict[str, Any] | None:
        """None unless the run came to an end, good or bad."""
        run = self.of_run(trial)
        with suppress(OSError, ValueError):
            # NFS remembers that a name is missing, until the folder that holds it is opened.
            for folder in (self.path, run.parent, run):
                os.scandir(folder).close()
            summary: dict[str, Any] = json.loads((run / files.SUMMARY).read_bytes())
            return None if summary["status"] == "interrupted" else summary
        return None

    def clear(self, trial: Trial) -> Path:
        """A run that was cut short starts over, so that no pause is in its times."""
        shutil.rmtree(self.of_run(trial), ignore_errors=True)
        return self.of_run(trial)

    def write(self, name: str, text: str) -> None:
        try:
            files.replace(self.path / name, text)
        except OSError as error:
            raise RunError(f"cannot write {self.path / name}: {error.strerror}") from None


@contextmanager
def open_folder(out: Path | None, design: Design, where: str) -> Iterator[SweepFolder]:
    """Begin a sweep or take it up. By default the same sweep always gets the same folder."""
    inputs = "".join(combination.digest for combination in design.combinations)
    identity = {
        "vary": [[axis.key, list(axis.values)] for axis in design.axes],
        "set": list(design.fixed),
        "where": where,
        "inputs": hashlib.sha256(inputs.encode()).hexdigest(),
    }
    digest = hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:8]
    path = out or Path("runs", f"{files.slug(design.name)}-sweep-{digest}")
    # Unlike Path's, this test does not raise where access is denied.
    ours = any(os.path.isfile(path / name) for name in (SWEEP, _LOCK))  # noqa: PTH113
    with _locked(path if ours else files.new_folder(path, design.name)):
        if (path / SWEEP).exists():
            _refuse_another(path, identity, design.repeats)
        folder = SweepFolder(path)
        facts = {"format": FORMAT, "name": design.name, "repeat": design.repeats}
        folder.write(SWEEP, files.to_json(facts | identity))
        yield folder


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            lock = stack.enter_context((path / _LOCK).open("a"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError("another sweep is using it; wait for that one", file=path) from None
        except OSError as error:
            raise InputError(f"cannot be locked ({error.strerror})", file=path) from None
        yield


def _refuse_another(path: Path, identity: dict[str, Any], repeats: int) -> None:
    try:
        stored = json.loads((path / SWEEP).read_bytes())
        if (found := stored["format"]) != FORMAT:
            fault = f"is in format {found}, and this dli reads {FORMAT}; upgrade dli"
        elif other := [text for key, text in _DIFFERENCES.items() if stored[key] != identity[key]]:
            fault = f"holds a sweep with {other[0]}; give its own command, or another --out"
        elif stored["repeat"] > repeats:
            fault = f"holds a sweep with --repeat {stored['repeat']}; give that or more"
        else:
            return
    except (OSError, ValueError, KeyError, TypeError):
        fault = f"its {SWEEP} is damaged; name another --out"
    raise InputError(fault, file=path)
