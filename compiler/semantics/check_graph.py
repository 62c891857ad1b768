"""Checks that concern several statements at once, most of them on the flow graph."""

from dataclasses import replace
from itertools import combinations

import networkx as nx

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import DiagnosticCollector, make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.model import Branch, Flow, Move
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.flow_graph import (
    OUTSIDE,
    domains_overlap,
    flow_graph,
    may_hold,
    source_cells,
    source_states,
)
from epiloom.compiler.semantics.lints import warn_of_doubts
from epiloom.compiler.semantics.overrides import apply_overrides, check_chains


def check_graph(model: CheckedModel, collector: DiagnosticCollector) -> CheckedModel:
    """Faulty statements have been left out, so nothing is said of what the model lacks unless it is whole."""
    is_whole = not collector.errors
    if is_whole and not (model.states or model.weights or model.outputs):
        collector.add("nothing-to-run", Span(model.sources[0], 0, 0))
    for check in (_check_time, _check_inits, _check_exits, _check_resources, _check_health):
        with collector.recover():
            check(model, collector)
    values = {name: definition.value for name, definition in model.definitions.items()}
    with collector.recover():
        check_chains([*values.values(), *model.expressions()], values)
        for scenario in model.scenarios.values():
            if scenario.overrides and all(name in values for name, _ in scenario.overrides):
                with collector.recover():
                    apply_overrides(model, scenario.overrides)
    if collector.errors:
        return model
    _warn_of_empty_states(model, collector)
    warn_of_doubts(model, collector)
    return replace(model, warnings=tuple(each for each in collector.warnings if not model.accepts(each)))


def _check_time(model: CheckedModel, collector: DiagnosticCollector) -> None:
    if model.states:
        cells = {state.span: ex.cell_count(state.axes) for state in model.states.values()}
        total = sum(ex.cell_count(state.axes) for state in model.states.values())
        limits.CELLS.check(total, max(cells, key=cells.__getitem__))
    if model.scope.may_have("time"):
        return
    overrides = (value for scenario in model.scenarios.values() for _, value in scenario.overrides)
    values = [*model.expressions(), *overrides, *(d.value for d in model.definitions.values())]
    needing = [
        *(("a spec with states", state.span) for state in model.states.values()),
        *(("a flow", flow.span) for flow in model.flows.values()),
        *(("this weight", w.span) for w in model.weights.values() if w.at or w.form != "lump"),
        *(("an observation", each.span) for each in model.observations.values()),
        *((f"`{s.keyword}`", s.span) for s in map(model.scope.setting, ("step", "report", "evaluate")) if s),
        *(("a value that changes in time", value.span) for value in values if value.reads),
    ]
    if needing:
        raise make_error("needs-time", needing[0][1], what=needing[0][0])


def _check_inits(model: CheckedModel, collector: DiagnosticCollector) -> None:
    for state in model.states:
        for first, second in combinations([init for init in model.inits if init.cells.state == state], 2):
            if domains_overlap(dict(first.cells.chosen), dict(second.cells.chosen)):
                collector.add("init-twice", second.span, name=state, line=first.span.line)


def _check_exits(model: CheckedModel, collector: DiagnosticCollector) -> None:
    exits: dict[str, list[tuple[Flow, Move]]] = {}
    for flow in model.flows.values():
        if flow.at is None and flow.copies is None:
            if flow.how == "prob" and model.timeline and not model.scope.may_have("step"):
                collector.add("prob-needs-step", flow.span, flow=flow.name)
            for move in flow.moves:
                if move.source is not None and flow.how != "count":
                    exits.setdefault(move.source, []).append((flow, move))
    for state, found in exits.items():
        if all(flow.how == found[0][0].how != "after" for flow, _ in found):
            continue
        for (first, one), (second, other) in combinations(found, 2):
            shared, names = (
                domains_overlap(source_cells(one), source_cells(other)),
                {"first": first.name, "second": second.name},
            )
            if first.how == second.how == "after" and (shared or first.phase != second.phase):
                collector.add("two-stays" if shared else "stay-phases", second.span, state=state, **names)
            elif shared and first.phase == second.phase and {first.how, second.how} == {"rate", "prob"}:
                collector.add("rate-and-prob", second.span, state=state, **names)


def _check_resources(model: CheckedModel, collector: DiagnosticCollector) -> None:
    for flow in model.flows.values():
        if flow.needs is None or flow.needs not in model.resources:
            continue
        resource = model.resources[flow.needs]
        if not any(may_hold(resource, branch) for move in flow.moves for branch in move.branches):
            collector.add("not-a-holder", flow.span, flow=flow.name, resource=flow.needs)


def _check_health(model: CheckedModel, collector: DiagnosticCollector) -> None:
    for weight in model.weights.values():
        if weight.kind not in ("cost", model.effect):
            raise make_error("daly-and-qaly", weight.span)


def _warn_of_empty_states(model: CheckedModel, collector: DiagnosticCollector) -> None:
    graph = flow_graph(model)
    filled = {OUTSIDE, *(init.cells.state for init in model.inits if not init.value.is_number(0))}
    reached = filled.union(*(nx.descendants(graph, state) for state in filled))
    for name, state in model.states.items():
        if name not in reached:
            collector.add("never-filled", model.scope.declarations[name].name.span, state=state.name)
    for flow in model.flows.values():
        if reached.isdisjoint(source_states(model, flow)):
            collector.add("never-moves", flow.span, flow=flow.name)
        elif flow.how != "after" and all(
            _stays_put(move, branch) for move in flow.moves for branch in move.branches
        ):
            collector.add("goes-nowhere", flow.span, flow=flow.name)


def _stays_put(move: Move, branch: Branch) -> bool:
    same = all(to == move.fixed.get(axis, axis) for axis, to in branch.place.items())
    return same and branch.target == move.source is not None
