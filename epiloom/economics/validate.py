"""Checks tables of costs and effects, and joins them by label."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from epiloom.compiler.common.diagnostics import listing, make_error, suggestion


def outcomes(cost: Any, effect: Any) -> pd.DataFrame:
    """`cost` and `effect` by scenario, in the order of the costs."""
    costs, effects = _series(cost, "costs"), _series(effect, "effects")
    require_same_labels(costs.index, effects.index, "scenarios")
    order = effects.index.get_indexer(costs.index)
    table = pd.DataFrame({"cost": costs.to_numpy(), "effect": effects.to_numpy()[order]}, index=costs.index)
    return table if table.index.nlevels > 1 else table.rename_axis("scenario")


def _series(values: Any, what: str) -> pd.Series:
    if hasattr(values, "to_series") and not isinstance(values, pd.Index) and values.ndim == 1:
        values = values.to_series()
    if isinstance(values, Mapping):
        values = pd.Series(dict(values), dtype=object)
    elif isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.ndim == 1):
        values = pd.Series(list(values), dtype=object)
    if not isinstance(values, pd.Series):
        raise make_error(
            "outcomes-form", None, what=what, wanted="a Series, dict or list, with a number for each scenario"
        )
    return numbers(values.to_frame(), what, by_draw=False).iloc[:, 0]


def numbers(table: Any, what: str, by_draw: bool = True) -> pd.DataFrame:
    """A copy of a table as finite floats, whose labels do not repeat."""
    if not isinstance(table, pd.DataFrame):
        raise make_error("outcomes-form", None, what=what, wanted="a DataFrame with a row for each draw")
    if table.empty:
        raise make_error("outcomes-empty", None, what=what)
    for labels in (table.index, table.columns):
        if labels.has_duplicates:
            raise make_error(
                "outcomes-repeated", None, what=what, labels=listing(labels[labels.duplicated()].unique())
            )
    if all(dtype.kind in "fiub" for dtype in table.dtypes):
        values = table.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        values = np.array([[_number(cell) for cell in row] for row in table.to_numpy(dtype=object)])
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        place = (
            f"`{table.columns[column]}` in draw {table.index[row]}" if by_draw else f"`{table.index[row]}`"
        )
        raise make_error("outcomes-not-number", None, what=what, value=table.iat[row, column], place=place)
    return pd.DataFrame(values, index=table.index, columns=table.columns)


def _number(cell: Any) -> float:
    """Text is never a number here: `1.234` may mean a thousand times more to whoever wrote it."""
    try:
        return np.nan if isinstance(cell, str | bytes) or np.ndim(cell) else float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def require_same_labels(of_costs: pd.Index, of_other: pd.Index, what: str, other: str = "effects") -> None:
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
    known = list(labels)
    if name not in known:
        hint = suggestion(str(name), map(str, known))
        raise make_error("outcomes-unknown", None, hint, what=what, name=name, known=listing(known, "or"))
    return known.index(name)


def thresholds(wtp: Any) -> pd.Index:
    """One willingness to pay, or several, as an index."""
    given = list(wtp) if np.iterable(wtp) and not isinstance(wtp, str) else [wtp]
    for value in given or [given]:
        if not 0 <= _number(value) < np.inf:
            raise make_error("bad-threshold", None, found=value)
    return pd.Index([float(value) for value in given], name="wtp")


def threshold(wtp: Any) -> float:
    found = thresholds(wtp)
    if len(found) != 1:
        raise make_error("one-threshold", None, count=len(found))
    return float(found[0])
