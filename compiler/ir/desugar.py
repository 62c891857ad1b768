"""Desugaring: rewrites `steps`, `linear`, tables and the defined built-in functions in simpler operations."""

from collections.abc import Callable, Sequence

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.builtins import function_of
from epiloom.compiler.ir.expr import TIME, Expr, Op


def expand(value: Expr) -> Expr:
    """Return the desugared form of a node, without desugaring its arguments. Any other node is returned as it is."""
    if value.op in (Op.STEPS, Op.LINEAR):
        times, levels = value.args[::2], value.args[1::2]
        if value.op is Op.STEPS:
            starts, options = times, levels
        else:
            lines = (
                low + (high - low) / (end - start) * (TIME - start)
                for start, end, low, high in zip(times, times[1:], levels, levels[1:], strict=False)
            )
            starts, options = (times[0], *times), (levels[0], *lines, levels[-1])
        # Only a jump keeps its span, by which a run can warn that its step passes over it. A kink has none.
        span = value.span if value.op is Op.STEPS else None
        expanded = _binary_search(options, lambda option: ex.apply(Op.LESS, TIME, starts[option]).at(span))
    elif value.op is Op.TABLE:
        expanded = _binary_search(value.args, lambda label: ex.among(value.table_axis, range(label)))
    elif (function := function_of(value)) and function.definition:
        expanded = function.definition(value)
    else:
        return value
    return ex.repeat(expanded, value.axes).at(value.span)


def _binary_search(options: Sequence[Expr], is_before: Callable[[int], Expr], first: int = 0) -> Expr:
    """Return nested `if`s that select one of `options`, to a depth of the logarithm of their number.

    `is_before(k)` is the condition that the wanted option comes before number k. `first` is the number of
    `options[0]`.
    """
    if len(options) == 1:
        return options[0]
    half = len(options) // 2
    earlier = _binary_search(options[:half], is_before, first)
    later = _binary_search(options[half:], is_before, first + half)
    return ex.choose(is_before(first + half), earlier, later)
