"""Writes `steps`, `linear`, `annuity` and tables in terms of simpler operations."""

from collections.abc import Callable, Sequence

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.builtins import function_of
from epiloom.compiler.ir.expr import TIME, Expr, Op


def expand(value: Expr) -> Expr:
    """Any other node is returned as it is."""
    if value.op in (Op.STEPS, Op.LINEAR):
        times, levels = value.args[::2], value.args[1::2]
        if value.op is Op.STEPS:
            starts, pieces = times, levels
        else:
            lines = (
                low + (high - low) / (end - start) * (TIME - start)
                for start, end, low, high in zip(times, times[1:], levels, levels[1:], strict=False)
            )
            starts, pieces = (times[0], *times), (levels[0], *lines, levels[-1])
        # Only a jump is given a place in the spec, by which a run can warn that its step passes over it.
        span = value.span if value.op is Op.STEPS else None
        expanded = _halves(pieces, lambda piece: ex.apply(Op.LESS, TIME, starts[piece]).at(span))
    elif value.op is Op.TABLE:
        expanded = _halves(value.args, lambda label: ex.among(value.table_axis, range(label)))
    elif (function := function_of(value)) and function.definition:
        expanded = function.definition(value)
    else:
        return value
    return ex.repeat(expanded, value.axes).at(value.span)


def _halves(pieces: Sequence[Expr], is_before: Callable[[int], Expr], first: int = 0) -> Expr:
    """Picks a piece by halving, so that the depth grows only with the logarithm of their number."""
    if len(pieces) == 1:
        return pieces[0]
    half = len(pieces) // 2
    earlier, later = _halves(pieces[:half], is_before, first), _halves(pieces[half:], is_before, first + half)
    return ex.choose(is_before(first + half), earlier, later)
