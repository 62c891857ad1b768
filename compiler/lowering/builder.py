"""Collects statements, and stages their expressions: each part is hoisted as far out as what it reads allows."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import ZERO, Axes, Axis, Dependence, Domain, Expr, Op, Place, named
from epiloom.compiler.ir.model import Declared, Model
from epiloom.compiler.lowering.dwell_entries import ending_at_boundary, stay_entries
from epiloom.compiler.lowering.kernel_ir import (
    Array,
    Assign,
    Buffer,
    Check,
    Flag,
    Hook,
    Loops,
    Mode,
    Product,
    Repeat,
    Statement,
    stored_array,
)
from epiloom.compiler.lowering.time_dependence import TimeDependence, is_piecewise_constant

NO_PLACE: Place = {}
EVERYWHERE: Domain = {}
# Longer expressions are cut into named parts: they read better, and Python's parser has a limit on nesting.
_MOST_NODES = 16


class LoweringContext:
    """What the sections of one program share: names, hoisted values and the state's arrays."""

    def __init__(self, model: Model, values: Mapping[str, Expr], engine: str) -> None:
        self.model, self.engine, self.timing = model, engine, TimeDependence(values)
        self.is_stepped, self.is_random = ENGINES[engine].is_fixed_step, ENGINES[engine].is_random
        self.prepare = self.timing.prepare
        self.arrays: dict[Array, None] = {}
        self.fixed: dict[Array, Expr] = {}
        self.series: dict[Array, Expr] = {}
        self.checks: list[Check] = []
        self.stays: list[Expr] = []
        #: The array of each `total(...)`, by what it integrates.
        self.totals: dict[Expr, tuple[Array, Declared | None]] = {}
        self._hoisted: dict[tuple[Expr, Span | None, Axes | None], Array] = {}
        self._counts: dict[tuple[Buffer, str], int] = {}
        #: The declaration that statements are being written for.
        self.owner: Declared | None = None
        self.after_breaks = BlockBuilder(self, "breaks", "after_break", "Values that change only at breaks.")
        timeline = model.timeline
        step = timeline.step if timeline and timeline.step else ex.number(0.25)
        self.step = named("step", self.timing.fixed(step, "`step`"))
        staying = {move.source for flow in model.flows.values() if flow.how == "after" for move in flow.moves}
        #: On a stepped engine, the kind of entry of each chain of stages, by state.
        self.entries = stay_entries(model) if self.is_stepped else {}
        self.states = {
            name: self.array(
                "y",
                name,
                (Axis(-1, f"{name} stage", ()),) * (name in staying) + state.axes,
                state.description,
            )
            for name, state in model.states.items()
        }
        #: Each state's head count at the end of a step, where `fixed` stays end just after it. Otherwise empty.
        self.end_counts = {
            name: self.array("w", f"{name} at end", state.axes)
            for name, state in (model.states.items() if ending_at_boundary(model, self.entries) else ())
        }

    def array(self, buffer: Buffer, name: str, axes: Axes, note: str = "") -> Array:
        """A new array, whose name is numbered if it is taken."""
        array = Array(buffer, name, axes, note)
        while array in self.arrays:
            count = self._counts[buffer, name] = self._counts.get((buffer, name), 1) + 1
            array = replace(array, name=f"{name} {count}")
        self.arrays[array] = None
        return array

    @contextmanager
    def writing(self, owner: Declared | None) -> Iterator[None]:
        outer, self.owner = self.owner, owner or self.owner
        try:
            yield
        finally:
            self.owner = outer

    def name_for(self, value: Expr, part: str) -> str:
        if value.op in (Op.NAME, Op.NAMED):
            return value.name
        return f"{self.owner.name} {part}" if self.owner else part

    def hoist(self, value: Expr, order: Axes | None = None) -> Array:
        """An array of `p`. Equal numbers written in two places stay two, so that editing one compiles nothing."""
        key = value, None if value.op in (Op.NAME, Op.NAMED) else value.span, order
        if key not in self._hoisted:
            declared = self.model.definitions.get(value.name) if value.op is Op.NAME else None
            note = declared.description if declared else value.span.brief() if value.span else ""
            array = self._hoisted[key] = self.array(
                "p", self.name_for(value, "constant"), order or value.axes, note
            )
            self.fixed[array] = value
        return self._hoisted[key]

    def head_count(self, state: str, reads: Dependence = Dependence.STATE) -> Expr:
        array = self.states[state]
        people = array.load(reads)
        return (
            named(f"{state} all", ex.sum_over(people, array.axes[:1])) if self.stage_axis(state) else people
        )

    def stage_axis(self, state: str | None) -> Axis | None:
        axes = self.states[state].axes if state is not None else ()
        return axes[0] if axes and axes[0].is_stages else None

    def total(self, integrand: Expr) -> Array:
        if integrand not in self.totals:
            name = (
                f"{integrand.flow_ref.flow} total"
                if integrand.op is Op.FLOW and integrand.flow_ref.flow
                else self.name_for(ZERO, "total")
            )
            note = f"total of {integrand.span.brief()}" if integrand.span else ""
            self.totals[integrand] = self.array("y", name, integrand.axes, note), self.owner
        return self.totals[integrand][0]


class BlockBuilder:
    """Statements that run together. Its expressions must all be read before any of the state is changed."""

    def __init__(self, ctx: LoweringContext, hook: Hook, name: str, purpose: str) -> None:
        self.ctx, self.hook, self.name, self.purpose = ctx, hook, name, purpose
        self.statements: list[Statement] = []
        #: Gives the value of a `FLOW` node here.
        self.traffic: Callable[[Expr], Expr] = lambda node: node
        self._stored: dict[Expr, Expr] = {}
        self._state_sums: dict[Expr, Expr] = {}
        self._bound: dict[Expr, Expr] = {}
        self._started: set[Array] = set()

    @property
    def origin(self) -> Span | None:
        return self.ctx.owner.span if self.ctx.owner else None

    def read(self, value: Expr) -> Expr:
        """An expression of the spec, with its states, totals and flows bound to arrays."""
        return self.bind(self.ctx.prepare(value))

    def bind(self, value: Expr) -> Expr:
        if not value.reads & (Dependence.PEOPLE | Dependence.TOTAL):
            return value
        match value.op:
            case Op.STATE:
                return self.ctx.head_count(value.name)
            case Op.TOTAL:
                return self.ctx.total(value.args[0]).load()
            case Op.FLOW:
                return self.traffic(value)
            case Op.NAMED:
                if value not in self._bound:
                    with self.ctx.writing(self.ctx.model.definitions.get(value.name)):
                        self._bound[value] = value.map(self.bind)
                return self._bound[value]
        return value.map(self.bind)

    def keep(self, name: str, value: Expr, domain: Domain = EVERYWHERE) -> Expr:
        """`value` as it is now, whatever happens to the state. Outside `domain` it means nothing."""
        if is_piecewise_constant(value):
            return value if value.op in (Op.NAME, Op.NAMED, Op.NUMBER) else named(name, value)
        if value.op is Op.STORED and stored_array(value).buffer in ("w", "drawn"):
            return value
        return self.store(name, value, domain).load().at(value.span)

    def store(self, name: str, value: Expr, domain: Domain = EVERYWHERE) -> Array:
        array = self.ctx.array("w", name, value.axes)
        self.assign(array, value, domain=domain)
        return array

    def assign(
        self,
        array: Array,
        value: Expr,
        mode: Mode = "=",
        place: Place = NO_PLACE,
        domain: Domain = EVERYWHERE,
    ) -> None:
        """Loops over the axes of the value and of the array. So `+=` sums over those that the array lacks."""
        place = {axis: place.get(axis, axis) for axis in array.axes}
        loops = _loops(ex.union(value.axes, ex.axes_of(place)), domain)
        staged = self.staged(value, len(loops), is_whole=True)
        self.statements.append(Assign(self.origin, loops, staged, array, place, mode))
        if array.buffer == "y":
            self._state_sums.clear()

    def accumulate(
        self,
        array: Array,
        value: Expr,
        mode: Mode = "+=",
        place: Place = NO_PLACE,
        domain: Domain = EVERYWHERE,
    ) -> None:
        """As `assign`, on an array that starts from zero in this section."""
        if array not in self._started:
            self._started.add(array)
            in_place = all(place.get(axis, axis) == axis and axis not in domain for axis in array.axes)
            if in_place and set(value.axes) <= set(array.axes) and not any(a.is_stages for a in array.axes):
                return self.assign(array, value if mode == "+=" else -value)
            self.assign(array, ZERO)
            if value.axes and value.axes[0].is_stages:
                # Done first of all, it lets the sum share the loop that makes its terms. Such loops are long.
                self.statements.insert(0, self.statements.pop())
        return self.assign(array, value, mode, place, domain) if value != ZERO else None

    def finish(self, array: Array) -> None:
        """Zeroes an array that nothing has been accumulated into."""
        self.accumulate(array, ZERO)

    def check(self, check: Check, kept: Expr | None = None) -> None:
        """`kept` is where the checked value already lies."""
        if not check.value.reads:
            self.ctx.checks.append(check)
            return
        section = self.ctx.after_breaks if is_piecewise_constant(check.value) else self
        loops = _loops(check.value.axes, check.domain)
        section.statements.append(
            Flag(self.origin, loops, section.staged(kept or check.value, len(loops)), check)
        )

    def checked(self, name: str, check: Check) -> Expr:
        kept = self.keep(name, check.value, check.domain)
        self.check(check, kept)
        return kept

    def repeat(self, test: Callable[[], Expr], body: Callable[[], None]) -> None:
        """Runs `body` while the value that `test` gives is above zero."""
        outer, known, self.statements = self.statements, dict(self._stored), []
        more = self.store(self.ctx.name_for(ZERO, "unfinished"), test())
        tests, self.statements = self.statements, []
        body()
        outer.append(Repeat(self.origin, tuple(tests), more, tuple(self.statements)))
        self.statements, self._stored, self._state_sums = outer, known, {}

    def staged(self, value: Expr, loops: int, is_whole: bool = False) -> Expr:
        """What is left to work out, cell by cell, inside this many loops."""
        if value.op is Op.REPEAT:
            return self.staged(value.args[0], loops)
        if value.op is Op.NUMBER and (value.span is None or value.number in (0, 1)):
            return value
        if value.op in (Op.STORED, Op.TIME, Op.CLOCK):
            return value
        if value.op is Op.INDEX and (value.reads or value.args[0].op is Op.NAME):
            return _indexed(self.staged(value.args[0], loops), dict(value.place))
        if not value.reads:
            return self.ctx.hoist(value).load()
        if value.op is Op.RADIUS:
            raise make_error("radius-changes", value.span)
        if is_piecewise_constant(value) and self is not self.ctx.after_breaks:
            return self.ctx.after_breaks.stored(value)
        if value.op in (Op.NAMED, Op.SUM, Op.LOOK_UP, Op.SERIES) or len(value.axes) < loops:
            return self.stored(value)
        staged = value.map(lambda argument: self.staged(argument, loops))
        if is_whole or sum(1 for _ in staged.walk()) <= _MOST_NODES:
            return staged
        part = self.ctx.array("w", self.ctx.name_for(value, "part"), value.axes)
        self.statements.append(
            Assign(self.origin, _loops(value.axes, EVERYWHERE), staged, part, NO_PLACE, "=")
        )
        return part.load()

    def stored(self, value: Expr) -> Expr:
        """`value` in an array of its own. One that has a name, or is steady, is worked out once."""
        if known := self._stored.get(value) or self._state_sums.get(value):
            return known
        ctx = self.ctx
        with ctx.writing(ctx.model.definitions.get(value.name) if value.op is Op.NAMED else None):
            name, meaning = ctx.name_for(value, "term"), value
            if value.op is Op.SUM:
                terms = value.args[0]
                name = (
                    f"{stored_array(terms).name} sum" if terms.op is Op.STORED else ctx.name_for(value, "sum")
                )
            while meaning.op is Op.NAMED:
                (meaning,) = meaning.args
            if meaning.op is Op.SERIES:
                array = ctx.array("w", name, value.axes, "read from its file at each break")
                ctx.series[array] = meaning
            elif meaning.op in (Op.SUM, Op.LOOK_UP):
                array = self._product(name, meaning) or self._sum(name, meaning)
            else:
                array = self.store(name, meaning)
        # Other values may read arrays that change within the section.
        if value.op is Op.NAMED or is_piecewise_constant(value) or self.hook == "report":
            self._stored[value] = array.load()
        elif _reads_state_alone(value):
            self._state_sums[value] = array.load()
        return array.load()

    def _sum(self, name: str, value: Expr) -> Array:
        array = self.ctx.array("w", name, value.axes)
        self.accumulate(array, value.args[0])
        return array

    def _product(self, name: str, value: Expr) -> Array | None:
        """A matrix times vectors has a routine of its own, which keeps its sums in registers."""
        (terms,) = value.args
        if terms.op is not Op.MULTIPLY:
            return None
        matrix, vector = terms.args
        columns = ex.without(terms.axes, value.axes)
        rows, others = ex.without(matrix.axes, columns), ex.without(vector.axes, columns)
        if not rows or set(rows) & set(others) or any(axis.is_stages for axis in terms.axes):
            return None
        if not set(columns) <= set(matrix.axes) & set(vector.axes):
            return None
        operands = [
            self._in_order(matrix, columns + rows, f"{name} matrix")
            if matrix.reads
            else self.ctx.hoist(matrix, columns + rows),
            self._in_order(vector, others + columns, f"{name} vector"),
        ]
        result = self.ctx.array("w", name, others + rows)
        self.statements.append(Product(self.origin, result, *operands))
        return result

    def _in_order(self, value: Expr, order: Axes, name: str) -> Array:
        array = self.ctx.array("w", value.name if value.op is Op.NAMED else name, order)
        section = self.ctx.after_breaks if is_piecewise_constant(value) else self
        with self.ctx.writing(self.ctx.model.definitions.get(value.name) if value.op is Op.NAMED else None):
            section.assign(array, value.args[0] if value.op is Op.NAMED else value)
        return array


def _reads_state_alone(value: Expr) -> bool:
    """Whether it is a sum that holds until the state is next changed."""
    arrays = [stored_array(node) for node in value.walk() if node.op is Op.STORED]
    return value.op is Op.SUM and bool(arrays) and all(array.buffer == "y" for array in arrays)


def _loops(axes: Axes, domain: Domain) -> Loops:
    return tuple((axis, domain.get(axis)) for axis in axes)


def _indexed(value: Expr, place: Place) -> Expr:
    """Pushes an index down to the arrays."""
    if value.op is Op.STORED:
        return ex.index(value, place)
    if value.op is Op.INDEX:
        inner = {axis: place.get(to, to) if isinstance(to, Axis) else to for axis, to in value.place}
        return ex.index(value.args[0], {**place, **inner})
    return (
        ex.apply(value.op, *(_indexed(argument, place) for argument in value.args)) if value.args else value
    )
