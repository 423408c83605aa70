"""The voltage profile that `dli grid check` leaves in a run's folder."""

import csv
from pathlib import Path

import numpy as np

from dli.charts.look import DANGER, MUTED, Chart, colour, figure, line, plain
from dli.errors import InputError
from dli.record.files import from_cell

_FILE = "voltages.csv"
_COLUMNS = ("before", "after", "v_min", "v_max")
_TICKS = 12


def voltage_chart(folder: Path | None) -> Chart | None:
    if folder is None or not (folder / _FILE).exists():
        return None
    buses, (before, after, lowest, highest) = _read(folder / _FILE)
    places = np.arange(len(buses))
    limits = [
        line(places, limit, "limits", DANGER, "dash")
        | {"mode": "lines", "legendgroup": "limits", "showlegend": number == 0}
        for number, limit in enumerate(v for v in (highest, lowest) if np.isfinite(v).any())
    ]
    # Points, because buses that follow each other in the file need not be joined by a line.
    profiles = [
        line(places, values, name, tint, points=len(buses))
        | {
            "mode": "markers",
            "marker": {"color": tint, "symbol": symbol, "size": 8 if len(buses) <= 40 else 5},
            "text": [plain(bus) for bus in buses],
            "hovertemplate": "bus %{text}: %{y:.4f} p.u.",
        }
        for values, name, tint, symbol in (
            (before, "before", MUTED, "circle-open"),
            (after, "after", colour(0), "circle"),
        )
    ]
    note = "From dli grid check: before the run's decisions, and after."
    chart = figure([*profiles, *limits], "Voltage profile", "bus", "voltage (p.u.)", note=note)
    ticks = places[:: max(-(-len(buses) // _TICKS), 1)].tolist()
    chart["layout"]["xaxis"] |= {
        "tickvals": ticks,
        "ticktext": [plain(buses[t], 12) for t in ticks],
    }
    return chart


def _read(path: Path) -> tuple[list[str], list[list[float]]]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = list(csv.DictReader(file, restval=""))
        buses = [from_cell(row["bus"]) for row in rows]
        return buses, [[float(row[column] or "nan") for row in rows] for column in _COLUMNS]
    except (OSError, ValueError, KeyError, csv.Error) as error:
        raise InputError(
            f"should be a table of bus, {', '.join(_COLUMNS)} ({error}); "
            "run `dli grid check` again, or remove it",
            file=path,
        ) from None
