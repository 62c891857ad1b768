"""Runs the analyses that a spec allows, at a size that does not keep its reader waiting."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from epiloom.analysis import comparators
from epiloom.analysis import dsa as oneway
from epiloom.analysis import psa as probabilistic
from epiloom.analysis.budget_impact import budget_impact
from epiloom.analysis.cea import CEAResult
from epiloom.analysis.comparators import all_scenarios, one_decision
from epiloom.analysis.messages import bad_request
from epiloom.analysis.options import RunOptions
from epiloom.analysis.outcomes import Outcomes
from epiloom.analysis.runner import ScenarioRunner, default_outputs
from epiloom.analysis.trajectories import Curves
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.runtime.simulation.discounting import Discounting
from epiloom.runtime.simulation.driver import Programs
from epiloom.runtime.simulation.param_values import cell_names, find_cells, param_values
from epiloom.runtime.simulation.request import require_integer

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# Work is counted in cells times steps, and not by a clock, so that every machine writes the same page.
_WORK = 2e10
_DRAWS = (1000, 500, 200, 100, 50)


@dataclass(frozen=True)
class Evidence:
    study: ScenarioRunner
    endings: Outcomes
    #: The decision that the page is about: a comparator, and then its rivals.
    focus: list[str]
    thresholds: list[float]
    curves: "xr.Dataset"
    appraisal: CEAResult | None
    years: "pd.DataFrame | None"
    one_way: oneway.DSAResult | None
    uncertainty: probabilistic.PSAResult | None
    #: Whether there was anything to draw, and the params that a fit gave.
    has_distributions: bool
    fitted: frozenset[str]

    @property
    def model(self) -> CheckedModel:
        return self.study.model

    def discounting(self, scenario: str | None = None) -> Discounting:
        """That of a scenario; by default, of the decision's comparator."""
        return Discounting(self.model, self.study.scenario_values(scenario or self.focus[0]))

    def cost_and_health(self, scenarios: list[str]) -> tuple["pd.Series", "pd.Series"]:
        """Return the base-case cost and health gained of some scenarios. The spec must have costs and health."""
        assert self.appraisal is not None
        return self.appraisal.cost[scenarios], self.appraisal.health[scenarios]

    def is_discounted(self, kind: str) -> bool:
        """Whether `cost` or `health` is discounted in any scenario of the decision."""
        return any(self.discounting(name).rate(kind) for name in self.focus)

    @property
    def wtp(self) -> float | None:
        return self.thresholds[0] if self.thresholds else None


def gather(programs: Programs, options: RunOptions, thresholds: list[float], draws: int | None) -> Evidence:
    model, against = programs.model, options.against
    params = {} if options.params is None else options.params
    if not isinstance(params, Mapping):
        raise bad_request("a report takes `params` as a dict, with one value for each")
    has_economics = comparators.has_economics(model)
    if thresholds:
        comparators.effect_name(model)
    names = all_scenarios(model, options.scenarios, against)
    if len(names) == 1 and has_economics:
        names = tuple(one_decision(model, names, against))
    groups = comparators.decisions(model, names, against).values()
    focus = comparators.main_decision(groups, oneway.MOST_RIVALS if options.scenarios is None else None)

    settings, fitted = _base_case(model, options.posterior, params)
    # One list of names for every analysis, so that they share a kernel.
    options = replace(options, keep=[*default_outputs(model), *model.weights] or None)
    base_case = replace(options, scenarios=names, params=settings, posterior=None)
    study = ScenarioRunner(programs, base_case, oneway.USUAL_RUNS)
    study.require_points(1)
    study.remark()
    kept = Curves(study, focus, study.runs)
    endings = study.run({}, 1, watch=kept.add)
    study.remark_on_last_rows(endings)

    years = budget_impact(study.of(focus)) if has_economics and model.timeline is not None else None
    one_way = None
    moved = focus if has_economics else focus[:1]
    if any(param.range for param in model.params.values()) and any(oneway.levers_of(study.of(moved))):
        wtp = thresholds[0] if thresholds else None
        one_way = oneway.dsa(programs, replace(base_case, scenarios=moved, against=focus[0]), None, None, wtp)
    drawn = [name for name, param in model.params.items() if param.distribution and name not in params]
    has_distributions, uncertainty = bool(drawn or fitted), None
    draws = (
        _affordable(study, len(focus), options.runs) if draws is None else require_integer("draws", draws, 0)
    )
    if has_distributions and draws:
        # Draws that differ in their horizon or step have no rows in common.
        is_timed = model.timeline is not None and study.clock_inputs(study.base).isdisjoint([*drawn, *fitted])
        uncertainty = probabilistic.psa(
            programs, replace(options, scenarios=focus, against=focus[0]), draws, is_timed
        )
    appraisal, curves = CEAResult(study, endings) if has_economics else None, kept.dataset()
    analyses = appraisal, years, one_way, uncertainty
    return Evidence(study, endings, focus, thresholds, curves, *analyses, has_distributions, fitted)


def _base_case(
    model: CheckedModel, posterior: Any, params: Mapping[str, Any]
) -> tuple[Mapping[str, Any], frozenset[str]]:
    """The caller's settings over a central draw of the fit, and the params to which that draw still gives a value."""
    if posterior is None:
        return params, frozenset()
    from epiloom.inference.posterior import central_draw, merge_draws

    own = param_values(model, params, 1)[0]
    central = central_draw(model, posterior, own)
    named = (find_cells(model, str(name)) for name in params)
    taken = {cell_names(param)[at] for param, cells in named for at in cells}
    fitted = frozenset(name for name in central if central[name].keys() - taken)
    return merge_draws(model, own, central), fitted


def _affordable(study: ScenarioRunner, scenarios: int, runs: int | None) -> int:
    """The most draws that fit the allowance of work, or the fewest that are worth having."""
    work = scenarios * study.work() * ((runs or probabilistic.USUAL_RUNS) if study.is_random else 1)
    return next((draws for draws in _DRAWS if draws * work <= _WORK), _DRAWS[-1])
