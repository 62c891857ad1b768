"""The axes of each function's value, and the arguments of distributions."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from epiloom.compiler.common.diagnostics import listing, make_error, suggestion
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.builtins import FUNCTIONS, Builtin
from epiloom.compiler.ir.expr import Dependence, Expr, FlowRef, Op
from epiloom.compiler.ir.model import Distribution
from epiloom.compiler.syntax import ast

if TYPE_CHECKING:
    from epiloom.compiler.semantics.check_axes import AxisChecker, Context

#: Each family's forms: the arguments that one needs, then those that it may have.
Forms = Mapping[str, tuple[tuple[tuple[str, ...], tuple[str, ...]], ...]]
_CUT = ("low", "high")
_BY_MOMENTS = (("sd",), ("mean", *_CUT))
PRIORS: Forms = {
    "normal": (_BY_MOMENTS,),
    "lognormal": (_BY_MOMENTS, (("meanlog", "sdlog"), _CUT)),
    "gamma": (
        _BY_MOMENTS,
        (("shape", "scale"), _CUT),
        (("shape", "rate"), _CUT),
        (("shape",), ("mean", *_CUT)),
    ),
    "beta": (_BY_MOMENTS, (("a", "b"), _CUT)),
    "uniform": ((("low", "high"), ()),),
    "triangular": ((("low", "mode", "high"), ()),),
    "exponential": (((), ("mean", *_CUT)),),
    "halfnormal": ((("sd",), _CUT),),
}
STAYS: Forms = {
    "gamma": ((("mean", "shape"), ("cutoff",)),),
    "erlang": ((("mean", "shape"), ("cutoff",)),),
    "fixed": ((("time",), ()),),
}
LIKELIHOODS: Forms = {
    "normal": ((("mean", "sd"), ()),),
    "poisson": ((("mean",), ()),),
    "negbin": ((("mean", "size"), ()),),
    "binomial": ((("n", "p"), ()),),
}
_OTHER_SPELLINGS = {
    "lognormal": {"mu": "meanlog", "sigma": "sdlog"},
    "beta": {"alpha": "a", "beta": "b", "shape1": "a", "shape2": "b"},
}
#: Other tools' functions, in lower case, and what takes their place here.
_OTHER_FUNCTIONS = {
    name: hint
    for names, hint in {
        "ln logn": "`log` is the natural logarithm",
        "log10": "write `(log(x) / log(10))`",
        "log2": "write `(log(x) / log(2))`",
        "log1p": "write `log(1 + x)`",
        "expm1": "write `(exp(x) - 1)`",
        "logit qlogis": "write `log(x / (1 - x))`",
        "sinh": "write `((exp(x) - exp(-x)) / 2)`",
        "cosh": "write `((exp(x) + exp(-x)) / 2)`",
        "tanh": "write `(2 * logistic(2 * x) - 1)`",
        "sign": "write `(if x > 0 then 1 else if x < 0 then -1 else 0)`",
        "sqr": "write `x ^ 2` for the square, or `sqrt(x)` for the root",
        "pow power": "write a power with `^`",
        "ifelse if iif": "write `if c then a else b`",
        "c rep": "a table takes square brackets, as in `param x by age = [1, 2]`",
        "matrix array": "write row by row, as in `[[1, 2], [3, 4]]`; R's usual order is column by column",
        "user parameter": "write the value alone: `--set` and scenarios can change any param",
        "pmin pmax": "`min` and `max` work cell by cell",
        "round": "write `floor(x + 0.5)`",
        "ceiling ceil roundup": "write `(-floor(-x))`",
        "int trunc rounddown": "write `floor(x)`, which rounds a negative number away from 0",
        "mean average": "divide one `sum` by another; to weight x by people n, write `sum(x * n) / sum(n)`",
        "sumproduct mmult": "write `sum(a * b)`, or `M @ x` for a matrix",
        "arraysum": "write `sum(x)`, or `sum(x, axis)`",
        "rowsums": "for a matrix by `age, age'`, write `sum(M, age')`",
        "colsums": "for a matrix by `age, age'`, write `sum(M, age)[age' = age]`",
        "cumsum integral integ": "`total(x)` is the integral of x over time, from 0 at the start",
        "vlookup xlookup index lookup": "pick a label with `x[age = adult]`",
        "read_csv read_excel": 'read a table with `read("file.csv")`',
        "approx approxfun interp": "join the points with `linear(0 days: 1, 27 days: 0.4)`",
        "interpolate": "`linear(0 days: 1, 27 days: 0.4)` joins the points, and `steps(...)` jumps at each",
        "step": "write `(if t >= 27 days then height else 0)`",
        "pulse": "move people at one moment with `count 100 people at 30 days`, and repeat it with `every`",
        "delay": "only people can be delayed: pass them through a state of their own, with `after fixed(5 days)`",
        "rbinom": "`engine stochastic` makes the draws: write the chance in a step as `prob`, or the hazard as `rate`",
        "rpois": "`engine stochastic` makes the draws: write arrivals from `outside` as a `rate` in people per time",
        "rnorm runif rand": "a param with a `~` is drawn once for each run of `psa`; nothing is drawn afresh in time",
        "npv": "discount with `discount cost 3%, health 3%`, which counts from the start of the run or window",
    }.items()
    for name in names.split()
} | {name: f"write `{f.signature}`" for f in FUNCTIONS.values() for name in f.other_names}
#: Other tools' arguments of distributions, which are not ours under another name, and how to convert each.
_OTHER_ARGUMENTS = {
    name: hint
    for names, hint in {
        "var variance": "`sd` is the square root of the variance",
        "precision tau": "`sd` is 1 / sqrt(precision)",
        "cv": "`sd` is cv times the mean",
        "median": "the median is not the `mean`; for `lognormal`, `meanlog` is its logarithm",
        "logmean logsd meanlog sdlog": "only `lognormal` takes `meanlog` and `sdlog`, which are those of the logarithm",
        "rate lambda": "give the mean, which is shape / rate, or 1 / rate for `exponential`",
        "scale": "give the mean, which is shape * scale, or the scale itself for `exponential`",
    }.items()
    for name in names.split()
}
_NO_SUCH_STAY = "a `gamma` of the same mean has another tail, and would give other results"
_OTHER_STAYS = {
    "exponential": "that is a plain rate: write `rate 1 / (the mean)`",
    "weibull": f"{_NO_SUCH_STAY}. If everyone is in the state from t = 0, a survival of exp(-(t / scale) ^ shape)"
    " is `rate shape / scale * (t / scale) ^ (shape - 1)` on the ODE engine",
}


def call(typer: "AxisChecker", node: ast.Call, context: "Context") -> Expr:
    name = node.function.text
    if (function := FUNCTIONS.get(name)) and (function.definition or function.numpy):
        arguments = _plain(node, function.arity, function.is_variadic)
        return _cell_by_cell(function, [typer.value(argument, context) for argument in arguments])
    if name in _FUNCTIONS:
        return _FUNCTIONS[name](typer, node, context)
    if name in PRIORS or name in STAYS or name in LIKELIHOODS:
        raise make_error("misplaced-distribution", node.function.span, name=name)
    hint = _OTHER_FUNCTIONS.get(name.lower())
    if name.lower() in FUNCTIONS:
        hint = f"functions are in lower case: `{name.lower()}`"
    if name in typer.scope.declarations:
        hint = f"to multiply, write `{name} * (...)`; to pick a label, `{name}[axis = label]`"
        hint += "; a value that changes in time takes no `(t)`"
    hint = hint or suggestion(name, FUNCTIONS)
    raise make_error("unknown-function", node.function.span, hint, name=name)


def _plain(node: ast.Call, count: int, or_more: bool = False) -> list[ast.Node]:
    """The arguments of a function that takes values alone."""
    found = len(node.arguments)
    if found < count or (found > count and not or_more):
        wanted = f"{count} value{'s' * (count > 1)}{' or more' * or_more}"
        raise make_error("argument-count", node.span, function=node.function.text, wanted=wanted, found=found)
    for argument in node.arguments:
        if argument.name or argument.time or argument.by:
            raise make_error(
                "argument-form", argument.span, function=node.function.text, wanted="plain values"
            )
    return [argument.value for argument in node.arguments]


def _cell_by_cell(function: Builtin, values: list[Expr]) -> Expr:
    """Return the call of a function that works cell by cell, with its arguments broadcast by axis name."""
    if function.is_variadic:
        return ex.balanced(function.op, values)
    name = function.name if function.op is Op.CALL else None
    return Expr(function.op, tuple(values), ex.union(*(value.axes for value in values)), name)


def _sum(typer: "AxisChecker", node: ast.Call, context: "Context") -> Expr:
    form = "`sum(x)`, `sum(x, axis, ...)` or `sum(x by axis, ...)`"
    if not node.arguments or node.arguments[0].name or node.arguments[0].time:
        raise make_error("argument-form", node.span, function="sum", wanted=form)
    first, *others = node.arguments
    value = typer.value(first.value, context)
    names = [first.by] if first.by else []
    for argument in others:
        if argument.name or argument.time or argument.by or not isinstance(argument.value, ast.Name):
            raise make_error("argument-form", argument.span, function="sum", wanted=form)
        names.append(argument.value)
    scope = typer.scope
    for name in names:
        if not first.by and name.text in scope.named("state", "group", "flow", "param", "let", "output"):
            terms = " + ".join(argument.span.brief() for argument in node.arguments)
            hint = f"`sum` adds along axes; add values with `+`, as in `({terms})`"
            scope.declared(name, "strata", wanted="an axis", hint=hint)
    groupings = [
        n for n in names if first.by and n.text.rstrip("'") not in scope.axes and scope.holds(n.text)
    ]
    named = tuple(name for name in names if name not in groupings)
    axes = scope.axes_of(named)
    for axis, name in zip(axes, named, strict=True):
        typer.require_axis(value, axis, name.span)
    if first.by is None:
        return ex.sum_over(value, axes or value.axes)
    into: list[ex.Axis] = []
    for name in groupings:
        grouping = typer.value(name, sort=None)
        assert isinstance(grouping.value_type, ex.Axis)
        for axis in grouping.axes:
            typer.require_axis(value, axis, name.span)
        if grouping.value_type in (*axes, *into):
            raise make_error("listed-twice", name.span, name=grouping.value_type)
        into.append(grouping.value_type)
        value = ex.choose(ex.apply(Op.EQUAL, grouping, ex.position(grouping.value_type.scratch)), value)
    summed = ex.sum_to(value, [*axes, *(axis.scratch for axis in into)])
    return ex.index(summed, {axis.scratch: axis for axis in into})


def _radius(typer: "AxisChecker", node: ast.Call, context: "Context") -> Expr:
    (written,) = _plain(node, 1)
    matrix = typer.value(written, context)
    primed = [axis for axis in matrix.axes if axis.is_primed]
    if not primed:
        axes = f"by {', '.join(map(str, matrix.axes))}" if matrix.axes else "without axes"
        raise make_error("no-matrix", written.span, text=written.span.brief(), axes=axes)
    for axis in primed:
        typer.require_axis(matrix, axis.base, written.span)
    return Expr(Op.RADIUS, (matrix,), ex.without(matrix.axes, [*primed, *(axis.base for axis in primed)]))


def _schedule(typer: "AxisChecker", node: ast.Call, context: "Context") -> Expr:
    name, parts = node.function.text, []
    for argument in node.arguments or [ast.Argument(node.span, node)]:
        if argument.time is None:
            raise make_error(
                "argument-form", argument.span, function=name, wanted="points such as `27 days: 0.4`"
            )
        sort: ex.ValueType = context.holds if context.holds and name == "steps" else "number"
        parts += [typer.value(argument.time, context), typer.value(argument.value, context, sort)]
    return Expr(
        Op(name), tuple(parts), ex.union(*(part.axes for part in parts)), value_type=parts[1].value_type
    )


def _crossing(typer: "AxisChecker", node: ast.Call, _context: "Context") -> Expr:
    cells, axes = typer.cells(typer.as_cells(_plain(node, 1)[0]))
    return Expr(
        Op.FLOW, (), axes, FlowRef("entering" if node.function.text == "entering" else "leaving", "", cells)
    )


def _over_time(typer: "AxisChecker", node: ast.Call, context: "Context") -> Expr:
    name = node.function.text
    value = typer.value(_plain(node, 1)[0], context)
    if name != "peak" and value.reads & Dependence.OUTPUT_TIMES:
        raise make_error("rows-only", node.arguments[0].span, place=f"`{name}`")
    return ex.apply(Op(name), value)


_FUNCTIONS: dict[str, Callable[["AxisChecker", ast.Call, "Context"], Expr]] = {
    "sum": _sum,
    "radius": _radius,
    "steps": _schedule,
    "linear": _schedule,
    "entering": _crossing,
    "leaving": _crossing,
    "total": _over_time,
    "new": _over_time,
    "peak": _over_time,
}


def _spelt(family: str, needed: tuple[str, ...], optional: tuple[str, ...]) -> str:
    names = ("mean", *needed) if "mean" in optional else needed
    return f"`{family}({', '.join(f'{name} = ...' for name in names)})`"


def distribution(typer: "AxisChecker", node: ast.Node, families: Forms, context: "Context") -> Distribution:
    """A prior, a stay or a likelihood. Arguments may go unnamed only where one order is possible."""
    if not isinstance(node, ast.Call) or node.function.text not in families:
        named = node.function if isinstance(node, ast.Call) else node
        hint = suggestion(named.span.text, families)
        if families is STAYS and isinstance(node, ast.Call):
            hint = hint or _OTHER_STAYS.get(named.span.text.lower(), _NO_SUCH_STAY)
        elif named.span.text == "dirichlet" and families is PRIORS:
            hint = "give each count a `gamma(shape = count, scale = 1)`, and divide the counts by their sum"
        elif families is STAYS:
            stay = node.span.brief()
            hint = f"for exactly that time, write `after fixed({stay})`; for a mean, `rate 1 / ({stay})`,"
            hint += f" or `after gamma(mean = {stay}, shape = ...)`, whose shape is (mean / sd) ^ 2"
        raise make_error(
            "unknown-family", named.span, hint, name=named.span.brief(), known=listing(families, "or")
        )
    family = node.function.text
    forms, arguments = families[family], dict[str, Expr]()
    known = list(dict.fromkeys(name for form in forms for group in form for name in group))
    order = forms[0][0] if len(forms) == 1 and forms[0] != _BY_MOMENTS else ()
    for place, argument in enumerate(node.arguments):
        if argument.time or argument.by or (argument.name is None and place >= len(order)):
            hint = f"write {' or '.join(_spelt(family, *form) for form in forms)}"
            raise make_error(
                "argument-form", argument.span, hint, function=family, wanted="arguments by name"
            )
        name = argument.name.text if argument.name else order[place]
        name = _OTHER_SPELLINGS.get(family, {}).get(name, name)
        if name not in known:
            hint = (
                _OTHER_ARGUMENTS.get(name) or suggestion(name, known) or f"its arguments are {listing(known)}"
            )
            if name == "sd" and "shape" in known:
                hint = "give the `shape`, which is (mean / sd) ^ 2"
            raise make_error("unknown-argument", argument.span, hint, name=name, function=family)
        if name in arguments:
            raise make_error("listed-twice", argument.span, name=name)
        arguments[name] = typer.expression(argument.value, context)
    if not any(set(needed) <= arguments.keys() <= {*needed, *optional} for needed, optional in forms):
        wanted = ", or ".join(listing(needed) for needed, _ in forms)
        raise make_error("argument-form", node.span, function=family, wanted=wanted)
    return Distribution(family, arguments, node.span)
