"""Translates the Python of generated kernels straight to LLVM code.

numba would spend seconds on inferring the types of a large model, in which every value is a double in each lane.
The code here has the same meaning, uses the same operations and is called in the same way. For a single run, loop
nests are vectorised as `vector_plan` says.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from types import SimpleNamespace

from llvmlite import ir
from numba.core import cgutils, types

from epiloom.runtime.native import kernel_syntax as syntax
from epiloom.runtime.native.buffers import ArrayType, BufferType, Cell, count_of, first_cell
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.native.kernel_syntax import Access, Assignment, Check, Field, Integer, Loop
from epiloom.runtime.native.llvm_values import (
    BYTE,
    DOUBLE,
    INDEX,
    WORD,
    Value,
    constant,
    indices,
    join,
    select,
)
from epiloom.runtime.native.memory_layout import WIDEST, Layout, padded
from epiloom.runtime.native.vector_plan import VectorPlan, plan_vectors, stride_along

#: All that a routine asks of numba's context.
_CONTEXT = SimpleNamespace(get_dummy_value=lambda: None)
_TERMS = Layout("terms of sums", 1, {})


def translate(
    module: ir.Module, symbol: str, function: Callable[..., None], layouts: Sequence[Layout]
) -> None:
    """Add a kernel to a module. Raises `kernel_syntax.Unsupported`, and adds nothing, if it needs numba."""
    statements = syntax.read_kernel(function, layouts)
    # numba's convention: places for the result and for an exception come first, and a status is returned.
    arguments = [BYTE.as_pointer()] * 2 + [DOUBLE.as_pointer()] * len(layouts)
    _Translator(ir.Function(module, ir.FunctionType(INDEX, arguments), symbol)).finish(statements)


@dataclass(frozen=True)
class _Piece:
    """The `cells` turns of a loop that one vector of `width` lanes holds. `first` is None if a loop supplies it."""

    variable: str
    first: int | None
    cells: int
    width: int


class _Translator:
    """Emits the body of one kernel."""

    def __init__(self, function: ir.Function) -> None:
        self.blocks = function.args[2:]
        # The addresses of the arrays are found once, in the entry block.
        self.entry = ir.IRBuilder(function.append_basic_block("entry"))
        self.builder = ir.IRBuilder(function.append_basic_block("body"))
        self.entry.position_before(self.entry.branch(self.builder.block))
        self.arrays: dict[Field, ir.Value] = {}
        self.variables: dict[str, Value] = {}
        #: The value of each loop's variable, and the number of turns that the loop has made.
        self.positions: dict[str, ir.Value] = {}
        self.turns: dict[str, ir.Value] = {}
        self.exits: list[ir.Block] = []
        #: The addresses that have been calculated in the present basic block.
        self.addresses: dict[object, ir.Value] = {}
        self.piece: _Piece | None = None
        self.terms: ir.AllocaInstr | None = None

    def finish(self, statements: Sequence[syntax.Statement]) -> None:
        """Emit the kernel's statements, and its return."""
        self._body(statements)
        self.builder.ret(INDEX(0))

    def _body(self, statements: Sequence[syntax.Statement]) -> None:
        """Emit statements in order."""
        builder = self.builder
        for each in statements:
            if isinstance(each, Assignment):
                self._assign(each, self._value(each.value))
            elif isinstance(each, Check):
                self._flag(each.target, self._value(each.value).view(WORD))
            elif isinstance(each, syntax.Call):
                self._call(each)
            elif isinstance(each, syntax.Break):
                rest = builder.append_basic_block()
                builder.cbranch(self._value(each.condition).llvm, rest, self.exits[-1])
                builder.position_at_end(rest)
            elif plan := plan_vectors(each):
                self._vectorised(plan)
            else:
                with self._loops([each]):
                    self._body(each.body)

    @contextmanager
    def _loops(self, loops: Sequence[Loop], hints: Sequence[str] = ()) -> Iterator[None]:
        """Emit loops, one inside another, around what the `with` block emits."""
        with ExitStack() as stack:
            for loop in loops:
                stack.enter_context(self._loop(loop, hints))
            yield

    @contextmanager
    def _loop(self, loop: Loop, hints: Sequence[str]) -> Iterator[None]:
        """Emit one loop around what the `with` block emits. `hints` names the passes of LLVM that must leave it."""
        builder, start, stop = self.builder, self._integer(loop.start), self._integer(loop.stop)
        before, (test, body, end) = builder.block, (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        position = builder.phi(WORD)
        position.add_incoming(start, before)
        builder.cbranch(builder.icmp_signed("<" if loop.step > 0 else ">", position, stop), body, end)
        builder.position_at_end(body)
        self.positions[loop.variable] = self.turns[loop.variable] = position
        if loop.labels:
            labels = ir.ArrayType(WORD, len(loop.labels))(loop.labels)
            table = cgutils.global_constant(builder, builder.module.get_unique_name("labels"), labels)
            self.positions[loop.variable] = builder.load(builder.gep(table, [WORD(0), position]))
        self.exits.append(end)
        self.addresses.clear()
        yield
        self.addresses.clear()
        position.add_incoming(builder.add(position, WORD(loop.step), flags=["nsw"]), builder.block)
        back = builder.branch(test)
        if hints:
            back.set_metadata("llvm.loop", _loop_metadata(builder.module, hints))
        builder.position_at_end(self.exits.pop())

    def _vectorised(self, plan: VectorPlan) -> None:
        """Emit a loop nest as a plan says."""
        span, variable, step = plan.span, plan.along.variable, plan.along.step
        whole = len(span) // WIDTH * WIDTH if len(span) > WIDEST else 0
        starts = range(span.start, span.start + whole, WIDTH)[::step]
        chunks = Loop(variable, Integer(starts.start), Integer(starts.stop), starts.step, ())
        # Where the rest follows whole vectors, it is as wide as they are.
        rest = _Piece(variable, span.start + whole, len(span) - whole, padded(len(span)) - whole)
        pieces = [_Piece(variable, None, WIDTH, WIDTH)] * (whole > 0) + [rest] * (rest.cells > 0)
        marks: dict[tuple[Access, _Piece], ir.Value] = {}
        with self._loops(plan.outer, ("unroll", "vectorize")):
            with self._loops(plan.inner, ("vectorize",)):
                for piece in pieces[::step]:
                    self.positions[variable] = self.turns[variable] = WORD(rest.first)
                    with self._loops([chunks] * (piece is not rest), ("unroll",)):
                        self._piece(plan, piece, marks)
            if plan.in_order:
                with self._loops([plan.along, *plan.inner], ("vectorize",)):
                    for each, is_stored in plan.in_order.items():
                        self._assign(
                            each, self._term(plan, each).load(1) if is_stored else self._value(each.value)
                        )
        for (target, piece), place in marks.items():
            failures = (
                _lanes(Value(self.builder, self.builder.load(place)), range(piece.cells), piece.width) != 0
            )
            bits = failures.wrap(self.builder.bitcast(failures.llvm, ir.IntType(piece.width)))
            self._flag(target, select(bits != 0, 1.0, 0.0).view(WORD))

    def _piece(self, plan: VectorPlan, piece: _Piece, marks: dict[tuple[Access, _Piece], ir.Value]) -> None:
        """Emit a nest's statements for one vector of cells. `marks` gains the places where failures are gathered."""
        self.piece, postponed = piece, []
        self.addresses.clear()
        for each in plan.statements:
            if isinstance(each, Check):
                if (each.target, piece) not in marks:
                    marks[each.target, piece] = self.entry.alloca(ir.VectorType(WORD, piece.width))
                    self.entry.store(constant(WORD, piece.width, 0), marks[each.target, piece])
                place, failures = marks[each.target, piece], self._value(each.value).view(WORD)
                self.builder.store((failures | failures.wrap(self.builder.load(place))).llvm, place)
            elif each in plan.postponed:
                postponed.append((each, self._value(each.value)))
            elif each not in plan.in_order:
                self._assign(each, self._value(each.value))
            elif plan.in_order[each]:
                self._term(plan, each).store(self._value(each.value).spread(piece.width).llvm)
        for each, value in postponed:
            self._assign(each, value)
        self.piece = None
        self.addresses.clear()

    def _term(self, plan: VectorPlan, statement: Assignment) -> Cell:
        """Return the place on the stack where a statement's term waits, for the present turn of the loops."""
        stored = [each for each, is_stored in plan.in_order.items() if is_stored]
        size = len(stored) * plan.terms
        if self.terms is None:
            self.terms = self.entry.alloca(DOUBLE, size)
            self.terms.align = 64
        self.terms.operands = (INDEX(max(size, self.terms.operands[0].constant)),)
        at = Value(self.builder, WORD(stored.index(statement)))
        for loop in plan.inner:
            at = (
                at * len(loop.span or ())
                + (at.wrap(self.turns[loop.variable]) - loop.start.offset) * loop.step
            )
        at = at * padded(len(plan.span)) + (at.wrap(self.turns[plan.along.variable]) - plan.span.start)
        return Cell(self.builder, _TERMS, "", self.terms).offset(at)

    def _flag(self, target: Access, marks: Value) -> None:
        """Emit the setting of a flag in the lanes whose `marks` have the bits of 1.0."""
        cell = self._cell(target)
        cell.store((cell.load(cell.layout.lanes, WORD) | marks).llvm)

    def _call(self, call: syntax.Call) -> None:
        """Emit the call of a routine."""
        kinds, values = list[types.Type](), []
        for each in call.arguments:
            if isinstance(each, syntax.Argument):
                kinds.append(BufferType(each.layout))
                values.append(self.blocks[each.position])
            elif isinstance(each, Field):
                kinds.append(ArrayType(each.block.layout, each.name))
                values.append(self._array(each))
            else:
                kinds.append(types.int64)
                values.append(self._integer(each))
        call.routine.lower(_CONTEXT, self.builder, call.routine.typer(kinds), values)

    def _assign(self, statement: Assignment, value: Value) -> None:
        """Emit an assignment, given the value of its right-hand side."""
        target = statement.target
        if statement.update:
            value = statement.update(self._value(target), value)
        if isinstance(target, str):
            self.variables[target] = value
        elif self.piece:
            self._store_vector(target, value.spread(self.piece.width), self.piece)
        else:
            self._cell(target).store(value.spread(target.field.block.layout.lanes).llvm)

    def _value(self, value: syntax.Expression) -> Value:
        """Emit an expression."""
        if isinstance(value, syntax.Application):
            return value.function(*map(self._value, value.arguments))
        if isinstance(value, str):
            return self.variables[value]
        if not isinstance(value, Access):
            return Value(self.builder, constant(DOUBLE, 1, value))
        if self.piece and stride_along(value, self.piece.variable):
            return self._load_vector(value, self.piece)
        return self._cell(value).load(value.field.block.layout.lanes)

    def _integer(self, integer: Integer) -> ir.Value:
        """Emit an index or a bound."""
        base = integer.base
        if base is None:
            return WORD(integer.offset)
        if isinstance(base, Field):
            block = base.block
            value = (
                count_of(self.builder, block.layout, self.blocks[block.position], base.name)
                .load(1, WORD)
                .llvm
            )
        else:
            value = self.positions[base]
        return self.builder.add(value, WORD(integer.offset), flags=["nsw"]) if integer.offset else value

    def _array(self, field: Field) -> ir.Value:
        """Return a pointer to an array's first cell."""
        if field not in self.arrays:
            block = self.blocks[field.block.position]
            self.arrays[field] = first_cell(self.entry, field.block.layout, block, field.name).pointer
        return self.arrays[field]

    def _cell(self, access: Access, shift: int = 0) -> Cell:
        """Return a pointer to the cell of an access, or to `shift` doubles after it. In a vector, it is the first."""
        builder, field, layout = self.builder, access.field, access.field.block.layout
        strides = (cells * layout.stride for cells in layout.strides(field.name))
        terms = list(zip(access.index, strides, strict=True))
        key = (
            tuple((at.base, stride) for at, stride in terms if at.base),
            shift + sum(at.offset * s for at, s in terms),
        )
        if key not in self.addresses:
            flat = WORD(key[1])
            for base, stride in key[0]:
                term = builder.mul(self._integer(Integer(0, base)), WORD(stride), flags=["nsw"])
                flat = builder.add(flat, term, flags=["nsw"])
            self.addresses[key] = flat
        if (field, key) not in self.addresses:
            self.addresses[field, key] = builder.gep(self._array(field), [self.addresses[key]], inbounds=True)
        return Cell(builder, layout, field.name, self.addresses[field, key])

    def _window(self, access: Access, piece: _Piece) -> tuple[int, int] | None:
        """Return how a whole vector can cover a shorter piece of consecutive cells without leaving their row.

        The results are the lane of the first cell, and the lane from which the row has only padding. It returns None
        if the row is too short.
        """
        layout, name = access.field.block.layout, access.field.name
        (axis,) = (axis for axis, at in enumerate(access.index) if at.base == piece.variable)
        if isinstance(cells := layout.fields[name][axis], str) or piece.first is None:
            return None
        first, room = piece.first + access.index[axis].offset, layout.stored_length(name, axis)
        start = min(first, room - piece.width)
        return (first - start, cells - start) if start >= 0 and first + piece.cells <= cells else None

    def _load_vector(self, access: Access, piece: _Piece) -> Value:
        """Emit the load of a piece's cells. Lanes after the last hold numbers of no meaning."""
        if (stride := stride_along(access, piece.variable)) != 1:
            cells = [self._cell(access, lane * stride).load(1) for lane in range(piece.cells)]
            return join(cells + [cells[0].number(0)] * (piece.width - piece.cells))
        if piece.cells < piece.width and (window := self._window(access, piece)):
            row = self._cell(access, -window[0]).load(piece.width)
            return _lanes(row, range(window[0], piece.width), piece.width)
        return _lanes(self._cell(access).load(piece.cells), range(piece.cells), piece.width)

    def _store_vector(self, access: Access, value: Value, piece: _Piece) -> None:
        """Emit the store of a piece's cells. Other cells keep their values, and padding stays 0."""
        if (stride := stride_along(access, piece.variable)) != 1:
            for lane in range(piece.cells):
                self._cell(access, lane * stride).store(value.lane(lane).llvm)
        elif piece.cells < piece.width and (window := self._window(access, piece)):
            (first, end), width = window, piece.width
            row = self._cell(access, -first)
            others = value.number(0).spread(width) if (first, end) == (0, piece.cells) else row.load(width)
            lanes = [
                lane - first if first <= lane < first + piece.cells else width + lane for lane in range(width)
            ]
            row.store(self.builder.shuffle_vector(value.llvm, others.llvm, indices(lanes)))
        else:
            self._cell(access).store(_lanes(value, range(piece.cells), piece.cells).llvm)


def _lanes(value: Value, chosen: range, width: int) -> Value:
    """Return a vector of `width` lanes that starts with the `chosen` ones of a value, and ends with zeros."""
    if len(chosen) == value.width == width:
        return value
    if width == 1 or value.width == 1:
        return join([value.lane(chosen[0]), *[value.number(0)] * (width - 1)])
    pattern = indices([*chosen, *[value.width] * (width - len(chosen))])
    return value.wrap(
        value.builder.shuffle_vector(value.llvm, constant(value.element, value.width, 0), pattern)
    )


def _loop_metadata(module: ir.Module, hints: Sequence[str]) -> ir.MDValue:
    """Return the metadata that keeps LLVM's passes `unroll` or `vectorize` away from a loop."""
    entries = {"unroll": ["llvm.loop.unroll.disable"], "vectorize": ["llvm.loop.isvectorized", INDEX(1)]}
    operands = [module.add_metadata(entries[hint]) for hint in hints]
    # LLVM knows a loop's node by its reference to itself, which `add_metadata` cannot make.
    node = ir.MDValue(module, [], name=str(len(module.metadata)))
    node.operands = (node, *operands)
    return node
