"""Validates tables of costs and effects and willingness-to-pay thresholds, and joins the tables by label."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from epiloom.compiler.common.diagnostics import listing, make_error, suggestion


def outcomes(cost: Any, effect: Any) -> pd.DataFrame:
    """Return a validated table with the columns `cost` and `effect`, by scenario in the order of the costs."""
    costs, effects = _as_series(cost, "costs"), _as_series(effect, "effects")
    require_same_labels(costs.index, effects.index, "scenarios")
    order = effects.index.get_indexer(costs.index)
    table = pd.DataFrame({"cost": costs.to_numpy(), "effect": effects.to_numpy()[order]}, index=costs.index)
    return table if table.index.nlevels > 1 else table.rename_axis("scenario")


def _as_series(values: Any, what: str) -> pd.Series:
    """Convert a Series, one-dimensional array, dict or list to a Series of finite floats. `what` names it in errors."""
    if hasattr(values, "to_series") and not isinstance(values, pd.Index) and values.ndim == 1:
        values = values.to_series()
    if isinstance(values, Mapping):
        values = pd.Series(dict(values), dtype=object)
    elif isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.ndim == 1):
        values = pd.Series(list(values), dtype=object)
    if not isinstance(values, pd.Series):
        wanted = "a Series, dict or list, with a number for each scenario"
        raise make_error("outcomes-form", None, what=what, wanted=wanted)
    return finite_table(values.to_frame(), what, by_draw=False).iloc[:, 0]


def finite_table(table: Any, what: str, by_draw: bool = True) -> pd.DataFrame:
    """Return a copy of a DataFrame as floats. Its values must be finite numbers, and its labels must not repeat.

    `what` names the table in errors, and `by_draw` says whether its rows are draws or scenarios.
    """
    if not isinstance(table, pd.DataFrame):
        raise make_error("outcomes-form", None, what=what, wanted="a DataFrame with a row for each draw")
    if table.empty:
        raise make_error("outcomes-empty", None, what=what)
    for labels in (table.index, table.columns):
        if labels.has_duplicates:
            repeated = listing(labels[labels.duplicated()].unique())
            raise make_error("outcomes-repeated", None, what=what, labels=repeated)
    if all(dtype.kind in "fiub" for dtype in table.dtypes):
        values = table.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        values = np.array([[_as_float(cell) for cell in row] for row in table.to_numpy(dtype=object)])
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        label = table.index[row]
        place = f"`{table.columns[column]}` in draw {label}" if by_draw else f"`{label}`"
        raise make_error("outcomes-not-number", None, what=what, value=table.iat[row, column], place=place)
    return pd.DataFrame(values, index=table.index, columns=table.columns)


def _as_float(cell: Any) -> float:
    """Convert a cell to a float, or to NaN if it is not a single number.

    Text is never converted, since `1.234` may mean a thousand times more to whoever wrote it.
    """
    try:
        return np.nan if isinstance(cell, str | bytes) or np.ndim(cell) else float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def require_same_labels(of_costs: pd.Index, of_other: pd.Index, what: str, other: str = "effects") -> None:
    """Raise an error unless the costs and the `other` table have the same labels (`what`), in any order."""
    if len(of_costs) != len(of_other):
        raise make_error(
            "outcomes-lengths", None, what=what, costs=len(of_costs), effects=len(of_other), other=other
        )
    first, second = set(of_costs), set(of_other)
    if first != second:
        only_cost = listing(label for label in of_costs if label not in second)
        only_effect = listing(label for label in of_other if label not in first)
        raise make_error(
            "outcomes-labels", None, what=what, other=other, only_cost=only_cost, only_effect=only_effect
        )


def position(name: Hashable, labels: pd.Index, what: str = "scenario") -> int:
    """Return the position of a name among the labels, or raise an error that lists them."""
    known = list(labels)
    if name not in known:
        hint = suggestion(str(name), map(str, known))
        raise make_error("outcomes-unknown", None, hint, what=what, name=name, known=listing(known, "or"))
    return known.index(name)


def thresholds(wtp: Any) -> pd.Index:
    """Return one or several willingness-to-pay thresholds as an index. Each must be finite and at least 0."""
    given = list(wtp) if np.iterable(wtp) and not isinstance(wtp, str) else [wtp]
    for value in given or [given]:
        if not 0 <= _as_float(value) < np.inf:
            raise make_error("bad-threshold", None, found=value)
    return pd.Index([float(value) for value in given], name="wtp")


def threshold(wtp: Any) -> float:
    """Return a single validated willingness-to-pay threshold. Several are an error."""
    values = thresholds(wtp)
    if len(values) != 1:
        raise make_error("one-threshold", None, count=len(values))
    return float(values[0])
