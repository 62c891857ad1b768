"""Makes the log density of one row of data into the formula with which a particle filter weighs its particles."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.lowering.formulas import Formula
from epiloom.compiler.lowering.kernel_ir import Array, stored_array


@dataclass(frozen=True, eq=False)
class RowScore:
    """A formula whose one output is the log density of a row, and where its inputs come from.

    Attributes:
        at_end: For some inputs, the output of the run that they take at the time of the row.
        at_beginning: For others, the running total that they take at the time from which the row counts.
        fixed: For the rest, their value, which is the same for every particle.
    """

    formula: Formula
    at_end: Mapping[Array, Array]
    at_beginning: Mapping[Array, Array]
    fixed: Mapping[Array, Expr]


def is_output(node: Expr) -> bool:
    """Return whether a node loads an array that the kernels of a run record at each output time."""
    return node.op is Op.STORED and isinstance(node.data, Array)


def row_score(log_density: Expr) -> RowScore:
    """Return the formula for a prepared log density, which it sums over its cells.

    The density reads the run only through outputs, and through `new` of those that are running totals.
    """
    at_end, at_beginning, fixed = dict[Array, Array](), dict[Array, Array](), dict[Array, Expr]()

    @cache
    def differs(node: Expr) -> bool:
        """Return whether a value may differ between particles."""
        return is_output(node) or any(map(differs, node.args))

    @cache
    def as_inputs(node: Expr) -> Expr:
        """Return a value in terms of the formula's inputs."""
        if node.op is Op.NUMBER and node.span is None:
            return node
        if not differs(node):
            fixed[array := Array("y", f"term {len(fixed) + 1}", node.axes)] = node
            return array.load()
        if is_output(node):
            at_end[array := replace(stored_array(node), buffer="y")] = stored_array(node)
            return array.load()
        if node.op is Op.NEW:
            total = stored_array(node.args[0])
            at_beginning[array := Array("y", f"{total.name} before", total.axes)] = total
            return as_inputs(node.args[0]) - array.load()
        return node.map(as_inputs)

    outputs = {Array("row", "log density", ()): ex.sum_to(as_inputs(log_density), ())}
    formula = Formula("score row", "Evaluate the log density of one row of data.", outputs, ())
    return RowScore(formula, at_end, at_beginning, fixed)
