"""What an asynchronous group keeps on disk: enough to go on with no orchestrator."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from agent_service.actions import Stored
from dli.problems.state import pack_states, unpack_states
from dli.record import files
from dli.runtime.snapshots import Snapshot, SnapshotFiles
from dli.scenario import Scenario
from dli.schedules.asynchronous.entries import framed, unframed
from dli.schedules.asynchronous.machine import Saved
from dli.schedules.asynchronous.schedule import Block, Schedule
from dli.schedules.asynchronous.update import assembled
from dli.settings import Settings
from dli.wire.v1 import orchestrator_pb2 as pb

_LIVE = ".running"
# A file of the backlog is not left before it has this size, since that costs a few system calls.
_LEAST_FILE_BYTES = 2**16


def live_run(folder: Path, name: str) -> str:
    """The run that an earlier process was stepping in, and was not told the end of."""
    with suppress(OSError, UnicodeError):
        run = (folder / f"{name}{_LIVE}").read_text()
        return run if re.fullmatch(r"\w{1,64}", run, re.ASCII) else ""
    return ""


class AsynchronousStore:
    """The state goes round two files, and so does the backlog. A last file names the live run."""

    def __init__(self, folder: Path, name: str, scenario: Scenario, members: Sequence[int]) -> None:
        self._folder, self._name = folder, name
        self._scenario, self._members = scenario, members
        self._live = folder / f"{name}{_LIVE}"
        self._run = ""
        self._slots: SnapshotFiles | None = None
        # The number of the last snapshot, the backlog's file in use, and what that holds.
        self._number = self._half = self._count = self._bytes = 0
        self._descriptor: int | None = None

    def load(self, run: str) -> Stored | None:
        snapshot = self._files_of(run).latest()
        if not snapshot or snapshot.facts["identity"] != self._identity:
            return None
        facts, arrays, partition = snapshot.facts, snapshot.arrays, self._scenario.partition
        self._number, self._half = snapshot.number, facts["half"]
        self._count, self._bytes = facts["count"], facts["bytes"]
        older, newer = (_content(self._backlog(half)) for half in (1 - self._half, self._half))
        # What follows the saved state belongs to a step that was never finished.
        pieces = [*unframed(older), *unframed(newer[: self._bytes])]
        damaged = None in pieces or len(newer) < self._bytes
        replica, own = arrays["replica"].copy(), arrays["own"].copy()
        versions, places = arrays["versions"].tolist(), partition.places(self._members)
        saved = Saved(
            facts["step"],
            [Block(a, versions[a], replica[span]) for a, span in enumerate(partition.blocks)],
            [Block(a, v, own[places[a]]) for a, v in zip(self._members, facts["own"], strict=True)],
            unpack_states(facts["private"], arrays),
        )
        schedule = Schedule(Settings(**facts["settings"]), facts["period_seconds"])
        peers = [pb.Peer.FromString(bytes.fromhex(peer)) for peer in facts["peers"]]
        return Stored(run, schedule, peers, saved, list(filter(None, pieces)), damaged)

    def save(self, stored: Stored, unconfirmed: int) -> None:
        """`unconfirmed` is how many entries the backlog holds, these included. Raises OSError.

        What was saved before is then removed, since no process must go on from an outdated state.
        """
        try:
            self._write(stored, unconfirmed)
        except OSError:
            self.ended(for_good=True)
            self.close()
            self._run = ""
            raise

    def _write(self, stored: Stored, unconfirmed: int) -> None:
        slots, saved = self._files_of(stored.run), stored.saved
        if self._descriptor is None:
            files.replace(self._live, stored.run)
            self._open_backlog()
        assert self._descriptor is not None
        data = b"".join(map(framed, stored.entries))
        files.write_at(self._descriptor, data, self._bytes)
        self._bytes += len(data)
        self._count += len(stored.entries)
        # The other file may be emptied once this one alone holds all that the backlog does.
        if turning := self._count >= unconfirmed and self._bytes > _LEAST_FILE_BYTES:
            self._backlog(1 - self._half).write_bytes(b"")
            self._half, self._count, self._bytes = 1 - self._half, 0, 0
        private, arrays = pack_states(saved.states)
        arrays["replica"], arrays["versions"] = assembled(saved.used)
        arrays["own"], own_versions = assembled(saved.own)
        facts = asdict(stored.schedule) | {
            "identity": self._identity,
            "peers": [peer.SerializeToString().hex() for peer in stored.peers],
            "step": saved.step,
            "own": own_versions.tolist(),
            "private": private,
            "half": self._half,
            "count": self._count,
            "bytes": self._bytes,
        }
        self._number += 1
        slots.write(Snapshot(self._number, facts, arrays))
        if turning:
            self._open_backlog()

    def ended(self, for_good: bool) -> None:
        """No later process takes the run up by itself. Its state goes if it is over `for_good`."""
        with suppress(OSError):
            self._live.unlink(missing_ok=True)
            if for_good and self._slots:
                self._slots.remove()
                for half in (0, 1):
                    self._backlog(half).unlink(missing_ok=True)

    def close(self) -> None:
        if self._slots:
            self._slots.close()
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = None

    @property
    def _identity(self) -> list[str]:
        return list(self._scenario.fingerprint.values())

    def _files_of(self, run: str) -> SnapshotFiles:
        if run != self._run or self._slots is None:
            self.close()
            self._run, self._number, self._half, self._count, self._bytes = run, 0, 0, 0, 0
            # An agent must not forget a share of a limit that it has given away.
            durable = self._scenario.problem.fallback is not None
            self._slots = SnapshotFiles(self._folder / f"{self._name}.{run}.clock", 2, durable)
        return self._slots

    def _backlog(self, half: int) -> Path:
        return self._folder / f"{self._name}.{self._run}.backlog.{half}"

    def _open_backlog(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = os.open(self._backlog(self._half), os.O_WRONLY | os.O_CREAT, 0o644)
        os.ftruncate(self._descriptor, self._bytes)


def _content(path: Path) -> bytes:
    with suppress(FileNotFoundError):
        return path.read_bytes()
    return b""
