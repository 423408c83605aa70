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


def method_named(name: str, reach: int | None = None) -> type[Method]:
    """The method of this name, limited to `reach` hops if that is given."""
    return METHODS[name] if reach is None else METHODS[name].limited_to(reach)


__all__ = ["METHODS", "Method", "Payload", "method_named"]
