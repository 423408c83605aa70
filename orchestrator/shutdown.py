"""The end of a run: which groups have heard of it and kept their results. No I/O."""

from dli.errors import listing
from dli.record.files import DONE
from dli.record.ledger import Ledger
from orchestrator.actions import Finish
from orchestrator.membership import Member, Membership


class Shutdown:
    def __init__(
        self, ending: Finish, ledger: Ledger, membership: Membership, join_seconds: float
    ) -> None:
        self.ending = ending
        self._ledger = ledger
        self._membership = membership
        done = ending.status in DONE
        external = ledger.scenario.has_controllers
        self.only_copy = ledger.settings.telemetry != "full" and not external
        # Whether a group that misses the end loses something: its result, or its last replica.
        self._matters = done and (self.only_copy or external)
        # The agents that have yet to say goodbye.
        self.unheard = set(ledger.topology.present if done else ())
        self.wait_seconds = ledger.settings.timeout_seconds
        if not membership.latest.keys() >= self.unheard:
            # The run had finished before it was resumed, and its agents are only starting.
            self.wait_seconds = max(self.wait_seconds, join_seconds)
        self._told: set[int] = set()
        self._faults: dict[str, str] = {}

    def tell(self) -> list[int]:
        """The connections that are due the news now. Each is given once."""
        # A duplicate claim can keep no result until it has been let in.
        due = self._membership.members if self._matters else self._membership.connections
        untold, self._told = [other for other in due if other not in self._told], set(due)
        return untold

    def hear(self, member: Member, fault: str) -> None:
        if fault and self.unheard.intersection(member.agents):
            self._faults[member.name] = fault
        self.unheard.difference_update(member.agents)

    @property
    def awaited(self) -> set[int]:
        """The agents that are worth waiting `wait_seconds` for."""
        return self.unheard if self._matters else set()

    @property
    def awaited_names(self) -> str:
        return listing(map(repr, self._ledger.scenario.graph.names(sorted(self.awaited))))

    @property
    def outcome(self) -> Finish:
        """A run whose agents hold the only copy of its result is done when they have kept it."""
        faults = [f"agent {name} {fault}" for name, fault in self._faults.items()]
        if self.awaited:
            faults.append(f"agent {self.awaited_names} did not confirm keeping the result")
        if faults and self.only_copy:
            return Finish("failed", f"{self.ending.reason}, but {'; '.join(faults[:4])}")
        return self.ending
