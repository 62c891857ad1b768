"""The two searches of a directed graph that every check makes. networkx does the rest, but takes long to import."""

import heapq
from collections.abc import Collection, Iterable, Mapping


def reachable(successors: Mapping[str, Iterable[str]], roots: Iterable[str]) -> set[str]:
    """Return the roots and every node that a path from one of them reaches."""
    reached = set(roots)
    pending = list(reached)
    while pending:
        found = set(successors.get(pending.pop(), ())) - reached
        reached |= found
        pending += found
    return reached


def topological_order(predecessors: Mapping[str, Collection[str]]) -> list[str]:
    """Return the keys so that each follows those of its predecessors that are keys, and otherwise as given.

    A node on a cycle is left out, and so is any that follows from one.
    """
    nodes = list(predecessors)
    successors: dict[str, list[int]] = {node: [] for node in nodes}
    waiting = [0] * len(nodes)
    for index, node in enumerate(nodes):
        for before in filter(successors.__contains__, predecessors[node]):
            successors[before].append(index)
            waiting[index] += 1
    ready, order = [index for index, count in enumerate(waiting) if not count], []
    while ready:
        order.append(node := nodes[heapq.heappop(ready)])
        for index in successors[node]:
            waiting[index] -= 1
            if not waiting[index]:
                heapq.heappush(ready, index)
    return order
