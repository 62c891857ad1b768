"""Maps the estimated params to one vector without bounds, and gives their joint prior in that space."""

import graphlib
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_expit, logit

from epiloom.compiler.common.diagnostics import EpiloomError, listing, make_error
from epiloom.compiler.ir.evaluate import Array, Evaluator, aligned
from epiloom.compiler.ir.expr import Expr
from epiloom.compiler.ir.model import Definition, Model
from epiloom.compiler.semantics.overrides import Values, apply_overrides, upstream
from epiloom.runtime.simulation.param_values import array_as_expr
from epiloom.runtime.simulation.priors import Prior

#: Each param's values in base units (days, people and money), with shape (point, *axes as declared).
ParamArrays = dict[str, Array]
_QUARTILES = np.array([0.25, 0.5, 0.75])


def _bounded(z: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Map unconstrained `z` to values between `low` and `high`, and return them with the log-Jacobian.

    The map is logistic between two finite bounds, exponential from one, and the identity without any.
    """
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    both = has_low & has_high
    x = np.where(has_low, low + np.exp(z), np.where(has_high, high - np.exp(z), z))
    log_jacobian = np.where(both, np.log(high - low) + log_expit(z) + log_expit(-z), z * (has_low | has_high))
    return np.where(both, low + (high - low) * expit(z), x), log_jacobian


def _unbounded(x: Array, low: Array, high: Array) -> Array:
    """Map values between `low` and `high` to unconstrained ones. It is the inverse of `_bounded`."""
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    one = np.where(has_low, np.log(x - low), np.where(has_high, np.log(high - x), x))
    return np.where(has_low & has_high, logit((x - low) / (high - low)), one)


class UnconstrainedSpace:
    """The space in which the sampler moves.

    A *point* has one unbounded coordinate for each cell of an estimated param whose prior has any spread. A prior
    may read other estimated params, its *parents*.
    """

    def __init__(self, spec: Model, values: Values, scenario: str, names: Sequence[str]) -> None:
        """Build the space of the params `names`.

        `values` are the definitions before the scenario's overrides, which a prior follows as it does in a PSA.
        """
        self._spec, self._base, self._overrides = spec, values, spec.scenarios[scenario].overrides
        self.params = {name: spec.definitions[name] for name in names}
        #: The estimated params that each one's prior reads.
        self.parents = {name: self._parents(param) for name, param in self.params.items()}
        try:
            self.order = list(graphlib.TopologicalSorter(self.parents).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][1:]
            raise make_error("fit-cycle", self.params[cycle[0]].span, names=listing(cycle)) from None
        #: Each param's prior, with any parents at their quartiles.
        self.priors = self._typical_priors()
        self.free = {name: ~self.priors[name].fixed.all(axis=0) for name in names}
        self._number_coordinates()
        finite = (
            np.isfinite(self.priors[name].support).sum(axis=0).min(axis=0)[self.free[name]] for name in names
        )
        #: How many bounds each coordinate's param has.
        self.bounds = np.concatenate([np.zeros(0, np.int64), *finite])

    def _number_coordinates(self) -> None:
        """Give each free cell a coordinate, which sets each param's `columns` and the `size` of a point."""
        ends = np.cumsum([0, *(free.sum() for free in self.free.values())]).tolist()
        self.columns = {name: slice(*ends[at : at + 2]) for at, name in enumerate(self.free)}
        self.size: int = ends[-1]

    def _typical_priors(self) -> dict[str, Prior]:
        """Return each param's prior with its parents at their quartiles.

        The parents' declared values are not used, since one such as 0 may leave the prior without spread.
        """
        priors, numbers = {}, ParamArrays()
        for name in self.order:
            prior = priors[name] = self._prior(name, numbers)
            numbers[name] = prior.marginal_ppf(_QUARTILES.reshape(-1, *[1] * (len(prior.shape) - 1)))
        return priors

    def definitions_for(self, param: Definition, parents: Mapping[str, Expr]) -> Values:
        """Return the definitions as a param's prior reads them, given the values of its `parents`.

        There, the param's own name means its declared value.
        """
        values = apply_overrides(self._spec, self._overrides, {**self._base, **parents})
        return values | {param.name: param.value}

    def _parents(self, param: Definition) -> list[str]:
        """Return the names of the other estimated params that a param's prior or declared value reads."""
        assert param.distribution is not None
        read = upstream(
            self.definitions_for(param, {}), (param.value, *param.distribution.arguments.values())
        )
        return [name for name in self.params if name in read and name != param.name]

    def _evaluate(self, param: Definition, value: Expr, numbers: ParamArrays) -> Array:
        """Evaluate an expression in a param's declaration, given its parents' `numbers`, with shape (point, *axes)."""
        parents = {name: numbers[name] for name in self.parents[param.name] if name in numbers}
        evaluate = Evaluator(self.definitions_for(param, self.as_params(parents)))
        array = aligned(evaluate(value), value.axes, param.axes)[:, 0]
        array = array.transpose(0, *(1 + param.axes.index(axis) for axis in param.by))
        return np.broadcast_to(array, (len(array), *(axis.size for axis in param.by)))

    def _prior(self, name: str, numbers: ParamArrays) -> Prior:
        """Build a param's prior, given its parents' `numbers`.

        Its shape is (point, *axes), or (1, *axes) for all points.
        """
        param = self.params[name]
        assert param.distribution is not None
        arguments = param.distribution.arguments.items()
        return Prior(
            param.distribution.family,
            {key: self._evaluate(param, value, numbers) for key, value in arguments},
            self._evaluate(param, param.value, numbers),
            param.unit.scale if param.unit else 1,
            param.distribution.span,
            lambda at: ", ".join(f"{a} = {a.labels[i]}" for a, i in zip(param.by, at[1:], strict=True)),
            param.by[-1].size if param.by else 1,
        )

    def _prior_given(self, name: str, numbers: ParamArrays) -> Prior:
        """Return a param's prior, given its parents' `numbers`. Without parents, the stored one is reused."""
        return self._prior(name, numbers) if self.parents[name] else self.priors[name]

    def as_params(self, numbers: Mapping[str, Array]) -> dict[str, Expr]:
        """Wrap the params' arrays as expressions, for use as the params of a request."""
        return {name: array_as_expr(self.params[name], values) for name, values in numbers.items()}

    def params_at(self, points: Array) -> dict[str, Expr]:
        """Return the params at these points as expressions, for use as the params of a request."""
        return self.as_params(self.constrain(points)[0])

    def mask(self, names: set[str]) -> NDArray[np.bool_]:
        """Return a mask of the coordinates on which the values of the params `names` depend.

        These are their own coordinates, and those of the estimated params that their priors or declared values
        read, since those may move the bounds.
        """
        mask, names = np.zeros(self.size, dtype=bool), set(names)
        for name in reversed(self.order):
            if name in names:
                mask[self.columns[name]] = True
                names.update(self.parents[name])
        return mask

    def constrain(self, points: Array) -> tuple[ParamArrays, Array, Array]:
        """Return the params' values, the log prior and the log-Jacobian at `points` of shape (point, coordinate).

        The log prior is minus infinity at a point that is impossible.
        """
        try:
            return self._constrain(points)
        except EpiloomError:
            # A point whose values make another param's prior impossible has no prior weight itself.
            if len(points) == 1:
                blank = {name: np.full((1, *free.shape), np.nan) for name, free in self.free.items()}
                return blank, np.full(1, -np.inf), np.zeros(1)
            parts, prior, jacobian = zip(*map(self.constrain, points[:, np.newaxis]), strict=True)
            numbers = {name: np.concatenate([part[name] for part in parts]) for name in self.params}
            return numbers, np.concatenate(prior), np.concatenate(jacobian)

    def _constrain(self, points: Array) -> tuple[ParamArrays, Array, Array]:
        """Return the params' values, the log prior and the log-Jacobian at `points` of shape (point, coordinate).

        Unlike `constrain`, this raises an error if any one point makes a prior's arguments invalid.
        """
        numbers: ParamArrays = {}
        densities, jacobians = np.zeros((2, *points.shape))
        for name in self.order:
            prior, free, columns = self._prior_given(name, numbers), self.free[name], self.columns[name]
            z, (low, high) = points[:, columns], prior.support
            values = numbers[name] = np.repeat(low, len(points) // len(low), axis=0)
            with np.errstate(all="ignore"):
                values[:, free], jacobians[:, columns] = _bounded(z, low[:, free], high[:, free])
            densities[:, columns] = prior.logpdf(values)[:, free]
        with np.errstate(invalid="ignore"):
            density, jacobian = densities.sum(axis=1), jacobians.sum(axis=1)
            finite = np.isfinite(density + jacobian)
        return numbers, np.where(finite, density, -np.inf), np.where(finite, jacobian, 0)

    def _points(self, count: int, choose: Callable[[Definition, Prior, ParamArrays], Array]) -> Array:
        """Return `count` points, with each param's values given by `choose(param, prior, parents' values)`."""
        numbers: ParamArrays = {}
        points = np.empty((count, self.size))
        for name in self.order:
            prior, free = self._prior_given(name, numbers), self.free[name]
            numbers[name] = choose(self.params[name], prior, numbers)
            with np.errstate(all="ignore"):
                z = _unbounded(numbers[name][:, free], *(bound[:, free] for bound in prior.support))
            # A value that is, or rounds to, its bound moves just inside.
            points[:, self.columns[name]] = np.nan_to_num(z, posinf=30, neginf=-30)
        return points

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """Draw points from the prior as a Latin hypercube, which covers it more evenly than independent draws do."""

        def choose(param: Definition, prior: Prior, _: ParamArrays) -> Array:
            """Return one draw from each of `count` equally likely intervals of the prior, in random order."""
            shape = (count, *(axis.size for axis in param.by))
            return prior.ppf((random.random(shape).argsort(axis=0) + random.random(shape)) / count)

        return self._points(count, choose)

    def declared_point(self) -> Array:
        """Return the point of the spec's declared values, with the prior's median for any outside its bounds."""

        def choose(param: Definition, prior: Prior, numbers: ParamArrays) -> Array:
            """Return the declared value where it is inside the prior's bounds, and the prior's median elsewhere."""
            value, (low, high) = self._evaluate(param, param.value, numbers), prior.support
            return np.where((value > low) & (value < high), value, prior.ppf(0.5))

        return self._points(1, choose)
