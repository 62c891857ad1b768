"""A back-test: forecasts from a series of past dates, scored against what was later observed."""

import hashlib
import json
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epiloom.compiler.common.diagnostics import Diagnostic, EpiloomWarning, diagnostic, listing, make_error
from epiloom.forecasting import hubverse, scores
from epiloom.forecasting.cells import LEVELS, date_columns
from epiloom.forecasting.dates import TOLERANCE, Cutoff
from epiloom.forecasting.forecast import Forecast
from epiloom.forecasting.rows import Rows
from epiloom.forecasting.until import AsOf
from epiloom.runtime.results.atomic_write import PathLike, atomic_path, check_destination
from epiloom.runtime.results.dataset import version
from epiloom.runtime.simulation.param_values import bad_request, param_values
from epiloom.runtime.simulation.run_errors import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COVERAGES = (50, 90)
#: What is kept of one date, as JSON values: whether it `converged`, its `warnings` and its predicted `rows`.
Round = dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of `Model.backtest`: each forecast and its score, and the same for a last-value baseline.

    Attributes:
        title: The spec's title.
        dates: The date of each forecast.
        rounds: What is kept of each date's forecast.
    """

    title: str
    dates: tuple[Cutoff, ...]
    rounds: tuple[Round, ...]

    def __repr__(self) -> str:
        counts = f"{len(self.dates)} dates, {len(self.unconverged)} not converged"
        return f"<Backtest of {self.title!r}: {counts}>\n{self.summary.to_string()}"

    @property
    def unconverged(self) -> list[str]:
        """The dates whose fits have not converged. Their forecasts are scored with the others."""
        return [
            str(date) for date, each in zip(self.dates, self.rounds, strict=True) if not each["converged"]
        ]

    def _column(self, key: str) -> np.ndarray:
        """Return one field of every predicted row."""
        return np.array([row[key] for each in self.rounds for row in each["rows"]])

    @cached_property
    def _rows(self) -> pd.DataFrame:
        """The columns that identify each predicted row."""
        first, sizes = self.dates[0], [len(each["rows"]) for each in self.rounds]
        origin, end = date_columns(first.timeline.dated)
        labels = pd.DataFrame(self._column("labels").tolist())
        origins = first.labels(np.repeat([date.named_time for date in self.dates], sizes))
        table = pd.DataFrame({origin: origins, "target": self._column("target")}).join(labels)
        return table.assign(horizon=self._column("horizon"), **{end: first.labels(self._column("last_day"))})

    @cached_property
    def quantiles(self) -> pd.DataFrame:
        """The forecasts of all the dates, in the form of `Forecast.quantiles`."""
        return pd.DataFrame(self._column("quantiles"), pd.MultiIndex.from_frame(self._rows), LEVELS)

    @cached_property
    def baseline(self) -> pd.DataFrame:
        """The baseline's forecasts, in the same form. They are NaN until there are two neighbouring values."""
        return pd.DataFrame(self._column("baseline"), self.quantiles.index, LEVELS)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A table with a row for each prediction that has an observed value and a baseline.

        Its columns are `observed`, `median`, the weighted interval scores `wis` and `baseline_wis`, whether the value
        is `in_50` and `in_90` percent intervals, the same for the baseline, and whether the fit `converged`.
        """
        observed, quantiles = self._column("observed"), self.quantiles.to_numpy()
        columns = {"observed": observed, "median": self.quantiles[0.5].to_numpy()}
        for prefix, values in (("", quantiles), ("baseline_", self.baseline.to_numpy())):
            columns[f"{prefix}wis"] = scores.weighted_interval_score(values, observed)
            columns |= {f"{prefix}in_{p}": scores.is_covered(values, observed, p) for p in _COVERAGES}
        columns["converged"] = np.array([each["converged"] for each in self.rounds for _ in each["rows"]])
        return pd.DataFrame(columns, self.quantiles.index).dropna()

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The mean scores of each observation at each horizon, and at `all` horizons, over its dates and cells.

        The columns are the number of `forecasts`, `wis`, `baseline_wis`, their ratio `relative_wis`, and the fractions
        `coverage_50`, `coverage_90` and `baseline_coverage_90`. A ratio below 1 is better than the baseline.
        """
        rows = {}
        for name, table in self.scores.groupby(level="target", sort=False):
            for horizon, part in [*table.groupby(level="horizon"), ("all", table)]:
                means = part.mean()
                rows[name, horizon] = {
                    "forecasts": len(part),
                    "wis": means["wis"],
                    "baseline_wis": means["baseline_wis"],
                    "relative_wis": means["wis"] / means["baseline_wis"] if means["baseline_wis"] else np.nan,
                    **{f"coverage_{percent}": means[f"in_{percent}"] for percent in _COVERAGES},
                    "baseline_coverage_90": means["baseline_in_90"],
                }
        return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["target", "horizon"]))

    def hubverse(self, tasks: Mapping[str, str] | None = None) -> pd.DataFrame:
        """Return the quantiles of all the forecasts as one table in the hubverse's format for model output.

        Args:
            tasks: Further columns that a hub requires, each with its one value, such as `{"location": "ZA"}`.

        Returns:
            The same columns as `Forecast.hubverse` returns.
        """
        return hubverse.model_output(self._rows, self.quantiles.to_numpy(), "quantile", LEVELS, tasks)

    def plot(self) -> "Figure":
        """Draw the forecasts against the values that were later observed.

        Returns:
            The figure, with a panel for the shortest and the longest horizon of each cell.
        """
        from epiloom.forecasting.plots import backtest_chart

        return backtest_chart(self.quantiles, self._column("observed"), self.dates[0])


def backtest_dates(first: AsOf, last: Cutoff | None, every: float | None) -> list[Cutoff]:
    """Return the dates from the first, `every` days apart, up to `last` or while later data remain.

    By default they are as far apart as the closest rows. Rows by calendar month give dates by calendar month.
    """
    cutoff, rows = first.cutoff, min(first.known_rows.values(), key=_spacing)
    if last is not None and last.time < cutoff.time:
        raise bad_request(f"the last date of the back-test, {last}, is before the first, {cutoff}")
    final = max(
        (each.complete_at[-1] for each in first.all_rows.values() if not each.observation.target),
        default=-np.inf,
    )
    stop = min(final - 2 * TOLERANCE, last.time + TOLERANCE if last else np.inf)
    if stop < cutoff.time:
        raise make_error("backtest-no-later-data", rows.observation.span, date=cutoff)
    if every is None and rows.months_apart:
        count = int((stop - cutoff.time) / 28 / rows.months_apart) + 1
        origin = pd.Timestamp(cutoff.time, unit="D")
        offsets = [(origin + pd.DateOffset(months=k * rows.months_apart) - origin).days for k in range(count)]
        return [cutoff.later(days) for days in offsets if cutoff.time + days <= stop]
    every = rows.spacing if every is None else every
    if every == np.inf:
        return [cutoff]
    if cutoff.timeline.dated and every != round(every):
        raise bad_request(f"the dates of a back-test must be whole days apart, not {every:g} days")
    return [cutoff.later(k * every) for k in range(int((stop - cutoff.time) / every) + 1)]


def _spacing(rows: Rows) -> float:
    """Return the usual time between rows, in days, which is infinite for a target."""
    return np.inf if rows.observation.target else rows.spacing


def backtest(
    first: AsOf,
    dates: Sequence[Cutoff],
    forecaster: Callable[[AsOf], Forecast],
    settings: Mapping[str, Any],
    checkpoint: PathLike | None,
    restart: bool,
) -> Backtest:
    """Forecast from each date, and return the scores. `settings` are all the other options that the forecasts use.

    Each finished date is saved to the file `checkpoint`, if one is given, and is not repeated unless `restart` is true.
    """
    spec, identity = first.programs.model, _identity(first, settings)
    rounds = {} if checkpoint is None or restart else _load(checkpoint, identity)
    if done := sum(str(date) in rounds for date in dates):
        warn(diagnostic("backtest-resumed", None, path=checkpoint, count=done, of=len(dates)), spec)
    _save(checkpoint, identity, rounds)
    issued: set[str] = set()
    waiting, began = [date for date in dates if str(date) not in rounds], time.monotonic()
    for place, date in enumerate(waiting):
        status = f"Back-testing from {date}: date {done + place + 1} of {len(dates)}"
        if place:
            status += (
                f", about {(time.monotonic() - began) / place * (len(waiting) - place) / 60:.0f} min left"
            )
        with _shown(status), _collected_warnings() as found:
            result = forecaster(replace(first, cutoff=date))
        rounds[str(date)] = _round(result, found)
        _save(checkpoint, identity, rounds)
        # The first date that has a warning shows it in full, and the summary counts the others.
        for warning in (each for each in found if each.code not in issued):
            warn(warning, spec)
        issued |= {each.code for each in found}
    outcome = Backtest(spec.title, tuple(dates), tuple(rounds[str(date)] for date in dates))
    if outcome.scores.empty:
        raise make_error("backtest-unscored", next(iter(spec.observations.values())).span)
    for warning in _summary_warnings(outcome):
        warn(warning, spec)
    return outcome


@contextmanager
def _shown(status: str) -> Iterator[None]:
    """Show a line on a terminal, above the fit's own line of progress, and remove it when the block has finished."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    from rich.console import Console
    from rich.control import Control
    from rich.segment import ControlType

    console = Console(stderr=True)
    console.print(status, highlight=False, no_wrap=True, overflow="ellipsis")
    yield
    console.control(Control.move(y=-1), Control((ControlType.ERASE_IN_LINE, 2)))


@contextmanager
def _collected_warnings() -> Iterator[list[Diagnostic]]:
    """Yield a list that has the block's warnings and notes once it ends. They are issued only if the block fails."""
    found: list[Diagnostic] = []
    is_finished = False
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EpiloomWarning)
            yield found
            is_finished = True
    finally:
        for each in caught:
            if is_finished and isinstance(each.message, EpiloomWarning):
                found.append(each.message.diagnostic)
            else:
                warnings.warn(each.message, stacklevel=1)


def _round(result: Forecast, found: Sequence[Diagnostic]) -> Round:
    """Return what a back-test keeps of one forecast, and of the diagnostics that were `found` while it was made."""
    rows = []
    for cell in result.cells:
        columns = {
            "horizon": cell.horizons,
            "last_day": cell.last_days,
            "quantiles": cell.quantiles()[0],
            "baseline": scores.baseline(cell),
            "observed": scores.later_values(cell),
        }
        for values in zip(*(column.tolist() for column in columns.values()), strict=True):
            rows.append(
                {"target": cell.name, "labels": cell.labels, **dict(zip(columns, values, strict=True))}
            )
    codes = sorted({each.code for each in found if each.severity == "warning"})
    return {"converged": result.converged, "warnings": codes, "rows": rows}


def _summary_warnings(outcome: Backtest) -> Iterator[Diagnostic]:
    """Yield the warnings that name the dates whose fits have not converged, and that count every other warning."""
    total = len(outcome.dates)
    if dates := outcome.unconverged:
        yield diagnostic("backtest-unconverged", None, count=len(dates), of=total, dates=listing(dates))
    counts = pd.Series(
        [code for each in outcome.rounds for code in each["warnings"]], dtype=str
    ).value_counts()
    if len(counts):
        codes = ", ".join(f"{code} at {count}" for code, count in counts.sort_index().items())
        yield diagnostic("backtest-warned", None, codes=codes, of=total)


def _identity(first: AsOf, settings: Mapping[str, Any]) -> dict[str, str]:
    """Return everything that a date's forecast depends on, as text by name. The dates themselves may change."""
    from epiloom.inference.fit import expression_digest

    spec = first.programs.model
    params = {
        name: expression_digest(value) for name, value in param_values(spec, first.given_params, 1)[0].items()
    }
    texts = {name: value for name, value in dict(first.given_params or {}).items() if isinstance(value, str)}
    return {
        "spec": " ".join(source.digest for source in spec.sources),
        "tables": " ".join(use.digest for use in spec.tables),
        "params": hashlib.sha256(json.dumps([params, texts], sort_keys=True).encode()).hexdigest(),
        "scenario": first.fitted_scenario,
        "engine": str(first.engine),
        "known params": " ".join(sorted(first.known_names)),
        "software": " ".join(map(version, ("epiloom", "numpy", "numba", "scipy"))),
        **{name: repr(value) for name, value in settings.items()},
    }


def _save(path: PathLike | None, identity: Mapping[str, str], rounds: Mapping[str, Round]) -> None:
    """Write the finished dates to a checkpoint file, if there is one, completely or not at all."""
    if path is not None:
        check_destination(path)
        digest = hashlib.sha256(json.dumps(rounds).encode()).hexdigest()
        with atomic_path(path, keep_if_locked=False) as temporary:
            text = json.dumps({"identity": identity, "sha256": digest, "rounds": rounds})
            temporary.write_text(text, encoding="utf-8")


def _load(path: PathLike, identity: Mapping[str, str]) -> dict[str, Round]:
    """Return the finished dates in a checkpoint file, or none if it is absent. A damaged or foreign one is an error."""
    if not os.path.exists(os.path.expanduser(path)):
        return {}
    try:
        with open(os.path.expanduser(path), encoding="utf-8") as file:
            saved = json.load(file)
        if hashlib.sha256(json.dumps(saved["rounds"]).encode()).hexdigest() != saved["sha256"]:
            raise ValueError
        changed = [name for name, value in identity.items() if saved["identity"].get(name) != value]
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        raise make_error("backtest-unreadable", None, path=path) from None
    if changed and saved["rounds"]:
        raise make_error("backtest-other", None, path=path, what=listing(changed).replace("`", ""))
    return dict(saved["rounds"])
