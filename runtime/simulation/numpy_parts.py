"""The parts of a compiled formula that only numpy can evaluate: tables of dwell times, and spectral radii."""

import math
from dataclasses import replace

import numpy as np

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.dwell_slopes import dwell_table_slope
from epiloom.compiler.ir.evaluate import LEADING_AXES, Array, Evaluator
from epiloom.compiler.ir.expr import Axes, Expr, Op
from epiloom.compiler.lowering import kernel_ir as kir
from epiloom.compiler.lowering.formulas import NUMPY_OPS, Formula, Slope
from epiloom.runtime.simulation.compiled_formula import Places, consecutive_places


class NumpyParts:
    """Takes the `NUMPY_OPS` out of a formula, and evaluates them from the formula's other inputs.

    Those inputs are at the places `source` of a row for each job. `constants` evaluates whatever reads none of them.

    Attributes:
        formula: The formula with a further input in the place of each such part.
        places: The places of those further inputs in a row of `row_length` doubles.
    """

    def __init__(self, formula: Formula, source: Places, constants: Evaluator) -> None:
        self._source, self._constants, self._arrays = source, constants, dict[Expr, kir.Array]()
        outputs = {array: ex.rebuilt(value, self._input) for array, value in formula.outputs.items()}
        checks = [replace(check, value=ex.rebuilt(check.value, self._input)) for check in formula.checks]
        self.formula = replace(formula, outputs=outputs, checks=checks)
        self.places, self.row_length = consecutive_places(
            {array: math.prod(constants.shape(array.axes)) for array in self._arrays.values()}
        )

    def _input(self, node: Expr) -> Expr | None:
        """Return the load of the input that stands for a part, a constant as it is, or None for any other node."""
        if not node.reads or node.op not in NUMPY_OPS:
            return None if node.reads else node
        name = f"{node.op_name} {len(self._arrays) + 1}"
        return self._arrays.setdefault(node, kir.Array("y", name, node.axes, "evaluated by numpy")).load()

    def evaluator(self, rows: Array) -> Evaluator:
        """Return an evaluator of the formula's expressions, with a run for each of these rows of inputs."""

        def leaf(node: Expr) -> Array | None:
            """Return a constant, an input or a derivative. None leaves the node to the evaluator."""
            if not node.reads:
                return self._constants(node)
            if node.op is Op.STORED:
                array = kir.stored_array(node)
                cells = rows[:, self._source[array]].reshape(len(rows), 1, *evaluate.shape(array.axes))
                return cells.transpose(0, 1, *(LEADING_AXES + array.axes.index(axis) for axis in node.axes))
            if not isinstance(slope := node.data, Slope):
                return None
            if node.op is Op.RADIUS:
                return _radius_slope(evaluate(node.args[0]), node.axes, slope.axes)
            stages = evaluate.stages[node.axes[0]] if node.axes and node.axes[0].is_stages else 0
            assert slope.table is not None
            return dwell_table_slope(slope.table, evaluate.dwell_arguments(node), stages, slope.by)

        evaluate = Evaluator(self._constants.values, leaf)
        evaluate.stages = self._constants.stages
        return evaluate

    def fill(self, rows: Array, parts: Array) -> None:
        """Evaluate the parts for each of these rows of inputs, into the first rows of `parts`."""
        evaluate = self.evaluator(rows)
        for node, array in self._arrays.items():
            cells = evaluate(node)
            parts[: len(rows), self.places[array]] = cells.reshape(len(cells), -1)


def _radius_slope(array: Array, axes: Axes, kept: Axes) -> Array:
    """Return the derivative of `radius` by each cell of an array that has `axes`, for each cell of the `kept` axes.

    That of a simple eigenvalue is the outer product of its left and right eigenvectors, over their inner product.
    """
    columns = [axis for axis in axes if axis.is_primed and axis not in kept]
    order = [
        0,
        1,
        *(LEADING_AXES + axes.index(a) for a in (*kept, *ex.union(c.base for c in columns), *columns)),
    ]
    array, size = array.transpose(order), ex.cell_count(columns)
    matrices = np.nan_to_num(array.reshape(-1, size, size))
    each = np.arange(len(matrices))
    (values, rights), (same_values, lefts) = np.linalg.eig(matrices), np.linalg.eig(matrices.swapaxes(1, 2))
    largest = values[each, first := np.abs(values).argmax(axis=1)]
    right, left = (
        rights[each, :, first],
        lefts[each, :, np.abs(same_values - largest[:, None]).argmin(axis=1)],
    )
    scale = np.conj(largest) / np.abs(largest) / (left * right).sum(axis=1)
    slopes = (scale[:, None, None] * left[:, :, None] * right[:, None, :]).real
    return slopes.reshape(array.shape).transpose(np.argsort(order))  # type: ignore[no-any-return]
