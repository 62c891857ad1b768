"""The command `epiloom run`: a run of the scenarios, with their final values."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

from epiloom.cli import options, results
from epiloom.cli.app import app

if TYPE_CHECKING:
    import xarray as xr

# The most runs from which a plot's band is drawn, and the default number of runs with a posterior.
_PLOTTED_RUNS, _POSTERIOR_RUNS = 2000, 100


@app.command()
def run(
    spec: options.Spec,
    scenario: options.Scenarios = None,
    engine: options.Engine = None,
    set_: options.Set = None,
    data: options.Data = None,
    runs: Annotated[
        int | None,
        Option(metavar="N", min=1, help="Runs of each scenario. Default: 1, or 100 with a posterior."),
    ] = None,
    seed: options.Seed = 0,
    threads: options.Threads = None,
    keep: options.Keep = None,
    posterior: options.Posterior = None,
    scheduler: options.Scheduler = None,
    rtol: options.Rtol = 1e-6,
    atol: options.Atol = 1e-6,
    json: options.Json = False,
    out: options.Out = None,
    summary: Annotated[
        bool, Option("--summary", help="With --out: save means and quantiles over the runs, not every run.")
    ] = False,
    plot: options.Plot = None,
    bom: options.Bom = False,
    strict: options.Strict = False,
) -> None:
    """Run a spec, and print its outputs' final values.

    Over several runs it prints their mean and the interval that holds 95% of them.
    """
    from epiloom.analysis.options import RunOptions
    from epiloom.cli.final_values import FinalValueTable
    from epiloom.runtime.results.dataset import to_dataset
    from epiloom.runtime.results.streaming import StreamingSummary, write_while_streaming
    from epiloom.runtime.simulation.progress import progress_bar
    from epiloom.runtime.simulation.run_errors import warn_all

    if summary and out is None:
        raise BadParameter("it changes what --out saves, so give --out too", param_hint="--summary")
    runs = runs or (_POSTERIOR_RUNS if posterior else 1)
    arguments = options.model_arguments(locals())
    model = options.load(spec, data)
    results.check_destinations(model, out, plot, posterior)
    request = RunOptions(**arguments).request(model.spec)
    is_netcdf = out is not None and out.suffix.lower() == ".nc"
    streams_to_disk = is_netcdf and not summary and request.runs > _PLOTTED_RUNS
    saves_all = out is not None and not summary and not streams_to_disk

    # All runs are held in memory only if a file or a plot needs them.
    keeps_all = saves_all or (plot is not None and request.runs <= _PLOTTED_RUNS)
    simulation = model.simulation(request)
    warn_all(simulation.uneven_output_warnings(bool(out or plot)), model.spec)
    table = FinalValueTable(simulation, json)

    def datasets() -> Iterator["xr.Dataset"]:
        """Run, and add each chunk to the table. Datasets need xarray, so they are made only for a file or a plot."""
        with progress_bar("Running") as progress:
            for chunk in [simulation.collect(progress)] if keeps_all else simulation.chunks(progress):
                table.add(chunk)
                if out is not None or keeps_all:
                    yield to_dataset(simulation, chunk)

    pieces, all_runs = datasets(), None
    if out is not None and streams_to_disk:
        pieces = write_while_streaming(pieces, out, request.scenarios, request.runs)
    statistics = StreamingSummary(request.scenarios, request.runs)
    with results.continue_if_locked(out):
        for piece in pieces:
            all_runs = piece if keeps_all else None
            if summary:
                statistics.add(piece)
    with results.print_afterwards(table.print):
        if out is not None and not streams_to_disk:
            saved = statistics.result() if summary or all_runs is None else all_runs
            results.save_tables({"results": saved}, "results", out, dict(saved.attrs), bom)
    if plot is not None:
        from epiloom import plots

        shown = model.collect(replace(request, runs=_PLOTTED_RUNS)) if all_runs is None else all_runs
        results.save_plot(plots.curves(shown), plot)
