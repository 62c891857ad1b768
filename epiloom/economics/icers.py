"""Dominance, incremental cost-effectiveness ratios (ICERs) and net benefit. More effect is always better."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from epiloom.economics.dominance import ROUNDING, frontier_columns, pairwise_columns
from epiloom.economics.validate import outcomes, position, thresholds


def frontier(cost: Any, effect: Any) -> pd.DataFrame:
    """Find the cost-effectiveness frontier, and the ICER of each scenario on it.

    Scenarios that tie have the same status and ICER. A scenario exactly on the line between two others stays on the
    frontier.

    Args:
        cost: Each scenario's total cost, as a Series, a dict, a list or a one-dimensional array.
        effect: Each scenario's health gained (more is better). It is matched to `cost` by label.

    Returns:
        A table indexed by scenario, cheapest first, with the columns `cost`, `effect`, `status` and `icer`. The
            status is `cheapest`, `frontier`, `dominated` (another scenario costs no more and is no less effective)
            or `extended` (a mix of two others does better). The ICER is against the previous scenario on the
            frontier, and is NaN unless the status is `frontier`.

    Raises:
        DataError: If a value is not a finite number, or if the scenarios repeat or differ between the arguments.
    """
    table = outcomes(cost, effect)
    order, columns = frontier_columns(*table.to_numpy().T)
    return pd.DataFrame(columns, table.index[order])


def pairwise(cost: Any, effect: Any, against: Hashable) -> pd.DataFrame:
    """Compare each scenario with one reference scenario.

    Args:
        cost: Each scenario's total cost, as a Series, a dict, a list or a one-dimensional array.
        effect: Each scenario's health gained (more is better). It is matched to `cost` by label.
        against: The name of the reference scenario.

    Returns:
        A table indexed by scenario, cheapest first, with the columns `cost`, `effect`, `incremental_cost`,
            `incremental_effect`, `status` and `icer`. The status is `reference`, `equal`, `dominant`, `dominated`,
            `costlier` (and more effective) or `cheaper` (and less effective). Only the last two have an ICER. That
            of a `cheaper` scenario is the money saved for each unit of health lost, so the scenario is worth
            choosing when its ICER is *above* the threshold.

    Raises:
        DataError: If a value is not a finite number, the scenarios repeat or differ between the arguments, or
            `against` is not one of them.
    """
    table = outcomes(cost, effect)
    costs, effects = table.to_numpy().T
    order, columns = pairwise_columns(costs, effects, position(against, table.index))
    return pd.DataFrame(columns, table.index[order])


def net_benefit(cost: Any, effect: Any, wtp: Any, against: Hashable | None = None) -> Any:
    """Return each scenario's net monetary benefit, `wtp * effect - cost`.

    Args:
        cost: Each scenario's total cost, as a Series, a dict, a list or a one-dimensional array.
        effect: Each scenario's health gained (more is better). It is matched to `cost` by label.
        wtp: The willingness to pay for one unit of effect (the threshold), or a list of thresholds.
        against: A scenario whose net benefit is subtracted, which gives the incremental net benefit.

    Returns:
        A Series indexed by scenario for one threshold. For a list, a DataFrame with a row for each threshold and a
            column for each scenario.

    Raises:
        DataError: If a value is not a finite number, a threshold is negative, the scenarios repeat or differ
            between the arguments, or `against` is not one of them.
    """
    table, wtps = outcomes(cost, effect), thresholds(wtp)
    values = table.to_numpy()
    if against is not None:
        values = values - values[position(against, table.index)]
    benefit = pd.DataFrame(np.outer(wtps, values[:, 1]) - values[:, 0], index=wtps, columns=table.index)
    return benefit if np.iterable(wtp) else benefit.iloc[0].rename("net_benefit")


def losses(cost: np.ndarray, effect: np.ndarray, wtp: float) -> np.ndarray:
    """Return the net benefit that each scenario loses against the best. Scenarios are along the last axis.

    It is exactly 0 for every scenario that ties with the best to within rounding.
    """
    worth = wtp * effect
    benefit = worth - cost
    forgone = benefit.max(axis=-1, keepdims=True) - benefit
    rounding = ROUNDING * (np.abs(cost) + np.abs(worth)).max(axis=-1, keepdims=True)
    return np.where(forgone <= rounding, 0.0, forgone)


def best_scenarios(cost: Any, effect: Any, wtp: float) -> list[Any]:
    """Return the names of the scenarios with the highest net benefit: several, if they tie."""
    table = outcomes(cost, effect)
    return list(table.index[losses(table["cost"].to_numpy(), table["effect"].to_numpy(), wtp) == 0])
