"""A layered layout of a connected directed graph (Sugiyama, Tagawa and Toda 1981).

Nodes take the even layers. An edge has a slot in every layer that it crosses, and one of them holds its label, so
nothing is drawn over anything else. The caller chooses whether layers are rows or columns.
"""

import random
from bisect import bisect_right, insort
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import networkx as nx

Edge = tuple[int, int]

#: The slots of all attempts together are limited, which bounds the time that a large model takes.
_SLOT_BUDGET, _MOST_ATTEMPTS = 8000, 60


@dataclass(eq=False)
class Slot:
    """A place in one layer, for a node or for an edge that crosses the layer (a dummy node).

    Attributes:
        above: The slots that it is joined to in the layer before.
        below: Those in the layer after.
        position: Its place along its layer: first as a rank, then as a distance.
        before: The room that it needs along the layer, before `position`.
        after: Likewise, after `position`.
        depth: The room that it needs across the layer.
    """

    layer: int
    is_node: bool = False
    above: list["Slot"] = field(default_factory=list)
    below: list["Slot"] = field(default_factory=list)
    position: float = 0.0
    before: float = 0.0
    after: float = 0.0
    depth: float = 0.0


@dataclass(frozen=True)
class Layering:
    """A graph's slots, ordered within their layers.

    Attributes:
        nodes: The slot of each node, by its number.
        paths: For each edge, its slots from source to target, both included.
    """

    layers: list[list[Slot]]
    nodes: list[Slot]
    paths: list[list[Slot]]


def arrange(count: int, edges: Sequence[Edge]) -> Layering:
    """Assign `count` nodes and their edges to layers, and order each layer. Node 0 is where reading starts.

    Returns the best of several attempts, by its crossings, size and backward edges.
    """
    # Seeded, so that a spec always gives the same picture.
    generator = random.Random(0)
    best, best_cost, spent = None, float("inf"), 0
    for attempt in range(_MOST_ATTEMPTS):
        shuffled = list(edges)
        if attempt:
            generator.shuffle(shuffled)
        ranks = _assign_ranks(count, _remove_cycles(count, shuffled, passes=attempt % 3))
        layering = _build_layers(ranks, edges)
        for layer in layering.layers if attempt else ():
            generator.shuffle(layer)
        crossings = _reduce_crossings(layering.layers)
        slots = sum(map(len, layering.layers))
        backward = sum(ranks[source] > ranks[target] for source, target in edges)
        cost = crossings + slots / 10 + len(layering.layers) / 2 + 3 * backward
        if cost < best_cost:
            best, best_cost = layering, cost
        spent += slots
        if spent > _SLOT_BUDGET or not (crossings or backward):
            break
    assert best is not None
    return best


def _remove_cycles(count: int, edges: list[Edge], passes: int) -> list[Edge]:
    """Return the edges with a few reversed, so that they form no cycle.

    Nodes are ordered by a depth-first search. Each of `passes` then moves every node to its best place in that
    order.
    """
    graph = nx.empty_graph(count, nx.DiGraph)
    graph.add_edges_from(edges)
    order = list(nx.dfs_postorder_nodes(graph))[::-1]
    for node in passes * [node for node in order if node]:
        old_place = order.index(node)
        order.remove(node)
        # How many more edges point backward for each node that this one is put after.
        changes = (graph.has_edge(node, other) - graph.has_edge(other, node) for other in order)
        backward = [0, *accumulate(changes)]
        # Nothing moves ahead of the start.
        allowed = [old_place, *range(order.index(0) + 1, count)]
        order.insert(min(allowed, key=backward.__getitem__), node)
    place = {node: place for place, node in enumerate(order)}
    return [(a, b) if place[a] < place[b] else (b, a) for a, b in edges]


def _assign_ranks(count: int, edges: list[Edge]) -> list[int]:
    """Return each node's rank in an acyclic graph: as early as it can be, or later if that shortens its edges in
    all.
    """
    graph = nx.empty_graph(count, nx.MultiDiGraph)
    graph.add_edges_from(edges)
    order, ranks = list(nx.topological_sort(graph)), [0] * count
    for node in order:
        ranks[node] = max((ranks[other] + 1 for other in graph.pred[node]), default=0)
    for node in reversed(order):
        if graph.out_degree(node) > graph.in_degree(node):
            ranks[node] = min(ranks[other] for other in graph.succ[node]) - 1
    return ranks


def _build_layers(ranks: list[int], edges: Sequence[Edge]) -> Layering:
    """Return the layers for nodes of these ranks, with a slot for each edge in every layer that it crosses."""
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


def _reduce_crossings(layers: list[list[Slot]]) -> int:
    """Reorder each layer in place by the barycentre heuristic, and return the number of crossings left."""
    for layer in layers:
        _renumber(layer)
    best, fewest = [list(layer) for layer in layers], _count_crossings(layers)
    for sweep in range(8):
        if not fewest:
            break
        down = sweep % 2 == 0
        for layer in layers if down else reversed(layers):
            keys = {slot: _barycentre(slot.above if down else slot.below, slot.position) for slot in layer}
            layer.sort(key=keys.__getitem__)
            _renumber(layer)
        for layer in layers:
            _swap_neighbours(layer)
        if (crossings := _count_crossings(layers)) < fewest:
            best, fewest = [list(layer) for layer in layers], crossings
    layers[:] = best
    return fewest


def _renumber(layer: list[Slot]) -> None:
    """Set each slot's `position` to its rank in the layer."""
    for place, slot in enumerate(layer):
        slot.position = place


def _barycentre(slots: list[Slot], otherwise: float) -> float:
    """Return the mean position of the slots, or `otherwise` if there are none."""
    return sum(slot.position for slot in slots) / len(slots) if slots else otherwise


def _swap_neighbours(layer: list[Slot]) -> None:
    """Swap adjacent slots of a layer wherever that leaves fewer crossings, in one pass."""
    for place in range(len(layer) - 1):
        first, second = layer[place : place + 2]
        sides = ((first.above, second.above), (first.below, second.below))
        ends = [(a.position, b.position) for ours, theirs in sides for a in ours for b in theirs]
        if sum(a > b for a, b in ends) > sum(a < b for a, b in ends):
            layer[place : place + 2] = second, first
            first.position, second.position = second.position, first.position


def _count_crossings(layers: list[list[Slot]]) -> int:
    """Return the number of pairs of edges that cross between adjacent layers."""
    total = 0
    for layer in layers:
        ends: list[float] = []
        for end in (end for slot in layer for end in sorted(lower.position for lower in slot.below)):
            total += len(ends) - bisect_right(ends, end)
            insort(ends, end)
    return total


def assign_positions(layers: list[list[Slot]], gap: float) -> None:
    """Set each slot's distance along its layer, keeping their order and `gap` between them, with straight edges.

    It solves the linear program of Gansner, Koutsofios, North and Vo (1993), which minimises sideways travel.
    """
    from scipy.optimize import linprog
    from scipy.sparse import coo_array

    numbers = {slot: number for number, slot in enumerate(slot for layer in layers for slot in layer)}
    # A slight pull towards the edge of the page closes gaps that nothing else would.
    costs = [1e-3] * len(numbers)
    terms: list[tuple[int, int, float]] = []
    ceilings: list[float] = []

    def at_most(ceiling: float, *weights: tuple[int, float]) -> None:
        """Add the constraint that a weighted sum of unknowns is at most `ceiling`."""
        terms.extend((len(ceilings), unknown, weight) for unknown, weight in weights)
        ceilings.append(ceiling)

    def pull(first: Slot, second: Slot, cost: float, allowance: float) -> None:
        """Add a cost for each unit of sideways distance between two slots, beyond `allowance`."""
        for a, b in ((first, second), (second, first)):
            at_most(allowance, (numbers[a], 1), (numbers[b], -1), (len(costs), -1))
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
        slot.position = place
