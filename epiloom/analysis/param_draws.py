"""Draws of the params that have a `~`.

Each param has its own stream of uniform numbers, keyed by the seed and its name, so its draws are the same
whatever else is drawn or set, and more draws only add to them. Scenarios share the streams.
"""

import hashlib
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

import numpy as np

from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import Values, apply_overrides, upstream
from epiloom.runtime.simulation.param_values import cell_names, cells_as_expr
from epiloom.runtime.simulation.priors import prior_of


def uniforms(param: Definition, count: int, seed: int) -> Array:
    """Return a param's uniform random numbers, with shape (draw, cell), strictly between 0 and 1."""
    key = int.from_bytes(hashlib.sha256(param.name.encode()).digest()[:16])
    stream = np.random.Generator(np.random.PCG64(np.random.SeedSequence([key, seed])))
    return (stream.integers(0, 2**52, (count, len(cell_names(param)))) + 0.5) / 2**52


class ParamDraws:
    """`count` draws of each param that has a distribution, as expressions with one value for each draw.

    `settings` are the caller's values for params, which are not drawn.
    """

    def __init__(self, model: CheckedModel, settings: Mapping[str, Expr], count: int, seed: int) -> None:
        self.model, self.settings, self.count, self.seed = model, settings, count, seed
        self._central = apply_overrides(model, settings.items())
        self._params = {
            name: param
            for name, param in model.params.items()
            if param.distribution is not None and (name not in settings or self._is_partly_set(param))
        }
        #: Each drawn param's value in the spec itself, before any scenario.
        self.shared: dict[str, Expr] = {}
        self.shared = self._draw((), "")

    def _is_partly_set(self, param: Definition) -> bool:
        """Return whether the caller set only some cells of a param, so that the others are still drawn."""
        value = self.settings[param.name]
        return value.op is Op.IF and value.args[0].op is Op.INPUT_ARRAY and value.args[2] is param.value

    def for_scenario(self, scenario: str) -> dict[str, Expr]:
        """Return the drawn params of a scenario. If it shifts a distribution, each draw keeps its quantile."""
        return self._draw(self.model.scenarios[scenario].overrides, f"scenario `{scenario}`")

    def _draw(self, overrides: Sequence[tuple[str, Expr]], situation: str) -> dict[str, Expr]:
        """Draw the params under these overrides, reusing the shared draws of those that the overrides do not affect.

        `situation` names the scenario in error messages.
        """
        overridden = {name for name, _ in overrides}
        replaced = {name for name, value in overrides if name not in value.names}
        values = apply_overrides(self.model, overrides, self._central)
        reads = {
            name: self._dependencies(param, values) if name not in replaced else set()
            for name, param in self._params.items()
        }
        drawn, changed = dict[str, Expr](), set(overridden)
        for name in self._dependency_order(reads):
            param = self._params[name]
            if name in self.shared and changed.isdisjoint(reads[name]):
                drawn[name] = self.shared[name]
                continue
            values = apply_overrides(self.model, overrides, self._central | drawn) | {name: param.value}
            cells = prior_of(param, values, situation).ppf(uniforms(param, self.count, self.seed))
            drawn[name] = cells_as_expr(param, cells)
            if name in self.settings:
                partial = self.settings[name]
                drawn[name] = partial.with_args([*partial.args[:2], drawn[name]])
            changed.add(name)
        return drawn

    def _dependencies(self, param: Definition, values: Values) -> set[str]:
        """Return the definitions on which a param's distribution depends."""
        assert param.distribution is not None
        expressions = [param.value, *param.distribution.arguments.values()]
        return upstream(values | {param.name: param.value}, expressions) - {param.name}

    def _dependency_order(self, reads: Mapping[str, set[str]]) -> list[str]:
        """Return the drawn params, each after those that its distribution reads. A cycle is an error."""
        graph = {name: sorted(names & reads.keys()) for name, names in reads.items()}
        try:
            return list(TopologicalSorter(graph).static_order())
        except CycleError as error:
            cycle = error.args[1]
            span = self._params[cycle[0]].span
            raise make_error("prior-cycle", span, cycle=" -> ".join(cycle)) from None
