"""Results that two scenarios share by construction, made equal to the last bit.

The ODE solver picks its steps with an eye on every total. Two scenarios that differ only in a price therefore
end with health that differs by the solver's error, and the dearer might reach the frontier on that alone.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import Expr
from epiloom.compiler.ir.model import Model
from epiloom.compiler.semantics.overrides import Values, upstream
from epiloom.runtime.simulation.param_values import base_name

#: In relative tolerances. Errors add up over the solver's steps, but a larger difference is never theirs.
_MOST_ERROR = 1000


def equate_twins(model: Model, scenarios: Sequence[Values], ends: Mapping[str, Array], rtol: float) -> None:
    """Each of `ends`, which is by scenario, takes the value of the first scenario with the very same inputs."""
    for name, by_scenario in ends.items():
        roots = _inputs(model, base_name(name))
        firsts: dict[Hashable, int] = {}
        for place, values in enumerate(scenarios):
            inputs = frozenset((each, values[each]) for each in upstream(values, roots))
            first = by_scenario[firsts.setdefault(inputs, place)]
            is_near = np.isclose(by_scenario[place], first, rtol=_MOST_ERROR * rtol, atol=0)
            by_scenario[place] = np.where(is_near, first, by_scenario[place])


def _inputs(model: Model, name: str) -> list[Expr]:
    """All that moves people, and what this output, line or total makes of them."""
    weights = {key: weight for key, weight in model.weights.items() if name in (key, weight.kind)}
    kinds = {"cost" if weight.kind == "cost" else "health" for weight in weights.values()}
    discount = {kind: rate for kind, rate in model.accounting.discount.items() if kind in kinds}
    part = replace(
        model, weights=weights, observations={}, accounting=replace(model.accounting, discount=discount)
    )
    return [*part.expressions(), *([model.outputs[name].value] if name in model.outputs else [])]
