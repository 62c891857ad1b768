"""The quantities that `verify` compares, their estimates from a simulation, and how far two estimates differ.

A quantity is one number, or a curve over the rows. All of them are laid end to end in one flat array of elements,
so that one formula measures every move.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epiloom.analysis import comparators as comparison
from epiloom.analysis.exact_ties import equate_twins
from epiloom.analysis.step_roles import flows_read
from epiloom.compiler.common.dimensions import DATE
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.lowering.kernel_ir import Result
from epiloom.economics.icers import quadrants
from epiloom.runtime.results.dataset import is_additive, units_of
from epiloom.runtime.simulation.driver import Progress, Simulation

#: A longer curve is averaged in this many blocks of rows, which bounds the memory.
_MOST_BLOCKS = 400
#: A stratum's move is measured against at least this share of the largest stratum.
_SMALL_STRATUM = 0.01
#: Rounding over a long run stays below this share of the population, as in a check that people are conserved.
_ROUNDING = 1e-11
#: An output's increment below this many times `rtol` of the output is the solver's error, and no effect.
_SOLVER_ERROR = 10
#: The chance that noise alone takes any element outside its Monte Carlo margin.
_FALSE_ALARMS = 0.001
#: An incremental effect is surely not 0 if it is this many standard errors from it.
_SURE = 5

Measure = Literal["final", "curve", "increment", "icer"]


@dataclass(frozen=True)
class Quantity:
    scenario: str
    #: An output, state, flow or total; or `ICER`.
    name: str
    measure: Measure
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
    """Each element's mean over the runs, and the Monte Carlo margin of that mean, which is 0 without chance."""

    mean: Array
    margin: Array
    #: Each scenario's status in the table of `cea`; empty for a spec without costs and health.
    statuses: Mapping[str, str]

    def extrapolated(self, coarser: "Estimate") -> "Estimate":
        """The limit as the step goes to 0, by Richardson's rule for a first-order method at twice this step."""
        return replace(self, mean=2 * self.mean - coarser.mean, statuses={})


@dataclass(frozen=True, eq=False)
class Sample:
    """What is kept of a simulation. Each variable's columns are its total, if it has one, and then its strata."""

    runs: int
    #: By scenario, run and column.
    finals: dict[str, Array]
    #: The mean and variance over the runs, by scenario, block of rows and column.
    curves: dict[str, Array]
    variances: dict[str, Array]


def _variables(simulation: Simulation) -> list[Result]:
    return [result for result in simulation.results if result.kind != "weight"]


def _has_total(simulation: Simulation, result: Result) -> bool:
    return bool(result.by) and is_additive(result, simulation.model)


def sample(simulation: Simulation, rows: Array, progress: Progress | None = None) -> Sample:
    """Runs a simulation, and reads it at the times `rows`, or on a stepped engine at the next boundary."""
    model, request, grid = simulation.model, simulation.request, simulation.grid
    places = np.minimum(
        np.searchsorted(grid.output_times, rows - grid.time_tolerance), len(grid.output_times) - 1
    )
    # The first row is left out of curves, since no step has come before it.
    later = places[1:] if len(places) > 1 else places
    starts = np.unique(np.linspace(0, len(later), _MOST_BLOCKS, endpoint=False).astype(int))
    lengths = np.diff(starts, append=len(later))[:, np.newaxis]
    finals, sums, squares = dict[str, Array](), dict[str, Array](), dict[str, Array]()
    for piece in simulation.chunks(progress):
        scenarios = [request.scenarios.index(name) for name in piece.scenarios]
        for result in _variables(simulation):
            name, values = result.name, piece.values[result.name]
            values = values.reshape(*values.shape[:3], -1) - grid.start * (result.dimension == DATE)
            values /= units_of(result, model)[1]
            if _has_total(simulation, result):
                values = np.concatenate([values.sum(axis=3, keepdims=True), values], axis=3)
            blocks = np.add.reduceat(values[:, :, later], starts, axis=2) / lengths
            if name not in finals:
                finals[name] = np.zeros((len(request.scenarios), request.runs, values.shape[3]))
                sums[name], squares[name] = np.zeros((2, len(request.scenarios), *blocks.shape[2:]))
            finals[name][scenarios, piece.runs.start : piece.runs.stop] = values[:, :, places[-1]]
            sums[name][scenarios] += blocks.sum(axis=1)
            squares[name][scenarios] += np.square(blocks).sum(axis=1)
    if ENGINES[request.engine].is_ode:
        inputs = {each.name: each.values for each in simulation.scenarios}
        equate_twins(model, [inputs[name] for name in request.scenarios], finals, request.settings.rtol)
    runs = request.runs
    means = {name: each / runs for name, each in sums.items()}
    degrees = max(runs - 1, 1)
    variances = {name: np.maximum(squares[name] - runs * means[name] ** 2, 0) / degrees for name in sums}
    return Sample(runs, finals, means, variances)


@dataclass(frozen=True, eq=False)
class _Entry:
    quantity: Quantity
    mean: Array
    variance: Array
    #: The least size against which a move is measured, and the difference that is too small to count at all.
    least_size: float = 0
    resolution: float = 0
    #: About how much one person's fate changes it.
    grain: float = 0


class Quantities:
    """The quantities of the simulation that is verified, whose `sample` is given, and that `answer` itself."""

    def __init__(self, simulation: Simulation, own: Sample) -> None:
        self.simulation, self.model = simulation, simulation.model
        self.scenarios = simulation.request.scenarios
        program = next(iter(simulation.groups))
        case = simulation.checked_inputs(program, range(1))[0][0]
        self._people = max(1.0, sum(float(each.sum()) for each in case.starting_people(program).values()))
        self._reads_flow = {
            name: bool(flows_read(self.model, simulation.base.values, [output.value]))
            for name, output in self.model.definitions.items()
            if name in own.finals
        }
        comparators = comparison.comparators(self.model, self.scenarios)
        pairs = [(name, other) for name, other in comparators.items() if other]
        self._pairs = list(dict.fromkeys([*pairs, *self._frontier_pairs(own)]))
        entries = list(self._entries(own))
        self.all = [entry.quantity for entry in entries]
        self._lengths = np.array([entry.mean.size for entry in entries], dtype=int)
        self._owners = np.repeat(np.arange(len(entries)), self._lengths)
        self._least_size = np.array([entry.least_size for entry in entries])
        self._resolution = np.array([entry.resolution for entry in entries])[self._owners]
        self.answer = self.estimate(own, simulation.request.engine)

    def estimate(self, sample: Sample, engine: str) -> Estimate:
        entries = list(self._entries(sample))
        mean = np.concatenate([np.ravel(entry.mean) for entry in entries])
        margin = np.zeros(len(mean))
        if ENGINES[engine].is_random and sample.runs > 1:
            from scipy.special import stdtrit

            variance = np.concatenate([np.ravel(entry.variance) for entry in entries])
            # Bonferroni's rule over the quantities. A curve counts once, since its excess is averaged.
            quantile = -stdtrit(sample.runs - 1, _FALSE_ALARMS / 2 / len(entries))
            # The second term is as in Wilson's interval: an event that no run met leaves no trace in the variance.
            grains = np.array([entry.grain for entry in entries])[self._owners]
            margin = quantile * np.sqrt(variance / sample.runs) + quantile**2 * grains / sample.runs
        means = self._mean_economics(sample)
        statuses = dict(comparison.ranked(self.model, *means, None)["status"]) if means else {}
        return Estimate(mean, margin, statuses)

    def values(self, estimate: Estimate) -> Array:
        """Each quantity's value. That of a curve is its mean over the rows."""
        return self._averaged(estimate.mean)

    def moves(self, start: Estimate, end: Estimate) -> Array:
        """How far each quantity moves, as a signed share of its size. For a curve it is the area between the two.

        It is NaN for an ICER that either of them lacks.
        """
        gaps = self._averaged(np.maximum(np.abs(end.mean - start.mean) - self._resolution, 0))
        signs = np.where(self._averaged(end.mean - start.mean) < 0, -1, 1)
        return signs * self._relative(gaps, start, end)

    def exceeds(
        self, start: Estimate, end: Estimate, threshold: float, allowance: Array | float = 0
    ) -> NDArray[np.bool_]:
        """Which quantities move by more than `threshold`, beyond the Monte Carlo margins and any `allowance`."""
        slack = np.hypot(start.margin, end.margin) + allowance + self._resolution
        gaps = self._averaged(np.maximum(np.abs(end.mean - start.mean) - slack, 0))
        return self._relative(gaps, start, end) > threshold

    def margins(self, start: Estimate, end: Estimate) -> Array:
        """The Monte Carlo margin of each move."""
        return self._relative(self._averaged(np.hypot(start.margin, end.margin)), start, end)

    def _averaged(self, elements: Array) -> Array:
        return np.bincount(self._owners, elements) / self._lengths

    def _relative(self, gaps: Array, start: Estimate, end: Estimate) -> Array:
        size = np.maximum(self._averaged(np.abs(start.mean)), self._least_size)
        size = np.where(size > 0, size, self._averaged(np.abs(end.mean)))
        return np.divide(gaps, size, out=np.where(np.isnan(gaps), np.nan, 0), where=size > 0)

    def _economics(self, sample: Sample) -> tuple[Array, Array] | None:
        """Cost and health gained, by scenario and run."""
        effect = self.model.effect
        if effect is None or not {"cost", effect} <= sample.finals.keys():
            return None
        return sample.finals["cost"][..., 0], comparison.health_gained(
            self.model, sample.finals[effect][..., 0]
        )

    def _mean_economics(self, sample: Sample) -> tuple[pd.Series, pd.Series] | None:
        if (outcomes := self._economics(sample)) is None or len(self.scenarios) == 1:
            return None
        cost, health = (pd.Series(each.mean(axis=1), list(self.scenarios)) for each in outcomes)
        return cost, health

    def _frontier_pairs(self, sample: Sample) -> Iterator[tuple[str, str]]:
        """Each scenario on a frontier with the one before it, since `cea` gives the ICERs of those pairs."""
        if means := self._mean_economics(sample):
            cost, health = means
            for group in comparison.decisions(self.model, self.scenarios).values():
                names = comparison.efficient_scenarios(cost[group], health[group]).index
                yield from ((dearer, cheaper) for cheaper, dearer in pairwise(names) if dearer != group[0])

    def _entries(self, sample: Sample) -> Iterator[_Entry]:
        for place, scenario in enumerate(self.scenarios):
            for result in _variables(self.simulation):
                yield from self._levels(sample, result, place)
            for other in (other for name, other in self._pairs if name == scenario):
                yield from self._increments(sample, place, self.scenarios.index(other))

    def _quantity(self, result: Result, place: int, measure: Measure) -> Quantity:
        is_weight, reads_flow = result.kind == "total", self._reads_flow.get(result.name, False)
        return Quantity(self.scenarios[place], result.name, measure, "", "", is_weight, reads_flow)

    def _everyone(self, result: Result) -> float:
        """The whole population in this result's terms: its people for a count, and 1 for a share."""
        return float(self._people ** float(result.dimension.people if result.dimension else 0))

    def _grain(self, result: Result, curves: Array) -> float:
        return max(float(np.abs(curves).max()), self._everyone(result)) / self._people

    def _levels(self, sample: Sample, result: Result, place: int) -> Iterator[_Entry]:
        arrays = sample.finals, sample.curves, sample.variances
        finals, curves, variances = (by_name[result.name][place] for by_name in arrays)
        strata = [", ".join(labels) for labels in product(*(axis.labels for axis in result.by))]
        cells = [""] * _has_total(self.simulation, result) + strata
        # A last value near zero, as after an epidemic, is measured against the mean of its curve.
        sizes = np.abs(curves).mean(axis=0)
        sizes = np.maximum(sizes, _SMALL_STRATUM * sizes[-len(strata) :].max())
        means, spreads, rounding = finals.mean(axis=0), _variance(finals), _ROUNDING * self._everyone(result)
        for column, cell in enumerate(cells):
            final = replace(self._quantity(result, place, "final"), cell=cell)
            scales = sizes[column], rounding, self._grain(result, curves[:, column])
            yield _Entry(final, means[column], spreads[column], *scales)
            if len(curves) > 1 and not final.is_weight:
                curve = replace(final, measure="curve")
                yield _Entry(curve, curves[:, column], variances[:, column], *scales)

    def _increments(self, sample: Sample, place: int, other: int) -> Iterator[_Entry]:
        against, rtol = self.scenarios[other], self.simulation.request.settings.rtol
        for result in _variables(self.simulation):
            if not result.by or _has_total(self.simulation, result):
                finals, curves = sample.finals[result.name][..., 0], sample.curves[result.name][..., 0]
                # Scenarios meet the same chance events, so their runs are compared in pairs.
                differences = finals[place] - finals[other]
                quantity = replace(self._quantity(result, place, "increment"), against=against)
                size = np.abs(curves[place] - curves[other]).mean()
                solver_error = _SOLVER_ERROR * rtol * np.abs(curves[place]).max()
                resolution = solver_error + _ROUNDING * self._everyone(result)
                grain = self._grain(result, curves[place])
                yield _Entry(quantity, differences.mean(), _variance(differences), size, resolution, grain)
        if (outcomes := self._economics(sample)) is not None:
            quantity = Quantity(self.scenarios[place], "ICER", "icer", against=against, is_weight=True)
            cost, health = outcomes
            means = (each[[at]].mean(axis=1) for at in (place, other) for each in (cost, health))
            icer = quadrants(*means)[1]
            extra_cost, extra_health = cost[place] - cost[other], health[place] - health[other]
            # The delta method. It fails for a denominator that chance could make 0, which leaves the ICER unbounded.
            variance = _variance(extra_cost - icer * extra_health) / (extra_health.mean() ** 2 or np.nan)
            is_bounded = extra_health.mean() ** 2 * sample.runs >= _SURE**2 * _variance(extra_health)
            yield _Entry(quantity, icer, variance if is_bounded else np.array(np.inf))


def _variance(values: Array) -> Array:
    """The sample variance over the first axis, which is 0 for one run."""
    return np.asarray(values.var(axis=0, ddof=min(1, len(values) - 1)))
