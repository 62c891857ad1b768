"""The quantities that `verify` compares, their estimates from a simulation, and the change between two estimates.

A quantity is one number, or a curve over the output times. All of them are laid end to end in one flat array of
elements, so that one formula measures every change.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epiloom.analysis import comparators as comparison
from epiloom.analysis.exact_ties import equate_ties
from epiloom.analysis.step_roles import flows_read
from epiloom.compiler.common.dimensions import DATE
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.lowering.kernel_ir import Result
from epiloom.economics.dominance import quadrants
from epiloom.runtime.results.dataset import is_additive, units_of
from epiloom.runtime.simulation.driver import Progress, Simulation

#: A longer curve is averaged in this many blocks of output times, which bounds the memory.
_MAX_BLOCKS = 400
#: A stratum's change is measured against at least this share of the largest stratum.
_SMALL_STRATUM = 0.01
#: Rounding over a long run stays below this share of the population, as in a check that people are conserved.
_ROUNDING = 1e-11
#: An output's increment below this many times `rtol` of the output is the solver's error, and no effect.
_SOLVER_ERROR = 10
#: The probability that noise alone takes any element outside its Monte Carlo margin.
_FALSE_ALARM_RATE = 0.001
#: An incremental effect is surely not 0 if it is this many standard errors from it.
_MIN_Z_SCORE = 5

#: One truth value for each quantity.
Mask = NDArray[np.bool_]
QuantityKind = Literal["final", "curve", "increment", "icer"]


@dataclass(frozen=True)
class Quantity:
    """One result that is compared: a final value, a curve, an increment over another scenario, or an ICER."""

    scenario: str
    #: An output, state, flow or total; or `ICER`.
    name: str
    measure: QuantityKind
    #: The labels of one stratum, or "" for the whole.
    cell: str = ""
    #: The other scenario of an increment or an ICER.
    against: str = ""
    is_weight: bool = False
    #: Whether it reads a flow at an instant. At a jump, the engines read that on opposite sides.
    reads_flow: bool = False

    def __str__(self) -> str:
        name = f"{self.name}[{self.cell}]" if self.cell else self.name
        return {
            "final": name,
            "curve": f"{name} over time",
            "increment": f"{name} less that of {self.against}",
            "icer": f"ICER against {self.against}",
        }[self.measure]


@dataclass(frozen=True, eq=False)
class Estimate:
    """The mean of each element over the runs, and the Monte Carlo margin of that mean (0 on a deterministic engine)."""

    mean: Array
    margin: Array
    #: Each scenario's status in the table of `cea`; empty for a spec without costs and health.
    statuses: Mapping[str, str]

    def extrapolated(self, coarser: "Estimate") -> "Estimate":
        """Return the limit as the step goes to 0, by Richardson extrapolation for a first-order method.

        `coarser` is the estimate at twice the step of this one.
        """
        return replace(self, mean=2 * self.mean - coarser.mean, statuses={})


@dataclass(frozen=True, eq=False)
class Sample:
    """The final values and curves of a simulation, by variable.

    The columns of a variable are its total, if it has one, and then its strata.
    """

    runs: int
    #: The final values, with shape (scenario, run, column).
    finals: dict[str, Array]
    #: The mean and the variance over the runs, with shape (scenario, block of output times, column).
    curves: dict[str, Array]
    variances: dict[str, Array]


def _variables(simulation: Simulation) -> list[Result]:
    """Return the results that are compared: all but the single lines of cost and health, whose totals stand for
    them.
    """
    return [result for result in simulation.results if result.kind != "weight"]


def _has_total(simulation: Simulation, result: Result) -> bool:
    """Return whether a result has strata that can be summed."""
    return bool(result.by) and is_additive(result, simulation.model)


def run_sample(simulation: Simulation, times: Array, progress: Progress | None = None) -> Sample:
    """Run a simulation, and reduce it to a `Sample` at the given times.

    A fixed-step engine is read at the first step boundary at or after each time.
    """
    model, request, grid = simulation.model, simulation.request, simulation.grid
    rows = np.minimum(grid.output_index(times), len(grid.output_times) - 1)
    # The first output time is left out of curves, since no step has come before it.
    later = rows[1:] if len(rows) > 1 else rows
    starts = np.unique(np.linspace(0, len(later), _MAX_BLOCKS, endpoint=False).astype(int))
    lengths = np.diff(starts, append=len(later))[:, np.newaxis]
    finals, sums, squares = dict[str, Array](), dict[str, Array](), dict[str, Array]()
    for chunk in simulation.chunks(progress):
        scenarios = [request.scenarios.index(name) for name in chunk.scenarios]
        for result in _variables(simulation):
            name, values = result.name, chunk.values[result.name]
            values = values.reshape(*values.shape[:3], -1) - grid.start * (result.dimension == DATE)
            values /= units_of(result, model)[1]
            if _has_total(simulation, result):
                values = np.concatenate([values.sum(axis=3, keepdims=True), values], axis=3)
            blocks = np.add.reduceat(values[:, :, later], starts, axis=2) / lengths
            if name not in finals:
                finals[name] = np.zeros((len(request.scenarios), request.runs, values.shape[3]))
                sums[name], squares[name] = np.zeros((2, len(request.scenarios), *blocks.shape[2:]))
            finals[name][scenarios, chunk.runs.start : chunk.runs.stop] = values[:, :, rows[-1]]
            sums[name][scenarios] += blocks.sum(axis=1)
            squares[name][scenarios] += np.square(blocks).sum(axis=1)
    if ENGINES[request.engine].is_ode:
        inputs = {scenario.name: scenario.values for scenario in simulation.scenarios}
        equate_ties(model, [inputs[name] for name in request.scenarios], finals, request.settings.rtol)
    runs = request.runs
    means = {name: total / runs for name, total in sums.items()}
    degrees = max(runs - 1, 1)
    variances = {name: np.maximum(squares[name] - runs * means[name] ** 2, 0) / degrees for name in sums}
    return Sample(runs, finals, means, variances)


@dataclass(frozen=True, eq=False)
class _QuantitySample:
    """The mean and variance of one quantity over the runs, with the scales against which its change is judged."""

    quantity: Quantity
    mean: Array
    variance: Array
    #: The smallest size against which a change is measured, and the difference that is too small to count.
    min_size: float = 0
    resolution: float = 0
    #: Roughly how much one person can change it.
    one_person_effect: float = 0


class Quantities:
    """The list of quantities to compare, and the operations that compare two estimates of them.

    The list is fixed by the simulation under test and its sample. `reference` is the estimate from that sample.
    """

    def __init__(self, simulation: Simulation, sample: Sample) -> None:
        self.simulation, self.model = simulation, simulation.model
        self.scenarios = simulation.request.scenarios
        program = next(iter(simulation.groups))
        initial = simulation.checked_inputs(program, range(1))[0][0].starting_people(program)
        self._people = max(1.0, sum(float(counts.sum()) for counts in initial.values()))
        self._reads_flow = {
            name: bool(flows_read(self.model, simulation.base.values, [output.value]))
            for name, output in self.model.definitions.items()
            if name in sample.finals
        }
        comparators = comparison.comparators(self.model, self.scenarios)
        pairs = [(name, other) for name, other in comparators.items() if other]
        self._pairs = list(dict.fromkeys([*pairs, *self._frontier_pairs(sample)]))
        entries = list(self._quantity_samples(sample))
        self.all = [entry.quantity for entry in entries]
        self._lengths = np.array([entry.mean.size for entry in entries], dtype=int)
        self._quantity_index = np.repeat(np.arange(len(entries)), self._lengths)
        self._min_size = np.array([entry.min_size for entry in entries])
        self._resolution = np.array([entry.resolution for entry in entries])[self._quantity_index]
        self.reference = self.estimate(sample, simulation.request.engine)

    def estimate(self, sample: Sample, engine: str) -> Estimate:
        """Return the estimate of every quantity from a sample that was run on `engine`."""
        entries = list(self._quantity_samples(sample))
        mean = np.concatenate([np.ravel(entry.mean) for entry in entries])
        margin = np.zeros(len(mean))
        if ENGINES[engine].is_random and sample.runs > 1:
            from scipy.special import stdtrit

            variance = np.concatenate([np.ravel(entry.variance) for entry in entries])
            # Bonferroni's rule over the quantities. A curve counts once, since its excess is averaged.
            quantile = -stdtrit(sample.runs - 1, _FALSE_ALARM_RATE / 2 / len(entries))
            # The second term is as in Wilson's interval: an event that occurred in no run adds nothing to the variance.
            effects = np.array([entry.one_person_effect for entry in entries])[self._quantity_index]
            margin = quantile * np.sqrt(variance / sample.runs) + quantile**2 * effects / sample.runs
        means = self._mean_cost_and_health(sample)
        statuses = dict(comparison.rank_scenarios(self.model, *means, None)["status"]) if means else {}
        return Estimate(mean, margin, statuses)

    def values(self, estimate: Estimate) -> Array:
        """Return the value of each quantity. For a curve, it is the mean over the output times."""
        return self._mean_by_quantity(estimate.mean)

    def moves(self, start: Estimate, end: Estimate) -> Array:
        """Return the signed change of each quantity from the estimate `start` to `end`, relative to its size.

        For a curve, the change is the mean absolute gap between the two curves, with the sign of their mean
        difference. What rounding or the solver's error can explain is not counted. The change is NaN for an ICER
        that either estimate lacks.
        """
        gaps = self._mean_by_quantity(np.maximum(np.abs(end.mean - start.mean) - self._resolution, 0))
        signs = np.where(self._mean_by_quantity(end.mean - start.mean) < 0, -1, 1)
        return signs * self._relative(gaps, start, end)

    def exceeds(self, start: Estimate, end: Estimate, threshold: float, allowance: Array | float = 0) -> Mask:
        """Return which quantities change by more than `threshold`, beyond the Monte Carlo margins and any
        `allowance`.
        """
        tolerance = np.hypot(start.margin, end.margin) + allowance + self._resolution
        gaps = self._mean_by_quantity(np.maximum(np.abs(end.mean - start.mean) - tolerance, 0))
        return self._relative(gaps, start, end) > threshold

    def margins(self, start: Estimate, end: Estimate) -> Array:
        """Return the Monte Carlo margin of each quantity's change, relative to its size."""
        return self._relative(self._mean_by_quantity(np.hypot(start.margin, end.margin)), start, end)

    def _mean_by_quantity(self, elements: Array) -> Array:
        """Return the mean of each quantity's elements."""
        return np.bincount(self._quantity_index, elements) / self._lengths

    def _relative(self, gaps: Array, start: Estimate, end: Estimate) -> Array:
        """Divide each gap by the size of its quantity in `start`, or in `end` where that size is 0."""
        size = np.maximum(self._mean_by_quantity(np.abs(start.mean)), self._min_size)
        size = np.where(size > 0, size, self._mean_by_quantity(np.abs(end.mean)))
        return np.divide(gaps, size, out=np.where(np.isnan(gaps), np.nan, 0), where=size > 0)

    def _cost_and_health(self, sample: Sample) -> tuple[Array, Array] | None:
        """Return the cost and the health gained, each with shape (scenario, run), or None if the sample lacks them."""
        effect = self.model.effect
        if effect is None or not {"cost", effect} <= sample.finals.keys():
            return None
        cost, health = sample.finals["cost"][..., 0], sample.finals[effect][..., 0]
        return cost, comparison.health_gained(self.model, health)

    def _mean_cost_and_health(self, sample: Sample) -> tuple[pd.Series, pd.Series] | None:
        """Return the mean cost and health gained by scenario, or None if they are lacking or there is one scenario."""
        if (outcomes := self._cost_and_health(sample)) is None or len(self.scenarios) == 1:
            return None
        cost, health = (pd.Series(values.mean(axis=1), list(self.scenarios)) for values in outcomes)
        return cost, health

    def _frontier_pairs(self, sample: Sample) -> Iterator[tuple[str, str]]:
        """Yield each scenario on a frontier with the next cheaper one, since `cea` reports the ICERs of those pairs."""
        if means := self._mean_cost_and_health(sample):
            cost, health = means
            for group in comparison.decisions(self.model, self.scenarios).values():
                names = comparison.efficient_scenarios(cost[group], health[group]).index
                yield from ((name, cheaper) for cheaper, name in pairwise(names) if name != group[0])

    def _quantity_samples(self, sample: Sample) -> Iterator[_QuantitySample]:
        """Yield the statistics of every quantity in a sample, always in the same order."""
        for index, scenario in enumerate(self.scenarios):
            for result in _variables(self.simulation):
                yield from self._finals_and_curves(sample, result, index)
            for other in (other for name, other in self._pairs if name == scenario):
                yield from self._increments(sample, index, self.scenarios.index(other))

    def _quantity(self, result: Result, index: int, measure: QuantityKind) -> Quantity:
        """Return the quantity for a result as a whole, in the scenario with this index."""
        is_weight, reads_flow = result.kind == "total", self._reads_flow.get(result.name, False)
        return Quantity(self.scenarios[index], result.name, measure, "", "", is_weight, reads_flow)

    def _population_scale(self, result: Result) -> float:
        """Return the whole population in the units of a result: its number of people for a count, and 1 for a share."""
        return float(self._people ** float(result.dimension.people if result.dimension else 0))

    def _one_person_effect(self, result: Result, curves: Array) -> float:
        """Return roughly how much one person can change a result."""
        return max(float(np.abs(curves).max()), self._population_scale(result)) / self._people

    def _finals_and_curves(self, sample: Sample, result: Result, index: int) -> Iterator[_QuantitySample]:
        """Yield the final value and the curve of a result in one scenario, for its total and for each stratum."""
        arrays = sample.finals, sample.curves, sample.variances
        finals, curves, variances = (by_name[result.name][index] for by_name in arrays)
        strata = [", ".join(labels) for labels in product(*(axis.labels for axis in result.by))]
        cells = [""] * _has_total(self.simulation, result) + strata
        # A last value near zero, as after an epidemic, is measured against the mean of its curve.
        sizes = np.abs(curves).mean(axis=0)
        sizes = np.maximum(sizes, _SMALL_STRATUM * sizes[-len(strata) :].max())
        means, final_variances = finals.mean(axis=0), _variance(finals)
        rounding = _ROUNDING * self._population_scale(result)
        for column, cell in enumerate(cells):
            final = replace(self._quantity(result, index, "final"), cell=cell)
            scales = sizes[column], rounding, self._one_person_effect(result, curves[:, column])
            yield _QuantitySample(final, means[column], final_variances[column], *scales)
            if len(curves) > 1 and not final.is_weight:
                curve = replace(final, measure="curve")
                yield _QuantitySample(curve, curves[:, column], variances[:, column], *scales)

    def _increments(self, sample: Sample, index: int, other: int) -> Iterator[_QuantitySample]:
        """Yield the increments of the scenario `index` over the scenario `other`: each total, and then the ICER."""
        against, rtol = self.scenarios[other], self.simulation.request.settings.rtol
        for result in _variables(self.simulation):
            if not result.by or _has_total(self.simulation, result):
                finals, curves = sample.finals[result.name][..., 0], sample.curves[result.name][..., 0]
                # Scenarios use common random numbers, so their runs are compared in pairs.
                differences = finals[index] - finals[other]
                quantity = replace(self._quantity(result, index, "increment"), against=against)
                size = np.abs(curves[index] - curves[other]).mean()
                solver_error = _SOLVER_ERROR * rtol * np.abs(curves[index]).max()
                resolution = solver_error + _ROUNDING * self._population_scale(result)
                scales = size, resolution, self._one_person_effect(result, curves[index])
                yield _QuantitySample(quantity, differences.mean(), _variance(differences), *scales)
        if (outcomes := self._cost_and_health(sample)) is not None:
            quantity = Quantity(self.scenarios[index], "ICER", "icer", against=against, is_weight=True)
            cost, health = outcomes
            means = (values[[row]].mean(axis=1) for row in (index, other) for values in outcomes)
            icer = quadrants(*means)[1]
            extra_cost, extra_health = cost[index] - cost[other], health[index] - health[other]
            # The delta method. If the denominator might be 0 within its noise, the ICER is unbounded.
            variance = _variance(extra_cost - icer * extra_health) / (extra_health.mean() ** 2 or np.nan)
            is_bounded = extra_health.mean() ** 2 * sample.runs >= _MIN_Z_SCORE**2 * _variance(extra_health)
            yield _QuantitySample(quantity, icer, variance if is_bounded else np.array(np.inf))


def _variance(values: Array) -> Array:
    """Return the sample variance over the first axis, or 0 if there is one run."""
    return np.asarray(values.var(axis=0, ddof=min(1, len(values) - 1)))
