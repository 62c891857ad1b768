"""The warnings that follow from a request before anything is run."""

from collections.abc import Iterator
from itertools import chain

from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic, listing
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import Expr
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.lints import override_lints
from epiloom.compiler.semantics.overrides import apply_overrides, upstream
from epiloom.runtime.simulation.discounting import Discounting, discounting_inputs
from epiloom.runtime.simulation.distribution_warnings import off_centre_warnings
from epiloom.runtime.simulation.request import (
    Request,
    definitions_used,
    names_in_statements,
    overridden_params,
    runs_differ,
    stand_ins,
    uncertain_params,
)


def identical_runs_warning(model: CheckedModel, request: Request, runs: int) -> Diagnostic:
    """Return the warning for several runs of a model that has no randomness."""
    reason = (
        f"the `{request.engine}` engine has no chance in it"
        if model.states or model.definitions_of("random")
        else "the spec has no states"
    )
    if uncertain := uncertain_params(model, request):
        return diagnostic("runs-undrawn", None, runs=runs, reason=reason, names=listing(uncertain, most=4))
    return diagnostic("runs-identical", None, runs=runs, reason=reason)


def _discounting_and_distribution_warnings(model: CheckedModel, request: Request) -> Iterator[Diagnostic]:
    """Yield the warnings about discounting, and about params whose distribution is not centred on their value.

    Both depend on numbers that a scenario can change, so the request's scenarios are checked too. A warning that
    several scenarios share is given once.
    """
    # The value of a param that is to be fitted is only where the fit starts.
    uncertain = [
        model.params[name] for name in uncertain_params(model, request) if name not in model.estimated
    ]
    if not uncertain and not model.accounting.discount:
        return
    base = apply_overrides(model, request.params.items())
    warnings = {param.name: list(off_centre_warnings(model, param, base)) for param in uncertain}
    inputs = {param.name: upstream(base, [param.value, *param.clauses()]) for param in uncertain}
    discounting_reads = upstream(base, discounting_inputs(model))
    # Most scenarios change nothing that is checked, and one of them stands for all.
    seen = set[tuple[tuple[str, Expr], ...]]()
    for scenario in request.scenarios:
        overrides = model.scenarios[scenario].overrides
        changed = {name for name, _ in overrides}
        affected = [
            p
            for p in uncertain
            if p.name not in changed and changed & inputs[p.name] and not warnings[p.name]
        ]
        key = overrides if changed & discounting_reads else ()
        if affected or (model.accounting.discount and key not in seen):
            seen.add(key)
            values = apply_overrides(model, overrides, base)
            warnings |= {
                p.name: list(off_centre_warnings(model, p, values, f" in `{scenario}`")) for p in affected
            }
            for each in Discounting(model, values).warnings():
                warnings.setdefault(f"{each.code} at {each.span!r}", [each])
    yield from chain(*warnings.values())


def _pinned_param_warnings(model: CheckedModel, request: Request) -> Iterator[Diagnostic]:
    """Yield a warning for each param that is set together with a part of its formula, which a scenario changes."""
    for name in request.params:
        if model.definitions[name].value.names and len(request.params) > 1:
            read = upstream(apply_overrides(model, ()), [model.definitions[name].value])
            for scenario in request.scenarios if not read.isdisjoint(request.params) else ():
                changed = {each for each, _ in model.scenarios[scenario].overrides}
                if name not in changed and changed & read:
                    yield diagnostic(
                        "setting-pins", None, name=name, scenario=scenario, changed=listing(changed & read)
                    )
                    break


def request_warnings(model: CheckedModel, request: Request) -> list[Diagnostic]:
    """Return the warnings and notes that follow from a request before anything is run.

    They cover discounting, off-centre distributions, several runs that would be identical, settings of params that
    have no effect or look mistaken, and params that use stand-in values.
    """
    warnings = list(_discounting_and_distribution_warnings(model, request))
    if request.runs > 1 and not runs_differ(model, request):
        warnings.append(identical_runs_warning(model, request, request.runs))
    if not (ENGINES[request.engine].is_random or request.is_filtered):
        for name, each in model.definitions_of("random").items():
            warnings.append(diagnostic("random-at-mean", each.value.span, name=name, engine=request.engine))
    read: dict[str, set[str]] = {}

    def is_read(name: str, scenario: str) -> bool:
        """Return whether a param bears on a scenario's results."""
        if name in names_in_statements(model):
            return True
        if scenario not in read:
            read[scenario] = definitions_used(model, request, scenario)
        return name in read[scenario]

    for name, value in request.params.items():
        affected_scenarios = (
            scenario for scenario in request.scenarios if name not in overridden_params(model, scenario)
        )
        if (first := next(affected_scenarios, None)) is None:
            warnings.append(diagnostic("setting-overridden", None, name=name))
        elif not any(is_read(name, scenario) for scenario in chain([first], affected_scenarios)):
            warnings.append(diagnostic("setting-unread", None, name=name))
        warnings += override_lints(model.definitions[name], value)
    warnings += _pinned_param_warnings(model, request)
    by_reason: dict[str, list[str]] = {}
    for name, reason in stand_ins(model, request.params).items():
        by_reason.setdefault(reason, []).append(name)
    if by_reason:
        which = "; ".join(f"{listing(names, most=40)} ({reason})" for reason, names in by_reason.items())
        warnings.append(diagnostic("stand-ins", None, which=which))
    return warnings
