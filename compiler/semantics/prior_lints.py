"""Warnings for a param's `~` that probably does not mean what its author meant."""

from collections.abc import Iterator

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic
from epiloom.compiler.common.dimensions import DAYS_PER_YEAR, PURE
from epiloom.compiler.ir.evaluate import Evaluator
from epiloom.compiler.ir.model import Definition, Model

_DAYS_IN = {"day": 1, "week": 7, "month": DAYS_PER_YEAR / 12, "year": DAYS_PER_YEAR}
#: In another unit, the centre must be within this factor of the value. Units of time differ by 4.3 or more.
_NEAR = 1.25


def prior_lints(model: Model) -> Iterator[Diagnostic]:
    evaluate = Evaluator({name: each.value for name, each in model.definitions.items()})
    for param in model.params.values():
        if param.distribution is None:
            continue
        if param.is_series:
            yield diagnostic("drawn-once", param.distribution.span, name=param.name)
        if not any(each.reads for each in param.clauses()):
            with np.errstate(all="ignore"):
                yield from _other_unit(param, evaluate, model.currency or "money")


def _other_unit(param: Definition, evaluate: Evaluator, currency: str) -> Iterator[Diagnostic]:
    """For arguments whose size does not show their unit: the distribution would suit the value in another."""
    assert param.distribution is not None
    given = {name: evaluate(each) for name, each in param.distribution.arguments.items()}
    scale = param.unit.scale if param.unit else 1
    if "meanlog" in given:
        centre, spread = np.exp(given["meanlog"]) * scale, given["sdlog"]
        centres = [centre, centre * np.exp(spread**2 / 2)]
    elif "scale" in given or "rate" in given:
        centre = given["shape"] * (given["scale"] if "scale" in given else 1 / given["rate"])
        centres, spread = [centre], given["shape"] ** -0.5
    else:
        return
    power, value = float(param.dimension.time), evaluate(param.value)
    units = {
        param.dimension.unit_text(word, currency): days**power for word, days in _DAYS_IN.items() if power
    }
    units |= {"%": 0.01} if param.dimension == PURE and "%" in param.span.text.partition("~")[0] else {}
    # An argument with a unit may have been given any, but `meanlog` is always of the param's own.
    written = [scale] if "meanlog" in given or not power else list(units.values())
    distance = np.abs(np.log(centre / value))
    for word, size in units.items():
        errors = [np.abs(np.log(each / own * size / value)).max() for each in centres for own in written]
        # A wide prior need not be centred on the value, so it must match to the digit.
        tolerance = np.log(_NEAR) if (distance > 2 * spread).all() else 1e-3 * (centre != scale).all()
        if distance.min() > 2 * np.log(_NEAR) and min(errors) < tolerance:
            unit = param.unit.word if param.unit else param.dimension.unit_text("day", currency)
            yield diagnostic(
                "meanlog-unit" if "meanlog" in given else "gamma-unit",
                param.distribution.span,
                name=param.name,
                unit="plain numbers" if unit == "1" else f"`{unit}`",
                other=word,
                centre=centre.flat[0] / scale,
                value=value.flat[0] / scale,
            )
            return
