"""Secure aggregation with pairwise masks (Bonawitz and others, 2017), in integers of 128 bits.

Two partners agree on a key by X25519, and expand it with ChaCha20. One adds that stream to its
terms and the other subtracts it, so it cancels exactly in the sum of all agents and in no other.
Keys are made anew for each attempt and are never saved, and each sum has its own nonce.

Integers need a common scale. So a first masked sum finds, for each few values, a bound on their
total. It also shows which are zero for all agents, and those are not sent.
"""

from collections.abc import Generator, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from numpy.typing import NDArray

from dli.errors import RunError
from dli.methods.terms import Sum, Terms
from dli.numerics.arrays import Vector

# A row for each integer: its low and its high 64 bits.
Wide: TypeAlias = NDArray[np.uint64]
# An agent's partners are this many before it and after it, in the ring of those that are present
# (Bell and others, 2020). So its work does not grow with the number of agents.
PARTNERS_EACH_WAY = 16
# So many values share a scale.
_CHUNK = 8
# A bound is sent as its fourth root, with this many bits on either side of the point.
_ROOT_BITS = 56
_KEY_WORDS = 8


class Masks:
    """For the members of one group, during one attempt among the agents that are `present`."""

    def __init__(self, members: Sequence[int], present: Sequence[int]) -> None:
        self._members, self._present = members, present
        # For each member, the key that it shares with each partner.
        self._keys: dict[int, dict[int, bytes]] = {}
        self._sums = 0

    def total(self, own: Mapping[int, Terms], size: int) -> Generator[Sum, Terms, Vector]:
        """The sum of all agents' terms, by way of two or three sums that hide each agent's own."""
        if not self._keys:
            yield from self._agree_on_keys()
        padded = -(-size // _CHUNK) * _CHUNK
        chunks = {a: terms.dense(padded).reshape(-1, _CHUNK) for a, terms in own.items()}
        roots = {a: np.abs(each).max(axis=1) ** 0.25 for a, each in chunks.items()}
        if not all((each < 2.0**_ROOT_BITS).all() for each in roots.values()):
            raise RunError("a message has a value that is NaN, or too large to be masked")
        scaled = {agent: np.ceil(np.ldexp(each, _ROOT_BITS)) for agent, each in roots.items()}
        bounds = np.ldexp((yield from self._hidden_sum(scaled)), -_ROOT_BITS) ** 4
        used = bounds > 0
        shifts = 126 - np.frexp(bounds[used])[1][:, np.newaxis]
        scaled = {a: np.ldexp(each[used], shifts).ravel() for a, each in chunks.items()}
        total = np.zeros((len(used), _CHUNK))
        total[used] = np.ldexp((yield from self._hidden_sum(scaled)).reshape(-1, _CHUNK), -shifts)
        return total.ravel()[:size]

    def _agree_on_keys(self) -> Generator[Sum, Terms, None]:
        """Each public key is added at its owner's place in one sum, and so reaches all."""
        secrets = {agent: X25519PrivateKey.generate() for agent in self._members}
        words = np.arange(_KEY_WORDS)
        own = {}
        for agent, secret in secrets.items():
            public = np.frombuffer(secret.public_key().public_bytes_raw(), "<u4")
            own[agent] = Terms(_KEY_WORDS * agent + words, public.astype(np.float64))
        total = yield Sum(own, Terms.added)
        publics = total.dense(_KEY_WORDS * (self._present[-1] + 1)).astype("<u4")
        count = len(self._present)
        for agent, secret in secrets.items():
            place, self._keys[agent] = self._present.index(agent), {}
            offsets = range(-PARTNERS_EACH_WAY, PARTNERS_EACH_WAY + 1)
            for partner in {self._present[(place + by) % count] for by in offsets} - {agent}:
                key = publics[_KEY_WORDS * partner + words].tobytes()
                shared = secret.exchange(X25519PublicKey.from_public_bytes(key))
                self._keys[agent][partner] = HKDF(SHA256(), 32, None, b"dli masks").derive(shared)

    def _hidden_sum(self, integers: Mapping[int, Vector]) -> Generator[Sum, Terms, Vector]:
        self._sums += 1
        nonce, own = bytes(4) + self._sums.to_bytes(12, "little"), {}
        for agent, values in integers.items():
            masked = _wide(values)
            for partner, key in self._keys[agent].items():
                cipher = Cipher(algorithms.ChaCha20(key, nonce), None).encryptor()
                mask = np.frombuffer(cipher.update(bytes(masked.nbytes)), "<u8").reshape(-1, 2)
                masked = _plus(masked, mask if agent < partner else _negated(mask))
            own[agent] = _as_terms(masked)
        return _floats(_in((yield Sum(own, _added))))


def _as_terms(wide: Wide) -> Terms:
    """The bits travel in the place of floats."""
    return Terms(np.arange(wide.size), wide.ravel().view(np.float64))


def _in(terms: Terms) -> Wide:
    return terms.values.view(np.uint64).reshape(-1, 2)


def _added(parts: Sequence[Terms]) -> Terms:
    if len({len(part.values) for part in parts}) > 1:
        raise RunError("a neighbour sent terms of another sum; install the same dli everywhere")
    total = _in(parts[0])
    for part in parts[1:]:
        total = _plus(total, _in(part))
    return _as_terms(total)


def _plus(a: Wide, b: Wide) -> Wide:
    total = a + b
    total[:, 1] += total[:, 0] < a[:, 0]
    return total


def _negated(a: Wide) -> Wide:
    return _plus(~a, np.array([[1, 0]], np.uint64))


def _wide(values: Vector) -> Wide:
    high, low = np.divmod(np.rint(np.abs(values)), 2.0**64)
    wide = np.column_stack([low, high]).astype(np.uint64)
    return np.where(values[:, np.newaxis] < 0, _negated(wide), wide)


def _floats(wide: Wide) -> Vector:
    negative = wide[:, 1] >= 2**63
    low, high = np.where(negative[:, np.newaxis], _negated(wide), wide).T
    floats: Vector = np.where(negative, -1.0, 1.0) * (high * 2.0**64 + low)
    return floats
