"""Differentiates a formula in reverse mode, which gives a scalar's derivative by every input in one pass.

The *adjoint* of a value is the derivative of that scalar by each of the value's cells.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.derivatives import chain, has_rule, pull_back
from epiloom.compiler.ir.expr import ZERO, Axis, Expr, Op
from epiloom.compiler.lowering.formulas import NUMPY_OPS, Formula, NotCompilable, Slope, nodes_in_order
from epiloom.compiler.lowering.kernel_ir import Array, stored_array


def adjoint_array(array: Array) -> Array:
    """Return the array of an input's adjoint, which is an output, or of an output's adjoint, which is an input."""
    return Array("row" if array.buffer == "y" else "y", f"adjoint of {array.name}", array.axes)


def backward(formula: Formula, adjoints: Mapping[Array, Expr]) -> Formula:
    """Return the formula of the adjoint of each input of `formula`, given the `adjoints` of some of its outputs.

    Raises `NotCompilable` if an operation has no derivative.
    """
    shares: dict[Expr, list[Expr]] = defaultdict(list)
    for array, adjoint in adjoints.items():
        value = formula.outputs[array]
        shares[value].append(_summed(adjoint, ex.without(array.axes, value.axes)))
    outputs = {}
    for node in reversed(nodes_in_order(list(shares))):
        if (adjoint := ex.sum_of(shares[node])) == ZERO:
            continue
        if node.op is Op.STORED:
            outputs[adjoint_array(stored_array(node))] = adjoint
            continue
        for argument, share in zip(node.args, _shares(node, adjoint), strict=True):
            if argument.reads and share != ZERO:
                shares[argument].append(share)
    purpose = f"Take the adjoints of the outputs of `{formula.name.replace(' ', '_')}` back to its inputs."
    return Formula(f"{formula.name} backward", purpose, outputs)


def _summed(value: Expr, axes: ex.Axes) -> Expr:
    """Return the sum of a value along these axes, on which it may be constant."""
    return ZERO if value == ZERO else ex.sum_over(ex.repeat(value, axes), axes)


def _shares(node: Expr, adjoint: Expr) -> Iterator[Expr]:
    """Yield what a node adds to the adjoint of each of its arguments. An adjoint may lack axes on which it is level."""
    if node.op is Op.INDEX:
        yield _scattered(node, adjoint)
        return
    axes, shares = node.axes, tuple[Expr, ...]()
    if node.op in NUMPY_OPS:
        axes, table = (
            ex.union(axes, node.args[0].axes),
            node.dwell_table if node.op is Op.DWELL_TABLE else None,
        )
        slopes = (Expr(node.op, node.args, axes, Slope(by, node.axes, table)) for by in range(len(node.args)))
        shares = tuple(chain(adjoint, slope) for slope in slopes)
    elif node.op is Op.NAMED:
        shares = (
            ex.named(f"adjoint of {node.name}", adjoint) if adjoint.reads and adjoint.args else adjoint,
        )
    elif node.op in (Op.REPEAT, Op.SUM, Op.LOOK_UP):
        shares = (adjoint,)
    elif node.op is Op.IF:
        shares = ZERO, ex.choose(node.args[0], adjoint), ex.choose(node.args[0], ZERO, adjoint)
    elif has_rule(node):
        shares = pull_back(node, adjoint)
    else:
        raise NotCompilable(f"the derivative of `{node.op_name}`")
    for argument, share in zip(node.args, shares, strict=True):
        yield _summed(share, ex.without(axes, argument.axes))


def _scattered(node: Expr, adjoint: Expr) -> Expr:
    """Return the adjoint of an `INDEX` node in the cells of its argument that it reads, and 0 in the others."""
    place, (argument,) = dict(node.place), node.args
    inverse: dict[Axis, Axis] = {axis: axis for axis in argument.axes if axis not in place}
    is_read = []
    for axis, to in place.items():
        if isinstance(to, int):
            is_read.append(ex.among(axis, [to]))
        elif inverse.setdefault(to, axis) != axis:
            is_read.append(ex.apply(Op.EQUAL, ex.position(axis), ex.position(inverse[to])))
    return ex.choose(ex.all_of(is_read), ex.index(adjoint, inverse))
