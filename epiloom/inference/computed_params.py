"""The params that a spec computes from fitted ones, such as R0, at each draw of a fit."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from epiloom.compiler.ir.evaluate import Array, Evaluator
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.semantics.overrides import apply_overrides, upstream
from epiloom.inference import convergence
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.posterior import SAMPLE_DIMS, unit_attributes
from epiloom.runtime.simulation.param_values import array_as_expr
from epiloom.runtime.simulation.scenario_inputs import ScenarioParams

_DRAWS_AT_ONCE = 4096


def with_computed_params(likelihood: Likelihood, groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Return a fit's groups with each scalar param that depends on the fitted ones, marked as `computed`.

    A param that is not a finite number in every draw of the posterior is left out.
    """
    groups, spec = dict(groups), likelihood.spec
    params = list(_computed(likelihood, set(map(str, groups["posterior"]))))
    for group in ("posterior", "prior") if params else ():
        variables = {}
        for param, values in zip(params, _values_at(likelihood, groups[group], params), strict=True):
            attributes = unit_attributes(spec, param) | {"description": param.description, "computed": 1}
            variables[param.name] = (SAMPLE_DIMS, values / attributes["unit_size"], attributes)
        params = [p for p in params if group == "prior" or np.isfinite(variables[p.name][1]).all()]
        groups[group] = groups[group].assign({param.name: variables[param.name] for param in params})
    if params:
        draws = np.stack([groups["posterior"][param.name].values.T for param in params], axis=-1)
        checks = {"r_hat": convergence.r_hats(draws), **convergence.effective_sizes(draws)}
        if draws.shape[1] == 1:
            # Draws that were resampled by weight look independent, but are worth no more than their weights say.
            checks |= {title: groups["convergence"][title].min().values for title in ("ess_bulk", "ess_tail")}
        varies = np.ptp(draws, axis=(0, 1)) > 0
        rows = {title: ("param", np.where(varies, values, np.nan)) for title, values in checks.items()}
        added = xr.Dataset(rows, {"param": [param.name for param in params]})
        groups["convergence"] = xr.concat([groups["convergence"], added], "param")
    return groups


def _computed(likelihood: Likelihood, fitted: set[str]) -> Iterator[Definition]:
    """Yield the params that are one number for a whole run, and that a formula or `such that` gets from `fitted`."""
    spec, values = likelihood.spec, likelihood.values
    left_out = {*fitted, *SAMPLE_DIMS, *ScenarioParams("", values, values).changing}
    for name, param in spec.params.items():
        if name not in left_out and not param.by and param.value.value_type == "number":
            read = upstream(values, [values[name]]) | {name}
            # An equation may read any param, through the states.
            if read & fitted or read & (spec.equations.keys() - likelihood.request.params.keys()):
                yield param


def _values_at(likelihood: Likelihood, draws: xr.Dataset, params: list[Definition]) -> Array:
    """Return the values of some params at each of the draws, in base units, with shape (param, chain, draw)."""
    spec, shape = likelihood.spec, [draws.sizes[dimension] for dimension in SAMPLE_DIMS]
    overrides, parts = spec.scenarios[likelihood.request.scenarios[0]].overrides, []
    numbers = {
        str(name): x.values.reshape(-1, *x.shape[2:]) * x.attrs["unit_size"] for name, x in draws.items()
    }
    for first in range(0, total := int(np.prod(shape)), _DRAWS_AT_ONCE):
        count = min(_DRAWS_AT_ONCE, total - first)
        given = {
            name: array_as_expr(spec.params[name], x[first : first + count]) for name, x in numbers.items()
        }
        values = apply_overrides(spec, overrides, likelihood.simulation(given, count).solved_base())
        evaluate = Evaluator(values)
        parts.append([np.broadcast_to(evaluate(values[param.name])[:, 0], count) for param in params])
    return np.concatenate(parts, axis=1).reshape(len(params), *shape)
