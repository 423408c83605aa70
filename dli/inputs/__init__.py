"""The one reader of users' files. Whatever it cannot read for certain is an `InputError`."""

from dli.inputs.documents import parse_yaml, read_yaml
from dli.inputs.matrices import read_array
from dli.inputs.named import read_columns, read_labelled_matrix
from dli.inputs.pairs import read_pairs
from dli.inputs.scalars import Plain, typed
from dli.inputs.text import read_text

__all__ = [
    "Plain",
    "parse_yaml",
    "read_array",
    "read_columns",
    "read_labelled_matrix",
    "read_pairs",
    "read_text",
    "read_yaml",
    "typed",
]
