"""Probabilistic analysis: every scenario is run on the same draws of the params."""

import math
from collections.abc import Container, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epiloom.analysis import comparators
from epiloom.analysis.comparators import all_scenarios
from epiloom.analysis.messages import bad_request
from epiloom.analysis.options import RunOptions
from epiloom.analysis.outcomes import Outcomes
from epiloom.analysis.param_draws import Draws
from epiloom.analysis.runner import ScenarioRunner
from epiloom.analysis.trajectories import Curves
from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import RunError, diagnostic, listing, make_error
from epiloom.compiler.common.dimensions import DATE
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import Axis, Expr, cell_count
from epiloom.compiler.semantics.overrides import upstream
from epiloom.economics import ProbabilisticAnalysis
from epiloom.economics.ceac_voi import interval_quantiles, summarise_draws
from epiloom.economics.evppi_regression import MIN_EVPPI_DRAWS
from epiloom.economics.validate import threshold, thresholds
from epiloom.runtime.simulation.driver import Programs
from epiloom.runtime.simulation.param_display import at_start, run_count, shown, worked_out
from epiloom.runtime.simulation.param_values import base_name, cell_names
from epiloom.runtime.simulation.request import definitions_used, require_integer, require_names
from epiloom.runtime.simulation.run_errors import warn

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

USUAL_RUNS = 10
FIGURES = ("all", "plane", "acceptability", "loss", "information", "bands")
# Chance that is this share of the draws' variance widens their intervals by about 5%.
_TOLERABLE_CHANCE = 0.1


def psa(programs: Programs, options: RunOptions, draws: int, curves: bool | None) -> "PSAResult":
    """`curves` keeps the outputs over time. Left out, it does so for a spec without costs and health."""
    model, posterior, draws = programs.model, options.posterior, require_integer("draws", draws, 1)
    names = all_scenarios(model, options.scenarios, options.against)
    study = ScenarioRunner(programs, replace(options, scenarios=names, posterior=None), USUAL_RUNS)
    study.require_points(draws)
    cells = sum(cell_count(param.by) for param in model.params.values() if param.distribution)
    limits.RESULT_BYTES.check(8 * draws * study.runs * (cells + len(names) * len(study.request.keep)), None)
    if posterior is not None:
        study.use_posterior(posterior, draws)
    if study.request.runs == 1 and not cells:
        raise make_error("no-distributions", Span(model.sources[0], 0, 0))
    study.remark(points=draws)
    drawn = Draws(model, study.request.params, draws, study.request.settings.seed)
    if study.request.runs == 1 and not drawn.shared and posterior is None:
        warn(diagnostic("nothing-drawn", None), programs.model)
    _remark_on_draws(study, list(drawn.shared), posterior is not None)
    varied = {name: drawn.of(name) for name in names}
    by_draw = {name for name, value in (study.base | drawn.shared).items() if run_count(value) > 1}
    moves_the_clock = sorted(by_draw & study.clock_inputs(study.base))
    if curves and moves_the_clock:
        what = f"`{moves_the_clock[0]}` gives each draw its own times, so there are no bands over time"
        raise bad_request(what, "set that param")
    wanted = not (comparators.has_economics(model) or moves_the_clock) if curves is None else curves
    kept = Curves(study, names, draws, study.runs) if wanted else None
    try:
        endings = study.run(varied, draws, watch=kept.add if kept else None, title="Running the draws")
    except RunError as error:
        hint = (
            "if a draw gave a param an impossible value, use `beta` for a share, or `gamma` for what must be "
            "positive; to bound its `~` with `low =` and `high =` works too, but moves its mean"
        )
        raise RunError([replace(each, hint=each.hint or hint) for each in error.diagnostics]) from None
    table = _table_of(study, drawn.shared, draws)
    uncertain = _uncertain(study, table, [each for each in varied.values() if each != drawn.shared])
    result = PSAResult(study, endings, table, uncertain, kept.dataset() if kept else None)
    study.remark_on_last_rows(endings)
    if study.is_random:
        _remark_on_chance(result)
    return result


def _remark_on_draws(study: ScenarioRunner, drawn: list[str], has_posterior: bool) -> None:
    model = study.model
    by_draw = [name for name, value in study.request.params.items() if run_count(value) > 1]
    for name in (*drawn, *by_draw):
        if holders := [each for each in study.rivals if _is_certain(study, each, name, [*drawn, *by_draw])]:
            span = dict(model.scenarios[holders[0]].overrides)[name].span
            warn(diagnostic("drawn-overridden", span, name=name, scenarios=listing(holders)), model)
    if not has_posterior and (unfitted := [name for name in drawn if name in model.estimated]):
        warn(diagnostic("priors-drawn", None, names=listing(unfitted)), model)


def _is_certain(study: ScenarioRunner, scenario: str, param: str, drawn: Iterable[str]) -> bool:
    """Whether a scenario overrides a drawn param by a value that reads no draw. A 0 turns it off, and is meant."""
    if not study.holds(scenario, param):
        return False
    values = study.scenario_values(scenario)
    if any(not study.holds(scenario, name) for name in upstream(values, [values[param]]).intersection(drawn)):
        return False
    return bool(values[param].reads or at_start(study.model, values)(values[param]).any())


def _table_of(study: ScenarioRunner, drawn: Mapping[str, Expr], draws: int) -> pd.DataFrame:
    """Each cell that was drawn or given by draw, in base units."""
    values, columns = study.base | dict(drawn), dict[str, Array]()
    for name, param in study.model.params.items():
        if name in drawn or run_count(values[name]) > 1:
            cells = np.broadcast_to(worked_out(values, values[name], param), (draws, cell_count(param.by)))
            columns |= {cell: cells[:, at] for at, cell in enumerate(cell_names(param))}
    return pd.DataFrame(columns, index=pd.RangeIndex(draws, name="draw"))


def _uncertain(study: ScenarioRunner, shared: pd.DataFrame, moved: list[dict[str, Expr]]) -> pd.DataFrame:
    """The cells that vary. One that is certain in the spec itself, as the bill for no doses is, may vary in a
    scenario that moves its distribution, and that scenario's draws then stand for it."""
    found: dict[Hashable, pd.Series] = {}
    for table in chain([shared], (_table_of(study, each, len(shared)) for each in moved)):
        found = {cell: column for cell, column in table.items() if column.min() < column.max()} | found
        if len(found) == len(shared.columns):
            break
    return pd.DataFrame({cell: found[cell] for cell in shared.columns if cell in found}, index=shared.index)


def _remark_on_chance(result: "PSAResult") -> None:
    runs = result.study.runs
    if runs == 1:
        warn(diagnostic("chance-unknown", None), result.study.model)
    elif result.draws > 1:
        table = result.chance(result.rising)
        deciding = table.index.isin(["incremental_cost", "daly_averted", "qaly_gained"], level="quantity")
        shares = table["chance_share"][deciding if deciding.any() else slice(None)].dropna()
        if len(shares) and shares.max() > _TOLERABLE_CHANCE:
            scenario, quantity = shares.index[int(shares.argmax())]
            fields = {"share": f"{shares.max():.0%}", "quantity": quantity, "scenario": scenario}
            warn(diagnostic("chance-remains", None, runs=runs, **fields), result.study.model)


class PSAResult:
    """The draws of a model, and what they say.

    Scenarios are ranked only with those that share their comparator. `decisions` holds each such group as a
    `ProbabilisticAnalysis`. Figures by scenario cover all groups; the others, such as EVPI, are of the first.
    """

    def __init__(
        self,
        study: ScenarioRunner,
        endings: Outcomes,
        params: pd.DataFrame,
        uncertain: pd.DataFrame,
        curves: "xr.Dataset | None",
    ) -> None:
        self.study, self.endings, self._params, self._uncertain = study, endings, params, uncertain
        self._curves, self.has_curves = curves, curves is not None
        self.draws = len(params)

    def __repr__(self) -> str:
        return f"<PSAResult: {self.draws} draws, {len(self.study.scenarios)} scenarios>"

    @cached_property
    def params(self) -> pd.DataFrame:
        """Draw by cell, each in its declared unit, so `run` takes it as `params`."""
        model, table = self.study.model, self._params
        columns = {cell: shown(model, model.params[base_name(cell)], table[cell]) for cell in table}
        return pd.DataFrame(columns, index=table.index)

    @cached_property
    def drawn(self) -> dict[str, list[str]]:
        """Each param that varies by draw and bears on a result, with the scenarios that override it."""
        study, found = self.study, {}
        read = {each: definitions_used(study.model, study.request, each) for each in study.scenarios}
        for name in dict.fromkeys(base_name(cell) for cell in self._uncertain.columns):
            holders = [each for each in study.scenarios if study.holds(each, name)]
            if any(name in read[each] for each in study.scenarios if each not in holders):
                found[name] = holders
        return found

    @property
    def notes(self) -> list[str]:
        """Sentences that say what the figures cover."""
        return self.study.notes(self.endings)

    @property
    def left_out(self) -> list[str]:
        """Sentences on the params that have a `~` or a range, and add nothing to the spread of the results."""
        settings = self.study.request.params
        fixed = {name: param for name, param in self.study.model.params.items() if name not in self.drawn}
        with_range = [name for name, param in fixed.items() if param.range and not param.distribution]
        unused = [name for name, param in fixed.items() if param.distribution]
        groups = {
            "Not drawn, having a range but no distribution": with_range,
            "Not drawn, being set": [name for name in unused if name in settings],
            "No uncertainty in these scenarios comes from": [name for name in unused if name not in settings],
        }
        found = [f"{words}: {listing(names, most=40)}." for words, names in groups.items() if names]
        return found + [
            f"`{name}` is overridden in {listing(holders, most=4)}, so its draws are not used there."
            for name, holders in self.drawn.items()
            if holders
        ]

    @cached_property
    def cost(self) -> pd.DataFrame:
        """Draw by scenario."""
        comparators.effect_name(self.study.model)
        return self.output("cost")

    @cached_property
    def effect(self) -> pd.DataFrame:
        """Health gained, draw by scenario."""
        comparators.effect_name(self.study.model)
        return self.endings.health().rename_axis("draw")

    def output(self, name: str) -> pd.DataFrame:
        """An output's final value, draw by scenario."""
        (name,) = require_names(name, self.endings.values, "output")
        return self.endings.table(name).rename_axis("draw")

    @property
    def curves(self) -> "xr.Dataset":
        """As `run` gives them, with a `run` for each draw."""
        if self._curves is None:
            raise bad_request("the outputs over time were not kept", "give `curves=True`")
        return self._curves

    @cached_property
    def decisions(self) -> dict[str, ProbabilisticAnalysis]:
        """By comparator."""
        model, varying = self.study.model, {}
        for cell, column in self._uncertain.items():
            param = model.params[base_name(cell)]
            is_number = param.dimension != DATE and not isinstance(param.value.value_type, Axis)
            varying[cell] = shown(model, param, column) if is_number else column
        params = pd.DataFrame(varying, index=self._params.index)
        groups = comparators.decisions(model, self.study.scenarios, self.study.against)
        # A scenario with no rival decides nothing, so it does not come first.
        return {
            comparator: ProbabilisticAnalysis(self.cost[names], self.effect[names], params)
            for comparator, names in sorted(groups.items(), key=lambda group: len(group[1]) == 1)
        }

    def _first(self) -> ProbabilisticAnalysis:
        (comparator, analysis), *others = self.decisions.items()
        if others:
            count = len(self.decisions)
            warn(diagnostic("first-decision", None, count=count, comparator=comparator), self.study.model)
        return analysis

    def _by_scenario(self, method: str, wtp: Any) -> Any:
        parts = []
        for comparator, analysis in self.decisions.items():
            part = getattr(analysis, method)(wtp).T
            # One that is both a comparator and compared with another is listed where it is compared.
            parts.append(part.drop(comparator) if self.study.comparators[comparator] else part)
        return pd.concat(parts).loc[list(self.study.scenarios)].rename_axis("scenario").T

    def cea(self, against: Hashable | None = None) -> pd.DataFrame:
        """As `Model.cea`, of the means over the draws."""
        against = self.study.against if against is None else str(against)
        return comparators.ranked(self.study.model, self.cost.mean(), self.effect.mean(), against)

    def ceac(self, wtp: Any) -> Any:
        """The chance that each scenario has the highest net benefit: threshold by scenario."""
        return self._by_scenario("ceac", wtp)

    def ceac_error(self, wtp: Any) -> Any:
        return self._by_scenario("ceac_error", wtp)

    def expected_loss(self, wtp: Any) -> Any:
        return self._by_scenario("expected_loss", wtp)

    def expected_loss_error(self, wtp: Any) -> Any:
        return self._by_scenario("expected_loss_error", wtp)

    def ceaf(self, wtp: Any) -> pd.DataFrame:
        return self._first().ceaf(wtp)

    def evpi(self, wtp: Any) -> Any:
        return self._first().evpi(wtp)

    def evpi_error(self, wtp: Any) -> Any:
        return self._first().evpi_error(wtp)

    def evppi(self, wtp: Any, params: Any = None) -> pd.DataFrame:
        return self._first().evppi(wtp, params)

    @property
    def rising(self) -> set[str]:
        """The outputs that, on average, some scenario raises and none lowers."""
        return self.endings.rising(self.study.comparators)

    def intervals(
        self, level: float = 0.95, wtp: float | None = None, extra: Container[str] = ()
    ) -> pd.DataFrame:
        """The `mean`, `median`, `low` and `high` of each amount and each difference, with their errors.

        Differences are taken within each draw. An ICER has no interval, since its draws mix quadrants.
        The outputs in `extra` are given as the amount added, not the amount averted.
        """
        rows, wtp = {}, None if wtp is None else threshold(wtp)
        for scenario, name, measure in self.endings.amounts(self.study.comparators, wtp, extra):
            against = self.study.comparators[scenario] if measure.is_relative else None
            rows[scenario, name] = {"against": against, "unit": measure.unit} | summarise_draws(
                measure.values, level
            )
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["scenario", "quantity"])

    def chance(self, extra: Container[str] = ()) -> pd.DataFrame:
        """Splits the spread of a stochastic model's results, by a one-way analysis of variance.

        `params_sd` is what the params alone give, and `chance_sd` what one run adds to it. `chance_share` is
        the part of the variance between draws that is still chance, after averaging each draw's runs.
        """
        runs, endings, rows = self.study.runs, self.endings.run_by_run(), {}
        if runs < 2 or self.draws < 2:
            raise bad_request("that needs a random engine, with several runs a draw")
        for scenario, name, measure in endings.amounts(self.study.comparators, extra=extra):
            values = measure.values.reshape(self.draws, runs)
            within, between = values.var(axis=1, ddof=1).mean(), values.mean(axis=1).var(ddof=1)
            rows[scenario, name] = {
                "params_sd": math.sqrt(max(between - within / runs, 0)),
                "chance_sd": math.sqrt(within),
                "chance_share": min(within / runs / between, 1) if between else math.nan,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["scenario", "quantity"])

    def bands(self, level: float = 0.95) -> "xr.Dataset":
        """The outputs over time, by `statistic`: their mean, median, low and high."""
        import xarray as xr

        curves = self.curves
        shares = curves.quantile([0.5, *interval_quantiles(level)], "run", skipna=False, keep_attrs=True)
        parts = [
            curves.mean("run", keep_attrs=True),
            *(shares.isel(quantile=at, drop=True) for at in range(3)),
        ]
        names = pd.Index(["mean", "median", "low", "high"], name="statistic", dtype=object)
        bands = xr.concat(parts, names, coords="minimal", compat="override")
        return bands.assign_coords({n: c for n, c in curves.coords.items() if n != "run"})

    def thresholds(self, wtp: Any = None, steps: int = 50) -> list[float]:
        """A round grid from 0 to twice the largest of `wtp`, or of the first decision's ICERs."""
        analysis = next(iter(self.decisions.values()))
        cost, effect = (
            table.sub(table.iloc[:, 0], axis=0).abs() for table in (analysis.cost, analysis.effect)
        )
        # Where one scenario dominates there is no ICER, but the typical ratio still gives a scale.
        ratios = (cost.mean() / effect.mean()).replace(np.inf, np.nan).dropna()
        icers = analysis.cea()["icer"].dropna()
        scale = max(thresholds(wtp)) if wtp is not None else 0
        scale = scale or (icers.max() if len(icers) else ratios.max() if len(ratios) else 0) or 1
        rough = 2 * scale / steps
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(power * factor for factor in (1, 2, 2.5, 5, 10) if power * factor >= rough)
        grid = [float(f"{step * at:.12g}") for at in range(math.ceil(2 * scale / step) + 1)]
        return sorted({*grid, *(() if wtp is None else thresholds(wtp))})

    def tables(self, wtp: Any = None) -> dict[str, pd.DataFrame]:
        """Every result as a table, ending with the draws themselves."""
        one = wtp is not None and len(thresholds(wtp)) == 1
        tables = {"intervals": self.intervals(wtp=threshold(wtp) if one else None)}
        if self.endings.has_economics:
            prices = self.thresholds(steps=10) if wtp is None else list(thresholds(wtp).unique())
            tables = {"cea": self.cea(), **tables, **self._decision_tables(prices)}
        if self.study.runs > 1 and self.draws > 1:
            tables["chance"] = self.chance()
        ends = {name: self.output(name).stack() for name in self.endings.values}
        return tables | {"draws": pd.DataFrame(ends), "params": self.params}

    def _decision_tables(self, prices: list[float]) -> dict[str, pd.DataFrame]:
        found: dict[str, dict[str, pd.DataFrame]] = {"acceptability": {}, "evpi": {}, "evppi": {}}
        for comparator, analysis in self.decisions.items():
            if len(analysis.scenarios) == 1:
                continue
            by_scenario = {
                "probability": analysis.ceac(prices),
                "probability_error": analysis.ceac_error(prices),
                "expected_loss": analysis.expected_loss(prices),
                "expected_loss_error": analysis.expected_loss_error(prices),
            }
            found["acceptability"][comparator] = pd.DataFrame({n: t.stack() for n, t in by_scenario.items()})
            best = analysis.ceaf(prices).set_axis(["best", "probability", "probability_error"], axis=1)
            best["evpi"], best["evpi_error"] = analysis.evpi(prices), analysis.evpi_error(prices)
            found["evpi"][comparator] = best
            if self.draws >= MIN_EVPPI_DRAWS and not analysis.params.empty:
                found["evppi"][comparator] = analysis.evppi(prices).rename(columns={"error": "evppi_error"})
        return {name: pd.concat(parts, names=["against"]) for name, parts in found.items() if parts}

    def plot(self, figure: str | None = None, wtp: Any = None) -> "Figure":
        """One of `FIGURES`. `all` is the four about the decision; without costs there is only `bands`."""
        from epiloom import plots

        endings = self.endings
        (figure,) = require_names(figure or ("all" if endings.has_economics else "bands"), FIGURES, "figure")
        if figure == "bands":
            return plots.curves(self.curves, of="draws")
        analysis = self._first()
        given = [] if wtp is None else list(thresholds(wtp))
        prices = given if len(given) >= 8 else self.thresholds(wtp)
        marked = given[0] if len(given) == 1 else None
        kinds = FIGURES[1:5] if figure == "all" else (figure,)
        return plots.decision_sheet(analysis, kinds, prices, marked, endings.currency, endings.health_unit)
