"""Lowers the log density of one row of data to the kernels with which a particle filter weighs its particles."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.ir.model import Model, Observation
from epiloom.compiler.lowering.builder import BlockBuilder, LoweringContext
from epiloom.compiler.lowering.fusion import build_program
from epiloom.compiler.lowering.kernel_ir import Array, Program, stored_array


@dataclass(frozen=True, eq=False)
class RowScore:
    """A program that reads its inputs from the block `y`, and writes their log density to the one cell of `row`.

    Attributes:
        at_end: For some inputs, the output of the run that they take at the time of the row.
        at_beginning: For others, the running total that they take at the time from which the row counts.
        fixed: For the rest, their value, which is the same for every particle.
    """

    program: Program
    at_end: Mapping[Array, Array]
    at_beginning: Mapping[Array, Array]
    fixed: Mapping[Array, Expr]


def is_output(node: Expr) -> bool:
    """Return whether a node loads an array that the kernels of a run record at each output time."""
    return node.op is Op.STORED and isinstance(node.data, Array)


def lower_row_score(model: Model, observation: Observation, log_density: Expr) -> RowScore:
    """Return the program for a prepared log density, which it sums over its cells.

    The density reads the run only through outputs, and through `new` of those that are running totals.
    """
    ctx = LoweringContext(model, {name: each.value for name, each in model.definitions.items()}, "discrete")
    at_end, at_beginning, fixed = dict[Array, Array](), dict[Array, Array](), dict[Array, Expr]()

    @cache
    def differs(node: Expr) -> bool:
        """Return whether a value may differ between particles."""
        return is_output(node) or any(map(differs, node.args))

    @cache
    def as_inputs(node: Expr) -> Expr:
        """Return a value in terms of the program's inputs."""
        if node.op is Op.NUMBER and node.span is None:
            return node
        if not differs(node):
            array = ctx.array("y", "term", node.axes)
            fixed[array] = node
            return array.load()
        if is_output(node):
            array = ctx.array("y", stored_array(node).name, stored_array(node).axes)
            at_end[array] = stored_array(node)
            return array.load()
        if node.op is Op.NEW:
            total = stored_array(node.args[0])
            array = ctx.array("y", f"{total.name} before", total.axes)
            at_beginning[array] = total
            return as_inputs(node.args[0]) - array.load()
        return node.map(as_inputs)

    block = BlockBuilder(ctx, "report", "record results")
    block.name, block.purpose = "score row", "Evaluate the log density of one row of data."
    with ctx.owned_by(observation):
        block.accumulate(ctx.array("row", "log density", ()), as_inputs(log_density))
    return RowScore(build_program(ctx, [block], (), (), ()), at_end, at_beginning, fixed)
