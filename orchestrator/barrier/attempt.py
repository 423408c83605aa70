"""One attempt's barrier, and the reports that it gathers. No I/O.

Rounds are counted through the steps, so a position is step × rounds + round.
"""

from collections.abc import Sequence

import numpy as np

from dli.errors import PeerError
from dli.forecast.usage import Usage
from dli.record.ledger import Ledger
from dli.record.reports import Report, Vectors
from dli.solvers.stepping import Norm
from dli.wire.frames import floats
from dli.wire.messages import to_progress
from dli.wire.v1 import orchestrator_pb2 as pb
from orchestrator.membership import Member, book_traffic


class _Seat:
    """What one group's reports must look like, and where their costs are booked."""

    def __init__(self, member: Member, ledger: Ledger) -> None:
        topology = ledger.topology
        self.member = member
        self.agents = np.array(member.agents)
        self.dimension = topology.partition.dimension
        self.reads_blocks = ledger.scenario.solver.reads_blocks
        self.coordinates = None
        if ledger.settings.telemetry == "full":
            kept = topology.kept_by(member.agents) if topology.absent else member.agents
            self.coordinates = topology.partition.coordinates(kept)
        self.arcs = {
            peer.agents[0]: ledger.usage.between(member.agents, peer.agents)
            for peer in member.neighbours
        }

    def read(self, message: pb.Report, pieces: Sequence[bytes]) -> Report:
        count = len(self.agents)
        norms = _sized(message.norms, count * len(Norm)).reshape(count, -1)
        vectors = None
        if self.coordinates is not None:
            replicas = b"".join((*pieces, message.replicas))
            width = self.dimension if replicas or self.reads_blocks else 0
            vectors = Vectors(
                self.coordinates,
                _sized(message.blocks, len(self.coordinates)),
                _sized(message.next_blocks, len(self.coordinates)),
                _sized(replicas, count * width).reshape(count, width),
                list(map(_measurements, message.measured)),
            )
            if len(vectors.measured) not in (0, count):
                raise PeerError("a report without all its agents' measurements")
        progress = to_progress(message.solver, count) if message.HasField("solver") else None
        return Report(self.agents, norms, vectors, message.cold, progress, message.unrepeatable)

    def book(self, message: pb.Report, usage: Usage) -> None:
        spent = (message.compute_seconds, message.neighbour_seconds, message.barrier_seconds)
        usage.seconds[self.agents] += spent
        for traffic in message.traffic:
            if traffic.peer in self.arcs:
                book_traffic(traffic, self.arcs[traffic.peer], usage)


class Barrier:
    """Counts the groups that have arrived at the next round, and keeps their reports.

    The released position moves one stride at a time: a round, or a step under `barrier: step`.
    Repeated and stale messages change nothing, and one from the future raises `PeerError`.
    """

    def __init__(self, attempt: int, members: Sequence[Member], ledger: Ledger) -> None:
        self.attempt = attempt
        self.members = list(members)
        self.connections = [member.connection for member in members]
        self._ledger = ledger
        self._rounds = ledger.settings.rounds
        gated = ledger.settings.barrier == "round" and ledger.scenario.solver.reads_blocks
        self._stride = 1 if gated else self._rounds
        self._seats = {member.connection: _Seat(member, ledger) for member in members}
        self.released = ledger.totals.steps * self._rounds
        self._arrived: set[int] = set()
        # By step, then by connection. A quick group can be one step ahead of a slow report.
        self._reports: dict[int, dict[int, Report]] = {}

    @property
    def complete(self) -> bool:
        """Whether every group has arrived at `next`."""
        return len(self._arrived) == len(self._seats)

    @property
    def next(self) -> tuple[int, int]:
        """The step and round that the groups are gathering for."""
        return divmod(self.released + self._stride, self._rounds)

    def arrive(self, connection: int, step: int, round_: int) -> None:
        position = step * self._rounds + round_
        if position <= self.released or connection not in self._seats:
            return
        if position != self.released + self._stride:
            raise PeerError(f"an arrival at step {step}, round {round_}, which is not the next")
        self._arrived.add(connection)

    def release(self) -> None:
        self.released += self._stride
        self._arrived.clear()

    def report(self, connection: int, message: pb.Report, pieces: Sequence[bytes]) -> None:
        seat = self._seats.get(connection)
        repeated = connection in self._reports.get(message.step, ())
        if seat is None or repeated or message.step < self._ledger.totals.steps:
            return
        report = seat.read(message, pieces)
        self.arrive(connection, message.step + 1, 0)
        self._reports.setdefault(message.step, {})[connection] = report
        seat.book(message, self._ledger.usage)

    def take_reports(self, step: int) -> list[Report] | None:
        """Every group's report on `step`, once all are in."""
        if len(self._reports.get(step, ())) < len(self._seats):
            return None
        return list(self._reports.pop(step).values())


def _sized(data: bytes, count: int) -> np.ndarray:
    if len(data) != 8 * count:
        raise PeerError(f"a report with {len(data)} bytes where {8 * count} are due")
    return floats(data)


def _measurements(data: bytes) -> np.ndarray:
    """A faulty meter may give NaN."""
    if len(data) % 8:
        raise PeerError("measurements that are not whole float64s")
    return np.frombuffer(data, "<f8")
