"""Evaluates expressions and kernel statements with numpy, together with their linear dependence on some inputs.

There are two rules. The exact rule is the chain rule. The proportional rule writes a value as coefficients times
people: in each product or function it follows the one argument that is most nearly proportional to them, and holds
the others at their present values. So `beta * I / N` is `beta / N` times `I`, even if `N` counts `I`.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.derivatives import partials
from epiloom.compiler.ir.evaluate import CELL_BY_CELL, Array, Evaluator
from epiloom.compiler.ir.expr import Axes, Axis, Domain, Expr, Next, Op, Place
from epiloom.compiler.lowering import kernel_ir as kir
from epiloom.runtime.reproduction.tangents import CONSTANT, Indices, Tangent, add

#: The relative step of a difference quotient, near the square root of the precision.
_DIFFERENCE = 2.0**-26


@dataclass(frozen=True, eq=False)
class Linear:
    """An array and its linear dependence on the inputs. Arrays have shape (run or 1, output time or 1, cell).

    Attributes:
        now: Its present value.
        base: Its value where the inputs are 0.
    """

    now: Array
    base: Array
    tangent: Tangent = CONSTANT

    def gather(self, sources: Indices) -> "Linear":
        """Return the array whose cell i is cell `sources[i]` of this one."""
        now = self.now[..., sources]
        return Linear(
            now, now if self.base is self.now else self.base[..., sources], self.tangent.gather(sources)
        )


def constant(array: Array) -> Linear:
    """Return an array of shape (run, output time, *axes) that does not depend on the inputs."""
    flat = array.reshape(*array.shape[:2], -1)
    return Linear(flat, flat)


class Cells:
    """Numbers the cells of arrays in row-major order. `stages` is the length of each axis of stages."""

    def __init__(self, stages: Mapping[Axis, int]) -> None:
        self.stages = stages

    def size(self, axis: Axis) -> int:
        """Return the length of an axis."""
        return self.stages[axis] if axis.is_stages else axis.size

    def count(self, axes: Axes) -> int:
        """Return the number of cells of an array with these axes."""
        return math.prod(map(self.size, axes))

    def at(self, axes: Axes, place: Place, loops: Axes, domain: Domain | None = None) -> Indices:
        """Return, for each cell of `loops` in `domain`, the cell at `place` of an array that has `axes`.

        It is -1 where `place` is past the end of an axis.
        """
        labels = [np.array((domain or {}).get(axis) or range(self.size(axis))) for axis in loops]
        grid = dict(zip(loops, np.ix_(*labels), strict=True))
        cells = np.zeros([len(each) for each in labels], np.intp)
        for axis in axes:
            to = place.get(axis, axis)
            index = to if isinstance(to, int) else grid[to.axis] + 1 if isinstance(to, Next) else grid[to]
            cells = np.where((cells < 0) | (index >= self.size(axis)), -1, cells * self.size(axis) + index)
        return cells.ravel()


class Linearisation:
    """Returns the `Linear` value of an expression when it is called with it.

    Attributes:
        known: The values of the leaves that change, and of the nodes that have been evaluated.
        fixed: Evaluates what is fixed for the run.
        is_exact: Whether to use the exact rule, and not the proportional one.
    """

    def __init__(
        self,
        cells: Cells,
        known: Mapping[Expr, Linear],
        fixed: Callable[[Expr], Array],
        is_exact: bool = False,
    ) -> None:
        self.cells, self.known, self.fixed, self.is_exact = cells, dict(known), fixed, is_exact
        self._inputs = {node.name for node in known if node.op is Op.NAME}

    def __call__(self, value: Expr) -> Linear:
        """Return an expression's value by its own axes."""
        if value not in self.known:
            is_fixed = not value.reads and self._inputs.isdisjoint(value.names)
            self.known[value] = constant(self.fixed(value)) if is_fixed else self._compute(value)
        return self.known[value]

    def along(self, value: Expr, loops: Axes, domain: Domain | None = None) -> Linear:
        """Return an expression's value in each cell of `loops` that is in `domain`."""
        if value.axes == loops and not domain:
            return self(value)
        return self(value).gather(self.cells.at(value.axes, {}, loops, domain))

    def _compute(self, value: Expr) -> Linear:
        """Compute a node's value from those of its arguments."""
        op, axes = value.op, value.axes
        if op in CELL_BY_CELL:
            return self._cell_by_cell(op, [self.along(argument, axes) for argument in value.args])
        (argument,) = value.args
        if op is Op.INDEX:
            return self(argument).gather(self.cells.at(argument.axes, dict(value.place), axes))
        if op in (Op.SUM, Op.LOOK_UP):
            empty = constant(np.zeros((1, 1, self.cells.count(axes))))
            return _added(empty, self.cells.at(axes, {}, argument.axes), self(argument))
        if op is Op.SPARSE_PRODUCT:
            return self._sparse_product(value.sparse_product, argument, axes)
        assert op in (Op.NAMED, Op.REPEAT), op
        return self.along(argument, axes)

    def _sparse_product(self, matrix: ex.SparseProduct, vector: Expr, axes: Axes) -> Linear:
        """Return a sparse table times a vector, by `axes`."""
        table, others = matrix.table, ex.without(axes, [matrix.rows])
        sources, targets = (
            self.cells.at(own, {}, (axis, *others)).reshape(axis.size, -1)[labels].ravel()
            for own, axis, labels in (
                (vector.axes, matrix.columns, table.columns),
                (axes, matrix.rows, table.rows),
            )
        )
        weights = constant(np.repeat(table.values, self.cells.count(others)).reshape(1, 1, -1))
        terms = self._cell_by_cell(Op.MULTIPLY, [self(vector).gather(sources), weights])
        return _added(constant(np.zeros((1, 1, self.cells.count(axes)))), targets, terms)

    def _cell_by_cell(self, op: Op, arguments: list[Linear]) -> Linear:
        """Return the result of an operation on arguments that have the same cells."""
        function, now = CELL_BY_CELL[op], [argument.now for argument in arguments]
        result, tangents = function(*now), [argument.tangent for argument in arguments]
        if not any(tangents) or op in ex.CONDITIONS:
            return Linear(result, result)
        if op in (Op.ADD, Op.SUBTRACT, Op.NEGATE):
            tangent = add([*tangents[:-1], tangents[-1] if op is Op.ADD else -tangents[-1]])
            return Linear(result, function(*(argument.base for argument in arguments)), tangent)
        if op is Op.IF:
            tangent = add([tangents[1].scaled(now[0]), tangents[2].scaled(1 - now[0])])
            return Linear(result, function(now[0], arguments[1].base, arguments[2].base), tangent)
        if self.is_exact:
            terms = (tangent.scaled(_slope(op, now, at)) for at, tangent in enumerate(tangents) if tangent)
            return Linear(result, result, add(terms))
        followed = _most_proportional(arguments[:1] if op is Op.DIVIDE and tangents[0] else arguments)
        base = [np.where(followed == at, each.base, each.now) for at, each in enumerate(arguments)]
        terms = (
            tangent.scaled(np.where(followed == at, _secant(op, now, at, base[at]), 0))
            for at, tangent in enumerate(tangents)
            if tangent
        )
        return Linear(result, function(*base), add(terms))


def _finite(values: Array) -> Array:
    """Return the values with 0 for any that is not finite, as in a cell where 0 is divided by 0."""
    return np.where(np.isfinite(values), values, 0)


def _slope(op: Op, now: list[Array], at: int) -> Array:
    """Return an operation's derivative by argument number `at`, or 0 where that is not finite."""
    arguments = {Expr(Op.NAME, data=str(place)): array for place, array in enumerate(now)}

    def value(node: Expr) -> Array:
        """Return the value of a node of the derivative's formula."""
        if node.op is Op.NUMBER:
            return np.full((1, 1, now[at].shape[-1]), node.number)
        return arguments[node] if node in arguments else CELL_BY_CELL[node.op](*map(value, node.args))

    with np.errstate(all="ignore"):
        return _finite(value(partials(ex.apply(op, *arguments))[at]))


def _most_proportional(arguments: list[Linear]) -> Indices:
    """Return, for each cell, the position of the argument whose tangent is the largest for its base value."""
    if len(changing := [at for at, argument in enumerate(arguments) if argument.tangent]) == 1:
        return np.full((1, 1, arguments[0].now.shape[-1]), changing[0])
    ratios = (each.tangent.row_norms(each.now.shape[-1]) / np.abs(each.base) for each in arguments)
    return np.nan_to_num(np.stack(np.broadcast_arrays(*ratios))).argmax(axis=0)


def _secant(op: Op, now: list[Array], at: int, base: Array) -> Array:
    """Return an operation's slope as argument number `at` goes from `base` to its present value."""
    if op is Op.MULTIPLY or (op is Op.DIVIDE and at == 0):
        return _slope(op, now, at)
    least = _DIFFERENCE * np.maximum(np.abs(base), 1)
    end = np.where(np.abs(now[at] - base) < least, base + least, now[at])
    low, high = (CELL_BY_CELL[op](*now[:at], each, *now[at + 1 :]) for each in (base, end))
    return _finite((high - low) / (end - base))


def _added(array: Linear, targets: Indices, terms: Linear) -> Linear:
    """Return `array` with cell i of `terms` added to its cell `targets[i]`, unless that is -1."""
    order = np.argsort(targets, kind="stable")[(targets < 0).sum() :]
    cells, starts = np.unique(targets[order], return_index=True)

    def total(old: Array, new: Array) -> Array:
        """Return one of the arrays, with the terms added."""
        result = old + np.zeros((*new.shape[:2], 1))
        result[..., cells] += np.add.reduceat(new[..., order], starts, axis=-1) if len(order) else 0
        return result

    now = total(array.now, terms.now)
    base = now if array.base is array.now and terms.base is terms.now else total(array.base, terms.base)
    return Linear(now, base, add([array.tangent, terms.tangent.scatter(targets)]))


def needed_statements(
    statements: Sequence[kir.Statement], results: Iterable[kir.Array]
) -> list[kir.Statement]:
    """Return the statements on which the final values of some arrays depend."""
    live, needed = set(results), []
    for statement in reversed(statements):
        accesses = list(statement.accesses())
        if any(access.mode and access.array in live for access in accesses):
            live.update(access.array for access in accesses)
            needed.append(statement)
    return needed[::-1]


class Interpreter:
    """Runs kernel statements on `Linear` arrays. `memory` holds each array by its axes in sorted order."""

    def __init__(
        self, inputs: Linearisation, fixed: Mapping[kir.Array, Expr], memory: dict[kir.Array, Linear]
    ) -> None:
        self.inputs, self.fixed, self.memory, self.cells = inputs, fixed, memory, inputs.cells

    def __getitem__(self, array: kir.Array) -> Linear:
        if array in self.fixed:
            return self.inputs(self.fixed[array])
        return self.memory.get(array) or constant(np.zeros((1, 1, self.cells.count(array.axes))))

    def run(self, statements: Iterable[kir.Statement | kir.LoopNest]) -> None:
        """Run statements in order, leaving out the checks."""
        for statement in statements:
            if isinstance(statement, kir.Assign):
                self._assign(statement)
            elif isinstance(statement, kir.MatrixProduct):
                terms = ex.apply(Op.MULTIPLY, statement.matrix.load(), statement.vector.load())
                product = ex.sum_to(terms, statement.result.axes)
                self.memory[statement.result] = self._reader(product)(product)
            elif isinstance(statement, kir.WhileLoop):
                self.run(statement.test)
                while (self[statement.more].now > 0).any():
                    self.run((*statement.body, *statement.test))
            else:
                assert isinstance(statement, kir.RuntimeCheck), statement

    def _reader(self, value: Expr) -> Linearisation:
        """Return a `Linearisation` that knows the arrays which `value` loads, as they are now."""
        loads = {node: self[kir.stored_array(node)] for node in value.walk() if node.op is Op.STORED}
        return Linearisation(self.cells, loads, Evaluator({}), self.inputs.is_exact)

    def _assign(self, statement: kir.Assign) -> None:
        """Run one assignment, for all its cells at once."""
        loops = tuple(axis for axis, _ in statement.loops)
        domain = {axis: labels for axis, labels in statement.loops if labels is not None}
        written = -statement.value if statement.mode == "-=" else statement.value
        value, old = self._reader(written).along(written, loops, domain), self[statement.array]
        targets = self.cells.at(ex.union(statement.array.axes), statement.place, loops, domain)
        if statement.mode == "min":
            least = old.now + np.zeros((*value.now.shape[:2], 1))
            np.minimum.at(least.T, targets, value.now.T)
            self.memory[statement.array] = Linear(least, least)
            return
        if statement.mode == "=":
            if np.array_equal(targets, np.arange(old.now.shape[-1])):
                self.memory[statement.array] = value
                return
            kept = ~np.isin(np.arange(old.now.shape[-1]), targets)
            cleared = {"now": np.where(kept, old.now, 0), "base": np.where(kept, old.base, 0)}
            old = replace(old, **cleared, tangent=old.tangent.select(kept[old.tangent.rows]))
        self.memory[statement.array] = _added(old, targets, value)
