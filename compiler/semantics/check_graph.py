"""Checks that concern several statements at once, most of them on the flow graph."""

from dataclasses import replace
from itertools import combinations

import networkx as nx

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import DiagnosticCollector, make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Axis, Dependence, Domain, Op
from epiloom.compiler.ir.model import Branch, Flow, Model, Move, Resource
from epiloom.compiler.semantics.lints import warn_of_doubts
from epiloom.compiler.semantics.overrides import apply_overrides, check_chains, names_read

OUTSIDE = "outside"


def flow_graph(model: Model) -> "nx.MultiDiGraph[str]":
    """States, and `outside`, joined by an edge for each branch. A copy starts where its flow does."""
    graph: nx.MultiDiGraph[str] = nx.MultiDiGraph()
    graph.add_nodes_from([OUTSIDE, *model.states])
    for flow in model.flows.values():
        for move in flow.moves:
            for source in [move.source or OUTSIDE] if flow.copies is None else _sources(model, flow):
                for branch in branches_of(move):
                    graph.add_edge(
                        source, branch.target or OUTSIDE, flow=flow.name, copy=flow.copies is not None
                    )
    return graph


def _sources(model: Model, flow: Flow) -> list[str]:
    return [move.source or OUTSIDE for move in original(model, flow).moves]


def original(model: Model, flow: Flow) -> Flow:
    """The flow at the head of a line of copies."""
    while flow.copies is not None:
        flow = model.flows[flow.copies.flow_ref.flow]
    return flow


def branches_of(move: Move) -> tuple[Branch, ...]:
    return (*move.branches, move.fallback) if move.fallback else move.branches


def source_cells(move: Move) -> Domain:
    return {**move.domain, **{axis: (label,) for axis, label in move.fixed.items()}}


def overlap(first: Domain, second: Domain) -> bool:
    return all(set(labels) & set(second[axis]) for axis, labels in first.items() if axis in second)


def may_hold(resource: Resource, branch: Branch) -> bool:
    """Whether any of a branch's people land in cells that hold the resource."""
    landing = {axis: (to,) for axis, to in branch.place.items() if isinstance(to, int)}
    return any(
        cells.state == branch.target and overlap(dict(cells.chosen), landing) for cells in resource.holders
    )


def check_graph(model: Model, findings: DiagnosticCollector) -> Model:
    """Faulty statements have been left out, so nothing is said of what the model lacks unless it is whole."""
    is_whole = not findings.errors
    if is_whole and not (model.states or model.weights or model.outputs):
        findings.add("nothing-to-run", Span(model.sources[0], 0, 0))
    for check in (_check_time, _check_inits, _check_exits, _check_resources, _check_health):
        with findings.recover():
            check(model, findings)
    values = {name: definition.value for name, definition in model.definitions.items()}
    with findings.recover():
        check_chains([*values.values(), *model.expressions()], values)
        for scenario in model.scenarios.values():
            if scenario.overrides and all(name in values for name, _ in scenario.overrides):
                with findings.recover():
                    apply_overrides(model, scenario.overrides)
    if findings.errors:
        return model
    _warn_of_empty_states(model, findings)
    warn_of_doubts(model, findings)
    return replace(model, warnings=tuple(each for each in findings.warnings if not model.accepts(each)))


def _check_time(model: Model, findings: DiagnosticCollector) -> None:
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


def _check_inits(model: Model, findings: DiagnosticCollector) -> None:
    for state in model.states:
        for first, second in combinations([init for init in model.inits if init.cells.state == state], 2):
            if overlap(dict(first.cells.chosen), dict(second.cells.chosen)):
                findings.add("init-twice", second.span, name=state, line=first.span.line)


def _check_exits(model: Model, findings: DiagnosticCollector) -> None:
    exits: dict[str, list[tuple[Flow, Move]]] = {}
    for flow in model.flows.values():
        if flow.at is None and flow.copies is None:
            if flow.how == "prob" and model.timeline and not model.scope.may_have("step"):
                findings.add("prob-needs-step", flow.span, flow=flow.name)
            for move in flow.moves:
                if move.source is not None and flow.how != "count":
                    exits.setdefault(move.source, []).append((flow, move))
    for state, found in exits.items():
        if all(flow.how == found[0][0].how != "after" for flow, _ in found):
            continue
        for (first, one), (second, other) in combinations(found, 2):
            shared, names = (
                overlap(source_cells(one), source_cells(other)),
                {"first": first.name, "second": second.name},
            )
            if first.how == second.how == "after" and (shared or first.phase != second.phase):
                findings.add("two-stays" if shared else "stay-phases", second.span, state=state, **names)
            elif shared and first.phase == second.phase and {first.how, second.how} == {"rate", "prob"}:
                findings.add("rate-and-prob", second.span, state=state, **names)


def _check_resources(model: Model, findings: DiagnosticCollector) -> None:
    for flow in model.flows.values():
        if flow.needs is None or flow.needs not in model.resources:
            continue
        resource = model.resources[flow.needs]
        if not any(may_hold(resource, branch) for move in flow.moves for branch in move.branches):
            findings.add("not-a-holder", flow.span, flow=flow.name, resource=flow.needs)


def _check_health(model: Model, findings: DiagnosticCollector) -> None:
    for weight in model.weights.values():
        if weight.kind not in ("cost", model.effect):
            raise make_error("daly-and-qaly", weight.span)


def _warn_of_empty_states(model: Model, findings: DiagnosticCollector) -> None:
    graph = flow_graph(model)
    filled = {OUTSIDE, *(init.cells.state for init in model.inits if not init.value.is_number(0))}
    reached = filled.union(*(nx.descendants(graph, state) for state in filled))
    for name, state in model.states.items():
        if name not in reached:
            findings.add("never-filled", model.scope.declarations[name].name.span, state=state.name)
    for flow in model.flows.values():
        if reached.isdisjoint(_sources(model, flow)):
            findings.add("never-moves", flow.span, flow=flow.name)
        elif flow.how != "after" and all(
            _stays_put(move, branch) for move in flow.moves for branch in move.branches
        ):
            findings.add("goes-nowhere", flow.span, flow=flow.name)


def _stays_put(move: Move, branch: Branch) -> bool:
    same = all(to == move.fixed.get(axis, axis) for axis, to in branch.place.items())
    return same and branch.target == move.source is not None


def idle_axes(model: Model) -> tuple[Axis, ...]:
    """The axes whose labels never interact: nobody moves along them, and no flow reads across them."""
    crossed = set()
    for flow in model.flows.values():
        for move in flow.moves:
            for branch in branches_of(move):
                held = {*move.axes, *move.fixed}
                crossed |= {a for a, to in branch.place.items() if a in held and to != move.fixed.get(a, a)}
        if flow.how == "count":
            crossed.update(*(ex.without(flow.axes, value.axes) for value in (flow.value, *flow.limits)))
        if flow.needs is not None:
            crossed.update(ex.without(flow.axes, model.resources[flow.needs].capacity.axes))
        read = names_read(flow.expressions(), lambda name: [model.definitions[name].value])
        values = [*flow.expressions(), *(model.definitions[name].value for name in read)]
        for node in (node for value in values for node in value.walk()):
            if node.args and node.reads & Dependence.PEOPLE and node.op in (Op.SUM, Op.LOOK_UP, Op.INDEX):
                crossed.update(ex.without(node.args[0].axes, node.axes))
    used = ex.union(*(state.axes for state in model.states.values()))
    return tuple(axis for axis in used if axis.size > 1 and axis not in {each.base for each in crossed})
