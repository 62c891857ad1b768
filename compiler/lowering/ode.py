"""The flows as people per time, for the ODE engine. Each is worked out when something first reads it."""

from dataclasses import replace

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import ONE, ZERO, Expr, Next
from epiloom.compiler.ir.model import Flow, Resource
from epiloom.compiler.lowering import transfers
from epiloom.compiler.lowering.builder import BlockBuilder
from epiloom.compiler.lowering.count_flows import read_quotas, spend, take
from epiloom.compiler.lowering.draws import Expected, Pool, not_negative
from epiloom.compiler.lowering.dwell_stages import Stay
from epiloom.compiler.lowering.kernel_ir import Array, Check
from epiloom.compiler.lowering.transfers import Transfer
from epiloom.compiler.semantics.flow_graph import branches_of, original_flow


def change_of(array: Array) -> Array:
    return replace(array, buffer="dy")


class Rates:
    """`used` holds the running totals that limits cap, which every section shares."""

    def __init__(self, section: BlockBuilder, used: dict[str, list[Array]]) -> None:
        self.section, self.ctx, self.model, self.used = section, section.ctx, section.ctx.model, used
        self.people = Expected(section)
        self.flows = [
            flow for flow in self.model.flows.values() if original_flow(self.model, flow).at is None
        ]
        self.speeds: list[Check] = []
        self._parcels: dict[Flow, list[Transfer]] = {}
        self._traffic: dict[Expr, Expr] = {}
        self._onward: dict[transfers.Move, Expr] = {}
        self._pending: list[str] = []

    def traffic(self, node: Expr) -> Expr:
        if node not in self._traffic:
            flows = [flow for flow in transfers.contributors(self.model, node.flow_ref) if flow in self.flows]
            parcels = [parcel for flow in flows for parcel in self.parcels(flow)]
            array = transfers.traffic_array(self.ctx, node, "per day")
            self._traffic[node] = transfers.gather(self.section, array, node.flow_ref, parcels)
        return self._traffic[node]

    def write_changes(self) -> None:
        section = self.section
        for flow in self.flows:
            parcels = self.parcels(flow)
            with self.ctx.writing(flow):
                for parcel in parcels:
                    move, target = parcel.move, parcel.branch.target
                    if move.source is not None and flow.how != "after" and self._by_stage(parcel):
                        section.accumulate(
                            self._change(move.source), parcel.people, "-=", move.fixed, move.domain
                        )
                    if target is not None:
                        for arriving, place in transfers.landings(self.ctx, parcel):
                            section.accumulate(self._change(target), arriving, "+=", place, move.domain)
                for move in flow.moves:
                    self._leave_stages(flow, move, [parcel for parcel in parcels if parcel.move is move])
                spend(
                    section,
                    [change_of(array) for array in self.used.get(flow.name, [])],
                    parcels,
                    from_zero=True,
                )

    def _change(self, state: str) -> Array:
        return change_of(self.ctx.states[state])

    def _by_stage(self, parcel: Transfer) -> bool:
        """Whether the parcel says which of its source's cells its people left."""
        stage = self.ctx.stage_axis(parcel.move.source)
        return stage is None or stage in parcel.people.axes

    def _leave_stages(self, flow: Flow, move: transfers.Move, parcels: list[Transfer]) -> None:
        stage = self.ctx.stage_axis(move.source)
        if (
            stage is None
            or move.source is None
            or (flow.how != "after" and all(map(self._by_stage, parcels)))
        ):
            return
        change, fixed = self._change(move.source), move.fixed
        self.section.accumulate(change, self._onward[move], "-=", fixed, move.domain)
        if flow.how == "after":
            rate = Stay(self.ctx, flow, move).table("moving on")
            onward = self.section.store(
                f"{flow.name} moving on", transfers.people_at(self.ctx, move) * rate, move.domain
            )
            self.section.accumulate(change, onward.load(), "-=", fixed, move.domain)
            self.section.accumulate(change, onward.load(), "+=", {**fixed, stage: Next(stage)}, move.domain)

    def parcels(self, flow: Flow) -> list[Transfer]:
        if flow not in self._parcels:
            if flow.name in self._pending:
                circle = " -> ".join([*self._pending[self._pending.index(flow.name) :], flow.name])
                raise make_error("flow-circle", flow.span, engine=self.ctx.engine, circle=circle)
            self._pending.append(flow.name)
            if flow.needs is None:
                self._parcels[flow] = self._wanting(flow)
            else:
                self._admit(self.model.resources[flow.needs])
            self._pending.pop()
        return self._parcels[flow]

    def _wanting(self, flow: Flow) -> list[Transfer]:
        """Those who would move if there were room."""
        with self.ctx.writing(flow):
            movers = self._movers(flow)
            shares = transfers.read_shares(self.section, flow)
            self._onward |= dict(zip(flow.moves, movers, strict=True))
            return [
                p
                for move in flow.moves
                for p in transfers.dispatch(self.people, flow, move, self._onward[move], shares)
            ]

    def _movers(self, flow: Flow) -> list[Expr]:
        section, ctx = self.section, self.ctx
        if flow.how == "prob" and flow.copies is None:
            raise make_error("prob-needs-steps", flow.span, engine=ctx.engine, flow=flow.name)

        def each_move(rates: list[Expr]) -> list[Expr]:
            self.speeds.append(Check(rates[0], flow.span, role=flow.name, domain=flow.moves[0].domain))
            return [
                self.people.thin(
                    transfers.move_name(flow, move), transfers.people_at(ctx, move), rate, move.domain
                )
                for move, rate in zip(flow.moves, rates, strict=True)
            ]

        if flow.how == "after":
            return each_move([Stay(ctx, flow, move).table("leaving") for move in flow.moves])
        is_chance, value = flow.how == "prob", section.read(flow.value)
        check = transfers.bounded(
            flow, value, flow.value, f"the {flow.how}", is_chance, "" if is_chance else " per day"
        )
        amount = section.checked(f"{flow.name} {flow.how}", check)
        if flow.copies is not None:
            if flow.spread:
                total = ex.sum_over(value, flow.spread)
                high = 1 + transfers.SHARE_TOLERANCE
                section.check(
                    replace(check, value=total, high=high, role=f"`{flow.name}`", key="chances-above-one")
                )
            source = transfers.copied(
                section, flow, self.parcels(self.model.flows[flow.copies.flow_ref.flow])
            )
            return [self.people.thin(flow.name, source, amount, flow.moves[0].domain)]
        if flow.how == "count":
            quotas = read_quotas(section, flow, self.used.setdefault(flow.name, []))
            taken = take(self.people, flow, not_negative(amount) * ctx.step, quotas)
            return [
                section.store(transfers.move_name(flow, move), movers * (ONE / ctx.step), move.domain).load()
                for move, (_, movers) in zip(flow.moves, taken, strict=True)
            ]
        if flow.moves[0].source is None:
            return [self.people.arrivals(flow.name, amount)]
        stored = [
            self.people.thin(transfers.move_name(flow, m), transfers.people_at(ctx, m), amount, m.domain)
            for m in flow.moves
        ]
        self.speeds.append(Check(value, flow.span, role=flow.name, domain=flow.moves[0].domain))
        return stored

    def _admit(self, resource: Resource) -> None:
        """Room opens as people leave. Where two resources wait on each other, one does not count on the other."""
        self._pending.append(resource.name)
        asking = [flow for flow in self.flows if flow.needs == resource.name]
        self._pending += [flow.name for flow in asking if flow.name not in self._pending]
        wanting = [parcel for flow in asking for parcel in self._wanting(flow)]
        leaving = []
        for flow in self.flows:
            frees = any(
                transfers.changes_bed(resource, m, b)[1] != ZERO for m in flow.moves for b in branches_of(m)
            )
            if frees and flow.needs not in self._pending:
                for parcel in self.parcels(flow):
                    gives_up = transfers.changes_bed(resource, parcel.move, parcel.branch)[1]
                    if gives_up != ZERO:
                        leaving.append(
                            Pool(
                                "", ex.choose(gives_up, parcel.people), parcel.move.domain, parcel.move.fixed
                            )
                        )
        with self.ctx.writing(resource):
            freed = self.people.pooled(f"{resource.name} freed", resource.capacity.axes, leaving).load()
            free = transfers.read_capacity(self.section, resource) - transfers.occupied(self.people, resource)
            room = self.section.keep(
                f"{resource.name} room", not_negative(free * (ONE / self.ctx.step) + freed)
            )
            moving, _ = transfers.admit(self.people, resource, room, wanting)
        for flow in asking:
            self._parcels[flow] = [parcel for parcel in moving if parcel.flow is flow]
        del self._pending[self._pending.index(resource.name) :]
