"""The table of the spec language's built-in functions.

The axis and unit checkers, the evaluator, the code generator, the equations and the language server all read
`FUNCTIONS`. To add a function that works cell by cell, write its `definition` in terms of existing operations,
and add an entry to the table. The definition replaces each call before lowering, so every engine can run it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import reduce
from typing import Any, Literal

import numpy as np

from epiloom.compiler.common.dimensions import DAYS_PER_YEAR
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import ONE, ZERO, Dependence, Expr, Op
from epiloom.compiler.ir.numeric_axes import label_values, look_up


class UnitRule(Enum):
    """The dimensions that a function's arguments must have, and the dimension of its result."""

    PURE = auto()  # pure numbers give a pure number
    SAME = auto()  # the arguments and the result share one dimension
    SAME_NOT_DATE = auto()  # likewise, and it is not a date
    SQUARE_ROOT = auto()  # the result has the square root of the argument's dimension
    TIME_INTEGRAL = auto()  # the result has the argument's dimension times a duration
    DURATION = auto()  # the result is a duration
    SCHEDULE = auto()  # the arguments are times and values by turns; the values and the result are alike
    LAGGED = auto()  # a value and a duration give the value's dimension
    LAGGED_INTEGRAL = auto()  # likewise, times a duration
    LOOK_UP = auto()  # a table and a pure number give the table's dimension
    ANNUITY = auto()  # a duration and a yearly discount rate give a duration


@dataclass(frozen=True)
class Builtin:
    """One built-in function.

    A function that works cell by cell has either a `definition`, or both `numpy` and `kernel`. One that has neither
    (`sum`, `steps`, ...) has a syntax or axes of its own, which `semantics/check_calls.py` checks.

    Attributes:
        signature: A call with its arguments' names. A last argument `...` allows any number more.
        help: What it gives, as completion shows it.
        op: The node that a call becomes. It needs an `Op` of its own only if a pass treats it specially.
        definition: Takes a call, and returns its value in terms of other operations. A part that it uses more than
            once should be wrapped in `named`.
        continuity: How the lowering finds the breakpoints of a call that depends on time. By default it searches the
            definition. A `smooth` function has none. A `sawtooth` is its first argument less a multiple of its
            second.
        numpy: Computes it on arrays.
        kernel: The name under which the kernels' prelude and the standalone script provide it.
        tex_brackets: The TeX before and after the argument, if the equations do not write the function by name.
        legend: Its explanation in the equations' legend, with TeX between dollar signs.
        other_names: Its names in other tools, in lower case, for which an error message suggests it.
    """

    signature: str
    help: str
    op: Op = Op.CALL
    units: UnitRule = UnitRule.PURE
    definition: Callable[[Expr], Expr] | None = None
    continuity: Literal["as defined", "smooth", "sawtooth"] = "as defined"
    numpy: Callable[..., Any] | None = None
    kernel: str = ""
    tex_brackets: tuple[str, str] | None = None
    legend: str = ""
    other_names: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """The name that a spec calls it by."""
        return self.signature.partition("(")[0]

    @property
    def is_variadic(self) -> bool:
        """Whether the function takes any number of arguments from `arity` upward."""
        return self.signature.endswith("...)")

    @property
    def arity(self) -> int:
        """The number of arguments that a cell-by-cell function needs."""
        return self.signature.count(",") + 1 - self.is_variadic


def strict(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a version of a numpy function that gives NaN wherever an argument is not finite."""
    return lambda *arguments: function(*arguments) + sum(0 * argument for argument in arguments)


def _annuity(call: Expr) -> Expr:
    """Return the integral of the discount factor over a length of time, in days."""
    length, rate = call.args
    force = ex.apply(Op.LOG, ONE + rate) / ex.number(DAYS_PER_YEAR)
    discounted = -ex.apply(Op.EXPM1, -(force * length)) / force
    return ex.choose(ex.seamless(Op.EQUAL, force, ZERO), length, discounted)


#: Numbers that differ by no more than this fraction are taken to differ only by rounding.
_ROUNDING = ex.number(1e-15)


def _time_on(call: Expr) -> Expr:
    """Return the definition of `time_on(switch)`.

    It is a little too long, so that rounding cannot delay a comparison with it by a whole step.
    """
    (switch,) = call.args
    changed_at = Expr(Op.SWITCH, (), switch.axes, f"{switch.name} changed at")
    return ex.choose(switch, ex.TIME - changed_at + ex.number(1e-9))


def _mod(call: Expr) -> Expr:
    """Return a - floor(a / b) * b, or exactly 0 where a is a multiple of b but for rounding."""
    dividend, divisor = call.args
    quotient = ex.apply(Op.DIVIDE, dividend, divisor, span=call.span)
    tolerance = ex.apply(Op.ABS, quotient) * _ROUNDING
    # A floor of time must stay linear to get its breakpoints, and is read just after them in any case.
    cycles = ex.apply(Op.FLOOR, quotient if quotient.reads & Dependence.TIME else quotient + tolerance)
    remainder = ex.named("mod remainder", dividend - cycles.at(call.span) * divisor)
    # Dividing 1 makes `mod(0, 0)` an error too, although 0 / 0 is 0.
    return ex.choose(ex.apply(Op.GREATER, remainder * (ONE / divisor), tolerance), remainder)


#: The polynomial P of `normal_tail_polynomial`, highest power first. It interpolates (x + 5) exp(x^2 / 2) Q(x) at
#: the 21 Chebyshev nodes in u for x from 0 to 40, with a relative error below 4e-16.
_NORMAL_TAIL = (
    2.4616350954355453e-09, -7.0978864668140816e-09, -5.1270808421386035e-08, 4.4639929621030814e-08,
    4.148960141705415e-07, -3.4330461357669647e-07, -2.7565469735359654e-06, 3.986778182614757e-06,
    1.6675800142329867e-05, -4.976553553767331e-05, -5.9374283800442434e-05, 0.0005448997923344338,
    -0.0007978696372851074, -0.0029933768822444896, 0.020795066823147742, -0.06911863869713777,
    0.16502036616919472, -0.3135331566716434, 0.495305615970001, -0.6653825028900531, 0.7691930497500629,
)  # fmt: skip


def normal_tail_polynomial(x: Expr) -> Expr:
    """Return exp(x^2 / 2) Q(x) for x of at least 0, where Q is the upper tail of the standard normal distribution.

    It is P(u) / (x + 5), where u = (x - 5) / (x + 5). Beyond x = 40 it is good to 4e-10 of its value.
    """
    five = ex.number(5)
    u = ex.named("normal_cdf u", (x - five) / (x + five))
    return reduce(lambda so_far, coefficient: so_far * u + coefficient, map(ex.number, _NORMAL_TAIL)) / (
        x + five
    )


def _normal_cdf(call: Expr) -> Expr:
    """Return the standard normal distribution function, to about 1e-15 of its value.

    The tail beyond x = |z| underflows to 0 before x reaches 40.
    """
    z, sixteen = ex.named("normal_cdf z", call.args[0]), ex.number(16)
    x = ex.named("normal_cdf x", ex.apply(Op.MIN, ex.apply(Op.ABS, z), ex.number(40)))
    # Rounding x^2 would cost two digits in the far tail, so x is split at a multiple of 1/16, whose square is exact.
    head = ex.named("normal_cdf head", ex.seamless(Op.FLOOR, x * sixteen) / sixteen)
    large, small = (
        ex.apply(Op.EXP, ex.number(-0.5) * part) for part in (head * head, (x - head) * (x + head))
    )
    tail = ex.named("normal_cdf tail", normal_tail_polynomial(x) * small * large)
    return ex.choose(ex.seamless(Op.LESS, z, ZERO), tail, ONE - tail)


_TABLE = (
    Builtin("exp(x)", "e to the power x", Op.EXP, numpy=strict(np.exp), kernel="exp"),
    Builtin("log(x)", "The natural logarithm", Op.LOG, numpy=np.log, kernel="log"),
    Builtin("sqrt(x)", "The square root", Op.SQRT, UnitRule.SQUARE_ROOT, numpy=np.sqrt, kernel="sqrt"),
    Builtin("sin(x)", "The sine of x radians", Op.SIN, numpy=np.sin, kernel="sin"),
    Builtin("cos(x)", "The cosine of x radians", Op.COS, numpy=np.cos, kernel="cos"),
    Builtin("min(a, b, ...)", "The smallest", Op.MIN, UnitRule.SAME, numpy=strict(np.minimum), kernel="minimum"),
    Builtin("max(a, b, ...)", "The largest", Op.MAX, UnitRule.SAME, numpy=strict(np.maximum), kernel="maximum"),
    Builtin(
        "abs(x)", "The absolute value", Op.ABS, UnitRule.SAME_NOT_DATE,
        numpy=np.abs, kernel="abs", tex_brackets=(r"\lvert ", r"\rvert "),
    ),
    Builtin(
        "floor(x)", "The largest whole number that is not above x", Op.FLOOR,
        numpy=np.floor, kernel="floor", tex_brackets=(r"\lfloor ", r"\rfloor "),
    ),
    Builtin("sum(x, axis, ...)", "The sum along these axes, or along all", Op.SUM, UnitRule.SAME_NOT_DATE),
    Builtin("total(x)", "The integral of x over time, since the start", Op.TOTAL, UnitRule.TIME_INTEGRAL),
    Builtin("times(condition)", "How often a condition or a switch has become true", Op.BECOMES),
    Builtin(
        "time_in(state)", "The time since entry to this state, in a flow out of it or a weight in it", Op.TIME_IN,
        legend=r"$\operatorname{time\_in}(X)$ is the time since a person entered $X$. A term that reads it is summed"
        " over the people in $X$, each with their own time.",
    ),
    Builtin(
        "time_on(switch)", "How long a switch has been on, or 0 while it is off", units=UnitRule.DURATION,
        definition=_time_on,
        legend=r"$\operatorname{time\_on}(s)$ is the time since the switch $s$ turned on, or 0 while it is off.",
    ),
    Builtin("entering(state)", "The people per time who move into a state or group", Op.FLOW),
    Builtin("leaving(state)", "The people per time who move out of a state or group", Op.FLOW),
    Builtin(
        "steps(time: value, ...)", "A value that jumps at each of these times", Op.STEPS, UnitRule.SCHEDULE,
        legend=r"$\operatorname{steps}(t_1 \mapsto x_1, \ldots)$ is $x_k$ from time $t_k$ until the next, and "
        "$x_1$ before the first.",
    ),
    Builtin(
        "linear(time: value, ...)", "These points, joined by straight lines", Op.LINEAR, UnitRule.SCHEDULE,
        legend=r"$\operatorname{linear}(t_1 \mapsto x_1, \ldots)$ joins its points by straight lines, and is "
        "level outside them.",
    ),
    Builtin(
        "repeat(schedule, period)", "A `steps` or `linear` that recurs", Op.RECUR, UnitRule.LAGGED,
        legend=r"$\operatorname{repeat}(f, P)$ is $f$ for one period $P$ from its first point, repeated before and "
        "after. Straight lines lead back to the first value.",
    ),
    Builtin(
        "delay(x, time)", "The value of x that long ago", Op.DELAY, UnitRule.LAGGED,
        legend=r"$\operatorname{delay}(x, d)$ is $x$ at the time $t - d$, or at the start if that is later.",
        other_names=("lagvalue", "lag", "delay_fixed"),
    ),
    Builtin(
        "recent(x, time)", "The integral of x over that time, up to now", Op.RECENT, UnitRule.LAGGED_INTEGRAL,
        legend=r"$\operatorname{recent}(x, d)$ is the integral of $x$ from $t - d$, or from the start, until $t$.",
    ),
    Builtin(
        "radius(matrix)", "The spectral radius (leading eigenvalue)", Op.RADIUS, UnitRule.SAME_NOT_DATE,
        legend=r"$\operatorname{radius}$ is the leading eigenvalue of a matrix, whose indices are its subscripts.",
    ),
    Builtin(
        "annuity(length, rate)", "A length of time, discounted at a yearly rate", Op.ANNUITY, UnitRule.ANNUITY,
        definition=_annuity,
        legend=r"$\operatorname{annuity}(L, r)$ is the length of $L$, discounted within itself at the yearly"
        " rate $r$.",
    ),
    Builtin(
        "logistic(x)", "The inverse logit, 1 / (1 + exp(-x))", Op.LOGISTIC,
        numpy=strict(lambda x: 1 / (1 + np.exp(-x))), kernel="logistic",
        legend=r"$\operatorname{logistic}(x) = 1 / (1 + e^{-x})$.",
        other_names=("expit", "plogis", "invlogit", "inv_logit", "sigmoid"),
    ),
    Builtin(
        "normal_cdf(z)", "The standard normal distribution function",
        definition=_normal_cdf, continuity="smooth",
        legend=r"$\operatorname{normal\_cdf}(z)$ is the probability that a standard normal variable is below $z$.",
        other_names=("pnorm", "normcdf", "normsdist", "ndtr", "phi"),
    ),
    Builtin(
        "mod(a, b)", "The remainder of a divided by b, with the sign of b", units=UnitRule.SAME_NOT_DATE,
        definition=_mod, continuity="sawtooth",
        legend=r"$\operatorname{mod}(a, b) = a - b \lfloor a / b \rfloor$, the remainder of $a$ divided by $b$.",
        other_names=("fmod", "modulo"),
    ),
    Builtin(
        "value(axis)", "The number of each label, or the lower end of its band", definition=label_values,
        legend=r"$\operatorname{value}(i)$ is the number that the label $i$ names, or the lower end of its band.",
    ),
    Builtin(
        "lookup(table, x)", "The cell whose number or band holds x", units=UnitRule.LOOK_UP, definition=look_up,
        legend=r"$\operatorname{band}(x)$ is the label whose number or band holds $x$, or else the nearest.",
    ),
    Builtin(
        "new(x)", "The integral of x since the previous row of results", Op.NEW, UnitRule.TIME_INTEGRAL,
        legend=r"$t_{\mathrm{last}}$ is the time of the previous row of results.",
    ),
    Builtin(
        "peak(x)", "The largest value of x so far", Op.PEAK, UnitRule.SAME,
        legend=r"$\operatorname{peak}(x)$ is the largest value of $x$ so far.",
    ),
    Builtin(
        "reproduction(flow, ...)", "The reproduction number now, with these flows as new infections", Op.REPRODUCTION,
        legend=r"$\operatorname{reproduction}$ is the leading eigenvalue of the next-generation matrix in which the "
        "flows that it names are the new infections, with every rate held at its present value.",
        other_names=("r0", "rt", "reff", "ngm"),
    ),
    Builtin(
        'read("file.csv")', "A table from a CSV or xlsx file", Op.READ,
        legend=r"$\operatorname{data}$ is the contents of a file.",
    ),
)  # fmt: skip
FUNCTIONS = {function.name: function for function in _TABLE}


def function_of(node: Expr) -> Builtin | None:
    """Return the built-in function that a node calls, or None if it is not a call."""
    return FUNCTIONS.get(node.op_name)
