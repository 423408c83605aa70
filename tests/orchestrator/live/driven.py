"""A live page over a real ledger and HTTP server, with the kernel stepped by hand."""

from dataclasses import replace

import numpy as np

import dli
from dli.record.ledger import Ledger
from dli.record.reports import Report, Vectors
from dli.runtime.address import Address
from dli.runtime.http_server import PageServer
from dli.schedules.barrier.kernel import Group
from orchestrator.live import Live
from orchestrator.run_status import RunStatus


class Driven:
    def __init__(self, scenario):
        self.scenario = scenario
        self.ledger = Ledger(scenario, dli.plan(scenario))
        self.everyone = frozenset(range(len(scenario.ids)))
        self.run_status = RunStatus("running", 1, self.everyone)
        self.live = Live(self.ledger, lambda: self.run_status)
        self.rows = []
        self._group = Group(
            scenario, self.ledger.settings, scenario.topology, sorted(self.everyone)
        )

    def __enter__(self):
        self.server = PageServer(Address("127.0.0.1", 0))
        self.server.serve(self.live.routes())
        self.url = f"http://{self.server.address}/"
        return self

    def __exit__(self, *_):
        self.server.stop()

    def stand(self, **changes):
        self.run_status = replace(self.run_status, **changes)

    def step(self, times=1):
        ledger, group = self.ledger, self._group
        members, coordinates = np.arange(len(self.everyone)), np.arange(self.scenario.dimension)
        for _ in range(times):
            group.begin(ledger.totals.steps)
            for _ in range(ledger.settings.rounds):
                group.advance()
            state, norms = group.finish()
            ledger.usage.sent_bytes += 100 * np.arange(1, len(ledger.usage.arcs) + 1)
            ledger.usage.seconds += (0.001, 0.002, 0.003)
            vectors = Vectors(coordinates, state.blocks, state.next_blocks, state.replicas)
            shown = vectors if ledger.settings.telemetry == "full" else None
            self.rows.append(ledger.enter([Report(members, norms, shown)], 0.02))
            self.live.record(self.rows[-1])
