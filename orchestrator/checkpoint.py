"""What the orchestrator must remember through a crash. Storing it is what commits a step."""

from dataclasses import dataclass, field

from dli.record.ledger import Ledger
from dli.record.totals import Totals
from dli.runtime.snapshots import Snapshot


@dataclass
class Checkpoint:
    """The ledger, and the little of the protocol that outlives an attempt."""

    ledger: Ledger
    attempt: int = 0
    # For each absent agent: the committed steps when it last took part, and that step's bound.
    left_behind: dict[int, tuple[int, float | None]] = field(default_factory=dict)
    # Of the last snapshot.
    number: int = 0

    def snapshot(self) -> Snapshot:
        ledger = self.ledger
        self.number += 1
        facts = {
            "attempt": self.attempt,
            "left_behind": list(self.left_behind.items()),
            "absent": ledger.topology.held,
            "cut": list(ledger.topology.cut),
            "totals": ledger.totals.to_dict(),
        }
        results = {"u": ledger.u, "prices": ledger.prices}
        arrays = ledger.usage.arrays | {name: a for name, a in results.items() if a is not None}
        if ledger.collator:
            facts["timing"], versions = ledger.collator.saved()
            arrays |= versions
        return Snapshot(self.number, facts, arrays)

    def restore(self, snapshot: Snapshot) -> None:
        ledger, facts = self.ledger, snapshot.facts
        self.number, self.attempt = snapshot.number, facts["attempt"]
        self.left_behind = {agent: (steps, bound) for agent, (steps, bound) in facts["left_behind"]}
        results = (snapshot.arrays.get(name) for name in ("u", "prices"))
        ledger.resume(Totals.from_dict(facts["totals"]), *results)
        if ledger.collator:
            ledger.collator.restore(facts["timing"], snapshot.arrays)
        for name, array in ledger.usage.arrays.items():
            array[:] = snapshot.arrays[name]
        ledger.adopt(ledger.scenario.topology.given(facts["absent"], facts["cut"]))
