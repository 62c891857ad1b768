"""Finds how far along its axis a random walk is read, and continues its draws beyond that."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.ir.evaluate import Array, Evaluator, aligned
from epiloom.compiler.ir.expr import Axis, Dependence, Expr, InputArray, Op
from epiloom.compiler.ir.model import Definition, Model
from epiloom.compiler.ir.numeric_axes import bands_of, label_needed, looked_up_axis
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import Values, upstream
from epiloom.runtime.simulation.param_values import array_as_expr

#: A `lookup` is tried at this many times. Its value nearly always rises with the time, so the last one decides.
_TIMES = 2001
#: A time is moved by this many days, to be just before or after a change.
_MARGIN = 1e-5


def walks(spec: Model) -> Iterator[Definition]:
    """Yield the estimated params whose prior is a random walk."""
    for param in (spec.definitions[name] for name in spec.estimated):
        if param.distribution is not None and param.distribution.family == "walk":
            yield param


def dynamic_expressions(spec: Model) -> list[Expr]:
    """Return the expressions that the observations may depend on, which leaves out those of costs and outputs."""
    return list(replace(spec, weights={}).expressions())


class WalkReads:
    """The places where a spec picks cells of one walk, apart from its costs and outputs.

    Attributes:
        lookups: The calls of `lookup` that pick along its axis.
        positions: The labels that are picked by name.
        is_whole: Whether anything else reads along the axis, such as a sum, so that every cell may matter.
    """

    def __init__(self, spec: Model, values: Values, walk: Definition) -> None:
        self.spec, self.values, self.walk, self.axis = spec, values, walk, walk.by[-1]
        self.lookups: list[Expr] = []
        self.positions: list[int] = []
        self.is_whole = False
        self._axes: dict[Expr, Axis | None] = {}
        priors = (spec.definitions[name].distribution for name in spec.estimated)
        arguments = [value for prior in priors if prior for value in prior.arguments.values()]
        for root in (*dynamic_expressions(spec), *arguments):
            if self._carrier(root) is not None:
                self.is_whole = True
        # A fit reports the params that are computed from fitted ones.
        for name in spec.params:
            self._carrier(values[name])

    def _carrier(self, node: Expr) -> Axis | None:
        """Return the axis along which a value's cells each read only the walk's same cell, or None if there is none."""
        if node not in self._axes:
            self._axes[node] = self._find_carrier(node)
        return self._axes[node]

    def _find_carrier(self, node: Expr) -> Axis | None:
        """Return the result of `_carrier`, and record the node if it picks or combines cells of the walk."""
        if node.op is Op.NAME:
            return self.axis if node.name == self.walk.name else self._carrier(self.values[node.name])
        carriers = [self._carrier(argument) for argument in node.args]
        axis, *others = {each for each in carriers if each is not None} or [None]
        if axis is None:
            return None
        target = dict(node.place).get(axis, axis) if node.op is Op.INDEX else axis
        if isinstance(target, int):
            self.positions.append(target)
        elif node.op_name == "lookup" and carriers == [looked_up_axis(node), None]:
            self.lookups.append(node)
        elif not others and target in node.axes and target in (axis, axis.scratch):
            return target
        else:
            self.is_whole = True
        return None

    def _looked_up(self, call: Expr, start: float, end: float) -> Array:
        """Return the values that a lookup picks by between two times, or NaN if they depend on the run."""
        if call.args[1].reads & ~(Dependence.TIME | Dependence.BREAKPOINTS):
            return np.full(1, np.nan)
        times = np.linspace(start, end, _TIMES)[np.newaxis]
        try:
            evaluate = Evaluator(self.values, lambda node: times if node.op in (Op.TIME, Op.CLOCK) else None)
            return evaluate(call.args[1]).ravel()
        except NotImplementedError:
            return np.full(1, np.nan)

    def reach(self, start: float, end: float) -> int:
        """Return how many of the walk's first cells may bear on rows that end by the time `end`."""
        if self.is_whole:
            return self.axis.size
        lows, last = np.array([band.low for band in bands_of(self.axis)]), max(self.positions, default=0)
        for call in self.lookups:
            x = self._looked_up(call, start, end + (_MARGIN if self._is_read_at_end(call) else -_MARGIN))
            is_fitted = not upstream(self.values, call.args[1:]).isdisjoint(self.spec.estimated)
            if is_fitted or np.isnan(x).any() or (np.diff(lows) < 0).any():
                return self.axis.size
            last = max(last, int(np.searchsorted(lows, x.max(), "right")) - 1)
        return last + 1

    def _is_read_at_end(self, call: Expr) -> bool:
        """Return whether a cell that begins just as a row ends can bear on that row.

        It can if the likelihood reads the lookup, or a rate at that instant, or if people move at an instant.
        """
        if any(flow.at for flow in self.spec.flows.values()):
            return True
        observations = self.spec.observations.values()
        pending = [(value, False) for each in observations for value in each.likelihood.arguments.values()]
        seen = set()
        while pending:
            node, is_summed = item = pending.pop()
            if node == call or (node.op in (Op.FLOW, Op.REPRODUCTION, Op.SWITCH) and not is_summed):
                return True
            if item not in seen:
                seen.add(item)
                parts = [self.values[node.name]] if node.op is Op.NAME else node.args
                pending += [(part, is_summed or node.op in (Op.NEW, Op.TOTAL)) for part in parts]
        return False

    def require_length(self, start: float, end: float) -> None:
        """Raise an error if a lookup goes beyond the walk's last label before the time `end`."""
        for call in self.lookups:
            x = self._looked_up(call, start, end - _MARGIN).max()
            if np.isfinite(x) and (needed := label_needed(self.axis, x)) is not None:
                fields = {"name": self.walk.name, "axis": self.axis, "last": self.axis.labels[-1]}
                raise make_error("forecast-walk-short", call.span, "", needed=f"{needed:g}", **fields)


def with_sampled_cells(spec: CheckedModel, sampled: Mapping[str, int]) -> CheckedModel:
    """Return the spec with the prior of each of these walks fixed beyond its number of `sampled` cells."""
    definitions = dict(spec.definitions)
    for name, count in sampled.items():
        walk = definitions[name]
        assert walk.distribution is not None
        is_later = InputArray((np.arange(walk.by[-1].size) >= count).astype(float)[np.newaxis])
        arguments = {
            **walk.distribution.arguments,
            "is_later": Expr(Op.INPUT_ARRAY, (), walk.by[-1:], is_later),
        }
        definitions[name] = replace(walk, distribution=replace(walk.distribution, arguments=arguments))
    return replace(spec, definitions=definitions)


def continued(
    draws: xr.Dataset, spec: Model, values: Values, sampled: Mapping[str, int], random: np.random.Generator
) -> xr.Dataset:
    """Return a fit's `draws` with each walk drawn onward from the last of its `sampled` cells."""
    draws = draws.copy(deep=True)
    numbers = {
        name: each.values.reshape(-1, *each.shape[2:]) * each.attrs["unit_size"]
        for name in spec.estimated
        if (each := draws.get(name)) is not None
    }
    fitted = {name: array_as_expr(spec.definitions[name], each) for name, each in numbers.items()}
    evaluate = Evaluator(values | fitted)
    for name in (name for name in sampled if name in numbers):
        walk, count, path = spec.definitions[name], sampled[name], numbers[name]
        assert walk.distribution is not None
        sd = walk.distribution.arguments["sd"]
        sds = aligned(evaluate(sd), sd.axes, walk.axes)[:, 0]
        sds = sds.transpose(0, *(1 + walk.axes.index(axis) for axis in walk.by))
        # Label by label, so that a longer axis leaves the earlier steps as they are.
        steps = sds * np.moveaxis(random.standard_normal((path.shape[-1], *path.shape[:-1])), 0, -1)
        later = path[..., count - 1 : count] + np.cumsum(steps[..., count:], axis=-1)
        variable = draws[name]
        variable.values[..., count:] = later.reshape(*variable.shape[:-1], -1) / variable.attrs["unit_size"]
    return draws
