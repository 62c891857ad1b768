"""The estimated params as one vector without bounds, and their joint prior there."""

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
from epiloom.runtime.simulation.param_values import given
from epiloom.runtime.simulation.priors import Prior

#: Each param's values in days, people and money: by point, and then by its axes as declared.
Numbers = dict[str, Array]
_TYPICAL = np.array([0.25, 0.5, 0.75])


def _bounded(z: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """A logistic between two bounds, an exponential from one. It gives the log of the slope too."""
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    both = has_low & has_high
    x = np.where(has_low, low + np.exp(z), np.where(has_high, high - np.exp(z), z))
    slope = np.where(both, np.log(high - low) + log_expit(z) + log_expit(-z), z * (has_low | has_high))
    return np.where(both, low + (high - low) * expit(z), x), slope


def _unbounded(x: Array, low: Array, high: Array) -> Array:
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    one = np.where(has_low, np.log(x - low), np.where(has_high, np.log(high - x), x))
    return np.where(has_low & has_high, logit((x - low) / (high - low)), one)


class UnconstrainedSpace:
    """A point has a coordinate for each cell whose prior has any spread. A prior may read other estimated params."""

    def __init__(self, spec: Model, values: Values, scenario: str, names: Sequence[str]) -> None:
        """`values` are those before the scenario's overrides, which a prior follows as it does in a PSA."""
        self._spec, self._base, self._overrides = spec, values, spec.scenarios[scenario].overrides
        self.params = {name: spec.definitions[name] for name in names}
        #: The estimated params that each one's prior reads.
        self.parents = {name: self._parents(param) for name, param in self.params.items()}
        try:
            self.order = list(graphlib.TopologicalSorter(self.parents).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][1:]
            raise make_error("fit-circle", self.params[circle[0]].span, names=listing(circle)) from None
        self._priors = self._typical_priors()
        self.free = {name: ~self._priors[name].fixed.all(axis=0) for name in names}
        ends = np.cumsum([0, *(free.sum() for free in self.free.values())]).tolist()
        self.columns = {name: slice(*ends[at : at + 2]) for at, name in enumerate(names)}
        self.size: int = ends[-1]
        finite = (
            np.isfinite(self._priors[name].support).sum(axis=0).min(axis=0)[self.free[name]] for name in names
        )
        #: How many bounds each coordinate's param has.
        self.bounds = np.concatenate([np.zeros(0, np.int64), *finite])

    def _typical_priors(self) -> dict[str, Prior]:
        """Each at a few quantiles of its parents, whose own values, such as 0, may leave it no spread."""
        priors, numbers = {}, Numbers()
        for name in self.order:
            prior = priors[name] = self._prior(name, numbers)
            numbers[name] = prior.ppf(_TYPICAL.reshape(-1, *[1] * (len(prior.shape) - 1)))
        return priors

    def _values(self, param: Definition, numbers: Numbers) -> Values:
        """What a param's prior reads. In it, the param's own name means its declared value."""
        values = apply_overrides(self._spec, self._overrides, {**self._base, **self.given(numbers)})
        return values | {param.name: param.value}

    def _parents(self, param: Definition) -> list[str]:
        assert param.distribution is not None
        found = upstream(self._values(param, {}), (param.value, *param.distribution.arguments.values()))
        return [name for name in self.params if name in found and name != param.name]

    def _declared(self, param: Definition, value: Expr, numbers: Numbers) -> Array:
        parents = {name: numbers[name] for name in self.parents[param.name] if name in numbers}
        array = aligned(Evaluator(self._values(param, parents))(value), value.axes, param.axes)[:, 0]
        array = array.transpose(0, *(1 + param.axes.index(axis) for axis in param.by))
        return np.broadcast_to(array, (len(array), *(axis.size for axis in param.by)))

    def _prior(self, name: str, numbers: Numbers) -> Prior:
        """Its cells are by point, of which there may be one for all, and then by the param's axes."""
        param = self.params[name]
        assert param.distribution is not None
        return Prior(
            param.distribution.family,
            {
                key: self._declared(param, value, numbers)
                for key, value in param.distribution.arguments.items()
            },
            self._declared(param, param.value, numbers),
            param.unit.scale if param.unit else 1,
            param.distribution.span,
            lambda at: ", ".join(f"{a} = {a.labels[i]}" for a, i in zip(param.by, at[1:], strict=True)),
        )

    def _prior_given(self, name: str, numbers: Numbers) -> Prior:
        return self._prior(name, numbers) if self.parents[name] else self._priors[name]

    def given(self, numbers: Mapping[str, Array]) -> dict[str, Expr]:
        return {name: given(self.params[name], values) for name, values in numbers.items()}

    def mask(self, names: set[str]) -> NDArray[np.bool_]:
        """The coordinates on which the values of these params depend. A parent may move a param's bounds."""
        mask, names = np.zeros(self.size, dtype=bool), set(names)
        for name in reversed(self.order):
            if name in names:
                mask[self.columns[name]] = True
                names.update(self.parents[name])
        return mask

    def numbers(self, points: Array) -> tuple[Numbers, Array, Array]:
        """The params' values at each point, their log prior, and the log of the transform's Jacobian."""
        try:
            return self._numbers(points)
        except EpiloomError:
            # A point whose values make another param's prior impossible has no prior weight itself.
            if len(points) == 1:
                blank = {name: np.full((1, *free.shape), np.nan) for name, free in self.free.items()}
                return blank, np.full(1, -np.inf), np.zeros(1)
            each, prior, slope = zip(*(self.numbers(point[np.newaxis]) for point in points), strict=True)
            numbers = {name: np.concatenate([one[name] for one in each]) for name in self.params}
            return numbers, np.concatenate(prior), np.concatenate(slope)

    def _numbers(self, points: Array) -> tuple[Numbers, Array, Array]:
        numbers: Numbers = {}
        densities, slopes = np.zeros((2, *points.shape))
        for name in self.order:
            prior, free, columns = self._prior_given(name, numbers), self.free[name], self.columns[name]
            low, high = prior.support
            values = numbers[name] = np.repeat(low, len(points) // len(low), axis=0)
            with np.errstate(all="ignore"):
                values[:, free], slopes[:, columns] = _bounded(
                    points[:, columns], low[:, free], high[:, free]
                )
            densities[:, columns] = prior.logpdf(values)[:, free]
        with np.errstate(invalid="ignore"):
            density, slope = densities.sum(axis=1), slopes.sum(axis=1)
            sound = np.isfinite(density + slope)
        return numbers, np.where(sound, density, -np.inf), np.where(sound, slope, 0)

    def _points(self, count: int, choose: Callable[[Definition, Prior, Numbers], Array]) -> Array:
        numbers: Numbers = {}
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
        """Points from the prior, as a Latin hypercube, which covers it more evenly than independent draws do."""

        def choose(param: Definition, prior: Prior, _: Numbers) -> Array:
            shape = (count, *(axis.size for axis in param.by))
            return prior.ppf((random.random(shape).argsort(axis=0) + random.random(shape)) / count)

        return self._points(count, choose)

    def own_point(self) -> Array:
        """The spec's own values, with the prior's median for any that is not inside its bounds."""

        def choose(param: Definition, prior: Prior, numbers: Numbers) -> Array:
            value, (low, high) = self._declared(param, param.value, numbers), prior.support
            return np.where((value > low) & (value < high), value, prior.ppf(0.5))

        return self._points(1, choose)
