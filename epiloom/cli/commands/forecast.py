"""The command `epiloom forecast`: forecasts from a date, and back-tests of them."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import BadParameter, Option

from epiloom.cli import options, results
from epiloom.cli.app import app
from epiloom.cli.commands import fit
from epiloom.cli.output import note, number, print_lines, print_results, print_table
from epiloom.compiler.common.diagnostics import printable

if TYPE_CHECKING:
    from epiloom.forecasting.backtest import Backtest
    from epiloom.forecasting.forecast import Forecast

From = Annotated[
    str, Option("--from", metavar="DATE", help="The last day of the data to use, or a time such as 70.")
]
Horizon = Annotated[str, Option(metavar="DURATION", help='How far to forecast, such as "4 weeks".')]
IsBacktest = Annotated[
    bool, Option("--backtest", help="Forecast from that date and later ones, and score the forecasts.")
]
To = Annotated[
    str | None, Option(metavar="DATE", help="A back-test's last date. Default: the last that has later data.")
]
Every = Annotated[
    str | None, Option(metavar="DURATION", help="The time between its dates. Default: that between rows.")
]
FittedScenario = Annotated[
    str | None, Option(metavar="NAME", help="The scenario that the data describe. Default: the first.")
]
Draws = Annotated[int, Option(metavar="N", min=100, help="The trajectories to draw for each scenario.")]
OutputType = Annotated[Literal["quantile", "sample"], Option(help="What --out and --hub hold.")]
Task = Annotated[
    list[str] | None,
    Option(metavar="NAME=VALUE", help="A column that a hub requires, such as location=ZA. Repeat for more."),
]
Out = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="Save the forecast in the hubverse's format (.csv or .parquet), or the scores of a back-test.",
    ),
]
Hub = Annotated[
    Path | None,
    Option(metavar="DIR", help="Save each forecast in a model's folder of a hub, named as hubs require."),
]
Restart = Annotated[bool, Option("--restart", help="Start again, ignoring any saved unfinished work.")]


@app.command()
def forecast(
    spec: options.Spec,
    from_: From,
    horizon: Horizon,
    scenario: options.Scenarios = None,
    fitted_scenario: FittedScenario = None,
    known: fit.Known = None,
    backtest: IsBacktest = False,
    to: To = None,
    every: Every = None,
    engine: options.Engine = None,
    set_: options.Set = None,
    data: options.Data = None,
    seed: options.Seed = 0,
    draws: Draws = 2000,
    method: fit.Method = None,
    steps: fit.Steps = 5000,
    walkers: fit.Walkers = None,
    chains: fit.Chains = None,
    starts: fit.Starts = 4,
    particles: fit.Particles = None,
    restart: Restart = False,
    threads: options.Threads = None,
    json: options.Json = False,
    out: Out = None,
    hub: Hub = None,
    output_type: OutputType = "quantile",
    task: Task = None,
    plot: options.Plot = None,
    strict: options.Strict = False,
) -> None:
    """Fit a spec to its data up to a date, and forecast its observations.

    If it is interrupted, the same command resumes it.
    """
    from epiloom.forecasting import hubverse
    from epiloom.forecasting.dates import read_cutoff
    from epiloom.runtime.results.atomic_write import check_destination

    for name, is_given, is_allowed, reason in (
        ("--to", to, backtest, "it needs --backtest"),
        ("--every", every, backtest, "it needs --backtest"),
        ("--scenario", scenario, not backtest, "a back-test scores one scenario, the --fitted-scenario"),
        ("--output-type", output_type != "quantile", not backtest, "a back-test keeps only quantiles"),
        ("--task", task, hub or (out and not backtest), "it needs a file of forecasts, from --hub or --out"),
    ):
        if is_given and not is_allowed:
            raise BadParameter(reason, param_hint=name)
    tasks, params = options.parse_settings(task, "--task"), options.parse_settings(set_)
    model = options.load(spec, data)
    date = read_cutoff(model.spec, from_, "--from")
    hubverse.require_free_names(model.spec, tasks)
    if out is not None and not backtest:
        check_destination(out, hubverse.SUFFIXES)
    results.check_destinations(model, out, plot)
    if hub is not None:
        if not date.timeline.dated:
            raise BadParameter("a hub's files are named by date, and this spec has none", param_hint="--hub")
        with suppress(OSError):
            hub.expanduser().mkdir(exist_ok=True)
        check_destination(hubverse.round_path(hub, str(date)))
    work = "backtest" if backtest else f"forecast-{date}".replace(" ", "-")
    checkpoint = out.with_name(f"{out.name}.state") if out else Path(f"{Path(spec).stem}-{work}.state")
    shared: dict[str, Any] = {"engine": engine, "params": params, "known": options.parse_names(known)}
    shared |= {"draws": draws, "seed": seed, "method": method, "steps": steps, "walkers": walkers}
    shared |= {"starts": starts, "checkpoint": checkpoint, "restart": restart, "threads": threads}
    shared |= {"chains": chains, "particles": particles}
    outcome: Backtest | Forecast
    with _resumable(checkpoint):
        if backtest:
            outcome = model.backtest(from_, horizon, last=to, every=every, scenario=fitted_scenario, **shared)
        else:
            names = options.parse_names(scenario)
            outcome = model.forecast(
                from_, horizon, scenarios=names, fitted_scenario=fitted_scenario, **shared
            )
    (_finish_backtest if backtest else _finish_forecast)(outcome, json, out, hub, tasks, output_type)  # type: ignore[arg-type]
    if plot is not None:
        results.save_plot(outcome.plot(), plot)
    if not backtest and not outcome.converged:  # type: ignore[union-attr]
        note("The same command with more --steps takes the fit further.")
    elif not results.deferred_errors:
        checkpoint.unlink(missing_ok=True)


@contextmanager
def _resumable(checkpoint: Path) -> Iterator[None]:
    """Say where the work so far is kept, if the block is interrupted."""
    try:
        yield
    except KeyboardInterrupt:
        if checkpoint.exists():
            note(printable(f"The work so far is in {checkpoint}. The same command resumes it."))
        raise


def _finish_forecast(
    result: "Forecast",
    json: bool,
    out: Path | None,
    hub: Path | None,
    tasks: dict[str, str],
    output_type: str,
) -> None:
    """Print a forecast, and save it in the file `out` and in the folder `hub`."""
    from epiloom.forecasting.hubverse import round_path

    about, table = result.about, result.quantiles
    if json:
        heading = {key: about[key] for key in ("title", "engine", "method", "seed")}
        heading |= {"from": str(result.cutoff), "fitted_scenario": about["scenario"]}
        heading |= {
            "scenarios": result.scenarios,
            "converged": result.converged,
            "levels": list(table.columns),
        }
        rows = zip(_identifiers(table), table.to_numpy(), strict=True)
        print_results(heading | {"forecasts": [row | {"quantiles": values} for row, values in rows]})
    else:
        state = "converged" if result.converged else "NOT CONVERGED"
        fitted = f" in scenario {about['scenario']}" * (result.scenarios != (about["scenario"],))
        made = f"Fitted to the data up to {result.cutoff}{fitted} ({about['method']}, {state})"
        if result.fit is None:
            made = f"Filtered on the data up to {result.cutoff}{fitted}, with no param estimated"
        print_lines(about["title"], f"{made}; {result.samples.shape[1]:,} draws, seed {about['seed']}", "")
        names = [str(name) for name in table.index.names[1:]]
        lines = [
            [
                *(row[name] or "" for name in names[:-2]),
                *(row[name] for name in names[-2:]),
                number(values[0.5]),
            ]
            + [
                f"{number(values[low])} to {number(values[high])}"
                for low, high in ((0.25, 0.75), (0.05, 0.95))
            ]
            for row, (_, values) in zip(_identifiers(table), table.iterrows(), strict=True)
        ]
        header = [name.removesuffix("_id") for name in names[:-1]]
        header += ["ending", "median", "50% interval", "90% interval"]
        print_table(header, lines, range(len(names), len(header)))
    for path in filter(None, [out, hub and round_path(hub, str(result.cutoff))]):
        with results.continue_if_locked(path) as saved:
            result.save(path, output_type, tasks)
        note(printable(f"The forecast is in {saved.path}."))


def _identifiers(table: Any) -> list[dict[str, Any]]:
    """Return the index of each row of a table of forecasts as a dict, with dates as text and None for a blank."""
    frame = table.index.to_frame(index=False)
    dates = {name: frame[name].dt.strftime("%Y-%m-%d") for name in frame if frame[name].dtype.kind == "M"}
    frame = frame.assign(**dates).astype(object)
    return list(frame.where(frame.notna(), None).to_dict("records"))


def _finish_backtest(
    result: "Backtest", json: bool, out: Path | None, hub: Path | None, tasks: dict[str, str], _: str
) -> None:
    """Print a back-test's scores. Save them in the file `out`, and its forecasts in the folder `hub`."""
    from epiloom.forecasting import hubverse

    dates, summary = [str(date) for date in result.dates], result.summary
    if json:
        rows = zip(_identifiers(result.scores), result.scores.to_dict("records"), strict=True)
        heading = {"title": result.title, "dates": dates, "unconverged": result.unconverged}
        print_results(heading | {"summary": results.records(summary), "scores": [a | b for a, b in rows]})
    else:
        failed = len(result.unconverged)
        span = f"{len(dates)} dates, {dates[0]} to {dates[-1]}" if len(dates) > 1 else dates[0]
        state = f"{failed} of the fits have NOT CONVERGED" if failed else "every fit has converged"
        print_lines(result.title, f"Back-test from {span}; {state}", "")
        lines = [
            [row["target"], str(row["horizon"]), row["forecasts"], row["wis"], row["baseline_wis"]]
            + ["" if row["relative_wis"] is None else f"{row['relative_wis']:.2f}"]
            + [f"{row[name]:.0%}" for name in ("coverage_50", "coverage_90", "baseline_coverage_90")]
            for row in results.records(summary)
        ]
        header = ["target", "horizon", "forecasts", "WIS", "baseline WIS", "relative WIS"]
        print_table([*header, "in 50%", "in 90%", "baseline in 90%"], lines, range(1, 9))
        meaning = (
            "WIS is the mean weighted interval score. A relative WIS below 1 is better than the baseline."
        )
        results.print_notes([meaning])
    if out is not None:
        tables = {"scores": result.scores, "summary": summary.rename(index=str)}
        results.save_tables(tables, "scores", out, {"title": result.title})
    if hub is not None:
        for date, table in result.hubverse(tasks).groupby("reference_date"):
            with results.continue_if_locked(path := hubverse.round_path(hub, str(date))):
                hubverse.write(table, path)
        note(printable(f"The forecasts are in {hub}."))
