"""The Python interface: load a spec, then run it or analyse it.

Each method lists all its arguments, so that `help()` and editors show them, and passes on those that methods
share as one `RunOptions`. The analyses are imported when first used, which keeps start-up fast.
"""

import inspect
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epiloom.analysis import comparators
from epiloom.analysis.options import RunOptions
from epiloom.compiler.common.diagnostics import Diagnostic, make_error
from epiloom.compiler.common.source import Source
from epiloom.compiler.pipeline import check
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.scope import TableFiles
from epiloom.compiler.syntax.loader import find_spec, source_from_text
from epiloom.export.stages import stage_text
from epiloom.runtime.results.dataset import to_dataset
from epiloom.runtime.results.lazy_results import open_results
from epiloom.runtime.results.streaming import QUANTILES, StreamingSummary, write_while_streaming
from epiloom.runtime.simulation.driver import Simulation
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.progress import progress_bar
from epiloom.runtime.simulation.request import Names, Request, make_request
from epiloom.runtime.simulation.request_warnings import request_warnings
from epiloom.runtime.simulation.run_errors import warn_all
from epiloom.runtime.tables import FileReader

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    import xarray as xr

    from epiloom.analysis.cea import CEAResult
    from epiloom.analysis.dsa import DSAResult
    from epiloom.analysis.psa import PSAResult
    from epiloom.analysis.sweep import SweepResult
    from epiloom.analysis.verification import VerificationResult
    from epiloom.forecasting.backtest import Backtest
    from epiloom.forecasting.forecast import Forecast
    from epiloom.inference.posterior import Fit

OptionalPath = str | os.PathLike[str] | None


def load(spec: str | os.PathLike[str], data: OptionalPath = None) -> "Model":
    """Parse and check a spec, and return it as a model. The model is compiled when it is first run.

    The spec's warnings are raised as `EpiloomWarning`, and kept in `Model.warnings`.

    Args:
        spec: The path of a spec file, or the name of a bundled spec such as `"sir"`.
        data: A folder in which to look for tables, before the folder of the spec.

    Returns:
        The checked model.

    Raises:
        SpecError: If the spec has errors.
        DataError: If a table that the spec reads is missing or not valid.
    """
    return _load_source(find_spec(spec), data)


def loads(text: str, data: OptionalPath = None) -> "Model":
    """Parse and check the text of a spec, and return it as a model.

    The spec's warnings are raised as `EpiloomWarning`, and kept in `Model.warnings`.

    Args:
        text: The text of the spec.
        data: A folder in which to look for tables, before the working folder.

    Returns:
        The checked model.

    Raises:
        SpecError: If the spec has errors.
        DataError: If a table that the spec reads is missing or not valid.
    """
    return _load_source(source_from_text(text, "<spec>"), data)


def _load_source(source: Source, data: OptionalPath) -> "Model":
    """Check a source with its tables, raise its warnings, and return the model."""
    folder = None if data is None else Path(os.path.expanduser(data))
    if folder is not None and not os.path.isdir(folder):
        raise make_error("no-data-folder", None, folder=folder)
    spec = check(source, TableFiles(FileReader(), folder))
    warn_all(spec.warnings, spec)
    return Model(spec)


def _fit_spec(spec: CheckedModel, arguments: Mapping[str, Any]) -> "Fit":
    """Fit another form of a spec, with those of the arguments that `Model.fit` takes."""
    names = inspect.signature(Model.fit).parameters.keys() - {"self", "until", "known"}
    return Model(spec).fit(**{name: arguments[name] for name in names & arguments.keys()})


class Model:
    """A checked spec, with methods that run it and analyse it. `load` and `loads` make one.

    Args:
        spec: The compiler's checked model.

    Attributes:
        spec: The compiler's checked model, with its states, flows, params and so on.
        programs: The compiled programs of the model, which are built on demand and then reused.
    """

    def __init__(self, spec: CheckedModel) -> None:
        self.spec = spec
        self.programs = Programs(spec)

    @property
    def title(self) -> str:
        """The title that the spec gives the model."""
        return self.spec.title

    @property
    def scenarios(self) -> list[str]:
        """The names of the scenarios, in the order of the spec."""
        return list(self.spec.scenarios)

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """The warnings that were found when the spec was checked."""
        return self.spec.warnings

    def __repr__(self) -> str:
        return f"<Model {self.title!r}: {len(self.spec.states)} states, {len(self.spec.flows)} flows>"

    def simulation(self, request: Request) -> Simulation:
        """Prepare a simulation without running it, and raise the warnings that follow from the request.

        This is a low-level method. Most callers need `run`.

        Args:
            request: A validated request, from `epiloom.runtime.simulation.request.make_request`.

        Returns:
            The simulation, ready to run.
        """
        warn_all(request_warnings(self.spec, request), self.spec)
        return Simulation(self.programs, request)

    def run(
        self,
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
    ) -> "xr.Dataset":
        """Run the scenarios, and return their trajectories.

        Args:
            scenarios: The name of a scenario, or a list of names. By default, all scenarios.
            engine: `"ode"`, `"discrete"`, `"stochastic"` or `"exact"`. By default, the engine that the spec
                names.
            params: Values that replace those in the spec. A dict maps the name of a param to text as a spec would
                write it, to a plain number in the unit of its declaration, to values by label, or to an array
                with one value for each run. A DataFrame gives one run for each row.
            runs: The number of runs of each scenario.
            seed: The seed of all random numbers.
            keep: The states, flows, outputs and weights to report. By default, the outputs (or, if the spec has
                none, the states and flows), and the weights with their totals.
            threads: The number of threads. By default, one for each core.
            rtol: The relative tolerance of the ODE solver.
            atol: The absolute tolerance of the ODE solver, in people.
            scheduler: A Dask client, or the address of a Dask scheduler, to which the runs are sent.
            posterior: A result of `fit`, or the path of its file. Each run takes one joint draw of the fitted
                params, except those that `params` sets.

        Returns:
            A dataset with a variable for each kept name. Its dimensions are `scenario`, `run`, `time` and then
            the strata of that variable.

        Raises:
            EpiloomError: If an argument is not valid.
            RunError: If a check fails during a run, for example because a rate is negative.
        """
        return self.collect(RunOptions.from_arguments(locals()).request(self.spec))

    def _trajectory_simulation(self, request: Request, flows_by_row: bool = True) -> Simulation:
        """Prepare a simulation, and issue the warnings about the request and about uneven output intervals.

        `flows_by_row` is false if the caller only sums each flow over the intervals, so that their lengths do not
        matter to it.
        """
        simulation = self.simulation(request)
        warn_all(simulation.uneven_output_warnings(flows_by_row), self.spec)
        return simulation

    def collect(self, request: Request) -> "xr.Dataset":
        """Run a request, and return all its results at once.

        This is a low-level method. Most callers need `run`.

        Args:
            request: A validated request, from `epiloom.runtime.simulation.request.make_request`.

        Returns:
            The same dataset as `run` returns.
        """
        simulation = self._trajectory_simulation(request)
        with progress_bar("Running") as progress:
            return to_dataset(simulation, simulation.collect(progress))

    def stream(self, request: Request, flows_by_row: bool = True) -> Iterator["xr.Dataset"]:
        """Run a request, and yield its results in chunks, so that they need not all fit in memory.

        This is a low-level method. Most callers need `summarise` or `run_to`.

        Args:
            request: A validated request, from `epiloom.runtime.simulation.request.make_request`.
            flows_by_row: Whether the caller reads flows for each output interval. False turns off the warning
                that the intervals are uneven, which does not matter to a caller that sums them.

        Yields:
            Datasets as `run` returns them, each with some runs of some scenarios.
        """
        simulation = self._trajectory_simulation(request, flows_by_row)
        with progress_bar("Running") as progress:
            for chunk in simulation.chunks(progress):
                yield to_dataset(simulation, chunk)

    def summarise(
        self,
        quantiles: Sequence[float] = QUANTILES,
        *,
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
    ) -> "xr.Dataset":
        """Run the scenarios, and return the mean, standard deviation and quantiles over the runs.

        The runs are not kept, so any number of them fits in little memory.

        Args:
            quantiles: The quantiles to report, each between 0 and 1.
            scenarios: The name of a scenario, or a list of names. By default, all scenarios.
            engine: `"ode"`, `"discrete"`, `"stochastic"` or `"exact"`. By default, the engine that the spec
                names.
            params: Values that replace those in the spec, in the forms that `run` takes.
            runs: The number of runs of each scenario.
            seed: The seed of all random numbers.
            keep: The states, flows, outputs and weights to report, as for `run`.
            threads: The number of threads. By default, one for each core.
            rtol: The relative tolerance of the ODE solver.
            atol: The absolute tolerance of the ODE solver, in people.
            scheduler: A Dask client, or the address of a Dask scheduler, to which the runs are sent.
            posterior: A result of `fit`, or the path of its file. Each run takes one joint draw of the fitted
                params, except those that `params` sets.

        Returns:
            A dataset with a variable for each kept name. Its dimensions are `scenario`, `statistic`, `time` and
            then the strata of that variable.
        """
        request = RunOptions.from_arguments(locals()).request(self.spec)
        summary = StreamingSummary(request.scenarios, request.runs, quantiles)
        for chunk in self.stream(request):
            summary.add(chunk)
        return summary.result()

    def run_to(
        self,
        path: str | os.PathLike[str],
        *,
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
    ) -> "xr.Dataset":
        """Run the scenarios, and write the runs to a NetCDF file as they finish.

        Use it in place of `run` when the results do not fit in memory.

        Args:
            path: The file to write. Its name must end in `.nc`.
            scenarios: The name of a scenario, or a list of names. By default, all scenarios.
            engine: `"ode"`, `"discrete"`, `"stochastic"` or `"exact"`. By default, the engine that the spec
                names.
            params: Values that replace those in the spec, in the forms that `run` takes.
            runs: The number of runs of each scenario.
            seed: The seed of all random numbers.
            keep: The states, flows, outputs and weights to report, as for `run`.
            threads: The number of threads. By default, one for each core.
            rtol: The relative tolerance of the ODE solver.
            atol: The absolute tolerance of the ODE solver, in people.
            scheduler: A Dask client, or the address of a Dask scheduler, to which the runs are sent.
            posterior: A result of `fit`, or the path of its file. Each run takes one joint draw of the fitted
                params, except those that `params` sets.

        Returns:
            The same dataset as `run` returns, opened lazily from the file. It keeps its values if a later
                `run_to` replaces the file.
        """
        request = RunOptions.from_arguments(locals()).request(self.spec)
        for _ in write_while_streaming(self.stream(request), path, request.scenarios, request.runs):
            pass
        return open_results(path)

    def verify(
        self,
        scenarios: Names = None,
        engine: str | None = None,
        params: Any = None,
        runs: int | None = None,
        seed: int = 0,
        keep: Names = None,
        threads: int | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-6,
        threshold: float = 0.01,
    ) -> "VerificationResult":
        """Check that the results do not depend on the step, the tolerance or the engine.

        The model is run as the arguments describe, and then again at half the step, at a tighter tolerance and on
        each other engine.

        Args:
            scenarios: The name of a scenario, or a list of names. By default, all scenarios.
            engine: `"ode"`, `"discrete"`, `"stochastic"` or `"exact"`. By default, the engine that the spec
                names.
            params: Values that replace those in the spec, in the forms that `run` takes, but with one value for
                each param.
            runs: The number of runs on a random engine, at least 2. By default 200, or fewer for a large model.
            seed: The seed of all random numbers.
            keep: The states, flows, outputs and weights to report, as for `run`.
            threads: The number of threads. By default, one for each core.
            rtol: The relative tolerance of the ODE solver.
            atol: The absolute tolerance of the ODE solver, in people.
            threshold: The largest relative change that passes, as a fraction. A larger change raises an
                `EpiloomWarning` if it shows a numerical error.

        Returns:
            How far each result changes in each check, with the warnings and a verdict.
        """
        from epiloom.analysis.verification import verify

        request = replace(RunOptions.from_arguments(locals()), runs=1).request(self.spec)
        request = replace(request, scenarios=comparators.with_comparators(self.spec, request.scenarios))
        return verify(self.simulation(request), runs, threshold)

    def cea(
        self,
        against: str | None = None,
        costs: Names = None,
        *,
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
    ) -> "pd.DataFrame":
        """Return the cost-effectiveness table: the cost, health, dominance status and ICER of each scenario.

        Over several runs, each ICER is a ratio of means. `appraise` gives this table together with further
        results.

        Args:
            against: The comparator: each scenario is compared with this one alone. By default, the comparators
                are those that the spec names.
            costs: The names of the `cost` lines to count. By default, all of them.
            scenarios: The name of a scenario, or a list of names. By default, all scenarios.
            engine: `"ode"`, `"discrete"`, `"stochastic"` or `"exact"`. By default, the engine that the spec
                names.
            params: Values that replace those in the spec, in the forms that `run` takes.
            runs: The number of runs of each scenario.
            seed: The seed of all random numbers.
            keep: The outputs, states and flows to report beside the totals of cost and health. By default, all
                outputs.
            threads: The number of threads. By default, one for each core.
            rtol: The relative tolerance of the ODE solver.
            atol: The absolute tolerance of the ODE solver, in people.
            scheduler: A Dask client, or the address of a Dask scheduler, to which the runs are sent.
            posterior: A result of `fit`, or the path of its file. Each run takes one joint draw of the fitted
                params, except those that `params` sets.

        Returns:
            A table with a row for each scenario, cheapest first.

        Raises:
            SpecError: If the spec has no `cost`, or has neither `daly` nor `qaly`.
        """
        from epiloom.analysis.final_values import final_dataset

        results = final_dataset(self.programs, RunOptions.from_arguments(locals()))
        return comparators.cea_table(self.spec, results, against, costs)

    def endings(
        self,
        against: str | None = None,
        *,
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
    ) -> "xr.Dataset":
        """Return the final outcomes of the scenarios and their comparators: outputs, weights and totals.

        The values cover the `evaluate` window, or the whole run if the spec has none.

        Args:
            against: The comparator: each scenario is compared with this one alone. By default, the comparators
                are those that the spec names.
            scenarios: The name of a scenario, or a list of names. By default, all scenarios.
            engine: `"ode"`, `"discrete"`, `"stochastic"` or `"exact"`. By default, the engine that the spec
                names.
            params: Values that replace those in the spec, in the forms that `run` takes.
            runs: The number of runs of each scenario.
            seed: The seed of all random numbers.
            keep: The outputs, states and flows to report beside the totals of cost and health. By default, all
                outputs.
            threads: The number of threads. By default, one for each core.
            rtol: The relative tolerance of the ODE solver.
            atol: The absolute tolerance of the ODE solver, in people.
            scheduler: A Dask client, or the address of a Dask scheduler, to which the runs are sent.
            posterior: A result of `fit`, or the path of its file. Each run takes one joint draw of the fitted
                params, except those that `params` sets.

        Returns:
            A dataset as `run` returns it, but with one output time. The attribute `period` of an output says what
            its value covers: `"window"`, `"arrivals"` (those who entered a state during the window), `"close"`
            (the end of the window), `"since_start"` or `"last_row"` (the last output interval).

        Raises:
            SpecError: If the spec has no `cost`, or has neither `daly` nor `qaly`.
        """
        from epiloom.analysis.final_values import final_dataset

        return final_dataset(self.programs, RunOptions.from_arguments(locals()))

    def log_likelihood(
        self,
        params: Any = None,
        scenario: str | None = None,
        engine: str | None = None,
        threads: int | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-6,
        *,
        particles: int | None = None,
        seed: int = 0,
    ) -> "np.ndarray":
        """Return the log-likelihood of the spec's observations for each parameter set.

        For a model with a random engine or a `random` input, it is the estimate of a particle filter.

        Args:
            params: Values that replace those in the spec, in the forms that `run` takes.
            scenario: The scenario that the observations describe. It is needed if the spec has several.
            engine: The engine to use in place of the spec's.
            threads: The number of threads. By default, one for each core.
            rtol: The relative tolerance of the ODE solver.
            atol: The absolute tolerance of the ODE solver, in people.
            particles: The number of particles of the filter. By default 10,000.
            seed: The seed of the filter's random numbers.

        Returns:
            An array with one value for each run that `params` describes. The value is minus infinity for a run in
            which a runtime check fails, or whose filter collapses.
        """
        from epiloom.inference.likelihood import fit_request
        from epiloom.inference.log_likelihood import log_likelihood

        request = fit_request(
            self.spec, scenario, engine, params=params, seed=seed, threads=threads, rtol=rtol, atol=atol
        )
        return log_likelihood(self.programs, request, particles)

    def filter(
        self,
        params: Any = None,
        *,
        runs: int = 1,
        particles: int = 1000,
        seed: int = 0,
        keep: Names = None,
        scenario: str | None = None,
        engine: str | None = None,
        threads: int | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-6,
    ) -> "xr.Dataset":
        """Return trajectories of a random model that agree with its observations, each from a particle filter.

        Args:
            params: Values that replace those in the spec, in the forms that `run` takes.
            runs: The number of trajectories. Each comes from a filter of its own, so they are independent.
            particles: The number of particles of each filter.
            seed: The seed of all random numbers.
            keep: The names to report, as for `run`.
            scenario: The scenario that the observations describe. It is needed if the spec has several.
            engine: The engine to use in place of the spec's.
            threads: The number of threads. By default, one for each core.
            rtol: The relative tolerance of the ODE solver.
            atol: The absolute tolerance of the ODE solver, in people.

        Returns:
            The dataset that `run` gives, with each filter's estimate of the log-likelihood as the coordinate
            `log_likelihood`. After the last row of data, a trajectory runs freely. A run whose filter collapses is NaN.
        """
        from epiloom.inference.filtered_results import filtered_dataset
        from epiloom.inference.likelihood import fit_request

        settings = {"seed": seed, "threads": threads, "rtol": rtol, "atol": atol}
        request = fit_request(self.spec, scenario, engine, params=params, runs=runs, **settings)
        return filtered_dataset(self.programs, request, particles, keep)

    def fit(
        self,
        seed: int = 0,
        *,
        scenario: str | None = None,
        engine: str | None = None,
        params: Any = None,
        until: Any = None,
        known: Names = None,
        method: str | None = None,
        steps: int = 5000,
        walkers: int | None = None,
        chains: int | None = None,
        starts: int = 4,
        particles: int | None = None,
        checkpoint: OptionalPath = None,
        restart: bool = False,
        threads: int | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-6,
    ) -> "Fit":
        """Calibrate the model: draw from the posterior of the params that `estimate` names, by MCMC.

        It needs the optional dependencies `epiloom[fit]`.

        Args:
            seed: The seed of all random numbers.
            scenario: The scenario that the observations describe. It is needed if the spec has several.
            engine: The engine to use in place of the spec's.
            params: Values that replace those in the spec, in the forms that `run` takes, but with one value for
                each param.
            until: The last day of the data to use, or a time if the spec has no dates. Later rows of observations
                and of time series are held back.
            known: With `until`, the params whose tables were known in advance, so that their later rows are used.
            method: `"ensemble"`, `"nuts"`, `"laplace"` or `"particle"`. By default Epiloom chooses one, and
                `Fit.about` says which and why.
            steps: The largest number of steps to take after the warm-up. Sampling stops earlier once it has
                converged.
            walkers: The number of walkers of the ensemble sampler. By default 16, or more if many values are
                estimated.
            chains: The number of chains of the method `nuts`. By default 8.
            starts: The number of separate searches for the posterior mode.
            particles: The number of particles, for the method `particle`. By default it chooses the number.
            checkpoint: A file in which the fit saves its state, and from which it resumes.
            restart: Whether to ignore the state saved in `checkpoint`, and start again.
            threads: The number of threads. By default, one for each core.
            rtol: The relative tolerance of the ODE solver.
            atol: The absolute tolerance of the ODE solver, in people.

        Returns:
            The posterior draws, with their summary and convergence diagnostics. Other methods take it as
            `posterior`.
        """
        if until is not None or known:
            arguments = dict(locals())
            from epiloom.forecasting.requests import fit_until

            return fit_until(self.programs, arguments, _fit_spec)
        from epiloom.inference.fit import fit
        from epiloom.inference.likelihood import fit_request
        from epiloom.inference.method import FitOptions

        request = fit_request(
            self.spec, scenario, engine, params=params, seed=seed, threads=threads, rtol=rtol, atol=atol
        )
        options = FitOptions(
            method=method,
            particles=particles,
            steps=steps,
            walkers=walkers,
            chains=chains,
            starts=starts,
            checkpoint=checkpoint,
            restart=restart,
        )
        return fit(self.programs, request, options)

    def forecast(
        self,
        date: Any,
        horizon: Any,
        *,
        scenarios: Names = None,
        fitted_scenario: str | None = None,
        engine: str | None = None,
        params: Any = None,
        known: Names = None,
        draws: int = 2000,
        seed: int = 0,
        method: str | None = None,
        steps: int = 5000,
        walkers: int | None = None,
        chains: int | None = None,
        starts: int = 4,
        particles: int | None = None,
        checkpoint: OptionalPath = None,
        restart: bool = False,
        threads: int | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-6,
    ) -> "Forecast":
        """Fit the model to its data up to a date, and forecast its observations, with their noise.

        Args:
            date: The last day of the data to use, or a time if the spec has no dates. A param called
                `forecast_date` is set to it.
            horizon: How far to forecast, as text such as `"4 weeks"` or as a timedelta.
            scenarios: The name of a scenario, or a list of names. By default, all scenarios.
            fitted_scenario: The scenario that the data describe. By default, the spec's first.
            engine: The engine, as for `fit`.
            params: Values that replace those in the spec, as for `fit`.
            known: The params whose tables were known in advance. The later rows of other series are held back.
            draws: The number of trajectories of each scenario.
            seed: The seed of all random numbers.
            method: The method of fitting, as for `fit`.
            steps: The largest number of the sampler's steps, as for `fit`.
            walkers: The number of walkers, as for `fit`.
            chains: The number of chains, as for `fit`.
            starts: The number of searches for the posterior mode, as for `fit`.
            particles: The number of particles for a random model, as for `fit`.
            checkpoint: A file in which the fit saves its state, and from which it resumes.
            restart: Whether to ignore what is saved in `checkpoint`, and start again.
            threads: The number of threads. By default, one for each core.
            rtol: The relative tolerance of the ODE solver.
            atol: The absolute tolerance of the ODE solver, in people.

        Returns:
            The quantiles and the draws of each observation, and the fit.

        Raises:
            SpecError: If the spec ends before the forecast does, or a scenario changes the fitted past.
        """
        arguments = dict(locals())
        from epiloom.forecasting.requests import run_forecast

        return run_forecast(self.programs, arguments, _fit_spec)

    def backtest(
        self,
        first: Any,
        horizon: Any,
        *,
        last: Any = None,
        every: Any = None,
        scenario: str | None = None,
        engine: str | None = None,
        params: Any = None,
        known: Names = None,
        draws: int = 2000,
        seed: int = 0,
        method: str | None = None,
        steps: int = 5000,
        walkers: int | None = None,
        chains: int | None = None,
        starts: int = 4,
        particles: int | None = None,
        checkpoint: OptionalPath = None,
        restart: bool = False,
        threads: int | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-6,
    ) -> "Backtest":
        """Forecast from each of a series of past dates, and score the forecasts against a last-value baseline.

        Args:
            first: The first date to forecast from, or a time if the spec has no dates.
            horizon: How far to forecast, as text such as `"4 weeks"` or as a timedelta.
            last: The last date to forecast from. By default, the last that has later data.
            every: The time between the dates. By default, that between the rows of the data.
            scenario: The scenario that the data describe. By default, the spec's first.
            engine: The engine, as for `fit`.
            params: Values that replace those in the spec, as for `fit`.
            known: The params whose tables were known in advance. The later rows of other series are held back.
            draws: The number of trajectories of each scenario.
            seed: The seed of all random numbers.
            method: The method of fitting, as for `fit`.
            steps: The largest number of the sampler's steps, as for `fit`.
            walkers: The number of walkers, as for `fit`.
            chains: The number of chains, as for `fit`.
            starts: The number of searches for the posterior mode, as for `fit`.
            particles: The number of particles for a random model, as for `fit`.
            checkpoint: A file in which the back-test saves each finished date, and from which it resumes.
            restart: Whether to ignore what is saved in `checkpoint`, and start again.
            threads: The number of threads. By default, one for each core.
            rtol: The relative tolerance of the ODE solver.
            atol: The absolute tolerance of the ODE solver, in people.

        Returns:
            The forecasts, with their weighted interval scores and coverage by horizon.
        """
        arguments = dict(locals())
        from epiloom.forecasting.requests import run_backtest

        return run_backtest(self.programs, arguments, _fit_spec)

    def appraise(
        self,
        against: str | None = None,
        costs: Names = None,
        *,
        scenarios: Names = None,
        engine: str | None = None,
        params: Any = None,
        runs: int | None = None,
        seed: int = 0,
        keep: Names = None,
        threads: int | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-6,
        scheduler: Any = None,
        posterior: Any = None,
        draws: int = 1000,
    ) -> "CEAResult":
        """Run the base-case cost-effectiveness analysis.

        Args:
            against: The comparator: each scenario is compared with this one alone. By default, the comparators
                are those that the spec names.
            costs: The names of the `cost` lines to count. By default, all of them.
            scenarios: The name of a scenario, or a list of names. By default, all scenarios.
            engine: `"ode"`, `"discrete"`, `"stochastic"` or `"exact"`. By default, the engine that the spec
                names.
            params: Values that replace those in the spec, in the forms that `run` takes.
            runs: With a random engine, the number of runs to average for each parameter set. By default, 1.
            seed: The seed of all random numbers.
            keep: The outputs, states and flows to report beside the totals of cost and health. By default, all
                outputs.
            threads: The number of threads. By default, one for each core.
            rtol: The relative tolerance of the ODE solver.
            atol: The absolute tolerance of the ODE solver, in people.
            scheduler: A Dask client, or the address of a Dask scheduler, to which the runs are sent.
            posterior: A result of `fit`, or the path of its file. The results are then means over its draws.
            draws: The number of draws to take from `posterior`. Without one, it is ignored.

        Returns:
            The table that `cea` returns, together with outputs averted, net benefit, and cost by line and by
            year.

        Raises:
            SpecError: If the spec has no `cost`, or has neither `daly` nor `qaly`.
        """
        from epiloom.analysis.cea import run_cea

        return run_cea(self.programs, RunOptions.from_arguments(locals()), draws)

    def psa(
        self,
        draws: int = 1000,
        seed: int = 0,
        params: Any = None,
        posterior: Any = None,
        *,
        against: str | None = None,
        costs: Names = None,
        curves: bool | None = None,
        scenarios: Names = None,
        engine: str | None = None,
        runs: int | None = None,
        keep: Names = None,
        threads: int | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-6,
        scheduler: Any = None,
    ) -> "PSAResult":
        """Run a probabilistic sensitivity analysis.

        Each param that has a distribution (`~`) is drawn, and every scenario is run on the same draws.

        Args:
            draws: The number of parameter sets to draw.
            seed: The seed of all random numbers.
            params: Values that replace those in the spec, in the forms that `run` takes, with one value or one
                for each draw. These params are not drawn.
            posterior: A result of `fit`, or the path of its file. It gives joint draws of the fitted params.
            against: The comparator: each scenario is compared with this one alone. By default, the comparators
                are those that the spec names.
            costs: The names of the `cost` lines to count. By default, all of them.
            curves: Whether to keep the outputs over time. By default, they are kept only for a spec without costs
                and health, and only if all draws have the same output times.
            scenarios: The name of a scenario, or a list of names. By default, all scenarios.
            engine: `"ode"`, `"discrete"`, `"stochastic"` or `"exact"`. By default, the engine that the spec
                names.
            runs: With a random engine, the number of runs to average for each draw. By default, 10.
            keep: The outputs, states and flows to report beside the totals of cost and health. By default, all
                outputs.
            threads: The number of threads. By default, one for each core.
            rtol: The relative tolerance of the ODE solver.
            atol: The absolute tolerance of the ODE solver, in people.
            scheduler: A Dask client, or the address of a Dask scheduler, to which the runs are sent.

        Returns:
            The outcomes of each draw, with methods for intervals, acceptability curves and the value of
            information.
        """
        from epiloom.analysis.psa import run_psa

        return run_psa(self.programs, RunOptions.from_arguments(locals()), draws, curves)

    def dsa(
        self,
        vary: Any = None,
        outcome: str | None = None,
        wtp: float | None = None,
        *,
        against: str | None = None,
        costs: Names = None,
        scenarios: Names = None,
        engine: str | None = None,
        params: Any = None,
        runs: int | None = None,
        seed: int = 0,
        keep: Names = None,
        threads: int | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-6,
        scheduler: Any = None,
        posterior: Any = None,
    ) -> "DSAResult":
        """Run a one-way deterministic sensitivity analysis.

        Each param in turn is set to its low and its high bound, while the others keep their base-case values.

        Args:
            vary: A list of params, or a dict that maps each to a low and a high bound. By default, every param
                that has a `range`; if none has, every param that has a distribution, over its central 95%.
            outcome: What to measure: `"icer"`, `"net_benefit"`, `"incremental_cost"`, an output such as
                `"deaths"`, or a difference such as `"deaths_averted"`. By default, the ICER, or the first output
                if there is no ICER.
            wtp: The willingness to pay for one DALY or QALY. If it is given, the analysis also finds the values
                at which another scenario becomes the best.
            against: The comparator. By default, the one that the spec names for the scenarios, or else its first
                scenario.
            costs: The names of the `cost` lines to count. By default, all of them.
            scenarios: The scenarios to choose between. The outcome is that of the first one that is not the
                comparator. By default, the first group that shares a comparator, or its first two scenarios if it
                has more than five.
            engine: `"ode"`, `"discrete"`, `"stochastic"` or `"exact"`. By default, the engine that the spec
                names.
            params: Values that replace those in the spec, in the forms that `run` takes, but with one value for
                each param.
            runs: With a random engine, the number of runs to average for each parameter set. By default, 50.
            seed: The seed of all random numbers.
            keep: The outputs, states and flows to report beside the totals of cost and health. By default, all
                outputs.
            threads: The number of threads. By default, one for each core.
            rtol: The relative tolerance of the ODE solver.
            atol: The absolute tolerance of the ODE solver, in people.
            scheduler: A Dask client, or the address of a Dask scheduler, to which the runs are sent.
            posterior: A result of `fit`, or the path of its file. One joint draw of the fitted params becomes the
                base case.

        Returns:
            The outcome at the bounds of each param, and the values at which the decision changes.
        """
        from epiloom.analysis.dsa import run_dsa

        return run_dsa(self.programs, RunOptions.from_arguments(locals()), vary, outcome, wtp)

    def sweep(
        self,
        vary: Any,
        outcome: str | None = None,
        wtp: float | None = None,
        *,
        against: str | None = None,
        costs: Names = None,
        scenarios: Names = None,
        engine: str | None = None,
        params: Any = None,
        runs: int | None = None,
        seed: int = 0,
        keep: Names = None,
        threads: int | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-6,
        scheduler: Any = None,
        posterior: Any = None,
    ) -> "SweepResult":
        """Run the scenarios at every combination of the values of one to three params.

        Args:
            vary: A dict with one to three entries, each of which maps a param, or one cell of it, to a list of
                values. For params that change together, the key is a tuple of names and each value is a tuple.
            outcome: What to measure: `"icer"`, `"net_benefit"`, `"incremental_cost"`, an output such as
                `"deaths"`, or a difference such as `"deaths_averted"`. By default, the ICER, or the first output
                if there is no ICER.
            wtp: The willingness to pay for one DALY or QALY. Net benefit needs it.
            against: The comparator. By default, the one that the spec names for the scenarios, or else its first
                scenario.
            costs: The names of the `cost` lines to count. By default, all of them.
            scenarios: The scenarios to run, which must share a comparator. By default, the first comparator and
                the first scenario that is compared with it.
            engine: `"ode"`, `"discrete"`, `"stochastic"` or `"exact"`. By default, the engine that the spec
                names.
            params: Values that replace those in the spec, in the forms that `run` takes, but with one value for
                each param.
            runs: With a random engine, the number of runs to average for each parameter set. By default, 50.
            seed: The seed of all random numbers.
            keep: The outputs, states and flows to report beside the totals of cost and health. By default, all
                outputs.
            threads: The number of threads. By default, one for each core.
            rtol: The relative tolerance of the ODE solver.
            atol: The absolute tolerance of the ODE solver, in people.
            scheduler: A Dask client, or the address of a Dask scheduler, to which the runs are sent.
            posterior: A result of `fit`, or the path of its file. One joint draw of the fitted params becomes the
                base case.

        Returns:
            Every output and total at each point of the grid, with the differences from the comparator.
        """
        from epiloom.analysis.sweep import run_sweep

        return run_sweep(self.programs, RunOptions.from_arguments(locals()), vary, outcome, wtp)

    def report(
        self,
        path: OptionalPath = None,
        wtp: Any = None,
        *,
        draws: int | None = None,
        against: str | None = None,
        costs: Names = None,
        scenarios: Names = None,
        engine: str | None = None,
        params: Any = None,
        runs: int | None = None,
        seed: int = 0,
        keep: Names = None,
        threads: int | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-6,
        scheduler: Any = None,
        posterior: Any = None,
    ) -> str:
        """Run the analyses that the spec allows, and return them as one self-contained HTML page.

        Args:
            path: A `.html` file to which the page is also written.
            wtp: The willingness to pay for one DALY or QALY, or a list of such thresholds. The first one decides
                which scenario is the best.
            draws: The number of draws of the probabilistic analysis, or 0 to leave it out. By default 1000, or
                fewer for a large model.
            against: The comparator: each scenario is compared with this one alone. By default, the comparators
                are those that the spec names.
            costs: The names of the `cost` lines to count. By default, all of them.
            scenarios: The name of a scenario, or a list of names. By default, all scenarios.
            engine: `"ode"`, `"discrete"`, `"stochastic"` or `"exact"`. By default, the engine that the spec
                names.
            params: A dict of values that replace those in the spec, with one value for each param.
            runs: With a random engine, the number of runs to average. By default 50, and 10 for each draw.
            seed: The seed of all random numbers.
            keep: It has no effect, since the page shows every output.
            threads: The number of threads. By default, one for each core.
            rtol: The relative tolerance of the ODE solver.
            atol: The absolute tolerance of the ODE solver, in people.
            scheduler: A Dask client, or the address of a Dask scheduler, to which the runs are sent.
            posterior: A result of `fit`, or the path of its file. The base case takes its most central draw, and
                the probabilistic analysis takes many.

        Returns:
            The HTML text of the page.
        """
        from epiloom.report import report

        return report(self.programs, RunOptions.from_arguments(locals()), path, wtp, draws)

    def _repr_html_(self) -> str:
        """Return the HTML that a notebook shows for the model: a summary and the flow diagram."""
        from epiloom.notebook import summary_html

        return summary_html(self.spec)

    def source(self, engine: str | None = None, scenario: str | None = None, keep: Names = None) -> str:
        """Return the Python source code that the spec compiles to.

        Scenarios share their code, unless they differ in a param that changes over time.

        Args:
            engine: `"ode"`, `"discrete"`, `"stochastic"` or `"exact"`. By default, the engine that the spec
                names.
            scenario: The scenario whose code is wanted. By default, the first.
            keep: The states, flows, outputs and weights to report, as for `run`.

        Returns:
            The text of the generated module.
        """
        request = make_request(self.spec, scenario or self.scenarios[0], engine, keep=keep)
        return stage_text(self.programs, request)
