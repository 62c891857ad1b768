"""Lowers a model for one engine, and for the results that are wanted."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from epiloom.compiler import expressions as ex
from epiloom.compiler.dimensions import MONEY, PEOPLE
from epiloom.compiler.expressions import ONE, ZERO, Expr, Op, Reads
from epiloom.compiler.graph import original
from epiloom.compiler.lowering import parcels as post
from epiloom.compiler.lowering.accounts import Account, Ledger, in_result_units, pulse_part
from epiloom.compiler.lowering.continuous import Rates, change_of
from epiloom.compiler.lowering.fusion import arrange
from epiloom.compiler.lowering.program import Array, Check, Program, Result
from epiloom.compiler.lowering.sections import Section, Workshop
from epiloom.compiler.lowering.stepping import Stepper
from epiloom.compiler.model import Model, Traffic

#: 1 at a row that falls on a break, else 0.
AT_BREAK = Expr(Op.CLOCK, data="at_break", reads=Reads.TIME)
_RUNNING = Reads.PEOPLE | Reads.TOTAL


def usual_names(model: Model) -> tuple[str, ...]:
    """What a run keeps unless it is told otherwise."""
    return (*(model.outputs or [*model.states, *model.flows]), *model.weights, *model.totals)


def keepable_names(model: Model) -> tuple[str, ...]:
    return (*model.states, *model.groups, *model.flows, *model.definitions, *model.weights, *model.totals)


def lower(
    model: Model,
    values: Mapping[str, Expr],
    engine: str,
    keep: Sequence[str],
    extra: Mapping[str, Expr] | None = None,
) -> Program:
    """`values` are the definitions under a scenario. `extra` names further expressions to report at each row."""
    return _Lowering(Workshop(model, values, engine)).program(keep, extra or {})


class _Lowering:
    def __init__(self, shop: Workshop) -> None:
        self.shop, self.model = shop, shop.model
        self.ledger = Ledger(shop) if self.model.timeline else None
        self.report = Section(shop, "report", "report", "Fills one row of the results.")
        self.before_events = Section(
            shop, "events", "read at", "Reads the expressions of the moves that are due."
        )
        self.after_events = Section(
            shop, "events", "count at", "Adds what happened at this moment to the totals."
        )
        #: Who moved in the last step, per day, and who moved at the last break.
        self.moved: dict[Expr, Array] = {}
        self.pulses: dict[Expr, Array] = {}
        self.recorded: dict[Expr, Expr] = {}
        self.speeds: list[Check] = []

    def program(self, keep: Sequence[str], extra: Mapping[str, Expr]) -> Program:
        shop, model = self.shop, self.model
        if shop.engine == "ode":
            opening = Section(shop, "advance", "derivatives", "The change of the state, per day.")
            used: dict[str, list[Array]] = {}
            rates = {s: Rates(s, used) for s in (opening, self.before_events, self.after_events, self.report)}
            for section, each in rates.items():
                section.traffic = each.traffic
        else:
            opening = Section(shop, "advance", "read", "Reads every expression at the start of the step.")
            for section in (opening, self.before_events, self.after_events, self.report):
                section.traffic = self._moved
        steady = self.report.traffic
        self.report.traffic = lambda node: steady(node) + self._pulse_per_step(node)

        at_moments = [flow for flow in model.flows.values() if original(model, flow).at is not None]
        events = Stepper(self.before_events, at_moments)
        results = [self._result(name) for name in keep]
        for name, value in extra.items():
            results.append(
                Result(name, self._recorded(name, shop.prepare(value)), value.axes, None, "", "value")
            )

        if shop.engine == "ode":
            rates[opening].write_changes()
            self.speeds = rates[opening].speeds
            for account in self._accounts():
                rate = opening.checked(
                    f"{account.array.name} per day", self._finite(account, opening.bind(account.rate))
                )
                opening.accumulate(change_of(account.array), rate)
            for array in [array for array in shop.arrays if array.buffer == "y"]:
                opening.finish(change_of(array))
            advance = [opening]
        else:
            step = Stepper(opening, [flow for flow in model.flows.values() if flow not in at_moments])
            advance = [opening, *step.sections, self._tally(opening, step)]

        counting = Section(shop, "events", "moved at", "Sums up who moved at this moment.")
        for node, array in self.pulses.items():
            post.gather(counting, array, node.data, events.parcels)
        inits = tuple((init.cells, shop.prepare(init.value)) for init in model.inits)
        for init, (_, value) in zip(model.inits, inits, strict=True):
            role, domain = f"the starting number in `{init.cells.state}`", dict(init.cells.chosen)
            shop.checks.append(
                Check(value, init.value.span, -post.ROUNDING, role=role, bounds="at least 0", domain=domain)
            )
        sections = [
            shop.after_breaks,
            self.before_events,
            *events.sections,
            counting,
            self.after_events,
            *advance,
            self.report,
        ]
        return arrange(shop, sections, inits, tuple(results), tuple(self.speeds))

    def _moved(self, node: Expr) -> Expr:
        if node not in self.moved:
            self.moved[node] = post.traffic_array(self.shop, node, "per day")
        return self.moved[node].load(Reads.FLOW).at(node.span)

    def _pulse(self, node: Expr) -> Expr | None:
        if all(original(self.model, flow).at is None for flow in post.contributors(self.model, node.data)):
            return None
        if node not in self.pulses:
            self.pulses[node] = post.traffic_array(self.shop, node, "at break")
        return self.pulses[node].load()

    def _pulse_per_step(self, node: Expr) -> Expr:
        pulse = self._pulse(node)
        return ZERO if pulse is None else ex.choose(AT_BREAK, pulse / self.shop.step)

    def _accounts(self) -> Iterator[Account]:
        """Each running total, with what breaks add to it. Working on one may bring more into being."""
        shop, done = self.shop, 0
        pending = list(self.ledger.accounts.values()) if self.ledger else []
        lumps = []
        while pending or done < len(shop.totals):
            if not pending:
                integrand, (array, owner) = list(shop.totals.items())[done]
                pending, done = [Account(array, owner, integrand, integrand)], done + 1
            account = pending.pop(0)
            with shop.writing(account.owner):
                yield account
                lump = account.lump + (pulse_part(account.instant, self._pulse) or ZERO)
                if lump != ZERO:
                    check = self._finite(account, self.after_events.bind(lump))
                    lumps.append((account, self.after_events.checked(f"{account.array.name} lump", check)))
        for account, lump in lumps:
            with shop.writing(account.owner):
                self.after_events.assign(account.array, lump, "+=")

    def _finite(self, account: Account, value: Expr) -> Check:
        return Check(value, account.owner.span if account.owner else None)

    def _tally(self, opening: Section, step: Stepper) -> Section:
        """Totals read the state at the step's start, and the flows of this very step."""
        shop = self.shop
        tally = Section(shop, "advance", "tally", "Adds the step to the running totals.")
        early: dict[Expr, Expr] = {}

        def from_start(value: Expr) -> Expr:
            if not value.reads & Reads.STATE:
                return value
            if value not in early:
                kept = (
                    None
                    if value.reads & Reads.FLOW
                    else opening.keep(shop.name_for(value, "at start"), value)
                )
                early[value] = kept or value.map(from_start)
            return early[value]

        growth = []
        for account in self._accounts():
            if account.rate != ZERO:
                rate = opening.bind(account.rate)
                if not rate.reads & Reads.FLOW:
                    rate = opening.checked(f"{account.array.name} per day", self._finite(account, rate))
                growth.append((account, from_start(rate)))
        for node, array in self.moved.items():
            post.gather(tally, array, node.data, step.parcels, ONE / shop.step)
        # Weights come last, since they may count a total at the step's end.
        weights = self.ledger.accounts.values() if self.ledger else ()
        for account, rate in sorted(growth, key=lambda pair: any(pair[0] is weight for weight in weights)):
            with shop.writing(account.owner):
                if rate.reads & Reads.FLOW:
                    rate = tally.checked(f"{account.array.name} per day", self._finite(account, rate))
                tally.assign(account.array, rate * shop.step, "+=")
        return tally

    def _result(self, name: str) -> Result:
        model, shop = self.model, self.shop
        declared = next(
            (
                each[name]
                for each in (model.states, model.flows, model.definitions, model.weights)
                if name in each
            ),
            None,
        )
        description = declared.description if declared else ""
        with shop.writing(declared):
            if name in model.states or name in model.groups:
                members = [model.states[member] for member in model.groups.get(name, [name])]
                by = tuple(axis for axis in members[0].by if all(axis in member.axes for member in members))
                people = ex.added(ex.sum_to(Expr(Op.STATE, (), m.axes, m.name), by) for m in members)
                return Result(name, self._recorded(name, people), by, PEOPLE, description, "state")
            if name in model.flows:
                flow = model.flows[name]
                moved = ex.apply(Op.NEW, Expr(Op.FLOW, (), flow.axes, Traffic("flow", name)))
                source = model.states[flow.moves[0].source].by if flow.moves[0].source else ()
                by = tuple(dict.fromkeys([*(axis for axis in source if axis in flow.axes), *flow.axes]))
                return Result(name, self._recorded(name, moved), by, PEOPLE, description, "flow")
            if name in model.definitions:
                definition = model.definitions[name]
                value = shop.prepare(Expr(Op.NAME, (), definition.axes, name))
                value = self._recorded(name, value, Check(ZERO, definition.value.span))
                return Result(name, value, definition.by, definition.dimension, description, "output")
            weights = [w for w in model.weights.values() if name in (w.name, w.kind)]
            lines = [
                self.ledger.line(w) if self.ledger else in_result_units(w, shop.prepare(w.value))
                for w in weights
            ]
            value = lines[0] if name in model.weights else ex.added(ex.sum_to(line, ()) for line in lines)
            dimension = MONEY if weights[0].kind == "cost" else None
            kind = "weight" if name in model.weights else "total"
            return Result(name, self._recorded(name, value), value.axes, dimension, description, kind)

    def _recorded(self, name: str, value: Expr, check: Check | None = None) -> Expr:
        """Has the kernel record the parts of `value` that depend on the run. The rest is worked out from the rows."""
        if not value.reads & _RUNNING:
            return value
        if value.op is Op.NEW:
            return value.with_args([self._recorded(f"{name} total", ex.apply(Op.TOTAL, value.args[0]))])
        if value.reads & Reads.ROWS or any(node.op is Op.RADIUS and node.reads for node in value.walk()):
            inner = check if value.op in (Op.NAMED, Op.PEAK) else None
            return value.map(lambda argument: self._recorded(name, argument, inner))
        if value not in self.recorded:
            array = self.shop.array("row", name, value.axes)
            bound = self.report.bind(value.args[0] if value.op is Op.NAMED and value.data == name else value)
            self.report.assign(array, bound)
            if check is not None and bound.op is not Op.STORED:
                self.report.check(replace(check, value=bound), array.load())
            self.recorded[value] = array.load().at(value.span)
        return self.recorded[value]
