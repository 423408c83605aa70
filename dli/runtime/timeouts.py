"""How long a process waits for another. Only durations matter, so no clocks need agree."""

# A tick that comes later than this means that we were frozen or busy ourselves. The time beyond it
# is not held against the others, whose messages may be waiting unread.
_LONGEST_TICK_SECONDS = 0.5
TICK_SECONDS = 0.1


class Timeouts:
    """A clock that the caller ticks, and the limits that follow from `runtime.timeout`."""

    def __init__(self, timeout_seconds: float, now: float) -> None:
        self.timeout_seconds = timeout_seconds
        self.now = 0.0
        self._ticked_at = now
        self._beat_at = 0.0

    @property
    def heartbeat_seconds(self) -> float:
        return min(self.timeout_seconds / 10, 1.0)

    @property
    def silence_seconds(self) -> float:
        """A stream that is quiet for this long is dropped, which leaves time to dial again."""
        return max(self.timeout_seconds / 3, 2 * _LONGEST_TICK_SECONDS)

    def tick(self, now: float) -> bool:
        """Returns whether a heartbeat is due."""
        self.now += min(now - self._ticked_at, _LONGEST_TICK_SECONDS)
        self._ticked_at = now
        due = self.now - self._beat_at >= self.heartbeat_seconds
        if due:
            self._beat_at = self.now
        return due
