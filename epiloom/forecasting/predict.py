"""Runs a fitted model past its data, and draws the observations that would follow."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from epiloom.compiler.common.diagnostics import EpiloomError, diagnostic, make_error
from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.ir.expr import Expr
from epiloom.forecasting.dates import TOLERANCE, Cutoff
from epiloom.forecasting.rows import PLACEHOLDER
from epiloom.inference.distributions import draw_values
from epiloom.inference.likelihood import Likelihood, fit_request
from epiloom.inference.particle_filter import ParticleFilter
from epiloom.inference.posterior import Fit
from epiloom.runtime.simulation.driver import Simulation
from epiloom.runtime.simulation.param_values import array_as_expr
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.request import Request
from epiloom.runtime.simulation.run_errors import warn

#: Runs are made this many at a time, to keep memory small.
_BATCH = 512
#: A scenario is compared with the fitted one for this many draws.
_COMPARED_DRAWS = 16
#: Two runs agree if they differ by less than this fraction. The ODE solver's own error is far smaller.
_AGREEMENT = 1e-3


@dataclass(frozen=True, eq=False)
class Predictor:
    """Draws future observations under each scenario.

    Attributes:
        programs: Those of a spec whose observations end with the rows to predict.
        request: Its scenarios are those to forecast.
        fitted: The scenario that the data describe.
        counts: The number of rows to predict, for each observation that has any.
    """

    programs: Programs
    request: Request
    fitted: str
    cutoff: Cutoff
    counts: Mapping[str, int]

    def _likelihood(self, scenario: str) -> Likelihood:
        """Return the likelihood of all the rows under one scenario."""
        request = fit_request(self.programs.model, scenario, self.request.engine)
        own = {"params": self.request.params, "runs": self.request.runs, "settings": self.request.settings}
        return Likelihood(self.programs, replace(request, **own))  # type: ignore[arg-type]

    @property
    def is_random(self) -> bool:
        """Whether the model is random, so that its state at the cutoff must come from a particle filter."""
        return self._likelihood(self.fitted).is_random

    def _params(self, numbers: Mapping[str, Array], runs: slice) -> dict[str, Expr]:
        """Return some of the draws as the params of a request."""
        definitions = self.programs.model.definitions
        return {name: array_as_expr(definitions[name], values[runs]) for name, values in numbers.items()}

    def _past(self, scenario: str, numbers: Mapping[str, Array]) -> dict[str, Array]:
        """Return a scenario's states just before the cutoff, and its likelihoods' arguments at the fitted rows."""
        spec, params = self.programs.model, self._params(numbers, slice(_COMPARED_DRAWS))
        likelihood = self._likelihood(scenario)
        runs = _COMPARED_DRAWS
        simulation, grid, past = likelihood.simulation(params, runs), likelihood.grid, dict[str, Array]()
        if spec.states:
            # A state at a time includes the people who are moved `at` that time, which a scenario may do.
            time = self.cutoff.time - (grid.step if grid.is_fixed_step else 100 * TOLERANCE)
            times = np.array([max(grid.start, time)])
            request = replace(simulation.request, keep=tuple(spec.states), extra={}, times=times)
            past |= Simulation(self.programs, request).collect().values
        records = likelihood.record(simulation, range(runs))
        for observed, arguments in likelihood.evaluate_arguments(params, records):
            name, shape = observed.observation.name, (runs, *observed.values.shape)
            fitted_rows = slice(len(observed.values) - self.counts.get(name, 0))
            past[name] = np.stack([np.broadcast_to(each, shape)[:, fitted_rows] for each in arguments])
        return past

    def require_same_past(self, numbers: Mapping[str, Array]) -> None:
        """Raise an error if a scenario differs from the fitted one before the cutoff.

        `numbers` are draws of the fitted params. If there are none, the spec's values are used.
        """
        spec, agreement = self.programs.model, max(_AGREEMENT, 100 * self.request.settings.rtol)
        others = [name for name in self.request.scenarios if name != self.fitted]
        fitted = self._past(self.fitted, numbers) if others else {}
        for scenario in others:
            for name, values in self._past(scenario, numbers).items():
                noise = 100 * self.request.settings.atol * (name in spec.states)
                if (np.abs(values - fitted[name]) > agreement * np.abs(fitted[name]) + noise).any():
                    fields = {"scenario": scenario, "fitted": self.fitted, "name": name, "date": self.cutoff}
                    start = self.cutoff.describe(self.cutoff.time)
                    key = "forecast-other-state" if name in spec.states else "forecast-other-rows"
                    raise make_error(key, spec.scenarios[scenario].span, "", start=start, **fields)

    def posterior_draws(self, fit: Fit) -> dict[str, Array]:
        """Return one joint draw of the fitted params for each run, in base units, with shape (run, *axes)."""
        posterior, random = fit.groups["posterior"], self._generator(b"draws")
        available = posterior.sizes["chain"] * posterior.sizes["draw"]
        chosen = np.resize(random.permutation(available), self.request.runs)
        return {
            name: each.values.reshape(available, *each.shape[2:])[chosen] * each.attrs["unit_size"]
            for name in self.programs.model.estimated
            if name not in self.request.params and (each := posterior.get(name)) is not None
        }

    def _generator(self, purpose: bytes) -> np.random.Generator:
        """Return a random generator that is independent of whatever else is drawn with the seed."""
        return np.random.default_rng([self.request.settings.seed, *b"forecast", *purpose])

    def draw(self, numbers: Mapping[str, Array], particles: int) -> dict[str, Array]:
        """Return draws of each observation's future rows, with shape (scenario, draw, row, *axes in sorted order).

        `numbers` are the draws of the fitted params, and `particles` is the size of a random model's filter. A draw
        that fails in any scenario is left out of all, with a warning.
        """
        self.require_same_past(numbers)
        by_scenario = [self._draw_scenario(name, numbers, particles) for name in self.request.scenarios]
        values = {name: np.stack([each[name] for each in by_scenario]) for name in self.counts}
        failures = [np.isnan(each).reshape(*each.shape[:2], -1).any(axis=2) for each in values.values()]
        failed = np.any(failures, axis=0)
        if failed.any():
            self._report_failures(failed, numbers)
        return {name: each[:, ~failed.any(axis=0)] for name, each in values.items()}

    def _draw_scenario(self, scenario: str, numbers: Mapping[str, Array], particles: int) -> dict[str, Array]:
        """Return one scenario's draws of each observation, with shape (draw, row, *axes), or NaN where a run fails."""
        likelihood, random = self._likelihood(scenario), self._generator(b"noise")
        particle_filter = _particle_filter(likelihood, particles) if likelihood.is_random else None
        keys = self._generator(b"filters").integers(2**63, size=self.request.runs)
        parts: dict[str, list[Array]] = {name: [] for name in self.counts}
        for first in range(0, self.request.runs, _BATCH):
            runs = min(_BATCH, self.request.runs - first)
            params = self._params(numbers, slice(first, first + runs))
            if particle_filter is None:
                records = likelihood.record(likelihood.simulation(params, runs), range(runs))
            else:
                records = particle_filter.records(params, runs, keys[first : first + runs])
            for observed, arguments in likelihood.evaluate_arguments(params, records):
                if count := self.counts.get(observed.observation.name):
                    observation, shape = observed.observation, (runs, *observed.values.shape)
                    future = [np.broadcast_to(each, shape)[:, -count:] for each in arguments]
                    family, blanks = observation.likelihood.family, observed.values[-count:]
                    parts[observation.name].append(
                        draw_values(family, observation.axes, blanks, future, random)
                    )
        return {name: np.concatenate(batches) for name, batches in parts.items()}

    def _report_failures(self, failed: np.ndarray, numbers: Mapping[str, Array]) -> None:
        """Warn of the draws that failed, given a mask of shape (scenario, draw). If most did, raise an error."""
        scenario, run = np.argwhere(failed)[0]
        count, span, why = (
            failed.any(axis=0).sum(),
            None,
            "the particle filter collapses, or a later check fails",
        )
        try:
            likelihood = self._likelihood(self.request.scenarios[scenario])
            likelihood.checked_record(self._params(numbers, slice(run, run + 1)))
        except EpiloomError as error:
            span, why = error.diagnostics[0].span, error.diagnostics[0].message
        fields = {"count": count, "of": self.request.runs, "first": why}
        if 2 * count > self.request.runs:
            raise make_error("forecast-most-failed", span, "", **fields)
        warn(diagnostic("forecast-some-failed", span, "", **fields), self.programs.model)


def _particle_filter(likelihood: Likelihood, particles: int) -> ParticleFilter:
    """Return a filter that scores only the real data, so that its trajectories run freely after them."""
    known = copy.copy(likelihood)
    known.observed = {
        name: replace(each, values=np.where(each.file_rows == PLACEHOLDER, np.nan, each.values))
        for name, each in likelihood.observed.items()
    }
    return ParticleFilter(known, particles)
