"""The names that certificates give the processes of a run."""

import hashlib
import json
import re
from collections.abc import Collection, Iterable, Sequence

from dli.errors import listing

ORCHESTRATOR, PLANT = "orchestrator.dli", "plant.dli"
# gRPC's handshake fails once a certificate is over about 33 KB, and a name takes two more bytes.
_NAMES_BYTES = 30_000
_GROUP = ".group.dli"


def of_agent(agent_id: str) -> str:
    """A DNS name for an id, which may be any text. The digest keeps similar ids apart."""
    readable = re.sub(r"[^a-z0-9]+", "-", agent_id.lower())[:30].strip("-") or "x"
    return f"{readable}-{hashlib.sha256(agent_id.encode()).hexdigest()[:24]}.agent.dli"


def of_group(ids: Sequence[str]) -> list[str]:
    """The names in the certificate of a group, whose `ids` are in the scenario's order.

    Each agent is named while the names fit. A larger group gets the name of its first agent, which
    is the one that its peers dial, and a digest that stands for exactly these ids together.
    """
    names = [of_agent(agent_id) for agent_id in ids]
    return names if names_fit(names) else [names[0], _digest_name(ids)]


def names_fit(names: Iterable[str]) -> bool:
    return sum(len(name) + 2 for name in names) <= _NAMES_BYTES


def _digest_name(ids: Iterable[str]) -> str:
    digest = hashlib.sha256(json.dumps(sorted(set(ids))).encode()).hexdigest()
    return f"{digest[:32]}.{digest[32:]}{_GROUP}"


def false_claim(claimed: Collection[str], names: Collection[str] | None, ids: Iterable[str]) -> str:
    """Why a certificate with these `names` can't act for the `claimed` agents; empty if it can.

    `names` is None without TLS. `ids` are the scenario's, to say whose the certificate is.
    """
    if names is None or _digest_name(claimed) in names:
        return ""
    unproven = [i for i in claimed if of_agent(i) not in names]
    if not unproven:
        return ""
    holders = [repr(i) for i in ids if of_agent(i) in names]
    holder = listing(holders) or ("the orchestrator" if ORCHESTRATOR in names else listing(names))
    if any(name.endswith(_GROUP) for name in names):
        return f"the certificate is for the whole group that begins with {holder}, and for no other"
    return f"the certificate is for {holder}, not for {listing(map(repr, unproven))}"
