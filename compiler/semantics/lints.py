"""Warns of what is legal, but is more often a slip than meant, and would give a wrong number in silence."""

from collections.abc import Iterator

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, DiagnosticCollector, diagnostic
from epiloom.compiler.common.dimensions import PURE, YEAR
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import names_read
from epiloom.compiler.semantics.prior_lints import prior_lints
from epiloom.compiler.semantics.resolve import references
from epiloom.compiler.semantics.table_lints import table_lints
from epiloom.compiler.syntax import ast

#: The arguments of a distribution that are on the scale of its param.
_LEVELS = ("mean", "sd", "low", "high", "mode")
#: Which of a node's arguments it passes on as its own value.
_PASSED_ON = {
    **dict.fromkeys((Op.TABLE, Op.REPEAT, Op.OTHERWISE, Op.NEGATE), slice(None)),
    **dict.fromkeys((Op.STEPS, Op.LINEAR), slice(1, None, 2)),
    Op.IF: slice(1, None),
}


def warn_of_doubts(model: CheckedModel, collector: DiagnosticCollector) -> None:
    _warn_of_unused_names(model, collector)
    _warn_of_inherited_chances(model, collector)
    _warn_of_large_rates(model, collector)
    collector.record([*table_lints(model), *prior_lints(model)])
    overrides = [pair for scenario in model.scenarios.values() for pair in scenario.overrides]
    for name, param in model.params.items():
        arguments = param.distribution.arguments if param.distribution else {}
        values = [param.value, *(param.range or ()), *(arguments[key] for key in _LEVELS if key in arguments)]
        for value in (*values, *(value for key, value in overrides if key == name)):
            collector.record(list(_lacking_percent(param, value)))


def override_lints(param: Definition, value: Expr) -> Iterator[Diagnostic]:
    """`value` is from `--set`, or from Python."""
    yield from _lacking_percent(param, value)
    if not (param.unit and param.dimension.time) or value.is_number(0):
        return
    # Draws, with a value for each run, were not typed by anyone.
    is_typed = not any(
        node.op is Op.INPUT_ARRAY and len(node.input_array.values) > 1 for node in value.walk()
    )
    is_plain = not any(node.op in (Op.UNIT, Op.NAME) for node in value.walk())
    if is_typed and is_plain and (month := next(filter(_is_month, param.value.walk()), None)):
        yield diagnostic("plain-not-months", month.span, name=param.name, unit=param.unit.word)


def _is_month(value: Expr) -> bool:
    if value.op is not Op.DIVIDE or not value.args[1].is_number(12):
        return False
    return any(node.op is Op.UNIT and node.unit == YEAR for node in value.args[0].walk())


def _numbers(value: Expr) -> Iterator[Expr]:
    """The numbers that a value is, as they stand, in some cell or at some time."""
    if value.op in (Op.NUMBER, Op.INPUT_ARRAY) and value.value_type == "number":
        yield value
    for part in value.args[_PASSED_ON.get(value.op, slice(0))]:
        yield from _numbers(part)


def _has_percent(number: Expr) -> bool:
    return number.span is not None and number.span.text.rstrip(") ").endswith("%")


def _lacking_percent(param: Definition, value: Expr) -> Iterator[Diagnostic]:
    """A number without `%`, for a param that is written with it, that is too large to be meant as a fraction."""
    shares = [number.number for number in _numbers(param.value) if _has_percent(number)]
    if param.dimension != PURE or not shares:
        return
    for number in _numbers(value):
        # Of values for several runs, a few may well be large.
        size = number.number if number.op is Op.NUMBER else np.min(number.input_array.values, axis=0).max()
        if size > max(1, 2 * max(shares)) and not _has_percent(number):
            span = number.span if number.op is Op.NUMBER else None
            yield diagnostic("lacks-percent", span, name=param.name, number=size, percent=100 * size)
            return


def _warn_of_large_rates(model: CheckedModel, collector: DiagnosticCollector) -> None:
    values = [*model.expressions(), *(definition.value for definition in model.definitions.values())]
    annuities = (node for value in values for node in value.walk() if node.op is Op.ANNUITY)
    for rate in (*model.accounting.discount.values(), *(node.args[1] for node in annuities)):
        while rate.op is Op.NAME:
            rate = model.definitions[rate.name].value
        for number in _numbers(rate):
            if number.op is Op.NUMBER and number.number >= 1 and not _has_percent(number):
                collector.add(
                    "large-discount", number.span, number=number.number, percent=100 * number.number
                )


def _warn_of_inherited_chances(model: CheckedModel, collector: DiagnosticCollector) -> None:
    """A `prob` is for one step. It is taken as converted if it, or anything that it reads, came with the new step."""
    scope, step = model.scope, model.scope.setting("step")
    if step is None:
        return
    older = model.sources[model.sources.index(step.span.source) + 1 :]
    for flow in model.flows.values():
        if flow.how != "prob" or flow.at or flow.copies is not None or flow.span.source not in older:
            continue
        then = scope.as_known_to(flow.span.source).setting("step")
        read = names_read([flow.value], lambda name: [model.definitions[name].value])
        if then and then != step and all(model.definitions[name].span.source in older for name in read):
            collector.add("inherited-chance", step.span, flow=flow.name, then=then.parts[0].span.brief())


def _warn_of_unused_names(model: CheckedModel, collector: DiagnosticCollector) -> None:
    overrides = [pair for scenario in model.scenarios.values() for pair in scenario.overrides]
    values = {name: [each.value, *each.clauses()] for name, each in model.definitions.items()}
    for name, value in overrides:
        values[name].append(value)
    roots = [*model.expressions(), *(output.value for output in model.outputs.values())]
    # What stands in for a file is no part of the model when the file is there.
    for use in model.tables:
        if isinstance(declared := model.scope.declarations.get(use.name), ast.Definition):
            spare = references(declared.value, model.scope, bool(declared.holds))
            values[use.name] += [Expr(Op.NAME, data=name.text) for name in spare if name.text in values]
    used = {name for value in roots for name in value.names}
    used |= {name for user, own in values.items() for value in own for name in value.names if name != user}
    unused = [name for name, d in model.definitions.items() if d.kind != "output" and name not in used]
    unused += [name for name in model.resources if all(flow.needs != name for flow in model.flows.values())]
    # An extending spec often has no use for all that it inherits.
    unused = [name for name in unused if model.scope.declarations[name].span.source is model.sources[0]]
    for name in unused:
        written = model.scope.declarations[name]
        collector.add("unused", written.name.span, kind=written.keyword, name=name)
    live = names_read(roots, values.__getitem__)
    for name, value in overrides:
        if name not in live and name not in unused:
            collector.add("override-unread", value.span, name=name)
