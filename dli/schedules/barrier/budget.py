"""When a sample's solve must stop, so that its step ends within the period."""

# Once an agent is late, there are still its vote, the exchange of the decisions, and the report.
_EXCHANGES_TO_END = 3
# The share of the period that is kept for delays that earlier exchanges did not show.
_MARGIN = 0.1


class Budget:
    """The time of one step. A period of zero sets no limit."""

    def __init__(self, period_seconds: float, now: float) -> None:
        self._ends_at = now + (1 - _MARGIN) * period_seconds if period_seconds else float("inf")
        self._last_at, self._longest_seconds = now, 0.0

    def is_spent(self, now: float) -> bool:
        """Call this at the end of each exchange.

        The longest one so far includes building the agent's model, which ending early needs again.
        """
        seconds, self._last_at = now - self._last_at, now
        self._longest_seconds = max(self._longest_seconds, seconds)
        return now + _EXCHANGES_TO_END * seconds + self._longest_seconds > self._ends_at
