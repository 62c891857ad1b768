"""Runs a calibration: checks the request, drives a method, saves checkpoints, and warns about the result."""

import hashlib
import json
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, EpiloomError, diagnostic, listing, make_error
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.semantics.overrides import apply_overrides, upstream
from epiloom.inference.checkpoint import load_state, save_state, saved_method
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.log_posterior import LogPosterior
from epiloom.inference.method import FitOptions, Method, NoValidStart, describe_point
from epiloom.inference.method_choice import choose_method, implied_method, method_class
from epiloom.inference.posterior import SAMPLE_DIMS, Fit
from epiloom.inference.predictive_check import confounding, lack_of_fit, prior_conflicts
from epiloom.inference.transforms import UnconstrainedSpace
from epiloom.runtime.results.atomic_write import check_destination
from epiloom.runtime.results.dataset import provenance, version
from epiloom.runtime.simulation.param_values import bad_request
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.request import Request, require_integer, stand_ins, uncertain_params
from epiloom.runtime.simulation.run_errors import warn, warn_all
from epiloom.runtime.simulation.scenario_inputs import ScenarioParams

_SECONDS_BETWEEN_SAVES = 5.0
#: An option of `read` that 0.1.0 did not have.
_NEWER_READ_OPTION = re.compile(r",\s*(values|regroup|rows|missing|skip|weeks|member)\s*=")


def fit(programs: Programs, request: Request, options: FitOptions) -> Fit:
    """Draw from the posterior, and return the `Fit`. `request` comes from `fit_request`.

    It warns if the fit has not converged, has missed a mode, predicts the data badly or had runs that failed.
    """
    model, checkpoint = programs.model, options.checkpoint
    if request.runs > 1:
        raise bad_request("in a fit, `params` must give each param one value")
    likelihood = Likelihood(programs, request)
    likelihood.warn()
    space = parameter_space(likelihood)
    steps, starts = require_integer("steps", options.steps, 10), require_integer("starts", options.starts, 1)
    options = replace(options, steps=steps, starts=starts)
    if checkpoint is not None:
        check_destination(checkpoint)
    resumes = (
        checkpoint is not None and not options.restart and os.path.exists(os.path.expanduser(checkpoint))
    )
    if checkpoint is not None and resumes and not implied_method(likelihood, options)[0]:
        name, reason = saved_method(checkpoint), "the saved fit uses it"
    else:
        name, reason = choose_method(likelihood, space, options)
    method = method_class(name)(likelihood, space, options)
    target, about = method.target, provenance(likelihood.simulation({}, 1))
    identity = {"method": name} | _identity(likelihood, about, method.libraries) | method.identity()
    state = method.initial()
    if checkpoint is not None and resumes:
        state = load_state(checkpoint, identity, state)
        warn(diagnostic("fit-resumed", None, path=checkpoint), model)

    def save(state: Any) -> None:
        """Write the state to the checkpoint file, if there is one."""
        if checkpoint is not None:
            save_state(state, checkpoint, identity)

    with _status_line() as method.show_status:
        try:
            draws = method.draws(_run_method(method, state, save))
        except NoValidStart:
            raise _no_start_error(target, target.tally.proposals) from None
        method.show_status("Predicting the data")
        groups = method.groups(draws)
    for title, values in draws.statistics.items():
        groups["sample_stats"][title] = (SAMPLE_DIMS, values.T)
    from epiloom.inference.convergence import missed_mode

    problems, tally, rival = _convergence_problems(groups["convergence"]), draws.tally, ""
    unconverged = bool(problems) or not draws.is_reliable
    if problems:
        warn(diagnostic("fit-unconverged", None, steps=len(draws.chain), why=problems), model)
    elif draws.modes is not None and (mode := missed_mode(draws.chain[:, :, :-1], draws.modes)) is not None:
        rival = describe_point(space, mode)
        warn(diagnostic("fit-rival", None, place=rival), model)
    warn_all(draws.warnings, model)
    poor_fits = [] if unconverged else list(lack_of_fit(model, groups))
    warn_all(poor_fits, model)
    remarks = [*likelihood.diagnostics(), *draws.warnings, *poor_fits]
    remarks = [warning for warning in remarks if not model.accepts(warning)]
    if tally.faults:
        span, why = _first_failure(target, np.array([tally.first_fault]))
        warn(diagnostic("fit-failed-checks", span, count=tally.faults, of=tally.proposals, first=why), model)
    library = (*method.libraries, "epiloom")[0]
    about |= {
        "method": name,
        "method_reason": reason,
        "scenario": request.scenarios[0],
        "stand_ins": json.dumps(stand_ins(model, request.params)),
        "converged": int(not unconverged),
        "rival_mode": rival,
        "data_warnings": json.dumps({d.code: d.message for d in remarks if d.severity == "warning"}),
        "walkers": draws.chain.shape[1],
        "starts": starts,
        "warm_up_steps": draws.warm_up_steps,
        "steps": len(draws.chain),
        "proposals": tally.proposals,
        "model_runs": tally.runs,
        "faults": tally.faults,
        "inference_library": library,
        "inference_library_version": version(library),
        **draws.attributes,
    }
    from epiloom.inference.computed_params import with_computed_params

    result = Fit(with_computed_params(likelihood, groups), about)
    warn_all([] if unconverged else [*prior_conflicts(model, result), *confounding(result)], model)
    return result


def parameter_space(likelihood: Likelihood) -> UnconstrainedSpace:
    """Return the sampler's space for the estimated params that the request does not set.

    It raises an error for a param that cannot be estimated, and warns of one that is held fixed or that no
    observation depends on.
    """
    spec, request = likelihood.spec, likelihood.request
    if not spec.estimated:
        raise make_error("fit-no-params", None)
    scenario, values = spec.scenarios[request.scenarios[0]], likelihood.values
    time_varying = ScenarioParams("", values, values).changing
    names = [name for name in spec.estimated if name not in request.params]
    for name in spec.estimated:
        if name not in names:
            warn(diagnostic("fit-held", None, name=name), spec)
    for name, value in scenario.overrides:
        if name in names and name not in value.names:
            raise make_error("fit-overridden", value.span, name=name, scenario=scenario.name)
    for name in time_varying.intersection(names):
        raise make_error("fit-changing", spec.definitions[name].span, name=name)
    for declared, axes in [
        *((spec.definitions[name], spec.definitions[name].by) for name in names),
        *((observation, observation.axes) for observation in spec.observations.values()),
    ]:
        for name in {declared.name, *(axis.name for axis in axes)}.intersection(SAMPLE_DIMS):
            raise make_error("fit-name", declared.span, name=name)
    space = UnconstrainedSpace(spec, apply_overrides(spec, request.params.items()), scenario.name, names)
    if not space.size:
        raise make_error("fit-all-held", None)
    informed = space.mask(likelihood.run_reads | likelihood.score_reads)
    for name in names:
        if space.free[name].any() and not informed[space.columns[name]].any():
            warn(diagnostic("fit-unseen", spec.definitions[name].span, name=name), spec)
    warn_all(_left_out_lints(likelihood, names), spec)
    return space


def _left_out_lints(likelihood: Likelihood, names: list[str]) -> Iterator[Diagnostic]:
    """Warn of a walk that the data depend on, or a param in the priors of `names`, that has a `~` but is not fitted."""
    spec, values = likelihood.spec, likelihood.values
    priors = {name: prior for name in names if (prior := spec.params[name].distribution)}
    parents = {name: upstream(values, prior.arguments.values()) for name, prior in priors.items()}
    for name in uncertain_params(spec, likelihood.request):
        param = spec.params[name]
        if name in names or param.distribution is None or values[name] != param.value:
            continue
        if child := next((child for child in parents if name in parents[child]), None):
            yield diagnostic("fit-prior-part-fixed", param.span, name=name, child=child)
        elif param.distribution.family == "walk" and name in likelihood.run_reads | likelihood.score_reads:
            yield diagnostic("fit-walk-fixed", param.span, name=name)


def _identity(likelihood: Likelihood, about: dict[str, Any], libraries: tuple[str, ...]) -> dict[str, str]:
    """Return everything that the draws depend on, as text by name, for comparison with a checkpoint.

    The limit on steps is left out, so that a fit can be continued with a higher one.
    """
    request, written = likelihood.request, json.loads(about["params_set"])
    settings = {
        name: expression_digest(value)
        if any(node.op is Op.INPUT_ARRAY for node in value.walk())
        else written[name]
        for name, value in request.params.items()
    }
    libraries = ("epiloom", "numpy", "numba", "scipy", *libraries)
    return {
        "spec": " ".join(source.digest for source in likelihood.spec.sources),
        "tables": " ".join(use.digest for use in likelihood.spec.tables),
        "params": json.dumps(settings, sort_keys=True),
        "scenario": request.scenarios[0],
        "engine": request.engine,
        "seed": str(request.settings.seed),
        "tolerances": repr((request.settings.rtol, request.settings.atol)),
        "software": " ".join(map(version, libraries)),
    }


def expression_digest(value: Expr) -> str:
    """Return a hash of the data in an expression's nodes, including the contents of its arrays.

    Checkpoints store it, so each node's text must stay as it was in 0.1.0, whatever fields its data have gained.
    """
    digest = hashlib.sha256()
    for node in value.walk():
        text = repr(None if node.op is Op.TIME else node.data)
        if node.op is Op.SERIES:
            knots, values, covers, file = attrgetter("knots", "values", "covers", "file")(node.series)
            # The helper series of an interpolation, which has no file, was hashed as not joined.
            is_joined = node.series.is_joined and bool(file)
            text = f"Series({knots=}, {values=}, {covers=}, {file=}, {is_joined=})"
        if node.op is Op.SPARSE:
            text = repr(
                [each.tolist() for each in attrgetter("rows", "columns", "values")(node.sparse_table)]
            )
        if node.op is Op.READ and node.span and _NEWER_READ_OPTION.search(node.span.text):
            # The text of a long series leaves out most of its values, so it may not show these options' effect.
            text += node.span.text
        digest.update(node.input_array.values.tobytes() if node.op is Op.INPUT_ARRAY else text.encode())
    return digest.hexdigest()


def _run_method(method: Method[Any], state: Any, save: Callable[[Any], None]) -> Any:
    """Advance a method until it has finished, and return its last state.

    The state is saved at the start, every few seconds, and at the end, even after an interruption.
    """
    # Saved at once, so that a file that cannot be written is reported before any work is lost.
    save(state)
    saved, saved_at = state, time.monotonic()
    try:
        while not method.is_finished(state):
            state = method.advance(state)
            if time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES:
                save(state)
                saved, saved_at = state, time.monotonic()
    finally:
        if state is not saved:
            save(state)
    return state


@contextmanager
def _status_line() -> Iterator[Callable[[str], None]]:
    """Yield a function that shows a line of progress on a terminal, and does nothing elsewhere.

    There is no progress bar, since the length of a fit is not known in advance.
    """
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Compiling", total=None)
        yield lambda text: bar.update(task, description=text)


def _convergence_problems(table: Any) -> str:
    """Return the reasons why a fit has not converged, from its `convergence` group, or "" if it has."""
    from epiloom.inference.convergence import MAX_R_HAT, MIN_ESS

    frame, reasons = table.to_dataframe(), []
    high, sizes = frame.r_hat[frame.r_hat > MAX_R_HAT], frame[["ess_bulk", "ess_tail"]].min(axis=1)
    if len(high):
        reasons.append(f"R-hat is above {MAX_R_HAT} for {listing(high.index)}, at up to {high.max():.3f}")
    if len(low := sizes[sizes < MIN_ESS]):
        reasons.append(f"the effective sample size is below {MIN_ESS} for {listing(low.index)}")
    return "; ".join(reasons)


def _first_failure(target: LogPosterior, point: np.ndarray) -> tuple[Span | None, str]:
    """Repeat the run at a `point` where one failed, and return the place and the message of its error."""
    try:
        target.likelihood.checked_record(target.space.params_at(point))
    except EpiloomError as error:
        return error.diagnostics[0].span, error.diagnostics[0].message
    return None, "unknown"


def _no_start_error(target: LogPosterior, count: int) -> EpiloomError:
    """Return the error for a fit that found no possible start in `count` points.

    If an observed value is impossible at the spec's own values, the error names it. If that run fails, its error is
    raised.
    """
    likelihood, space = target.likelihood, target.space
    params = space.params_at(space.declared_point())
    for observed, arguments in likelihood.evaluate_arguments(params, likelihood.checked_record(params)):
        for at in map(tuple, np.argwhere(~np.isfinite(observed.log_densities(arguments)[0]))[:1]):
            values = (np.broadcast_to(argument[0], observed.values.shape)[at] for argument in arguments)
            pairs = zip(observed.distribution.arguments, values, strict=True)
            expected = " and ".join(f"`{name}` is {value:.6g}" for name, value in pairs)
            place = observed.describe(at)
            return make_error("fit-impossible", observed.span, "", count=count, expected=expected, **place)
    return make_error("fit-no-start", None, count=count)
