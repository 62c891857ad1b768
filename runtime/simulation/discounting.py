"""Finds what a spec's discounting does and leaves undone, for the warnings and the report."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic
from epiloom.compiler.common.dimensions import DAYS_PER_YEAR, DURATION, PURE
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.ir.model import Weight
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.infer_units import UnitChecker
from epiloom.compiler.semantics.overrides import Values, upstream
from epiloom.runtime.simulation.dependencies import NEEDS_A_RUN, nodes_read
from epiloom.runtime.simulation.param_display import start_evaluator

# Discounting within a span matters once it takes this share off: from about 3.5 years, at 3%.
_MATERIAL = 0.05
# Rates this close, as 3% and exp(0.03) - 1 are, change an annuity of any length by under 2%.
_SAME_RATE = 5e-4
# A spec that has one of these in a weight may be discounting by its own formula.
_DISCOUNTING = (Op.ANNUITY, Op.EXP, Op.POWER)


@dataclass(frozen=True)
class UndiscountedSpan:
    """A span of years, such as a life expectancy, that a line of health counts in full at one moment."""

    line: Weight
    span: Expr
    #: The longest of its cells, as it is counted and as it would be if discounted.
    years: float
    discounted: float


class Discounting:
    """The discounting of one scenario, whose definitions are `values`, in its first run."""

    def __init__(self, model: CheckedModel, values: Values) -> None:
        self.model, self.values = model, values
        self._evaluate = start_evaluator(model, values)
        # A name that is read twice must not be followed twice.
        self._spans = cache(self._find_spans)

    def stated_rate(self, kind: str) -> float:
        """Return the yearly rate that `discount` gives for "cost" or "health", or 0."""
        rate = self.model.accounting.discount.get(kind)
        return 0.0 if rate is None else float(self._evaluate(rate).flat[0])

    def rate(self, kind: str) -> float:
        """Return the yearly discount rate that is applied to "cost" or "health".

        It is 0 in a spec without `time`, where everything is counted at one moment, whatever `discount` states.
        """
        return 0.0 if self.model.timeline is None else self.stated_rate(kind)

    def annuities(self, line: Weight) -> list[Expr]:
        """Return the `annuity` calls in a line's value and in the definitions that it reads."""
        return [node for node in nodes_read(self.values, [line.value]) if node.op is Op.ANNUITY]

    def _health_annuities(self) -> list[Expr]:
        """Return the `annuity` calls of all the lines of health."""
        return [node for line in _health_lines(self.model) for node in self.annuities(line)]

    def undiscounted_spans(self) -> Iterator[UndiscountedSpan]:
        """Yield the longest undiscounted duration, such as a life expectancy, in each `daly` or `qaly` line.

        A duration is yielded only if discounting its years at the spec's rate for health would take off more than
        the share `_MATERIAL`.
        """
        if not (rate := self.stated_rate("health")) > 0:
            return
        units, force = UnitChecker(self.model), np.log1p(rate)
        for line in _health_lines(self.model):
            if not line.value.reads and not self._evaluate(line.value).any():
                continue
            spans = [
                (float(np.abs(self._evaluate(span)[0]).max()) / DAYS_PER_YEAR, span)
                for span in self._spans(line.value, units)
                if not any(node.op in _DISCOUNTING for node in nodes_read(self.values, [span]))
            ]
            years, span = max(spans, key=lambda pair: pair[0], default=(0.0, line.value))
            if (discounted := -np.expm1(-force * years) / force) < (1 - _MATERIAL) * years:
                yield UndiscountedSpan(line, span, years, discounted)

    def _find_spans(self, value: Expr, units: UnitChecker) -> list[Expr]:
        """Return the durations to which a value is proportional, each without the shares and weights that scale it."""
        is_span = units.of(value) == DURATION and not value.reads & NEEDS_A_RUN
        if value.op is Op.NAME:
            inner = self._spans(self.values[value.name], units)
            return [value] if is_span and inner in ([], [self.values[value.name]]) else inner
        if value.op is Op.MULTIPLY and not (is_span and value.args[1].op is Op.UNIT):
            if any(node.op in _DISCOUNTING for each in value.args for node in each.walk()):
                return []
            parts = value.args
        elif value.op is Op.DIVIDE and not (units.of(value.args[1]) or PURE).time:
            parts = value.args[:1]
        elif value.op in (Op.SUM, Op.NEGATE, Op.REPEAT) or (
            not is_span and value.op in (Op.ADD, Op.SUBTRACT)
        ):
            parts = value.args
        elif value.op is Op.IF:
            parts = value.args[1:]
        else:
            return [value] * is_span
        return list(dict.fromkeys(span for part in parts for span in self._spans(part, units)))

    def warnings(self) -> Iterator[Diagnostic]:
        """Yield the warnings about discounting without `time`, undiscounted years, and an `annuity` at another rate."""
        written = self.model.accounting.discount
        if self.model.timeline is None and (unused := [kind for kind in written if self.stated_rate(kind)]):
            yield diagnostic("discount-without-time", written[unused[0]].span)
        if "health" not in written:
            return
        rate, text = self.stated_rate("health"), _source_text(written["health"])
        for each in self.undiscounted_spans():
            yield diagnostic(
                "years-undiscounted",
                each.span.span or each.line.span,
                line=each.line.name,
                rate=percent(rate),
                years=each.years,
                discounted=each.discounted,
                cure=f"annuity({_source_text(each.span)}, {text})",
            )
        for node in self._health_annuities():
            if not node.args[1].reads and not np.allclose(
                own := self._evaluate(node.args[1])[0], rate, rtol=0, atol=_SAME_RATE
            ):
                fields = {"own": percent(own.flat[np.abs(own - rate).argmax()]), "rate": percent(rate)}
                yield diagnostic("annuity-rate", node.args[1].span, text=text, **fields)

    def warnings_for_varying(self, name: str) -> Iterator[Diagnostic]:
        """Yield a warning for each `annuity` that keeps its rate when the param `name` varies.

        Only `daly` and `qaly` lines are examined, and only if the discount rate for health depends on that param.
        """
        rate = self.model.accounting.discount.get("health")
        if rate is not None and name in upstream(self.values, [rate]):
            for node in self._health_annuities():
                if name not in upstream(self.values, [node.args[1]]):
                    yield diagnostic(
                        "annuity-rate-held", node.args[1].span, name=name, text=_source_text(rate)
                    )


def discounting_inputs(model: CheckedModel) -> list[Expr]:
    """Return the expressions on which the warnings about discounting depend."""
    return [*model.accounting.discount.values(), *(line.value for line in _health_lines(model))]


def _health_lines(model: CheckedModel) -> list[Weight]:
    """Return the `daly` or `qaly` lines of a model."""
    return [line for line in model.weights.values() if line.kind != "cost"]


def percent(rate: float) -> str:
    """Return a rate as a percentage, such as "3.5%"."""
    return f"{100 * rate:.4g}%"


def _source_text(value: Expr) -> str:
    """Return an expression as the spec wrote it, shortened for a message."""
    return value.span.brief(80) if value.span else "..."
