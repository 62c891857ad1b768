"""A layered layout of a connected directed graph (Sugiyama, Tagawa and Toda 1981).

Nodes take the even layers. An edge has a slot in every layer that it crosses, and one holds its label,
so nothing is ever drawn over anything else. Whether layers are rows or columns is the caller's choice.
"""

import random
from bisect import bisect_right, insort
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import networkx as nx

Edge = tuple[int, int]

#: Slots times attempts. It bounds the time that a large model takes.
_EFFORT, _MOST_ATTEMPTS = 8000, 60


@dataclass(eq=False)
class Slot:
    layer: int
    is_node: bool = False
    above: list["Slot"] = field(default_factory=list)
    below: list["Slot"] = field(default_factory=list)
    #: The place within its layer: first as a rank, then as a distance.
    at: float = 0.0
    #: The room that it needs within the layer, on each side of `at`, and across the layer.
    before: float = 0.0
    after: float = 0.0
    depth: float = 0.0


@dataclass(frozen=True)
class Layering:
    layers: list[list[Slot]]
    nodes: list[Slot]
    #: For each edge, its slots from source to target, both included.
    paths: list[list[Slot]]


def arrange(count: int, edges: Sequence[Edge]) -> Layering:
    """The best of several attempts, by crossings and then by length. Node 0 is where reading starts."""
    # Seeded, so that a spec always gives the same picture.
    chance = random.Random(0)
    best, lowest, spent = None, float("inf"), 0
    for attempt in range(_MOST_ATTEMPTS):
        tried = list(edges)
        if attempt:
            chance.shuffle(tried)
        ranks = _ranks(count, _forward(count, tried, passes=attempt % 3))
        layering = _slots(ranks, edges)
        for layer in layering.layers if attempt else ():
            chance.shuffle(layer)
        crossings = _untangle(layering.layers)
        slots = sum(map(len, layering.layers))
        backward = sum(ranks[source] > ranks[target] for source, target in edges)
        cost = crossings + slots / 10 + len(layering.layers) / 2 + 3 * backward
        if cost < lowest:
            best, lowest = layering, cost
        spent += slots
        if spent > _EFFORT or not (crossings or backward):
            break
    assert best is not None
    return best


def _forward(count: int, edges: list[Edge], passes: int) -> list[Edge]:
    """The edges, with as few turned round as a depth-first walk and then single moves can manage."""
    graph: nx.DiGraph[int] = nx.DiGraph()
    graph.add_nodes_from(range(count))
    graph.add_edges_from(edges)
    order = list(nx.dfs_postorder_nodes(graph))[::-1]
    for node in passes * [node for node in order if node]:
        was = order.index(node)
        order.remove(node)
        # How many more edges point backward for each node that this one is put after.
        changes = (graph.has_edge(node, other) - graph.has_edge(other, node) for other in order)
        backward = [0, *accumulate(changes)]
        # Nothing moves ahead of the start.
        allowed = [was, *range(order.index(0) + 1, count)]
        order.insert(min(allowed, key=backward.__getitem__), node)
    place = {node: place for place, node in enumerate(order)}
    return [(a, b) if place[a] < place[b] else (b, a) for a, b in edges]


def _ranks(count: int, edges: list[Edge]) -> list[int]:
    """Each node as early as it can be; then later, if that shortens more edges than it stretches."""
    graph: nx.MultiDiGraph[int] = nx.MultiDiGraph()
    graph.add_nodes_from(range(count))
    graph.add_edges_from(edges)
    order, ranks = list(nx.topological_sort(graph)), [0] * count
    for node in order:
        ranks[node] = max((ranks[other] + 1 for other in graph.pred[node]), default=0)
    for node in reversed(order):
        if graph.out_degree(node) > graph.in_degree(node):
            ranks[node] = min(ranks[other] for other in graph.succ[node]) - 1
    return ranks


def _slots(ranks: list[int], edges: Sequence[Edge]) -> Layering:
    nodes = [Slot(2 * rank, is_node=True) for rank in ranks]
    layers: list[list[Slot]] = [[] for _ in range(2 * max(ranks) + 1)]
    paths = []
    for source, target in ((nodes[a], nodes[b]) for a, b in edges):
        step = 1 if source.layer < target.layer else -1
        path = [source, *map(Slot, range(source.layer + step, target.layer, step)), target]
        for upper, lower in pairwise(path[::step]):
            upper.below.append(lower)
            lower.above.append(upper)
        paths.append(path)
    for slot in [*nodes, *(slot for path in paths for slot in path[1:-1])]:
        layers[slot.layer].append(slot)
    return Layering(layers, nodes, paths)


def _untangle(layers: list[list[Slot]]) -> int:
    """Sorts each layer by its neighbours' places, down and up in turn. Gives the crossings left."""
    for layer in layers:
        _number(layer)
    best, fewest = [list(layer) for layer in layers], _crossings(layers)
    for sweep in range(8):
        if not fewest:
            break
        down = sweep % 2 == 0
        for layer in layers if down else reversed(layers):
            keys = {slot: _mean(slot.above if down else slot.below, slot.at) for slot in layer}
            layer.sort(key=keys.__getitem__)
            _number(layer)
        for layer in layers:
            _swap_neighbours(layer)
        if (crossings := _crossings(layers)) < fewest:
            best, fewest = [list(layer) for layer in layers], crossings
    layers[:] = best
    return fewest


def _number(layer: list[Slot]) -> None:
    for place, slot in enumerate(layer):
        slot.at = place


def _mean(slots: list[Slot], otherwise: float) -> float:
    return sum(slot.at for slot in slots) / len(slots) if slots else otherwise


def _swap_neighbours(layer: list[Slot]) -> None:
    for place in range(len(layer) - 1):
        first, second = layer[place : place + 2]
        sides = ((first.above, second.above), (first.below, second.below))
        if sum((a.at > b.at) - (a.at < b.at) for ours, theirs in sides for a in ours for b in theirs) > 0:
            layer[place : place + 2] = second, first
            first.at, second.at = second.at, first.at


def _crossings(layers: list[list[Slot]]) -> int:
    total = 0
    for layer in layers:
        ends: list[float] = []
        for end in (end for slot in layer for end in sorted(lower.at for lower in slot.below)):
            total += len(ends) - bisect_right(ends, end)
            insort(ends, end)
    return total


def spread(layers: list[list[Slot]], gap: float) -> None:
    """Gives each slot its distance along its layer, keeping their order and pulling edges straight.

    It is the linear program of Gansner, Koutsofios, North and Vo (1993): the least sideways travel in all.
    """
    from scipy.optimize import linprog
    from scipy.sparse import coo_array

    numbers = {slot: number for number, slot in enumerate(slot for layer in layers for slot in layer)}
    # A slight pull towards the edge of the page closes gaps that nothing else would.
    costs = [1e-3] * len(numbers)
    terms: list[tuple[int, int, float]] = []
    ceilings: list[float] = []

    def at_most(ceiling: float, *weights: tuple[int, float]) -> None:
        terms.extend((len(ceilings), unknown, weight) for unknown, weight in weights)
        ceilings.append(ceiling)

    def pull(first: Slot, second: Slot, cost: float, slack: float) -> None:
        for a, b in ((first, second), (second, first)):
            at_most(slack, (numbers[a], 1), (numbers[b], -1), (len(costs), -1))
        costs.append(cost)

    for first, second in (pair for layer in layers for pair in pairwise(layer)):
        at_most(-(first.after + gap + second.before), (numbers[first], 1), (numbers[second], -1))
    for upper, lower in ((slot, lower) for slot in numbers for lower in slot.below):
        node = upper if upper.is_node else lower
        if node.is_node:
            # Anywhere along a box's side is straight, though its middle is best.
            pull(upper, lower, 1, max(node.before - gap, 0))
            pull(upper, lower, 0.2, 0)
        else:
            pull(upper, lower, 8, 0)
    places = [slot.before for slot in numbers]
    if terms:
        rows, columns, weights = zip(*terms, strict=True)
        bounds = [(least, None) for least in places + [0] * (len(costs) - len(places))]
        matrix = coo_array((weights, (rows, columns)), shape=(len(ceilings), len(costs)))
        places = linprog(costs, matrix, ceilings, bounds=bounds).x.tolist()
    for slot, place in zip(numbers, places, strict=False):
        slot.at = place
