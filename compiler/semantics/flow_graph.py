"""Queries on the graph of states and flows of a checked model."""

import networkx as nx

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Axis, Dependence, Domain, Expr, Op
from epiloom.compiler.ir.model import Branch, Flow, Model, Move, Resource
from epiloom.compiler.semantics.overrides import names_read

OUTSIDE = "outside"


def flow_graph(model: Model) -> "nx.MultiDiGraph[str]":
    """Return the graph of the states and `outside`, with an edge for each branch of each flow.

    The edges of a `copy` flow start at the sources of the flow that it copies.
    """
    graph: nx.MultiDiGraph[str] = nx.MultiDiGraph()
    graph.add_nodes_from([OUTSIDE, *model.states])
    for flow in model.flows.values():
        is_copy = flow.copies is not None
        for move in flow.moves:
            for source in source_states(model, flow) if is_copy else [move.source or OUTSIDE]:
                for branch in branches_of(move):
                    graph.add_edge(source, branch.target or OUTSIDE, flow=flow.name, copy=is_copy)
    return graph


def susceptible_and_affected(model: Model, call: Expr) -> tuple[set[str], set[str]]:
    """Return the states that a `reproduction`'s flows take people from, and those that their cases reach otherwise."""
    moves = [move for part in call.infections.flows for move in model.flows[part.flow].moves]
    susceptible = {move.source for move in moves if move.source}
    graph = flow_graph(model).subgraph(model.states.keys() - susceptible)
    targets = set(graph).intersection(branch.target for move in moves for branch in move.branches)
    return susceptible, targets.union(*(nx.descendants(graph, target) for target in targets))


def source_states(model: Model, flow: Flow) -> list[str]:
    """Return the states that a flow takes people from, or `outside`. For a copy, those of the original flow."""
    return [move.source or OUTSIDE for move in original_flow(model, flow).moves]


def original_flow(model: Model, flow: Flow) -> Flow:
    """Return the flow that a `copy` follows, through any further copies. Any other flow is returned itself."""
    while flow.copies is not None:
        flow = model.flows[flow.copies.flow_ref.flow]
    return flow


def branches_of(move: Move) -> tuple[Branch, ...]:
    """Return the branches of a move, followed by its `else` branch if it has one."""
    return (*move.branches, move.fallback) if move.fallback else move.branches


def source_cells(move: Move) -> Domain:
    """Return the label positions that a move takes people from, for each axis that it restricts."""
    return {**move.domain, **{axis: (label,) for axis, label in move.fixed.items()}}


def domains_overlap(first: Domain, second: Domain) -> bool:
    """Whether two selections of labels have a cell in common. An axis that is not listed has all its labels."""
    return all(set(labels) & set(second[axis]) for axis, labels in first.items() if axis in second)


def sources_overlap(first: Move, second: Move) -> bool:
    """Whether two moves take people from a common cell of one state."""
    return first.source == second.source and domains_overlap(source_cells(first), source_cells(second))


def may_hold(resource: Resource, branch: Branch) -> bool:
    """Whether a branch can put people into cells that hold the resource."""
    labels = {axis: (to,) for axis, to in branch.place.items() if isinstance(to, int)}
    holders = (cells for cells in resource.holders if cells.state == branch.target)
    return any(domains_overlap(dict(cells.chosen), labels) for cells in holders)


def independent_axes(model: Model) -> tuple[Axis, ...]:
    """Return the axes whose labels never interact: nobody moves along them, and no flow reads across them."""
    coupled = set()
    for flow in model.flows.values():
        for move in flow.moves:
            for branch in branches_of(move):
                source_axes = {*move.axes, *move.fixed}
                coupled |= {
                    a for a, to in branch.place.items() if a in source_axes and to != move.fixed.get(a, a)
                }
        if flow.how == "count":
            coupled.update(*(ex.without(flow.axes, value.axes) for value in (flow.value, *flow.limits)))
        if flow.needs is not None:
            coupled.update(ex.without(flow.axes, model.resources[flow.needs].capacity.axes))
        roots = [*flow.expressions(), *(each for s in model.switches.values() for each in s.conditions)]
        read = names_read(roots, lambda name: [model.definitions[name].value])
        values = [*roots, *(model.definitions[name].value for name in read)]
        for node in (node for value in values for node in value.walk()):
            if node.args and node.reads & Dependence.PEOPLE and node.op in (Op.SUM, Op.LOOK_UP, Op.INDEX):
                coupled.update(ex.without(node.args[0].axes, node.axes))
    used = ex.union(*(state.axes for state in model.states.values()))
    return tuple(axis for axis in used if axis.size > 1 and axis not in {other.base for other in coupled})
