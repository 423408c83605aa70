"""The names that certificates give the processes of a run."""

import hashlib
import re
from collections.abc import Collection, Iterable

from dli.errors import listing

ORCHESTRATOR = "orchestrator.dli"


def of_agent(agent_id: str) -> str:
    """A DNS name for an id, which may be any text. The digest keeps similar ids apart."""
    readable = re.sub(r"[^a-z0-9]+", "-", agent_id.lower())[:30].strip("-") or "x"
    return f"{readable}-{hashlib.sha256(agent_id.encode()).hexdigest()[:24]}.agent.dli"


def false_claim(claimed: Iterable[str], names: Collection[str] | None, ids: Iterable[str]) -> str:
    """Why a certificate with these `names` can't act for the `claimed` agents; empty if it can.

    `names` is None without TLS. `ids` are the scenario's, to say whose the certificate is.
    """
    unproven = [] if names is None else [i for i in claimed if of_agent(i) not in names]
    if not unproven or names is None:
        return ""
    holders = [repr(i) for i in ids if of_agent(i) in names]
    holder = listing(holders) or ("the orchestrator" if ORCHESTRATOR in names else listing(names))
    return f"the certificate is for {holder}, not for {listing(map(repr, unproven))}"
