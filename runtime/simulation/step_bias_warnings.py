"""Warns where the length of the step biases a result, with the size of the bias where that can be known."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic, listing
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.dwell_times import DwellTable, EntryTiming, mean_dwell_time, truncated_mean
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import Axes, Dependence, Expr, Op
from epiloom.compiler.ir.model import Distribution, Flow, Move
from epiloom.compiler.lowering.dwell_entries import stay_entries
from epiloom.compiler.lowering.kernel_ir import AccrualGap
from epiloom.compiler.lowering.time_dependence import TimeDependence
from epiloom.compiler.semantics.flow_graph import branches_of, original_flow, source_cells
from epiloom.compiler.semantics.overrides import names_read
from epiloom.runtime.simulation.run_errors import trailing, where
from epiloom.runtime.simulation.scenario_inputs import ScenarioInputs
from epiloom.runtime.simulation.time_grid import TimeGrid

#: The bias in a mean time or a cumulative hazard that earns a warning. The default step stays below it for any
#: stay of 2.5 days or more.
_BIAS = 0.05
#: Likewise for what has a cure that costs nothing, and what the suggested step leaves.
_SMALL_BIAS = 0.01
#: The share of the run over which the ODE engine may ease into a ceiling.
_EASING = 0.02
_MOST_TIMES = 200
#: A gamma of this shape stands for a fixed stay.
_FIXED_SHAPE = 1e6
_OF_THE_RUN = Dependence.PEOPLE | Dependence.TOTAL


def step_warnings(cases: Sequence[ScenarioInputs], grid: TimeGrid, engine: str) -> Iterator[Diagnostic]:
    """What can be told from the params of the cases' first run. A line is named once, in its first scenario."""
    model, named = cases[0].model, set()
    inputs = {name for flow in model.flows.values() for value in flow.expressions() for name in value.names}
    is_base_done = False
    for case in cases:
        is_base = inputs.isdisjoint(case.scenario.changed)
        if is_base and is_base_done:
            continue
        is_base_done |= is_base
        flows = _Flows(case, grid, names_scenario=not is_base)
        with np.errstate(all="ignore"):
            if grid.is_fixed_step:
                found = [*flows.biased_times(), *flows.lagging_rates()]
            else:
                found = [*flows.eased_ceilings(), *flows.ignored_cutoffs()] if ENGINES[engine].is_ode else []
        yield from (each for each in found if (each.code, each.span) not in named)
        named |= {(each.code, each.span) for each in found}


def accrual_warning(
    gap: AccrualGap, totals: Array, gaps: Array, cases: Sequence[ScenarioInputs]
) -> Iterator[Diagnostic]:
    """For the scenario in which a total is furthest out. `totals` and `gaps` are by case, run and row."""
    charged, meant = totals[:, :, -1].mean(axis=1), (totals[:, :, -1] + gaps[:, :, -1]).mean(axis=1)
    with np.errstate(all="ignore"):
        excess = np.nan_to_num((charged - meant) / np.maximum(abs(meant), abs(meant).max() * _BIAS))
    worst = int(abs(excess).argmax())
    if abs(excess[worst]) > _SMALL_BIAS and gap.owner is not None:
        case = cases[worst]
        yield diagnostic(
            {"total": "total-at-start", "running": "running-at-start"}.get(gap.form, "weight-at-start"),
            gap.owner.span,
            name=gap.owner.name,
            size=_size(excess[worst]),
            accrue=case.model.accounting.accrue,
            where=trailing(case.situation(0, is_by_run=False)),
        )


def _size(excess: float) -> str:
    return f"{abs(excess):.{0 if abs(excess) >= 0.095 else 1}%} {'more' if excess > 0 else 'less'}"


class _MeanTime(NamedTuple):
    """The mean days in a move's source: as a stepped engine counts them, and in continuous time."""

    flow: Flow
    move: Move
    counted: Array
    meant: Array


class _Flows:
    """One scenario's flows in its first run. Arrays are by sampled step, and then by the axes of a state."""

    def __init__(self, case: ScenarioInputs, grid: TimeGrid, names_scenario: bool) -> None:
        self.case, self.model, self.grid, self.names_scenario = case, case.model, grid, names_scenario
        self.timing = TimeDependence(case.scenario.values)
        self.stride = math.ceil(grid.steps / _MOST_TIMES)
        self.times = grid.start + grid.step * np.arange(0, grid.steps, self.stride)[np.newaxis]
        self.at_start, self.at_middle = self._evaluator(0), self._evaluator(grid.step / 2)
        self.running = [flow for flow in self.model.flows.values() if not original_flow(self.model, flow).at]
        self.stays = [(f, move) for f in self.running if f.how == "after" for move in f.moves]

    def _evaluator(self, offset: float) -> Evaluator:
        """Jumps are read at the step's start whatever the offset, as they have a warning of their own."""

        def leaf(value: Expr) -> Array | None:
            if value.op is Op.NAME:
                return self.case(value)[:1]
            is_time = value.op in (Op.TIME, Op.CLOCK)
            return (
                self.times + (offset if value.op is Op.TIME else self.grid.time_tolerance)
                if is_time
                else None
            )

        return Evaluator(self.case.scenario.values, leaf, slice(self.case.runs[0], self.case.runs[0] + 1))

    def _in_cells(self, value: Expr, move: Move, evaluate: Evaluator | None = None) -> Array:
        """0 outside the cells that the move leaves."""
        there = ex.choose(ex.in_domain(source_cells(move)), self.timing.prepare(value))
        return (evaluate or self.at_start)(ex.repeat(there, self._axes(move)))[0]

    def _axes(self, move: Move) -> Axes:
        return self.model.states[move.source].axes if move.source else ()

    def _stay(self, flow: Flow, move: Move) -> list[Array]:
        """The mean, shape and cutoff. All are 0 where they are not given."""
        assert isinstance(flow.amount, Distribution)
        given = flow.amount.arguments
        values = given.get("mean") or given["time"], given.get("shape", ex.ZERO), given.get("cutoff", ex.ZERO)
        return [self._in_cells(value, move) for value in values]

    def _duration(self, days: float) -> str:
        assert self.model.timeline is not None
        unit = self.model.timeline.unit
        size, word = (days / unit.scale, unit.word) if days >= 0.1 * unit.scale else (days, "day")
        return f"{size:.3g} {word}{'s' * (f'{size:.3g}' != '1')}"

    def _worst(self, excess: Array, axes: Axes) -> tuple[tuple[int, ...], str]:
        """The place of the largest excess, and the words for it. They name only the axes that make a difference."""
        worst = tuple(map(int, np.unravel_index(abs(excess).argmax(), excess.shape)))
        labels = {axis: worst[at] for at, axis in enumerate(axes, 1) if np.ptp(excess, axis=at).any()}
        situation = self.case.situation(0, is_by_run=False) if self.names_scenario else []
        return worst, where({"run": 0, "row": 0, **labels}, axes, lambda *_: situation)

    def _most_biased(self, key: str, times: Iterable[_MeanTime]) -> Iterator[Diagnostic]:
        """One warning, for the state whose mean time is furthest out, which names the other such states."""
        found = []
        for each in times:
            excess = np.nan_to_num(np.where(each.meant > 0, each.counted / each.meant - 1, 0), posinf=0)
            if abs(excess).max() > _BIAS:
                found.append((excess, each))
        if not found:
            return
        excess, time = max(found, key=lambda pair: abs(pair[0]).max())
        worst, place = self._worst(excess, self._axes(time.move))
        counted, meant = (np.broadcast_to(each, excess.shape)[worst] for each in (time.counted, time.meant))
        others = dict.fromkeys(each.move.source for _, each in found if each.move.source != time.move.source)
        digit = 10 ** math.floor(math.log10(shorter := 2 * _SMALL_BIAS * meant))
        yield diagnostic(
            key,
            time.flow.span,
            state=time.move.source,
            step=self._duration(self.grid.step),
            counted=self._duration(counted),
            meant=self._duration(meant),
            size=_size(excess[worst]),
            shorter=f"{math.floor(shorter / digit + 1e-9) * digit:g} days",
            where=place + f"; the time in {listing(others, most=6)} is out too" * bool(others),
        )

    def biased_times(self) -> Iterator[Diagnostic]:
        yield from self._most_biased("step-stretches", self._times_by_rate())
        yield from self._most_biased("step-rounds", self._times_by_stay())

    def _times_by_rate(self) -> Iterator[_MeanTime]:
        """A rate's probability in a step is exact, but those who arrive wait for the next step to face it."""
        model = self.model
        # With a `prob`, the model is one of cycles and has no continuous counterpart, unless the state feeds back.
        has_cycles = any(flow.how == "prob" and flow.copies is None for flow in self.running)
        read = self._states_read([value for flow in self.running for value in flow.expressions()])
        charged = self._states_read([w.per for w in model.weights.values() if w.form == "in" and w.per])
        for state in (state for state in model.states if state in read or not has_cycles):
            exits, lasting = self._hazards(state)
            if not exits:
                continue
            hazard = np.asarray(sum(exits.values()))
            # Where a stay may end first, the mean is shorter, and it is stretched by about the same share.
            meant, leaves, steps = self.grid.step * (1 - lasting(hazard)) / hazard, -np.expm1(-hazard), []
            for phase in self._entry_phases(state):
                later = sum(each for (flow, _), each in exits.items() if flow.phase > phase)
                steps.append(np.exp(-np.asarray(later)) / leaves)
            if not steps and state in charged and model.accounting.accrue == "midpoint":
                steps.append(1 / leaves - 0.5)
            flow, move = max(exits, key=lambda each: exits[each].max())
            yield from (_MeanTime(flow, move, meant * hazard * each, meant) for each in steps)

    def _hazards(self, state: str) -> tuple[dict[tuple[Flow, Move], Array], Callable[[Array], Array]]:
        """Each exit's hazard in one step, unless it reads the run; and the chance that a stay outlasts a hazard."""
        exits, step, stays = {}, self.grid.step, []
        for flow in self.running:
            for move in (move for move in flow.moves if move.source == state):
                if flow.how == "after":
                    mean, shape, cutoff = self._stay(flow, move)
                    is_rate = (shape == 1) & (cutoff == 0)
                    exits[flow, move] = np.where(is_rate, step / mean, 0)
                    stays.append(
                        (np.where(is_rate, 0, mean / step), np.where(shape > 0, shape, _FIXED_SHAPE))
                    )
                elif flow.how == "rate" and not flow.value.reads & _OF_THE_RUN:
                    exits[flow, move] = step * self._in_cells(ex.sum_over(flow.value, flow.spread), move)
        return exits, lambda hazard: np.asarray(
            sum((mean > 0) * (1 + hazard * mean / shape) ** -shape for mean, shape in stays)
        )

    def _entry_phases(self, state: str) -> set[int]:
        return {
            original_flow(self.model, flow).phase
            for flow in self.running
            if any(branch.target == state for move in flow.moves for branch in branches_of(move))
        }

    def _states_read(self, values: list[Expr]) -> set[str]:
        definitions = self.model.definitions
        values = values + [definitions[n].value for n in names_read(values, lambda n: [definitions[n].value])]
        return {
            node.name
            for value in values
            if value.reads & Dependence.STATE
            for node in value.walk()
            if node.op is Op.STATE
        }

    def _times_by_stay(self) -> Iterator[_MeanTime]:
        entries = stay_entries(self.model) if self.stays else {}
        for flow, move in self.stays:
            mean, shape, cutoff = self._stay(flow, move)
            is_fixed, applies = not shape.any(), (mean > 0) & ((shape != 1) | (cutoff > 0))
            # Cells often share their arguments, and the tables are long.
            rows = np.where(applies, [mean, shape, cutoff], 0).reshape(3, -1)
            (means, shapes, cutoffs), inverse = np.unique(rows, axis=1, return_inverse=True)
            distinct = np.where(means > 0, means, self.grid.step), np.where(shapes > 0, shapes, 1), cutoffs
            meant = np.where(applies, truncated_mean(*distinct)[inverse].reshape(mean.shape), 0)
            for entry in entries[str(move.source)]:
                if entry is not EntryTiming.BOUNDARY or is_fixed or self.model.weights:
                    counted = mean_dwell_time(
                        DwellTable("chance", (entry,), is_fixed), *distinct, self.grid.step
                    )
                    yield _MeanTime(flow, move, counted[inverse].reshape(mean.shape), meant)

    def ignored_cutoffs(self) -> Iterator[Diagnostic]:
        for flow, move in self.stays:
            mean, shape, cutoff = self._stay(flow, move)
            if not cutoff.any():
                continue
            shorter = truncated_mean(mean, shape, cutoff)
            excess = np.nan_to_num(mean / shorter - 1)
            worst, place = self._worst(excess, self._axes(move))
            if excess[worst] > _BIAS:
                counted, meant = self._duration(mean[worst]), self._duration(shorter[worst])
                yield diagnostic("cutoff-ignored", flow.span, counted=counted, meant=meant, where=place)

    def lagging_rates(self) -> Iterator[Diagnostic]:
        """Compares a rate at the steps' starts with the same at their middles, until most people have left."""
        for flow in (flow for flow in self.running if flow.how in ("rate", "count")):
            value = self.timing.prepare(flow.value)
            if value.reads & _OF_THE_RUN or not value.reads & Dependence.TIME:
                continue
            used, meant = (
                np.cumsum(evaluate(value)[0], axis=0) * self.stride * self.grid.step
                for evaluate in (self.at_start, self.at_middle)
            )
            is_hazard = flow.how == "rate" and flow.moves[0].source is not None
            last = np.minimum(
                (meant < (1 if is_hazard else np.inf)).sum(axis=0, keepdims=True), len(meant) - 1
            )
            used, meant = (np.take_along_axis(each, last, axis=0) for each in (used, meant))
            excess = np.nan_to_num(used / meant - 1, posinf=0)
            worst, place = self._worst(excess, value.axes)
            if abs(excess[worst]) > _BIAS:
                yield diagnostic(
                    "rate-at-start",
                    flow.span,
                    flow=flow.name,
                    step=self._duration(self.grid.step),
                    size=_size(excess[worst]),
                    where=place,
                )

    def eased_ceilings(self) -> Iterator[Diagnostic]:
        if self.grid.step > _EASING * (self.grid.end - self.grid.start):
            for flow in self.running:
                if flow.needs or (flow.how == "count" and self._may_run_short(flow)):
                    yield diagnostic(
                        "ceiling-eased", flow.span, flow=flow.name, step=self._duration(self.grid.step)
                    )

    def _may_run_short(self, flow: Flow) -> bool:
        """Whether a count asks, over the run and one step more, for more than a limit or its source starts with."""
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
        if any(value.reads & _OF_THE_RUN for value in (flow.value, *ceilings)):
            return bool(flow.limits)
        wanted, *most = (
            self.at_start(self.timing.prepare(ex.sum_to(v, ()))) for v in (flow.value, *ceilings)
        )
        span = self.grid.end - self.grid.start + self.grid.step
        return any(wanted.mean() * span > each.min() for each in most)
