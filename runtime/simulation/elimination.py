"""Plans the implicit solver's sparse LU factorisation and finite differences, from the pattern of a Jacobian."""

import heapq
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count

import numpy as np
from numpy.typing import NDArray

#: For each cell, the other cells that its derivative reads.
Pattern = Mapping[int, set[int]]
#: The arrays of a `LinearSystem` that depend on the pattern alone.
Plan = dict[str, NDArray[np.int64]]
#: The most entries of the factors, which take 256 bytes each in a full batch, and multiplications to find them.
MOST_ENTRIES, MOST_WORK = 1_000_000, 50_000_000


class TooDense(Exception):
    """A Jacobian's factors would take too much memory or time."""


def _eliminate(
    pattern: Pattern, priority: Callable[[int, int], int]
) -> Iterator[tuple[int, set[int], set[int]]]:
    """Yield each cell as it is eliminated, with the remaining cells that it reads and those that read it.

    The next cell is the one of least `priority`, given the cell and the multiplications that it would take.
    """
    reads = {cell: set(others) for cell, others in pattern.items()}
    readers: dict[int, set[int]] = {cell: set() for cell in pattern}
    for cell, others in reads.items():
        for other in others:
            readers[other].add(cell)

    def key(cell: int) -> tuple[int, int]:
        """Return a cell's place in the queue."""
        return priority(cell, len(reads[cell]) * len(readers[cell])), cell

    queue, entries, work = sorted(map(key, pattern)), 0, 0
    while queue:
        item = heapq.heappop(queue)
        if (cell := item[1]) not in reads or item != key(cell):
            continue
        upper, lower = reads.pop(cell), readers.pop(cell)
        entries, work = entries + len(upper) + len(lower) + 1, work + len(upper) * len(lower)
        if entries > MOST_ENTRIES or work > MOST_WORK:
            raise TooDense
        for links, neighbours, gained in ((reads, lower, upper), (readers, upper, lower)):
            for other in neighbours:
                links[other] |= gained
                links[other] -= {cell, other}
        for other in upper | lower:
            heapq.heappush(queue, key(other))
        yield cell, upper, lower


def elimination_order(pattern: Pattern, later_stages: Sequence[int]) -> list[int]:
    """Return an order of the cells that keeps the factors sparse, by Markowitz's rule.

    The `later_stages` of dwell times come first, from the last one back, and have no say in the order of the other
    cells. A run's arithmetic is then the same however many stages the other runs of its batch need.
    """
    later = set(later_stages)
    rest = {cell: others - later for cell, others in pattern.items() if cell not in later}
    return [*reversed(later_stages), *(cell for cell, _, _ in _eliminate(rest, lambda _, work: work))]


def _colours(readers: Mapping[int, list[int]]) -> list[list[int]]:
    """Return the cells in groups, such that no derivative reads two cells of one group."""
    groups: list[list[int]] = []
    taken: dict[int, set[int]] = {cell: set() for cell in readers}
    for cell in sorted(readers, key=lambda cell: -len(readers[cell])):
        if readers[cell]:
            barred = set().union(*(taken[row] for row in readers[cell]))
            colour = next(colour for colour in count() if colour not in barred)
            groups += [[]] * (colour == len(groups))
            groups[colour].append(cell)
            for row in readers[cell]:
                taken[row].add(colour)
    return groups


def plan(pattern: Pattern, order: Sequence[int], constant: set[int], positions: NDArray[np.int64]) -> Plan:
    """Return the arrays with which kernels find and factorise a Jacobian, eliminating the cells in this `order`.

    The rows of the cells in `constant` are left at zero, and `positions` has each cell's place in memory. Raises
    `TooDense` if the factors would be too large.
    """
    rank = {cell: row for row, cell in enumerate(order)}
    columns = {cell: [cell] for cell in order}
    for cell, upper, lower in _eliminate(pattern, lambda cell, _: rank[cell]):
        columns[cell] += upper
        for other in lower:
            columns[other].append(cell)
    pairs = [(cell, other) for cell in order for other in sorted(columns[cell], key=rank.__getitem__)]
    entry = {pair: place for place, pair in enumerate(pairs)}
    readers: dict[int, list[int]] = {cell: [] for cell in order}
    for cell in order:
        for other in (cell, *pattern[cell]) if cell not in constant else ():
            readers[other].append(cell)
    groups = _colours(readers)
    row_of, at = np.zeros(positions.max(initial=0) + 1, np.int64), positions.tolist()
    row_of[positions[list(order)]] = range(len(order))
    arrays = {
        "row_start": np.cumsum([0, *(len(columns[cell]) for cell in order)]),
        "diagonal": [entry[cell, cell] for cell in order],
        "column": [at[other] for _, other in pairs],
        "row_of": row_of,
        "member_start": np.cumsum([0, *map(len, groups)]),
        "members": [at[cell] for group in groups for cell in group],
        "entry_start": np.cumsum([0, *(sum(len(readers[cell]) for cell in group) for group in groups)]),
        "entries": [
            (entry[row, cell], at[row]) for group in groups for cell in group for row in readers[cell]
        ],
    }
    return {name: np.array(values, np.int64) for name, values in arrays.items()}
