"""The table of derivatives of the cell-by-cell operations, and the chain rule for one of them.

At a kink, such as that of `min`, the derivative is that of one side. A comparison and `floor` have the derivative 0,
which is right only between their jumps: `lowering/smoothness.py` finds the jumps that matter.

A divisor, the argument of `sqrt` and the base of a power are often exactly 0, as in an empty stratum. They then stay 0
as the params change, so the derivative by them is given as 0, and not as infinity.
"""

from collections.abc import Callable

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import ONE, ZERO, Expr, Op, apply

_MINUS_ONE = ex.number(-1)
#: The operations that are linear in their one argument, and only copy, select or add its cells.
LINEAR = frozenset(
    {Op.REPEAT, Op.READ, Op.OTHERWISE, Op.INDEX, Op.SUM, Op.LOOK_UP, Op.SPARSE_PRODUCT, Op.NEW}
)
#: The operations whose value is constant between jumps.
STEPWISE = frozenset({*ex.CONDITIONS, Op.FLOOR, Op.MONTH_START})


class NoDerivative(Exception):
    """Raised for a node whose operation has no rule. Its argument is the node."""


def _unless_zero(value: Expr, slope: Expr) -> Expr:
    """Return `slope` where `value` is not 0, and otherwise 0."""
    if value.op is Op.NUMBER:
        return slope if value.number else ZERO
    return ex.choose(apply(Op.UNEQUAL, value, ZERO), slope)


def _power(result: Expr, base: Expr, exponent: Expr) -> tuple[Expr, Expr]:
    """Return the derivatives of a power by its base and by its exponent."""
    is_finite = ex.any_of([apply(Op.UNEQUAL, base, ZERO), apply(Op.AT_LEAST, exponent, ONE)])
    by_base = ex.choose(is_finite, exponent * apply(Op.POWER, base, exponent - ONE))
    return by_base, _unless_zero(base, result * apply(Op.LOG, base))


def _log_rising(_result: Expr, a: Expr, k: Expr) -> tuple[Expr, Expr]:
    """Return the derivatives of log(gamma(a + k) / gamma(a))."""
    return apply(Op.DIGAMMA, a + k) - apply(Op.DIGAMMA, a), apply(Op.DIGAMMA, a + k)


#: For each operation, its derivative by each argument, as a function of its result and its arguments.
_RULES: dict[Op, Callable[..., tuple[Expr, ...]]] = {
    Op.ADD: lambda _, a, b: (ONE, ONE),
    Op.SUBTRACT: lambda _, a, b: (ONE, _MINUS_ONE),
    Op.NEGATE: lambda _, a: (_MINUS_ONE,),
    Op.MULTIPLY: lambda _, a, b: (b, a),
    Op.DIVIDE: lambda result, a, b: (_unless_zero(b, ONE / b), -(result / b)),
    Op.POWER: _power,
    Op.MIN: lambda _, a, b: (apply(Op.AT_MOST, a, b), apply(Op.GREATER, a, b)),
    Op.MAX: lambda _, a, b: (apply(Op.AT_LEAST, a, b), apply(Op.LESS, a, b)),
    Op.ABS: lambda _, a: (ex.choose(apply(Op.LESS, a, ZERO), _MINUS_ONE, ONE),),
    Op.EXP: lambda result, a: (result,),
    Op.EXPM1: lambda _, a: (apply(Op.EXP, a),),
    Op.LOG: lambda _, a: (ONE / a,),
    Op.LOG1P: lambda _, a: (ONE / (ONE + a),),
    Op.LOG_RISING: _log_rising,
    Op.SQRT: lambda result, a: (_unless_zero(a, ex.number(0.5) / result),),
    Op.SIN: lambda _, a: (apply(Op.COS, a),),
    Op.COS: lambda _, a: (-apply(Op.SIN, a),),
    # 1 - result would lose every digit in the upper tail.
    Op.LOGISTIC: lambda result, a: (result * apply(Op.LOGISTIC, -a),),
    Op.IF: lambda _, condition, a, b: (ZERO, condition, ex.negation(condition)),
    **dict.fromkeys(STEPWISE, lambda _, *arguments: (ZERO,) * len(arguments)),
}


def has_rule(node: Expr) -> bool:
    """Return whether `partials` knows a node's operation."""
    return node.op in _RULES


def partials(node: Expr) -> tuple[Expr, ...]:
    """Return the derivative of a cell-by-cell node by each of its arguments.

    Raises:
        NoDerivative: If the operation has no rule. A call or a schedule must be expanded first.
    """
    if not has_rule(node):
        raise NoDerivative(node)
    return _RULES[node.op](node, *node.args)


def chain(weight: Expr, slope: Expr) -> Expr:
    """Return `weight * slope`, which is 0 where the weight is 0, even if the slope is not finite.

    The branch of an `if` that is not chosen has the weight 0, and may hold anything.
    """
    if ZERO in (weight, slope):
        return ZERO
    if slope.op is Op.NUMBER:
        return -weight if slope == _MINUS_ONE else weight * slope
    if slope.op is Op.NEGATE:
        return -chain(weight, slope.args[0])
    if weight.op is Op.NEGATE:
        return -chain(weight.args[0], slope)
    return slope if weight == ONE else apply(Op.CHAIN, weight, slope)


def pull_back(node: Expr, weight: Expr) -> tuple[Expr, ...]:
    """Return `weight` times the derivative of a cell-by-cell node by each of its arguments, cell by cell."""
    return tuple(chain(weight, slope) for slope in partials(node))
