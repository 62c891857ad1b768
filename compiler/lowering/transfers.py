"""People on their way: the branches of a flow, and the sums over them that a spec can read."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.dwell_times import DwellTable, EntryTiming
from epiloom.compiler.ir.expr import ONE, ZERO, Axis, Cells, Domain, Expr, FlowRef, Next, Op, Place, named
from epiloom.compiler.ir.model import Branch, Flow, Model, Move, Resource
from epiloom.compiler.lowering.builder import BlockBuilder, LoweringContext
from epiloom.compiler.lowering.draws import Expected, Pool, not_negative
from epiloom.compiler.lowering.kernel_ir import Array, Check
from epiloom.compiler.semantics.flow_graph import branches_of, source_cells

# A value that should be 0 or 1 may miss it by rounding.
ROUNDING = 1e-9
SHARE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Transfer:
    """The people of one move who take one branch. `people` is zero outside the move's domain."""

    flow: Flow
    move: Move
    branch: Branch
    people: Expr


def bounded(
    flow: Flow, value: Expr, written: Expr, role: str, at_most_one: bool = False, unit: str = ""
) -> Check:
    move = flow.moves[0]
    check = Check(
        value, written.span, -ROUNDING, role=f"{role} of flow `{flow.name}`", bounds="at least 0", unit=unit
    )
    check = replace(check, domain=move.domain, fixed=move.fixed)
    return replace(check, high=1 + ROUNDING, bounds="from 0 to 1") if at_most_one else check


def read_shares(section: BlockBuilder, flow: Flow, when: Expr = ONE) -> list[Expr]:
    """Each branch's share, checked, and scaled so that nobody is lost to rounding."""
    if not flow.shares:
        return [ONE]
    move, kept = flow.moves[0], {}
    for share, _ in flow.shares:
        value = section.read(share)
        kept[share] = section.keep(f"{flow.name} share", value, move.domain)
        check = bounded(
            flow, ex.choose(when if value.reads else ONE, value), share, "a share", at_most_one=True
        )
        section.check(check, kept[share] if when == ONE else None)
    written = ex.sum_of(ex.sum_over(section.read(share), over) for share, over in flow.shares)
    check = Check(
        ex.choose(when if written.reads else ONE, written, ONE),
        flow.shares[0][0].span,
        -1 if flow.has_rest else 1 - SHARE_TOLERANCE,
        1 + SHARE_TOLERANCE,
        flow.name,
        key="shares-above-one" if flow.has_rest else "shares-sum",
        domain=move.domain,
        fixed=move.fixed,
    )
    total = ex.sum_of(ex.sum_over(kept[share], over) for share, over in flow.shares)
    total = section.keep(f"{flow.name} shares", total, move.domain)
    section.check(check, total if when == ONE else None)
    scale = ex.apply(Op.MAX, total, ONE) if flow.has_rest else total
    shares = (not_negative(kept.get(branch.share, ONE - total)) / scale for branch in move.branches)
    return [
        section.keep(
            f"{flow.name} share to {branch.target or 'outside'}",
            ex.choose(when if share.reads else ONE, share),
            move.domain,
        )
        for share, branch in zip(shares, move.branches, strict=True)
    ]


def move_name(flow: Flow, move: Move) -> str:
    return flow.name if len(flow.moves) == 1 else f"{flow.name} from {move.source}"


def people_at(ctx: LoweringContext, move: Move) -> Expr:
    """Those in the move's source as it is now, by stage if it has stages."""
    assert move.source is not None
    return ex.index(ctx.states[move.source].load(), move.fixed)


def keeps_clock(flow: Flow, move: Move, branch: Branch) -> bool:
    return branch.target == move.source and flow.how != "after"


def dispatch(people: Expected, flow: Flow, move: Move, movers: Expr, shares: list[Expr]) -> list[Transfer]:
    stage = people.ctx.stage_axis(move.source)
    may_return = flow.needs is not None and move.fallback is None
    if (
        stage in movers.axes
        and not may_return
        and not any(keeps_clock(flow, move, b) for b in branches_of(move))
    ):
        array = people.ctx.array("w", move_name(flow, move), movers.axes[1:])
        people.section.accumulate(array, movers, domain=move.domain)
        movers = array.load()
    if not flow.shares:
        return [Transfer(flow, move, move.branches[0], movers)]
    names = [f"{move_name(flow, move)} to {branch.target or 'outside'}" for branch in move.branches]
    ways = [(share, branch.spread) for share, branch in zip(shares, move.branches, strict=True)]
    parts = people.split(names, movers, ways, move.domain)
    return [Transfer(flow, move, branch, part) for branch, part in zip(move.branches, parts, strict=True)]


def landings(
    ctx: LoweringContext, parcel: Transfer, entry: EntryTiming = EntryTiming.BOUNDARY
) -> list[tuple[Expr, Place]]:
    """Who lands where in the target's array. Those who begin a stay go to the first stage of `entry`'s chain."""
    move, target, place = parcel.move, parcel.branch.target, parcel.branch.place
    stage = ctx.stage_axis(target)
    if stage is None:
        return [(parcel.people, place)]
    timed = ZERO
    if keeps_clock(parcel.flow, move, parcel.branch):
        # Those who come from cells without a stay have no clock to keep.
        exits = (each for flow in ctx.model.flows.values() if flow.how == "after" for each in flow.moves)
        timed = starts_in([cells_of(each) for each in exits], move)
    found = [(ex.choose(timed, parcel.people), place)] if timed != ZERO else []
    if timed == ONE:
        return found
    entering, entries = ex.choose(ex.negation(timed), parcel.people), ctx.entries.get(str(target), ())
    if entry not in entries[1:]:
        return [*found, (entering, {**place, stage: 0})]
    # The length of a chain is known only with the params, so a table marks where the later ones begin.
    first = Expr(Op.DWELL_TABLE, (), (stage,), DwellTable("entry", entries, chain=entries.index(entry)))
    entering = ex.sum_over(entering, (axis for axis in entering.axes if axis.is_stages))
    return [*found, (entering * named(f"{target} entry stage", first), place)]


def cells_of(move: Move) -> Cells:
    return Cells(move.source or "outside", tuple(source_cells(move).items()))


def _within(cells: Iterable[Cells], state: str | None, place: Place, domain: Domain) -> Expr:
    """Whether those at `place` in `state` are in `cells`, by the axes of their move."""

    def on_axis(to: int | Axis | Next, labels: tuple[int, ...]) -> Expr:
        if isinstance(to, int):
            return ONE if to in labels else ZERO
        axis, shift = (to.axis, 1) if isinstance(to, Next) else (to, 0)
        possible = domain.get(axis, range(axis.size))
        chosen = [label for label in possible if label + shift in labels]
        return ONE if len(chosen) == len(possible) else ex.among(axis, chosen) if chosen else ZERO

    return ex.any_of(
        ex.all_of(on_axis(place.get(axis, axis), labels) for axis, labels in each.chosen)
        for each in cells
        if each.state == state
    )


def starts_in(cells: Iterable[Cells], move: Move) -> Expr:
    return _within(cells, move.source, move.fixed, move.domain)


def ends_in(cells: Iterable[Cells], move: Move, branch: Branch) -> Expr:
    return _within(cells, branch.target, branch.place, move.domain)


def counted(traffic: FlowRef, flow: Flow, move: Move, branch: Branch) -> Expr:
    """Whether those on this branch count towards `traffic`."""
    if traffic.kind == "flow":
        if flow.name != traffic.flow:
            return ZERO
        if not traffic.cells:
            return ONE if traffic.cells is None or branch.target is None else ZERO
        return ends_in(traffic.cells, move, branch)
    assert traffic.cells is not None
    starts, ends = starts_in(traffic.cells, move), ends_in(traffic.cells, move, branch)
    return ex.all_of(
        [ends, ex.negation(starts)] if traffic.kind == "entering" else [starts, ex.negation(ends)]
    )


def contributors(model: Model, traffic: FlowRef) -> Iterator[Flow]:
    for flow in [model.flows[traffic.flow]] if traffic.kind == "flow" else model.flows.values():
        if any(
            counted(traffic, flow, move, branch) != ZERO
            for move in flow.moves
            for branch in branches_of(move)
        ):
            yield flow


def traffic_array(ctx: LoweringContext, node: Expr, suffix: str) -> Array:
    traffic = node.flow_ref
    states = " ".join(cells.state for cells in (traffic.cells or ())[:3])
    name = f"{traffic.flow} to {states or 'outside'}" if traffic.flow else f"{traffic.kind} {states}"
    return ctx.array("w", f"{traffic.flow if traffic.cells is None else name} {suffix}", node.axes)


def gather(section: BlockBuilder, array: Array, traffic: FlowRef, parcels: Iterable[Transfer]) -> Expr:
    for parcel in parcels:
        counts = counted(traffic, parcel.flow, parcel.move, parcel.branch)
        if counts != ZERO:
            place = {"flow": {}, "entering": parcel.branch.place, "leaving": parcel.move.fixed}[traffic.kind]
            with section.ctx.writing(parcel.flow):
                section.accumulate(
                    array, ex.choose(counts, parcel.people), place=place, domain=parcel.move.domain
                )
    section.finish(array)
    return array.load()


def copied(section: BlockBuilder, flow: Flow, parcels: Iterable[Transfer]) -> Expr:
    """The people whom a `copy` flow draws on."""
    assert flow.copies is not None
    array = traffic_array(section.ctx, flow.copies, "copied")
    return ex.index(gather(section, array, flow.copies.flow_ref, parcels), flow.moves[0].fixed)


def changes_bed(resource: Resource, move: Move, branch: Branch) -> tuple[Expr, Expr]:
    """Whether those on a branch take up a place of the resource, and whether they give one up."""
    starts, ends = starts_in(resource.holders, move), ends_in(resource.holders, move, branch)
    keeps = ZERO
    if ZERO not in (starts, ends):
        pairs = ((move.fixed.get(axis, axis), branch.place[axis]) for axis in resource.capacity.axes)
        same = (ex.apply(Op.EQUAL, _label(old), _label(new)) for old, new in pairs if old != new)
        keeps = ex.all_of([starts, ends, *same])
    return ex.all_of([ends, ex.negation(keeps)]), ex.all_of([starts, ex.negation(keeps)])


def _label(to: int | Axis | Next) -> Expr:
    return (
        ex.number(to)
        if isinstance(to, int)
        else ex.position(to.axis) + ONE
        if isinstance(to, Next)
        else ex.position(to)
    )


def read_capacity(section: BlockBuilder, resource: Resource) -> Expr:
    with section.ctx.writing(resource):
        value, role = section.read(resource.capacity), f"the capacity of `{resource.name}`"
        check = Check(value, resource.capacity.span, -ROUNDING, role=role, bounds="at least 0")
        return section.checked(f"{resource.name} capacity", check)


def occupied(people: Expected, resource: Resource) -> Expr:
    """Those who hold the resource as the state is now."""
    pools = []
    for state in dict.fromkeys(cells.state for cells in resource.holders):
        own = [cells for cells in resource.holders if cells.state == state]
        heads = people.ctx.states[state].load()
        if len(own) == 1:
            fixed = {axis: labels[0] for axis, labels in own[0].chosen if len(labels) == 1}
            pools.append(Pool(state, ex.index(heads, fixed), dict(own[0].chosen), fixed))
        else:
            pools.append(Pool(state, ex.choose(_within(own, state, {}, {}), heads), {}, {}))
    return people.pooled(f"{resource.name} occupied", resource.capacity.axes, pools).load()


def admit(
    people: Expected, resource: Resource, room: Expr, parcels: list[Transfer]
) -> tuple[list[Transfer], list[Transfer]]:
    """Lets in as many as there is room for. Gives those who move, and those who stay where they were."""
    asking, moving, staying = [], [], list[Transfer]()
    for parcel in parcels:
        takes, _ = changes_bed(resource, parcel.move, parcel.branch)
        name = f"{move_name(parcel.flow, parcel.move)} admitted to {parcel.branch.target}"
        if takes == ZERO:
            moving.append(parcel)
        else:
            asking.append(
                (parcel, Pool(name, ex.choose(takes, parcel.people), parcel.move.domain, parcel.branch.place))
            )
    if not asking:
        return moving, staying
    places = [replace(pool, place={axis: pool.place[axis] for axis in room.axes}) for _, pool in asking]
    for (parcel, pool), admitted in zip(asking, people.pick(resource.name, room, places), strict=True):
        with people.ctx.writing(parcel.flow):
            name, domain = move_name(parcel.flow, parcel.move), parcel.move.domain
            refused = people.section.store(f"{name} refused", pool.people - admitted, domain).load()
            moving.append(
                replace(parcel, people=admitted if pool.people is parcel.people else parcel.people - refused)
            )
            if parcel.move.fallback is not None:
                moving.append(replace(parcel, branch=parcel.move.fallback, people=refused))
            else:
                staying.append(replace(parcel, people=refused))
    return moving, staying
