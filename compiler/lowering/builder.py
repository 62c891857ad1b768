"""Builds blocks of statements, and hoists each part of an expression as far out as its dependences allow."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain, count

import numpy as np

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.dwell_times import DwellTable, Quantity
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import (
    ONE,
    ZERO,
    Axes,
    Axis,
    Dependence,
    Domain,
    Expr,
    Op,
    Place,
    named,
    rebuilt,
)
from epiloom.compiler.ir.model import Declared, Flow, Model, Weight
from epiloom.compiler.ir.sparse import check_filled_size
from epiloom.compiler.lowering import kernel_ir as kir
from epiloom.compiler.lowering.dwell_entries import entry_timings, flows_ending_at_boundary
from epiloom.compiler.lowering.kernel_ir import Array, Buffer, Check, Hook, Mode, stored_array
from epiloom.compiler.lowering.naming import KERNELS, MOMENTS, by_axes, describe, role_of
from epiloom.compiler.lowering.time_dependence import TimeDependence, is_piecewise_constant
from epiloom.compiler.semantics.flow_graph import original_flow
from epiloom.compiler.semantics.time_in import timed_by, timed_states

NO_PLACE: Place = {}
EVERYWHERE: Domain = {}
# Longer expressions are cut into named parts: they read better, and Python's parser has a limit on nesting.
_MAX_NODES = 16


class LoweringContext:
    """What the blocks of one program share: its arrays, hoisted values and checks.

    `values` maps each definition to its expression under one scenario. `is_filtered` says that the runs are the
    particles of a filter, whose `random` inputs are drawn on every engine.
    """

    def __init__(
        self, model: Model, values: Mapping[str, Expr], engine: str, is_filtered: bool = False
    ) -> None:
        self.model, self.engine, self.is_filtered = model, engine, is_filtered
        self.time_dependence = TimeDependence(values, ENGINES[engine].is_fixed_step)
        self.is_fixed_step, self.is_random = ENGINES[engine].is_fixed_step, ENGINES[engine].is_random
        self.prepare_fixed = self.time_dependence.fixed
        #: Whether the step or derivative must be the same at all times, as for an equilibrium.
        self.is_stationary = False
        self.arrays: dict[Array, None] = {}
        self.fixed: dict[Array, Expr] = {}
        self.series: dict[Array, Expr] = {}
        self.checks: list[Check] = []
        self.dwell_tables: list[Expr] = []
        #: The array of each `total(...)`, by what it integrates.
        self.totals: dict[Expr, tuple[Array, Declared | None]] = {}
        self._hoisted: dict[tuple[Expr, Span | None, Axes | None], Array] = {}
        self._sparse_tables: dict[ex.SparseTable, tuple[Array, ...]] = {}
        self._names: dict[tuple[str, str], Axes] = {}
        #: The declaration that statements are being written for.
        self.owner: Declared | None = None
        self.at_breakpoints = BlockBuilder(self, "breaks", "update at breakpoint")
        #: Adds to a block the statements that read an `Op.PAST` node from the history, and returns its load.
        self.recall: Callable[[BlockBuilder, Expr], Expr]
        #: The flows that act all the time, and not `at` a moment.
        self.running = [flow for flow in model.flows.values() if original_flow(model, flow).at is None]
        timeline = model.timeline
        step = timeline.step if timeline and timeline.step else ex.number(0.25)
        self.step = named("step", self.prepare_fixed(step, "`step`"))
        start, end = (timeline.start, timeline.end) if timeline else (ZERO, ZERO)
        self.start, self.end = (self.prepare_fixed(moment, "`time`") for moment in (start, end))
        self.duration = self.end - self.start
        #: The clock of each state that `clocks.make_clocks` gives one.
        self.clocks: dict[str, StateClock] = {}
        timed = timed_states(model)
        staying = {move.source for flow in model.flows.values() if flow.how == "after" for move in flow.moves}
        #: On a fixed-step engine, the timing of entry of each chain of stages, by state.
        self.entries = entry_timings(model) if self.is_fixed_step else {}
        self.states: dict[str, Array] = {}
        for name, state in model.states.items():
            stages = (Axis(-1, f"{name} stage", ()),) if name in staying | timed else ()
            self.states[name] = self.array("y", name, stages + state.axes, state.description)
        #: Each state's head count at the end of a step, where `fixed` dwell times end just after it. Otherwise empty.
        self.end_counts = {
            name: self.array("w", f"{name} at end", self.states[name].axes if name in timed else state.axes)
            for name, state in (model.states.items() if flows_ending_at_boundary(model, self.entries) else ())
        }
        self.switches = {
            name: self.array("w", name, switch.axes, "1 while this switch is on, else 0")
            for name, switch in model.switches.items()
        }
        #: Takes a prepared condition and its place in the spec, and returns 1 where it has just become true.
        self.fires: Callable[[Expr, Span | None], Expr]

    def prepare(self, value: Expr, is_at_end: bool = False) -> Expr:
        """Return an expression as `TimeDependence.prepare` does, and by stage if it reads a state's `time_in`.

        `is_at_end` asks for a weight's value for the people who are in its state at the end of a fixed step.
        """
        if not value.reads & Dependence.TIME_IN:
            return self.time_dependence.prepare(value)
        state = min(timed_by(self.model, [value]))
        if state not in self.clocks or not isinstance(self.owner, Flow | Weight):
            raise make_error(
                "time-in-misplaced", value.span or self.model.definitions[value.name].span, state=state
            )
        return self.clocks[state].resolve(value, is_at_end)

    @property
    def time_tolerance(self) -> Expr:
        """The gap within which the engines take two times to be the same."""
        largest = ex.apply(Op.MAX, ex.apply(Op.ABS, self.start), ex.apply(Op.ABS, self.end))
        return named("time tolerance", self.step * ex.number(1e-9) + largest * ex.number(1e-12))

    def array(self, buffer: Buffer, name: str, axes: Axes, note: str = "", is_shared: bool = False) -> Array:
        """Return a new array. A name that is taken gains the array's axes, or its declaration, or else a number."""
        names, owner = [name], self.owner.name if self.owner else ""
        check_filled_size(axes, self.owner.span if self.owner else None)
        if self._names.get((buffer, name), axes) != axes and " by " not in name:
            names.append(f"{name} {by_axes(axes)}")
        if owner not in name:
            names.append(f"{name} for {owner}")
        stream = self._unique("stream", [name], axes) if buffer == "drawn" else ""
        array = Array(buffer, self._unique(buffer, names, axes), axes, note, stream, is_shared)
        self.arrays[array] = None
        return array

    def _unique(self, namespace: str, names: list[str], axes: Axes) -> str:
        """Claim and return the first of `names` that is free, or else the last with the lowest free number."""
        numbered = (f"{names[-1]} {number}" for number in count(2))
        name = next(name for name in chain(names, numbered) if (namespace, name) not in self._names)
        self._names[namespace, name] = axes
        return name

    @contextmanager
    def owned_by(self, owner: Declared | None) -> Iterator[None]:
        """Attribute the statements and names made inside the `with` block to a declaration, if one is given."""
        outer, self.owner = self.owner, owner or self.owner
        try:
            yield
        finally:
            self.owner = outer

    def name_for(self, value: Expr, role: str) -> str:
        """Return a name that spells a value out, or else the current declaration's name and the value's `role`."""
        if value.op in (Op.NAME, Op.NAMED):
            return value.name
        return describe(value) or (f"{self.owner.name} {role}" if self.owner else role)

    def hoist(self, value: Expr, role: str, order: Axes | None = None) -> Array:
        """Return the array for a value that is fixed for the run, declaring it on first use.

        The array is in the params block `p`. It is stored in the axis order `order`, and `role` names it if the
        value suggests no name. Equal numbers written in two places get two arrays, so that editing one needs no new
        code.
        """
        key = value, None if value.op in (Op.NAME, Op.NAMED) else value.span, order
        if key not in self._hoisted:
            declared = self.model.definitions.get(value.name) if value.op is Op.NAME else None
            note = declared.description if declared else value.span.brief() if value.span else ""
            array = self.array("p", self.name_for(value, role), order or value.axes, note)
            self._hoisted[key], self.fixed[array] = array, value
        return self._hoisted[key]

    def compressed_rows(self, product: ex.SparseProduct) -> tuple[Array, ...]:
        """Return the arrays of `p` for a sparse table: where each row's links end, their columns and their weights."""
        table, rows = product.table, product.rows
        if table not in self._sparse_tables:
            # A table without links keeps one that no row has, since an array may not be empty.
            links = Axis(
                rows.rank, self._unique("axis", [f"{table.name} links"], ()), ("",) * max(len(table.rows), 1)
            )
            ends = np.searchsorted(table.rows, np.arange(rows.size), side="right")
            parts = {
                "row ends": (rows, ends),
                "columns": (links, table.columns),
                "weights": (links, table.values),
            }
            arrays = []
            for role, (axis, cells) in parts.items():
                arrays.append(self.array("p", f"{table.name} {role}", (axis,), "of a sparse table"))
                numbers = ex.InputArray(np.resize(1.0 * cells, (1, axis.size)))
                self.fixed[arrays[-1]] = Expr(Op.INPUT_ARRAY, (), (axis,), numbers)
            self._sparse_tables[table] = tuple(arrays)
        return self._sparse_tables[table]

    def head_count(self, state: str, reads: Dependence = Dependence.STATE) -> Expr:
        """Return the people in a state by its strata, summed over any dwell-time stages."""
        array = self.states[state]
        people = array.load(reads)
        stage = self.stage_axis(state)
        return named(f"{state} all stages", ex.sum_over(people, [stage])) if stage else people

    def stage_axis(self, state: str | None) -> Axis | None:
        """Return the hidden axis of a state's dwell-time stages, or None if it has no dwell time."""
        axes = self.states[state].axes if state is not None else ()
        return axes[0] if axes and axes[0].is_stages else None

    def total(self, integrand: Expr) -> Array:
        """Return the accumulator array of `total(integrand)`, making it on first use."""
        if integrand not in self.totals:
            flow = integrand.flow_ref.flow if integrand.op is Op.FLOW else ""
            name = f"{flow} total" if flow else self.name_for(ZERO, "total")
            note = f"total of {integrand.span.brief()}" if integrand.span else ""
            self.totals[integrand] = self.array("y", name, integrand.axes, note), self.owner
        return self.totals[integrand][0]


class BlockBuilder:
    """Collects the statements of one kernel, which an engine calls at `hook`.

    `name` is a key of `KERNELS`, and `phase` is the name of the phase whose moves it makes, if any.
    Named values are evaluated once in a block, so read every expression before any statement changes the state.
    """

    def __init__(self, ctx: LoweringContext, hook: Hook, name: str, phase: str = "") -> None:
        self.ctx, self.hook, self.purpose = (
            ctx,
            hook,
            KERNELS[name].format(accrue=ctx.model.accounting.accrue),
        )
        self.name = name.format(moment=MOMENTS.get(hook))
        if phase:
            self.name, self.purpose = f"{name} {phase}", f"{self.purpose[:-1]}, in phase `{phase}`."
        self.statements: list[kir.Statement] = []
        #: Returns the value of a `FLOW` node here.
        self.flux: Callable[[Expr], Expr] = lambda node: node
        #: Returns a comparison as the ODE engine holds it within a step, or None if it is to be evaluated here.
        self.hold: Callable[[Expr], Expr | None] = lambda _: None
        self._materialised: dict[Expr, Expr] = {}
        self._state_sums: dict[Expr, Expr] = {}
        self._bound: dict[Expr, Expr] = {}
        self._initialised: set[Array] = set()

    @property
    def origin(self) -> Span | None:
        """The place in the spec of the declaration that statements are now being written for."""
        return self.ctx.owner.span if self.ctx.owner else None

    def read(self, value: Expr) -> Expr:
        """Return an expression of the spec, prepared and with its states, totals and flows bound to arrays."""
        return self.bind(self.ctx.prepare(value))

    def bind(self, value: Expr) -> Expr:
        """Return a prepared expression with its states, totals and flows replaced by loads of arrays."""
        if not value.reads & (Dependence.PEOPLE | Dependence.TOTAL):
            return value
        match value.op:
            case Op.STATE:
                return self.ctx.head_count(value.name)
            case Op.PAST:
                if value not in self._bound:
                    self._bound[value] = self.ctx.recall(self, value)
                return self._bound[value]
            case Op.SWITCH:
                return self.ctx.switches[value.name].load()
            case op if op in ex.COMPARISONS and (held := self.hold(value)):
                return held
            case Op.TOTAL:
                return self.ctx.total(value.args[0]).load()
            case Op.FLOW:
                return self.flux(value)
            case Op.NAMED:
                if value not in self._bound:
                    with self.ctx.owned_by(self.ctx.model.definitions.get(value.name)):
                        self._bound[value] = value.map(self.bind)
                return self._bound[value]
        return value.map(self.bind)

    def snapshot(self, name: str, value: Expr, domain: Domain = EVERYWHERE) -> Expr:
        """Return an expression that keeps the present value of `value`, whatever later happens to the state.

        Where that needs a copy, a statement is added that stores it in a working array called `name`. Outside
        `domain` the result is undefined.
        """
        if is_piecewise_constant(value):
            return value if value.op in (Op.NAME, Op.NAMED, Op.NUMBER) else named(name, value)
        if value.op is Op.STORED and stored_array(value).buffer in ("w", "drawn"):
            return value
        return self.store(name, value, domain).load().at(value.span)

    def store(self, name: str, value: Expr, domain: Domain = EVERYWHERE, note: str = "") -> Array:
        """Return a new working array, and add the statement that fills it with `value` inside `domain`."""
        array = self.ctx.array("w", name, value.axes)
        self.assign(array, value, domain=domain, note=note)
        return array

    def store_sum(self, name: str, terms: Expr, axes: Axes, domain: Domain = EVERYWHERE) -> Array:
        """Return a new working array by `axes`, which holds the sum of `terms` over their other axes in `domain`."""
        array = self.ctx.array("w", name, axes)
        self.accumulate(array, terms, domain=domain)
        return array

    def assign(
        self,
        array: Array,
        value: Expr,
        mode: Mode = "=",
        place: Place = NO_PLACE,
        domain: Domain = EVERYWHERE,
        note: str = "",
    ) -> None:
        """Add a statement that writes `value` at `place` in an array, for the cells in `domain`.

        It loops over the axes of both, so `+=` sums over the axes that the array lacks.
        """
        place = {axis: place.get(axis, axis) for axis in array.axes}
        loops = _loops(ex.union(value.axes, ex.axes_of(place)), domain)
        check_filled_size(value.axes, value.span or self.origin)
        rest = self.hoist_parts(value, len(loops), is_whole=True)
        self.statements.append(kir.Assign(self.origin, loops, rest, array, place, mode, note=note))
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
        """Add a statement that adds `value` to an array at `place`, or subtracts it, for the cells in `domain`.

        The value is summed over the axes that the array lacks. The first call for an array in this block starts it
        from zero.
        """
        if array not in self._initialised:
            self._initialised.add(array)
            in_place = all(place.get(axis, axis) == axis and axis not in domain for axis in array.axes)
            if in_place and set(value.axes) <= set(array.axes) and not any(a.is_stages for a in array.axes):
                return self.assign(array, value if mode == "+=" else -value)
            self.assign(array, ZERO)
            if value.axes and value.axes[0].is_stages:
                # Done first of all, it lets the sum share the loop that makes its terms. Such loops are long.
                self.statements.insert(0, self.statements.pop())
        return self.assign(array, value, mode, place, domain) if value != ZERO else None

    def zero_if_unset(self, array: Array) -> None:
        """Set an array to zero if nothing has been accumulated into it in this block."""
        self.accumulate(array, ZERO)

    def check(self, check: Check, kept: Expr | None = None) -> None:
        """Have a check made as rarely as its value allows: before the run, at each breakpoint, or in this block.

        `kept` is a snapshot of the value, if there is one.
        """
        if not check.value.reads:
            self.ctx.checks.append(check)
            return
        block = self.ctx.at_breakpoints if is_piecewise_constant(check.value) else self
        loops = _loops(check.value.axes, check.domain)
        rest = block.hoist_parts(kept or check.value, len(loops))
        block.statements.append(kir.RuntimeCheck(self.origin, loops, rest, check))

    def checked_snapshot(self, name: str, check: Check) -> Expr:
        """Add a check to the program, and return a snapshot, called `name`, of the value that it checks."""
        kept = self.snapshot(name, check.value, check.domain)
        self.check(check, kept)
        return kept

    def finite_snapshot(self, name: str, value: Expr) -> Expr:
        """Return a snapshot of a value that must be finite. A failure points to the current declaration."""
        return self.checked_snapshot(name, Check(value, self.origin))

    def repeat(self, test: Callable[[], Expr], body: Callable[[], None], note: str) -> None:
        """Add a loop that runs the statements which `body` adds, while the value that `test` returns is above zero."""
        outer, known, self.statements = self.statements, dict(self._materialised), []
        more = self.store(self.ctx.name_for(ZERO, "people waiting"), test())
        tests, self.statements = self.statements, []
        body()
        outer.append(kir.WhileLoop(self.origin, tuple(tests), more, tuple(self.statements), note=note))
        self.statements, self._materialised, self._state_sums = outer, known, {}

    def hoist_parts(self, value: Expr, loops: int, role: str = "value", is_whole: bool = False) -> Expr:
        """Hoist out of the loops the parts of a value that no cell need evaluate itself, and return the rest.

        Parts that are fixed for the run go to the params block `p`. Sums, named values and parts with fewer axes
        than there are `loops` go to working arrays, and the statements that fill those are added. A long remainder
        is stored too, unless `is_whole` says that it is the whole right-hand side of a statement. `role` names a
        part that has no better name.
        """
        if value.op is Op.REPEAT:
            return self.hoist_parts(value.args[0], loops, role)
        if value.op is Op.NUMBER and (value.span is None or value.number in (0, 1)):
            return value
        if value.op in (Op.STORED, Op.TIME, Op.CLOCK):
            return value
        if value.op is Op.INDEX and (value.reads or value.args[0].op is Op.NAME):
            return _indexed(self.hoist_parts(value.args[0], loops, role), dict(value.place))
        if not value.reads:
            return self.ctx.hoist(value, role).load()
        if value.op is Op.RADIUS:
            raise make_error("radius-changes", value.span)
        if is_piecewise_constant(value) and self is not self.ctx.at_breakpoints:
            return self.ctx.at_breakpoints.materialise(value, role)
        if (
            value.op in (Op.NAMED, Op.SUM, Op.LOOK_UP, Op.SPARSE_PRODUCT, Op.SERIES)
            or len(value.axes) < loops
        ):
            return self.materialise(value, role)
        rest = value.with_args(
            self.hoist_parts(argument, loops, role_of(value, at)) for at, argument in enumerate(value.args)
        )
        if is_whole or sum(1 for _ in rest.walk()) <= _MAX_NODES:
            return rest
        part = self.ctx.array("w", self.ctx.name_for(value, role), value.axes)
        self.statements.append(
            kir.Assign(self.origin, _loops(value.axes, EVERYWHERE), rest, part, NO_PLACE, "=")
        )
        return part.load()

    def materialise(self, value: Expr, role: str) -> Expr:
        """Return a load of a working array that holds `value`. A named or piecewise-constant value is stored once."""
        if known := self._materialised.get(value) or self._state_sums.get(value):
            return known
        ctx = self.ctx
        with ctx.owned_by(ctx.model.definitions.get(value.name) if value.op is Op.NAMED else None):
            name, meaning = ctx.name_for(value, "sum" if value.op is Op.SUM else role), value
            while meaning.op is Op.NAMED:
                (meaning,) = meaning.args
            if meaning.op is Op.SERIES:
                array = ctx.array("w", name, value.axes, "read from its file at each breakpoint")
                ctx.series[array] = meaning
            elif meaning.op is Op.SPARSE_PRODUCT:
                array = self._sparse_product(name, meaning)
            elif meaning.op in (Op.SUM, Op.LOOK_UP):
                array = self._product(name, meaning) or self.store_sum(name, meaning.args[0], meaning.axes)
            else:
                array = ctx.array("w", name, meaning.axes, meaning.span.brief() if meaning.span else "")
                self.assign(array, meaning)
        # Other values may read arrays that change within the block.
        if value.op is Op.NAMED or is_piecewise_constant(value) or self.hook == "report":
            self._materialised[value] = array.load()
        elif _reads_state_alone(value):
            self._state_sums[value] = array.load()
        return array.load()

    def _product(self, name: str, value: Expr) -> Array | None:
        """Add the statement for a sum that is a matrix times vectors, and return the array that holds the result.

        For any other sum it adds nothing and returns None. Such products have a routine of their own, which keeps
        its sums in registers.
        """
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
        if matrix.reads:
            stored_matrix = self._in_order(matrix, columns + rows, f"{name} matrix")
        else:
            stored_matrix = self.ctx.hoist(matrix, "matrix", columns + rows)
        stored_vector = self._in_order(vector, others + columns, f"{name} vector")
        result = self.ctx.array("w", name, others + rows)
        self.statements.append(kir.MatrixProduct(self.origin, result, stored_matrix, stored_vector))
        return result

    def _sparse_product(self, name: str, value: Expr) -> Array:
        """Add the statement for a sparse matrix times vectors, and return the array that holds the result."""
        product, (vector,) = value.sparse_product, value.args
        others, matrix = ex.without(vector.axes, [product.columns]), self.ctx.compressed_rows(product)
        stored = self._in_order(vector, (product.columns, *others), f"{name} vector")
        result = self.ctx.array("w", name, (product.rows, *others))
        self.statements.append(kir.SparseMatrixProduct(self.origin, result, matrix, stored))
        return result

    def _in_order(self, value: Expr, order: Axes, name: str) -> Array:
        """Return a new working array that holds `value` with its axes stored in `order`."""
        array = self.ctx.array("w", value.name if value.op is Op.NAMED else name, order)
        block = self.ctx.at_breakpoints if is_piecewise_constant(value) else self
        with self.ctx.owned_by(self.ctx.model.definitions.get(value.name) if value.op is Op.NAMED else None):
            block.assign(array, value.args[0] if value.op is Op.NAMED else value)
        return array


class StateClock:
    """The base class for how an engine knows the time that people have spent in a state, from their stage."""

    def __init__(self, ctx: LoweringContext, state: str) -> None:
        self.ctx, self.state, self.array = ctx, state, ctx.states[state]
        model, self.stage = ctx.model, self.array.axes[0]
        causes: list[Declared] = [
            flow
            for flow in model.flows.values()
            if any(move.source == state for move in flow.moves)
            if flow.how == "after" or timed_by(model, flow.expressions())
        ]
        #: Where a message about the stages points: to the first flow that needs them, or else to the state.
        self.span = [*causes, model.states[state]][0].span

    def resolve(self, value: Expr, is_at_end: bool = False) -> Expr:
        """Return a value that reads the state's `time_in` prepared and by stage, for the declaration being lowered.

        `is_at_end` asks for a weight's value for the people who are there at the end of a fixed step.
        """
        raise NotImplementedError

    def open_cohort(self, block: BlockBuilder) -> None:
        """Add any statements that make a place for those who enter in a block. Call it before anyone moves there."""

    def entry_stage(self, block: BlockBuilder, people: Expr, domain: Domain) -> int | Expr:
        """Return the stage for `people` who enter in a block, or a value by stage that is 1 there and otherwise 0."""
        return 0

    def move_on(self, block: BlockBuilder) -> None:
        """Add any statements that move people on a stage as time passes."""

    def by_stage(self, people: Expr, stored: Expr) -> Expr:
        """Return some of the state's `people`, such as `Sick[age = old]`, by stage. `stored` loads its array."""
        return rebuilt(people, lambda node: stored if node.op is Op.STATE else None)

    def _table(self, quantity: Quantity, length: Expr, lags: tuple[int, ...] = ()) -> Expr:
        """Return a table by stage that has no distribution, and have each chain made at least `length` stages long."""
        table = DwellTable(quantity, self.ctx.entries.get(self.state, ()), lags=lags)
        self.ctx.dwell_tables.append(
            Expr(Op.DWELL_TABLE, (length,), (self.stage, *length.axes), table, span=self.span)
        )
        return Expr(Op.DWELL_TABLE, (ONE,), (self.stage,), table, span=self.span)


def _reads_state_alone(value: Expr) -> bool:
    """Return whether a value is a sum over the state alone, and so stays valid until the state changes."""
    arrays = [stored_array(node) for node in value.walk() if node.op is Op.STORED]
    return value.op is Op.SUM and bool(arrays) and all(array.buffer == "y" for array in arrays)


def _loops(axes: Axes, domain: Domain) -> kir.Loops:
    """Return a loop for each axis, limited to the labels in `domain`."""
    return tuple((axis, domain.get(axis)) for axis in axes)


def _indexed(value: Expr, place: Place) -> Expr:
    """Return `value` read at `place`, with the index pushed down to the arrays that it loads."""
    if value.op is Op.STORED:
        return ex.index(value, place)
    if value.op is Op.INDEX:
        inner = {axis: place.get(to, to) if isinstance(to, Axis) else to for axis, to in value.place}
        return ex.index(value.args[0], {**place, **inner})
    arguments = [_indexed(argument, place) for argument in value.args]
    return ex.apply(value.op, *arguments) if arguments else value
