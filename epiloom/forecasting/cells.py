"""The forecast of one cell of an observation, and tables of several in the layout of the hubverse."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epiloom.compiler.ir.evaluate import Array

#: The 23 quantile levels that the COVID-19 and influenza forecast hubs ask for.
LEVELS = (0.01, 0.025, *(round(0.05 * step, 2) for step in range(1, 20)), 0.975, 0.99)


@dataclass(frozen=True, eq=False)
class CellForecast:
    """The forecast of one cell of an observation.

    Attributes:
        name: The observation's.
        labels: The cell's label on each of the observation's axes, in the order declared.
        horizons: The horizon of each predicted row.
        last_days: The last day of each predicted row, or the end of its period, in days on the model's clock.
        samples: Of shape (scenario, draw, row), in the unit of the data.
        data_days, data: The same times, and the values, of all the rows in the file, including any later ones.
        is_known: Whether each of those rows was complete at the cutoff.
        is_comparable: Whether each of those rows is the only one at its time, and covers a period of the usual length.
        spacing: The usual time between rows, in days.
    """

    name: str
    labels: Mapping[str, str]
    horizons: np.ndarray
    last_days: Array
    samples: Array
    data_days: Array
    data: Array
    is_known: np.ndarray
    is_comparable: np.ndarray
    spacing: float
    is_count: bool

    @property
    def title(self) -> str:
        """The name with the labels, such as `cases[young]`."""
        return f"{self.name}[{', '.join(self.labels.values())}]" if self.labels else self.name

    def quantiles(self, levels: Sequence[float] = LEVELS) -> Array:
        """Return the quantiles, with shape (scenario, row, level). Those of a count are whole numbers."""
        method: Any = "inverted_cdf" if self.is_count else "linear"
        return np.moveaxis(np.quantile(self.samples, levels, axis=1, method=method), 0, -1)


def date_columns(is_dated: bool) -> tuple[str, str]:
    """Return the headings for the date of a forecast, and for the end of a predicted row."""
    return ("reference_date", "target_end_date") if is_dated else ("reference_time", "target_end_time")


def task_table(cells: Iterable[CellForecast], reference: Any, ends: Sequence[np.ndarray]) -> pd.DataFrame:
    """Return a row for each predicted row of each cell, with the columns that identify it.

    `reference` is the forecast's date, and `ends` has each cell's `last_days` as results show them. An axis that an
    observation lacks is blank.
    """
    origin, end = date_columns(ends[0].dtype.kind == "M")
    parts = [
        pd.DataFrame(
            {origin: reference, "target": each.name, **each.labels, "horizon": each.horizons, end: days}
        )
        for each, days in zip(cells, ends, strict=True)
    ]
    table = pd.concat(parts, ignore_index=True)
    return table[[*table.columns.drop(["horizon", end]), "horizon", end]]
