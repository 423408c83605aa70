"""The end of a run: which groups have heard of it and kept their results. No I/O."""

from dli.errors import listing
from dli.record.ledger import Ledger
from orchestrator.actions import Finish
from orchestrator.membership import Member


class Farewell:
    def __init__(self, ending: Finish, ledger: Ledger) -> None:
        self._ending = ending
        self._ids = ledger.scenario.ids
        done = ending.status in ("completed", "converged")
        external = ledger.scenario.problem.is_external
        self._only_copy = done and ledger.settings.telemetry != "full" and not external
        # Whether a group that misses the end loses something: its result, or its last replica.
        self.matters = self._only_copy or (done and external)
        self._unheard = set(ledger.topology.present if done else ())
        self._faults: dict[str, str] = {}

    def hear(self, member: Member, fault: str) -> None:
        if fault and self._unheard.intersection(member.agents):
            self._faults[member.name] = fault
        self._unheard.difference_update(member.agents)

    @property
    def unheard(self) -> str:
        """Those that have yet to say goodbye, by name. Empty if none."""
        return listing([repr(self._ids[agent]) for agent in sorted(self._unheard)])

    @property
    def outcome(self) -> Finish:
        """A run whose agents hold the only copy of its result is done when they have kept it."""
        faults = [f"agent {name} {fault}" for name, fault in self._faults.items()]
        if self._unheard:
            faults.append(f"agent {self.unheard} did not confirm keeping the result")
        if faults and self._only_copy:
            return Finish("failed", f"{self._ending.reason}, but {'; '.join(faults[:4])}")
        return self._ending
