"""Chooses how to vectorise a loop nest of a single run, so that every cell gets the same bits as without vectors.

One loop becomes the innermost, and each statement works on several of its turns at once. That is safe for an array
whose cells each belong to one turn. A sum along the loop is not: its terms are calculated as vectors, and then added
one at a time in the order written.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.kernel_syntax import Access, Application, Assignment, Check, Integer, Loop, parts
from epiloom.runtime.native.memory_layout import padded

_NARROWEST = 4
#: The most terms of sums that may wait on the stack.
MOST_TERMS = 8192


@dataclass(frozen=True)
class VectorPlan:
    """A loop nest, divided at the loop that is vectorised."""

    outer: Sequence[Loop]
    along: Loop
    inner: Sequence[Loop]
    statements: Sequence[Assignment | Check]
    #: The statements that are repeated one cell at a time, after the vectors, and whether their terms are stored.
    #: A term that is not is a cell which the nest does not change.
    in_order: dict[Assignment, bool]
    #: Those that add to a cell to which the turn before also adds. They must follow the others.
    postponed: set[Assignment]

    @property
    def span(self) -> range:
        """The values of the vectorised loop's variable, from the lowest."""
        return (self.along.span or range(0))[:: self.along.step]

    @property
    def terms(self) -> int:
        """How many doubles are stored for each statement whose terms are stored."""
        return math.prod(len(loop.span or ()) for loop in self.inner) * padded(len(self.span))


def stride_along(access: Access, variable: str) -> int:
    """Return the doubles between the cells that an access reaches in successive turns of a loop."""
    strides = access.field.block.layout.strides(access.field.name)
    return sum(stride for stride, at in zip(strides, access.index, strict=True) if at.base == variable)


def plan_vectors(nest: Loop) -> VectorPlan | None:
    """Return the fastest safe plan for a loop nest, or None if there is none that is clearly faster than scalars."""
    loops = [nest]
    while len(loops[-1].body) == 1 and isinstance(loops[-1].body[0], Loop):
        loops.append(loops[-1].body[0])
    statements = [each for each in loops[-1].body if isinstance(each, Assignment | Check)]
    if len(statements) < len(loops[-1].body):
        return None
    uses: dict[tuple[str, str], list[tuple[Access, Assignment | Check | None]]] = defaultdict(list)
    for each in statements:
        for access in (part for part in parts(each.value) if isinstance(part, Access)):
            uses[access.array].append((access, None))
        if isinstance(each.target, Access):
            uses[each.target.array].append((each.target, each))
    if any(access.field.block.layout.lanes > 1 for used in uses.values() for access, _ in used):
        return None
    written = {array: used for array, used in uses.items() if any(writer for _, writer in used)}
    plans = [_plan(loops, place, statements, written) for place in reversed(range(len(loops)))]
    best = min(filter(None, plans), key=_cost, default=None)
    return best if best and _cost(best) < 0.75 * sum(map(_work, statements)) else None


def _plan(
    loops: Sequence[Loop],
    place: int,
    statements: Sequence[Assignment | Check],
    written: dict[tuple[str, str], list[tuple[Access, Assignment | Check | None]]],
) -> VectorPlan | None:
    """Return the plan that vectorises the loop at `place`, or None if that is unsafe.

    `written` has the uses of each array that the nest writes: the access, and its statement if that is the write.
    """
    along, inner = loops[place], loops[place + 1 :]
    if along.labels or len(along.span or ()) < _NARROWEST:
        return None
    if any(loop.span is None for loop in inner):
        return None
    in_order, postponed = set[Assignment](), set[Assignment]()
    for used in written.values():
        if all(isinstance(writer, Check) for _, writer in used):
            continue
        # At each position of the index, what the accesses have there.
        columns = [set(column) for column in zip(*(access.index for access, _ in used), strict=True)]
        if any(len(column) == 1 and at.base == along.variable for column in columns for at in column):
            continue
        writers = [writer for _, writer in used if isinstance(writer, Assignment)]
        offsets = _offsets([access for access, _ in used], columns, along, inner)
        if offsets and along.step < 0 and offsets == sorted(offsets):
            # The turn that reaches a cell first also does so in an earlier statement.
            continue
        if len(writers) < len(used):
            return None
        if offsets and along.step > 0:
            postponed.update(writer for writer, offset in zip(writers, offsets, strict=True) if offset == 0)
        else:
            in_order.update(writers)
    is_stored = {
        each: not isinstance(each.value, Access) or each.value.array in written
        for each in statements
        if isinstance(each, Assignment) and each in in_order
    }
    plan = VectorPlan(loops[:place], along, inner, statements, is_stored, postponed)
    return plan if plan.terms * sum(is_stored.values()) <= MOST_TERMS else None


def _offsets(
    accesses: Sequence[Access], columns: Sequence[set[Integer]], along: Loop, inner: Sequence[Loop]
) -> list[int]:
    """Return 0 for each access to a turn's own cell and 1 for each to the next, or nothing if they differ otherwise."""
    same = {at.base for column in columns if len(column) == 1 for at in column}
    if all(loop.variable in same and not loop.labels for loop in inner):
        for position, column in enumerate(columns):
            if column == {Integer(0, along.variable), Integer(1, along.variable)}:
                return [access.index[position].offset for access in accesses]
    return []


def _work(statement: Assignment | Check) -> int:
    """Return the number of operations, loads and stores in a statement."""
    return 1 + sum(isinstance(part, Access | Application) for part in parts(statement.value))


def _cost(plan: VectorPlan) -> float:
    """Return a plan's rough number of instructions for each turn of the nest."""
    cost, share = 0.0, -(-len(plan.span) // WIDTH) / len(plan.span)
    for each in plan.statements:
        if isinstance(each, Assignment) and each in plan.in_order:
            cost += 2
            if not plan.in_order[each]:
                continue
        accesses = (part for part in (each.target, *parts(each.value)) if isinstance(part, Access))
        # Cells that are not side by side are loaded and stored one at a time.
        scattered = sum(stride_along(access, plan.along.variable) > 1 for access in accesses)
        cost += share * _work(each) + 1.5 * scattered
    return cost
