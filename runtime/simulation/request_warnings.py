"""The warnings that follow from a request before anything is run."""

from collections.abc import Iterator
from functools import cache, partial
from itertools import chain

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic, listing
from epiloom.compiler.ir.expr import Expr
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.lints import override_lints
from epiloom.compiler.semantics.overrides import apply_overrides, upstream
from epiloom.runtime.simulation.discounting import Discounting, discounting_inputs
from epiloom.runtime.simulation.distribution_warnings import off_centre
from epiloom.runtime.simulation.driver import Request
from epiloom.runtime.simulation.request import (
    definitions_used,
    overridden_params,
    runs_differ,
    stand_ins,
    uncertain_params,
)


def identical_runs_warning(model: CheckedModel, request: Request, runs: int) -> Diagnostic:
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


def request_warnings(model: CheckedModel, request: Request) -> list[Diagnostic]:
    """The warnings and notes that follow from a request before anything is run."""
    found = list(_lints(model, request))
    if request.runs > 1 and not runs_differ(model, request):
        found.append(identical_runs_warning(model, request, request.runs))
    read = cache(partial(definitions_used, model, request))
    for name, value in request.params.items():
        free = (scenario for scenario in request.scenarios if name not in overridden_params(model, scenario))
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
