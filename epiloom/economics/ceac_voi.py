"""Probabilistic sensitivity analysis: acceptability curves, expected loss and the value of information."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from epiloom.compiler.common.diagnostics import make_error
from epiloom.economics import icers
from epiloom.economics.dominance import ROUNDING
from epiloom.economics.evppi_regression import MAX_EVPPI_PARAMS, MIN_EVPPI_DRAWS, SplineRegression
from epiloom.economics.validate import finite_table, position, require_same_labels, threshold, thresholds

_ByDraw = Callable[[float], np.ndarray]


class ProbabilisticAnalysis:
    """A probabilistic sensitivity analysis of draws of each scenario's cost and effect.

    The three tables are joined by their labels, not by position. Each `error` is a Monte Carlo standard error,
    which assumes independent draws; with a single draw it is NaN.

    Args:
        cost: Total costs, with a row for each draw and a column for each scenario.
        effect: Health gained (more is better), with the same rows and columns as `cost`.
        params: The params' values, with a row for each draw and a column for each param. Only `evppi` needs them.

    Attributes:
        cost: The costs as floats.
        effect: The effects as floats, in the same order as `cost`.
        params: The params as floats, in the same order of draws. It has no columns if none were given.

    Raises:
        DataError: If a table is empty or holds anything but finite numbers, or if labels repeat or differ between
            the tables.
    """

    def __init__(self, cost: pd.DataFrame, effect: pd.DataFrame, params: pd.DataFrame | None = None) -> None:
        self.cost, effect = finite_table(cost, "costs"), finite_table(effect, "effects")
        require_same_labels(self.cost.columns, effect.columns, "scenarios")
        require_same_labels(self.cost.index, effect.index, "draws")
        self.effect = effect.reindex(index=self.cost.index, columns=self.cost.columns)
        self.params = pd.DataFrame(index=self.cost.index)
        if params is not None and not (isinstance(params, pd.DataFrame) and params.columns.empty):
            params = finite_table(params, "params")
            require_same_labels(self.cost.index, params.index, "draws", "params")
            self.params = params.reindex(self.cost.index)

    def __repr__(self) -> str:
        draws, scenarios = self.cost.shape
        return f"<{type(self).__name__}: {draws} draws, {scenarios} scenarios, {self.params.shape[1]} params>"

    @property
    def scenarios(self) -> pd.Index:
        """The names of the scenarios, in the order of the columns of `cost`."""
        labels = self.cost.columns
        return labels if labels.nlevels > 1 else labels.rename("scenario")

    def cea(self, against: Hashable | None = None) -> pd.DataFrame:
        """Compare the scenarios on their mean costs and mean effects.

        Args:
            against: A reference scenario to compare the others with. By default, all are compared with each other.

        Returns:
            The table of `frontier`, or that of `pairwise` if `against` is given.

        Raises:
            DataError: If `against` is not a scenario.
        """
        means = self.cost.mean(), self.effect.mean()
        return icers.frontier(*means) if against is None else icers.pairwise(*means, against)

    def intervals(
        self, level: float = 0.95, against: Hashable | None = None, wtp: float | None = None
    ) -> pd.DataFrame:
        """Summarise the draws of each scenario's cost and effect.

        There is no interval for the ICER, because its draws mix quadrants in which the ratio has opposite meanings.

        Args:
            level: The probability of the central interval, between 0 and 1.
            against: A scenario whose values are subtracted within each draw. The quantities' names then start with
                `incremental_`.
            wtp: A willingness to pay for one unit of effect. If it is given, `net_benefit` is summarised too.

        Returns:
            A table indexed by `scenario` and `quantity`, with the columns `mean`, `median`, `low` and `high`. Each
                is followed by its Monte Carlo error, such as `mean_error`.

        Raises:
            DataError: If `level` or `wtp` is out of range, or `against` is not a scenario.
        """
        quantities = {"cost": self.cost.to_numpy(), "effect": self.effect.to_numpy()}
        if wtp is not None:
            quantities["net_benefit"] = threshold(wtp) * quantities["effect"] - quantities["cost"]
        if against is not None:
            reference = [position(against, self.scenarios)]
            quantities = {f"incremental_{name}": x - x[:, reference] for name, x in quantities.items()}
        by_scenario = zip(*(x.T for x in quantities.values()), strict=True)
        rows = [summarise_draws(draws, level) for columns in by_scenario for draws in columns]
        labels = [self.scenarios.to_flat_index(), pd.Index(list(quantities))]
        return pd.DataFrame(rows, index=pd.MultiIndex.from_product(labels, names=["scenario", "quantity"]))

    def ceac(self, wtp: Any) -> Any:
        """Return the cost-effectiveness acceptability curves.

        They give the probability that each scenario has the highest net benefit. Scenarios that tie share a draw
        equally.

        Args:
            wtp: The willingness to pay for one unit of effect (the threshold), or a list of thresholds.

        Returns:
            A Series indexed by scenario for one threshold. For a list, a DataFrame with a row for each threshold
                and a column for each scenario.
        """
        return self._at_thresholds(wtp, self._wins, _mean, "probability")

    def ceac_error(self, wtp: Any) -> Any:
        """Return the Monte Carlo standard errors of `ceac`.

        Args:
            wtp: The willingness to pay for one unit of effect (the threshold), or a list of thresholds.

        Returns:
            A Series indexed by scenario for one threshold. For a list, a DataFrame with a row for each threshold
                and a column for each scenario.
        """
        return self._at_thresholds(wtp, self._wins, _standard_error, "error")

    def expected_loss(self, wtp: Any) -> Any:
        """Return the mean net benefit that each scenario loses, compared with the best scenario of each draw.

        Args:
            wtp: The willingness to pay for one unit of effect (the threshold), or a list of thresholds.

        Returns:
            A Series indexed by scenario for one threshold. For a list, a DataFrame with a row for each threshold
                and a column for each scenario. The unit is that of the costs.
        """
        return self._at_thresholds(wtp, self._losses, _mean, "expected_loss")

    def expected_loss_error(self, wtp: Any) -> Any:
        """Return the Monte Carlo standard errors of `expected_loss`.

        Args:
            wtp: The willingness to pay for one unit of effect (the threshold), or a list of thresholds.

        Returns:
            A Series indexed by scenario for one threshold. For a list, a DataFrame with a row for each threshold
                and a column for each scenario.
        """
        return self._at_thresholds(wtp, self._losses, _standard_error, "error")

    def evpi(self, wtp: Any) -> Any:
        """Return the expected value of perfect information, which is the smallest expected loss.

        Args:
            wtp: The willingness to pay for one unit of effect (the threshold), or a list of thresholds.

        Returns:
            A number for one threshold, or a Series indexed by threshold for a list. The unit is that of the costs.
        """
        return self._at_thresholds(wtp, self._regret, _mean, "evpi")

    def evpi_error(self, wtp: Any) -> Any:
        """Return the Monte Carlo standard error of `evpi`.

        Args:
            wtp: The willingness to pay for one unit of effect (the threshold), or a list of thresholds.

        Returns:
            A number for one threshold, or a Series indexed by threshold for a list.
        """
        return self._at_thresholds(wtp, self._regret, _standard_error, "error")

    def ceaf(self, wtp: Any) -> pd.DataFrame:
        """Return the cost-effectiveness acceptability frontier.

        Args:
            wtp: The willingness to pay for one unit of effect (the threshold), or a list of thresholds.

        Returns:
            A table with a row for each threshold. `scenario` is the one with the highest expected net benefit (the
                first, if several tie), `probability` is its probability of being the best, and `error` is the Monte
                Carlo error of that.
        """
        wtps, rows = thresholds(wtp), []
        for wtp_value in wtps:
            chosen = self._best_on_average(wtp_value)
            wins = self._wins(wtp_value)[:, chosen]
            rows.append((self.scenarios[chosen], _mean(wins), float(_standard_error(wins))))
        return pd.DataFrame(rows, index=wtps, columns=["scenario", "probability", "error"])

    def evppi(self, wtp: Any, params: Any = None) -> pd.DataFrame:
        """Return the expected value of partial perfect information, for single params or groups of them.

        It is estimated by regression on splines. The error covers the sampling and the noise of the regression, but
        not a spline's failure to follow the true curve. A value within two errors of 0 may be only noise.

        Args:
            wtp: The willingness to pay for one unit of effect (the threshold), or a list of thresholds.
            params: A list of names, in which a nested list is a group of up to four params that are learnt
                together; or a dict that gives such groups their own names. By default, each param alone.

        Returns:
            A table with the columns `evppi` and `error`, in the unit of the costs. It is indexed by `param` for one
                threshold, and by `wtp` and `param` for a list.

        Raises:
            DataError: If the analysis has no params or fewer than 50 draws, a name is unknown, or a group is empty
                or too large.
        """
        wtps, groups = thresholds(wtp), self._groups(params)
        cost, effect = (_minus_first(table) for table in (self.cost, self.effect))
        draws, estimates = np.arange(len(cost)), np.empty((len(wtps), len(groups), 2))
        choices = [self._best_on_average(wtp_value) for wtp_value in wtps]
        for group, columns in enumerate(groups.values()):
            regression = SplineRegression(self.params.to_numpy()[:, columns], cost, effect)
            for row, wtp_value in enumerate(wtps):
                fitted, actual = regression.net_benefit(wtp_value), wtp_value * effect - cost
                informed, chosen = fitted.argmax(axis=1), choices[row]
                # To first order, the estimate varies as the mean of what the informed choice truly gains.
                estimates[row, group] = (
                    _mean(fitted[draws, informed] - fitted[:, chosen]),
                    _standard_error(actual[draws, informed] - actual[:, chosen]),
                )
        names = pd.Index(list(groups), name="param")
        index = pd.MultiIndex.from_product([wtps, names]) if np.iterable(wtp) else names
        return pd.DataFrame(estimates.reshape(-1, 2), index=index, columns=["evppi", "error"])

    def _groups(self, params: Any) -> dict[str, list[int]]:
        """Return the column numbers of each group in `evppi`'s argument `params`, by the group's name."""
        if self.params.columns.empty:
            raise make_error("outcomes-no-params", None)
        if len(self.params) < MIN_EVPPI_DRAWS:
            raise make_error("evppi-draws", None, least=MIN_EVPPI_DRAWS, found=len(self.params))
        if not isinstance(params, Mapping):
            listed = _as_list(self.params.columns if params is None else params)
            params = {", ".join(map(str, _as_list(group))): group for group in listed}
        groups = {}
        for label, group in params.items():
            groups[label] = sorted({position(name, self.params.columns, "param") for name in _as_list(group)})
            if not 1 <= len(groups[label]) <= MAX_EVPPI_PARAMS:
                raise make_error("evppi-group", None, most=MAX_EVPPI_PARAMS, found=len(groups[label]))
        return groups

    def _at_thresholds(
        self, wtp: Any, by_draw: _ByDraw, reduce: Callable[[np.ndarray], Any], name: str
    ) -> Any:
        """Return `reduce(by_draw(threshold))` at each threshold, in the form that the public methods document.

        `by_draw` gives an array of shape (draw,) or (draw, scenario). `name` is the name of the result if it is a
        Series.
        """
        wtps = thresholds(wtp)
        values = np.array([reduce(by_draw(wtp_value)) for wtp_value in wtps])
        if values.ndim == 1:
            return pd.Series(values, index=wtps, name=name) if np.iterable(wtp) else float(values[0])
        table = pd.DataFrame(values, index=wtps, columns=self.scenarios)
        return table if np.iterable(wtp) else table.iloc[0].rename(name)

    def _losses(self, wtp: float) -> np.ndarray:
        """Return the net benefit lost against each draw's best scenario, with shape (draw, scenario)."""
        return icers.losses(self.cost.to_numpy(), self.effect.to_numpy(), wtp)

    def _wins(self, wtp: float) -> np.ndarray:
        """Return 1 for each draw's best scenario and 0 for the others, with shape (draw, scenario).

        Ties share the 1.
        """
        best = self._losses(wtp) == 0
        return best / best.sum(axis=1, keepdims=True)

    def _best_on_average(self, wtp: float) -> int:
        """Return the column number of the scenario with the highest expected net benefit."""
        return int(self._losses(wtp).mean(axis=0).argmin())

    def _regret(self, wtp: float) -> np.ndarray:
        """Return, for each draw, the loss of the scenario with the highest expected net benefit."""
        return self._losses(wtp)[:, self._best_on_average(wtp)]


def _as_list(given: Any) -> list[Any]:
    """Return one name, or an iterable of names, as a list."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _minus_first(table: pd.DataFrame) -> np.ndarray:
    """Return each scenario's values minus the first scenario's, with shape (draw, scenario).

    What all scenarios share affects no decision, and would only add noise to a regression.
    """
    values = table.to_numpy()
    return values - values[:, :1]


def _mean(draws: np.ndarray) -> Any:
    """Return the mean over the draws, which are along the first axis."""
    return draws.mean(axis=0)


def _standard_error(draws: np.ndarray) -> Any:
    """Return the standard error of the mean over the draws (the first axis), or NaN for a single draw."""
    if len(draws) < 2:
        return np.full(draws.shape[1:], np.nan)
    return draws.std(axis=0, ddof=1) / np.sqrt(len(draws))


def interval_quantiles(level: float) -> tuple[float, float]:
    """Return the two quantiles that bound a central interval: 0.025 and 0.975 for a level of 0.95."""
    if not (isinstance(level, int | float) and 0 < level < 1):
        raise make_error("bad-interval-level", None, found=level)
    return (1 - level) / 2, (1 + level) / 2


def summarise_draws(draws: np.ndarray, level: float) -> dict[str, float]:
    """Return the `mean`, `median`, `low` and `high` of one quantity's draws, each with its Monte Carlo error."""
    summary = {"mean": float(_mean(draws)), "mean_error": float(_standard_error(draws))}
    if np.ptp(draws) <= ROUNDING * abs(summary["mean"]) and len(draws) > 1:
        summary["mean_error"] = 0.0
    for name, share in zip(("median", "low", "high"), (0.5, *interval_quantiles(level)), strict=True):
        # The share of draws below a quantile is binomial. The slope of the quantiles, taken over two of
        # its standard deviations each way, turns that into an error of the quantile.
        spread = np.sqrt(share * (1 - share) / len(draws))
        below, above = max(share - 2 * spread, 0), min(share + 2 * spread, 1)
        lower, summary[name], upper = np.quantile(draws, [below, share, above])
        summary[f"{name}_error"] = spread * (upper - lower) / (above - below) if len(draws) > 1 else np.nan
    return summary
