"""What the rows and columns of a scenario's arrays stand for, to check their labels."""

from collections.abc import Sequence

from dli.errors import InputError
from dli.graphs.blocks import Partition
from dli.graphs.feeder import Feeder
from dli.inputs.order import Order, require_label_order, require_order
from dli.inputs.sources import Sources
from dli.problems.spec import ProblemSpec

# One row per step or period.
_SERIES = ("problem.values", "problem.baseline")


def require_orders(
    spec: ProblemSpec,
    sources: Sources,
    ids: Sequence[str],
    partition: Partition,
    feeder: Feeder | None,
) -> None:
    """Refuses a table or a labelled array whose names are not in the scenario's order."""
    # A longer key is one player's.
    tables = {
        key: path
        for key, path in sources.files.items()
        if key in sources.array_keys and key.count(".") == 1 and path.suffix.lower() != ".npy"
    }
    labelled = {
        key: labels
        for key, labels in sources.labels.items()
        if any(labels) and not key.startswith("problem.players.")
    }
    if not (tables or labelled):
        return
    coordinates = [
        name for name, size in zip(ids, partition.sizes, strict=True) for _ in range(size)
    ]
    for key in [*tables, *labelled]:
        # A list's rows may each have labels.
        whole = ".".join(key.split(".")[:2])
        rows, columns = _orders(whole, [ids, coordinates], feeder)
        if names := spec.column_names.get(whole):
            columns = [names]
        series = whole in (*_SERIES, *spec.series_keys)
        try:
            if key in tables:
                require_order(tables[key], rows, columns, series=series)
            else:
                require_label_order(labelled[key], rows, columns, series=series)
        except InputError as error:
            raise InputError(str(error), key=key) from None


def _orders(key: str, usual: list[Order], feeder: Feeder | None) -> tuple[list[Order], list[Order]]:
    """What the rows may stand for, and what the columns may."""
    if feeder and key == "problem.baseline":
        return [feeder.network.ids], [feeder.network.ids]
    if feeder and key == "problem.sensitivity":
        return [feeder.network.ids], usual
    return usual, usual
