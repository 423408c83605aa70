"""The rules of a round. A new method is a subclass of `Method` and a line in `METHODS`."""

from dli.methods.base import Method, Payload
from dli.methods.diffusion import Chebyshev, Dli, Mixing
from dli.methods.flood import Flood

METHODS: dict[str, type[Method]] = {
    "dli": Dli,
    "chebyshev": Chebyshev,
    "flood": Flood,
    "mixing": Mixing,
}

__all__ = ["METHODS", "Method", "Payload"]
