"""Finds where an estimated param makes the log posterior jump, so that it has no useful gradient."""

from collections.abc import Iterable, Iterator

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic, listing
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir.builtins import function_of
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.semantics.overrides import Values, upstream
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.transforms import UnconstrainedSpace

#: Equality is left out, since a continuous param has no chance of meeting it.
_THRESHOLDS = (Op.LESS, Op.AT_MOST, Op.GREATER, Op.AT_LEAST)
_STEP_FUNCTIONS = ("floor", "mod", "lookup")


def gradient_obstacles(likelihood: Likelihood, space: UnconstrainedSpace) -> list[Diagnostic]:
    """Return a warning for each place in the spec at which the log posterior jumps as an estimated param changes."""
    values = likelihood.values | {name: Expr(Op.INPUT_ARRAY) for name in space.params}
    program, fitted = likelihood.program, {name for name, free in space.free.items() if free.any()}
    in_run = fitted & likelihood.run_reads

    def causes(parts: Iterable[Expr]) -> set[str]:
        """Return the estimated params on which these values depend, directly or through the run."""
        parts = list(parts)
        reads_run = any(
            node.op is Op.STORED and node.name in likelihood.parts.values()
            for part in parts
            for node in part.walk()
        )
        return (upstream(values, parts) & fitted) | (in_run if reads_run else set())

    roots = [argument for arguments in likelihood.arguments.values() for argument in arguments]
    roots += [
        argument
        for param in space.params.values()
        if param.distribution
        for argument in param.distribution.arguments.values()
    ]
    places: list[tuple[str, Span | None, Iterable[Expr]]] = []
    if likelihood.parts:
        roots += [*program.fixed.values(), *(value for _, value in program.inits)]
        places += [("gradient-time", p.span, filter(None, (p.time, p.period))) for p in program.breaks]
        places += [
            ("gradient-time", table.span, table.args[:1])
            for table in program.dwell_tables
            if table.dwell_table.family == "fixed"
        ]
    places += [("gradient-jump", node.span, node.args) for node in _nodes(values, roots) if _jumps(node)]
    found: dict[Span | None, Diagnostic] = {}
    for key, span, parts in places:
        if names := sorted(causes(parts)):
            span = span or space.params[names[0]].span
            found.setdefault(span, diagnostic(key, span, names=listing(names), text=span.brief()))
    return list(found.values())


def _nodes(values: Values, roots: list[Expr]) -> Iterator[Expr]:
    """Yield every node of the `roots`, and of the definitions that they read."""
    for value in (*roots, *(values[name] for name in sorted(upstream(values, roots)))):
        yield from value.walk()


def _jumps(node: Expr) -> bool:
    """Return whether a node that the spec wrote is a step function of its arguments."""
    function = function_of(node)
    is_step = node.op in _THRESHOLDS or (function is not None and function.name in _STEP_FUNCTIONS)
    return is_step and node.span is not None
