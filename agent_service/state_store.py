"""A group's saved state and its result, under its state folder."""

import hashlib
import io
import re
from contextlib import suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from dli.errors import InputError, PeerError
from dli.graphs.reach import Reach
from dli.problems.state import pack_states, unpack_states
from dli.record import files
from dli.runtime.snapshots import Snapshot, SnapshotFiles
from dli.scenario import Scenario
from dli.schedules.barrier.kernel import State

# The committed step, the one after it, and one more that may finish while a report travels.
_STATES_KEPT = 3
RESULT_FORMAT = 1


class StateStore:
    """Each run has its own files, so that state left by another is neither used nor lost."""

    def __init__(self, folder: Path, scenario: Scenario, members: tuple[int, ...]) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot be used as a folder ({error.strerror})", file=folder, key="--state"
            ) from None
        self.folder = folder
        self._scenario = scenario
        self._members = members
        self._ids = scenario.graph.names(members)
        digest = hashlib.sha256(repr(self._ids).encode()).hexdigest()[:8]
        self.name = f"{files.slug(self._ids[0])}-{digest}"
        self._stem = ""
        self._slots = SnapshotFiles(folder / self.name, _STATES_KEPT)
        self._aside = SnapshotFiles(folder / f"{self.name}.aside", 1)

    def join(self, run: str) -> None:
        if not re.fullmatch(r"\w{1,64}", run, re.ASCII):
            raise PeerError(f"the run's id {run!r} is not a plain word")
        self.close()
        self._stem = f"{self.name}.{run}"
        # An agent must not forget a share of a limit that it has given away.
        durable = self._scenario.problem.fallback is not None
        self._slots = SnapshotFiles(self.folder / f"{self._stem}.state", _STATES_KEPT, durable)
        self._aside = SnapshotFiles(self.folder / f"{self._stem}.aside", 1)

    def save(self, state: State, aside: bool = False) -> None:
        arrays: dict[str, NDArray[Any]] = {
            "blocks": state.blocks,
            "next_blocks": state.next_blocks,
            "replicas": state.replicas,
            "memory": state.memory,
        }
        facts: dict[str, object] = {"kept": state.kept, "solver": state.solver}
        if any(state.private):
            facts["private"], private = pack_states(state.private)
            arrays |= private
        arrays |= {f"measured{row}": values for row, values in enumerate(state.measured)}
        (self._aside if aside else self._slots).write(Snapshot(state.steps, facts, arrays))

    def load(self, steps: int) -> State | None:
        snapshot = self._slots.read(steps) or self._aside.read(steps)
        if snapshot is None:
            return None
        facts, arrays = snapshot.facts, snapshot.arrays
        vectors = (arrays[name] for name in ("blocks", "next_blocks", "replicas", "memory"))
        blocks, next_blocks, replicas, memory = vectors
        # A state that has been emptied must not be taken for one that is yet to be made.
        private = unpack_states(facts.get("private", [{}] * len(self._members)), arrays)
        measured = [arrays[name].copy() for name in arrays if name.startswith("measured")]
        kept = tuple(facts["kept"])
        return State(
            steps,
            kept,
            blocks,
            next_blocks,
            replicas,
            memory,
            private,
            None,
            measured,
            facts.get("solver", {}),
        )

    def conclude(self, steps: int, folder: Path | None, for_good: bool) -> Path | None:
        """Write the result into `folder`, if any. The state goes if the run is over `for_good`.

        Gives the result's path if it is there, which it may be from an earlier process.
        """
        path = folder and folder / f"{self._stem}.npz"
        if path and steps and (state := self.load(steps)):
            self._write_result(state, path)
        elif not (path and for_good and _steps_in(path) == steps):
            path = None
        if for_good:
            # What can't be removed does no harm, and the result has been kept.
            with suppress(OSError):
                self._slots.remove()
                self._aside.remove()
        return path

    def close(self) -> None:
        self._slots.close()
        self._aside.close()

    def _write_result(self, state: State, path: Path) -> None:
        scenario = self._scenario.with_solver(state.solver)
        packing, places = scenario.packing, scenario.partition.places(state.kept)
        blocks = [
            packing.decision(agent, state.next_blocks[places[agent]]) for agent in self._members
        ]
        hops, replicas = scenario.spec.assembly.reach, state.replicas
        if hops and replicas.size:
            replicas = Reach(scenario.topology, self._members, hops).all_masked(replicas)
        content = io.BytesIO()
        np.savez(
            content,
            format=RESULT_FORMAT,
            steps=state.steps,
            ids=self._ids,
            sizes=list(map(len, blocks)),
            blocks=np.concatenate(blocks),
            replicas=packing.decisions(replicas),
        )
        files.replace(path, content.getbuffer())


def _steps_in(result: Path) -> int | None:
    with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile), np.load(result) as arrays:
        return int(arrays["steps"])
    return None
