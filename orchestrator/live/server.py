"""The routes of the live page. They run on HTTP threads, in the process that keeps the barrier."""

import math
import threading
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from dli.charts.browser import ASSETS, encode, plotly_script
from dli.record.ledger import Ledger
from dli.record.totals import Row
from dli.runtime.http_server import Page, Route
from orchestrator.live.history import History
from orchestrator.live.status import Status, status_of
from orchestrator.live.view import LiveView
from orchestrator.run_status import RunStatus

# However many watch, an answer is built no more often than this.
FRESH_SECONDS = 0.4
_LONGEST_POLL_SECONDS = 3.5
_OWN_ASSETS = Path(__file__).with_name("assets")
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
# Plotly styles its elements inline, and saves a chart through a blob.
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data: blob:"


class Live:
    """`folder` is the run's; a resumed run's earlier steps are read from it."""

    def __init__(
        self, ledger: Ledger, run_status: Callable[[], RunStatus], folder: Path | None = None
    ) -> None:
        self._ledger = ledger
        self._run_status = run_status
        self._history = History(ledger, folder)
        view = LiveView(ledger, self._history)
        self._answers = {
            "/status": _Shared(lambda: self._status().to_json()),
            "/view": _Shared(lambda: encode(view.of(self._status()))),
        }

    def record(self, row: Row) -> None:
        """Call this after each committed step."""
        self._history.record(row)

    def owes_news(self, since: float) -> bool:
        """Whether a page is open that has not been shown the state at `since`, a monotonic time."""
        shown_at = self._answers["/view"].built_at
        return time.monotonic() - _LONGEST_POLL_SECONDS < shown_at < since

    def routes(self) -> dict[str, Route]:
        files = [*ASSETS.glob("charts.*"), *_OWN_ASSETS.glob("live.*")]
        return {
            "/": partial(_file, _OWN_ASSETS / "index.html"),
            "/assets/plotly.js": lambda: _file(plotly_script(), "max-age=3600"),
            **{f"/assets/{path.name}": partial(_file, path) for path in files},
            **self._answers,
        }

    def _status(self) -> Status:
        return status_of(self._ledger, self._run_status())


class _Shared:
    """A JSON answer that all who ask at about the same time share."""

    def __init__(self, build: Callable[[], str]) -> None:
        self._build = build
        self._lock = threading.Lock()
        self._body, self.built_at = b"", -math.inf

    def __call__(self) -> Page:
        with self._lock:
            if time.monotonic() - self.built_at >= FRESH_SECONDS:
                self._body = self._build().encode()
                self.built_at = time.monotonic()
            return Page("application/json", self._body, (("Cache-Control", "no-store"),))


@cache
def _file(path: Path, caching: str = "no-cache") -> Page:
    headers = (("Cache-Control", caching), ("Content-Security-Policy", _POLICY))
    return Page(f"{_TYPES[path.suffix]}; charset=utf-8", path.read_bytes(), headers)
