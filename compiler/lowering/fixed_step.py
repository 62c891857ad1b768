"""Moves made all at once, phase by phase: a step of the stepped engines, or what happens `at` a moment."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.dwell_times import EntryTiming
from epiloom.compiler.ir.expr import ONE, ZERO, Expr, Op
from epiloom.compiler.ir.model import Flow, Move
from epiloom.compiler.lowering import transfers
from epiloom.compiler.lowering.builder import BlockBuilder
from epiloom.compiler.lowering.count_flows import Quota, read_quotas, spend, take
from epiloom.compiler.lowering.draws import Expected, Random, given_not, not_negative
from epiloom.compiler.lowering.dwell_entries import ending_at_boundary, entry_in_phase
from epiloom.compiler.lowering.dwell_exits import StayExits
from epiloom.compiler.lowering.event_times import is_due
from epiloom.compiler.lowering.kernel_ir import Check
from epiloom.compiler.lowering.transfers import Transfer
from epiloom.compiler.semantics.flow_graph import domains_overlap, original_flow, source_cells

#: Flows, each with the people whom each of its moves has taken out of their source.
Departures = Iterator[tuple[Flow, list[Expr]]]


@dataclass
class FlowInputs:
    """A flow's expressions, as they were at the start."""

    amount: Expr
    shares: list[Expr]
    quotas: list[Quota] = field(default_factory=list)
    #: For `rate` and `prob`: each move's chance, for those whom earlier exits have left.
    chances: dict[Move, Expr] = field(default_factory=dict)


class Stepper:
    """`opening` reads every expression; `sections` then move the people, and `parcels` says who moved."""

    def __init__(self, opening: BlockBuilder, flows: list[Flow]) -> None:
        self.opening, self.ctx, self.model = opening, opening.ctx, opening.ctx.model
        self.sections: list[BlockBuilder] = []
        self.parcels: list[Transfer] = []
        self.readings: dict[Flow, FlowInputs] = {}
        self.written: dict[Flow, Expr] = {}
        needed = dict.fromkeys(flow.needs for flow in flows if flow.needs)
        self.capacities = {
            name: transfers.read_capacity(opening, self.model.resources[name]) for name in needed
        }
        for flow in flows:
            with self.ctx.writing(flow):
                self.readings[flow] = self._read(flow)
        for phase, members in groupby(sorted(flows, key=self._phase_of), self._phase_of):
            self._phase(phase, list(members))
        if ending := [flow for flow in ending_at_boundary(self.model, self.ctx.entries) if flow in flows]:
            self._keep_end_counts()
            self._phase(0, ending, at_boundary=True)

    def _keep_end_counts(self) -> None:
        """Those whose `fixed` stay ends at a boundary have spent the whole step in their state."""
        section = BlockBuilder(
            self.ctx, "advance", "count heads", "Notes the head counts at the end of the step."
        )
        self.sections.append(section)
        for state, array in self.ctx.end_counts.items():
            section.assign(array, self.ctx.head_count(state))

    def _phase_of(self, flow: Flow) -> int:
        return original_flow(self.model, flow).phase

    def _read(self, flow: Flow) -> FlowInputs:
        section = self.opening
        at = original_flow(self.model, flow).at
        due = is_due(self.ctx, at) if at else ONE
        if flow.copies is not None and due.axes:
            due = ex.apply(Op.GREATER, ex.sum_to(ex.choose(due, ONE), ()), ZERO)
        shares = transfers.read_shares(section, flow, due)
        if flow.how == "after":
            return FlowInputs(ZERO, shares)
        value = section.read(flow.value)
        unit = "" if flow.how == "prob" or at else " per day"
        guarded = ex.choose(due, value)
        check = transfers.bounded(
            flow, guarded if value.reads else value, flow.value, f"the {flow.how}", flow.how == "prob", unit
        )
        amount = not_negative(section.checked(f"{flow.name} {flow.how}", check))
        self.written[flow] = guarded
        if at is not None:
            amount = amount if value.reads else ex.choose(due, amount)
        elif flow.how != "prob":
            amount *= self.ctx.step
        return FlowInputs(amount, shares, read_quotas(section, flow, []))

    def _phase(self, phase: int, flows: list[Flow], at_boundary: bool = False) -> None:
        """With `at_boundary`, the flows end the `fixed` stays that run out exactly when the step does."""
        name = self.model.phases[phase]
        at_moment = self.opening.hook == "events"
        title = f"{'moves at' if at_moment else 'moves'} {name}".strip()
        whose = "that are due" if at_moment else "of a step" if self.ctx.is_stepped else "of one person"
        purpose = f"The moves {whose}{f' in phase `{name}`' if name else ''}."
        if at_boundary:
            title, purpose = (
                "end fixed stays",
                "Ends the fixed stays that run out exactly when the step does.",
            )
        section = BlockBuilder(self.ctx, self.opening.hook, title, purpose)
        self.sections.append(section)
        people = (Random if self.ctx.is_random else Expected)(section)

        rooms = {}
        for resource in (
            self.model.resources[n] for n in dict.fromkeys(flow.needs for flow in flows if flow.needs)
        ):
            with self.ctx.writing(resource):
                free = people.room(self.capacities[resource.name]) - transfers.occupied(people, resource)
                rooms[resource] = section.keep(f"{resource.name} room", not_negative(free))

        own = [flow for flow in flows if flow.copies is None]
        self._begin(section, own)
        parcels = []
        in_order = sorted(own, key=lambda flow: {"after": 0, "count": 1}.get(flow.how, 2))
        for flow, departed in self._departures(people, in_order, at_boundary):
            with self.ctx.writing(flow):
                for move, movers in zip(flow.moves, departed, strict=True):
                    parcels += transfers.dispatch(people, flow, move, movers, self.readings[flow].shares)

        for resource, room in rooms.items():
            with self.ctx.writing(resource):
                moving, staying = transfers.admit(
                    people, resource, room, [p for p in parcels if p.flow.needs == resource.name]
                )
            parcels = [parcel for parcel in parcels if parcel.flow.needs != resource.name] + moving
            for parcel in (parcel for parcel in staying if parcel.move.source is not None):
                with self.ctx.writing(parcel.flow):
                    self._change(section, parcel.move, parcel.people, "+=")

        for flow in sorted((flow for flow in flows if flow.copies is not None), key=self._generation):
            with self.ctx.writing(flow):
                (move,), reading = flow.moves, self.readings[flow]
                chance = ex.sum_over(reading.amount, flow.spread)
                if flow.spread:
                    self.opening.check(
                        self._chances_check(flow, move, ex.sum_over(self.written[flow], flow.spread), [flow])
                    )
                movers = people.thin(
                    flow.name, transfers.copied(section, flow, parcels), _at_most_one(chance), move.domain
                )
                movers = people.spread(flow.name, movers, reading.amount, flow.spread, move.domain)
                parcels += transfers.dispatch(people, flow, move, movers, reading.shares)

        for parcel in parcels:
            with self.ctx.writing(parcel.flow):
                spend(section, [quota.used for quota in self.readings[parcel.flow].quotas], [parcel])
                if (target := parcel.branch.target) is not None:
                    entry = (
                        EntryTiming.BOUNDARY
                        if at_moment or at_boundary
                        else entry_in_phase(self.model, target, phase)
                    )
                    for arriving, place in transfers.landings(self.ctx, parcel, entry):
                        section.assign(self.ctx.states[target], arriving, "+=", place, parcel.move.domain)
        self.parcels += parcels

    def _generation(self, flow: Flow) -> int:
        return 0 if flow.copies is None else 1 + self._generation(self.model.flows[flow.copies.flow_ref.flow])

    def _change(self, section: BlockBuilder, move: Move, people: Expr, mode: str) -> None:
        assert move.source is not None
        section.assign(self.ctx.states[move.source], people, mode, move.fixed, move.domain)  # type: ignore[arg-type]

    def _departures(self, people: Expected, flows: list[Flow], at_boundary: bool) -> Departures:
        """Stays come last, since the other exits may take some of those whose stay ends in this step."""
        stays = StayExits(people, {f: self.readings[f].amount for f in flows if f.how in ("rate", "prob")})
        ending = [flow for flow in flows if flow.how == "after"]
        for flow in ending:
            with self.ctx.writing(flow):
                for move in flow.moves:
                    stays.begin(flow, move, at_boundary)
        for flow in (flow for flow in flows if flow not in ending):
            with self.ctx.writing(flow):
                yield flow, self._depart(people, flow, stays)
        for flow in ending:
            with self.ctx.writing(flow):
                yield flow, [stays.leavers(flow, move) for move in flow.moves]

    def _depart(self, people: Expected, flow: Flow, stays: StayExits) -> list[Expr]:
        """Takes each move's people out of their source."""
        reading, section = self.readings[flow], people.section
        if flow.how == "count":
            taken = take(people, flow, reading.amount, reading.quotas)
            for move, (gone, _) in zip(flow.moves, taken, strict=True):
                if move.source is not None:
                    self._change(section, move, gone, "-=")
            return [movers for _, movers in taken]
        if flow.moves[0].source is None:
            return [people.arrivals(flow.name, reading.amount)]
        departed = []
        for move in flow.moves:
            name = transfers.move_name(flow, move)
            gone = people.thin(name, transfers.people_at(self.ctx, move), reading.chances[move], move.domain)
            self._change(section, move, gone, "-=")
            gone = stays.divert(flow, move, reading.chances[move], gone)
            departed.append(people.spread(name, gone, reading.amount, flow.spread, move.domain))
        return departed

    def _begin(self, section: BlockBuilder, flows: list[Flow]) -> None:
        """The exits of one cell are outcomes of one draw, made as a series of draws on those who are left."""
        exits: dict[str | None, list[tuple[Flow, Move]]] = {}
        for flow in (flow for flow in flows if flow.how in ("rate", "prob")):
            for move in (move for move in flow.moves if move.source is not None):
                exits.setdefault(move.source, []).append((flow, move))
        for rivals in exits.values():
            # Running sums keep the code short where many flows leave the same cells.
            sums: dict[tuple[object, ...], Expr] = {}
            for place, (flow, move) in enumerate(rivals):
                with self.ctx.writing(flow):
                    self.readings[flow].chances[move] = self._chance(rivals, place, sums)

    def _chance(
        self, rivals: list[tuple[Flow, Move]], place: int, sums: dict[tuple[object, ...], Expr]
    ) -> Expr:
        flow, move = rivals[place]
        name, cells = transfers.move_name(flow, move), tuple(sorted(source_cells(move).items()))
        sharing = [
            at
            for at, (_, other) in enumerate(rivals)
            if domains_overlap(source_cells(move), source_cells(other))
        ]

        def amount(at: int, written: bool = False) -> Expr:
            rival, other = rivals[at]
            value = ex.sum_over(self.written[rival] if written else self.readings[rival].amount, rival.spread)
            return ex.choose(
                transfers.starts_in([transfers.cells_of(other)], move), ex.index(value, move.fixed)
            )

        def summed(count: int) -> Expr:
            """Over the first `count` of the flows that share these cells."""
            done = max(n for n in range(count + 1) if n == 0 or (cells, n) in sums)
            if done < count:
                terms = [sums.get((cells, done), ZERO), *map(amount, sharing[done:count])]
                sums[cells, count] = self.opening.keep(f"{name} exits", ex.sum_of(terms), move.domain)
            return sums.get((cells, count), ZERO)

        own, earlier = amount(place), sharing.index(place)
        if flow.how == "prob":
            if (len(sharing) > 1 or flow.spread) and (cells,) not in sums:
                sums[(cells,)] = ex.sum_of(amount(at, written=True) for at in sharing)
                self.opening.check(
                    self._chances_check(flow, move, sums[(cells,)], [rivals[at][0] for at in sharing])
                )
            chance = given_not(own, summed(earlier)) if earlier else _at_most_one(own)
        elif len(sharing) == 1:
            chance = -ex.apply(Op.EXPM1, -own)
        else:
            if (cells,) not in sums:
                hazard = self.opening.keep(f"{name} hazard", ex.sum_of(map(amount, sharing)), move.domain)
                sums[(cells,)] = self.opening.keep(
                    f"{name} per hazard", -ex.apply(Op.EXPM1, -hazard) / hazard, move.domain
                )
            chance = given_not(own * sums[(cells,)], summed(earlier) * sums[(cells,)] if earlier else ZERO)
        return self.opening.keep(f"{name} chance", chance, move.domain)

    def _chances_check(self, flow: Flow, move: Move, total: Expr, rivals: list[Flow]) -> Check:
        role = f"`{move.source or flow.name}` by {' and '.join(f'`{rival.name}`' for rival in rivals)}"
        high = 1 + transfers.SHARE_TOLERANCE
        span = rivals[-1].value.span
        return Check(
            total, span, -1, high, role, key="chances-above-one", domain=move.domain, fixed=move.fixed
        )


def _at_most_one(chance: Expr) -> Expr:
    return chance if chance == ONE else ex.apply(Op.MIN, chance, ONE)
