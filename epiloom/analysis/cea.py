"""The base case: which scenario to choose, what each averts, and where and when the money goes."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epiloom.analysis import comparators
from epiloom.analysis.budget_impact import budget_impact
from epiloom.analysis.comparators import all_scenarios
from epiloom.analysis.options import RunOptions
from epiloom.analysis.outcomes import Outcomes
from epiloom.analysis.runner import ScenarioRunner
from epiloom.economics import net_benefit, pairwise
from epiloom.economics.icers import best_scenarios
from epiloom.economics.validate import thresholds
from epiloom.runtime.simulation.driver import Programs
from epiloom.runtime.simulation.request import require_integer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def appraise(programs: Programs, options: RunOptions, draws: int) -> "CEAResult":
    model, keep = programs.model, options.keep
    comparators.effect_name(model)
    kept = [*([keep] if isinstance(keep, str) else keep or model.outputs), *model.weights]
    names = all_scenarios(model, options.scenarios, options.against)
    study = ScenarioRunner(programs, replace(options, scenarios=names, keep=kept, posterior=None))
    if options.posterior is not None:
        study.use_posterior(options.posterior, require_integer("draws", draws, 1))
    study.remark()
    endings = study.run({}, study.request.runs)
    study.remark_on_last_rows(endings)
    return CEAResult(study, endings)


class CEAResult:
    """Every figure is a mean over the runs, or over a fit's draws."""

    def __init__(self, study: ScenarioRunner, endings: Outcomes) -> None:
        self.study, self.endings = study, endings
        self.cost, self.health = endings.table("cost").mean(), endings.health().mean()

    def __repr__(self) -> str:
        return f"<CEAResult>\n{self.table}"

    @cached_property
    def table(self) -> pd.DataFrame:
        """As `Model.cea` gives it."""
        return comparators.ranked(self.study.model, self.cost, self.health, self.study.against)

    @cached_property
    def decisions(self) -> dict[str, list[str]]:
        """Each group of rivals, by its comparator."""
        return comparators.decisions(self.study.model, self.study.scenarios, self.study.against)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Extra cost, health gained and outputs averted: each `value`, and its Monte Carlo `error`."""
        return self._differences(set())

    @cached_property
    def printed_differences(self) -> pd.DataFrame:
        """As `differences`, but with `extra_doses` in place of a negative `doses_averted`."""
        return self._differences(self.endings.rising(self.study.comparators))

    def _differences(self, extra: set[str]) -> pd.DataFrame:
        _, points, runs = self.endings.values["cost"].shape
        # The runs of one draw are not independent of each other.
        endings, rows = self.endings if points > 1 else self.endings.run_by_run(), []
        for scenario, name, measure in endings.amounts(self.study.comparators, extra=extra):
            if measure.is_relative:
                values, comparator = measure.values, self.study.comparators[scenario]
                error = values.std(ddof=1) / np.sqrt(len(values)) if points * runs > 1 else np.nan
                rows.append((scenario, name, comparator, values.mean(), error, measure.unit))
        columns = ["scenario", "quantity", "against", "value", "error", "unit"]
        return pd.DataFrame(rows, columns=columns).set_index(["scenario", "quantity"])

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """Each scenario's `status` and `icer` against its own comparator, whatever its other rivals do."""
        rows = {}
        for name, comparator in self.study.comparators.items():
            if comparator is not None:
                both = [comparator, name]
                found = pairwise(self.cost[both], self.health[both], comparator).loc[name]
                rows[name] = comparator, found["status"], found["icer"]
        table = pd.DataFrame.from_dict(rows, "index", columns=["against", "status", "icer"])
        return table.rename_axis("scenario")

    def net_benefit(self, wtp: Any) -> pd.DataFrame:
        """By comparator, threshold and scenario: `net_benefit` over the comparator's, and who is `best`."""
        parts = {}
        for comparator, names in self.decisions.items():
            cost, health = self.cost[names], self.health[names]
            benefit = net_benefit(cost, health, thresholds(wtp).unique(), comparator)
            rows = [benefit.columns.isin(best_scenarios(cost, health, price)) for price in benefit.index]
            is_best = pd.DataFrame(rows, benefit.index, benefit.columns)
            parts[comparator] = pd.DataFrame({"net_benefit": benefit.stack(), "best": is_best.stack()})
        return pd.concat(parts, names=["against"])

    @cached_property
    def lines(self) -> pd.DataFrame:
        """Scenario by line of cost, discounted as the total is."""
        return pd.DataFrame({line: self.endings.table(line).mean() for line in self.study.counted_lines})

    @cached_property
    def years(self) -> pd.DataFrame:
        """By scenario and year, undiscounted: each line, the `total`, and the `impact` on the budget."""
        return budget_impact(self.study)

    @property
    def notes(self) -> list[str]:
        """Sentences that say what the figures cover."""
        return self.study.notes(self.endings)

    def tables(self, wtp: Any = None, years: bool = True) -> dict[str, pd.DataFrame]:
        tables = {"cea": self.table, "differences": self.differences, "pairs": self.pairs}
        if wtp is not None:
            tables["net_benefit"] = self.net_benefit(wtp)
        return tables | {"cost_by_line": self.lines} | ({"cost_by_year": self.years} if years else {})

    def plot(self) -> "Figure":
        """The frontier of each decision."""
        from epiloom import plots

        groups = {key: names for key, names in self.decisions.items() if len(names) > 1} or self.decisions
        sides = [(self.cost[names], self.health[names], key) for key, names in groups.items()]
        return plots.frontiers(sides, self.endings.currency, self.endings.health_unit)
