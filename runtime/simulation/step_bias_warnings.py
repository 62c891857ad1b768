"""Warns where the step, or an engine's form of a dwell time, biases a result, and by how much if that is known."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic, listing
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.dwell_times import DwellTable, EntryTiming, mean_dwell_time, truncated_mean
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import Axes, Dependence, Expr, Op
from epiloom.compiler.ir.model import Distribution, Flow, Model, Move, Weight
from epiloom.compiler.ir.survival import SURVIVAL_FAMILIES
from epiloom.compiler.lowering.clocks import cohort_states
from epiloom.compiler.lowering.dwell_entries import entry_timings
from epiloom.compiler.lowering.dwell_stages import table_arguments
from epiloom.compiler.lowering.kernel_ir import AccrualGap
from epiloom.compiler.lowering.time_dependence import TimeDependence
from epiloom.compiler.lowering.time_in import with_time_in
from epiloom.compiler.semantics.flow_graph import branches_of, original_flow, source_cells
from epiloom.compiler.semantics.time_in import timed_states
from epiloom.runtime.simulation.dependencies import NEEDS_A_RUN, nodes_read
from epiloom.runtime.simulation.run_errors import describe_cell, trailing_phrases
from epiloom.runtime.simulation.scenario_inputs import ScenarioInputs
from epiloom.runtime.simulation.time_grid import TimeGrid, with_unit
from epiloom.runtime.simulation.time_in_warnings import time_in_warnings

#: The bias in a mean time or a cumulative hazard that earns a warning. The default step stays below it for any
#: dwell time of 2.5 days or more.
_BIAS = 0.05
#: Likewise for what has a cure that costs nothing, and what the suggested step leaves.
_SMALL_BIAS = 0.01
#: The share of the run over which the ODE engine may ease into a ceiling.
_MOST_EASING = 0.02
#: Between these shapes, the Erlang mixture's survival function is 0.01 to 0.02 from the gamma's at some time.
_INEXACT_SHAPES = 1.1, 1.78
_MOST_TIMES = 200
_MOST_RUNS = 32
#: A gamma of this shape stands for a fixed dwell time.
_FIXED_SHAPE = 1e6


def step_bias_warnings(
    scenarios: Sequence[ScenarioInputs], grid: TimeGrid, engine: str
) -> Iterator[Diagnostic]:
    """Yield the warnings about the step that follow from the params of the scenarios' first run.

    `fixed` dwell times and curves of people are checked in the first `_MOST_RUNS` runs. Each line of the
    spec is named once, in the first scenario and run that has the problem.
    """
    model, reported = scenarios[0].model, set()
    curves = list(_occupancy_curves(model).values())
    has_only_rates = all(flow.how == "rate" and not flow.needs for flow in model.flows.values())
    if has_only_rates and not (grid.is_fixed_step or curves or timed_states(model)):
        # In continuous time, the step has no part in plain rates.
        return
    values = [*curves, *(value for flow in model.flows.values() for value in flow.expressions())]
    values += [weight.value for weight in model.weights.values() if weight.value.reads & Dependence.TIME_IN]
    flow_reads = {name for value in values for name in value.names}
    checks_runs = curves or any(flow.has_fixed_dwell_time for flow in model.flows.values())
    is_base_done = False
    for inputs in scenarios:
        is_base = flow_reads.isdisjoint(inputs.params.changed)
        if is_base and is_base_done:
            continue
        is_base_done |= is_base
        bias = _StepBias(inputs, grid, names_scenario=not is_base)
        with np.errstate(all="ignore"):
            warnings = [*bias.negative_occupancies(), *time_in_warnings(inputs, grid, engine)]
            if grid.is_fixed_step:
                warnings += [*bias.biased_times(), *bias.misplaced_exits(), *bias.lagging_rates()]
            else:
                warnings += bias.carried_stages(ENGINES[engine].is_gillespie)
                warnings += (
                    [*bias.eased_ceilings(), *bias.ignored_cutoffs(), *bias.inexact_gammas()]
                    if ENGINES[engine].is_ode
                    else []
                )
            for run in range(1, min(len(inputs.runs), _MOST_RUNS) if checks_runs else 1):
                bias = _StepBias(inputs, grid, not is_base, run)
                warnings += [*bias.negative_occupancies(), *bias.rounded_times(only_fixed=True)]
        for each in warnings:
            if (each.code, each.span) not in reported:
                reported.add((each.code, each.span))
                yield _with_prob_caveat(each, model)


def _occupancy_curves(model: Model) -> dict[Weight, Expr]:
    """Return the people after `in`, for each weight in which they are known without a run."""
    weights = (weight for weight in model.weights.values() if weight.form == "in")
    return {weight: weight.per for weight in weights if weight.per and not weight.per.reads & NEEDS_A_RUN}


def _with_prob_caveat(warning: Diagnostic, model: Model) -> Diagnostic:
    """Return a warning whose hint, if it suggests another step, also says that each `prob` must then change."""
    names = [flow.name for flow in model.flows.values() if flow.is_probability_per_step]
    if not names or "`step" not in warning.hint:
        return warning
    caveat = f"A `prob` is for one step, so a new step needs a new one in {listing(names, most=3)}"
    return replace(warning, hint=f"{warning.hint}. {caveat}")


def accrual_warnings(
    gap: AccrualGap, totals: Array, gaps: Array, scenarios: Sequence[ScenarioInputs]
) -> Iterator[Diagnostic]:
    """Yield a warning if reading an integrand at each step's start has biased an accumulator.

    It names the scenario with the largest bias. `totals` is the accumulator and `gaps` its estimated error, both
    with shape (scenario, run, output time).
    """
    charged, continuous = totals[:, :, -1].mean(axis=1), (totals[:, :, -1] + gaps[:, :, -1]).mean(axis=1)
    with np.errstate(all="ignore"):
        excess = np.nan_to_num(
            (charged - continuous) / np.maximum(abs(continuous), abs(continuous).max() * _BIAS)
        )
    worst = int(abs(excess).argmax())
    if abs(excess[worst]) > _SMALL_BIAS and gap.owner is not None:
        inputs = scenarios[worst]
        warning = diagnostic(
            {"total": "total-at-start", "running": "running-at-start"}.get(gap.form, "weight-at-start"),
            gap.owner.span,
            name=gap.owner.name,
            size=describe_excess(excess[worst]),
            accrue=inputs.model.accounting.accrue,
            where=trailing_phrases(inputs.situation(0, is_by_run=False)),
        )
        yield _with_prob_caveat(warning, inputs.model)


def describe_excess(excess: float) -> str:
    """Return a relative difference for a message, such as "12% more" or "3.5% less"."""
    return f"{abs(excess):.{0 if abs(excess) >= 0.095 else 1}%} {'more' if excess > 0 else 'less'}"


class _MeanTime(NamedTuple):
    """The mean dwell time in a move's source, in days: on a fixed step, and in continuous time."""

    flow: Flow
    move: Move
    on_step: Array
    continuous: Array


class _StepBias:
    """Estimates how the step biases the flows of one run of a scenario.

    Arrays have shape (sampled step, *axes of a state). `names_scenario` says whether messages name the scenario.
    """

    def __init__(self, inputs: ScenarioInputs, grid: TimeGrid, names_scenario: bool, run: int = 0) -> None:
        self.run = run
        self.inputs, self.model, self.grid, self.names_scenario = inputs, inputs.model, grid, names_scenario
        self.timing = TimeDependence(inputs.params.values)
        self.stride = math.ceil(grid.steps / _MOST_TIMES)
        self.at_start, self.at_middle = self._evaluator(0), self._evaluator(grid.step / 2)
        self.continuous_flows = [f for f in self.model.flows.values() if not original_flow(self.model, f).at]
        self.dwell_times = [(f, move) for f in self.continuous_flows if f.how == "after" for move in f.moves]

    @cached_property
    def times(self) -> Array:
        """The starts of the sampled steps, with shape (1, sampled step)."""
        return self.grid.start + self.grid.step * np.arange(0, self.grid.steps, self.stride)[np.newaxis]

    @cached_property
    def step_text(self) -> str:
        """The step, as a message gives it."""
        return self._duration(self.grid.step)

    def _evaluator(self, offset: float) -> Evaluator:
        """Return an evaluator at `offset` days into each sampled step.

        Inputs that jump are read at the step's start whatever the offset, as they have a warning of their own.
        """

        def leaf(value: Expr) -> Array | None:
            """Return a param or the sampled times. None leaves the node to the evaluator."""
            if value.op is Op.NAME:
                return (by_run := self.inputs(value))[[self.run % len(by_run)]]
            if value.op in (Op.TIME, Op.CLOCK):
                return self.times + (offset if value.op is Op.TIME else self.grid.time_tolerance)
            return None

        run = self.inputs.runs[self.run]
        return Evaluator(self.inputs.params.values, leaf, slice(run, run + 1))

    def _in_cells(self, value: Expr, move: Move, evaluate: Evaluator | None = None) -> Array:
        """Return a value in each cell of a move's source state, with 0 in the cells that the move does not leave."""
        there = ex.choose(ex.in_domain(source_cells(move)), self.timing.prepare(value))
        return (evaluate or self.at_start)(ex.repeat(there, self._axes(move)))[0]

    def _axes(self, move: Move) -> Axes:
        """Return the axes of a move's source state, or none for a move from outside."""
        return self.model.states[move.source].axes if move.source else ()

    def _dwell_arguments(self, flow: Flow, move: Move) -> list[Array]:
        """Return the mean, shape and cutoff of a flow's dwell time. Each is 0 where it is not given.

        For one of `SURVIVAL_FAMILIES`, they are those of the gamma that has the same moments within the run.
        """
        assert isinstance(flow.amount, Distribution)
        given = flow.amount.arguments
        if family := SURVIVAL_FAMILIES.get(flow.amount.family):
            scale, form, horizon = self._survival_arguments(flow.amount, move)
            mean, variance = family.restricted_moments(form, scale, horizon)
            return [np.where(scale > 0, each, 0) for each in (mean, mean**2 / variance, 0)]
        values = given.get("mean") or given["time"], given.get("shape", ex.ZERO), given.get("cutoff", ex.ZERO)
        return [self._in_cells(value, move) for value in values]

    def _survival_arguments(self, dwell: Distribution, move: Move) -> list[Array]:
        """Return the scale and the form of a dwell time of `SURVIVAL_FAMILIES`, and the length of the run."""
        horizon = ex.number(self.grid.end - self.grid.start)
        values = table_arguments(self.model, dwell.family, dict(dwell.arguments), horizon)
        return [self._in_cells(value, move) for value in values]

    def _duration(self, days: float) -> str:
        """Return a length of time for a message: in the unit of the run, or in days if it is far shorter."""
        assert self.model.timeline is not None
        unit = self.model.timeline.unit
        amount, word = (days / unit.scale, unit.word) if days >= 0.1 * unit.scale else (days, "day")
        return with_unit(amount, word, 3)

    def _largest_excess(self, excess: Array, axes: Axes) -> tuple[tuple[int, ...], str]:
        """Return the index of the largest excess, and the end of a message that names its cell and scenario.

        It names only the axes that make a difference.
        """
        worst = tuple(map(int, np.unravel_index(abs(excess).argmax(), excess.shape)))
        labels = {axis: worst[at] for at, axis in enumerate(axes, 1) if np.ptp(excess, axis=at).any()}
        situation = (
            self.inputs.situation(self.run, is_by_run=self.run > 0) if self.names_scenario or self.run else []
        )
        return worst, describe_cell({"run": 0, "row": 0, **labels}, axes, lambda *_: situation)

    def _most_biased(self, key: str, times: Iterable[_MeanTime]) -> Iterator[Diagnostic]:
        """Yield the warning `key` for the state whose mean dwell time is most biased, naming the other such states."""
        biased = []
        for each in times:
            excess = np.where(each.continuous > 0, each.on_step / each.continuous - 1, 0)
            if abs(excess := np.nan_to_num(excess, posinf=0)).max() > _BIAS:
                biased.append((excess, each))
        if not biased:
            return
        excess, time = max(biased, key=lambda pair: abs(pair[0]).max())
        worst, place = self._largest_excess(excess, self._axes(time.move))
        on_step, continuous = (
            np.broadcast_to(each, excess.shape)[worst] for each in (time.on_step, time.continuous)
        )
        others = dict.fromkeys(each.move.source for _, each in biased if each.move.source != time.move.source)
        digit = 10 ** math.floor(math.log10(shorter := 2 * _SMALL_BIAS * continuous))
        yield diagnostic(
            key,
            time.flow.span,
            state=time.move.source,
            step=self.step_text,
            counted=self._duration(on_step),
            meant=self._duration(continuous),
            size=describe_excess(excess[worst]),
            shorter=with_unit(math.floor(shorter / digit + 1e-9) * digit, "day", 6),
            where=place + f"; the time in {listing(others, most=6)} is out too" * bool(others),
        )

    def biased_times(self) -> Iterator[Diagnostic]:
        """Yield the warnings that a fixed step lengthens or rounds the mean time spent in a state."""
        yield from self._most_biased("step-stretches", self._times_by_rate())
        yield from self.rounded_times()

    def rounded_times(self, only_fixed: bool = False) -> Iterator[Diagnostic]:
        """Yield the warning that a fixed step rounds the mean of a dwell time."""
        dwell_times = [
            (flow, move) for flow, move in self.dwell_times if flow.has_fixed_dwell_time or not only_fixed
        ]
        yield from self._most_biased("step-rounds", self._times_by_dwell_time(dwell_times))

    def misplaced_exits(self) -> Iterator[Diagnostic]:
        """Yield a warning for each short dwell time with a `rate` exit in another phase, and each of no length."""
        for flow, move in self.dwell_times:
            mean, shape, _ = self._dwell_arguments(flow, move)
            if flow.has_fixed_dwell_time:
                if self.model.weights and (self._in_cells(ex.ONE, move) * (mean == 0)).any():
                    yield diagnostic("stay-of-no-time", flow.span, state=move.source, step=self.step_text)
                continue
            for (other, _), hazard in self._hazards(str(move.source))[0].items():
                excess = np.where((hazard > 0) & (mean > 0) & (shape != 1), self.grid.step / 2 / mean, 0)
                # An exit that people go on facing in their next state makes up there for what it lacks here.
                goes_on = {branch.target for branch in move.branches} <= {each.source for each in other.moves}
                if other.phase != flow.phase and not goes_on and excess.max() > _BIAS:
                    place = self._largest_excess(excess, self._axes(move))[1]
                    fields = {"other": other.name, "step": self.step_text, "size": f"{excess.max():.0%}"}
                    yield diagnostic("exit-in-other-phase", flow.span, where=place, **fields)

    def carried_stages(self, is_exact: bool) -> Iterator[Diagnostic]:
        """Yield a warning for each `rate` flow that often moves people between cells whose dwell times differ.

        In continuous time they keep their Erlang stage, and not the time that they have spent in the state.
        """
        by_cohort = (
            timed_states(self.model) | cohort_states(self.model, self.inputs.params.values)
            if is_exact
            else set()
        )
        for state in dict.fromkeys(
            str(move.source) for _, move in self.dwell_times if move.source not in by_cohort
        ):
            exits = [self._dwell_arguments(f, move) for f, move in self.dwell_times if move.source == state]
            mean, shape, _ = np.sum(exits, axis=0)
            for (flow, move), hazard in self._hazards(state)[0].items():
                if flow.how != "rate" or shape.max() <= 1 or (hazard * mean).max() <= _BIAS * self.grid.step:
                    continue
                places = [branch.place for branch in move.branches if branch.target == state]
                axes = enumerate(self._axes(move), 2)
                moved = tuple(at for at, axis in axes if any(place[axis] != axis for place in places))
                given = np.where(mean > 0, [mean, shape], np.nan)
                if (np.fmax.reduce(given, moved) > (1 + _BIAS) * np.fmin.reduce(given, moved)).any():
                    yield diagnostic("stage-carried", flow.span, flow=flow.name, state=state)

    def negative_occupancies(self) -> Iterator[Diagnostic]:
        """Yield a warning for each weight `in` a curve of people that falls below zero, as when two curves cross."""
        for weight, curve in _occupancy_curves(self.model).items():
            people = self.at_start(self.timing.prepare(curve))[0]
            if people.min() < -1e-9 * max(people.max(), 1):
                worst, place = self._largest_excess(np.minimum(people, 0), curve.axes)
                when = self.grid.describe(self.times[0, worst[0]])
                yield diagnostic("occupancy-negative", weight.span, name=weight.name, time=when, where=place)

    def _times_by_rate(self) -> Iterator[_MeanTime]:
        """Yield the mean dwell times of the states that people leave at a rate.

        A rate's probability in a step is exact, but those who arrive wait for the next step to face it.
        """
        model = self.model
        # With a `prob`, the model is one of cycles and has no continuous counterpart, unless the state feeds back.
        has_cycles = any(flow.is_probability_per_step for flow in model.flows.values())
        read = self._states_read([value for flow in self.continuous_flows for value in flow.expressions()])
        charged = self._states_read([w.per for w in model.weights.values() if w.form == "in" and w.per])
        for state in (state for state in model.states if state in read or not has_cycles):
            exits, ends_first = self._hazards(state)
            if not exits:
                continue
            hazard = np.asarray(sum(exits.values()))
            # Where a dwell time may end first, the mean is shorter, and it is stretched by about the same share.
            continuous, leaves, steps = (
                self.grid.step * (1 - ends_first(hazard)) / hazard,
                -np.expm1(-hazard),
                [],
            )
            for phase in self._entry_phases(state):
                later = sum(each for (flow, _), each in exits.items() if flow.phase > phase)
                steps.append(np.exp(-np.asarray(later)) / leaves)
            if not steps and state in charged and model.accounting.accrue == "midpoint":
                steps.append(1 / leaves - 0.5)
            flow, move = max(exits, key=lambda each: exits[each].max())
            yield from (_MeanTime(flow, move, continuous * hazard * each, continuous) for each in steps)

    def _hazards(self, state: str) -> tuple[dict[tuple[Flow, Move], Array], Callable[[Array], Array]]:
        """Return the hazard over one step of each exit from a state, and a function of their sum.

        Exits whose rates need a run are left out. The function gives the probability that a dwell time ends before
        that hazard takes the person.
        """
        exits, step, dwell_times = {}, self.grid.step, []
        for flow in self.continuous_flows:
            for move in (move for move in flow.moves if move.source == state):
                if flow.how == "after":
                    mean, shape, cutoff = self._dwell_arguments(flow, move)
                    is_rate = (shape == 1) & (cutoff == 0)
                    exits[flow, move] = np.where(is_rate, step / mean, 0)
                    dwell_times.append(
                        (np.where(is_rate, 0, mean / step), np.where(shape > 0, shape, _FIXED_SHAPE))
                    )
                elif flow.how == "rate" and not flow.value.reads & NEEDS_A_RUN:
                    exits[flow, move] = step * self._in_cells(ex.sum_over(flow.value, flow.spread), move)
        return exits, lambda hazard: np.asarray(
            sum((mean > 0) * (1 + hazard * mean / shape) ** -shape for mean, shape in dwell_times)
        )

    def _entry_phases(self, state: str) -> set[int]:
        """Return the phases of the flows that bring people into a state."""
        return {
            original_flow(self.model, flow).phase
            for flow in self.continuous_flows
            if any(branch.target == state for move in flow.moves for branch in branches_of(move))
        }

    def _states_read(self, values: list[Expr]) -> set[str]:
        """Return the names of the states that these values read, however indirectly."""
        definitions = {name: each.value for name, each in self.model.definitions.items()}
        return {node.name for node in nodes_read(definitions, values) if node.op is Op.STATE}

    def _times_by_dwell_time(self, dwell_times: list[tuple[Flow, Move]]) -> Iterator[_MeanTime]:
        """Yield the mean dwell times of these `after` flows, once for each timing of entry into the state."""
        entries = entry_timings(self.model) if dwell_times else {}
        for flow, move in dwell_times:
            mean, shape, cutoff = self._dwell_arguments(flow, move)
            assert isinstance(flow.amount, Distribution)
            if flow.amount.family in SURVIVAL_FAMILIES:
                yield from self._times_by_survival(flow, move, entries[str(move.source)], mean)
                continue
            is_fixed, applies = not shape.any(), (mean > 0) & ((shape != 1) | (cutoff > 0))
            # Cells often share their arguments, and the tables are long.
            rows = np.where(applies, [mean, shape, cutoff], 0).reshape(3, -1)
            (means, shapes, cutoffs), inverse = np.unique(rows, axis=1, return_inverse=True)
            distinct = np.where(means > 0, means, self.grid.step), np.where(shapes > 0, shapes, 1), cutoffs
            continuous = np.where(applies, truncated_mean(*distinct)[inverse].reshape(mean.shape), 0)
            for entry in entries[str(move.source)]:
                if entry is not EntryTiming.BOUNDARY or is_fixed or self.model.weights:
                    table = DwellTable("probability", (entry,), "fixed" if is_fixed else "gamma")
                    on_step = mean_dwell_time(table, *distinct, self.grid.step)
                    yield _MeanTime(flow, move, on_step[inverse].reshape(mean.shape), continuous)

    def _times_by_survival(
        self, flow: Flow, move: Move, entries: tuple[EntryTiming, ...], mean: Array
    ) -> Iterator[_MeanTime]:
        """Yield the mean dwell times, within the run, of a flow whose distribution is of `SURVIVAL_FAMILIES`."""
        assert isinstance(flow.amount, Distribution)
        # The step rounds only a dwell time that is a few steps long. A longer one may be cut by the run's end.
        applies = (mean > 0) & (mean < min(10 * self.grid.step, (self.grid.end - self.grid.start) / 4))
        rows = np.array(self._survival_arguments(flow.amount, move))[:, applies]
        for entry in entries if applies.any() else ():
            if entry is not EntryTiming.BOUNDARY or self.model.weights:
                table, on_step = DwellTable("probability", (entry,), flow.amount.family), mean.copy()
                on_step[applies] = mean_dwell_time(table, rows[0], rows[1], rows[2], self.grid.step)
                yield _MeanTime(flow, move, on_step, mean)

    def ignored_cutoffs(self) -> Iterator[Diagnostic]:
        """Yield a warning for each `cutoff` that the ODE engine ignores and that would shorten a dwell time."""
        for flow, move in self.dwell_times:
            mean, shape, cutoff = self._dwell_arguments(flow, move)
            if not cutoff.any():
                continue
            shorter = truncated_mean(mean, shape, cutoff)
            excess = np.nan_to_num(mean / shorter - 1)
            worst, place = self._largest_excess(excess, self._axes(move))
            if excess[worst] > _BIAS:
                uncut, cut = self._duration(mean[worst]), self._duration(shorter[worst])
                yield diagnostic("cutoff-ignored", flow.span, counted=uncut, meant=cut, where=place)

    def inexact_gammas(self) -> Iterator[Diagnostic]:
        """Yield a warning for each gamma whose survival function the ODE engine's mixture misses by 0.01 or more."""
        for flow, move in self.dwell_times:
            if isinstance(flow.amount, Distribution) and flow.amount.family == "gamma":
                shape = self._dwell_arguments(flow, move)[1]
                if (is_inexact := (shape > _INEXACT_SHAPES[0]) & (shape < _INEXACT_SHAPES[1])).any():
                    worst, place = self._largest_excess(is_inexact.astype(float), self._axes(move))
                    yield diagnostic("gamma-by-moments", flow.span, shape=shape[worst], where=place)

    def lagging_rates(self) -> Iterator[Diagnostic]:
        """Yield a warning for each rate or count that is biased by being read at each step's start.

        It compares the value summed at the steps' starts with that at their middles, until most people have left.
        """
        for flow in (flow for flow in self.continuous_flows if flow.how in ("rate", "count")):
            # `time_in` is that of someone who has been in the state from the start.
            value = self.timing.prepare(flow.value)
            value = with_time_in(value, {}, ex.TIME - ex.number(self.grid.start), self._held_through_step)
            if value.reads & NEEDS_A_RUN or not value.reads & Dependence.TIME:
                continue
            used, continuous = (
                np.cumsum(evaluate(value)[0], axis=0) * self.stride * self.grid.step
                for evaluate in (self.at_start, self.at_middle)
            )
            is_hazard = flow.how == "rate" and flow.moves[0].source is not None
            last = np.minimum(
                (continuous < (1 if is_hazard else np.inf)).sum(axis=0, keepdims=True), len(continuous) - 1
            )
            used, continuous = (np.take_along_axis(each, last, axis=0) for each in (used, continuous))
            excess = np.nan_to_num(used / continuous - 1, posinf=0)
            worst, place = self._largest_excess(excess, value.axes)
            if abs(excess[worst]) > _BIAS:
                step, size = self.step_text, describe_excess(excess[worst])
                yield diagnostic(
                    "rate-at-start", flow.span, flow=flow.name, step=step, size=size, where=place
                )

    def _held_through_step(self, node: Expr) -> Expr | None:
        """Return a comparison or a `floor` of `time_in` as it is at the step's start, and None for any other node."""
        if node.op is not Op.FLOOR and node.op not in ex.COMPARISONS:
            return None
        return with_time_in(node, {}, ex.T_PLUS - ex.number(self.grid.start))

    def eased_ceilings(self) -> Iterator[Diagnostic]:
        """Yield a warning for each flow that the ODE engine slows near a limit or capacity, if the step is long."""
        if self.grid.step > _MOST_EASING * (self.grid.end - self.grid.start):
            for flow in self.continuous_flows:
                if flow.needs or (flow.how == "count" and self._may_run_short(flow)):
                    yield diagnostic("ceiling-eased", flow.span, flow=flow.name, step=self.step_text)

    def _may_run_short(self, flow: Flow) -> bool:
        """Return whether a count asks, over the run and one step more, for more than a limit or its source holds.

        The source is taken as it starts. Where that needs a run, it returns whether the flow has a limit.
        """
        ceilings = [ex.sum_to(limit, ()) for limit in flow.limits]
        if flow.moves[0].source is not None:
            sources = {move.source for move in flow.moves}
            starting = (
                ex.repeat(
                    ex.choose(ex.in_domain(dict(init.cells.chosen)), init.value), self.model.states[name].axes
                )
                for init in self.model.inits
                if (name := init.cells.state) in sources
            )
            ceilings.append(ex.sum_of(ex.sum_to(each, ()) for each in starting))
        if any(value.reads & NEEDS_A_RUN for value in (flow.value, *ceilings)):
            return bool(flow.limits)
        wanted, *most = (
            self.at_start(self.timing.prepare(ex.sum_to(v, ()))) for v in (flow.value, *ceilings)
        )
        span = self.grid.end - self.grid.start + self.grid.step
        return any(wanted.mean() * span > each.min() for each in most)
