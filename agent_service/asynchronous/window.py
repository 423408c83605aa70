"""How much may be under way on a stream, so that no queue builds up in gRPC's and TCP's buffers."""

import math
from collections import deque


class Window:
    """Allows what the link has lately delivered in a round trip, and one whole vector more.

    Probes follow the frames, and the echo of one shows that all before it has been read. On a fast
    link the window is never felt. On a slow or a frozen one, newer blocks replace those that wait.
    """

    def __init__(self, vector_bytes: int) -> None:
        self._vector_bytes = vector_bytes
        self._sent = self._probed = self._delivered = 0
        self.round_trip_seconds = math.inf
        # Of each unanswered probe, when it left. Of the latest echoes, when and how many bytes.
        self._probes: deque[tuple[int, float]] = deque()
        self._echoes: deque[tuple[float, int]] = deque()

    @property
    def is_open(self) -> bool:
        lately = sum(size for _, size in self._echoes)
        return self._sent - self._delivered < self._vector_bytes + lately

    def sent(self, size_bytes: int, now: float) -> int | None:
        """Gives the token of a probe that is to follow this frame, if one is due."""
        self._sent += size_bytes
        if size_bytes and self._sent - self._probed < self._vector_bytes // 2:
            return None
        self._probed = self._sent
        self._probes.append((self._sent, now))
        return self._sent

    def echoed(self, token: int, now: float) -> None:
        if not self._probes or self._probes[0][0] != token:
            return
        self.round_trip_seconds = min(self.round_trip_seconds, now - self._probes.popleft()[1])
        self._echoes.append((now, token - self._delivered))
        self._delivered = token
        while self._echoes[0][0] < now - self.round_trip_seconds:
            self._echoes.popleft()
