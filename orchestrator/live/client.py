"""Asks an orchestrator for its `/status`."""

import json
import re
from http.client import HTTPConnection, HTTPException, HTTPSConnection

from pydantic import TypeAdapter

from dli.errors import InputError, RunError
from dli.runtime.address import Address
from orchestrator.live.status import FORMAT, Status

_TIMEOUT_SECONDS = 5
# Several times the answer for the most agents that a scenario may have.
_LONGEST_BYTES = 2**25
_URL = re.compile(r"(?:(?P<scheme>https?)://)?(?P<place>[^/]*)(?P<path>/[!-~]*)?", re.IGNORECASE)
_PORTS = {"": 7080, "http": 80, "https": 443}
_WAY_OUT = "give the address of the live page, which `dli run` prints as it starts"


def fetch_status(where: str) -> Status:
    """`where` is HOST:PORT or the live page's URL. No proxy is asked and no redirect followed."""
    scheme, address, path = _locate(where)
    kind = HTTPSConnection if scheme == "https" else HTTPConnection
    connection = kind(address.host, address.port, timeout=_TIMEOUT_SECONDS)
    try:
        connection.request("GET", path)
        body = connection.getresponse().read(_LONGEST_BYTES)
    except TimeoutError:
        raise RunError(
            f"{address} gave no answer in {_TIMEOUT_SECONDS} s; is its process stopped?"
        ) from None
    except (HTTPException, ConnectionResetError):
        body = b""
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise RunError(
            f"nothing answers at {address} ({reason}). If the run is still going, {_WAY_OUT}; "
            "if it has ended, use `dli report`"
        ) from None
    finally:
        connection.close()
    return _parse(body, address)


def _locate(where: str) -> tuple[str, Address, str]:
    url = _URL.fullmatch(where.strip())
    scheme = (url["scheme"] or "").lower() if url else ""
    if not url or "://" in where[len(scheme) + 1 if scheme else 0 :]:
        raise InputError(f"{where!r} should read HOST:PORT or http://HOST:PORT", key="ADDRESS")
    place = f":{url['place']}" if url["place"].isdigit() else url["place"]
    address = Address.parse(place, "ADDRESS", _PORTS[scheme])
    # DLI_HTTP also tells a service where to listen, which may be on every interface.
    if address.is_wildcard:
        address = address._replace(host="::1" if ":" in address.host else "127.0.0.1")
    page = re.split("[?#]", url["path"] or "")[0].rstrip("/").removesuffix("/status")
    return scheme, address, f"{page}/status"


def _parse(body: bytes, address: Address) -> Status:
    try:
        version = json.loads(body)["format"]
        if isinstance(version, int) and version > FORMAT:
            raise RunError(
                f"{address} answers in format {version}, and this dli reads {FORMAT}; upgrade dli"
            )
        return TypeAdapter(Status).validate_json(body)
    except (ValueError, KeyError, TypeError, RecursionError):
        raise RunError(
            f"what answers at {address} is not an orchestrator's page (it may be a gRPC port or "
            f"an agent); {_WAY_OUT}"
        ) from None
