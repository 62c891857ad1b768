"""Checks what a caller asks of a model, and says what they should know about it."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, partial
from itertools import chain
from numbers import Integral, Real
from typing import Any

from epiloom.analysis.distribution_lints import off_centre
from epiloom.analysis.param_display import run_count
from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic, listing, make_error, suggestion
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.ir.model import Definition, Observation
from epiloom.compiler.lowering.lower import keepable_names, usual_names
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.lints import override_lints
from epiloom.compiler.semantics.overrides import apply_overrides, names_read, upstream
from epiloom.runtime.simulation.discounting import Discounting, discounting_inputs
from epiloom.runtime.simulation.driver import Request, available_threads
from epiloom.runtime.simulation.param_values import param_values
from epiloom.runtime.simulation.scheduler import Settings

Names = str | Iterable[str] | None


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
    posterior: Any = None,
) -> Request:
    """With a `posterior`, each run takes one of its draws for the fitted params that `params` does not set."""
    for name, tolerance, least in (("rtol", rtol, 1e-14), ("atol", atol, 1e-300)):
        if not (isinstance(tolerance, Real) and least <= float(tolerance) < math.inf):
            raise make_error(
                "bad-request",
                None,
                what=f"`{name}` must be a number of at least {least:g}, not {tolerance!r}",
            )
    threads = available_threads() if threads is None else whole("threads", threads, 1)
    values, runs = param_values(model, params, whole("runs", runs, 1))
    if posterior is not None:
        from epiloom.inference.posterior import with_draws

        values = with_draws(model, values, posterior, runs, seed)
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
        raise make_error(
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
        raise make_error("bad-request", None, what=f"no {what} was chosen")
    for name in listed:
        if name not in known:
            hint = suggestion(str(name), known) or f"choose from {listing(known, 'or')}"
            raise make_error("unknown-option", None, hint, what=what, name=name)
    return tuple(dict.fromkeys(listed))


def stand_ins(model: CheckedModel, params: Mapping[str, Expr] | None = None) -> dict[str, str]:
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


def _holds(model: CheckedModel, scenario: str) -> set[str]:
    """The params to which a scenario gives a value that owes nothing to the spec's own."""
    return {name for name, value in model.scenarios[scenario].overrides if name not in value.names}


def read_in(model: CheckedModel, request: Request, scenario: str) -> set[str]:
    """The definitions that bear on a scenario's results, or on an analysis of them."""
    overrides, held = model.scenarios[scenario].overrides, _holds(model, scenario)

    def values_of(name: str) -> list[Expr]:
        definition = model.definitions[name]
        own = [] if name in held else [request.params.get(name, definition.value)]
        # A setting that names its own param builds on the spec's value.
        own += [definition.value] if own and name in own[0].names else []
        return [*own, *definition.clauses(), *(value for key, value in overrides if key == name)]

    kept = (Expr(Op.NAME, data=name) for name in {*model.outputs, *request.keep} if name in model.definitions)
    return names_read([*model.expressions(), *kept], values_of)


def is_random(model: CheckedModel, request: Request) -> bool:
    """Whether runs with the same params can differ."""
    return ENGINES[request.engine].is_random and bool(model.states)


def runs_differ(model: CheckedModel, request: Request) -> bool:
    """Whether a request's runs can differ, by chance or by their params."""
    return is_random(model, request) or any(run_count(value) > 1 for value in request.params.values())


def uncertain_params(model: CheckedModel, request: Request) -> list[str]:
    """The params that have a `~`, and that the request does not set."""
    return [name for name, each in model.params.items() if each.distribution and name not in request.params]


def identical_runs(model: CheckedModel, request: Request, runs: int) -> Diagnostic:
    """The warning for several runs of a model that has no chance in it."""
    reason = (
        f"the `{request.engine}` engine has no chance in it" if model.states else "the spec has no states"
    )
    if drawn := uncertain_params(model, request):
        return diagnostic("runs-undrawn", None, runs=runs, reason=reason, names=listing(drawn, most=4))
    return diagnostic("runs-identical", None, runs=runs, reason=reason)


def _lints(model: CheckedModel, request: Request) -> Iterator[Diagnostic]:
    """The warnings about discounting and distributions, which depend on each scenario's numbers."""
    # The value of a param that is to be fitted is only where the fit starts.
    drawn = [model.params[name] for name in uncertain_params(model, request) if name not in model.estimated]
    if not drawn and not model.accounting.discount:
        return
    base = apply_overrides(model, request.params.items())
    found = {param.name: list(off_centre(model, param, base)) for param in drawn}
    inputs = {param.name: upstream(base, [param.value, *param.clauses()]) for param in drawn}
    counted = upstream(base, discounting_inputs(model))
    # Most scenarios change nothing that is checked, and one of them stands for all.
    seen = set[tuple[tuple[str, Expr], ...]]()
    for scenario in request.scenarios:
        overrides = model.scenarios[scenario].overrides
        changed = {name for name, _ in overrides}
        moved = [p for p in drawn if p.name not in changed and changed & inputs[p.name] and not found[p.name]]
        key = overrides if changed & counted else ()
        if moved or (model.accounting.discount and key not in seen):
            seen.add(key)
            values = apply_overrides(model, overrides, base)
            found |= {p.name: list(off_centre(model, p, values, f" in `{scenario}`")) for p in moved}
            for each in Discounting(model, values).lints():
                found.setdefault(f"{each.code} at {each.span!r}", [each])
    yield from chain(*found.values())


def remarks(model: CheckedModel, request: Request) -> list[Diagnostic]:
    """The warnings and notes that follow from a request before anything is run."""
    found = list(_lints(model, request))
    if request.runs > 1 and not runs_differ(model, request):
        found.append(identical_runs(model, request, request.runs))
    read = cache(partial(read_in, model, request))
    for name, value in request.params.items():
        free = (scenario for scenario in request.scenarios if name not in _holds(model, scenario))
        if (first := next(free, None)) is None:
            found.append(diagnostic("setting-overridden", None, name=name))
        elif not any(name in read(scenario) for scenario in chain([first], free)):
            found.append(diagnostic("setting-unread", None, name=name))
        found += override_lints(model.definitions[name], value)
    by_reason: dict[str, list[str]] = {}
    for name, reason in stand_ins(model, request.params).items():
        by_reason.setdefault(reason, []).append(name)
    if by_reason:
        which = "; ".join(f"{listing(names, most=40)} ({reason})" for reason, names in by_reason.items())
        found.append(diagnostic("stand-ins", None, which=which))
    return found
