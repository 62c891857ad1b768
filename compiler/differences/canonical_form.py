"""What an expression means, as a value that can be compared between specs.

Two expressions mean the same if they differ only in their units' spelling, in arithmetic on numbers, in the
order of terms or factors, or in whether a table was written by position, by label or in a file.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from functools import reduce

import numpy as np

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import Axes, Axis, Cells, Expr, Next, Op, Place
from epiloom.compiler.ir.model import Distribution, Observation

#: Numbers agree if they do to this many bits, about 12 digits: more would tell `7% * 100` from `7`.
_BITS = 40
_UNORDERED = (Op.MIN, Op.MAX, Op.AND, Op.OR, Op.EQUAL, Op.UNEQUAL)
_MIRRORED = {Op.GREATER: Op.LESS, Op.AT_LEAST: Op.AT_MOST}


def is_constant(value: Expr) -> bool:
    return not value.reads and not value.names


def numbers(value: Expr) -> Array:
    """A constant's cells, by its axes."""
    return Evaluator({})(value)[0, 0]


def rounded(array: Array) -> Array:
    digits, exponents = np.frexp(array)
    return np.ldexp(np.round(digits * 2.0**_BITS), exponents - _BITS) + 0.0


def bag(items: Iterable[Hashable]) -> Hashable:
    return frozenset(Counter(items).items())


def names(axes: Iterable[Axis]) -> frozenset[str]:
    return frozenset(axis.name for axis in axes)


def meaning(value: Expr | Distribution | None) -> Hashable:
    if value is None:
        return None
    if isinstance(value, Distribution):
        family = "gamma" if value.family == "erlang" else value.family
        return family, bag((key, meaning(argument)) for key, argument in value.arguments.items())
    return names(value.axes), cell_by_cell(value)


def cell_by_cell(value: Expr) -> Hashable:
    """Without regard to axes along which it only repeats."""
    op, args = value.op, value.args
    if op is Op.POSITION:
        return op, value.axes[0].name
    if is_constant(value):
        return _table(numbers(value), value.axes, value.value_type)
    match op:
        case Op.REPEAT | Op.READ | Op.OTHERWISE:
            return cell_by_cell(args[0])
        case Op.ADD | Op.SUBTRACT | Op.NEGATE:
            return _gathered(value, Op.ADD, Op.SUBTRACT, ex.ZERO)
        case Op.MULTIPLY | Op.DIVIDE:
            return _gathered(value, Op.MULTIPLY, Op.DIVIDE, ex.ONE)
        case Op.NAME | Op.STATE:
            return op, value.name
        case Op.FLOW:
            return (
                op,
                value.flow_ref.kind,
                value.flow_ref.flow,
                value.flow_ref.cells and cells(value.flow_ref.cells),
            )
        case Op.SERIES:
            rows = (_table(row, value.axes, value.value_type) for row in value.series.values)
            return op, rounded(value.series.knots).tobytes(), tuple(rows), value.series.covers
        case Op.TABLE:
            return (
                op,
                value.table_axis.name,
                bag(zip(value.table_axis.labels, map(cell_by_cell, args), strict=True)),
            )
        case Op.INDEX:
            return op, place(dict(value.place)), cell_by_cell(args[0])
        case Op.SUM | Op.LOOK_UP | Op.RADIUS:
            return op, names(ex.without(args[0].axes, value.axes)), cell_by_cell(args[0])
    parts = tuple(map(cell_by_cell, args))
    if op in _MIRRORED:
        return _MIRRORED[op], parts[::-1]
    return value.op_name, bag(parts) if op in _UNORDERED else parts


def _gathered(value: Expr, forward: Op, inverse: Op, neutral: Expr) -> Hashable:
    """A sum or a product, as its constant part and its other parts in any order."""

    def parts(node: Expr, inverted: bool) -> Iterator[tuple[Expr, bool]]:
        if node.op in (forward, inverse):
            yield from parts(node.args[0], inverted)
            yield from parts(node.args[1], inverted != (node.op is inverse))
        elif node.op is Op.NEGATE and forward is Op.ADD:
            yield from parts(node.args[0], not inverted)
        else:
            yield node, inverted

    found = list(parts(value, False))
    constants = [(inverse if inverted else forward, part) for part, inverted in found if is_constant(part)]
    constant = cell_by_cell(
        reduce(lambda so_far, step: ex.apply(step[0], so_far, step[1]), constants, neutral)
    )
    others = [(cell_by_cell(part), inverted) for part, inverted in found if not is_constant(part)]
    if len(others) == 1 and not others[0][1] and constant == cell_by_cell(neutral):
        return others[0][0]
    return forward, constant, bag(others)


def _table(array: Array, axes: Axes, sort: ex.ValueType) -> Hashable:
    """By label, and without the axes along which it only repeats."""
    array = rounded(array)
    order = sorted(range(len(axes)), key=lambda at: axes[at].name)
    array, varying = array.transpose(order), list[Hashable]()
    for axis in (axes[at] for at in order):
        first = array.take([0], len(varying))
        if (array == first).all():
            array = first.squeeze(len(varying))
        else:
            array = array.take(np.argsort(axis.labels), len(varying))
            varying.append((axis.name, tuple(sorted(axis.labels))))
    held = tuple(sort.labels[int(at)] for at in array.flat) if isinstance(sort, Axis) else array.tobytes()
    return tuple(varying), held


def place(where: Place) -> Hashable:
    def spelt(axis: Axis, to: int | Axis | Next) -> Hashable:
        return axis.labels[to] if isinstance(to, int) else () if isinstance(to, Next) else (to.name,)

    return frozenset((axis.name, spelt(axis, to)) for axis, to in where.items() if to != axis)


def chosen(labels: Iterable[tuple[Axis, Iterable[int]]]) -> Hashable:
    return frozenset((axis.name, frozenset(axis.labels[at] for at in each)) for axis, each in labels)


def cells(each: Iterable[Cells]) -> Hashable:
    return frozenset((one.state, chosen(one.chosen)) for one in each)


def observed(observation: Observation) -> Hashable:
    data = observation.data
    assert data.times is not None
    return data.times.tobytes(), tuple(_table(row, observation.axes, "number") for row in data.values)
