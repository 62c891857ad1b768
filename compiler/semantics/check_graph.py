"""Checks that concern several statements at once, most of them on the flow graph."""

from dataclasses import replace
from itertools import combinations

import networkx as nx

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import DiagnosticCollector, make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.model import Flow, Move
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.flow_graph import (
    OUTSIDE,
    domains_overlap,
    flow_graph,
    may_hold,
    source_states,
    sources_overlap,
)
from epiloom.compiler.semantics.lints import run_lints
from epiloom.compiler.semantics.overrides import apply_overrides, check_chain_depth
from epiloom.compiler.semantics.time_in import check_time_in


def check_graph(model: CheckedModel, collector: DiagnosticCollector) -> CheckedModel:
    """Run the checks across statements. If there are no errors, run the lints and return the model with warnings."""
    # Invalid statements have been left out, so the model may only seem empty.
    if not collector.errors and not (model.states or model.weights or model.outputs):
        collector.add("nothing-to-run", Span(model.sources[0], 0, 0))
    for check in (_check_size_and_time, _check_inits, _check_exits, _check_resources, _check_health_measure):
        collector.attempt(check, model, collector)
    check_time_in(model, collector)
    values = {name: definition.value for name, definition in model.definitions.items()}
    with collector.recover():
        check_chain_depth([*values.values(), *model.expressions()], values)
        for scenario in model.scenarios.values():
            if scenario.overrides and all(name in values for name, _ in scenario.overrides):
                collector.attempt(apply_overrides, model, scenario.overrides)
    if collector.errors:
        return model
    _warn_of_empty_states(model, collector)
    run_lints(model, collector)
    return replace(model, warnings=tuple(w for w in collector.warnings if not model.accepts(w)))


def _check_size_and_time(model: CheckedModel, collector: DiagnosticCollector) -> None:
    """Check the total number of state cells, and that the spec has a `time` statement if anything needs one."""
    if model.states:
        cells = [(ex.cell_count(state.axes), state.span) for state in model.states.values()]
        limits.CELLS.check(sum(count for count, _ in cells), max(cells, key=lambda pair: pair[0])[1])
    if model.scope.may_have("time"):
        return
    overrides = (value for scenario in model.scenarios.values() for _, value in scenario.overrides)
    values = [*model.expressions(), *overrides, *(d.value for d in model.definitions.values())]
    needs_time = [
        *(("a spec with states", state.span) for state in model.states.values()),
        *(("a flow", flow.span) for flow in model.flows.values()),
        *(("a switch", switch.span) for switch in model.switches.values()),
        *(("this weight", w.span) for w in model.weights.values() if w.at or w.form != "lump"),
        *(("an observation", observed.span) for observed in model.observations.values()),
        *((f"`{s.keyword}`", s.span) for s in map(model.scope.setting, ("step", "report", "evaluate")) if s),
        *(("a value that changes in time", value.span) for value in values if value.reads),
    ]
    if needs_time:
        raise make_error("needs-time", needs_time[0][1], what=needs_time[0][0])


def _check_inits(model: CheckedModel, collector: DiagnosticCollector) -> None:
    """Report two `init` statements that set the same cell."""
    for state in model.states:
        for first, second in combinations([init for init in model.inits if init.cells.state == state], 2):
            if domains_overlap(dict(first.cells.chosen), dict(second.cells.chosen)):
                collector.add("init-twice", second.span, name=state, line=first.span.line)


def _check_exits(model: CheckedModel, collector: DiagnosticCollector) -> None:
    """Report a `prob` flow in a spec with no `step`, and exits from one cell that cannot be combined.

    Those are a `rate` and a `prob` in one phase, two dwell times, and dwell times of one state in different
    phases.
    """
    exits: dict[str, list[tuple[Flow, Move]]] = {}
    for flow in model.flows.values():
        if flow.at is None and flow.copies is None:
            if flow.how == "prob" and model.timeline and not model.scope.may_have("step"):
                collector.add("prob-needs-step", flow.span, flow=flow.name)
            for move in flow.moves:
                if move.source is not None and flow.how != "count":
                    exits.setdefault(move.source, []).append((flow, move))
    for state, state_exits in exits.items():
        if all(flow.how == state_exits[0][0].how != "after" for flow, _ in state_exits):
            continue
        for (first, one), (second, other) in combinations(state_exits, 2):
            shared = sources_overlap(one, other)
            names = {"first": first.name, "second": second.name}
            if first.how == second.how == "after" and (shared or first.phase != second.phase):
                collector.add(
                    "two-dwell-times" if shared else "dwell-phases", second.span, state=state, **names
                )
            elif shared and first.phase == second.phase and {first.how, second.how} == {"rate", "prob"}:
                collector.add("rate-and-prob", second.span, state=state, **names)


def _check_resources(model: CheckedModel, collector: DiagnosticCollector) -> None:
    """Report a flow that `needs` a resource but takes nobody to the cells that hold it."""
    for flow in model.flows.values():
        if flow.needs is None or flow.needs not in model.resources:
            continue
        resource = model.resources[flow.needs]
        if not any(may_hold(resource, branch) for move in flow.moves for branch in move.branches):
            collector.add("not-a-holder", flow.span, flow=flow.name, resource=flow.needs)


def _check_health_measure(model: CheckedModel, collector: DiagnosticCollector) -> None:
    """Raise if the spec has both DALYs and QALYs."""
    for weight in model.weights.values():
        if weight.kind not in ("cost", model.effect):
            raise make_error("daly-and-qaly", weight.span)


def _warn_of_empty_states(model: CheckedModel, collector: DiagnosticCollector) -> None:
    """Warn of states that nobody can reach, and of flows that can never move anyone to another cell."""
    graph = flow_graph(model)
    filled = {OUTSIDE, *(init.cells.state for init in model.inits if not init.value.is_number(0))}
    reached = filled.union(*(nx.descendants(graph, state) for state in filled))
    for name, state in model.states.items():
        if name not in reached:
            collector.add("never-filled", model.scope.declarations[name].name.span, state=state.name)
    for flow in model.flows.values():
        if reached.isdisjoint(source_states(model, flow)):
            collector.add("never-moves", flow.span, flow=flow.name)
        elif flow.how != "after" and all(map(_returns_to_source, flow.moves)):
            collector.add("goes-nowhere", flow.span, flow=flow.name)


def _returns_to_source(move: Move) -> bool:
    """Whether every branch of a move puts people back into the cell that they came from."""
    same_labels = all(to == move.fixed.get(axis, axis) for b in move.branches for axis, to in b.place.items())
    return same_labels and all(branch.target == move.source is not None for branch in move.branches)
