"""How blocks travel. A new method is a subclass of `Method` and an entry in `METHODS`."""

from dli.methods.base import Method, Payload
from dli.plugins import Registry

METHODS: Registry[type[Method]] = Registry(
    "dli.methods",
    {
        "dli": "dli.methods.diffusion:Dli",
        "chebyshev": "dli.methods.diffusion:Chebyshev",
        "flood": "dli.methods.flood:Flood",
        "sum": "dli.methods.sums:TreeSums",
        "mixing": "dli.methods.diffusion:Mixing",
    },
)


def method_named(name: str, reach: int | None = None) -> type[Method]:
    """The method of this name, limited to `reach` hops if that is given."""
    return METHODS[name] if reach is None else METHODS[name].limited_to(reach)


__all__ = ["METHODS", "Method", "Payload", "method_named"]
