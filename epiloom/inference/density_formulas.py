"""The log prior and the log-likelihood as formulas that can be compiled and differentiated.

They say in expressions what `UnconstrainedSpace.constrain` and `Likelihood.score` do with numpy.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.densities import PURE_ARGUMENTS, TWO, log, log1p, observed_log_density
from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.expr import ONE, ZERO, Axes, Axis, Expr, Op
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.ir.prior_densities import PriorDensity, prior_density
from epiloom.compiler.lowering import kernel_ir as kir
from epiloom.compiler.lowering.formulas import Formula, Inliner, NotCompilable
from epiloom.compiler.semantics.overrides import Values
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.observations import Observed, clock_value
from epiloom.inference.transforms import UnconstrainedSpace
from epiloom.runtime.simulation.compiled_formula import Integers

#: The log prior includes the log-Jacobian. Neither name can be that of a param.
LOG_PRIOR, LOG_LIKELIHOOD = kir.Array("row", "log prior", ()), kir.Array("row", "log likelihood", ())
#: An axis of rows comes after every declared one, so that it is the innermost loop.
_ROW_RANK = 1_000_000
_POSITIVE_ARGUMENTS = frozenset({"sd", "sdlog", "shape", "scale", "rate", "a", "b"})
#: The formula of a gamma or beta prior with a huge shape loses digits. Past this error, numpy takes over.
_PRIOR_TOLERANCE = 1e-8


def param_array(param: Definition, buffer: kir.Buffer = "y") -> kir.Array:
    """Return the array of an estimated param's values, as an input (`y`) or an output (`row`) of a formula."""
    return kir.Array(buffer, param.name, param.by)


def _constant(cells: ArrayLike, axes: Axes, value_type: ex.ValueType = "number") -> Expr:
    """Return an array as an expression. `axes` are in the order of the array's dimensions."""
    in_order = np.asarray(cells, float).transpose([axes.index(axis) for axis in ex.union(axes)])
    return Expr(Op.INPUT_ARRAY, (), ex.union(axes), ex.InputArray(in_order[np.newaxis]), value_type)


class PriorFormula:
    """The formula that takes a point to the params' values and the log prior. Its check is that the point is possible.

    Raises `NotCompilable` for a prior that has no such formula.

    Attributes:
        places: The coordinate of each cell of the inputs. A cell that its prior fixes ignores its own.
    """

    def __init__(self, space: UnconstrainedSpace) -> None:
        if not space.priors:
            raise NotCompilable("params without priors")
        self.places: dict[kir.Array, Integers] = {}
        self._space, self._values, terms = space, dict[str, Expr](), []
        for name in space.order:
            param, free = space.params[name], space.free[name]
            coordinates = kir.Array("y", f"{name} unconstrained", param.by)
            self.places[coordinates] = np.zeros(free.shape, np.int64)
            self.places[coordinates][free] = np.arange(space.size)[space.columns[name]]
            add = self._add_with_parents if space.parents[name] else self._add_alone
            terms.append(ex.sum_to(ex.repeat(add(param, coordinates.load()), param.axes), ()))
        total = ex.named("log prior", ex.sum_of(terms))
        outputs = {param_array(space.params[name], "row"): value for name, value in self._values.items()}
        purpose = "Map a point to the estimated params, and evaluate their log prior with the log-Jacobian."
        self.formula = Formula(
            "evaluate prior", purpose, outputs | {LOG_PRIOR: total}, [kir.Check(total, None)]
        )

    def _density(self, param: Definition, x: Expr) -> tuple[PriorDensity, dict[str, Expr]]:
        """Return a param's prior at `x`, and the prior's arguments, in terms of the values of its parents."""
        parents = {name: self._values[name] for name in self._space.parents[param.name]}
        values, prior = self._space.definitions_for(param, parents), param.distribution
        inline, evaluate = Inliner(values), Evaluator(values)
        assert prior is not None

        def number(node: Expr) -> Expr | None:
            """Return a constant as numbers, since in another param's prior its names may mean something else."""
            return None if node.reads else _constant(evaluate(node)[0, 0], node.axes, node.value_type)

        arguments = {key: ex.rebuilt(inline(value), number) for key, value in prior.arguments.items()}
        declared, scale = ex.rebuilt(inline(param.value), number), param.unit.scale if param.unit else 1
        previous = self._previous(x) if prior.family == "walk" and x.op is Op.STORED else None
        return prior_density(prior.family, arguments, declared, x, param.by, scale, previous), {
            "mean": declared
        } | arguments

    def _previous(self, z: Expr) -> Expr:
        """Return an input that has the coordinate before each cell of `z`, along its last axis."""
        coordinates = kir.stored_array(z)
        before = replace(coordinates, name=f"{coordinates.name} before")
        self.places[before] = np.roll(self.places[coordinates], 1, axis=-1)
        return before.load()

    def _add_alone(self, param: Definition, z: Expr) -> Expr:
        """Note the value of a param whose prior reads no other, and return its log density with the log-Jacobian."""
        prior, free = self._space.priors[param.name], self._space.free[param.name]
        bounds = []
        for (bound,) in prior.support:
            if 0 < np.isfinite(bound[free]).sum() < free.sum():
                raise NotCompilable("a prior that is bounded in only some cells")
            bounds.append(_constant(bound, param.by) if np.isfinite(bound).all() else None)
        x, log_jacobian = _bounded(z, *bounds)
        is_free = ONE if free.all() else _constant(free, param.by, "condition")
        x = self._values[param.name] = _named(
            param, ex.choose(is_free, x, _constant(prior.support[0][0], param.by))
        )
        density = self._density(param, x)[0]
        # The difference at the median is the constant that scales up a truncated gamma or beta.
        median = prior.ppf(np.full(prior.shape, 0.5))
        at_median = self._density(param, _constant(median[0], param.by))[0].log_density
        gap = _constant(prior.logpdf(median)[0], param.by) - at_median
        gaps = Evaluator({})(ex.choose(is_free, gap))
        if not (np.abs(gaps) < (_PRIOR_TOLERANCE if density.is_normalised else np.inf)).all():
            raise NotCompilable("a prior that is too narrow")
        return ex.choose(
            is_free, density.log_density + log_jacobian + (ZERO if density.is_normalised else gap)
        )

    def _add_with_parents(self, param: Definition, z: Expr) -> Expr:
        """Note the value of a param whose prior reads others, and return its log density with the log-Jacobian."""
        (shape, arguments), typical = self._density(param, z), self._space.priors[param.name]
        free = self._space.free[param.name]
        bounds = zip((shape.low, shape.high), typical.support, strict=True)
        is_bounded_alike = all(
            (np.isfinite(cells[:, free]) == (bound is not None)).all() for bound, cells in bounds
        )
        # A cell without spread is at its mean, unless it has bounds that meet.
        centre = arguments["start" if typical.family == "walk" else "mean"]
        has_centre = (
            arguments.keys().isdisjoint({"low", "high", "meanlog"}) and typical.family != "halfnormal"
        )
        if not (shape.is_normalised and is_bounded_alike and (free.all() or has_centre)):
            raise NotCompilable("a truncated prior that reads an estimated param")
        x, log_jacobian = _bounded(z, shape.low, shape.high)
        is_free = ONE if free.all() else _constant(free, param.by, "condition")
        x = self._values[param.name] = _named(param, ex.choose(is_free, x, centre))
        is_valid = ex.all_of(_requirements(typical.family, arguments))
        density = ex.choose(is_valid, self._density(param, x)[0].log_density + log_jacobian, log(ZERO))
        return ex.choose(is_free, density)


def _named(param: Definition, value: Expr) -> Expr:
    """Return a value under a param's name, and by its axes."""
    return value if value.op is Op.STORED else ex.named(param.name, ex.repeat(value, param.axes))


def _bounded(z: Expr, low: Expr | None, high: Expr | None) -> tuple[Expr, Expr]:
    """Map unconstrained `z` to values between the bounds that are not None, and return them with the log-Jacobian."""
    if low is not None and high is not None:
        distance = ex.apply(Op.ABS, z)
        log_slope = -distance - TWO * log1p(ex.apply(Op.EXP, -distance))
        return low + (high - low) * ex.apply(Op.LOGISTIC, z), log(high - low) + log_slope
    if low is not None:
        return low + ex.apply(Op.EXP, z), z
    return (z, ZERO) if high is None else (high - ex.apply(Op.EXP, z), z)


def _requirements(family: str, given: Mapping[str, Expr]) -> Iterator[Expr]:
    """Yield the conditions that `Prior` sets on a prior's arguments, and that its formula might not show."""
    for name in sorted(_POSITIVE_ARGUMENTS & given.keys()) if family != "walk" else ():
        yield ex.apply(Op.GREATER, given[name], ZERO)
    if family == "triangular":
        yield ex.apply(Op.AT_MOST, given["low"], given["mode"])
        yield ex.apply(Op.AT_MOST, given["mode"], given["high"])
    if family == "beta" and "sd" in given:
        yield ex.apply(Op.LESS, given["sd"] * given["sd"], given["mean"] * (ONE - given["mean"]))


class ScoreFormula:
    """The formula that takes the params' values and a record to the log-likelihood. It checks the arguments.

    `values` are the likelihood's definitions, with the load of a `param_array` for each estimated param. Raises
    `NotCompilable` for an argument that only numpy can evaluate.

    Attributes:
        places: The place in a record of each cell of the inputs that are recorded.
    """

    def __init__(self, likelihood: Likelihood, values: Values) -> None:
        if likelihood.is_random:
            raise NotCompilable("a random model")
        self.places: dict[kir.Array, Integers] = {}
        self._likelihood, self._inline, self._checks = likelihood, Inliner(values), list[kir.Check]()
        total = ex.sum_of(map(self._log_likelihood, likelihood.observed.values()))
        purpose = "Evaluate the log-likelihood of the observations, from what a run recorded."
        self.formula = Formula("score record", purpose, {LOG_LIKELIHOOD: total}, self._checks)

    def _log_likelihood(self, observed: Observed) -> Expr:
        """Return the log-likelihood of one observation, and note the checks on its arguments."""
        likelihood, observation, filled = self._likelihood, observed.observation, observed.filled
        rows = Axis(_ROW_RANK, f"{observation.name} row", ("",) * int(filled.sum()))
        axes, known = (rows, *observed.axes), observed.known[filled]
        data = _constant(np.where(known, observed.values[filled], 0), axes)
        is_known = ONE if known.all() else _constant(known, axes, "condition")
        unit, arguments = likelihood.timeline.unit.scale ** float(observation.dimension.time), []
        pairs = zip(
            likelihood.arguments[observation.name], observed.distribution.arguments.items(), strict=True
        )
        for written, (role, bounds) in pairs:
            value = ex.rebuilt(written, lambda node: self._by_row(node, observed, rows))
            if value.own_reads:
                raise NotCompilable("a value that reads earlier rows")
            value = self._inline(value) / ex.number(1 if role in PURE_ARGUMENTS else unit)
            arguments.append(ex.named(f"{observation.name} {role}", value) if value.reads else value)
            # 1 is within every argument's bounds.
            checked = ex.choose(is_known, arguments[-1], ONE) if value.axes else arguments[-1]
            self._checks.append(kir.Check(checked, written.span, bounds.low, bounds.high))
        density = observed_log_density(
            observation.likelihood.family, observation.axes, data, is_known, arguments
        )
        return ex.sum_to(ex.repeat(density, axes), ())

    def _by_row(self, node: Expr, observed: Observed, rows: Axis) -> Expr | None:
        """Return a time, a series, a record or a `new` along the axis of `rows`, or None for any other node."""
        likelihood, filled = self._likelihood, observed.filled
        series = likelihood.series[observed.observation.name]
        if (times := clock_value(node, observed.ends[filled], likelihood.grid)) is not None:
            return _constant(times[0], (rows,))
        if node.op is Op.STORED and node.name in series:
            cells = series[node.name][0, filled]
            shape = (rows.size, *(axis.size for axis in node.axes))
            return _constant(np.broadcast_to(cells, shape), (rows, *node.axes), node.value_type)
        if node.op is Op.STORED:
            return self._recorded(node, rows, observed.ends[filled], "end")
        if node.op is not Op.NEW:
            return None
        after = self._recorded(node.args[0], rows, observed.ends[filled], "end")
        change = after - self._recorded(node.args[0], rows, observed.begins[filled], "start")
        if likelihood.grid.is_fixed_step:
            return change
        settings = likelihood.request.settings
        atol, rtol = (_constant(np.array(10 * each), ()) for each in (settings.atol, settings.rtol))
        dip = atol + rtol * ex.apply(Op.ABS, after)
        is_dip = ex.all_of([ex.apply(Op.LESS, change, ZERO), ex.apply(Op.GREATER, change, -dip)])
        return ex.choose(is_dip, ZERO, change)

    def _recorded(self, stored: Expr, rows: Axis, times: Array, moment: str) -> Expr:
        """Return the load of the input that holds a recorded part at these times, which are the rows' `moment`."""
        array = kir.Array("y", f"{stored.name} at {moment} of {rows.name}", (*stored.axes, rows))
        self.places[array] = np.moveaxis(self._likelihood.record_places(stored, times), 0, -1)
        return array.load()
