"""Queries on the graph of states and flows of a checked model."""

import networkx as nx

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Axis, Dependence, Domain, Op
from epiloom.compiler.ir.model import Branch, Flow, Model, Move, Resource
from epiloom.compiler.semantics.overrides import names_read

OUTSIDE = "outside"


def flow_graph(model: Model) -> "nx.MultiDiGraph[str]":
    """States, and `outside`, joined by an edge for each branch. A copy starts where its flow does."""
    graph: nx.MultiDiGraph[str] = nx.MultiDiGraph()
    graph.add_nodes_from([OUTSIDE, *model.states])
    for flow in model.flows.values():
        for move in flow.moves:
            for source in [move.source or OUTSIDE] if flow.copies is None else source_states(model, flow):
                for branch in branches_of(move):
                    graph.add_edge(
                        source, branch.target or OUTSIDE, flow=flow.name, copy=flow.copies is not None
                    )
    return graph


def source_states(model: Model, flow: Flow) -> list[str]:
    return [move.source or OUTSIDE for move in original_flow(model, flow).moves]


def original_flow(model: Model, flow: Flow) -> Flow:
    """The flow at the head of a line of copies."""
    while flow.copies is not None:
        flow = model.flows[flow.copies.flow_ref.flow]
    return flow


def branches_of(move: Move) -> tuple[Branch, ...]:
    return (*move.branches, move.fallback) if move.fallback else move.branches


def source_cells(move: Move) -> Domain:
    return {**move.domain, **{axis: (label,) for axis, label in move.fixed.items()}}


def domains_overlap(first: Domain, second: Domain) -> bool:
    return all(set(labels) & set(second[axis]) for axis, labels in first.items() if axis in second)


def may_hold(resource: Resource, branch: Branch) -> bool:
    """Whether any of a branch's people land in cells that hold the resource."""
    landing = {axis: (to,) for axis, to in branch.place.items() if isinstance(to, int)}
    return any(
        cells.state == branch.target and domains_overlap(dict(cells.chosen), landing)
        for cells in resource.holders
    )


def independent_axes(model: Model) -> tuple[Axis, ...]:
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
