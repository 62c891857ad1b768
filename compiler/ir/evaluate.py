"""Works out expressions with numpy: what is fixed for a run, what follows from its rows, and where a fault lies.

An array here is by run, then by row, then by the expression's axes. Any of them may have length 1 and repeat.
As in the kernels, conditions are 1, 0 or NaN, and no operation hides a NaN or an infinity.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.ir.builtins import FUNCTIONS, strict
from epiloom.compiler.ir.desugar import expand
from epiloom.compiler.ir.dwell_times import dwell_table_values
from epiloom.compiler.ir.expr import T_PLUS, Axes, Axis, Expr, Op, union

Array = NDArray[np.float64]
LEADING_AXES = 2


def _choose(condition: Array, then: Any, otherwise: Any) -> Array:
    return np.where(condition > 0, then, otherwise) + 0 * condition


_CELL_BY_CELL: dict[Op, Callable[..., Array]] = {
    Op.ADD: np.add,
    Op.SUBTRACT: np.subtract,
    Op.MULTIPLY: np.multiply,
    Op.DIVIDE: lambda a, b: np.where((a == 0) & (b == 0), 0, a / b) + 0 * b,
    Op.POWER: strict(np.power),
    Op.NEGATE: np.negative,
    Op.EXPM1: strict(np.expm1),
    Op.LESS: strict(np.less),
    Op.AT_MOST: strict(np.less_equal),
    Op.GREATER: strict(np.greater),
    Op.AT_LEAST: strict(np.greater_equal),
    Op.EQUAL: strict(np.equal),
    Op.UNEQUAL: strict(np.not_equal),
    Op.AND: lambda a, b: _choose(a, b, 0),
    Op.OR: lambda a, b: _choose(a, 1, b),
    Op.NOT: lambda a: 1 - a,
    Op.IF: _choose,
    **{function.op: function.numpy for function in FUNCTIONS.values() if function.numpy},
}


def aligned(array: Array, axes: Axes, wider: Axes) -> Array:
    """An array by `axes`, ready to broadcast against one by `wider`."""
    if axes == wider:
        return array
    sizes = iter(array.shape[LEADING_AXES:])
    return array.reshape(*array.shape[:LEADING_AXES], *(next(sizes) if axis in axes else 1 for axis in wider))


class Evaluator:
    """`leaf` gives the value of any node that has none by itself, such as `t` or a state."""

    def __init__(
        self,
        values: Mapping[str, Expr],
        leaf: Callable[[Expr], Array | None] = lambda _: None,
        runs: slice = slice(None),
    ) -> None:
        self.values, self.leaf, self.runs = values, leaf, runs
        #: The length of each axis of stages.
        self.stages: dict[Axis, int] = {}
        self.known: dict[Expr, Array] = {}

    def shape(self, axes: Axes) -> tuple[int, ...]:
        return tuple(self.stages[axis] if axis.is_stages else axis.size for axis in axes)

    def __call__(self, value: Expr) -> Array:
        """With every axis at its full length."""
        array = self.known.get(value)
        if array is None:
            with np.errstate(all="ignore"):
                array = self.leaf(value)
                if array is None:
                    array = self._worked_out(value)
            shape = (*array.shape[:LEADING_AXES], *self.shape(value.axes))
            array = self.known[value] = array if array.shape == shape else np.broadcast_to(array, shape)
        return array

    def _worked_out(self, value: Expr) -> Array:
        op, axes = value.op, value.axes
        if op in _CELL_BY_CELL:
            return _CELL_BY_CELL[op](*(aligned(self(each), each.axes, axes) for each in value.args))
        match op:
            case Op.NUMBER | Op.DATE:
                return np.full((1, 1), value.number)
            case Op.UNIT:
                return np.full((1, 1), float(value.unit.scale))
            case Op.INPUT_ARRAY:
                given = value.input_array.values
                return (given if len(given) == 1 else given[self.runs])[:, np.newaxis]
            case Op.SERIES:
                return value.series.values[np.searchsorted(value.series.knots, self(T_PLUS), side="right")]
            case Op.POSITION:
                return np.arange(axes[0].size, dtype=float).reshape(1, 1, -1)
            case Op.AMONG:
                return np.isin(np.arange(axes[0].size), value.positions).astype(float).reshape(1, 1, -1)
            case Op.NAME:
                return self(self.values[value.name])
            case Op.TABLE:
                entries = np.broadcast_arrays(*(aligned(self(each), each.axes, axes) for each in value.args))
                at = LEADING_AXES + axes.index(value.table_axis)
                picked = [
                    entry.take(min(label, entry.shape[at] - 1), at) for label, entry in enumerate(entries)
                ]
                return np.stack(picked, at)
            case Op.STEPS | Op.LINEAR | Op.ANNUITY | Op.CALL:
                return self(expand(value))
            case Op.DWELL_TABLE:
                return dwell_table_values(
                    value.dwell_table, self.dwell_arguments(value), self.stages[axes[0]]
                )
        (argument,) = value.args
        array = self(argument)
        match op:
            case Op.REPEAT | Op.READ | Op.OTHERWISE | Op.NAMED:
                return aligned(array, argument.axes, axes)
            case Op.SUM | Op.LOOK_UP:
                return _summed(array, argument.axes, axes)
            case Op.INDEX:
                return self._indexed(array, argument.axes, dict(value.place), axes)
            case Op.RADIUS:
                return _radius(array, argument.axes, axes)
            case Op.PEAK:
                return np.maximum.accumulate(array, axis=1)
            case Op.NEW:
                # Once lowered, its argument is the running total.
                return np.diff(array, axis=1, prepend=0)
        raise NotImplementedError(op)

    def dwell_arguments(self, stay: Expr) -> list[Array]:
        """Each with an axis of length 1 where the stages go."""
        return list(np.broadcast_arrays(*(aligned(self(each), each.axes, stay.axes) for each in stay.args)))

    def _indexed(self, array: Array, own: Axes, place: Mapping[Axis, int | Axis], axes: Axes) -> Array:
        grid = dict(zip(axes, np.ix_(*map(np.arange, self.shape(axes))), strict=True))
        picks = (place.get(axis, axis) for axis in own)
        return array[:, :, *(to if isinstance(to, int) else grid[to] for to in picks)]


def _summed(array: Array, own: Axes, kept: Axes) -> Array:
    """Term by term in order, so that a run's bits do not depend on how many runs are beside it."""
    for at in reversed(range(len(own))):
        if own[at] not in kept:
            array = np.add.accumulate(array, axis=LEADING_AXES + at).take(-1, LEADING_AXES + at)
    return array


def _radius(array: Array, own: Axes, kept: Axes) -> Array:
    columns = [axis for axis in own if axis.is_primed and axis not in kept]
    order = [*kept, *union(axis.base for axis in columns), *columns]
    size = int(np.prod([axis.size for axis in columns]))
    array = array.transpose(0, 1, *(LEADING_AXES + own.index(axis) for axis in order))
    matrices = array.reshape(*array.shape[: LEADING_AXES + len(kept)], size, size)
    sound = np.asarray(np.isfinite(matrices).all(axis=(-1, -2)))
    radii = np.abs(np.linalg.eigvals(np.where(sound[..., None, None], matrices, 0))).max(axis=-1)
    return np.where(sound, radii, np.nan)


def non_finite_source(evaluate: Evaluator, value: Expr, at: Mapping[Any, int]) -> tuple[Expr, dict[Any, int]]:
    """Where a NaN or an infinity comes from. `at` gives a position on "run", "row" and each axis."""
    at, found = dict(at), (value, dict(at))
    while True:
        if value.span is not None and value.op is not Op.NAME:
            found = value, dict(at)
        parts = list(value.args)
        if value.op is Op.NAME:
            parts = [evaluate.values[value.name]]
        elif value.op in (Op.STEPS, Op.LINEAR, Op.TABLE):
            parts = [expand(value).at(None)]
        elif value.op is Op.CALL:
            parts.append(expand(value).at(None))
        elif value.op is Op.IF and np.isfinite(condition := value_at(evaluate, parts[0], at)):
            parts = [parts[1] if condition > 0 else parts[2]]
        elif value.op is Op.INDEX:
            at |= {axis: to if isinstance(to, int) else at[to] for axis, to in value.place}
        for part in parts:
            free = [axis for axis in part.axes if axis not in value.axes and value.op is not Op.INDEX]
            faulty = np.argwhere(
                ~np.isfinite(value_at(evaluate, part, {a: i for a, i in at.items() if a not in free}))
            )
            if len(faulty):
                at |= dict(zip(free, map(int, faulty[0]), strict=True))
                value = part
                break
        else:
            return found


def value_at(evaluate: Evaluator, value: Expr, at: Mapping[Any, int]) -> Any:
    """The value at `at`, with the axes on which that gives no position."""
    array = evaluate(value)
    leading = (min(at[name], length - 1) for name, length in zip(("run", "row"), array.shape, strict=False))
    return array[(*leading, *(at.get(axis, slice(None)) for axis in value.axes))]
