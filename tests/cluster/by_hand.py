"""An orchestrator and agents, each started by its own command."""

from tests.processes import free_address, progresses


class Cluster:
    def __init__(self, spawn, path):
        self.spawn, self.path = spawn, path
        self.folder = path.parent / "run"
        self.address, self.page = free_address(), free_address()

    def orchestrator(self, *more):
        flags = (
            f"--listen={self.address}",
            f"--http={self.page}",
            f"--out={self.folder}",
            "--json",
        )
        return self.spawn("orchestrator", self.path, *flags, *more)

    def agent(self, name, *more):
        flags = (f"--id={name}", f"--orchestrator={self.address}", f"--state=state-{name}")
        return self.spawn("agent", self.path, *flags, *more)

    def progresses(self, steps=2):
        progresses(self.folder, steps)
