"""`count` flows: a scheduled number of people, taken in order of priority and within the flow's limits."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import ONE, ZERO, Expr, Op
from epiloom.compiler.ir.model import Flow
from epiloom.compiler.lowering.builder import BlockBuilder
from epiloom.compiler.lowering.draws import ExpectedDraws, Population, not_negative
from epiloom.compiler.lowering.kernel_ir import Array
from epiloom.compiler.lowering.naming import by_axes
from epiloom.compiler.lowering.transfers import flow_bounds_check, move_name, source_people

# What rounding leaves of a population or an allowance that has been used up.
_NEGLIGIBLE = ex.number(1e-9)

_ALLOCATION_NOTE = (
    "Allocate the count in rounds. A cell is open while it has people, and the count and every limit have room. Each "
    "round offers what is left to the open cells by their size, and cuts the offer to each limit in turn."
)


@dataclass(frozen=True)
class FlowLimit:
    """One `limit` of a flow: its ceiling, and the accumulator of the people moved under it."""

    ceiling: Expr
    used: Array


def read_limits(block: BlockBuilder, flow: Flow, used: list[Array]) -> list[FlowLimit]:
    """Add the statements that read and check a flow's `limit` clauses, and return a `FlowLimit` for each.

    If the list `used` is empty, it is filled with a new accumulator for each limit, so that several blocks can
    share them.
    """
    if not used:
        for limit in flow.limits:
            name = f"{flow.name} moved {by_axes(limit.axes)}"
            used.append(block.ctx.array("y", name, limit.axes, "people moved so far"))
    checks = (flow_bounds_check(flow, block.read(limit), limit, "a limit") for limit in flow.limits)
    return [
        FlowLimit(block.checked_snapshot(f"{flow.name} limit {by_axes(array.axes)}", c), array)
        for c, array in zip(checks, used, strict=True)
    ]


def take_count(
    people: ExpectedDraws, flow: Flow, wanted: Expr, flow_limits: list[FlowLimit]
) -> list[tuple[Expr, Expr]]:
    """Add the statements that choose whom a `count` flow takes: the `wanted` people, as far as they can be had.

    The people in the sources and the flow's limits cap the number, and its priorities say who goes first. The
    result has a pair for each move: the people who leave its source, and the same people by the axes that they gain
    in the target.
    """
    name, ctx = flow.name, people.ctx
    wanted = people.block.snapshot(f"{name} due", people.round_people(name, wanted))
    allowances = [not_negative(people.free_places(each.ceiling) - each.used.load()) for each in flow_limits]
    # The finest first, so that a supply is shared only among those who may take it.
    allowances.sort(key=lambda each: (-len(each.axes), sorted(map(str, each.axes))))
    if flow.moves[0].source is None:
        if _are_nested(allowances):
            wanted = _cap_in_proportion(people, name, wanted, *allowances)
        else:
            wanted = _allocate_arrivals(people, name, wanted, allowances)
        return [(wanted, wanted)]
    populations = [
        Population(move_name(flow, move), source_people(ctx, move), move.domain, {}) for move in flow.moves
    ]
    axes = ex.union(wanted.axes, (axis for axis, _ in flow.priorities), *(each.axes for each in allowances))
    if allowances or flow.priorities or flow.spread:
        present = people.sum_populations(f"{name} eligible", ex.without(axes, flow.spread), populations)
        if axes == wanted.axes and _are_nested([present.load(), *allowances]):
            wanted = _cap_in_proportion(people, name, wanted, present.load(), *allowances)
        else:
            wanted = _allocate_in_rounds(people, flow, wanted, present, allowances, axes)
    return people.pick_and_spread(name, wanted, flow.spread, populations)


def _are_nested(ceilings: list[Expr]) -> bool:
    """Return whether each ceiling has all the axes of the next.

    If so, one pass is enough: no cut can free room under an earlier ceiling for a cell that could use it.
    """
    return all(set(finer.axes) >= set(coarser.axes) for finer, coarser in pairwise(ceilings))


def _allocate_arrivals(people: ExpectedDraws, name: str, wanted: Expr, allowances: list[Expr]) -> Expr:
    """Return how many arrive from outside under limits that are not nested.

    What one limit turns away leaves room under the others, so it is offered again.
    """
    block = people.block
    left, *allowed = (block.store(f"{name} left", each) for each in (wanted, *allowances))
    taken = block.store(f"{name} taken", ex.repeat(ZERO, wanted.axes))
    waiting = people.ctx.array("w", f"{name} open", wanted.axes)

    def offer() -> Expr:
        """Return this round's arrivals, cut to each limit."""
        return _cap_in_proportion(people, name, waiting.load(), *(each.load() for each in allowed))

    return _allocation_loop(block, waiting, left.load(), [left, *allowed], offer, taken)


def _allocation_loop(
    block: BlockBuilder,
    waiting: Array,
    candidates: Expr,
    balances: list[Array],
    offer: Callable[[], Expr],
    taken: Array,
    listed: Expr = ONE,
) -> Expr:
    """Add a loop that allocates people in rounds, and return the total `taken`.

    Each round sets `waiting` to the `candidates` in `listed` cells for whom every balance is positive. It then
    takes what `offer` returns from each balance. The loop ends when nobody is waiting.
    """

    def find_open() -> Expr:
        """Fill `waiting`, and return the number of people in it."""
        has_room = (ex.apply(Op.GREATER, each.load(), _NEGLIGIBLE) for each in balances)
        block.assign(waiting, ex.choose(ex.all_of([listed, *has_room]), candidates))
        return ex.sum_to(waiting.load(), ())

    def serve() -> None:
        """Add one round's offer to those taken, and subtract it from the balances."""
        offered = offer()
        block.assign(taken, offered, "+=")
        for array in balances:
            block.assign(array, offered, "-=")

    block.repeat(find_open, serve, _ALLOCATION_NOTE)
    return taken.load()


def _cap_in_proportion(people: ExpectedDraws, name: str, offered: Expr, *ceilings: Expr) -> Expr:
    """Return `offered` cut to each ceiling in turn, with each cut shared among the cells by their size."""
    for ceiling in ceilings:
        # The names of random draws key their streams, so they stay as they were released.
        cap = name if people.ctx.is_random else f"{name} cap {by_axes(ceiling.axes)}"
        (offered,) = people.pick(cap, ceiling, [Population(f"{cap} allowed", offered, {}, {})])
    return offered


def _allocate_in_rounds(
    people: ExpectedDraws, flow: Flow, wanted: Expr, present: Array, allowances: list[Expr], axes: ex.Axes
) -> Expr:
    """Return how many people a count takes from each cell, under priorities or limits that are not nested.

    Each round serves the first labels that can still take anyone. It uses up the count, or closes some cell.
    """
    block, name = people.block, flow.name
    left = block.store(f"{name} count left", wanted)
    allowed = [block.store(f"{name} allowance {by_axes(each.axes)}", each) for each in allowances]
    taken = block.store(f"{name} taken", ex.repeat(ZERO, axes))
    rank, listed, ranks = ZERO, ONE, 1
    for axis, labels in flow.priorities:
        places = tuple(ex.number(labels.index(label) if label in labels else 0) for label in range(axis.size))
        place = ex.Expr(Op.TABLE, places, (axis,), axis)
        rank = place if rank == ZERO else rank * ex.number(len(labels)) + place
        listed, ranks = ex.all_of([listed, ex.among(axis, labels)]), ranks * len(labels)
    if flow.priorities:
        rank, listed = ex.named(f"{name} priority", rank), ex.named(f"{name} eligible mask", listed)
    waiting = people.ctx.array("w", f"{name} open", axes)

    def offer() -> Expr:
        """Return the people served in one round."""
        if flow.priorities:
            note = f"Find the first priority that is open: 0 is served first, and {ranks} means none."
            first = block.store(f"{name} first priority", ex.repeat(ex.number(ranks), wanted.axes), note=note)
            is_open = ex.apply(Op.GREATER, waiting.load(), ZERO)
            block.assign(first, ex.choose(is_open, rank, ex.number(ranks)), "min")
            served = ex.choose(ex.apply(Op.EQUAL, rank, first.load()), waiting.load())
            block.assign(waiting, served, note="Serve only the first open priority.")
        (offered,) = people.pick(name, left.load(), [Population(f"{name} offered", waiting.load(), {}, {})])
        if flow.spread:
            # Each label that people gain asks for all that it is due, even of fewer people. So where they run
            # short, the labels keep their proportions.
            there = block.store(f"{name} there", ex.sum_to(waiting.load(), wanted.axes)).load()
            excess = ex.choose(ex.apply(Op.GREATER, there, ZERO), not_negative(left.load() - there))
            others = ex.without(axes, wanted.axes)
            more = people.spread(f"{name} excess", excess, waiting.load(), others, {})
            offered = block.store(f"{name} asked", offered + more).load()
        ceilings = ([present] if flow.spread else []) + allowed
        return _cap_in_proportion(people, name, offered, *(each.load() for each in ceilings))

    return _allocation_loop(block, waiting, present.load(), [left, present, *allowed], offer, taken, listed)
