"""The shared folder of a batch job, and how its tasks find the orchestrator through it.

A task leaves a request with a random name, and the orchestrator answers that very request. So no
task can take an address that an earlier start of the job has left behind.
"""

import json
import secrets
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dli.errors import InputError, RunError
from dli.record import files
from dli.scenario import saving

FORMAT = 1
POLL_SECONDS = 0.2
_JOB, _MEETING = "job.json", "meeting"


@dataclass(frozen=True)
class JobFolder:
    """What `dli deploy slurm` writes and `dli task` reads. Rank 0 is the orchestrator."""

    path: Path

    @property
    def scenario(self) -> Path:
        return self.path / "scenario" / saving.FILE

    @property
    def run(self) -> Path:
        return self.path / "run"

    @property
    def state(self) -> Path:
        return self.path / "state"

    @property
    def keys(self) -> Path:
        return self.path / "tls"

    def keys_of(self, rank: int) -> Path:
        return self.keys / (f"task-{rank}" if rank else "orchestrator")

    def write_groups(self, groups: Sequence[Sequence[str]]) -> None:
        (self.path / _JOB).write_text(files.to_json({"format": FORMAT, "groups": groups}, None))

    def groups(self) -> list[list[str]]:
        """The ids that ranks 1 and up host."""
        try:
            stored = json.loads((self.path / _JOB).read_bytes())
            if stored["format"] == FORMAT:
                return [list(map(str, group)) for group in stored["groups"]]
            fault = f"is in format {stored['format']}, and this dli reads {FORMAT}; upgrade dli"
        except OSError as error:
            fault = (
                f"cannot read its {_JOB} ({error.strerror}); give a folder from "
                "`dli deploy slurm` that every node can reach"
            )
        except (ValueError, KeyError, TypeError):
            fault = f"its {_JOB} is damaged; write a new folder with `dli deploy slurm`"
        raise InputError(fault, file=self.path)

    def ask(self, timeout_seconds: float) -> str:
        """Wait for the orchestrator's address. It is empty if there will be no run."""
        request = self.path / _MEETING / f"{secrets.token_hex(8)}.request"
        answer, deadline = request.with_suffix(".answer"), time.monotonic() + timeout_seconds
        try:
            request.parent.mkdir(exist_ok=True)
            request.touch()
            # NFS remembers that a file is missing, but checks again when its folder is listed.
            while answer not in request.parent.iterdir():
                if time.monotonic() > deadline:
                    raise RunError(
                        f"task 0 has not answered in {request.parent} for {timeout_seconds:g} s; "
                        "read its output, and check that all nodes share this folder"
                    )
                time.sleep(POLL_SECONDS)
            return answer.read_text(encoding="utf-8")
        except OSError as error:
            raise InputError(f"cannot be written ({error.strerror})", file=self.path) from None
        finally:
            for file in (request, answer):
                with suppress(OSError):
                    file.unlink()

    def answer(self, address: str) -> int:
        """Answer the requests that are there now, and return how many they were."""
        answered = 0
        # A task that gets no answer says so.
        with suppress(OSError):
            for request in list((self.path / _MEETING).glob("*.request")):
                files.replace(request.with_suffix(".answer"), address)
                request.unlink(missing_ok=True)
                answered += 1
        return answered
