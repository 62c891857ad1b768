"""The families of distributions, and the check of their arguments: priors, dwell times and likelihoods."""

from collections.abc import Callable, Mapping

from epiloom.compiler.common.diagnostics import hints_by_word, listing, make_error, suggestion
from epiloom.compiler.ir.expr import Expr
from epiloom.compiler.ir.model import Distribution
from epiloom.compiler.syntax import ast

#: The parameterisations of each family. Each is a pair: its required arguments, and its optional ones.
Families = Mapping[str, tuple[tuple[tuple[str, ...], tuple[str, ...]], ...]]
_TRUNCATION = ("low", "high")
_BY_MOMENTS = (("sd",), ("mean", *_TRUNCATION))
PRIORS: Families = {
    "normal": (_BY_MOMENTS,),
    "lognormal": (_BY_MOMENTS, (("meanlog", "sdlog"), _TRUNCATION)),
    "gamma": (
        _BY_MOMENTS,
        (("shape", "scale"), _TRUNCATION),
        (("shape", "rate"), _TRUNCATION),
        (("shape",), ("mean", *_TRUNCATION)),
    ),
    "beta": (_BY_MOMENTS, (("a", "b"), _TRUNCATION)),
    "uniform": ((("low", "high"), ()),),
    "triangular": ((("low", "mode", "high"), ()),),
    "exponential": (((), ("mean", *_TRUNCATION)),),
    "halfnormal": ((("sd",), _TRUNCATION),),
    "walk": ((("start", "start_sd", "sd"), ()),),
}
DWELL_TIMES: Families = {
    "gamma": ((("mean", "shape"), ("cutoff",)),),
    "erlang": ((("mean", "shape"), ("cutoff",)),),
    "fixed": ((("time",), ()),),
    "weibull": ((("shape", "scale"), ()), (("mean", "sd"), ())),
    "lognormal": ((("meanlog", "sdlog"), ("unit",)), (("mean", "sd"), ())),
    "loglogistic": ((("shape", "scale"), ()), (("mean", "sd"), ())),
    "gompertz": ((("shape", "rate"), ()), (("mean", "sd"), ())),
}
LIKELIHOODS: Families = {
    "normal": ((("mean", "sd"), ()),),
    "poisson": ((("mean",), ()),),
    "negbin": ((("mean", "size"), ()),),
    "binomial": ((("n", "p"), ()),),
    "lognormal": tuple(
        (form, ()) for form in (("median", "sdlog"), ("meanlog", "sdlog"), ("mean", "sdlog"), ("mean", "sd"))
    ),
    "student": ((("mean", "scale", "df"), ()), (("mean", "sd", "df"), ())),
    "beta_binomial": ((("n", "p", "size"), ()), (("n", "p", "rho"), ()), (("n", "a", "b"), ())),
    "multinomial": ((("p",), ()),),
    "rounded_normal": ((("mean", "sd"), ()),),
}
_OTHER_SPELLINGS = {
    "lognormal": {"mu": "meanlog", "sigma": "sdlog"},
    "beta": {"alpha": "a", "beta": "b", "shape1": "a", "shape2": "b"},
    "beta_binomial": {"alpha": "a", "beta": "b", "shape1": "a", "shape2": "b"},
    "student": {"nu": "df"},
}
#: Hints on how to convert the arguments that other tools use, and that have no direct equivalent here.
_OTHER_ARGUMENTS = hints_by_word(
    {
        "var variance": "`sd` is the square root of the variance",
        "precision tau": "`sd` is 1 / sqrt(precision)",
        "cv": "`sd` is cv times the mean",
        "median": "the median is not the `mean`; for `lognormal`, `meanlog` is its logarithm",
        "logmean logsd meanlog sdlog": "only `lognormal` takes `meanlog` and `sdlog`, which are those of the logarithm",
        "rate lambda": "give the mean, which is shape / rate, or 1 / rate for `exponential`",
        "scale": "give the mean, which is shape * scale, or the scale itself for `exponential`",
    }
)
#: What the arguments of each family of dwell times mean, for a hint. Other tools use the same words differently.
PARAMETERISATIONS = {
    "weibull": "the share who remain is exp(-(t / scale) ^ shape), and `scale` is a time. For the proportional-hazards"
    " form exp(-lambda * t ^ shape), with t in years, write `scale = lambda ^ (-1 / shape) * year`",
    "lognormal": "`meanlog` and `sdlog` are those of the logarithm of the time, counted in `unit`, as in"
    " `lognormal(meanlog = 1.2, sdlog = 0.5, unit = year)`. `meanlog` is the logarithm of the median",
    "loglogistic": "the share who remain is 1 / (1 + (t / scale) ^ shape), so `scale` is the median time",
    "gompertz": "the hazard is rate * exp(shape * t), so both are per time, as in"
    " `gompertz(shape = 0.09 / year, rate = 0.01 / year)`",
}
_AS_HAZARD = "write any other distribution by its hazard, as a `rate` that reads `time_in(...)` of the state"
_OTHER_DWELL_TIMES = hints_by_word(
    {
        "exponential exp": "that is a plain rate: write `rate 1 / (the mean)`",
        "weibullph": f"write `weibull`, in which {PARAMETERISATIONS['weibull']}",
        "lnorm": "write `lognormal`",
        "llogis fisk": "write `loglogistic`",
        "gengamma": _AS_HAZARD,
    }
)


def _example_call(family: str, required: tuple[str, ...], optional: tuple[str, ...]) -> str:
    """Return one parameterisation as a call for a hint, such as `gamma(shape = ..., scale = ...)`."""
    names = ("mean", *required) if "mean" in optional else required
    return f"`{family}({', '.join(f'{name} = ...' for name in names)})`"


def _unknown_family_hint(node: ast.Node, name: str, families: Families) -> str:
    """Return the hint for a node, called `name`, that is in the place of a distribution but is none of `families`."""
    if families is PRIORS and name == "dirichlet":
        return "give each count a `gamma(shape = count, scale = 1)`, and divide the counts by their sum"
    if families is not DWELL_TIMES:
        return suggestion(name, families)
    if isinstance(node, ast.Call):
        return _OTHER_DWELL_TIMES.get(name.lower()) or suggestion(name, families) or _AS_HAZARD
    time = node.span.brief()
    hint = f"for exactly that time, write `after fixed({time})`; for a mean, `rate 1 / ({time})`,"
    return f"{hint} or `after gamma(mean = {time}, shape = ...)`, whose shape is (mean / sd) ^ 2"


def check_distribution(node: ast.Node, families: Families, check: Callable[[ast.Node], Expr]) -> Distribution:
    """Build a `Distribution` from a call such as `gamma(mean = 5 days, shape = 2)`.

    `check` converts each argument to an expression. Raises unless the call is of one of `families` and its
    arguments fit one of that family's parameterisations. They may be given without names only if the family has a
    single parameterisation, in a clear order.
    """
    if not isinstance(node, ast.Call) or node.function.text not in families:
        span = (node.function if isinstance(node, ast.Call) else node).span
        hint = _unknown_family_hint(node, span.text, families)
        raise make_error("unknown-family", span, hint, name=span.brief(), known=listing(families, "or"))
    family = node.function.text
    forms, arguments = families[family], dict[str, Expr]()
    known = list(dict.fromkeys(name for form in forms for group in form for name in group))
    order = forms[0][0] if len(forms) == 1 and forms[0] != _BY_MOMENTS else ()
    for position, argument in enumerate(node.arguments):
        if argument.time or argument.by or (argument.name is None and position >= len(order)):
            hint = f"write {' or '.join(_example_call(family, *form) for form in forms)}"
            raise make_error(
                "argument-form", argument.span, hint, function=family, wanted="arguments by name"
            )
        name = argument.name.text if argument.name else order[position]
        name = _OTHER_SPELLINGS.get(family, {}).get(name, name)
        if name not in known:
            hint = _OTHER_ARGUMENTS.get(name) or suggestion(name, known)
            hint = PARAMETERISATIONS.get(family, hint) if families is DWELL_TIMES else hint
            if name == "sd" and "shape" in known:
                hint = "give the `shape`, which is (mean / sd) ^ 2"
            if family == "multinomial":
                hint = (
                    "give only `p`, the shares or any weights; the number of trials is the total of each row"
                )
            hint = hint or f"its arguments are {listing(known)}"
            raise make_error("unknown-argument", argument.span, hint, name=name, function=family)
        if name in arguments:
            raise make_error("listed-twice", argument.span, name=name)
        arguments[name] = check(argument.value)
    if not any(set(required) <= arguments.keys() <= {*required, *optional} for required, optional in forms):
        wanted = ", or ".join(listing(required) for required, _ in forms)
        raise make_error("argument-form", node.span, function=family, wanted=wanted)
    return Distribution(family, arguments, node.span)
