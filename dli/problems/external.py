"""The primitive inside someone else's loop: each step's blocks come from outside controllers."""

from dli.graphs.blocks import Partition
from dli.problems.base import Constants, Problem
from dli.problems.spec import Context, ProblemSpec
from dli.sets import Box


class External(Problem):
    uses_eta = False
    is_external = True

    def __init__(self, partition: Partition) -> None:
        super().__init__(partition, [Box()] * len(partition.sizes))
        self.default_steps = None

    def constants(self) -> Constants:
        return Constants(why_not="the blocks come from controllers outside the run")


class ExternalSpec(ProblemSpec):
    def build(self, context: Context) -> Problem:
        return External(context.partition)
