"""The costs and health of a model's scenarios, and which of them are compared with which."""

from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic, listing, make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import apply_overrides
from epiloom.runtime.simulation.driver import Request
from epiloom.runtime.simulation.param_display import at_start
from epiloom.runtime.simulation.request import Names, is_random, require_names
from epiloom.runtime.simulation.run_errors import warn

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def has_economics(model: CheckedModel) -> bool:
    return model.effect is not None and "cost" in model.totals


def effect_name(model: CheckedModel) -> str:
    """`daly` or `qaly`, for a model whose cost-effectiveness can be found."""
    if model.effect is None or "cost" not in model.totals:
        lacking = "`daly` or `qaly`" if model.effect is None else "`cost`"
        raise make_error("no-economics", Span(model.sources[0], 0, 0), lacking=lacking)
    return model.effect


def health_gained(model: CheckedModel, effect: Any) -> Any:
    """Convert the model's measure of health to health gained, or back: DALYs are negated, and QALYs are not."""
    return -effect if model.effect == "daly" else effect


def cost_lines(model: CheckedModel, costs: Names) -> tuple[str, ...]:
    lines = [name for name, weight in model.weights.items() if weight.kind == "cost"]
    return require_names(costs, lines, "cost") or tuple(lines)


def comparisons(model: CheckedModel, scenarios: Sequence[str]) -> dict[str | None, list[str]]:
    """The scenarios that are ranked together, by their comparator. The rest are together under None."""
    groups: dict[str | None, list[str]] = {}
    comparators = {model.scenarios[name].against for name in scenarios}
    for name in scenarios:
        against = model.scenarios[name].against
        if name in comparators and against not in scenarios:
            # It is here as a comparator, and its own is not.
            against = None
        if name in comparators:
            groups.setdefault(name, []).append(name)
        if against is not None or name not in comparators:
            groups.setdefault(against, []).append(name)
    return groups


def decisions(
    model: CheckedModel, scenarios: Sequence[str], against: str | None = None
) -> dict[str, list[str]]:
    """Each group of rivals by its comparator, which comes first. Unless named, it is the spec's first."""
    in_order = [name for name in model.scenarios if name in scenarios]
    groups = comparisons(model, in_order) if against is None else {against: in_order}
    return {
        (first := key or names[0]): [first, *(name for name in names if name != first)]
        for key, names in groups.items()
        if key is None or key in scenarios
    }


def comparators(
    model: CheckedModel, scenarios: Sequence[str], against: str | None = None
) -> dict[str, str | None]:
    """What each scenario's differences are taken from, if anything."""
    found = {name: key for key, group in decisions(model, scenarios, against).items() for name in group[1:]}
    return {name: found.get(name) for name in scenarios}


def with_comparators(
    model: CheckedModel, scenarios: Sequence[str], against: str | None = None
) -> tuple[str, ...]:
    """A scenario that names a comparator means nothing without it."""
    if against in model.scenarios:
        groups = comparisons(model, list(model.scenarios))
        rivals = {name for group in groups.values() if against in group for name in group}
        if strangers := [name for name in scenarios if name not in rivals]:
            names = listing(strangers, most=8)
            warn(diagnostic("other-comparator", None, against=against, scenarios=names), model)
    declared = (model.scenarios[name].against for name in scenarios)
    needed = require_names(against, model.scenarios, "scenario") or declared
    return tuple(dict.fromkeys([*scenarios, *filter(None, needed)]))


def all_scenarios(model: CheckedModel, scenarios: Names, against: str | None) -> tuple[str, ...]:
    """Those chosen, or all, with the comparators that they name."""
    names = require_names(scenarios, model.scenarios, "scenario") or tuple(model.scenarios)
    return with_comparators(model, names, against)


def one_decision(model: CheckedModel, scenarios: Names, against: str | None, most: int = 2) -> list[str]:
    """A comparator, and then the scenarios to measure against it.

    With none chosen, they are the spec's first decision, or its first two if it has more than `most`.
    A lone scenario is given its comparator.
    """
    names = all_scenarios(model, scenarios, against)
    if len(names) == 1 and against is None:
        usual = comparators(model, list(model.scenarios))[names[0]]
        names = (*names, *filter(None, [usual]))
    groups = decisions(model, names, against)
    if scenarios is not None and len(groups) > 1:
        # A chosen scenario brings its comparator, whose own comparator is beside the point.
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
    """Warnings of differences that chance or the accounting would make. `runs` is how many are averaged."""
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
        name: at_start(model, apply_overrides(model, model.scenarios[name].overrides, base))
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


def last_row(results: "xr.Dataset", names: Sequence[str]) -> "xr.DataArray":
    """The sum of these variables over their strata at the end, by scenario and run."""
    ends = [results[name].isel(time=-1, drop=True) for name in names]
    first, *others = (
        end.sum([d for d in end.dims if d not in ("scenario", "run")], skipna=False) for end in ends
    )
    return sum(others, first)


def cea_table(
    model: CheckedModel, results: "xr.Dataset", against: str | None, costs: Names
) -> "pd.DataFrame":
    """Over several runs, ICERs are ratios of means."""
    import pandas as pd

    from epiloom.analysis.exact_ties import equate_twins

    effect = effect_name(model)
    lines = ("cost",) if costs is None else cost_lines(model, costs)
    ends = {name: last_row(results, [name]).to_numpy().copy() for name in (*lines, effect)}
    scenarios = results["scenario"].to_index()
    if ENGINES[results.attrs["engine"]].is_ode:
        values = [apply_overrides(model, model.scenarios[name].overrides) for name in scenarios]
        equate_twins(model, values, ends, results.attrs["rtol"])
    cost = pd.Series(np.sum([ends[line] for line in lines], axis=0).mean(axis=1), scenarios)
    health = pd.Series(ends[effect].mean(axis=1), scenarios)
    return ranked(model, cost, health_gained(model, health), against)


def ranked(
    model: CheckedModel, cost: "pd.Series", health: "pd.Series", against: str | None
) -> "pd.DataFrame":
    """The frontier of each group of rivals, or each scenario against one. `health` is health gained."""
    import pandas as pd

    from epiloom.economics import frontier, pairwise

    effect = effect_name(model)
    if against is not None:
        table = pairwise(cost, health, against)
    else:
        tables = []
        groups = comparisons(model, list(cost.index))
        for comparator, names in groups.items():
            table = frontier(cost[names], health[names])
            if list(groups) != [None]:
                table["against"] = comparator
            # One that is both a comparator and compared with another is listed where it is compared.
            its_own = None if comparator is None else model.scenarios[comparator].against
            tables.append(table.drop(comparator) if its_own is not None and its_own in groups else table)
        table = pd.concat(tables)
    table["effect"] = health_gained(model, table["effect"]) + 0.0
    return table.rename(columns={"effect": effect}).rename_axis("scenario")
