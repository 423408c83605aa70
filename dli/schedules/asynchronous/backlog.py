"""The entries that the record has yet to confirm."""

from collections import deque
from collections.abc import Iterable, Mapping

# For one agent among a few dozen, at a period of 50 ms, this is over an hour.
MOST_ENTRIES = 100_000
MOST_BYTES = 32 * 2**20


class Backlog:
    """Encoded entries, oldest first. When it is full the oldest go, and the record has a gap."""

    def __init__(self, most_entries: int = MOST_ENTRIES, most_bytes: int = MOST_BYTES) -> None:
        self._most_entries, self._most_bytes = most_entries, most_bytes
        self._entries: deque[tuple[int, int, bytes]] = deque()
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, agent: int, step: int, data: bytes) -> None:
        self._entries.append((agent, step, data))
        self._bytes += len(data)
        while len(self) > self._most_entries or (self._bytes > self._most_bytes and len(self) > 1):
            self._drop_oldest()

    def confirm(self, steps: Mapping[int, int]) -> None:
        """The record holds each agent's entries before this step."""
        while self._entries and self._entries[0][1] < steps.get(self._entries[0][0], 0):
            self._drop_oldest()

    def entries(self) -> Iterable[bytes]:
        return (data for _, _, data in self._entries)

    def _drop_oldest(self) -> None:
        self._bytes -= len(self._entries.popleft()[2])
