"""The newest version of each block, and which of them each link has yet to carry."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from dli.schedules.asynchronous.schedule import Block

# A peer's word that it holds a block is good for this many steps, since it may lose its state.
_SHOWN_STEPS = 64


class Send(NamedTuple):
    """Send a frame. Nothing more is sent to this peer until the caller reports it ready."""

    peer: int
    blocks: list[Block]


@dataclass
class _Outbox:
    # Owners, not blocks: what waits for a slow link is replaced by newer versions, never queued.
    waiting: set[int]
    # The blocks that were sent since the last step, and those that the peer has shown it holds.
    sent: set[int] = field(default_factory=set)
    shown: set[int] = field(default_factory=set)
    ready: bool = True


class Flooding:
    """Passes a new version on at once, and repeats every other block once per step.

    The repeats repair a loss without acknowledgements, which a directed link could not give.
    Memory is one version of each block, and three sets of owners per link.
    """

    def __init__(self, blocks: Iterable[Block], passed_on: Collection[int]) -> None:
        """Only the blocks of the owners in `passed_on` are sent."""
        self.blocks = list(blocks)
        self._passed_on = set(passed_on)
        self._outboxes: dict[int, _Outbox] = {}
        self._repeats = 0

    def open(self, peer: int) -> None:
        self._outboxes[peer] = _Outbox(self._made())

    def close(self, peer: int) -> None:
        self._outboxes.pop(peer, None)

    def ready(self, peer: int) -> None:
        if outbox := self._outboxes.get(peer):
            outbox.ready = True

    def adopt(self, block: Block, source: int | None = None) -> None:
        """Keep the block if it is newer than ours. `source` is the peer that sent it."""
        owner, held = block.owner, self.blocks[block.owner].version
        if block.version > held:
            self.blocks[owner] = block
            if owner in self._passed_on:
                for outbox in self._outboxes.values():
                    outbox.waiting.add(owner)
                    outbox.shown.discard(owner)
        if block.version >= held and source in self._outboxes:
            outbox = self._outboxes[source]
            outbox.waiting.discard(owner)
            outbox.shown.add(owner)

    def repeat(self) -> None:
        """Call this once per step."""
        made, self._repeats = self._made(), self._repeats + 1
        for outbox in self._outboxes.values():
            if self._repeats % _SHOWN_STEPS == 0:
                outbox.shown = set()
            outbox.waiting |= made - outbox.sent - outbox.shown
            outbox.sent = set()

    def frames(self) -> list[Send]:
        """What can be sent now."""
        frames = []
        for peer, outbox in self._outboxes.items():
            if outbox.ready and outbox.waiting:
                frames.append(Send(peer, [self.blocks[owner] for owner in outbox.waiting]))
                outbox.sent |= outbox.waiting
                outbox.ready, outbox.waiting = False, set()
        return frames

    def _made(self) -> set[int]:
        # Every agent has the start.
        return {owner for owner in self._passed_on if self.blocks[owner].version}
