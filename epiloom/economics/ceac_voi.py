"""What draws of costs and effects say about a decision, and the value of knowing more."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from epiloom.compiler.common.diagnostics import make_error
from epiloom.economics import icers as decision
from epiloom.economics.evppi_regression import MAX_EVPPI_PARAMS, MIN_EVPPI_DRAWS, Regression
from epiloom.economics.validate import numbers, position, require_same_labels, threshold, thresholds


class ProbabilisticAnalysis:
    """`cost` and `effect` (health gained) are draw by scenario; `params` is draw by param.

    For a list of thresholds, a figure for each scenario is a DataFrame, threshold by scenario, and any
    other is a Series. For one threshold they are a Series and a number. Each error is a Monte Carlo
    standard error, which takes the draws to be independent; with a single draw it is NaN.
    """

    def __init__(self, cost: pd.DataFrame, effect: pd.DataFrame, params: pd.DataFrame | None = None) -> None:
        self.cost, effect = numbers(cost, "costs"), numbers(effect, "effects")
        require_same_labels(self.cost.columns, effect.columns, "scenarios")
        require_same_labels(self.cost.index, effect.index, "draws")
        self.effect = effect.reindex(index=self.cost.index, columns=self.cost.columns)
        self.params = pd.DataFrame(index=self.cost.index)
        if params is not None and not (isinstance(params, pd.DataFrame) and params.columns.empty):
            params = numbers(params, "params")
            require_same_labels(self.cost.index, params.index, "draws", "params")
            self.params = params.reindex(self.cost.index)

    def __repr__(self) -> str:
        draws, scenarios = self.cost.shape
        return f"<{type(self).__name__}: {draws} draws, {scenarios} scenarios, {self.params.shape[1]} params>"

    @property
    def scenarios(self) -> pd.Index:
        labels = self.cost.columns
        return labels if labels.nlevels > 1 else labels.rename("scenario")

    def cea(self, against: Hashable | None = None) -> pd.DataFrame:
        """The frontier of the means, or their comparison with one scenario."""
        means = self.cost.mean(), self.effect.mean()
        return decision.frontier(*means) if against is None else decision.pairwise(*means, against)

    def intervals(
        self, level: float = 0.95, against: Hashable | None = None, wtp: float | None = None
    ) -> pd.DataFrame:
        """The `mean`, `median`, `low` and `high` of each scenario's cost and effect, each with its error.

        `against` gives differences within each draw. `wtp` adds net benefit. An ICER has no interval
        here, since the draws of a ratio mix quadrants in which it means opposite things.
        """
        quantities = {"cost": self.cost.to_numpy(), "effect": self.effect.to_numpy()}
        if wtp is not None:
            quantities["net_benefit"] = threshold(wtp) * quantities["effect"] - quantities["cost"]
        if against is not None:
            reference = [position(against, self.scenarios)]
            quantities = {f"incremental_{name}": x - x[:, reference] for name, x in quantities.items()}
        rows = [
            summarise_draws(x[:, place], level)
            for place in range(len(self.scenarios))
            for x in quantities.values()
        ]
        labels = [self.scenarios.to_flat_index(), pd.Index(list(quantities))]
        return pd.DataFrame(rows, index=pd.MultiIndex.from_product(labels, names=["scenario", "quantity"]))

    def ceac(self, wtp: Any) -> Any:
        """The chance that each scenario has the highest net benefit. Ties share a draw equally."""
        return self._at_each(wtp, self._wins, _mean, "probability")

    def ceac_error(self, wtp: Any) -> Any:
        return self._at_each(wtp, self._wins, _error, "error")

    def expected_loss(self, wtp: Any) -> Any:
        """The net benefit that each scenario forgoes, on average, against each draw's best."""
        return self._at_each(wtp, self._losses, _mean, "expected_loss")

    def expected_loss_error(self, wtp: Any) -> Any:
        return self._at_each(wtp, self._losses, _error, "error")

    def evpi(self, wtp: Any) -> Any:
        """The expected value of perfect information, which is the least expected loss."""
        return self._at_each(wtp, self._regret, _mean, "evpi")

    def evpi_error(self, wtp: Any) -> Any:
        return self._at_each(wtp, self._regret, _error, "error")

    def ceaf(self, wtp: Any) -> pd.DataFrame:
        """The acceptability frontier: by threshold, the `scenario` with the highest expected net benefit
        (the first, of equals), its `probability` of being the best, and the `error` of that."""
        prices, rows = thresholds(wtp), []
        for price in prices:
            chosen = self._choice(price)
            wins = self._wins(price)[:, chosen]
            rows.append((self.scenarios[chosen], _mean(wins), float(_error(wins))))
        return pd.DataFrame(rows, index=prices, columns=["scenario", "probability", "error"])

    def evppi(self, wtp: Any, params: Any = None) -> pd.DataFrame:
        """The expected value of perfect information on some params: `evppi` and its `error`.

        `params` lists names, and lists of names to be learnt together; a dict names such groups. Left
        out, it is each param alone. The rows are by param, or by threshold and param for a list of
        thresholds. The error counts the sampling and the fit's noise, but not a spline's failure to
        follow the true curve. A value within two errors of 0 may be noise alone.
        """
        prices, groups = thresholds(wtp), self._groups(params)
        cost, effect = (_less_first(table) for table in (self.cost, self.effect))
        draws, found = np.arange(len(cost)), np.empty((len(prices), len(groups), 2))
        choices = [self._choice(price) for price in prices]
        for place, columns in enumerate(groups.values()):
            regression = Regression(self.params.to_numpy()[:, columns], cost, effect)
            for row, price in enumerate(prices):
                fitted, actual = regression.net_benefit(price), price * effect - cost
                informed, chosen = fitted.argmax(axis=1), choices[row]
                # To first order, the estimate varies as the mean of what the informed choice truly gains.
                found[row, place] = (
                    _mean(fitted[draws, informed] - fitted[:, chosen]),
                    _error(actual[draws, informed] - actual[:, chosen]),
                )
        names = pd.Index(list(groups), name="param")
        index = pd.MultiIndex.from_product([prices, names]) if np.iterable(wtp) else names
        return pd.DataFrame(found.reshape(-1, 2), index=index, columns=["evppi", "error"])

    def _groups(self, params: Any) -> dict[str, list[int]]:
        if self.params.columns.empty:
            raise make_error("outcomes-no-params", None)
        if len(self.params) < MIN_EVPPI_DRAWS:
            raise make_error("evppi-draws", None, least=MIN_EVPPI_DRAWS, found=len(self.params))
        if not isinstance(params, Mapping):
            listed = _names(self.params.columns if params is None else params)
            params = {", ".join(map(str, _names(group))): group for group in listed}
        groups = {}
        for label, group in params.items():
            groups[label] = sorted({position(name, self.params.columns, "param") for name in _names(group)})
            if not 1 <= len(groups[label]) <= MAX_EVPPI_PARAMS:
                raise make_error("evppi-group", None, most=MAX_EVPPI_PARAMS, found=len(groups[label]))
        return groups

    def _at_each(
        self,
        wtp: Any,
        by_draw: Callable[[float], np.ndarray],
        reduce: Callable[[np.ndarray], Any],
        name: str,
    ) -> Any:
        prices = thresholds(wtp)
        values = np.array([reduce(by_draw(price)) for price in prices])
        if values.ndim == 1:
            return pd.Series(values, index=prices, name=name) if np.iterable(wtp) else float(values[0])
        table = pd.DataFrame(values, index=prices, columns=self.scenarios)
        return table if np.iterable(wtp) else table.iloc[0].rename(name)

    def _losses(self, wtp: float) -> np.ndarray:
        return decision.losses(self.cost.to_numpy(), self.effect.to_numpy(), wtp)

    def _wins(self, wtp: float) -> np.ndarray:
        best = self._losses(wtp) == 0
        return best / best.sum(axis=1, keepdims=True)

    def _choice(self, wtp: float) -> int:
        return int(self._losses(wtp).mean(axis=0).argmin())

    def _regret(self, wtp: float) -> np.ndarray:
        return self._losses(wtp)[:, self._choice(wtp)]


def _names(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _less_first(table: pd.DataFrame) -> np.ndarray:
    """What all scenarios share bears on no choice, and would be noise to a regression."""
    values = table.to_numpy()
    return values - values[:, :1]


def _mean(draws: np.ndarray) -> Any:
    return draws.mean(axis=0)


def _error(draws: np.ndarray) -> Any:
    if len(draws) < 2:
        return np.full(draws.shape[1:], np.nan)
    return draws.std(axis=0, ddof=1) / np.sqrt(len(draws))


def interval_quantiles(level: float) -> tuple[float, float]:
    """The quantiles that bound a central interval."""
    if not (isinstance(level, int | float) and 0 < level < 1):
        raise make_error("bad-interval-level", None, found=level)
    return (1 - level) / 2, (1 + level) / 2


def summarise_draws(draws: np.ndarray, level: float) -> dict[str, float]:
    """The `mean`, `median`, `low` and `high`, each with its Monte Carlo error."""
    found = {"mean": float(_mean(draws)), "mean_error": float(_error(draws))}
    if np.ptp(draws) <= decision.ROUNDING * abs(found["mean"]) and len(draws) > 1:
        found["mean_error"] = 0.0
    for name, share in zip(("median", "low", "high"), (0.5, *interval_quantiles(level)), strict=True):
        # The share of draws below a quantile is binomial. The slope of the quantiles, taken over two of
        # its standard deviations each way, turns that into an error of the quantile.
        spread = np.sqrt(share * (1 - share) / len(draws))
        below, above = max(share - 2 * spread, 0), min(share + 2 * spread, 1)
        lower, found[name], upper = np.quantile(draws, [below, share, above])
        found[f"{name}_error"] = spread * (upper - lower) / (above - below) if len(draws) > 1 else np.nan
    return found
