"""The log-likelihood of the param values that a caller gives, for `Model.log_likelihood`.

An optimiser calls it again and again with new numbers for the same params. So the compiled stages of a fit are used,
and kept for the next call. The warnings that depend on the numbers are still found at every call.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from epiloom.compiler.common.diagnostics import EpiloomError
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import Expr, Op, cell_count
from epiloom.compiler.ir.model import Model
from epiloom.compiler.semantics.overrides import upstream
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.log_posterior import LogPosterior
from epiloom.inference.transforms import ParamArrays, UnconstrainedSpace
from epiloom.runtime.simulation.param_display import evaluate_cells
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.request import Request

_MAX_BATCH = 1024  # at a time, to keep memory small
#: The most sets of params whose stages are kept, and the most cells in such a set.
_MOST_KEPT, _MOST_CELLS = 4, 10_000


class _GivenSpace(UnconstrainedSpace):
    """The space whose coordinates are the cells of the `params` themselves. It has no prior.

    `example` is a point at which the runs are set up.
    """

    def __init__(self, spec: Model, params: Mapping[str, Expr], example: Array) -> None:
        self.params, self._example = {name: spec.definitions[name] for name in params}, example
        self.parents, self.order, self.priors = {name: [] for name in params}, list(params), {}
        self.free = {
            name: np.ones([axis.size for axis in each.by], bool) for name, each in self.params.items()
        }
        self._number_coordinates()

    def constrain(self, points: Array) -> tuple[ParamArrays, Array, Array]:
        """Return the params' values at `points` of shape (point, coordinate), and 0 twice for each point."""
        numbers = {
            n: points[:, self.columns[n]].reshape(len(points), *free.shape) for n, free in self.free.items()
        }
        return numbers, np.zeros(len(points)), np.zeros(len(points))

    def declared_point(self) -> Array:
        """Return the example."""
        return self._example

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """Return the example this many times."""
        return np.repeat(self._example, count, axis=0)


def log_likelihood(programs: Programs, request: Request, particles: int | None = None) -> Array:
    """Return the log-likelihood of each run of a request from `fit_request`, or minus infinity where a run fails.

    For a random model, it is the estimate of a filter with this many `particles`.
    """
    points = _points(programs.model, request) if particles is None else None
    key = request.scenarios, request.engine, request.settings, tuple(request.params)
    # It is taken out while in use, so that another thread makes its own.
    target = None if points is None else programs.densities.pop(key, None)
    likelihood = target.likelihood.with_params(request) if target else Likelihood(programs, request)
    likelihood.warn()
    if likelihood.is_random or particles is not None:
        from epiloom.inference.particle_filter import filtered_log_likelihood

        return filtered_log_likelihood(likelihood, particles)
    if points is not None and not _sets_timing(likelihood):
        if target is None:
            target = LogPosterior(likelihood, _GivenSpace(programs.model, request.params, points[:1]), 0)
        scores = target(points)
        # If every run has failed, the simulation below raises any error that stopped them all.
        if np.isfinite(scores).any():
            if len(programs.densities) >= _MOST_KEPT:
                programs.densities.clear()
            programs.densities[key] = target
            _warn_of_early_times(likelihood)
            return scores  # type: ignore[no-any-return]
    simulation, scores = likelihood.simulation({}, request.runs), np.empty(request.runs)
    for runs in _batches(request.runs):
        scores[runs.start : runs.stop] = likelihood.score({}, likelihood.record(simulation, runs), runs.start)
    return np.where(np.isnan(scores), -np.inf, scores)


def _batches(runs: int) -> Iterator[range]:
    """Return the numbers of this many runs, a batch at a time."""
    return (range(first, min(first + _MAX_BATCH, runs)) for first in range(0, runs, _MAX_BATCH))


def _warn_of_early_times(likelihood: Likelihood) -> None:
    """Warn if the params put an `at` before the start. Compiled runs do not, and `warn` checks only the first run."""
    request, program = likelihood.request, likelihood.program
    times = (check.value for check in program.checks if check.key == "before-start")
    if request.runs > 1 and not upstream(likelihood.values, times).isdisjoint(request.params):
        simulation = likelihood.simulation({}, request.runs)
        for runs in _batches(request.runs):
            with suppress(EpiloomError):
                simulation.checked_inputs(program, runs)


def _points(spec: Model, request: Request) -> Array | None:
    """Return the cells of a request's params, with shape (run, cell), or None unless they are a few plain numbers."""
    cells = []
    for name, value in request.params.items():
        param = spec.definitions[name]
        is_plain = not (value.names or value.reads) and all(node.op is not Op.SPARSE for node in value.walk())
        if not is_plain or param.value.value_type != "number" or cell_count(param.by) > _MOST_CELLS:
            return None
        cells.append(np.broadcast_to(evaluate_cells({}, value, param), (request.runs, cell_count(param.by))))
    return np.concatenate(cells, axis=1) if cells else None


def _sets_timing(likelihood: Likelihood) -> bool:
    """Return whether the request's params reach the times of the run or of the observations."""
    return not upstream(likelihood.values, (value for _, value in likelihood.timing)).isdisjoint(
        likelihood.request.params
    )
