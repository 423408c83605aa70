"""HOST:PORT, where the host is a name, an IPv4 address or an IPv6 address in brackets."""

import ipaddress
import re
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from dli.errors import InputError

PLANT_PORT = 7003
_FORM = re.compile(
    r"(?:\[(?P<six>[0-9A-Fa-f:.]+(?:%[\w.-]+)?)\]|(?P<host>[\w.-]*))(?::(?P<port>\d{1,5}))?",
    re.ASCII,
)


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, key: str, default_port: int | None = None) -> "Address":
        """`key` names the flag or scenario key in errors. `:7001` means every interface."""
        match = _FORM.fullmatch(text.strip())
        port = match and (int(match["port"]) if match["port"] else default_port)
        if not match or port is None or port > 65535 or not text.strip():
            raise InputError(
                f"{text!r} should read HOST:PORT, as in 127.0.0.1:7000 or [::1]:7000", key=key
            )
        return cls(match["six"] or match["host"] or "0.0.0.0", port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    @property
    def is_loopback(self) -> bool:
        """Whether every address of the host is this machine's loopback."""
        try:
            found = socket.getaddrinfo(self.host, None)
        except (OSError, UnicodeError):
            return False
        return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)


def loopback(port: int = 0) -> Address:
    """This machine's loopback address: IPv4's, or IPv6's on a host that has only that."""
    for host, family in (("127.0.0.1", socket.AF_INET), ("::1", socket.AF_INET6)):
        with suppress(OSError), socket.socket(family) as probe:
            probe.bind((host, 0))
            return Address(host, port)
    raise InputError("this host has no loopback address; bring it up, as with `ip link set lo up`")


@contextmanager
def reserved_port() -> Iterator[Address]:
    """A free port on loopback, for a server that may be started there more than once.

    Linux lets the server bind it beside our socket, which keeps anyone else from being given it.
    """
    host = loopback().host
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((host, 0))
        address = Address(host, holder.getsockname()[1])
        if sys.platform != "linux":
            holder.close()
        yield address
