"""The Python interface: load a spec, then run it or analyse it."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epiloom.analysis import comparators
from epiloom.compiler.common.diagnostics import Diagnostic, make_error
from epiloom.compiler.common.source import Source
from epiloom.compiler.pipeline import check
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.scope import TableFiles
from epiloom.compiler.syntax.loader import find_spec, source_from_text
from epiloom.export.stages import listing
from epiloom.inference.posterior_request import with_posterior
from epiloom.runtime.results.dataset import dataset
from epiloom.runtime.results.streaming import QUANTILES, Summary, saved_on_the_way
from epiloom.runtime.simulation.driver import Programs, Request, Simulation
from epiloom.runtime.simulation.progress import progress_bar
from epiloom.runtime.simulation.request import Names, make_request
from epiloom.runtime.simulation.request_warnings import remarks
from epiloom.runtime.simulation.run_errors import warn
from epiloom.runtime.tables import FileReader

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    import xarray as xr

    from epiloom.analysis.cea import Appraisal
    from epiloom.analysis.dsa import OneWay
    from epiloom.analysis.psa import Uncertainty
    from epiloom.analysis.sweep import Sweep
    from epiloom.analysis.verification import Verification
    from epiloom.inference.posterior import Fit

Folder = str | os.PathLike[str] | None


def load(spec: str | os.PathLike[str], data: Folder = None) -> "Model":
    """Parses and checks a spec, given by its path or as the name of a bundled one. It compiles on first use.

    Tables are looked for in the folder `data`, and then beside the spec. The spec's warnings are raised as
    `EpiloomWarning`, and kept in `Model.warnings`.
    """
    return _checked(find_spec(spec), data)


def loads(text: str, data: Folder = None) -> "Model":
    """As `load`, from a spec's text. Tables are looked for in `data`, and then in the working folder."""
    return _checked(source_from_text(text, "<spec>"), data)


def _checked(source: Source, data: Folder) -> "Model":
    folder = None if data is None else Path(os.path.expanduser(data))
    if folder is not None and not os.path.isdir(folder):
        raise make_error("no-data-folder", None, folder=folder)
    spec = check(source, TableFiles(FileReader(), folder))
    for warning in spec.warnings:
        warn(warning, spec)
    return Model(spec)


class Model:
    """A checked spec."""

    def __init__(self, spec: CheckedModel) -> None:
        #: What the compiler knows of the spec: its states, flows, params and so on.
        self.spec = spec
        self.programs = Programs(spec)

    @property
    def title(self) -> str:
        return self.spec.title

    @property
    def scenarios(self) -> list[str]:
        return list(self.spec.scenarios)

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return self.spec.warnings

    def __repr__(self) -> str:
        return f"<Model {self.title!r}: {len(self.spec.states)} states, {len(self.spec.flows)} flows>"

    def simulation(self, request: Request) -> Simulation:
        """Prepares a request, and warns of what its maker should know, such as stand-in inputs."""
        for remark in remarks(self.spec, request):
            warn(remark, self.spec)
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
        """Runs the scenarios (all, by default). Each variable is by scenario, run, time and then its strata.

        `params` maps names to text as a spec would write it, to plain numbers in the declaration's unit, to values
        by label, or to an array with one value for each run. A DataFrame is one run a row.
        `keep` lists the states, flows, outputs and weights to report. `scheduler` is a Dask client or a scheduler's
        address. With `posterior`, a fit or its file, each of the `runs` takes one joint draw of the fitted params.
        """
        request = make_request(
            self.spec, scenarios, engine, params, runs, seed, keep, threads, rtol, atol, scheduler
        )
        return self.collect(with_posterior(self.spec, request, posterior))

    def _by_row(self, request: Request, flows_by_row: bool = True) -> Simulation:
        simulation = self.simulation(request)
        for remark in simulation.uneven_output_warnings(flows_by_row):
            warn(remark, self.spec)
        return simulation

    def collect(self, request: Request) -> "xr.Dataset":
        """The results of a request that `make_request` has checked."""
        simulation = self._by_row(request)
        with progress_bar("Running") as progress:
            return dataset(simulation, simulation.collect(progress))

    def stream(self, request: Request, flows_by_row: bool = True) -> Iterator["xr.Dataset"]:
        """The results a piece at a time, each being some runs of some scenarios.

        `flows_by_row` is false for a caller that adds up each flow's rows, to whom uneven rows do no harm.
        """
        simulation = self._by_row(request, flows_by_row)
        with progress_bar("Running") as progress:
            for piece in simulation.chunks(progress):
                yield dataset(simulation, piece)

    def summarise(
        self, quantiles: Sequence[float] = QUANTILES, *, posterior: Any = None, **options: Any
    ) -> "xr.Dataset":
        """The mean, sd and quantiles over any number of runs, in little memory. It takes `run`'s options.

        Each variable is by scenario, statistic, time and then its strata.
        """
        request = with_posterior(self.spec, make_request(self.spec, **options), posterior)
        summary = Summary(request.scenarios, request.runs, quantiles)
        for piece in self.stream(request):
            summary.add(piece)
        return summary.result()

    def run_to(self, path: str | os.PathLike[str], *, posterior: Any = None, **options: Any) -> "xr.Dataset":
        """As `run`, but writes the runs to a .nc file as they come, and gives that file, opened lazily."""
        import xarray as xr

        request = with_posterior(self.spec, make_request(self.spec, **options), posterior)
        for _ in saved_on_the_way(self.stream(request), path, request.scenarios, request.runs):
            pass
        return xr.open_dataset(path, engine="h5netcdf", decode_timedelta=False)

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
    ) -> "Verification":
        """Runs again at half the step, a tighter tolerance and on each other engine, and measures what moves.

        `scenarios`, `engine`, `params`, `seed`, `keep`, `threads`, `rtol` and `atol` are as for `run`, and describe
        the run that is verified. Each param takes one value. `runs` is the number of runs on a random engine; left
        out, it is 200, or fewer for a large model. A move of more than `threshold`, which is a fraction, raises
        an `EpiloomWarning` if it shows an error.
        """
        from epiloom.analysis.verification import verify

        request = make_request(self.spec, scenarios, engine, params, 1, seed, keep, threads, rtol, atol)
        request = replace(request, scenarios=comparators.with_comparators(self.spec, request.scenarios))
        return verify(self.simulation(request), runs, threshold)

    def cea(self, against: str | None = None, costs: Names = None, **options: Any) -> "pd.DataFrame":
        """Costs, health, dominance and ICERs of the scenarios, cheapest first. It takes `run`'s options too.

        With `against`, each scenario is compared with that one alone. `costs` names the lines of cost that count.
        """
        return comparators.cea_table(self.spec, self.endings(against, **options), against, costs)

    def endings(self, against: str | None = None, *, posterior: Any = None, **options: Any) -> "xr.Dataset":
        """The final outputs, weights and totals, for the scenarios and their comparators, as one row.

        All are of the `evaluate` window. An output's attribute `period` says how: see `analyses.finals.Period`.
        """
        from epiloom.analysis import early_costs
        from epiloom.analysis.final_values import FinalValues

        spec = self.spec
        comparators.effect_name(spec)
        request = with_posterior(spec, make_request(spec, **options), posterior)
        keep = dict.fromkeys(
            [*(request.keep if options.get("keep") else spec.outputs), *spec.weights, *spec.totals]
        )
        scenarios = comparators.with_comparators(spec, request.scenarios, against)
        simulation = self.simulation(replace(request, scenarios=scenarios, keep=tuple(keep)))
        finals = FinalValues(simulation)
        for remark in comparators.lints(spec, simulation.request, against, request.runs):
            warn(remark, spec)
        with progress_bar("Running") as progress:
            piece = finals.collect(progress)
        if early_costs.EARLY_COST in piece.values:
            costs = piece.values[early_costs.EARLY_COST], piece.values["cost"]
            for remark in early_costs.lints(spec, comparators.comparators(spec, scenarios, against), *costs):
                warn(remark, spec)
        results = dataset(simulation, piece, [-1])
        for name, period in finals.coverage.periods.items():
            results[name].attrs["period"] = period.value
        return results

    def log_likelihood(
        self,
        params: Any = None,
        scenario: str | None = None,
        engine: str | None = None,
        threads: int | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-6,
    ) -> "np.ndarray":
        """The log-likelihood of the spec's observations, one value for each run of `params` (as `run` takes them).

        It is minus infinity for a run on which the model faults.
        """
        from epiloom.inference.likelihood import log_likelihood

        return log_likelihood(self.programs, params, scenario, engine, threads, rtol, atol)

    def fit(self, seed: int = 0, **options: Any) -> "Fit":
        """Draws from the posterior of the params that `estimate` names. It needs the extra `fit`.

        The options are `scenario`, `engine`, `params`, `threads`, `rtol` and `atol`, as for `run`; `steps`, the most
        to take; `walkers`; `starts`, of the search for the mode; and `checkpoint`, a file in which the fit keeps its
        state and from which it resumes, unless `restart` is true.
        """
        from epiloom.inference.fit import fit

        return fit(self.programs, seed, **options)

    def appraise(self, against: str | None = None, costs: Names = None, **options: Any) -> "Appraisal":
        """`cea`'s table, with outputs averted, net benefit, and cost by line and by year.

        It takes `run`'s options, and `posterior` with `draws` to average over a fit's draws.
        """
        from epiloom.analysis.cea import appraise

        return appraise(self.programs, against, costs, **options)

    def psa(
        self, draws: int = 1000, seed: int = 0, params: Any = None, posterior: Any = None, **options: Any
    ) -> "Uncertainty":
        """Draws each param that has a `~` and is not in `params`, and runs every scenario on the same draws.

        `posterior`, a fit or its file, gives joint draws of the fitted params. It takes `cea`'s options too.
        With the stochastic engine, `runs` is the number for each draw. `curves=True` keeps outputs over time.
        """
        from epiloom.analysis.psa import psa

        return psa(self.programs, draws, seed, params, posterior, **options)

    def dsa(
        self, vary: Any = None, outcome: str | None = None, wtp: float | None = None, **options: Any
    ) -> "OneWay":
        """Moves each param that has a `range` to its bounds, one at a time. It takes `cea`'s options too.

        `vary` lists params, or maps them to a low and a high. With `wtp`, it finds where the decision changes.
        """
        from epiloom.analysis.dsa import dsa

        return dsa(self.programs, vary, outcome, wtp, **options)

    def sweep(
        self, vary: Any, outcome: str | None = None, wtp: float | None = None, **options: Any
    ) -> "Sweep":
        """Runs a grid. `vary` maps one to three params to lists of values. It takes `cea`'s options too.

        `outcome` is `icer`, `net_benefit`, an output such as `deaths`, or an amount such as `deaths_averted`.
        """
        from epiloom.analysis.sweep import sweep

        return sweep(self.programs, vary, outcome, wtp, **options)

    def report(self, path: Folder = None, wtp: Any = None, **options: Any) -> str:
        """One self-contained page of HTML, written to `path` if that is given. It takes `psa`'s options too."""
        from epiloom.report import report

        return report(self, path, wtp, **options)

    def _repr_html_(self) -> str:
        """The summary and the flow diagram, in a notebook."""
        from epiloom.notebook import summary_html

        return summary_html(self.spec)

    def source(self, engine: str | None = None, scenario: str | None = None, keep: Names = None) -> str:
        """The generated module, as text. Scenarios share it unless they differ in a param that changes in time."""
        request = make_request(self.spec, scenario or self.scenarios[0], engine, keep=keep)
        return listing(self.programs, request)
