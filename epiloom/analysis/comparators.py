"""Decides which scenarios are compared with which, and ranks them by cost and health.

A decision is a group of scenarios that are ranked together: a comparator, and those that are compared with it.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic, listing, make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.model import Model
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import apply_overrides
from epiloom.economics.dominance import frontier_columns, pairwise_columns
from epiloom.runtime.simulation.param_display import start_evaluator
from epiloom.runtime.simulation.request import Names, Request, is_random, require_names
from epiloom.runtime.simulation.run_errors import warn

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def has_economics(model: Model) -> bool:
    """Return whether the spec has both costs and a measure of health."""
    return model.effect is not None and "cost" in model.totals


def require_effect(model: Model) -> str:
    """Return the model's measure of health, `daly` or `qaly`. Raise an error if it lacks costs or health."""
    if model.effect is None or "cost" not in model.totals:
        missing = "`daly` or `qaly`" if model.effect is None else "`cost`"
        raise make_error("no-economics", Span(model.sources[0], 0, 0), lacking=missing)
    return model.effect


def health_gained(model: Model, effect: Any) -> Any:
    """Convert the model's measure of health to health gained, or back: DALYs are negated, and QALYs are not."""
    return -effect if model.effect == "daly" else effect


def cost_lines(model: Model, costs: Names) -> tuple[str, ...]:
    """Return the cost lines that `costs` names, after checking them, or all the cost lines if it is None."""
    lines = [name for name, weight in model.weights.items() if weight.kind == "cost"]
    return require_names(costs, lines, "cost") or tuple(lines)


def _groups_by_comparator(model: Model, scenarios: Sequence[str]) -> dict[str | None, list[str]]:
    """Group the scenarios by the comparator that the spec names for them. Those without one are under None.

    A comparator is in its own group too.
    """
    groups: dict[str | None, list[str]] = {}
    comparators = {model.scenarios[name].against for name in scenarios}
    for name in scenarios:
        against = model.scenarios[name].against
        if name in comparators and against not in scenarios:
            # It was added as a comparator, and its own comparator was not chosen.
            against = None
        if name in comparators:
            groups.setdefault(name, []).append(name)
        if against is not None or name not in comparators:
            groups.setdefault(against, []).append(name)
    return groups


def decisions(model: Model, scenarios: Sequence[str], against: str | None = None) -> dict[str, list[str]]:
    """Return the decisions, which are the groups of scenarios that are ranked together, by comparator.

    The comparator is first in its list. With `against`, all scenarios form one decision. Scenarios that name no
    comparator are compared with the first of them in the spec.
    """
    in_order = [name for name in model.scenarios if name in scenarios]
    groups = _groups_by_comparator(model, in_order) if against is None else {against: in_order}
    return {
        (first := key or names[0]): [first, *(name for name in names if name != first)]
        for key, names in groups.items()
        if key is None or key in scenarios
    }


def comparators(model: Model, scenarios: Sequence[str], against: str | None = None) -> dict[str, str | None]:
    """Return the comparator of each scenario, or None for a scenario that has none."""
    groups = decisions(model, scenarios, against).values()
    by_scenario = {name: comparator for comparator, *others in groups for name in others}
    return {name: by_scenario.get(name) for name in scenarios}


def with_comparators(model: Model, scenarios: Sequence[str], against: str | None = None) -> tuple[str, ...]:
    """Return the scenarios together with the comparators that they name, or with `against` if that is given.

    It warns if `against` belongs to another decision than some of the scenarios.
    """
    if against in model.scenarios:
        groups = _groups_by_comparator(model, list(model.scenarios))
        related = {name for group in groups.values() if against in group for name in group}
        if unrelated := [name for name in scenarios if name not in related]:
            names = listing(unrelated, most=8)
            warn(diagnostic("other-comparator", None, against=against, scenarios=names), model)
    declared = (model.scenarios[name].against for name in scenarios)
    needed = require_names(against, model.scenarios, "scenario") or declared
    return tuple(dict.fromkeys([*scenarios, *filter(None, needed)]))


def all_scenarios(model: Model, scenarios: Names, against: str | None) -> tuple[str, ...]:
    """Return the chosen scenarios, or all if none is chosen, together with their comparators."""
    names = require_names(scenarios, model.scenarios, "scenario") or tuple(model.scenarios)
    return with_comparators(model, names, against)


def one_decision(model: Model, scenarios: Names, against: str | None, most: int = 2) -> list[str]:
    """Return the scenarios of a single decision, comparator first. It is an error to choose from several decisions.

    If none is chosen, this is the spec's first decision, cut to two scenarios if it has more than `most`. A single
    chosen scenario is given its comparator.
    """
    names = all_scenarios(model, scenarios, against)
    if len(names) == 1 and against is None:
        default = comparators(model, list(model.scenarios))[names[0]]
        names = (*names, *filter(None, [default]))
    groups = decisions(model, names, against)
    if scenarios is not None and len(groups) > 1:
        # A chosen scenario brings its comparator, whose own comparator does not matter here.
        groups = {key: group for key, group in groups.items() if len(group) > 1} or groups
        if len(groups) > 1:
            raise make_error("several-decisions", None, comparators=", ".join(f"`{key}`" for key in groups))
    return main_decision(groups.values(), most if scenarios is None else None)


def main_decision(groups: Collection[list[str]], most: int | None) -> list[str]:
    """Return the first group that has several scenarios, or else the first group.

    A group of more than `most` scenarios is cut to its first two.
    """
    group = next((group for group in groups if len(group) > 1), next(iter(groups)))
    return group[:2] if most is not None and len(group) > most else group


def lints(model: CheckedModel, request: Request, against: str | None, runs: int) -> Iterator[Diagnostic]:
    """Yield warnings about differences that come from one random run, or from unlike discounting or windows.

    `runs` is the number of runs that are averaged.
    """
    pairs = {name: other for name, other in comparators(model, request.scenarios, against).items() if other}
    if pairs and runs == 1 and is_random(model, request):
        yield diagnostic("one-random-run", None, engine=request.engine)
    accounting = model.accounting
    rules = {f"the discount rate of {kind}": rate for kind, rate in accounting.discount.items()}
    if accounting.window is not None:
        rules["the length of the window"] = accounting.window[1] - accounting.window[0]
    rules = {what: rule for what, rule in rules.items() if rule.names and not rule.reads}
    if not rules:
        return
    base = apply_overrides(model, request.params.items())
    evaluators = {
        name: start_evaluator(model, apply_overrides(model, model.scenarios[name].overrides, base))
        for name in request.scenarios
    }
    for what, rule in rules.items():
        for name, other in pairs.items():
            if not np.allclose(evaluators[name](rule), evaluators[other](rule)):
                yield diagnostic("counted-differently", None, what=what, scenario=name, other=other)
                break


def efficient_scenarios(cost: "pd.Series", health: "pd.Series") -> "pd.DataFrame":
    """Return the rows of the cost-effectiveness table that lie on the efficiency frontier, cheapest first."""
    from epiloom.economics import frontier

    table = frontier(cost, health)
    return table[table["status"].isin(["cheapest", "frontier"])]


def _final_total(results: "xr.Dataset", name: str) -> np.ndarray:
    """Return the sum of a variable over its strata at the last output time, with shape (scenario, run)."""
    final = results[name].isel(time=-1, drop=True)
    return final.sum([d for d in final.dims if d not in ("scenario", "run")], skipna=False).to_numpy().copy()


def cea_table(
    model: CheckedModel, results: "xr.Dataset", against: str | None, costs: Names
) -> "pd.DataFrame":
    """Return the cost-effectiveness table for a dataset of final values.

    Over several runs, ICERs are ratios of means.
    """
    import pandas as pd

    from epiloom.analysis.exact_ties import equate_ties

    effect = require_effect(model)
    lines = ("cost",) if costs is None else cost_lines(model, costs)
    finals = {name: _final_total(results, name) for name in (*lines, effect)}
    scenarios = results["scenario"].to_index()
    if ENGINES[results.attrs["engine"]].is_ode:
        values = [apply_overrides(model, model.scenarios[name].overrides) for name in scenarios]
        equate_ties(model, values, finals, results.attrs["rtol"])
    cost = pd.Series(np.sum([finals[line] for line in lines], axis=0).mean(axis=1), scenarios)
    health = pd.Series(finals[effect].mean(axis=1), scenarios)
    return rank_scenarios(model, cost, health_gained(model, health), against)


def rank_scenarios(
    model: Model, cost: "pd.Series", health: "pd.Series", against: str | None
) -> "pd.DataFrame":
    """Return the cost-effectiveness table: each decision's frontier, or each scenario against `against` alone.

    `cost` and `health` are by scenario, and `health` is health gained. The table shows DALYs with their usual
    sign.
    """
    import pandas as pd

    columns = ranking(model, list(cost.index), cost.to_numpy(), health[cost.index].to_numpy(), against)
    # pandas would turn a None among the comparators' names into NaN.
    series = {
        name: pd.Series(values, dtype=object if None in values else None) for name, values in columns.items()
    }
    return pd.DataFrame(series).set_index("scenario")


def ranking(
    model: Model, scenarios: Sequence[str], cost: np.ndarray, health: np.ndarray, against: str | None
) -> dict[str, list[Any]]:
    """Return the columns of `rank_scenarios` as lists, with `scenario` first, from arrays by scenario."""
    effect = require_effect(model)
    if not np.isfinite([cost, health]).all():
        from epiloom.economics.validate import outcomes

        # This raises the error that names the scenario.
        outcomes(*(dict(zip(scenarios, values, strict=True)) for values in (cost, health)))
    groups = _groups_by_comparator(model, scenarios) if against is None else {None: list(scenarios)}
    table: dict[str, list[Any]] = {}
    for comparator, names in groups.items():
        rows = [scenarios.index(name) for name in names]
        if against is None:
            order, columns = frontier_columns(cost[rows], health[rows])
        else:
            order, columns = pairwise_columns(cost[rows], health[rows], names.index(against))
        columns = {"scenario": [names[row] for row in order], **columns}
        columns["effect"] = health_gained(model, columns["effect"]) + 0.0
        if list(groups) != [None]:
            columns["against"] = [comparator] * len(names)
        # A scenario that is both a comparator and compared with another is listed where it is compared.
        is_elsewhere = comparator is not None and model.scenarios[comparator].against in groups.keys() - {
            None
        }
        kept = [
            row for row, name in enumerate(columns["scenario"]) if not (is_elsewhere and name == comparator)
        ]
        for name, values in columns.items():
            table.setdefault(effect if name == "effect" else name, []).extend(values[row] for row in kept)
    return table
