"""Checks what a caller asks of a model, and says what they should know about it."""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

from epiloom.compiler.diagnostics import Diagnostic, diagnostic, fault, listing, suggestion
from epiloom.compiler.expressions import Expr
from epiloom.compiler.lowering.lower import keepable_names, usual_names
from epiloom.compiler.model import ENGINES, Definition, Model, Observation
from epiloom.runtime.execution import Settings
from epiloom.runtime.params import param_values
from epiloom.runtime.simulation import Request, available_threads

Names = str | Iterable[str] | None


def make_request(
    model: Model,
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
    posterior: Any = None,
) -> Request:
    """With a `posterior`, each run takes one of its draws for the fitted params that `params` does not set."""
    for name, tolerance, least in (("rtol", rtol, 1e-14), ("atol", atol, 1e-300)):
        if not (isinstance(tolerance, Real) and least <= float(tolerance) < math.inf):
            raise fault(
                "bad-request",
                None,
                what=f"`{name}` must be a number of at least {least:g}, not {tolerance!r}",
            )
    threads = available_threads() if threads is None else whole("threads", threads, 1)
    values, runs = param_values(model, params, whole("runs", runs, 1))
    if posterior is not None:
        from epiloom.runtime.fitting.posterior import draws_for

        values = (
            param_values(model, draws_for(model, posterior, runs, whole("seed", seed, 0)), runs)[0] | values
        )
    return Request(
        chosen(scenarios, model.scenarios, "scenario") or tuple(model.scenarios),
        chosen(engine or model.engine, ENGINES, "engine")[0],
        chosen(keep, keepable_names(model), "state, flow, output or weight") or usual_names(model),
        values,
        runs,
        Settings(whole("seed", seed, 0), threads, float(rtol), float(atol)),
        scheduler=scheduler,
    )


def whole(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise fault(
            "bad-request", None, what=f"`{name}` must be a whole number of at least {least}, not {value!r}"
        )
    return int(value)


def chosen(names: Names, known: Iterable[str], what: str) -> tuple[str, ...]:
    """`names` without repeats, each being one of `known`."""
    if names is None:
        return ()
    known, listed = (
        list(known),
        [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names),
    )
    if not listed:
        raise fault("bad-request", None, what=f"no {what} was chosen")
    for name in listed:
        if name not in known:
            hint = suggestion(str(name), known) or f"choose from {listing(known, 'or')}"
            raise fault("unknown-option", None, hint, what=what, name=name)
    return tuple(dict.fromkeys(listed))


def stand_ins(model: Model, params: Mapping[str, Expr] | None = None) -> dict[str, str]:
    """The inputs that are stand-ins, and why. One that the caller sets, or takes from the data folder, is none."""
    found = {}
    inputs: list[Definition | Observation] = [*model.params.values(), *model.observations.values()]
    for name, param in ((each.name, each) for each in inputs):
        uses = [use for use in model.tables if param.span.source is use.span.source and use.name == name]
        is_replaced = name in (params or {}) or (bool(uses) and all(use.from_data for use in uses))
        if not is_replaced and param.stand_in is not None:
            found[name] = param.stand_in
    for use in model.tables:
        if use.path is None and use.name not in (params or {}):
            found.setdefault(use.name, "its file was not found")
    return found


def remarks(model: Model, request: Request) -> list[Diagnostic]:
    found = []
    for name in request.params:
        overrides = (
            [value for key, value in model.scenarios[each].overrides if key == name]
            for each in request.scenarios
        )
        if all(any(name not in value.names for value in values) for values in overrides):
            found.append(diagnostic("setting-overridden", None, name=name))
    by_reason: dict[str, list[str]] = {}
    for name, reason in stand_ins(model, request.params).items():
        by_reason.setdefault(reason, []).append(name)
    if by_reason:
        which = "; ".join(f"{listing(names, most=40)} ({reason})" for reason, names in by_reason.items())
        found.append(diagnostic("stand-ins", None, which=which))
    return found
