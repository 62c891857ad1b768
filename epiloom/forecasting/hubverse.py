"""Forecasts in the hubverse's format for model output: some task columns, then the type, its id and the value."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.model import Model
from epiloom.forecasting.cells import date_columns
from epiloom.runtime.results.atomic_write import PathLike, atomic_path, check_destination
from epiloom.runtime.simulation.param_values import bad_request

SUFFIXES = (".csv", ".parquet")
#: The columns of the tables of forecasts and of scores, which no axis or added column may be called.
_COLUMNS = {
    *(*date_columns(True), *date_columns(False), "target", "horizon", "scenario_id", "model_id"),
    *("output_type", "output_type_id", "value", "observed", "median", "wis", "baseline_wis", "converged"),
}


def require_free_names(spec: Model, tasks: Mapping[str, str] | None = None) -> None:
    """Raise an error if an axis of an observation, or a column in `tasks`, has the name of another column."""
    for observation in spec.observations.values():
        for axis in observation.axes:
            if axis.name in _COLUMNS:
                raise make_error("forecast-axis-name", observation.span, name=axis.name)
    axes = {axis.name for observation in spec.observations.values() for axis in observation.axes}
    for name in (_COLUMNS | axes).intersection(tasks or ()):
        raise bad_request(f"the table of a forecast has a column `{name}` already")


def model_output(
    rows: pd.DataFrame, values: Array, output_type: str, ids: Sequence[Any], tasks: Mapping[str, str] | None
) -> pd.DataFrame:
    """Return a table with a row for each of `rows` and each of `ids`, given `values` of shape (row, id).

    `tasks` are further columns, each with one value.
    """
    table = rows.loc[rows.index.repeat(len(ids))].reset_index(drop=True)
    for name, value in (tasks or {}).items():
        if name in _COLUMNS or name in table:
            raise bad_request(f"the table of a forecast has a column `{name}` already")
        table[name] = value
    for name in date_columns(True):
        if name in table:
            table[name] = table[name].dt.date
    return table.assign(output_type=output_type, output_type_id=np.tile(ids, len(rows)), value=values.ravel())


def round_path(folder: PathLike, date: str) -> Path:
    """Return the path that a hub expects for a date's forecast. The folder's name is the model's id."""
    folder = Path(os.path.abspath(os.path.expanduser(folder)))
    return folder / f"{date}-{folder.name}.csv"


def write(table: pd.DataFrame, path: PathLike) -> None:
    """Write a table as CSV or Parquet, completely or not at all.

    Unlike other CSV files it has no record of provenance beside it, since a hub's folders hold only forecasts.
    """
    if check_destination(path, SUFFIXES).suffix.lower() == ".parquet":
        from epiloom.runtime.results.saving import check_format

        check_format(path)
        with atomic_path(path) as temporary:
            table.astype({"horizon": "int32"}).to_parquet(temporary, index=False)
        return
    with atomic_path(path) as temporary:
        table.to_csv(temporary, index=False, lineterminator="\n", float_format="%.12g", na_rep="NA")
