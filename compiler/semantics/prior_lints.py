"""Warnings for a param's distribution (`~`) that probably does not mean what its author intended."""

from collections.abc import Iterator

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic
from epiloom.compiler.common.dimensions import DAYS_PER_YEAR, PURE
from epiloom.compiler.ir.evaluate import Evaluator
from epiloom.compiler.ir.expr import Axis, Dependence
from epiloom.compiler.ir.model import Definition, Model
from epiloom.compiler.ir.numeric_axes import bands_of, looked_up_axis

_DAYS_IN = {"day": 1, "week": 7, "month": DAYS_PER_YEAR / 12, "year": DAYS_PER_YEAR}
#: In another unit, the centre must be within this factor of the value. Units of time differ by 4.3 or more.
_MATCH_FACTOR = 1.25


def prior_lints(model: Model) -> Iterator[Diagnostic]:
    """Yield warnings for a distribution on a `by time` param, or one in the wrong unit or along the wrong axis."""
    evaluate = Evaluator({name: d.value for name, d in model.definitions.items()})
    for param in model.params.values():
        if param.distribution is None:
            continue
        if param.is_series:
            yield diagnostic("drawn-once", param.distribution.span, name=param.name)
        if param.distribution.family == "walk" and (other := _time_axis(model, param)) != param.by[-1]:
            yield diagnostic(
                "walk-order", param.distribution.span, name=param.name, last=param.by[-1], other=other
            )
        if not any(value.reads for value in param.clauses()):
            with np.errstate(all="ignore"):
                yield from _wrong_unit_lints(param, evaluate, model.currency or "money")


def _time_axis(model: Model, param: Definition) -> Axis:
    """Return the axis of a param that seems to be time: one that a `lookup` reads by time, or its last of numbers."""
    values = [*model.expressions(), *(each.value for each in model.definitions.values())]
    calls = (node for value in values for node in value.walk() if node.op_name == "lookup")
    by_time = {
        looked_up_axis(call).base
        for call in calls
        if param.name in call.args[0].names and call.args[1].reads & Dependence.TIME
    }
    candidates = [axis for axis in param.by if axis in by_time] or [
        axis for axis in param.by if bands_of(axis)
    ]
    return (candidates or param.by)[-1]


def _wrong_unit_lints(param: Definition, evaluate: Evaluator, currency: str) -> Iterator[Diagnostic]:
    """Yield a warning if a distribution is far from its param's value, but would match it in another unit.

    This covers `meanlog`, `scale` and `rate`, whose size does not show which unit was meant.
    """
    assert param.distribution is not None
    arguments = {name: evaluate(value) for name, value in param.distribution.arguments.items()}
    scale = param.unit.scale if param.unit else 1
    if "meanlog" in arguments:
        centre, spread = np.exp(arguments["meanlog"]) * scale, arguments["sdlog"]
        centres = [centre, centre * np.exp(spread**2 / 2)]
    elif "scale" in arguments or "rate" in arguments:
        centre = arguments["shape"] * (arguments["scale"] if "scale" in arguments else 1 / arguments["rate"])
        centres, spread = [centre], arguments["shape"] ** -0.5
    else:
        return
    power, value = float(param.dimension.time), evaluate(param.value)
    days_in = _DAYS_IN if power else {}
    units = {param.dimension.unit_text(word, currency): days**power for word, days in days_in.items()}
    units |= {"%": 0.01} if param.dimension == PURE and "%" in param.span.text.partition("~")[0] else {}
    # An argument with a unit may have been given any, but `meanlog` is always of the param's own.
    written = [scale] if "meanlog" in arguments or not power else list(units.values())
    distance = np.abs(np.log(centre / value))
    for word, size in units.items():
        errors = [np.abs(np.log(c / unit * size / value)).max() for c in centres for unit in written]
        # A wide prior need not be centred on the value, so it must match to the digit.
        tolerance = np.log(_MATCH_FACTOR) if (distance > 2 * spread).all() else 1e-3 * (centre != scale).all()
        if distance.min() > 2 * np.log(_MATCH_FACTOR) and min(errors) < tolerance:
            unit = param.unit.word if param.unit else param.dimension.unit_text("day", currency)
            yield diagnostic(
                "meanlog-unit" if "meanlog" in arguments else "gamma-unit",
                param.distribution.span,
                name=param.name,
                unit="plain numbers" if unit == "1" else f"`{unit}`",
                other=word,
                centre=centre.flat[0] / scale,
                value=value.flat[0] / scale,
            )
            return
