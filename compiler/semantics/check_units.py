"""Checks dimensions everywhere, and finds those of the definitions."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from fractions import Fraction

from epiloom.compiler.common.diagnostics import DiagnosticCollector, already_reported, make_error
from epiloom.compiler.common.dimensions import DATE, DURATION, MONEY, PEOPLE, PURE, Dimension, Unit
from epiloom.compiler.ir.builtins import UnitRule, function_of
from epiloom.compiler.ir.expr import COMPARISONS, Dependence, Expr, Op
from epiloom.compiler.ir.model import Definition, Distribution, EventTime, Flow, Model, Observation, Weight
from epiloom.compiler.semantics.checked_model import CheckedModel

PER_TIME, TRAFFIC = PURE / DURATION, PEOPLE / DURATION
#: DALYs, QALYs and spans of life are in years, whatever the run is counted in.
_YEARS = ("year",)
_PURE_ARGUMENTS = {"shape", "meanlog", "sdlog", "a", "b", "size", "p"}


def check_units(
    model: CheckedModel, collector: DiagnosticCollector, spare: Iterable[Expr] = ()
) -> CheckedModel:
    units = UnitChecker(model, {}, is_time_invalid=model.timeline is None and model.scope.may_have("time"))
    definitions = {}
    for name, definition in model.definitions.items():
        with collector.recover():
            dimension = units.known[name] = units.of(definition.value) or PURE
            unit = units.written_unit(definition.value, dimension) if definition.kind == "param" else None
            definitions[name] = replace(definition, dimension=dimension, unit=unit)
    for definition in definitions.values():
        with collector.recover():
            units.check_clauses(definition)
    for value in spare:
        with collector.recover():
            units.of(value)
    for flow in model.flows.values():
        with collector.recover():
            units.check_flow(flow)
    for value, wanted, role in _requirements(model, units):
        with collector.recover():
            units.require(value, wanted, role)
    for rate in model.accounting.discount.values():
        with collector.recover():
            units.require_discount_rate(rate)
    for init in model.inits:
        with collector.recover():
            if units.of(init.value) != PURE:
                units.require(init.value, PEOPLE, "a starting number")
    for name, value in {pair: None for scenario in model.scenarios.values() for pair in scenario.overrides}:
        with collector.recover():
            units.check_override(name, value)
    weights, observations = {}, {}
    for name, weight in model.weights.items():
        with collector.recover():
            weights[name] = replace(weight, form=units.weight_form(weight))
    for name, observation in model.observations.items():
        with collector.recover():
            observations[name] = replace(observation, dimension=units.observed(observation))
    return replace(model, definitions=definitions, weights=weights, observations=observations)


def _requirements(model: Model, units: "UnitChecker") -> list[tuple[Expr, Dimension, str]]:
    timeline, accounting = model.timeline, model.accounting
    found: list[tuple[Expr | None, Dimension, str]] = []
    if timeline is not None:
        found += [(timeline.start, units.clock, "the start"), (timeline.end, units.clock, "the end")]
        found += [(timeline.step, DURATION, "`step`"), (timeline.report, DURATION, "`report every`")]
        found += [(moment, units.clock, "a time in `evaluate`") for moment in accounting.window or ()]
    found += [(accounting.discount_every, DURATION, "a period")]
    found += [(resource.capacity, PEOPLE, "a capacity") for resource in model.resources.values()]
    return [(value, wanted, role) for value, wanted, role in found if value is not None]


class UnitChecker:
    """`None` is the dimension of a bare 0, which takes whichever its place requires."""

    def __init__(
        self, model: Model, known: Mapping[str, Dimension] | None = None, is_time_invalid: bool = False
    ) -> None:
        self.currency = model.currency or "money"
        #: A hint offers two units of time, the run's first, since only the author knows which is missing.
        own = model.timeline.unit.word if model.timeline else "day"
        self.time_words: tuple[str, ...] = (own, "day" if own == "year" else "year")
        self._clock: Dimension | None = DATE if model.timeline and model.timeline.dated else DURATION
        if is_time_invalid:
            self._clock = None
        #: The declarations of the params that are a bare number.
        self.plain_params = {
            name: f"param {name} = {_text(d.value)}"
            for name, d in model.definitions.items()
            if d.kind == "param" and d.value.op is Op.NUMBER and "%" not in _text(d.value)
        }
        self.known = dict({n: d.dimension for n, d in model.definitions.items()} if known is None else known)

    @property
    def clock(self) -> Dimension:
        """A faulty `time` statement leaves it unknown whether times are dates."""
        if self._clock is None:
            raise already_reported()
        return self._clock

    def of(self, value: Expr) -> Dimension | None:
        op, args = value.op, value.args
        match op:
            case Op.NUMBER:
                return None if value.number == 0 and value.value_type == "number" else PURE
            case Op.UNIT:
                return value.unit.dimension
            case Op.TIME:
                return self.clock
            case Op.DATE | Op.STATE | Op.FLOW:
                return {Op.DATE: DATE, Op.STATE: PEOPLE, Op.FLOW: TRAFFIC}[op]
            case Op.NAME:
                if value.name not in self.known:
                    raise already_reported()
                return self.known[value.name]
            case Op.READ:
                return value.dimension
            case Op.OTHERWISE:
                self.require(args[0], value.dimension, "what stands in for a file")
                return value.dimension
            case Op.REPEAT | Op.INDEX:
                return self.of(args[0])
            case Op.LOOK_UP:
                return self.of(args[0].args[1])
            case Op.NEGATE:
                return self._no_date(args[0], value)
            case Op.ADD | Op.SUBTRACT:
                return self._of_sum(value)
            case Op.MULTIPLY | Op.DIVIDE:
                left, right = (self._no_date(argument, value) or PURE for argument in args)
                return left * right if op is Op.MULTIPLY else left / right
            case Op.POWER:
                return self._of_power(value)
            case Op.IF:
                self.of(args[0])
                return self._alike(args[1:], value)
            case Op.TABLE:
                return self._alike(args, value)
            case _ if op in COMPARISONS:
                self._alike(args, value)
                return PURE
        return self._of_call(value)

    def _of_call(self, call: Expr) -> Dimension | None:
        """Return the dimension of a call, by its function's unit rule. Any other node takes pure numbers."""
        args, function = call.args, function_of(call)
        match function.units if function else UnitRule.PURE:
            case UnitRule.SAME:
                return self._alike(args, call)
            case UnitRule.SAME_NOT_DATE:
                return self._agreed(args, [self._no_date(argument, call) for argument in args], call)
            case UnitRule.SQUARE_ROOT:
                return (self._no_date(args[0], call) or PURE) ** Fraction(1, 2)
            case UnitRule.TIME_INTEGRAL:
                return (self._no_date(args[0], call) or PURE) * DURATION
            case UnitRule.SCHEDULE:
                for moment in args[::2]:
                    self.require(moment, self.clock, "a point's time")
                return self._alike(args[1::2], call)
            case UnitRule.ANNUITY:
                self.require(args[0], DURATION, "the span of an annuity", time_words=_YEARS)
                self.require_discount_rate(args[1])
                return DURATION
        for argument in args:
            self.require(argument, PURE, f"the argument of `{call.op_name}`")
        return PURE

    def _no_date(self, value: Expr, user: Expr) -> Dimension | None:
        dimension = self.of(value)
        if dimension == DATE:
            raise make_error("date-arithmetic", value.span or user.span, text=_text(value))
        return dimension

    def _of_sum(self, value: Expr) -> Dimension | None:
        left, right = map(self.of, value.args)
        if value.op is Op.SUBTRACT and left == right == DATE:
            return DURATION
        if (left == DATE and right in (DURATION, None)) or (
            value.op is Op.ADD and (left, right) == (DURATION, DATE)
        ):
            return DATE
        if left == right == DATE:
            raise make_error("date-arithmetic", value.span, text=_text(value.args[1]))
        return self._agreed(value.args, [left, right], value)

    def _of_power(self, value: Expr) -> Dimension:
        base = self._no_date(value.args[0], value) or PURE
        self.require(value.args[1], PURE, "an exponent")
        if base == PURE:
            return PURE
        exponent = _constant(value.args[1])
        if exponent is None:
            raise make_error(
                "power-of-unit", value.span, text=_text(value.args[0]), found=base.describe(self.currency)
            )
        return base**exponent

    def _alike(self, values: tuple[Expr, ...], user: Expr) -> Dimension | None:
        return self._agreed(values, [self.of(value) for value in values], user)

    def _agreed(
        self, values: tuple[Expr, ...], dimensions: list[Dimension | None], user: Expr
    ) -> Dimension | None:
        first, wanted = next(((v, d) for v, d in zip(values, dimensions, strict=True) if d), (user, None))
        for value, found in zip(values, dimensions, strict=True):
            if wanted and found != wanted and (found is not None or wanted == DATE):
                found = found or PURE
                hint = ""
                if DATE in (found, wanted):
                    hint = "compare a date with a date; a date plus a duration is a date"
                elif PURE in (found, wanted):
                    bare, other = (value, wanted) if found == PURE else (first, found)
                    hint = self._mend(bare, PURE, other)
                raise make_error(
                    "units-differ",
                    user.span or value.span,
                    hint,
                    left=_text(first),
                    left_units=wanted.describe(self.currency),
                    right=_text(value),
                    right_units=found.describe(self.currency),
                )
        return wanted

    def require(
        self, value: Expr, wanted: Dimension, role: str, hint: str = "", time_words: tuple[str, ...] = ()
    ) -> None:
        found = self.of(value)
        if found != wanted and (found is not None or wanted == DATE):
            found = found or PURE
            raise make_error(
                "wrong-units",
                value.span,
                hint or self._mend(value, found, wanted, time_words),
                role=role,
                wanted=wanted.describe(self.currency),
                text=_text(value),
                found=found.describe(self.currency),
            )

    def require_discount_rate(self, rate: Expr) -> None:
        hint = "it is for a year already, so leave out the unit, as in `3%`" * (self.of(rate) == PER_TIME)
        self.require(rate, PURE, "a yearly discount rate", hint)

    def _mend(
        self, value: Expr, found: Dimension, wanted: Dimension, time_words: tuple[str, ...] = ()
    ) -> str:
        if re.fullmatch(r"\d{1,2}[-/]\d{1,2}[-/]\d{4}|\d{4}/\d{1,2}/\d{1,2}", _text(value)):
            return "write a date as year, month and day, as in 2021-04-01"
        if DATE in (found, wanted):
            return "times are dates, such as 2021-04-01, only where `time` is given in dates"
        missing, text = wanted / found, _text(value)
        if found == wanted**-1 != PURE:
            # To turn over a product would turn over its sound factors too.
            if (
                sum(factor.op is not Op.UNIT and not factor.is_number(1) for factor, _ in _factors(value))
                == 1
            ):
                return f"did you mean `1 / ({text})`?"
            return "one factor is on the wrong side of a `/`, or brackets are missing"
        if missing.time.denominator > 1:
            return "only a pure number takes such a power: divide by the formula's unit of time, as in `(t / year) ^ k`"

        def with_units(number: str, unit: Dimension) -> str:
            spelt = (
                unit.unit_text(word, self.currency).removeprefix("1 ")
                for word in time_words or self.time_words
            )
            return " or ".join(dict.fromkeys(f"`{number} {each}`" for each in spelt))

        if value.op is Op.NUMBER:
            return f"give it the unit that it was measured in, as in {with_units(text, missing)}"
        # The fault is likelier in the declaration of a param that has no unit than where it is used.
        plain = [name for name in value.names if self.known.get(name) == PURE and name in self.plain_params]
        powers = [
            power for factor, power in _factors(value) if factor.op is Op.NAME and [factor.name] == plain
        ]
        if len(powers) == 1:
            declarations = with_units(self.plain_params[plain[0]], missing ** powers[0])
            return (
                f"does `{plain[0]}` lack its unit? Give the one that it was measured in, as in {declarations}"
            )
        factor = missing.unit_text("time", self.currency).replace("times", "time")
        return f"it is out by a factor of {factor}: does a number lack its unit, or have one too many?"

    def check_flow(self, flow: Flow) -> None:
        if isinstance(flow.amount, Distribution):
            for name, argument in flow.amount.arguments.items():
                self.require(
                    argument, PURE if name == "shape" else DURATION, f"`{name}`", self._stay_hint(flow.amount)
                )
        elif flow.how == "prob":
            hint = "a `prob` is a chance, with no unit; write a hazard as `rate`" * (
                self.of(flow.amount) == PER_TIME
            )
            self.require(flow.amount, PURE, "`prob`", hint)
        elif flow.how == "count":
            self.require(
                flow.amount, PEOPLE if flow.at else TRAFFIC, "`count` with `at`" if flow.at else "`count`"
            )
        elif flow.moves[0].source is None:
            hint = "nobody is outside to apply it to: multiply by the population, as in `mu * N`"
            is_per_person = self.of(flow.amount) == PER_TIME and bool(flow.amount.names)
            self.require(flow.amount, TRAFFIC, "a `rate` from `outside`", hint * is_per_person)
        else:
            self.require(flow.amount, PER_TIME, "a `rate`", self._rate_hint(flow))
        for share, _ in flow.shares:
            self.require(share, PURE, "a share")
        for limit in flow.limits:
            self.require(limit, PEOPLE, "a `limit`")
        self._check_timing(flow.at)

    def _stay_hint(self, stay: Distribution) -> str:
        """R's `gamma(shape, scale)` reads here as a mean without a unit, and a shape with one."""
        is_reversed = "shape" in stay.arguments and self.of(stay.arguments["shape"]) in (DURATION, PER_TIME)
        return "write `mean = ..., shape = ...`; the mean is shape * scale, or shape / rate" * is_reversed

    def _rate_hint(self, flow: Flow) -> str:
        """Those who know differential equations write the whole term, or forget the population."""
        rate, found = flow.value, self.of(flow.value) or PURE
        if found.people > 0 and not rate.reads & Dependence.PEOPLE:
            return "a `rate` is per person; for a number of people per time, write `count`"
        if found == PURE and rate.op is Op.NUMBER and rate.number < 1:
            hazards = (f"`{_text(rate)} / {word}`" for word in self.time_words)
            risk = f"`-log(1 - {_text(rate)}) / {self.time_words[0]}`"
            return f"give a hazard its unit, as in {' or '.join(hazards)}; a risk in one {self.time_words[0]} is {risk}"
        if found.people <= 0:
            return ""
        source = flow.moves[0].source
        if any(f.op is Op.STATE and f.name == source and power > 0 for f, power in _factors(rate)):
            return f"a rate is per person in `{source}` already, so leave out the factor `{source}`"
        for factor, power in _factors(rate):
            if power < 0 and factor.op is Op.NAME and factor.name in self.plain_params:
                return f"if `{factor.name}` is the population, declare it as `{self.plain_params[factor.name]} people`"
        return (
            "a rate is per person: divide by the population, in people, as in `beta * I / N`;"
            " but if the coefficient is for each pair of people already, put `/ person` in its unit"
        )

    def _check_timing(self, at: EventTime | None) -> None:
        if at is not None:
            self.require(at.time, self.clock, "the time after `at`")
            if at.every is not None:
                self.require(at.every, DURATION, "a period")

    def weight_form(self, weight: Weight) -> str:
        lump = MONEY if weight.kind == "cost" else PEOPLE * DURATION
        time_words = () if weight.kind == "cost" else _YEARS
        self._check_timing(weight.at)
        if weight.per is not None:
            counted = PEOPLE if weight.form == "in" else TRAFFIC
            swapped = self.of(weight.per) in (PEOPLE, TRAFFIC)
            hint = (
                "`in` takes people in a state, and `on` people who move, as in `on entering(I)`"
                if swapped
                else ""
            )
            self.require(weight.per, counted, f"what follows `{weight.form}`", hint)
            wanted = lump / DURATION / counted
            if weight.kind == "cost":
                wanted *= PEOPLE
            hint = "it is per person already" if self.of(weight.value) == wanted / PEOPLE else ""
            if weight.form == "in" and weight.kind == "cost" and self.of(weight.value) == MONEY:
                hint = "divide it by the time that it pays for, as in `/ day` or `/ year`;"
                hint += f" to charge it once for each person, write `on entering({_text(weight.per)})`"
            self.require(weight.value, wanted, f"a {weight.kind} with `{weight.form}`", hint, time_words)
            return weight.form
        if weight.at is None and self.of(weight.value) == lump / DURATION:
            return "running"
        self.require(weight.value, lump, f"a one-off {weight.kind}", time_words=time_words)
        return "lump"

    def check_clauses(self, param: Definition) -> None:
        own = param.dimension
        for bound in param.range or ():
            self.require(bound, own, f"a bound of `{param.name}`", self._own_unit_hint(param, bound, own))
        if param.distribution is None:
            return
        family = param.distribution.family
        if (family == "beta" and own != PURE) or (
            own == DATE and family not in ("normal", "uniform", "triangular")
        ):
            found = own.describe(self.currency)
            raise make_error(
                "family-units", param.distribution.span, family=family, name=param.name, found=found
            )
        for name, argument in param.distribution.arguments.items():
            wanted = PURE if name in _PURE_ARGUMENTS else own**-1 if name == "rate" else own
            wanted = DURATION if (name, own) == ("sd", DATE) else wanted
            self.require(argument, wanted, f"`{name}`", self._own_unit_hint(param, argument, wanted))

    def _own_unit_hint(self, param: Definition, value: Expr, wanted: Dimension) -> str:
        """A plain number in a range or a distribution is likelier to be in the param's unit than in the run's."""
        if value.op is not Op.NUMBER or not wanted.time or param.dimension == DATE:
            return ""
        word = re.search(r"day|week|year", param.unit.word if param.unit else "")
        has_months = any(node.is_number(12) for node in param.value.walk()) and word and word[0] == "year"
        if word is None or has_months:
            return f"give it the unit that you mean it in, which is probably that of `{param.name}`"
        return f"give it a unit, as in `{_text(value)} {wanted.unit_text(word[0], self.currency).removeprefix('1 ')}`"

    def check_override(self, name: str, value: Expr) -> None:
        if name not in self.known:
            raise already_reported()
        self.require(value, self.known[name], f"`{name}`")

    def observed(self, observation: Observation) -> Dimension:
        family, arguments = observation.likelihood.family, observation.likelihood.arguments
        level = arguments.get("mean") or arguments["n"]
        dimension = self._no_date(level, level) or PURE
        if family != "normal" and dimension != PURE:
            hint = "count what moves with `new(...)`" if dimension == TRAFFIC else ""
            self.require(level, PEOPLE, f"what `{family}` counts", hint)
        for name, argument in arguments.items():
            self.require(argument, PURE if name in _PURE_ARGUMENTS else dimension, f"`{name}`")
        if observation.covering is not None:
            self.require(observation.covering, DURATION, "`covering`")
        return dimension

    def written_unit(self, value: Expr, dimension: Dimension) -> Unit | None:
        """The unit words of a declaration without its numbers. Only time has more than one unit."""
        if dimension == DATE:
            return None
        scale = self._scale(value)
        if scale is None:
            return None if dimension.time else Unit(dimension.unit_text("day", self.currency), 1, dimension)
        for unit in (
            node.unit for node in value.walk() if node.op is Op.UNIT and node.unit.dimension == DURATION
        ):
            if dimension.time and math.isclose(unit.scale ** float(dimension.time), scale):
                return Unit(dimension.unit_text(unit.word, self.currency), scale, dimension)
        return (
            Unit(dimension.unit_text("day", self.currency), 1, dimension)
            if math.isclose(scale, 1) and not dimension.time
            else None
        )

    def _scale(self, value: Expr) -> float | None:
        if value.op is Op.UNIT:
            return value.unit.scale
        if value.op in (Op.MULTIPLY, Op.DIVIDE):
            left, right = map(self._scale, value.args)
            return (
                None
                if left is None or right is None
                else left * right
                if value.op is Op.MULTIPLY
                else left / right
            )
        dimension = self.of(value) or PURE
        if not dimension.time and not dimension.is_date:
            return 1
        parts = {
            Op.IF: slice(1, None),
            Op.STEPS: slice(1, None, 2),
            Op.LINEAR: slice(1, None, 2),
            Op.ANNUITY: slice(1),
        }
        if value.op in (Op.POWER, Op.SQRT):
            return None
        scales = {self._scale(part) for part in value.args[parts.get(value.op, slice(None))] if self.of(part)}
        return scales.pop() if len(scales) == 1 else None


def _factors(value: Expr, power: int = 1) -> list[tuple[Expr, int]]:
    """The factors of a product, each with its power: 1, or -1 for a divisor."""
    if value.op not in (Op.MULTIPLY, Op.DIVIDE):
        return [(value, power)]
    left, right = value.args
    return _factors(left, power) + _factors(right, power if value.op is Op.MULTIPLY else -power)


def _constant(value: Expr) -> Fraction | None:
    """An exponent that is written in numbers alone."""
    if value.op is Op.NUMBER:
        return Fraction(value.number).limit_denominator(1000)
    parts = [_constant(argument) for argument in value.args]
    if value.op is Op.NEGATE and parts[0] is not None:
        return -parts[0]
    if value.op is Op.DIVIDE and parts[0] is not None and parts[1]:
        return parts[0] / parts[1]
    return None


def _text(value: Expr) -> str:
    return value.span.brief() if value.span else "0"
