"""Turns a failed check into a message that names the expression, the cell and the time."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, EpiloomWarning, diagnostic, error_for
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.evaluate import Evaluator, aligned, non_finite_source, value_at
from epiloom.compiler.ir.expr import Axis, Expr, Op
from epiloom.compiler.ir.model import Model
from epiloom.compiler.lowering.kernel_ir import Check

#: Says in words which run and row of an evaluator's arrays are meant, such as ["in run 3"].
Situation = Callable[[int, int], list[str]]


def trailing(phrases: list[str]) -> str:
    """As they end a message, such as ", at t = 2 days, in run 3"."""
    return "".join(f", {phrase}" for phrase in phrases)


def where(at: Mapping[Any, int], axes: tuple[Axis, ...], situation: Situation) -> str:
    shown = (axis for axis in sorted(axes) if axis in at and not axis.is_stages)
    labels = ", ".join(
        f"{axis.base if axis.name.endswith(chr(39) * 2) else axis} = {axis.labels[at[axis]]}"
        for axis in shown
    )
    return trailing([*([f"for {labels}"] if labels else []), *situation(at["run"], at["row"])])


def failures(check: Check, evaluate: Evaluator) -> Any:
    """True for each run, row and cell that fails."""
    values = evaluate(check.value)
    failed = ~((values >= check.low) & (values <= check.high))
    domain = {axis: labels for axis, labels in check.domain.items() if axis in check.value.axes}
    if domain and failed.any():
        inside = ex.in_domain(domain)
        failed = failed & (aligned(evaluate(inside), inside.axes, check.value.axes) > 0)
    return failed


def explain(check: Check, evaluate: Evaluator, situation: Situation) -> Diagnostic | None:
    """The first failure of a check, if it has one."""
    failed, value = failures(check, evaluate), check.value
    if not failed.any():
        return None
    at = dict(zip(("run", "row", *value.axes), map(int, np.argwhere(failed)[0]), strict=True))
    found = float(value_at(evaluate, value, at))
    if np.isfinite(found):
        place = where({**check.fixed, **at}, (*value.axes, *check.fixed), situation)
        shown = f"{found:.10g}{check.unit}"
        return diagnostic(
            check.key, check.span, role=check.role, bounds=check.bounds, value=shown, where=place
        )
    cause, at = non_finite_source(evaluate, value, at)
    span = cause.span or check.span
    problem, place = _problem(cause, evaluate, at), where(at, cause.axes, situation)
    return diagnostic(
        "not-finite", span, text=span.brief() if span else "a value", problem=problem, where=place
    )


def _problem(value: Expr, evaluate: Evaluator, at: Mapping[Any, int]) -> str:
    if value.op in (Op.DIVIDE, Op.LOG, Op.SQRT, Op.POWER):
        first, last = (float(value_at(evaluate, value.args[place], at)) for place in (0, -1))
        if value.op is Op.DIVIDE and last == 0:
            return f"divides {first:.6g} by zero"
        if value.op is Op.POWER:
            return f"raises {first:.6g} to the power {last:.6g}"
        if value.op is not Op.DIVIDE:
            return f"takes the {'logarithm' if value.op is Op.LOG else 'square root'} of {first:.6g}"
    return "is not a finite number"


def enforce(check: Check, evaluate: Evaluator, situation: Situation, model: Model | None = None) -> None:
    """Raises the error of a check that fails. A check that only warns needs the `model`, which may accept it."""
    found = explain(check, evaluate, situation)
    if found is not None and found.severity == "error":
        raise error_for([found])
    if found is not None:
        warn(found, model)


def warn(found: Diagnostic, model: Model | None) -> None:
    """Raises an `EpiloomWarning`, unless the spec accepts it. `model` is None where no spec is concerned."""
    if model is None or not model.accepts(found):
        warnings.warn(EpiloomWarning(found), stacklevel=2)
