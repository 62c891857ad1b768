"""A fit from beginning to end: checks what is asked, runs the sampler, keeps its state, and says how it went."""

import hashlib
import importlib.util
import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from epiloom.compiler.common.diagnostics import EpiloomError, diagnostic, listing, make_error
from epiloom.compiler.ir.expr import Expr, InputArray, Op
from epiloom.compiler.semantics.overrides import apply_overrides
from epiloom.inference.checkpoint import State, load_state, save_state
from epiloom.inference.distributions import FAMILIES
from epiloom.inference.likelihood import Likelihood, fit_request
from epiloom.inference.log_posterior import LogPosterior
from epiloom.inference.posterior import SAMPLE_DIMS, Fit
from epiloom.inference.predictive_check import lack_of_fit
from epiloom.inference.transforms import UnconstrainedSpace
from epiloom.runtime.results.atomic_write import PathLike
from epiloom.runtime.results.dataset import provenance, version
from epiloom.runtime.simulation.driver import Programs
from epiloom.runtime.simulation.param_values import cell_names
from epiloom.runtime.simulation.request import require_integer, stand_ins
from epiloom.runtime.simulation.run_errors import warn
from epiloom.runtime.simulation.scenario_inputs import scenario_params

if TYPE_CHECKING:
    from epiloom.inference.ensemble_sampler import Sampler

STEPS, STARTS = 5000, 4
_SECONDS_BETWEEN_SAVES = 5.0


def fit(
    programs: Programs,
    seed: int = 0,
    *,
    scenario: str | None = None,
    engine: str | None = None,
    params: Any = None,
    steps: int = STEPS,
    walkers: int | None = None,
    starts: int = STARTS,
    checkpoint: PathLike | None = None,
    restart: bool = False,
    threads: int | None = None,
    rtol: float = 1e-6,
    atol: float = 1e-6,
) -> Fit:
    """Samples until it has converged, or has taken `steps` after its warm-up."""
    request = fit_request(
        programs, scenario, engine, params=params, seed=seed, threads=threads, rtol=rtol, atol=atol
    )
    if request.runs > 1:
        raise make_error("bad-request", None, what="in a fit, `params` gives each param one value")
    likelihood = Likelihood(programs, request)
    likelihood.warn()
    space = _space(likelihood)
    # The walkers must span the space, and differential evolution wants two for each coordinate that it moves
    # with a run. It moves half of them at a time, so sixteens fill whole lanes.
    slow = int(space.mask(likelihood.run_reads).sum()) or space.size
    fewest = max(8, space.size + 2, 2 * slow)
    walkers = 16 * -(-fewest // 16) if walkers is None else require_integer("walkers", walkers, fewest)
    steps, starts = require_integer("steps", steps, 10), require_integer("starts", starts, 1)
    for package in ("emcee", "arviz"):
        if importlib.util.find_spec(package) is None:
            raise make_error("fit-not-installed", None, package=package)
    from epiloom.inference.ensemble_sampler import NoStart, Sampler, rival_mode
    from epiloom.inference.inference_data import groups_of

    target, about = LogPosterior(likelihood, space, 8 * walkers), provenance(likelihood.simulation({}, 1))
    identity = _identity(likelihood, about) | {"walkers": str(walkers), "starts": str(starts)}
    state = State() if checkpoint is None or restart else load_state(checkpoint, identity)
    if state.searches:
        warn(diagnostic("fit-resumed", None, path=checkpoint), programs.model)

    def keep(state: State) -> None:
        if checkpoint is not None:
            save_state(state, checkpoint, identity)

    with _status() as tell:
        try:
            state = _finished(Sampler(target, seed, walkers, starts, tell), state, steps, keep)
        except NoStart:
            raise _why_impossible(target, target.tally.proposals) from None
        tell("Predicting the data")
        groups = groups_of(target, np.array(state.chain), seed)
    shortfall, tally, rival = _shortfall(groups["convergence"]), state.tally, ""
    if shortfall:
        warn(diagnostic("fit-unconverged", None, steps=len(state.chain), why=shortfall), programs.model)
    elif (peak := rival_mode(state)) is not None:
        rival = _described(space, peak)
        warn(diagnostic("fit-rival", None, place=rival), programs.model)
    poor = [] if shortfall else list(lack_of_fit(programs.model, groups))
    for each in poor:
        warn(each, programs.model)
    said = (each for each in [*likelihood.diagnostics(), *poor] if not programs.model.accepts(each))
    if tally.faults:
        first = _fault_at(target, np.array([tally.first_fault]))
        span, message = (
            (first.diagnostics[0].span, first.diagnostics[0].message) if first else (None, "unknown")
        )
        warn(
            diagnostic("fit-faults", span, count=tally.faults, of=tally.proposals, first=message),
            programs.model,
        )
    about |= {
        "scenario": request.scenarios[0],
        "stand_ins": json.dumps(stand_ins(programs.model, request.params)),
        "converged": int(not shortfall),
        "rival_mode": rival,
        "data_warnings": json.dumps({each.code: each.message for each in said if each.severity == "warning"}),
        "walkers": walkers,
        "starts": starts,
        "warm_up_steps": state.warm_up_steps,
        "steps": len(state.chain),
        "proposals": tally.proposals,
        "model_runs": tally.runs,
        "faults": tally.faults,
        "inference_library": "emcee",
        "inference_library_version": version("emcee"),
    }
    return Fit(groups, about)


def _space(likelihood: Likelihood) -> UnconstrainedSpace:
    spec, request = likelihood.spec, likelihood.request
    if not spec.estimated:
        raise make_error("fit-no-params", None)
    scenario, values = spec.scenarios[request.scenarios[0]], likelihood.values
    changing, read = (
        scenario_params("", values, values).changing,
        likelihood.run_reads | likelihood.score_reads,
    )
    names = [name for name in spec.estimated if name not in request.params]
    for name in spec.estimated:
        if name not in names:
            warn(diagnostic("fit-held", None, name=name), spec)
    for name, value in scenario.overrides:
        if name in names and name not in value.names:
            raise make_error("fit-overridden", value.span, name=name, scenario=scenario.name)
    for name in changing.intersection(names):
        raise make_error("fit-changing", spec.definitions[name].span, name=name)
    for declared, axes in [
        *((spec.definitions[name], spec.definitions[name].by) for name in names),
        *((each, each.axes) for each in spec.observations.values()),
    ]:
        for name in {declared.name, *(axis.name for axis in axes)}.intersection(SAMPLE_DIMS):
            raise make_error("fit-name", declared.span, name=name)
    space = UnconstrainedSpace(spec, apply_overrides(spec, request.params.items()), scenario.name, names)
    if not space.size:
        raise make_error("fit-all-held", None)
    seen = space.mask(read)
    for name in names:
        if space.free[name].any() and not seen[space.columns[name]].any():
            warn(diagnostic("fit-unseen", spec.definitions[name].span, name=name), spec)
    return space


def _identity(likelihood: Likelihood, about: dict[str, Any]) -> dict[str, str]:
    """All that the draws depend on. The limit on steps is not among it, so a fit can be taken further."""

    def digest(value: Expr) -> str:
        data = (node.data for node in value.walk())
        parts = (d.values.tobytes() if isinstance(d, InputArray) else repr(d).encode() for d in data)
        return hashlib.sha256(b"".join(parts)).hexdigest()

    request, written = likelihood.request, json.loads(about["params_set"])
    settings = {
        name: digest(value) if any(node.op is Op.INPUT_ARRAY for node in value.walk()) else written[name]
        for name, value in request.params.items()
    }
    libraries = ("epiloom", "numpy", "numba", "scipy", "emcee")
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


def _finished(sampler: "Sampler", state: State, steps: int, keep: Callable[[State], None]) -> State:
    # At once, so that a file that cannot be written is found out before any work is lost.
    keep(state)
    kept, when = state, time.monotonic()
    try:
        while not state.converged and len(state.chain) < steps:
            state = sampler.advance(state)
            if time.monotonic() - when > _SECONDS_BETWEEN_SAVES:
                keep(state)
                kept, when = state, time.monotonic()
    finally:
        if state is not kept:
            keep(state)
    return state


@contextmanager
def _status() -> Iterator[Callable[[str], None]]:
    """Shows what the fit is doing on a terminal, and nothing anywhere else. Its length is not known beforehand."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Compiling", total=None)
        yield lambda text: bar.update(task, description=text)


def _shortfall(table: Any) -> str:
    """Why the fit has not converged, or nothing if it has."""
    from epiloom.inference.convergence import LEAST_SIZE, MOST_R_HAT

    frame, reasons = table.to_dataframe(), []
    apart, sizes = frame.r_hat[frame.r_hat > MOST_R_HAT], frame[["ess_bulk", "ess_tail"]].min(axis=1)
    if len(apart):
        reasons.append(f"R-hat is above {MOST_R_HAT} for {listing(apart.index)}, at up to {apart.max():.3f}")
    if len(few := sizes[sizes < LEAST_SIZE]):
        reasons.append(f"the effective sample size is below {LEAST_SIZE} for {listing(few.index)}")
    return "; ".join(reasons)


def _described(space: UnconstrainedSpace, point: np.ndarray) -> str:
    numbers = space.numbers(point[np.newaxis])[0]
    return ", ".join(
        f"{cell} = {value / (param.unit.scale if param.unit else 1):.4g}"
        for name, param in space.params.items()
        for cell, value in zip(cell_names(param), numbers[name].ravel(), strict=True)
    )


def _fault_at(target: LogPosterior, point: np.ndarray) -> EpiloomError | None:
    try:
        target.likelihood.raise_fault(target.space.given(target.space.numbers(point)[0]))
    except EpiloomError as error:
        return error
    return None


def _why_impossible(target: LogPosterior, count: int) -> EpiloomError:
    likelihood, space = target.likelihood, target.space
    params = space.given(space.numbers(space.own_point())[0])
    for observed, arguments in likelihood.expected(params, likelihood.raise_fault(params)):
        impossible = np.argwhere(~np.isfinite(likelihood.pointwise(observed, arguments)[0]))
        for at in map(tuple, impossible[:1]):
            names = FAMILIES[observed.observation.likelihood.family].arguments
            found = (np.broadcast_to(each[0], observed.values.shape)[at] for each in arguments)
            expected = " and ".join(
                f"`{name}` is {value:.6g}" for name, value in zip(names, found, strict=True)
            )
            span = observed.observation.span
            return make_error(
                "fit-impossible", span, "", count=count, expected=expected, **observed.describe(at)
            )
    return make_error("fit-no-start", None, count=count)
