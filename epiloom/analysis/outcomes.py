"""The final outcomes of scenarios, and the measures that compare one scenario with another."""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from epiloom.analysis.comparators import has_economics, health_gained
from epiloom.analysis.final_values import Coverage
from epiloom.compiler.common.diagnostics import listing, make_error, suggestion
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.lowering.kernel_ir import Result
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.economics.dominance import quadrants
from epiloom.runtime.results.column_names import unique_names
from epiloom.runtime.results.dataset import is_additive

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Measure:
    """One measure of a scenario, such as its deaths, its incremental cost or its ICER, for each parameter set."""

    title: str
    unit: str
    #: One value for each parameter set.
    values: np.ndarray
    #: `own`, or how it compares a scenario with another: `difference`, `status`, `icer` or `net_benefit`.
    kind: str = "own"
    #: The output, or the cell of an output, that it measures.
    output: str = ""
    #: What it covers, such as "last 4 days only", where that is not the whole window.
    period: str = ""

    @property
    def is_relative(self) -> bool:
        """Whether the measure compares a scenario with its comparator."""
        return self.kind != "own"

    @property
    def is_amount(self) -> bool:
        """Whether the measure can be averaged over parameter sets. A dominance status or an ICER cannot."""
        return self.kind not in ("status", "icer")

    @property
    def label(self) -> str:
        """The title, with the unit and the period in brackets."""
        return labelled(self.title, self.unit, self.period)


def labelled(title: str, unit: str, period: str) -> str:
    """Return a title with its unit and period in brackets, such as "cases (people, last 4 days only)"."""
    details = ", ".join(part for part in (unit, period) if part not in ("", "1"))
    return f"{title} ({details})" if details else title


@dataclass(frozen=True)
class Outcomes:
    """The final values of every scenario, parameter set and run.

    A parameter set is, for example, one draw of a PSA. A random engine runs each set several times.
    """

    model: CheckedModel
    scenarios: tuple[str, ...]
    #: Each output, line and total, with shape (scenario, parameter set, run). `cost` sums the lines that count.
    values: Mapping[str, Array]
    units: Mapping[str, str]
    coverage: Coverage

    @property
    def has_economics(self) -> bool:
        """Whether the spec has both costs and a measure of health."""
        return has_economics(self.model)

    @property
    def health_unit(self) -> str:
        """The unit of health gained: "DALY averted" or "QALY gained"."""
        return "DALY averted" if self.model.effect == "daly" else "QALY gained"

    @property
    def health_units(self) -> str:
        """The plural of `health_unit`."""
        return self.health_unit.replace(" ", "s ")

    @property
    def health_lost(self) -> str:
        """The unit of health lost: "DALY added" or "QALY lost"."""
        return "DALY added" if self.model.effect == "daly" else "QALY lost"

    @property
    def currency(self) -> str:
        """The unit of cost, or "" if there are no costs."""
        return self.units.get("cost", "")

    def table(self, name: str) -> "pd.DataFrame":
        """Return a variable's mean over the runs, by parameter set (rows) and scenario (columns)."""
        import pandas as pd

        scenarios = pd.Index(self.scenarios, name="scenario")
        return pd.DataFrame(self.values[name].mean(axis=2).T, columns=scenarios)

    def health(self) -> "pd.DataFrame":
        """Return the health gained, by parameter set (rows) and scenario (columns). DALYs are negated."""
        return 0.0 - self.table("daly") if self.model.effect == "daly" else self.table("qaly")

    def mean_cost_and_health(self) -> tuple[Array, Array]:
        """Return each scenario's cost and health gained, as means over the runs and then the parameter sets."""
        cost, effect = (
            self.values[name].mean(axis=2).mean(axis=1) for name in ("cost", str(self.model.effect))
        )
        return cost, health_gained(self.model, effect) + 0.0

    def run_by_run(self) -> "Outcomes":
        """Return the same outcomes with each run as a parameter set of its own."""
        return replace(self, values={n: v.reshape(len(v), -1, 1) for n, v in self.values.items()})

    def rising(self, comparators: Mapping[str, str | None]) -> set[str]:
        """Return the outputs, such as doses, that some scenario raises and none lowers, on average.

        Each scenario is measured against its entry in `comparators`. Tables show these outputs as amounts added,
        since a negative amount averted is hard to read.
        """
        pairs = [(self._means(own), self._means(other)) for own, other in comparators.items() if other]
        names = self._means(self.scenarios[0])
        rises = {name: [np.mean(own[name] - other[name]) for own, other in pairs] for name in names}
        return {name for name, changes in rises.items() if changes and min(changes) >= 0 and max(changes) > 0}

    def measures(
        self, scenario: str, comparator: str | None, wtp: float | None = None, extra: Container[str] = ()
    ) -> dict[str, Measure]:
        """Return a scenario's measures by name: its own amounts and, with a comparator, the differences and the ICER.

        `wtp` adds net benefit. An output's difference is the amount averted, or the amount added if it is in
        `extra`.
        """
        own, entries = self._means(scenario), []
        for name, values in own.items():
            title = f"{name.upper()}s" if name in ("daly", "qaly") else name
            unit = "" if title != name else self.units[name]
            entries.append((name, Measure(title, unit, values, "own", name, self.coverage.label(name))))
        if comparator is not None:
            other = self._means(comparator)
            entries += [self._difference(name, own[name], other[name], name in extra) for name in own]
            if self.has_economics:
                entries += self._cost_effectiveness(own, other, wtp)
        # A spec may have an output of its own called `icer` or `deaths_averted`, which keeps its name.
        names, measures = zip(*entries, strict=True)
        return dict(zip(unique_names(names), measures, strict=True))

    def amounts(
        self, comparators: Mapping[str, str | None], wtp: float | None = None, extra: Container[str] = ()
    ) -> Iterator[tuple[str, str, Measure]]:
        """Yield (scenario, name, measure) for each scenario's own amounts and its differences from its comparator.

        Statuses and ICERs are left out, since they cannot be averaged. `wtp` adds net benefit. An output's
        difference is the amount averted, or the amount added if the output is in `extra`.
        """
        for scenario, comparator in comparators.items():
            measures = self.measures(scenario, comparator, wtp, extra)
            yield from ((scenario, name, measure) for name, measure in measures.items() if measure.is_amount)

    def _means(self, scenario: str) -> dict[str, Array]:
        """Return a scenario's outputs and totals by name, each as its mean over the runs for each parameter set."""
        index = self.scenarios.index(scenario)
        return {n: v[index].mean(axis=1) for n, v in self.values.items() if n not in self.model.weights}

    def _difference(self, name: str, own: Array, other: Array, is_extra: bool) -> tuple[str, Measure]:
        """Return the name and the measure of the difference in one variable between a scenario and its comparator."""
        if name == "cost":
            return "incremental_cost", Measure("extra cost", self.currency, own - other, "difference")
        if name == "qaly":
            return "qaly_gained", Measure("QALYs gained", "", own - other, "difference")
        if name == "daly":
            return "daly_averted", Measure("DALYs averted", "", other - own, "difference")
        details = "difference", name, self.coverage.label(name)
        if is_extra:
            return f"extra_{name}", Measure(f"extra {name}", self.units[name], own - other, *details)
        return f"{name}_averted", Measure(f"{name} averted", self.units[name], other - own, *details)

    def _cost_effectiveness(
        self, own: Mapping[str, Array], other: Mapping[str, Array], wtp: float | None
    ) -> list[tuple[str, Measure]]:
        """Return the named measures of status and ICER, and of net benefit if `wtp` is given, from two scenarios'
        means.
        """
        name = str(self.model.effect)
        health, other_health = (health_gained(self.model, means[name]) for means in (own, other))
        status, icer = quadrants(own["cost"], health, other["cost"], other_health)
        measures = [
            ("status", Measure("status", "", status, "status")),
            ("icer", Measure("ICER", f"{self.currency} per {self.health_unit}", icer, "icer")),
        ]
        if wtp is not None:
            benefit = wtp * (health - other_health) - (own["cost"] - other["cost"])
            title = f"net benefit at {wtp:,.6g} per {name.upper()}"
            measures.append(("net_benefit", Measure(title, self.currency, benefit, "net_benefit")))
        return measures


def measure_name(measures: Mapping[str, Measure], kind: str) -> str:
    """Return the name of the measure of this kind, or "" if there is none.

    It differs from `kind` when the spec has an output of the same name.
    """
    return next((name for name, measure in measures.items() if measure.kind == kind), "")


def choose_outcome(measures: Mapping[str, Measure], outcome: str | None) -> str:
    """Return the name of the numeric measure that `outcome` asks for: by default the ICER, or else the first output."""
    known = [name for name, measure in measures.items() if measure.values.dtype.kind == "f"]
    if outcome is None:
        return measure_name(measures, "icer") or known[0]
    for name in (outcome, "_".join(str(outcome).split())):
        if name in known:
            return name
    hint = suggestion(name, known) or f"choose from {listing(known, 'or', 30)}"
    if name == "net_benefit" and measure_name(measures, "icer"):
        hint = "net benefit needs a willingness to pay: give `--wtp`"
    elif not any(measure.is_relative for measure in measures.values()):
        hint += "; a difference needs a scenario other than the comparator"
    raise make_error("unknown-option", None, hint, what="outcome", name=outcome)


def scalar_values(model: CheckedModel, result: Result, values: Array) -> dict[str, Array]:
    """Return a variable as arrays of shape (scenario, run), by name: its total if it is additive, or else each cell.

    `values` has shape (scenario, run, *strata).
    """
    cells = values.reshape(*values.shape[:2], -1)
    if not result.by or is_additive(result, model):
        return {result.name: cells.sum(axis=2)}
    labels = product(*(axis.labels for axis in result.by))
    return {f"{result.name}[{', '.join(cell)}]": cells[:, :, index] for index, cell in enumerate(labels)}
