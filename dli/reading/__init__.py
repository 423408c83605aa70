"""The one reader of users' files. Whatever it cannot read for certain is an `InputError`."""

from dli.reading.documents import parse_yaml, read_yaml
from dli.reading.matrices import read_array
from dli.reading.named import read_columns, read_labelled_matrix
from dli.reading.order import require_order
from dli.reading.pairs import read_pairs
from dli.reading.scalars import Plain, typed
from dli.reading.text import read_text

__all__ = [
    "Plain",
    "parse_yaml",
    "read_array",
    "read_columns",
    "read_labelled_matrix",
    "read_pairs",
    "read_text",
    "read_yaml",
    "require_order",
    "typed",
]
