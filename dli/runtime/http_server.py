"""The read-only HTTP server of both services. It runs on threads, beside their event loops."""

import socket
import socketserver
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias
from urllib.parse import urlsplit

from dli.errors import InputError
from dli.runtime.address import Address

if TYPE_CHECKING:
    from prometheus_client import Metric


class Page(NamedTuple):
    content_type: str
    body: bytes
    headers: tuple[tuple[str, str], ...] = ()


Route: TypeAlias = Callable[[], Page]
_TEXT = "text/plain; charset=utf-8"


def monitoring_routes(collect: Callable[[], Iterable["Metric"]]) -> dict[str, Route]:
    """`collect` is called for each scrape, on another thread."""

    def metrics() -> Page:
        # Imported by the first scrape, so that a run that nobody scrapes starts sooner.
        from prometheus_client import generate_latest

        text = generate_latest(SimpleNamespace(collect=collect))
        return Page("text/plain; version=0.0.4; charset=utf-8", text)

    return {"/healthz": lambda: Page(_TEXT, b"ok\n"), "/metrics": metrics}


class PageServer(socketserver.ThreadingTCPServer):
    """Binds when it is made, and answers from `serve` until `stop`."""

    daemon_threads = True
    allow_reuse_address = True

    def __init__(self, listen: Address) -> None:
        self.routes: Mapping[str, Route] = {}
        self._thread = threading.Thread(target=self.serve_forever, daemon=True)
        # As for gRPC, either wildcard means every address of both families.
        self._dual_stack = listen.is_wildcard and socket.has_dualstack_ipv6()
        try:
            self.address_family, place = _place(
                Address("::", listen.port) if self._dual_stack else listen
            )
            super().__init__(place, _Handler)
        except (OSError, UnicodeError) as error:
            fault = getattr(error, "strerror", "it is not a host name")
            raise InputError(
                f"cannot listen on {listen} ({fault}); choose another address",
                key="--http",
            ) from None
        self.address = Address(listen.host, self.server_address[1])

    def server_bind(self) -> None:
        if self._dual_stack:
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        super().server_bind()

    def serve(self, routes: Mapping[str, Route]) -> None:
        self.routes = routes
        self._thread.start()

    def stop(self) -> None:
        if self._thread.is_alive():
            # Wakes the thread, which would otherwise notice only at its next poll.
            with suppress(OSError):
                self.socket.shutdown(socket.SHUT_RD)
            self.shutdown()
        self.server_close()


def _place(address: Address) -> tuple[socket.AddressFamily, Any]:
    """The family and socket address to bind. A name that has both families gets IPv4."""
    found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
    family, *_, place = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return family, place


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    timeout = 30

    def handle(self) -> None:
        try:
            super().handle()
        except OSError:
            self.close_connection = True  # the client left

    def do_GET(self) -> None:
        route = self.server.routes.get(urlsplit(self.path).path)
        page = route() if route else Page(_TEXT, b"not found\n")
        self.send_response(HTTPStatus.OK if route else HTTPStatus.NOT_FOUND)
        self.send_header("Content-Type", page.content_type)
        self.send_header("Content-Length", str(len(page.body)))
        self.send_header("X-Content-Type-Options", "nosniff")
        for name, value in page.headers:
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(page.body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: object) -> None:
        """Requests are not news."""
