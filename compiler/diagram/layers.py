"""A layered layout of a connected directed graph (Sugiyama, Tagawa and Toda 1981).

Nodes take the even layers. An edge has a slot in every layer that it crosses, and one of them holds its label,
so nothing is ever drawn over anything else. Whether layers are rows or columns is the caller's choice.
"""

import random
from bisect import bisect_right, insort
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import networkx as nx

Edge = tuple[int, int]

#: Slots times attempts. It bounds the time that a large model takes.
_EFFORT, _MOST_ATTEMPTS = 6000, 40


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
        ranks = _ranks(count, _forward(count, tried))
        layering = _slots(ranks, edges)
        for layer in layering.layers if attempt else ():
            chance.shuffle(layer)
        crossings = _untangle(layering.layers)
        slots = sum(map(len, layering.layers))
        backward = sum(ranks[source] > ranks[target] for source, target in edges)
        cost = crossings + slots / 10 + len(layering.layers) / 2 + 2 * backward
        if cost < lowest:
            best, lowest = layering, cost
        spent += slots
        if spent > _EFFORT or not (crossings or backward):
            break
    assert best is not None
    return best


def _forward(count: int, edges: list[Edge]) -> list[Edge]:
    """The edges, with those turned round that close a circle in a depth-first walk."""
    graph: nx.DiGraph[int] = nx.DiGraph()
    graph.add_nodes_from(range(count))
    graph.add_edges_from(edges)
    finished = {node: place for place, node in enumerate(nx.dfs_postorder_nodes(graph))}
    return [(a, b) if finished[a] > finished[b] else (b, a) for a, b in edges]


def _ranks(count: int, edges: list[Edge]) -> list[int]:
    """Each node as early as it can be; then moved down wherever that shortens more edges than it stretches."""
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
    """Sorts each layer by its neighbours' places, down and up in turn. Returns the crossings that are left."""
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
    """Gives each slot its distance along its layer, keeping their order and pulling edges straight."""
    rounds = max(4, min(120, 20 * _EFFORT // sum(map(len, layers))))
    for layer in layers:
        _settle(layer, [(0.0, 1.0)] * len(layer), gap)
    for turn in range(rounds):
        # Weights that fall with distance make a few edges bend a lot, rather than all of them a little.
        softness = 200 * (1 - turn / rounds) ** 3 + 0.5
        for layer in layers if turn % 2 else reversed(layers):
            _settle(layer, [_wish(slot, softness) for slot in layer], gap)
    least = min(layer[0].at - layer[0].before for layer in layers if layer)
    for slot in (slot for layer in layers for slot in layer):
        slot.at -= least


def _wish(slot: Slot, softness: float) -> tuple[float, float]:
    """Where its neighbours pull a slot, and how hard."""
    pulls = [
        (other.at, (1 if slot.is_node or other.is_node else 3) / (abs(other.at - slot.at) + softness))
        for other in slot.above + slot.below
    ] or [(slot.at, 1.0)]
    weight = sum(pull for _, pull in pulls)
    return sum(at * pull for at, pull in pulls) / weight, weight


def _settle(layer: list[Slot], wishes: list[tuple[float, float]], gap: float) -> None:
    """The nearest places to those wished for at which nothing overlaps, by pooling adjacent violators."""
    offsets = [0.0]
    for first, second in pairwise(layer):
        offsets.append(offsets[-1] + first.after + gap + second.before)
    pools: list[tuple[float, float, int]] = []
    for (wish, weight), offset in zip(wishes, offsets, strict=False):
        at, size = wish - offset, 1
        while pools and pools[-1][0] > at:
            other_at, other_weight, other_size = pools.pop()
            at = (at * weight + other_at * other_weight) / (weight + other_weight)
            weight, size = weight + other_weight, size + other_size
        pools.append((at, weight, size))
    starts = (at for at, _, size in pools for _ in range(size))
    for slot, start, offset in zip(layer, starts, offsets, strict=False):
        slot.at = start + offset
