"""Leaves out of a caller's params those that only repeat what the spec computes from the others.

The table of a fit's draws has such columns. Their formulas must stay in force, or no scenario could move them.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epiloom.compiler.common.diagnostics import diagnostic
from epiloom.compiler.ir.evaluate import Evaluator
from epiloom.compiler.ir.expr import Expr
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import apply_overrides, upstream
from epiloom.runtime.simulation.run_errors import warn


def without_computed(model: CheckedModel, params: Any, convert: Callable[[Any], Mapping[str, Expr]]) -> Any:
    """Return a table or mapping of params without the computed ones. `convert` turns such params into expressions.

    A fit's table names its computed columns in its `attrs`, which its rows and its summaries keep.
    """
    is_table, marked = hasattr(params, "columns"), getattr(params, "attrs", {}).get("computed", ())
    names = list(params.keys())
    solved = model.equations.keys()

    def without(dropped: set[str]) -> Any:
        """Return the params that are not among these."""
        if is_table or not dropped:
            return params.drop(columns=list(dropped)) if dropped else params
        return {name: value for name, value in params.items() if name not in dropped}

    def is_solved(name: str) -> bool:
        """Return whether only a run can tell a param's value."""
        return not solved.isdisjoint(
            {name, *upstream(apply_overrides(model, ()), [model.params[name].value])}
        )

    dropped = {n for n in marked if n in names and (not is_table or n not in model.params or is_solved(n))}
    formulas = [
        each for name in names if (each := model.params.get(name)) and each.value.names and not each.by
    ]
    if len(names) > 1 and formulas:
        declared = apply_overrides(model, ())
        pending = {param.name for param in formulas}
        # A formula reads more definitions than any that it reads does, so this takes each after its parts.
        for param in sorted(formulas, key=lambda param: len(upstream(declared, [param.value]))):
            if param.name not in dropped and _is_implied(
                model, param, params[param.name], convert(without(dropped | pending))
            ):
                dropped.add(param.name)
            pending.remove(param.name)
    return without(dropped)


def _is_implied(model: CheckedModel, param: Definition, given: Any, others: Mapping[str, Expr]) -> bool:
    """Return whether the numbers given for a param are to give way to its formula, which reads some of the others."""
    values, numbers = apply_overrides(model, others.items()), np.asarray(given)
    read = upstream(values, [param.value])
    if (
        numbers.dtype.kind != "f"
        or read.isdisjoint(others)
        or any(values[n].own_reads for n in {param.name, *read})
    ):
        return False
    computed = Evaluator(values)(param.value)[:, 0] / (param.unit.scale if param.unit else 1)
    # A text file may round the numbers in their last digits.
    if (
        numbers.size > 1
        and numbers.shape == computed.shape
        and np.allclose(numbers, computed, rtol=1e-9, atol=0)
    ):
        return True
    if param.unit is None and not read.isdisjoint(model.estimated):
        warn(diagnostic("setting-computed", None, name=param.name), model)
        return True
    return False
