"""`count` flows: a scheduled number of people, taken in order of priority and within the limits."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import ONE, ZERO, Expr, Op
from epiloom.compiler.ir.model import Flow
from epiloom.compiler.lowering.builder import BlockBuilder
from epiloom.compiler.lowering.draws import Expected, Pool, not_negative
from epiloom.compiler.lowering.kernel_ir import Array
from epiloom.compiler.lowering.transfers import Transfer, bounded, move_name, people_at

# What rounding leaves of a pool or an allowance that has been used up.
_NOBODY = ex.number(1e-9)


@dataclass(frozen=True)
class Quota:
    """A `limit`, and the running total that it caps."""

    ceiling: Expr
    used: Array


def read_quotas(section: BlockBuilder, flow: Flow, used: list[Array]) -> list[Quota]:
    """`used` is filled on the first call, so that a flow has its running totals once."""
    if not used:
        used += [section.ctx.array("y", f"{flow.name} so far", limit.axes) for limit in flow.limits]
    checks = (bounded(flow, section.read(limit), limit, "a limit") for limit in flow.limits)
    return [
        Quota(section.checked(f"{flow.name} limit", c), array) for c, array in zip(checks, used, strict=True)
    ]


def spend(
    section: BlockBuilder, arrays: list[Array], parcels: list[Transfer], from_zero: bool = False
) -> None:
    for array in arrays:
        for parcel in parcels:
            add = section.accumulate if from_zero else section.assign
            add(array, parcel.people, "+=", domain=parcel.move.domain)


def take(people: Expected, flow: Flow, wanted: Expr, quotas: list[Quota]) -> list[tuple[Expr, Expr]]:
    """For each move: who leaves the source, and the same people by the axes that they gain."""
    name, ctx = flow.name, people.ctx
    wanted = people.section.keep(f"{name} due", people.whole(name, wanted))
    allowances = [not_negative(people.room(quota.ceiling) - quota.used.load()) for quota in quotas]
    # The finest first, so that a supply is shared only among those who may take it.
    allowances.sort(key=lambda each: (-len(each.axes), sorted(map(str, each.axes))))
    if flow.moves[0].source is None:
        if _are_nested(allowances):
            wanted = _capped(people, name, wanted, *allowances)
        else:
            wanted = _arrivals_in_rounds(people, name, wanted, allowances)
        return [(wanted, wanted)]
    pools = [Pool(move_name(flow, move), people_at(ctx, move), move.domain, {}) for move in flow.moves]
    axes = ex.union(wanted.axes, (axis for axis, _ in flow.priorities), *(each.axes for each in allowances))
    if allowances or flow.priorities or flow.spread:
        present = people.pooled(f"{name} eligible", ex.without(axes, flow.spread), pools)
        if axes == wanted.axes and _are_nested([present.load(), *allowances]):
            wanted = _capped(people, name, wanted, present.load(), *allowances)
        else:
            wanted = _in_rounds(people, flow, wanted, present, allowances, axes)
    return people.deal(name, wanted, flow.spread, pools)


def _are_nested(ceilings: list[Expr]) -> bool:
    """If so, one pass is enough: no cut can free room under an earlier ceiling for a cell that could use it."""
    return all(set(finer.axes) >= set(coarser.axes) for finer, coarser in pairwise(ceilings))


def _arrivals_in_rounds(people: Expected, name: str, wanted: Expr, allowances: list[Expr]) -> Expr:
    """What one limit turns away leaves room under the others, which is offered again."""
    section = people.section
    left, *allowed = (section.store(f"{name} left", each) for each in (wanted, *allowances))
    taken = section.store(f"{name} taken", ex.repeat(ZERO, wanted.axes))
    waiting = people.ctx.array("w", f"{name} open", wanted.axes)

    def offer() -> Expr:
        return _capped(people, name, waiting.load(), *(each.load() for each in allowed))

    return _until_closed(section, waiting, left.load(), [left, *allowed], offer, taken)


def _until_closed(
    section: BlockBuilder,
    waiting: Array,
    candidates: Expr,
    balances: list[Array],
    offer: Callable[[], Expr],
    taken: Array,
    listed: Expr = ONE,
) -> Expr:
    """`waiting` is the `candidates` who have room in every balance. Offers are taken until there are none."""

    def find_open() -> Expr:
        has_room = (ex.apply(Op.GREATER, each.load(), _NOBODY) for each in balances)
        section.assign(waiting, ex.choose(ex.all_of([listed, *has_room]), candidates))
        return ex.sum_to(waiting.load(), ())

    def serve() -> None:
        offered = offer()
        section.assign(taken, offered, "+=")
        for array in balances:
            section.assign(array, offered, "-=")

    section.repeat(find_open, serve)
    return taken.load()


def _capped(people: Expected, name: str, offered: Expr, *ceilings: Expr) -> Expr:
    for ceiling in ceilings:
        (offered,) = people.pick(name, ceiling, [Pool(f"{name} allowed", offered, {}, {})])
    return offered


def _in_rounds(
    people: Expected, flow: Flow, wanted: Expr, present: Array, allowances: list[Expr], axes: ex.Axes
) -> Expr:
    """Each round serves the first labels that can still take anyone. It ends the count, or closes some cell."""
    section, name = people.section, flow.name
    left = section.store(f"{name} left", wanted)
    allowed = [section.store(f"{name} allowance", allowance) for allowance in allowances]
    taken = section.store(f"{name} taken", ex.repeat(ZERO, axes))
    rank, listed, ranks = ZERO, ONE, 1
    for axis, labels in flow.priorities:
        places = tuple(ex.number(labels.index(label) if label in labels else 0) for label in range(axis.size))
        rank = rank * ex.number(len(labels)) + ex.Expr(Op.TABLE, places, (axis,), axis)
        listed, ranks = ex.all_of([listed, ex.among(axis, labels)]), ranks * len(labels)
    waiting = people.ctx.array("w", f"{name} open", axes)

    def offer() -> Expr:
        if flow.priorities:
            first = section.store(f"{name} first", ex.repeat(ex.number(ranks), wanted.axes))
            section.assign(
                first, ex.choose(ex.apply(Op.GREATER, waiting.load(), ZERO), rank, ex.number(ranks)), "min"
            )
            section.assign(waiting, ex.choose(ex.apply(Op.EQUAL, rank, first.load()), waiting.load()))
        (offered,) = people.pick(name, left.load(), [Pool(f"{name} offered", waiting.load(), {}, {})])
        if flow.spread:
            # Each label that people gain asks for all that it is due, even of fewer people. So where they run
            # short, the labels keep their proportions.
            there = section.store(f"{name} there", ex.sum_to(waiting.load(), wanted.axes)).load()
            excess = ex.choose(ex.apply(Op.GREATER, there, ZERO), not_negative(left.load() - there))
            others = ex.without(axes, wanted.axes)
            more = people.spread(f"{name} excess", excess, waiting.load(), others, {})
            offered = section.store(f"{name} asked", offered + more).load()
        ceilings = ([present] if flow.spread else []) + allowed
        return _capped(people, name, offered, *(each.load() for each in ceilings))

    return _until_closed(section, waiting, present.load(), [left, present, *allowed], offer, taken, listed)
