"""Checks the units of every statement, and records the dimensions of definitions and observations."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace

from epiloom.compiler.common.diagnostics import DiagnosticCollector, make_error
from epiloom.compiler.common.dimensions import DATE, DURATION, MONEY, PEOPLE, PURE, Dimension, Unit
from epiloom.compiler.ir.densities import LIKELIHOODS
from epiloom.compiler.ir.expr import Dependence, Expr, Op
from epiloom.compiler.ir.model import Definition, Distribution, EventTime, Flow, Model, Observation, Weight
from epiloom.compiler.semantics.check_distributions import PARAMETERISATIONS
from epiloom.compiler.semantics.check_targets import with_target_data
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.infer_units import (
    IN_YEARS,
    PEOPLE_PER_TIME,
    PER_TIME,
    UnitChecker,
    factors,
    source_text,
)

#: The arguments of distributions that are pure numbers, whatever the unit of the quantity.
_PURE_ARGUMENTS = {"shape", "meanlog", "sdlog", "a", "b", "size", "p", "df", "rho"}


def check_units(
    model: CheckedModel, collector: DiagnosticCollector, unused_fallbacks: Iterable[Expr] = ()
) -> CheckedModel:
    """Check all units, and return the model with its dimensions, its params' units and its weights' forms.

    `unused_fallbacks` are `otherwise` values that are not part of the model, but are checked too.
    """
    units = UnitChecker(model, {}, is_time_invalid=model.timeline is None and model.scope.may_have("time"))
    definitions = {}
    for name, definition in model.definitions.items():
        with collector.recover():
            dimension = units.dimensions[name] = units.of(definition.value) or PURE
            unit = _declared_unit(units, definition.value, dimension) if definition.kind == "param" else None
            definitions[name] = replace(definition, dimension=dimension, unit=unit)
    for definition in definitions.values():
        collector.attempt(_check_clauses, units, definition)
    for value in unused_fallbacks:
        collector.attempt(units.of, value)
    for flow in model.flows.values():
        collector.attempt(_check_flow, units, flow)
    for condition in (condition for switch in model.switches.values() for condition in switch.conditions):
        collector.attempt(units.of, condition)
    for value, wanted, role in _setting_dimensions(model, units):
        collector.attempt(units.require, value, wanted, role)
    for rate in model.accounting.discount.values():
        collector.attempt(units.require_discount_rate, rate)
    for init in model.inits:
        with collector.recover():
            if units.of(init.value) != PURE:
                units.require(init.value, PEOPLE, "a starting number")
    for name, value in {pair: None for scenario in model.scenarios.values() for pair in scenario.overrides}:
        collector.attempt(units.require_override, name, value)
    weights, observations = {}, {}
    for name, weight in model.weights.items():
        with collector.recover():
            weights[name] = replace(weight, form=_weight_form(units, weight))
    for name, observation in model.observations.items():
        with collector.recover():
            if observation.covering is not None:
                units.require(observation.covering, DURATION, "`covering`")
            if observation.target:
                observations[name] = with_target_data(units, observation, model.timeline)
            else:
                observations[name] = replace(observation, dimension=_observed_dimension(units, observation))
    return replace(model, definitions=definitions, weights=weights, observations=observations)


def _setting_dimensions(model: Model, units: UnitChecker) -> list[tuple[Expr, Dimension, str]]:
    """Return each time setting and capacity, with the dimension that it must have and its name for a message."""
    timeline, accounting = model.timeline, model.accounting
    required: list[tuple[Expr | None, Dimension, str]] = []
    if timeline is not None:
        required += [(timeline.start, units.clock, "the start"), (timeline.end, units.clock, "the end")]
        required += [(timeline.step, DURATION, "`step`"), (timeline.report, DURATION, "`report every`")]
        required += [(time, units.clock, "a time in `evaluate`") for time in accounting.window or ()]
    required += [(accounting.discount_every, DURATION, "a period")]
    required += [(resource.capacity, PEOPLE, "a capacity") for resource in model.resources.values()]
    return [(value, wanted, role) for value, wanted, role in required if value is not None]


def _check_flow(units: UnitChecker, flow: Flow) -> None:
    """Check the units of a flow's amount, shares, limits and event time."""
    if isinstance(flow.amount, Distribution):
        for name, argument in flow.amount.arguments.items():
            hint = _dwell_time_hint(units, flow.amount)
            wanted = PURE if name in _PURE_ARGUMENTS else DURATION
            if flow.amount.family == "gompertz" and name in ("shape", "rate"):
                wanted = PER_TIME
            units.require(argument, wanted, f"`{name}`", hint)
    elif flow.how == "prob":
        hint = "a `prob` is a probability, with no unit; write a hazard as `rate`"
        units.require(flow.amount, PURE, "`prob`", hint * (units.of(flow.amount) == PER_TIME))
    elif flow.how == "count":
        clause = "when" if flow.at and flow.at.is_triggered else "at"
        wanted, role = (PEOPLE, f"`count` with `{clause}`") if flow.at else (PEOPLE_PER_TIME, "`count`")
        units.require(flow.amount, wanted, role, _while_hint(units, flow.at, flow.amount, PEOPLE))
    elif flow.moves[0].source is None:
        hint = "nobody is outside to apply it to: multiply by the population, as in `mu * N`"
        is_per_person = units.of(flow.amount) == PER_TIME and bool(flow.amount.names)
        units.require(flow.amount, PEOPLE_PER_TIME, "a `rate` from `outside`", hint * is_per_person)
    else:
        units.require(flow.amount, PER_TIME, "a `rate`", _rate_hint(units, flow))
    for share, _ in flow.shares:
        units.require(share, PURE, "a share")
    for limit in flow.limits:
        units.require(limit, PEOPLE, "a `limit`")
    _check_event_time(units, flow.at)


def _dwell_time_hint(units: UnitChecker, dwell_time: Distribution) -> str:
    """Return what a dwell time's arguments mean, as a hint. A gamma gets one only if its `shape` has a unit."""
    if dwell_time.family in PARAMETERISATIONS and "mean" not in dwell_time.arguments:
        return PARAMETERISATIONS[dwell_time.family]
    shape = dwell_time.arguments.get("shape")
    is_reversed = shape is not None and units.of(shape) in (DURATION, PER_TIME)
    return "write `mean = ..., shape = ...`; the mean is shape * scale, or shape / rate" * is_reversed


def _rate_hint(units: UnitChecker, flow: Flow) -> str:
    """Return a hint for a `rate` with the wrong units, or "".

    The usual mistakes are to write the whole term of a differential equation, or to leave out the population.
    """
    rate, dimension = flow.value, units.of(flow.value) or PURE
    if dimension.people > 0 and not rate.reads & Dependence.PEOPLE:
        return "a `rate` is per person; for a number of people per time, write `count`"
    if dimension == PURE and rate.op is Op.NUMBER and rate.number < 1:
        hazards = (f"`{source_text(rate)} / {word}`" for word in units.time_words)
        risk = f"`-log(1 - {source_text(rate)}) / {units.time_words[0]}`"
        return f"give a hazard its unit, as in {' or '.join(hazards)}; a risk in one {units.time_words[0]} is {risk}"
    if dimension.people <= 0:
        return ""
    source = flow.moves[0].source
    if any(f.op is Op.STATE and f.name == source and power > 0 for f, power in factors(rate)):
        return f"a rate is per person in `{source}` already, so leave out the factor `{source}`"
    for factor, power in factors(rate):
        if power < 0 and factor.op is Op.NAME and factor.name in units.plain_params:
            return f"if `{factor.name}` is the population, declare it as `{units.plain_params[factor.name]} people`"
    return (
        "a rate is per person: divide by the population, in people, as in `beta * I / N`;"
        " but if the coefficient is for each pair of people already, put `/ person` in its unit"
    )


def _check_event_time(units: UnitChecker, at: EventTime | None) -> None:
    """Check that the time after `at` is on the run's clock, and that its period is a duration."""
    if at is not None and at.is_triggered:
        units.of(at.time)
    elif at is not None:
        units.require(at.time, units.clock, "the time after `at`")
        if at.every is not None:
            units.require(at.every, DURATION, "a period")


def _while_hint(units: UnitChecker, at: EventTime | None, amount: Expr, one_off: Dimension) -> str:
    """Return a hint if an amount with `when` is one per time, as though `when` meant "while". Otherwise ""."""
    if at is None or not at.is_triggered or units.of(amount) != one_off / DURATION:
        return ""
    meant = f"if {source_text(at.time)} then {source_text(amount)} else 0"
    return f"`when` is one moment; for as long as the condition holds, write `{meant}`"


def _weight_form(units: UnitChecker, weight: Weight) -> str:
    """Check the units of a weight, and return its form: "in", "on", "running" (per time) or "lump" (one-off)."""
    one_off = MONEY if weight.kind == "cost" else PEOPLE * DURATION
    time_words = () if weight.kind == "cost" else IN_YEARS
    _check_event_time(units, weight.at)
    if weight.per is not None:
        counted = PEOPLE if weight.form == "in" else PEOPLE_PER_TIME
        hint = "`in` takes people in a state, and `on` people who move, as in `on entering(I)`"
        is_swapped = units.of(weight.per) in (PEOPLE, PEOPLE_PER_TIME)
        units.require(weight.per, counted, f"what follows `{weight.form}`", hint * is_swapped)
        wanted = one_off / DURATION / counted
        if weight.kind == "cost":
            wanted *= PEOPLE
        hint = "it is per person already" if units.of(weight.value) == wanted / PEOPLE else ""
        if weight.form == "in" and weight.kind == "cost" and units.of(weight.value) == MONEY:
            hint = "divide it by the time that it pays for, as in `/ day` or `/ year`;"
            hint += f" to charge it once for each person, write `on entering({source_text(weight.per)})`"
        units.require(weight.value, wanted, f"a {weight.kind} with `{weight.form}`", hint, time_words)
        return weight.form
    if weight.at is None and units.of(weight.value) == one_off / DURATION:
        return "running"
    hint = _while_hint(units, weight.at, weight.value, one_off)
    units.require(weight.value, one_off, f"a one-off {weight.kind}", hint, time_words)
    return "lump"


def _check_clauses(units: UnitChecker, param: Definition) -> None:
    """Check the units of a param's `range` and of the arguments of its distribution."""
    dimension = param.dimension
    if param.equation is not None:
        units.of(param.equation)
    for bound in param.range or ():
        hint = _param_unit_hint(units, param, bound, dimension)
        units.require(bound, dimension, f"a bound of `{param.name}`", hint)
    if param.distribution is None:
        return
    family = param.distribution.family
    suits_dates = family in ("normal", "uniform", "triangular")
    if (family == "beta" and dimension != PURE) or (dimension == DATE and not suits_dates):
        found = dimension.describe(units.currency)
        raise make_error("family-units", param.distribution.span, family=family, name=param.name, found=found)
    for name, argument in param.distribution.arguments.items():
        wanted = PURE if name in _PURE_ARGUMENTS else dimension**-1 if name == "rate" else dimension
        wanted = DURATION if (name, dimension) == ("sd", DATE) else wanted
        units.require(argument, wanted, f"`{name}`", _param_unit_hint(units, param, argument, wanted))


def _param_unit_hint(units: UnitChecker, param: Definition, value: Expr, wanted: Dimension) -> str:
    """Return a hint that gives a plain number in a range or a distribution the param's own unit of time, or ""."""
    if value.op is not Op.NUMBER or not wanted.time or param.dimension == DATE:
        return ""
    word = re.search(r"day|week|year", param.unit.word if param.unit else "")
    has_months = any(node.is_number(12) for node in param.value.walk()) and word and word[0] == "year"
    if word is None or has_months:
        return f"give it the unit that you mean it in, which is probably that of `{param.name}`"
    return f"give it a unit, as in `{wanted.after_number(source_text(value), word[0], units.currency)}`"


def _observed_dimension(units: UnitChecker, observation: Observation) -> Dimension:
    """Check the units of an observation's likelihood, and return the dimension of its data."""
    family, arguments = observation.likelihood.family, observation.likelihood.arguments
    level = next(arguments[name] for name in ("mean", "median", "meanlog", "n", "p") if name in arguments)
    dimension = units.of_non_date(level, level) or PURE
    if LIKELIHOODS[family].is_joint:
        # Weights in any unit give the same shares.
        dimension = PEOPLE
    else:
        if LIKELIHOODS[family].is_count and dimension != PURE:
            hint = "count what moves with `new(...)`" if dimension == PEOPLE_PER_TIME else ""
            units.require(level, PEOPLE, f"what `{family}` counts", hint)
        for name, argument in arguments.items():
            units.require(argument, PURE if name in _PURE_ARGUMENTS else dimension, f"`{name}`")
    return dimension


def _declared_unit(units: UnitChecker, value: Expr, dimension: Dimension) -> Unit | None:
    """Return the unit that a param's value is written in, ignoring its numbers, or None if that is unclear."""
    if dimension == DATE:
        return None
    scale = _unit_scale(units, value)
    if not dimension.time:
        is_plain = scale is None or math.isclose(scale, 1)
        return Unit(dimension.unit_text("day", units.currency), 1, dimension) if is_plain else None
    for unit in (node.unit for node in value.walk() if node.op is Op.UNIT):
        if scale and unit.dimension == DURATION and math.isclose(unit.scale ** float(dimension.time), scale):
            return Unit(dimension.unit_text(unit.word, units.currency), scale, dimension)
    return None


def _unit_scale(units: UnitChecker, value: Expr) -> float | None:
    """Return the product of the sizes of the unit words in an expression, or None if its parts disagree."""
    if value.op is Op.UNIT:
        return value.unit.scale
    if value.op in (Op.MULTIPLY, Op.DIVIDE):
        left, right = (_unit_scale(units, argument) for argument in value.args)
        if left is None or right is None:
            return None
        return left * right if value.op is Op.MULTIPLY else left / right
    dimension = units.of(value) or PURE
    if not dimension.time and not dimension.is_date:
        return 1
    if value.op_name in ("lookup", "repeat"):
        return _unit_scale(units, value.args[0])
    if value.op in (Op.POWER, Op.SQRT):
        return None
    # Only the arguments that become the result count: not a condition, a schedule's times or a discount rate.
    every_second = slice(1, None, 2)
    parts = {Op.IF: slice(1, None), Op.STEPS: every_second, Op.LINEAR: every_second, Op.ANNUITY: slice(1)}
    scales = {
        _unit_scale(units, part) for part in value.args[parts.get(value.op, slice(None))] if units.of(part)
    }
    return scales.pop() if len(scales) == 1 else None
