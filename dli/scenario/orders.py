"""What the rows and columns of a scenario's arrays stand for, to check their files' labels."""

from collections.abc import Sequence

from dli.errors import InputError
from dli.graphs.blocks import Partition
from dli.graphs.feeder import Feeder
from dli.inputs import require_order
from dli.inputs.sources import Sources

# A row a step or a period.
_SERIES = ("problem.values", "problem.baseline", "problem.available")


def require_orders(
    sources: Sources, ids: Sequence[str], partition: Partition, feeder: Feeder | None
) -> None:
    for key, path in sources.files.items():
        # A longer key is one player's.
        if key not in sources.array_keys or key.count(".") > 1 or path.suffix.lower() == ".npy":
            continue
        coordinates = [
            name for name, size in zip(ids, partition.sizes, strict=True) for _ in range(size)
        ]
        rows = columns = [ids, coordinates]
        if feeder and key == "problem.baseline":
            rows = columns = [feeder.network.ids]
        elif feeder and key == "problem.sensitivity":
            rows = [feeder.network.ids]
        elif key == "problem.generators":
            from dli.problems.inverters import COLUMNS

            columns = [COLUMNS]
        try:
            require_order(path, rows, columns, series=key in _SERIES)
        except InputError as error:
            raise InputError(str(error), key=key) from None
