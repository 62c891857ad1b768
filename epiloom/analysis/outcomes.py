"""What scenarios come to at the end of their runs, and how one measures against another."""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from epiloom.analysis.comparators import has_economics, health_gained
from epiloom.analysis.final_values import Coverage
from epiloom.compiler.common.diagnostics import listing, make_error, suggestion
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.lowering.kernel_ir import Result
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.economics.icers import quadrants
from epiloom.runtime.results.dataset import is_additive
from epiloom.runtime.results.long_form import unique_names


@dataclass(frozen=True)
class Measure:
    title: str
    unit: str
    #: By point.
    values: np.ndarray
    #: `own`, or how it compares a scenario with another: `difference`, `status`, `icer` or `net_benefit`.
    kind: str = "own"
    #: The output, or cell of one, that it is of.
    output: str = ""
    #: What it covers, such as "last 4 days only", where that is not the whole window.
    period: str = ""

    @property
    def is_relative(self) -> bool:
        return self.kind != "own"

    @property
    def is_amount(self) -> bool:
        """Whether it can be averaged over points, as a status or an ICER cannot."""
        return self.kind not in ("status", "icer")

    @property
    def label(self) -> str:
        return labelled(self.title, self.unit, self.period)


def labelled(title: str, unit: str, period: str) -> str:
    """Return a title with its unit and period in brackets, such as "cases (people, last 4 days only)"."""
    details = ", ".join(part for part in (unit, period) if part not in ("", "1"))
    return f"{title} ({details})" if details else title


@dataclass(frozen=True)
class Outcomes:
    """A point is one set of params, such as a draw. The stochastic engine runs each many times."""

    model: CheckedModel
    scenarios: tuple[str, ...]
    #: Each output, line and total, by scenario, point and run. `cost` holds only the lines that count.
    values: Mapping[str, Array]
    units: Mapping[str, str]
    coverage: Coverage

    @property
    def has_economics(self) -> bool:
        return has_economics(self.model)

    @property
    def health_unit(self) -> str:
        return "DALY averted" if self.model.effect == "daly" else "QALY gained"

    @property
    def health_units(self) -> str:
        return self.health_unit.replace(" ", "s ")

    @property
    def health_lost(self) -> str:
        return "DALY added" if self.model.effect == "daly" else "QALY lost"

    @property
    def currency(self) -> str:
        return self.units.get("cost", "")

    def table(self, name: str) -> pd.DataFrame:
        """The mean over runs, point by scenario."""
        scenarios = pd.Index(self.scenarios, name="scenario")
        return pd.DataFrame(self.values[name].mean(axis=2).T, columns=scenarios)

    def health(self) -> pd.DataFrame:
        """Health gained, so DALYs are negated."""
        return 0.0 - self.table("daly") if self.model.effect == "daly" else self.table("qaly")

    def run_by_run(self) -> "Outcomes":
        """Each run as a point of its own."""
        return replace(self, values={n: v.reshape(len(v), -1, 1) for n, v in self.values.items()})

    def rising(self, comparators: Mapping[str, str | None]) -> set[str]:
        """The outputs that some scenario raises and none lowers, such as doses. To call them averted would jar."""
        pairs = [(self._means(own), self._means(other)) for own, other in comparators.items() if other]
        rises = {
            name: [np.mean(own[name] - other[name]) for own, other in pairs]
            for name in self._means(self.scenarios[0])
        }
        return {name for name, each in rises.items() if each and min(each) >= 0 and max(each) > 0}

    def measures(
        self, scenario: str, comparator: str | None, wtp: float | None = None, extra: Container[str] = ()
    ) -> dict[str, Measure]:
        """The scenario's own amounts; with a comparator, the differences, ICER and net benefit.

        An output's difference is the amount averted, or for those in `extra`, the amount added.
        """
        own, found = self._means(scenario), []
        for name, values in own.items():
            title = f"{name.upper()}s" if name in ("daly", "qaly") else name
            unit = "" if title != name else self.units[name]
            found.append((name, Measure(title, unit, values, "own", name, self.coverage.label(name))))
        if comparator is not None:
            other = self._means(comparator)
            found += [self._difference(name, own[name], other[name], name in extra) for name in own]
            if self.has_economics:
                found += self._verdict(own, other, wtp)
        # A spec may have an output of its own called `icer` or `deaths_averted`, which keeps its name.
        return dict(
            zip(unique_names(name for name, _ in found), (measure for _, measure in found), strict=True)
        )

    def amounts(
        self, comparators: Mapping[str, str | None], wtp: float | None = None, extra: Container[str] = ()
    ) -> Iterator[tuple[str, str, Measure]]:
        """Yield (scenario, name, measure) for each measure that can be averaged, as `measures` gives them."""
        for scenario, comparator in comparators.items():
            measures = self.measures(scenario, comparator, wtp, extra)
            yield from ((scenario, name, measure) for name, measure in measures.items() if measure.is_amount)

    def _means(self, scenario: str) -> dict[str, Array]:
        place = self.scenarios.index(scenario)
        return {n: v[place].mean(axis=1) for n, v in self.values.items() if n not in self.model.weights}

    def _difference(self, name: str, own: Array, other: Array, is_extra: bool) -> tuple[str, Measure]:
        if name == "cost":
            return "incremental_cost", Measure("extra cost", self.currency, own - other, "difference")
        if name == "qaly":
            return "qaly_gained", Measure("QALYs gained", "", own - other, "difference")
        if name == "daly":
            return "daly_averted", Measure("DALYs averted", "", other - own, "difference")
        about = "difference", name, self.coverage.label(name)
        if is_extra:
            return f"extra_{name}", Measure(f"extra {name}", self.units[name], own - other, *about)
        return f"{name}_averted", Measure(f"{name} averted", self.units[name], other - own, *about)

    def _verdict(
        self, own: Mapping[str, Array], other: Mapping[str, Array], wtp: float | None
    ) -> list[tuple[str, Measure]]:
        name = str(self.model.effect)
        health, its_health = (health_gained(self.model, each[name]) for each in (own, other))
        status, icer = quadrants(own["cost"], health, other["cost"], its_health)
        found = [
            ("status", Measure("status", "", status, "status")),
            ("icer", Measure("ICER", f"{self.currency} per {self.health_unit}", icer, "icer")),
        ]
        if wtp is not None:
            benefit = wtp * (health - its_health) - (own["cost"] - other["cost"])
            title = f"net benefit at {wtp:,.6g} per {name.upper()}"
            found.append(("net_benefit", Measure(title, self.currency, benefit, "net_benefit")))
        return found


def name_of(measures: Mapping[str, Measure], kind: str) -> str:
    """That of the `status`, `icer` or `net_benefit`, which an output may have taken; empty if there is none."""
    return next((name for name, measure in measures.items() if measure.kind == kind), "")


def outcome_named(measures: Mapping[str, Measure], outcome: str | None) -> str:
    """Left out, it is the ICER; without one, the first output."""
    known = [name for name, measure in measures.items() if measure.values.dtype.kind == "f"]
    if outcome is None:
        return name_of(measures, "icer") or known[0]
    for name in (outcome, "_".join(str(outcome).split())):
        if name in known:
            return name
    hint = suggestion(name, known) or f"choose from {listing(known, 'or', 30)}"
    if name == "net_benefit" and name_of(measures, "icer"):
        hint = "net benefit needs a willingness to pay: give `--wtp`"
    elif not any(measure.is_relative for measure in measures.values()):
        hint += "; a difference needs a scenario other than the comparator"
    raise make_error("unknown-option", None, hint, what="outcome", name=outcome)


def scalars(model: CheckedModel, result: Result, values: Array) -> dict[str, Array]:
    """A variable's total if it has one, and otherwise its cells. `values` is by scenario, run and strata."""
    cells = values.reshape(*values.shape[:2], -1)
    if not result.by or is_additive(result, model):
        return {result.name: cells.sum(axis=2)}
    labels = product(*(axis.labels for axis in result.by))
    return {f"{result.name}[{', '.join(each)}]": cells[:, :, at] for at, each in enumerate(labels)}
