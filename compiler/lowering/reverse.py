"""Reverse-mode differentiation of a sequence of kernel statements.

The adjoint of an array `x`, called `x bar`, is the derivative of the final result by `x`. The reverse statements go
through the original ones from last to first, and pass each written array's adjoint on to the arrays that it was
computed from. The values that they need are copied to a tape as the original statements run.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, count
from typing import cast

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.derivatives import STEPWISE, pull_back
from epiloom.compiler.ir.expr import ZERO, Axes, Expr, Op, Place
from epiloom.compiler.lowering import kernel_ir as kir
from epiloom.compiler.lowering.kernel_ir import Array, Assign, Buffer, Loops, Statement, stored_array

#: The buffer that holds the adjoints of each buffer, with the same layout. Those of `w` are further arrays of `w`.
ADJOINT_BUFFERS: dict[Buffer, Buffer] = {"y": "y_bar", "dy": "dy_bar", "p": "p_bar", "row": "row_bar"}


def as_state(array: Array) -> Array:
    """Return the array of `y` whose derivative an array of `dy` holds, or any other array as it is."""
    return replace(array, buffer="y") if array.buffer == "dy" else array


def smooth_inputs(statement: Statement) -> Iterator[Array]:
    """Yield the arrays on which a statement's result depends, other than through comparisons and `floor`."""
    if not isinstance(statement, Assign):
        yield from (access.array for access in statement.accesses() if access.mode is None)
        return
    pending = [statement.value]
    while pending:
        node = pending.pop()
        if node.op is Op.STORED:
            yield stored_array(node)
        elif node.op not in STEPWISE:
            pending += node.args[node.op is Op.IF :]


def active_arrays(statements: Iterable[Statement], varied: Iterable[Array]) -> set[Array]:
    """Return the arrays that have a derivative by those in `varied`. An array of `y` stands for that of `dy` too."""
    written_from: dict[Array, set[Array]] = defaultdict(set)
    for statement in statements:
        written = {as_state(access.array) for access in statement.accesses() if access.mode}
        for array in smooth_inputs(statement):
            written_from[as_state(array)] |= written
    active, pending = set[Array](), list(varied)
    while pending:
        if (array := pending.pop()) not in active:
            active.add(array)
            pending += written_from[array]
    return active


class AdjointArrays:
    """The arrays that the reverse statements of one program share.

    Attributes:
        active: The arrays that have an adjoint.
        work: The new arrays of `w`.
        setup: The statements to run once, before any reverse statement.
        transposes: For each matrix of `p` that has been needed in another order, the copy in that order.
    """

    def __init__(self, active: Collection[Array], taken: Iterable[Array]) -> None:
        self.active, self.work, self.setup = active, list[Array](), list[Statement]()
        self._names = {(array.buffer, array.name) for array in taken}
        self._adjoints: dict[Array, Array] = {}
        self.transposes: dict[Array, Array] = {}

    def is_active(self, array: Array) -> bool:
        """Return whether an array has an adjoint."""
        return as_state(array) in self.active

    def new(self, buffer: Buffer, name: str, axes: Axes, note: str = "") -> Array:
        """Return a new array. A name that is taken gains a number."""
        names = chain([name], (f"{name} {number}" for number in count(2)))
        array = Array(buffer, next(each for each in names if (buffer, each) not in self._names), axes, note)
        self._names.add((buffer, array.name))
        self.work += [array] * (buffer == "w")
        return array

    def adjoint(self, array: Array) -> Array:
        """Return the array that holds an array's adjoint."""
        if array.buffer != "w":
            return replace(array, buffer=ADJOINT_BUFFERS[array.buffer])
        if array not in self._adjoints:
            self._adjoints[array] = self.new("w", f"{array.name} bar", array.axes)
        return self._adjoints[array]

    def transpose(self, matrix: Array, order: Axes) -> Array:
        """Return a copy of a fixed matrix that is stored in another order."""
        if matrix not in self.transposes:
            # One that is the same in every run stays in `p`, where all lanes share it.
            buffer: Buffer = "w" if self.is_active(matrix) else "p"
            self.transposes[matrix] = self.new(buffer, f"{matrix.name} transposed", order)
            self.setup += [_filled(self.transposes[matrix], matrix.load(), None)] * (buffer == "w")
        return self.transposes[matrix]


def _filled(array: Array, value: Expr, source: Statement | None, mode: kir.Mode = "=") -> Assign:
    """Return the statement that writes a value to every cell of an array, for the same line as `source`."""
    loops = tuple((axis, None) for axis in array.axes)
    return Assign(source.origin if source else None, loops, value, array, {}, mode)


def _covers(array: Array, place: Place, loops: Loops) -> bool:
    """Return whether the loops reach each cell of an array exactly once, at `place`."""
    index = [place.get(axis, axis) for axis in array.axes]
    is_whole = all(labels is None or len(labels) == axis.size for axis, labels in loops)
    return is_whole and len(index) == len(loops) and set(index) == {axis for axis, _ in loops}


class ReverseSweep:
    """The taping and the reverse form of a sequence of statements that has no `WhileLoop`.

    Args:
        statements: The original statements.
        arrays: What all the sweeps of the program share.
        tape: The name of this sweep's buffer on the tape.
        outside: The arrays that other statements of the program use too.

    Attributes:
        forward: The original statements, and among them those that fill the tape.
        backward: The reverse statements. They read only `p`, the tape and adjoints.
        taped: The arrays of the tape.
    """

    def __init__(
        self, statements: Sequence[Statement], arrays: AdjointArrays, tape: str, outside: Collection[Array]
    ) -> None:
        self.statements, self.arrays, self.tape = statements, arrays, cast(Buffer, tape)
        self.backward, self.taped = list[Statement](), list[Array]()
        self._writers: dict[Array, list[int]] = defaultdict(list)
        self._first_use: dict[Array, int] = {}
        for at, statement in enumerate(statements):
            for access in statement.accesses():
                self._first_use.setdefault(access.array, at)
                self._writers[access.array] += [at] * bool(access.mode)
        self._temporaries = {a for a in self._first_use if a not in outside and self._starts_afresh(a)}
        #: The arrays whose adjoints are 0 at this point of the sweep, whatever their memory holds.
        self._zeros = dict.fromkeys(array for array in self._temporaries if array.buffer == "w")
        #: The copy of each version of a value, by the number of writes before it.
        self._copies: dict[tuple[Expr, int, Axes], Array] = {}
        self._copying: dict[int, list[Statement]] = defaultdict(list)
        for self._at in reversed(range(len(statements))):
            self._reverse(statements[self._at])
        for array in [array for array in self._zeros if array not in self._temporaries]:
            self._clear(array, None)
        self.forward = [s for at, each in enumerate([*statements]) for s in (*self._copying[at], each)]

    def _starts_afresh(self, array: Array) -> bool:
        """Return whether nothing that an array holds before these statements can reach their results."""
        first = self.statements[self._first_use[array]]
        if array.buffer == "y" or any(a.array == array and not a.mode for a in first.accesses()):
            return False
        if not isinstance(first, Assign):
            return True
        is_only = len(self._writers[array]) == 1
        return first.mode == "=" and (is_only or _covers(array, first.place, first.loops))

    def _reverse(self, statement: Statement) -> None:
        """Add the reverse statements of one statement."""
        written = next((access.array for access in statement.accesses() if access.mode), None)
        if written is None or not self.arrays.is_active(written) or written in self._zeros:
            return
        if isinstance(statement, Assign):
            self._reverse_assignment(statement)
        elif isinstance(statement, kir.MatrixProduct):
            self._reverse_product(statement)
        else:
            assert isinstance(statement, kir.SparseMatrixProduct), statement
            self._clear(statement.vector, statement)
            result, vector = map(self.arrays.adjoint, (statement.vector, statement.result))
            self.backward.append(replace(statement, result=result, vector=vector, is_transposed=True))
            self._zeros[written] = None

    def _reverse_assignment(self, statement: Assign) -> None:
        """Pass the adjoint of an assignment's target on to the arrays in its value."""
        assert statement.mode != "min", "`smoothness.py` names this"
        array, adjoint = statement.array, self.arrays.adjoint(statement.array)
        weight = ex.index(adjoint.load(), statement.place)
        reads_itself = array in smooth_inputs(statement)
        if reads_itself:
            weight = self._stored(statement, weight)
        shares: dict[Expr, list[Expr]] = defaultdict(list)
        self._share_out(statement, statement.value, -weight if statement.mode == "-=" else weight, shares)
        if reads_itself:
            self._overwrite(statement)
        for load, parts in shares.items():
            place = dict(load.place) if load.op is Op.INDEX else {}
            source = stored_array(load.args[0] if place else load)
            total = parts[0]
            for part in parts[1:]:
                total = total - part.args[0] if part.op is Op.NEGATE else total + part
            self._add(source, place, statement.loops, total, statement)
        if not reads_itself:
            self._overwrite(statement)

    def _overwrite(self, statement: Assign) -> None:
        """Set to 0 the adjoints of the cells that a statement overwrites, since their old values have no effect."""
        array = statement.array
        if statement.mode != "=":
            return
        is_first = array in self._temporaries and self._at == self._first_use[array]
        if is_first or _covers(array, statement.place, statement.loops):
            self._zeros[array] = None
        else:
            self.backward.append(replace(statement, value=ZERO, array=self.arrays.adjoint(array), note=""))

    def _active_loads(self, value: Expr) -> int:
        """Return how many loads of active arrays a value depends on smoothly."""
        if value.op is Op.STORED:
            return int(self.arrays.is_active(stored_array(value)))
        return 0 if value.op in STEPWISE else sum(map(self._active_loads, value.args[value.op is Op.IF :]))

    def _share_out(self, statement: Assign, node: Expr, weight: Expr, shares: dict[Expr, list[Expr]]) -> None:
        """Add to `shares`, for each active load in `node`, `weight` times the node's derivative by it."""
        if weight == ZERO or not (loads := self._active_loads(node)):
            return
        if node.op in (Op.STORED, Op.INDEX):
            shares[node].append(self._from_tape(weight))
            return
        if loads > 1 and (weight.args[0] if weight.op is Op.NEGATE else weight).op not in (
            Op.STORED,
            Op.INDEX,
        ):
            weight = self._stored(statement, self._from_tape(weight))
        for argument, share in zip(node.args, pull_back(node, weight), strict=True):
            self._share_out(statement, argument, share, shares)

    def _stored(self, statement: Assign, weight: Expr) -> Expr:
        """Return a load of a new array that holds `weight` in each cell of a statement's loops."""
        axes = tuple(axis for axis, _ in statement.loops)
        array = self.arrays.new("w", f"{statement.array.name} term bar", axes)
        self.backward.append(Assign(statement.origin, statement.loops, weight, array, {}, "="))
        return array.load()

    def _add(self, array: Array, place: Place, loops: Loops, value: Expr, source: Statement) -> None:
        """Add a value to an array's adjoint at `place`, in each cell of the loops."""
        mode: kir.Mode = "+="
        if array in self._zeros and _covers(array, place, loops):
            del self._zeros[array]
            mode = "="
        elif value.op is Op.NEGATE:
            mode, value = "-=", -value
        self._clear(array, source)
        self.backward.append(Assign(source.origin, loops, value, self.arrays.adjoint(array), place, mode))

    def _clear(self, array: Array, source: Statement | None) -> None:
        """Write the zeros of an adjoint that is known to be 0, so that it can be added to."""
        if array in self._zeros:
            del self._zeros[array]
            self.backward.append(_filled(self.arrays.adjoint(array), ZERO, source))

    def _reverse_product(self, statement: kir.MatrixProduct) -> None:
        """Pass the adjoint of a matrix product on to its matrix and its vector."""
        matrix, vector, arrays = statement.matrix, statement.vector, self.arrays
        weights, rows = arrays.adjoint(statement.result), ex.without(matrix.axes, vector.axes)
        if arrays.is_active(matrix):
            loops = tuple((axis, None) for axis in (*ex.without(vector.axes, matrix.axes), *matrix.axes))
            terms = pull_back(ex.apply(Op.MULTIPLY, matrix.load(), vector.load()), weights.load())[0]
            self._add(matrix, {}, loops, self._from_tape(terms), statement)
        if arrays.is_active(vector):
            order = rows + ex.without(matrix.axes, rows)
            is_fixed = matrix.buffer == "p"
            transposed = arrays.transpose(matrix, order) if is_fixed else self._copy(matrix.load(), order)
            is_first = vector in self._zeros
            self._zeros.pop(vector, None)
            product = (
                arrays.adjoint(vector) if is_first else arrays.new("w", f"{vector.name} part", vector.axes)
            )
            self.backward.append(kir.MatrixProduct(statement.origin, product, transposed, weights))
            if not is_first:
                self.backward.append(_filled(arrays.adjoint(vector), product.load(), statement, "+="))
        self._zeros[statement.result] = None

    def _from_tape(self, value: Expr) -> Expr:
        """Return a value that reads from the tape whatever may have changed since the present statement ran."""
        if value.op in (Op.TIME, Op.CLOCK):
            return self._copy(value, ()).load()
        if value.op is not Op.STORED:
            return value.map(self._from_tape)
        array = stored_array(value)
        is_original = array.buffer != "p" and array in self._first_use
        return self._copy(value, array.axes).load() if is_original else value

    def _copy(self, leaf: Expr, order: Axes) -> Array:
        """Return the array of the tape, stored in `order`, that holds a leaf's value before the present statement."""
        array = stored_array(leaf) if leaf.op is Op.STORED else None
        earlier = [at for at in self._writers[array] if at < self._at] if array else []
        key = array.load() if array else leaf, len(earlier), order
        if key not in self._copies:
            copy = self._copies[key] = self.arrays.new(self.tape, array.name if array else leaf.name, order)
            self.taped.append(copy)
            # Straight after the write, where it can share that statement's loops.
            at = earlier[-1] + 1 if earlier else self._first_use[array] if array else self._at
            self._copying[at].append(_filled(copy, leaf, self.statements[at - bool(earlier)]))
        return self._copies[key]
