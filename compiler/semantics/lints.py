"""Lints: warnings for what is legal but is usually a mistake, and would silently give a wrong number."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, DiagnosticCollector, diagnostic
from epiloom.compiler.common.dimensions import PURE, YEAR
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.semantics.check_lookups import lookup_lints
from epiloom.compiler.semantics.check_repeat import drift_lints
from epiloom.compiler.semantics.check_switches import equality_lints
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.delay_lints import delay_lints
from epiloom.compiler.semantics.overrides import names_read
from epiloom.compiler.semantics.prior_lints import prior_lints
from epiloom.compiler.semantics.resolve import references
from epiloom.compiler.semantics.table_lints import table_lints
from epiloom.compiler.syntax import ast

#: The arguments of a distribution that are on the scale of its param.
_SCALED_ARGUMENTS = ("mean", "sd", "low", "high", "mode")
#: The numbers of people that a percentage or a published rate is given for.
_RATE_BASES = (1e2, 1e3, 1e4, 1e5, 1e6)
#: For a node that only selects, repeats or negates values: which of its arguments are those values.
_VALUE_ARGUMENTS = {
    **dict.fromkeys((Op.TABLE, Op.REPEAT, Op.OTHERWISE, Op.NEGATE), slice(None)),
    **dict.fromkeys((Op.STEPS, Op.LINEAR), slice(1, None, 2)),
    Op.IF: slice(1, None),
    Op.RECUR: slice(1),
}


def run_lints(model: CheckedModel, collector: DiagnosticCollector) -> None:
    """Record every lint warning for a model that has no errors."""
    overrides = [pair for scenario in model.scenarios.values() for pair in scenario.overrides]
    _warn_of_unused_names(model, overrides, collector)
    _warn_of_inherited_probabilities(model, collector)
    _warn_of_large_discount_rates(model, collector)
    collector.record(
        [
            *table_lints(model),
            *prior_lints(model),
            *equality_lints(model),
            *lookup_lints(model),
            *drift_lints(model),
            *delay_lints(model),
            *_target_percent_lints(model),
        ]
    )
    for name, param in model.params.items():
        arguments = param.distribution.arguments if param.distribution else {}
        values = [param.value, *(param.range or ())]
        values += [arguments[key] for key in _SCALED_ARGUMENTS if key in arguments]
        for value in (*values, *(value for key, value in overrides if key == name)):
            collector.record(_missing_percent_lints(param, value))


def override_lints(param: Definition, value: Expr) -> Iterator[Diagnostic]:
    """Yield warnings for a value from `--set` or from Python: a missing `%`, or a plain number meant as months."""
    yield from _missing_percent_lints(param, value)
    if not (param.unit and param.dimension.time) or value.is_number(0):
        return
    # Draws, with a value for each run, were not typed by anyone.
    has_draws = any(node.op is Op.INPUT_ARRAY and len(node.input_array.values) > 1 for node in value.walk())
    is_plain = not any(node.op in (Op.UNIT, Op.NAME) for node in value.walk())
    if not has_draws and is_plain and (month := next(filter(_is_month, param.value.walk()), None)):
        yield diagnostic("plain-not-months", month.span, name=param.name, unit=param.unit.word)


def _is_month(value: Expr) -> bool:
    """Whether a node is years divided by 12, which is how a spec writes months."""
    if value.op is not Op.DIVIDE or not value.args[1].is_number(12):
        return False
    return any(node.op is Op.UNIT and node.unit == YEAR for node in value.args[0].walk())


def _literals(value: Expr) -> Iterator[Expr]:
    """Yield the literal numbers and input arrays that are the value of an expression in some cell or at some time."""
    if value.op in (Op.NUMBER, Op.INPUT_ARRAY) and value.value_type == "number":
        yield value
    for part in value.args[_VALUE_ARGUMENTS.get(value.op, slice(0))]:
        yield from _literals(part)


def _has_percent(literal: Expr) -> bool:
    """Whether a number is written with `%`."""
    return literal.span is not None and literal.span.text.rstrip(") ").endswith("%")


def _missing_percent_lints(param: Definition, value: Expr) -> Iterator[Diagnostic]:
    """Yield a warning if `value`, for a param declared as a percentage, has a large number without `%`."""
    shares = [literal.number for literal in _literals(param.value) if _has_percent(literal)]
    if param.dimension != PURE or not shares:
        return
    for literal in _literals(value):
        # Of values for several runs, a few may well be large.
        size = literal.number if literal.op is Op.NUMBER else np.min(literal.input_array.values, axis=0).max()
        if size > max(1, 2 * max(shares)) and not _has_percent(literal):
            span = literal.span if literal.op is Op.NUMBER else None
            yield diagnostic("lacks-percent", span, name=param.name, number=size, percent=100 * size)
            return


def _target_percent_lints(model: CheckedModel) -> Iterator[Diagnostic]:
    """Yield a warning for a target in `%` whose range lacks one, or whose formula is already scaled by 100 or more."""
    for name, observation in model.observations.items():
        if (target := observation.target) is None or not any(map(_has_percent, _literals(target.value))):
            continue
        largest = max(literal.number for literal in _literals(target.value))
        for high in _literals(target.high):
            # "0.5% range 0.2% to 0.9" is meant as 0.9%, but "35% range 30% to 0.4" is right as it stands.
            if not _has_percent(high) and high.number > 20 * largest > 0:
                yield diagnostic("target-lacks-percent", high.span, name=name, number=high.number)
        if (factor := _constant_factor(model, target.modelled)) in _RATE_BASES:
            yield diagnostic("target-scaled-twice", target.value.span, name=name, factor=factor)


def _constant_factor(model: CheckedModel, value: Expr) -> float:
    """Return the product of the literal numbers that multiply a formula, through any `let` or output that it names."""
    if value.op is Op.NAME and value.name not in model.params:
        return _constant_factor(model, model.definitions[value.name].value)
    if value.op in (Op.MULTIPLY, Op.DIVIDE):
        left, right = (_constant_factor(model, part) for part in value.args)
        return left * right if value.op is Op.MULTIPLY else left / (right or 1)
    return value.number if value.op is Op.NUMBER else 1


def _warn_of_large_discount_rates(model: CheckedModel, collector: DiagnosticCollector) -> None:
    """Warn of a discount or annuity rate of 1 or more that is written without `%`."""
    values = [*model.expressions(), *(definition.value for definition in model.definitions.values())]
    annuities = (node for value in values for node in value.walk() if node.op is Op.ANNUITY)
    for rate in (*model.accounting.discount.values(), *(node.args[1] for node in annuities)):
        while rate.op is Op.NAME:
            rate = model.definitions[rate.name].value
        for literal in _literals(rate):
            if literal.op is Op.NUMBER and literal.number >= 1 and not _has_percent(literal):
                size = literal.number
                collector.add("large-discount", literal.span, number=size, percent=100 * size)


def _warn_of_inherited_probabilities(model: CheckedModel, collector: DiagnosticCollector) -> None:
    """Warn of an inherited `prob` flow whose `step` an extending spec has changed.

    There is no warning if the flow, or any definition that it reads, was declared again with the new step.
    """
    scope, step = model.scope, model.scope.setting("step")
    if step is None:
        return
    older = model.sources[model.sources.index(step.span.source) + 1 :]
    for flow in model.flows.values():
        if flow.how != "prob" or flow.at or flow.copies is not None or flow.span.source not in older:
            continue
        old_step = scope.as_seen_by(flow.span.source).setting("step")
        read = names_read([flow.value], lambda name: [model.definitions[name].value])
        is_inherited = all(model.definitions[name].span.source in older for name in read)
        if old_step and old_step != step and is_inherited:
            collector.add("inherited-prob", step.span, flow=flow.name, then=old_step.parts[0].span.brief())


def _warn_of_unused_names(
    model: CheckedModel, overrides: list[tuple[str, Expr]], collector: DiagnosticCollector
) -> None:
    """Warn of unused params, lets and resources, and of scenario `overrides` that affect no result."""
    values = {name: [d.value, *d.clauses()] for name, d in model.definitions.items()}
    for name, value in overrides:
        values[name].append(value)
    roots = [*model.expressions(), *(output.value for output in model.outputs.values())]
    # The names in an `otherwise` count as used, though the model omits it when the file is there.
    for use in model.tables:
        if isinstance(declared := model.scope.declarations.get(use.name), ast.Definition):
            names = references(declared.value, model.scope, bool(declared.holds))
            values[use.name] += [Expr(Op.NAME, data=name.text) for name in names if name.text in values]
    used = {name for value in roots for name in value.names}
    used |= {name for user, own in values.items() for value in own for name in value.names if name != user}
    unused = [name for name, d in model.definitions.items() if d.kind != "output" and name not in used]
    # A fit reports each scalar param that is computed from the fitted ones.
    fitted = set(model.estimated)
    scalars = (name for name in unused if name in model.params and not model.params[name].by)
    reported = {
        name for name in scalars if fitted & names_read([model.params[name].value], values.__getitem__)
    }
    unused = [name for name in unused if name not in reported]
    unused += [name for name in model.resources if all(flow.needs != name for flow in model.flows.values())]
    nodes = (node for value in chain(roots, *values.values()) for node in value.walk())
    read = {node.name for node in nodes if node.op is Op.SWITCH}
    # A spec without outputs reports its switches.
    unused += [name for name in model.switches if name not in read and model.outputs]
    # An extending spec often does not use everything that it inherits.
    unused = [name for name in unused if model.scope.declarations[name].span.source is model.sources[0]]
    for name in unused:
        written = model.scope.declarations[name]
        collector.add("unused", written.name.span, kind=written.keyword, name=name)
    live = names_read(roots, values.__getitem__)
    for name, value in overrides:
        if name not in live and name not in unused:
            collector.add("override-unread", value.span, name=name)
