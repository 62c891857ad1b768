"""Evaluates expressions with numpy: values fixed for a run, values derived from its results, and failed checks.

An array here has shape (run, output time, *axes). Any dimension may have length 1 and be broadcast. As in the
kernels, a condition is 1, 0 or NaN, and no operation hides a NaN or an infinity.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.ir.builtins import FUNCTIONS, strict
from epiloom.compiler.ir.desugar import expand
from epiloom.compiler.ir.dwell_times import dwell_table_values
from epiloom.compiler.ir.expr import T_PLUS, Axes, Axis, Expr, Op, SparseProduct, union
from epiloom.compiler.ir.sparse import as_sparse_products, check_filled_size

Array = NDArray[np.float64]
#: The number of array dimensions before the labelled axes: run and output time.
LEADING_AXES = 2


def _choose(condition: Array, then: Any, otherwise: Any) -> Array:
    """Return `then` where the condition holds, `otherwise` where it does not, and NaN where it is NaN."""
    return np.where(condition > 0, then, otherwise) + 0 * condition


def _log_rising(a: Array, k: Array) -> Array:
    """Return log(gamma(a + k) / gamma(a)), by the beta function, which stays precise when a is far above k."""
    from scipy.special import betaln, gammaln

    return np.where((a >= 0) & (k >= 0), gammaln(k + 1) - betaln(a, k + 1) - np.log(a + k), np.nan)


def _digamma(x: Array) -> Array:
    """Return the derivative of log(gamma(x)), for x above 0."""
    from scipy.special import digamma

    return np.where(x >= 0, digamma(x), np.nan)


CELL_BY_CELL: dict[Op, Callable[..., Array]] = {
    Op.ADD: np.add,
    Op.SUBTRACT: np.subtract,
    Op.MULTIPLY: np.multiply,
    Op.DIVIDE: lambda a, b: np.where((a == 0) & (b == 0), 0, a / b) + 0 * b,
    Op.POWER: strict(np.power),
    Op.NEGATE: np.negative,
    Op.EXPM1: strict(np.expm1),
    Op.LOG1P: np.log1p,
    Op.LOG_RISING: _log_rising,
    Op.DIGAMMA: _digamma,
    Op.CHAIN: lambda weight, slope: np.where(weight == 0, 0.0, weight * slope),
    Op.MONTH_START: strict(
        lambda month: month.astype(np.int64).astype("M8[M]").astype("M8[D]").astype(float)
    ),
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
    """Reshape an array that has `axes` so that it broadcasts against one that has the axes `wider`."""
    if axes == wider:
        return array
    sizes = iter(array.shape[LEADING_AXES:])
    return array.reshape(*array.shape[:LEADING_AXES], *(next(sizes) if axis in axes else 1 for axis in wider))


class Evaluator:
    """Evaluates expressions when it is called with them, and caches each node's value.

    Attributes:
        values: The expression of each param, let and output, by name.
        leaf: Asked first about every node. It must give the value of any that has none by itself, such as `t` or a
            state, and returns None for a node that it leaves to the evaluator.
        runs: The runs to take from input arrays that differ by run.
        stages: The length of each axis of stages, which the caller fills in.
    """

    def __init__(
        self,
        values: Mapping[str, Expr],
        leaf: Callable[[Expr], Array | None] = lambda _: None,
        runs: slice = slice(None),
    ) -> None:
        self.values, self.leaf, self.runs = values, leaf, runs
        self.stages: dict[Axis, int] = {}
        self._cache: dict[Expr, Array] = {}

    def shape(self, axes: Axes) -> tuple[int, ...]:
        """Return the lengths of these axes, including axes of stages."""
        return tuple(self.stages[axis] if axis.is_stages else axis.size for axis in axes)

    def forget_stages(self) -> None:
        """Drop the cached values that are by stage, after a change in `stages`."""
        self._cache = {k: array for k, array in self._cache.items() if not any(a.is_stages for a in k.axes)}

    def __call__(self, value: Expr) -> Array:
        """Return an expression's value, with every labelled axis at its full length."""
        array = self._cache.get(value)
        if array is None:
            with np.errstate(all="ignore"):
                array = self.leaf(value)
                if array is None:
                    array = self._compute(value)
            shape = (*array.shape[:LEADING_AXES], *self.shape(value.axes))
            array = self._cache[value] = array if array.shape == shape else np.broadcast_to(array, shape)
        return array

    def _compute(self, value: Expr) -> Array:
        """Compute a node's value from those of its arguments. Its axes may still have length 1."""
        op, axes = value.op, value.axes
        if op is Op.SUM and (products := as_sparse_products(value, self.values)):
            return self(products)
        if op is not Op.NAME:
            check_filled_size(axes, value.span)
        if op in CELL_BY_CELL:
            return CELL_BY_CELL[op](*self._arguments(value))
        match op:
            case Op.NUMBER | Op.DATE:
                return np.full((1, 1), value.number)
            case Op.UNIT:
                return np.full((1, 1), float(value.unit.scale))
            case Op.INPUT_ARRAY:
                by_run = value.input_array.values
                return (by_run if len(by_run) == 1 else by_run[self.runs])[:, np.newaxis]
            case Op.SPARSE:
                matrix = np.zeros((1, 1, *self.shape(axes)))
                matrix[..., value.sparse_table.rows, value.sparse_table.columns] = value.sparse_table.values
                return matrix
            case Op.SERIES:
                return value.series.values[np.searchsorted(value.series.knots, self(T_PLUS), side="right")]
            case Op.POSITION:
                return np.arange(axes[0].size, dtype=float).reshape(1, 1, -1)
            case Op.AMONG:
                return np.isin(np.arange(axes[0].size), value.positions).astype(float).reshape(1, 1, -1)
            case Op.AT_START:
                return self(value.held)
            case Op.SOLVED:
                # Only a simulation can solve for it, and its first guess must never pass for the answer.
                return np.full((1, 1, *(1 for _ in axes)), np.nan)
            case Op.NAME:
                return self(self.values[value.name])
            case Op.TABLE:
                entries = np.broadcast_arrays(*self._arguments(value))
                at = LEADING_AXES + axes.index(value.table_axis)
                return np.stack([x.take(min(i, x.shape[at] - 1), at) for i, x in enumerate(entries)], at)
            case Op.STEPS | Op.LINEAR | Op.RECUR | Op.RANDOM | Op.ANNUITY | Op.CALL:
                return self(expand(value))
            case Op.DELAY | Op.RECENT:
                # The lowering leaves these to numpy only where the value is constant, and always has been.
                steady, length = self._arguments(value)
                return steady if op is Op.DELAY else steady * length
            case Op.DWELL_TABLE:
                stages = self.stages[axes[0]] if axes and axes[0].is_stages else 0
                return dwell_table_values(value.dwell_table, self.dwell_arguments(value), stages)
        (argument,) = value.args
        array = self(argument)
        match op:
            case Op.REPEAT | Op.READ | Op.OTHERWISE | Op.NAMED:
                return aligned(array, argument.axes, axes)
            case Op.SUM | Op.LOOK_UP:
                return _summed(array, argument.axes, axes)
            case Op.INDEX:
                return self._indexed(array, argument.axes, dict(value.place), axes)
            case Op.SPARSE_PRODUCT:
                return _sparse_product(value.sparse_product, array, argument.axes, axes)
            case Op.RADIUS:
                return _spectral_radius(array, argument.axes, axes)
            case Op.PEAK:
                return np.maximum.accumulate(array, axis=1)
            case Op.NEW:
                # Once lowered, its argument is the running total.
                return np.diff(array, axis=1, prepend=0)
        raise NotImplementedError(op)

    def _arguments(self, node: Expr) -> list[Array]:
        """Return the values of a node's arguments, each shaped to broadcast against the node's axes."""
        return [aligned(self(argument), argument.axes, node.axes) for argument in node.args]

    def dwell_arguments(self, node: Expr) -> list[Array]:
        """Return the arguments of a dwell table, in one shape with length 1 along the stages."""
        return list(np.broadcast_arrays(*self._arguments(node)))

    def _indexed(self, array: Array, array_axes: Axes, place: Mapping[Axis, int | Axis], axes: Axes) -> Array:
        """Return an array that has `array_axes` indexed by `place`, as an array that has `axes`."""
        grid = dict(zip(axes, np.ix_(*map(np.arange, self.shape(axes))), strict=True))
        indices = (place.get(axis, axis) for axis in array_axes)
        return array[:, :, *(to if isinstance(to, int) else grid[to] for to in indices)]


def _summed(array: Array, array_axes: Axes, kept: Axes) -> Array:
    """Sum an array along those of its axes that are not `kept`.

    The terms are added in order, so that a run's result does not depend on how many runs are evaluated with it.
    """
    for at in reversed(range(len(array_axes))):
        if array_axes[at] not in kept:
            array = np.add.accumulate(array, axis=LEADING_AXES + at).take(-1, LEADING_AXES + at)
    return array


def _sparse_product(matrix: SparseProduct, vector: Array, vector_axes: Axes, axes: Axes) -> Array:
    """Return a sparse table times an array that has `vector_axes`, as an array that has `axes`."""
    table, by_column = matrix.table, np.moveaxis(vector, LEADING_AXES + vector_axes.index(matrix.columns), 0)
    by_row = np.zeros(by_column.shape)
    np.add.at(by_row, table.rows, (by_column[table.columns].T * table.values).T)
    return np.moveaxis(by_row, 0, LEADING_AXES + axes.index(matrix.rows))


def _spectral_radius(array: Array, array_axes: Axes, kept: Axes) -> Array:
    """Return the largest absolute eigenvalue of the matrix in each cell of the `kept` axes.

    The other primed axes are the matrix's columns, and their bases its rows. A matrix that is not finite gives NaN.
    """
    columns = [axis for axis in array_axes if axis.is_primed and axis not in kept]
    order = [*kept, *union(axis.base for axis in columns), *columns]
    size = int(np.prod([axis.size for axis in columns]))
    array = array.transpose(0, 1, *(LEADING_AXES + array_axes.index(axis) for axis in order))
    matrices = array.reshape(*array.shape[: LEADING_AXES + len(kept)], size, size)
    is_finite = np.asarray(np.isfinite(matrices).all(axis=(-1, -2)))
    radii = np.abs(np.linalg.eigvals(np.where(is_finite[..., None, None], matrices, 0))).max(axis=-1)
    return np.where(is_finite, radii, np.nan)


def non_finite_source(evaluate: Evaluator, value: Expr, at: Mapping[Any, int]) -> tuple[Expr, dict[Any, int]]:
    """Trace a NaN or an infinity in `value` back to the innermost written expression that it comes from.

    `at` gives the position of the bad cell on "run", "row" (the output time) and each axis. Returns that expression,
    and the position of the bad cell in it.
    """
    at, source = dict(at), (value, dict(at))
    while True:
        if value.span is not None and value.op is not Op.NAME:
            source = value, dict(at)
        parts = [] if value.op is Op.REPRODUCTION else list(value.args)
        if value.op is Op.NAME:
            parts = [evaluate.values[value.name]]
        elif value.op in (Op.STEPS, Op.LINEAR, Op.RECUR, Op.TABLE):
            parts = [expand(value).at(None)]
        elif value.op is Op.CALL:
            parts.append(expand(value).at(None))
        elif value.op is Op.IF and np.isfinite(condition := value_at(evaluate, parts[0], at)):
            parts = [parts[1] if condition > 0 else parts[2]]
        elif value.op is Op.INDEX:
            at |= {axis: to if isinstance(to, int) else at[to] for axis, to in value.place}
        for part in parts:
            free = [axis for axis in part.axes if axis not in value.axes and value.op is not Op.INDEX]
            fixed = {axis: position for axis, position in at.items() if axis not in free}
            non_finite = np.argwhere(~np.isfinite(value_at(evaluate, part, fixed)))
            if len(non_finite):
                at |= dict(zip(free, map(int, non_finite[0]), strict=True))
                value = part
                break
        else:
            return source


def value_at(evaluate: Evaluator, value: Expr, at: Mapping[Any, int]) -> Any:
    """Evaluate an expression, and return its value in one run, at one output time and in one cell.

    `at` gives the index under "run", under "row" (the output time) and under each axis. An axis that `at` lacks is
    kept whole.
    """
    array = evaluate(value)
    leading = min(at["run"], array.shape[0] - 1), min(at["row"], array.shape[1] - 1)
    return array[(*leading, *(at.get(axis, slice(None)) for axis in value.axes))]
