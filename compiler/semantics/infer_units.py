"""Infers the dimension of an expression, and explains a mismatch of units."""

import re
from collections.abc import Mapping
from fractions import Fraction

from epiloom.compiler.common.diagnostics import already_reported, make_error
from epiloom.compiler.common.dimensions import DATE, DURATION, PEOPLE, PURE, Dimension
from epiloom.compiler.ir.builtins import UnitRule, function_of
from epiloom.compiler.ir.expr import COMPARISONS, Expr, Op
from epiloom.compiler.ir.model import Model
from epiloom.compiler.ir.random_inputs import arguments_of, input_of

PER_TIME, PEOPLE_PER_TIME = PURE / DURATION, PEOPLE / DURATION
#: The unit for hints on DALYs, QALYs and spans of life, whatever unit the run is counted in.
IN_YEARS = ("year",)


class UnitChecker:
    """Infers and checks the dimensions of a model's expressions.

    A dimension of None is that of a bare 0, which fits any unit but a date. `dimensions` gives those of the
    definitions, and by default they are taken from the model.
    """

    def __init__(
        self, model: Model, dimensions: Mapping[str, Dimension] | None = None, is_time_invalid: bool = False
    ) -> None:
        self.currency = model.currency or "money"
        #: A hint offers two units of time, the run's first, since only the author knows which is missing.
        run_unit = model.timeline.unit.word if model.timeline else "day"
        self.time_words: tuple[str, ...] = (run_unit, "day" if run_unit == "year" else "year")
        self._clock = DATE if model.timeline and model.timeline.dated else DURATION
        self._is_time_invalid = is_time_invalid
        #: The declarations of the params that are a bare number.
        self.plain_params = {
            name: f"param {name} = {source_text(d.value)}"
            for name, d in model.definitions.items()
            if d.kind == "param" and d.value.op is Op.NUMBER and "%" not in source_text(d.value)
        }
        recorded = {name: d.dimension for name, d in model.definitions.items()}
        self.dimensions = recorded if dimensions is None else dict(dimensions)

    @property
    def clock(self) -> Dimension:
        """The dimension of `t`: a date or a duration.

        If the `time` statement has an error, reading this raises an error without a message, so that the mistake is
        reported only once.
        """
        if self._is_time_invalid:
            raise already_reported()
        return self._clock

    def of(self, value: Expr) -> Dimension | None:
        """Return the dimension of an expression, or None for a bare 0. Raises if its parts do not agree."""
        op, args = value.op, value.args
        match op:
            case Op.NUMBER:
                return None if value.number == 0 and value.value_type == "number" else PURE
            case Op.NAME:
                return self._of_name(value.name)
            case Op.MULTIPLY | Op.DIVIDE:
                left, right = (
                    self.of_non_date(args[0], value) or PURE,
                    self.of_non_date(args[1], value) or PURE,
                )
                return left * right if op is Op.MULTIPLY else left / right
            case Op.UNIT:
                return value.unit.dimension
            case Op.TIME_IN:
                return DURATION
            case Op.TIME:
                return self.clock
            case Op.DATE | Op.STATE | Op.FLOW:
                return {Op.DATE: DATE, Op.STATE: PEOPLE, Op.FLOW: PEOPLE_PER_TIME}[op]
            case Op.BECOMES:
                self.of(args[0])
                return PER_TIME
            case Op.READ:
                return value.dimension
            case Op.OTHERWISE:
                self.require(args[0], value.dimension, "what stands in for a file")
                return value.dimension
            case Op.REPEAT | Op.INDEX | Op.SOLVED:
                return self.of(args[0])
            case Op.LOOK_UP:
                return self.of(args[0].args[1])
            case Op.NEGATE:
                return self.of_non_date(args[0], value)
            case Op.ADD | Op.SUBTRACT:
                return self._of_sum(value)
            case Op.POWER:
                return self._of_power(value)
            case Op.IF:
                self.of(args[0])
                return self._of_all(args[1:], value)
            case Op.RANDOM:
                return self._of_random(value)
            case Op.TABLE:
                return self._of_all(args, value)
            case _ if op in COMPARISONS:
                self._of_all(args, value)
                return PURE
        return self._of_call(value)

    def _of_call(self, call: Expr) -> Dimension | None:
        """Return the dimension of a call, by its function's unit rule. Any other node takes pure numbers."""
        args, function = call.args, function_of(call)
        match function.units if function else UnitRule.PURE:
            case UnitRule.SAME:
                return self._of_all(args, call)
            case UnitRule.SAME_NOT_DATE:
                return self._common_dimension(args, [self.of_non_date(arg, call) for arg in args], call)
            case UnitRule.SQUARE_ROOT:
                return (self.of_non_date(args[0], call) or PURE) ** Fraction(1, 2)
            case UnitRule.TIME_INTEGRAL:
                return (self.of_non_date(args[0], call) or PURE) * DURATION
            case UnitRule.DURATION:
                return DURATION
            case UnitRule.SCHEDULE:
                for time in args[::2]:
                    self.require(time, self.clock, "a point's time")
                return self._of_all(args[1::2], call)
            case UnitRule.LAGGED:
                self.require(args[1], DURATION, f"the second argument of `{call.op_name}`")
                return self.of(args[0])
            case UnitRule.LAGGED_INTEGRAL:
                self.require(args[1], DURATION, f"the second argument of `{call.op_name}`")
                return (self.of_non_date(args[0], call) or PURE) * DURATION
            case UnitRule.LOOK_UP:
                hint = f"divide it by the unit that the labels count, as in `({source_text(args[1])}) / year`"
                if self.of(args[1]) == DATE:
                    hint = "count from a date, as in `25 + (t - 2020-01-01) / year`"
                is_time = self.of(args[1]) in (DURATION, DATE)
                self.require(args[1], PURE, "the value that `lookup` takes", hint * is_time)
                return self.of(args[0])
            case UnitRule.ANNUITY:
                self.require(args[0], DURATION, "the span of an annuity", time_words=IN_YEARS)
                self.require_discount_rate(args[1])
                return DURATION
        for argument in args:
            self.require(argument, PURE, f"the argument of `{call.op_name}`")
        return PURE

    def _of_random(self, node: Expr) -> Dimension:
        """Return the dimension of a random input, which the arguments on its own scale must share."""
        self.require(node.args[0], DURATION, "a period")
        given, is_share = arguments_of(node), input_of(node).family == "beta"
        pure = [name for name in given if is_share or name in ("shape", "meanlog", "sdlog")]
        for name in pure:
            self.require(given[name], PURE, f"`{name}`")
        scaled = tuple(value for name, value in given.items() if name not in pure)
        dimension = self._common_dimension(scaled, [self.of_non_date(each, node) for each in scaled], node)
        return (dimension or PURE) ** (-1 if "rate" in given else 1)

    def of_non_date(self, value: Expr, parent: Expr) -> Dimension | None:
        """Return the dimension of `value`, an operand of `parent`. Raises if it is a date."""
        dimension = self.of(value)
        if dimension == DATE:
            raise make_error("date-arithmetic", value.span or parent.span, text=source_text(value))
        return dimension

    def _of_sum(self, value: Expr) -> Dimension | None:
        """Return the dimension of a sum or a difference. A date minus a date is a duration."""
        left, right = map(self.of, value.args)
        if value.op is Op.SUBTRACT and left == right == DATE:
            return DURATION
        is_duration_plus_date = value.op is Op.ADD and (left, right) == (DURATION, DATE)
        if is_duration_plus_date or (left == DATE and right in (DURATION, None)):
            return DATE
        if left == right == DATE:
            raise make_error("date-arithmetic", value.span, text=source_text(value.args[1]))
        return self._common_dimension(value.args, [left, right], value)

    def _of_power(self, value: Expr) -> Dimension:
        """Return the dimension of a power. If the base has a unit, the exponent must be written in numbers."""
        base = self.of_non_date(value.args[0], value) or PURE
        self.require(value.args[1], PURE, "an exponent")
        if base == PURE:
            return PURE
        exponent = _rational_constant(value.args[1])
        if exponent is None:
            found = base.describe(self.currency)
            raise make_error("power-of-unit", value.span, text=source_text(value.args[0]), found=found)
        return base**exponent

    def _of_all(self, values: tuple[Expr, ...], parent: Expr) -> Dimension | None:
        """Return the dimension that all the `values`, which are operands of `parent`, must share."""
        return self._common_dimension(values, [self.of(value) for value in values], parent)

    def _common_dimension(
        self, values: tuple[Expr, ...], dimensions: list[Dimension | None], parent: Expr
    ) -> Dimension | None:
        """Return the one dimension among `dimensions`, which are those of `values`, or raise if they differ."""
        first, wanted = next(((v, d) for v, d in zip(values, dimensions, strict=True) if d), (parent, None))
        for value, found in zip(values, dimensions, strict=True):
            if wanted and found != wanted and (found is not None or wanted == DATE):
                found = found or PURE
                hint = ""
                if DATE in (found, wanted):
                    hint = "compare a date with a date; a date plus a duration is a date"
                elif PURE in (found, wanted):
                    bare, other = (value, wanted) if found == PURE else (first, found)
                    hint = self._mismatch_hint(bare, PURE, other, self.time_words)
                raise make_error(
                    "units-differ",
                    parent.span or value.span,
                    hint,
                    left=source_text(first),
                    left_units=wanted.describe(self.currency),
                    right=source_text(value),
                    right_units=found.describe(self.currency),
                )
        return wanted

    def require(
        self, value: Expr, wanted: Dimension, role: str, hint: str = "", time_words: tuple[str, ...] = ()
    ) -> None:
        """Raise unless `value` has the dimension `wanted`.

        `role` names the value in the message. `hint` replaces the inferred hint, whose examples use
        `time_words`.
        """
        found = self.of(value)
        if found != wanted and (found is not None or wanted == DATE):
            found = found or PURE
            hint = hint or self._mismatch_hint(value, found, wanted, time_words or self.time_words)
            units = {"wanted": wanted.describe(self.currency), "found": found.describe(self.currency)}
            raise make_error("wrong-units", value.span, hint, role=role, text=source_text(value), **units)

    def require_discount_rate(self, rate: Expr) -> None:
        """Raise unless a discount rate is a pure number, which is understood to be per year."""
        hint = "it is for a year already, so leave out the unit, as in `3%`" * (self.of(rate) == PER_TIME)
        self.require(rate, PURE, "a yearly discount rate", hint)

    def _mismatch_hint(
        self, value: Expr, found: Dimension, wanted: Dimension, time_words: tuple[str, ...]
    ) -> str:
        """Return a guess at how to change `value` from the dimension `found` to the dimension `wanted`."""
        if re.fullmatch(r"\d{1,2}[-/]\d{1,2}[-/]\d{4}|\d{4}/\d{1,2}/\d{1,2}", source_text(value)):
            return "write a date as year, month and day, as in 2021-04-01"
        if DATE in (found, wanted):
            return "times are dates, such as 2021-04-01, only where `time` is given in dates"
        missing, text = wanted / found, source_text(value)
        if found == wanted**-1 != PURE:
            # Inverting a whole product would invert its correct factors too.
            if sum(factor.op is not Op.UNIT and not factor.is_number(1) for factor, _ in factors(value)) == 1:
                return f"did you mean `1 / ({text})`?"
            return "one factor is on the wrong side of a `/`, or brackets are missing"
        if missing.time.denominator > 1:
            return "only a pure number takes such a power: divide by the formula's unit of time, as in `(t / year) ^ k`"

        def with_units(number: str, unit: Dimension) -> str:
            """Return `number` followed by this unit, once for each unit of time that the hint offers."""
            examples = (f"`{unit.after_number(number, word, self.currency)}`" for word in time_words)
            return " or ".join(dict.fromkeys(examples))

        if value.op is Op.NUMBER:
            return f"give it the unit that it was measured in, as in {with_units(text, missing)}"
        # The mistake is more likely in the declaration of a param that has no unit than where it is used.
        plain = [n for n in value.names if self.dimensions.get(n) == PURE and n in self.plain_params]
        powers = [power for f, power in factors(value) if f.op is Op.NAME and [f.name] == plain]
        if len(powers) == 1:
            fixed = with_units(self.plain_params[plain[0]], missing ** powers[0])
            return f"does `{plain[0]}` lack its unit? Give the one that it was measured in, as in {fixed}"
        factor = missing.unit_text("time", self.currency).replace("times", "time")
        return f"it is wrong by a factor of {factor}: does a number lack its unit, or have one too many?"

    def require_override(self, name: str, value: Expr) -> None:
        """Raise unless an override has the dimension of the param `name`."""
        self.require(value, self._of_name(name), f"`{name}`")

    def _of_name(self, name: str) -> Dimension:
        """Return the dimension of a definition.

        If its units had an error, this raises an error without a message, so that the mistake is reported only
        once.
        """
        if name not in self.dimensions:
            raise already_reported()
        return self.dimensions[name]


def factors(value: Expr, power: int = 1) -> list[tuple[Expr, int]]:
    """Return the factors of a product, each with its exponent: 1, or -1 for a divisor."""
    if value.op not in (Op.MULTIPLY, Op.DIVIDE):
        return [(value, power)]
    left, right = value.args
    return factors(left, power) + factors(right, power if value.op is Op.MULTIPLY else -power)


def _rational_constant(value: Expr) -> Fraction | None:
    """Return the value of an expression made only of numbers, `-` and `/`, as a fraction. Else None."""
    if value.op is Op.NUMBER:
        return Fraction(value.number).limit_denominator(1000)
    parts = [_rational_constant(argument) for argument in value.args]
    if value.op is Op.NEGATE and parts[0] is not None:
        return -parts[0]
    if value.op is Op.DIVIDE and parts[0] is not None and parts[1]:
        return parts[0] / parts[1]
    return None


def source_text(value: Expr) -> str:
    """Return an expression as the spec writes it, shortened for a message. One that has no span is "0"."""
    return value.span.brief() if value.span else "0"
