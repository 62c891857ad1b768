"""Base-case cost-effectiveness analysis: which scenario to choose, what each averts, and how its cost is made up."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from epiloom.analysis import comparators
from epiloom.analysis.comparators import all_scenarios
from epiloom.analysis.options import RunOptions
from epiloom.analysis.outcomes import Outcomes
from epiloom.analysis.runner import ScenarioRunner
from epiloom.economics.dominance import pairwise_columns
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.request import require_integer

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def run_cea(programs: Programs, options: RunOptions, draws: int) -> "CEAResult":
    """Run the chosen scenarios and their comparators, and return the base-case cost-effectiveness analysis.

    With a posterior in `options`, each scenario is run on `draws` joint draws from it; otherwise `draws` is not
    used. Raises unless the spec has both costs and health.
    """
    model, keep = programs.model, options.keep
    comparators.require_effect(model)
    kept = [*([keep] if isinstance(keep, str) else keep or model.outputs), *model.weights]
    names = all_scenarios(model, options.scenarios, options.against)
    runner = ScenarioRunner(programs, replace(options, scenarios=names, keep=kept, posterior=None))
    if options.posterior is not None:
        runner.use_posterior(options.posterior, require_integer("draws", draws, 1))
    runner.warn_before_running()
    outcomes = runner.run({}, runner.request.runs)
    runner.warn_of_last_interval(outcomes)
    return CEAResult(runner, outcomes)


def difference_rows(
    runner: ScenarioRunner, outcomes: Outcomes, extra: set[str]
) -> Iterator[tuple[str, str, Any, float, float, str]]:
    """Yield the scenario, quantity, comparator, mean, standard error and unit of each difference from a comparator.

    Outputs named in `extra` are given as the amount added, not averted.
    """
    _, param_sets, runs = outcomes.values["cost"].shape
    # The runs of one draw are not independent of each other.
    independent = outcomes if param_sets > 1 else outcomes.run_by_run()
    for scenario, name, measure in independent.amounts(runner.comparators, extra=extra):
        if measure.is_relative:
            values = measure.values
            error = values.std(ddof=1) / np.sqrt(len(values)) if param_sets * runs > 1 else np.nan
            yield scenario, name, runner.comparators[scenario], values.mean(), error, measure.unit


def pair_rows(runner: ScenarioRunner, outcomes: Outcomes) -> dict[str, tuple[str, str, float]]:
    """Return, for each scenario that has a comparator, that comparator and the status and ICER against it alone."""
    (cost, health), rows = outcomes.mean_cost_and_health(), {}
    for name, comparator in runner.comparators.items():
        if comparator is not None:
            pair = [outcomes.scenarios.index(comparator), outcomes.scenarios.index(name)]
            order, columns = pairwise_columns(cost[pair], health[pair], 0)
            row = order.tolist().index(1)
            rows[name] = comparator, columns["status"][row], columns["icer"][row]
    return rows


class CEAResult:
    """The result of `Model.appraise`: a base-case cost-effectiveness analysis.

    Every figure is a mean over the runs, or over the draws of a posterior.

    Attributes:
        study: The runner of the analysis, a `ScenarioRunner`. It holds the checked model, the scenarios, their
            comparators and the settings of the runs.
        endings: The outcomes before they are averaged, as `Outcomes`: the final value of each output, cost and
            measure of health, by scenario, parameter set and run.
    """

    def __init__(self, runner: ScenarioRunner, outcomes: Outcomes) -> None:
        self.study, self.endings = runner, outcomes

    def __repr__(self) -> str:
        return f"<CEAResult>\n{self.table}"

    @cached_property
    def cost(self) -> "pd.Series":
        """The total cost of each scenario."""
        return self._by_scenario(self.endings.mean_cost_and_health()[0])

    @cached_property
    def health(self) -> "pd.Series":
        """The health gained in each scenario: QALYs, or DALYs with their sign reversed."""
        return self._by_scenario(self.endings.mean_cost_and_health()[1])

    def _by_scenario(self, values: np.ndarray) -> "pd.Series":
        """Return an array with a value for each scenario as a Series."""
        import pandas as pd

        return pd.Series(values, pd.Index(self.endings.scenarios, name="scenario"))

    @cached_property
    def table(self) -> "pd.DataFrame":
        """The cost-effectiveness table: the cost, health, dominance status and ICER of each scenario."""
        return comparators.rank_scenarios(self.study.model, self.cost, self.health, self.study.against)

    @cached_property
    def decisions(self) -> dict[str, list[str]]:
        """The groups of scenarios that are ranked together, by comparator. The comparator is first in its group."""
        return comparators.decisions(self.study.model, self.study.scenarios, self.study.against)

    @cached_property
    def differences(self) -> "pd.DataFrame":
        """The incremental cost, health gained and outputs averted of each scenario against its comparator.

        The rows are by scenario and quantity. The columns are `against`, `value`, its Monte Carlo standard
        `error`, and `unit`.
        """
        return self._differences(set())

    @cached_property
    def printed_differences(self) -> "pd.DataFrame":
        """The table of differences from the comparator, with the outputs that rise given as amounts added.

        An output that some scenario raises and none lowers appears as, say, `extra_doses`, where `differences` has
        a negative `doses_averted`. The two tables are otherwise the same.
        """
        return self._differences(self.endings.rising(self.study.comparators))

    def _differences(self, extra: set[str]) -> "pd.DataFrame":
        """Return the table of `differences`. Outputs named in `extra` are given as the amount added, not averted."""
        import pandas as pd

        rows = list(difference_rows(self.study, self.endings, extra))
        columns = ["scenario", "quantity", "against", "value", "error", "unit"]
        return pd.DataFrame(rows, columns=columns).set_index(["scenario", "quantity"])

    @cached_property
    def pairs(self) -> "pd.DataFrame":
        """The `status` and `icer` of each scenario against its comparator alone, ignoring the other scenarios."""
        import pandas as pd

        rows = pair_rows(self.study, self.endings)
        table = pd.DataFrame.from_dict(rows, "index", columns=["against", "status", "icer"])
        return table.rename_axis("scenario")

    def net_benefit(self, wtp: Any) -> "pd.DataFrame":
        """Return the incremental net monetary benefit of each scenario over its comparator.

        Args:
            wtp: The willingness to pay for one DALY or QALY, or a list of such thresholds.

        Returns:
            A table by comparator, threshold and scenario, with the `net_benefit` and whether the scenario is the
            `best`.
        """
        import pandas as pd

        from epiloom.economics.icers import best_scenarios, net_benefit
        from epiloom.economics.validate import thresholds

        parts = {}
        for comparator, names in self.decisions.items():
            cost, health = self.cost[names], self.health[names]
            benefit = net_benefit(cost, health, thresholds(wtp).unique(), comparator)
            rows = [
                benefit.columns.isin(best_scenarios(cost, health, wtp_value)) for wtp_value in benefit.index
            ]
            is_best = pd.DataFrame(rows, benefit.index, benefit.columns)
            parts[comparator] = pd.DataFrame({"net_benefit": benefit.stack(), "best": is_best.stack()})
        return pd.concat(parts, names=["against"])

    @cached_property
    def lines(self) -> "pd.DataFrame":
        """The cost of each scenario (rows) by cost line (columns), discounted as the total is."""
        import pandas as pd

        return pd.DataFrame({line: self.endings.table(line).mean() for line in self.study.counted_lines})

    @cached_property
    def years(self) -> "pd.DataFrame":
        """The undiscounted cost by scenario and year: each cost line, the `total`, and the budget `impact`."""
        from epiloom.analysis.budget_impact import budget_impact

        return budget_impact(self.study)

    @property
    def notes(self) -> list[str]:
        """Sentences that say which period and which costs the figures cover."""
        return self.study.notes(self.endings)

    def tables(self, wtp: Any = None, years: bool = True) -> dict[str, "pd.DataFrame"]:
        """Return all the tables of the analysis.

        Args:
            wtp: A willingness to pay, or a list of them. If it is given, there is also a table `net_benefit`.
            years: Whether to include `cost_by_year`, which takes another run of the model.

        Returns:
            The tables by name: `cea`, `differences`, `pairs`, `cost_by_line`, and those asked for.
        """
        tables = {"cea": self.table, "differences": self.differences, "pairs": self.pairs}
        if wtp is not None:
            tables["net_benefit"] = self.net_benefit(wtp)
        return tables | {"cost_by_line": self.lines} | ({"cost_by_year": self.years} if years else {})

    def plot(self) -> "Figure":
        """Draw the cost-effectiveness plane with the efficiency frontier, for each group of scenarios.

        Returns:
            A Matplotlib figure.
        """
        from epiloom import plots

        groups = {key: names for key, names in self.decisions.items() if len(names) > 1} or self.decisions
        panels = [(self.cost[names], self.health[names], key) for key, names in groups.items()]
        return plots.frontiers(panels, self.endings.currency, self.endings.health_unit)
