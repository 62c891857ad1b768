"""A caller's request: what it holds, how it is checked, and questions about it."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.common.diagnostics import listing, make_error, suggestion
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.ir.model import Definition, Observation
from epiloom.compiler.lowering.lower import keepable_names, usual_names
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.overrides import Values, names_read
from epiloom.runtime.simulation.execution import RunSettings
from epiloom.runtime.simulation.param_display import run_count
from epiloom.runtime.simulation.param_values import bad_request, param_values

Names = str | Iterable[str] | None
_statement_names: "WeakKeyDictionary[CheckedModel, dict[str, Expr]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Request:
    """What a caller asks to simulate: the scenarios, the engine, the variables to keep, and the runs."""

    scenarios: tuple[str, ...]
    engine: str
    keep: tuple[str, ...]
    #: Values for the spec's own params, so that a scenario's override still wins.
    params: Mapping[str, Expr] = field(default_factory=dict)
    runs: int = 1
    settings: RunSettings = field(default_factory=RunSettings)
    #: Further expressions to report, and the times (in days on the model's clock) to use as the output times.
    extra: Mapping[str, Expr] = field(default_factory=dict)
    times: NDArray[np.float64] | None = None
    #: Whether a run that fails a runtime check is marked, and its results are NaN, where otherwise it would raise.
    tolerate_failures: bool = False
    #: A Dask client, or a scheduler's address.
    scheduler: Any = None
    #: While `such that` is solved: the definitions to use in place of the scenario's, and the call of `reproduction`
    #: whose infection is absent from the equilibrium.
    trial: Values | None = None
    absent: Expr | None = None
    #: Whether the program is that of a particle filter, which draws the `random` inputs on every engine.
    is_filtered: bool = False


def available_threads() -> int:
    """Return the number of processors that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def make_request(
    model: CheckedModel,
    scenarios: Names = None,
    engine: str | None = None,
    params: Any = None,
    runs: int = 1,
    seed: int = 0,
    keep: Names = None,
    threads: int | None = None,
    rtol: float = 1e-6,
    atol: float = 1e-6,
    scheduler: Any = None,
) -> Request:
    """Validate a caller's choice of scenarios, engine, params and other settings, and return it as a `Request`.

    By default the request has all scenarios, the spec's own engine and usual results, and a thread for each
    processor. `Model.run` documents each argument.
    """
    for name, tolerance, least in (("rtol", rtol, 1e-14), ("atol", atol, 1e-300)):
        if not (isinstance(tolerance, Real) and least <= float(tolerance) < math.inf):
            raise bad_request(f"`{name}` must be a number of at least {least:g}, not {tolerance!r}")
    threads = available_threads() if threads is None else require_integer("threads", threads, 1)
    values, runs = param_values(model, params, require_integer("runs", runs, 1))
    return Request(
        require_names(scenarios, model.scenarios, "scenario") or tuple(model.scenarios),
        require_names(engine or model.engine, ENGINES, "engine")[0],
        require_names(keep, keepable_names(model), "state, flow, output or weight") or usual_names(model),
        values,
        runs,
        RunSettings(require_integer("seed", seed, 0), threads, float(rtol), float(atol)),
        scheduler=scheduler,
    )


def require_integer(name: str, value: Any, least: int) -> int:
    """Return the argument called `name` as an int, or raise an error unless it is whole and at least `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise bad_request(f"`{name}` must be a whole number of at least {least}, not {value!r}")
    return int(value)


def require_names(names: Names, known: Iterable[str], what: str) -> tuple[str, ...]:
    """Return one name or several as a tuple without repeats, or raise an error if one is not `known`.

    None gives an empty tuple. `what` says in the error what kind of thing is named.
    """
    if names is None:
        return ()
    known = list(known)
    listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if not listed:
        raise bad_request(f"no {what} was chosen")
    for name in listed:
        if name not in known:
            hint = suggestion(str(name), known) or f"choose from {listing(known, 'or')}"
            raise make_error("unknown-option", None, hint, what=what, name=name)
    return tuple(dict.fromkeys(listed))


def stand_ins(model: CheckedModel, params: Mapping[str, Expr] | None = None) -> dict[str, str]:
    """Return the reason for each input that is a stand-in for real data, by name.

    An input that the caller sets in `params`, or takes from the data folder, is no longer a stand-in.
    """
    reasons = {}
    inputs: list[Definition | Observation] = [*model.params.values(), *model.observations.values()]
    for name, param in ((each.name, each) for each in inputs):
        uses = [use for use in model.tables if param.span.source is use.span.source and use.name == name]
        is_replaced = name in (params or {}) or (bool(uses) and all(use.from_data for use in uses))
        if not is_replaced and param.stand_in is not None:
            reasons[name] = param.stand_in
    for use in model.tables:
        if use.path is None and use.name not in (params or {}):
            reasons.setdefault(use.name, "its file was not found")
    return reasons


def overridden_params(model: CheckedModel, scenario: str) -> set[str]:
    """Return the params that a scenario replaces outright, without reading their earlier values."""
    return {name for name, value in model.scenarios[scenario].overrides if name not in value.names}


def definitions_used(model: CheckedModel, request: Request, scenario: str) -> set[str]:
    """Return the names of the definitions that bear on a scenario's results, or on an analysis of them."""
    overrides, overridden = model.scenarios[scenario].overrides, overridden_params(model, scenario)

    def values_of(name: str) -> list[Expr]:
        """Return the expressions that give a definition its value, range and distribution in this scenario."""
        definition = model.definitions[name]
        own = [] if name in overridden else [request.params.get(name, definition.value)]
        # A setting that names its own param builds on the spec's value.
        own += [definition.value] if own and name in own[0].names else []
        return [*own, *definition.clauses(), *(value for key, value in overrides if key == name)]

    kept = (Expr(Op.NAME, data=name) for name in {*model.outputs, *request.keep} if name in model.definitions)
    return names_read([*names_in_statements(model).values(), *kept], values_of)


def names_in_statements(model: CheckedModel) -> dict[str, Expr]:
    """Return a node for each definition that the flows, weights and other statements of a model name."""
    if model not in _statement_names:
        names = dict.fromkeys(name for value in model.expressions() for name in value.names)
        _statement_names[model] = {name: Expr(Op.NAME, data=name) for name in names}
    return _statement_names[model]


def is_random(model: CheckedModel, request: Request) -> bool:
    """Return whether runs with the same params can differ."""
    if model.definitions_of("random"):
        return ENGINES[request.engine].is_random or request.is_filtered
    return ENGINES[request.engine].is_random and bool(model.states)


def runs_differ(model: CheckedModel, request: Request) -> bool:
    """Return whether a request's runs can differ, at random or by their params."""
    return is_random(model, request) or any(run_count(value) > 1 for value in request.params.values())


def uncertain_params(model: CheckedModel, request: Request) -> list[str]:
    """Return the names of the params that have a `~`, and that the request does not set."""
    return [name for name, each in model.params.items() if each.distribution and name not in request.params]
