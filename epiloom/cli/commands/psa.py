"""`epiloom psa`."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epiloom.cli import analysis_options, options, results
from epiloom.cli.app import app
from epiloom.cli.output import number, print_lines, print_table
from epiloom.cli.results import heading, print_frame, with_error
from epiloom.compiler.common.diagnostics import make_error

if TYPE_CHECKING:
    import pandas as pd

    from epiloom.analysis.psa import PSAResult

_MOST_PARAMS = 8
_OF_DECISIONS = ("cea", "acceptability", "evpi", "evppi")


class FigureName(StrEnum):
    all = "all"
    plane = "plane"
    acceptability = "acceptability"
    loss = "loss"
    information = "information"
    bands = "bands"


@app.command()
def psa(
    spec: options.Spec,
    draws: Annotated[int, typer.Option(metavar="N", min=1, help="Draws of the params.")] = 1000,
    wtp: analysis_options.Thresholds = None,
    against: analysis_options.Against = None,
    costs: analysis_options.Costs = None,
    scenario: options.Scenarios = None,
    engine: options.Engine = None,
    set_: options.Set = None,
    data: options.Data = None,
    posterior: options.Posterior = None,
    runs: analysis_options.RunsEach = None,
    seed: options.Seed = 0,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    keep: options.Keep = None,
    json: options.Json = False,
    out: options.Out = None,
    table: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The one table for --out: intervals (the default for .csv), cea, acceptability, evpi, "
            "evppi, chance, draws, params or bands.",
        ),
    ] = None,
    plot: options.Plot = None,
    figure: Annotated[
        FigureName | None,
        typer.Option(help="What --plot draws. Default: all, or bands if there are no costs."),
    ] = None,
    strict: options.Strict = False,
) -> None:
    """Probabilistic analysis: intervals, the chance of being best, and the value of information."""
    arguments = options.model_arguments(locals())
    prices = analysis_options.thresholds(wtp)
    model = options.load(spec, data)
    results.check_destinations(model, out, plot, posterior)
    from epiloom.analysis import comparators
    from epiloom.economics.evppi_regression import MIN_EVPPI_DRAWS
    from epiloom.runtime.simulation.request import require_names

    has_economics = comparators.has_economics(model.spec)
    saved_table = out and table
    if prices is not None or figure not in (None, FigureName.bands) or saved_table in _OF_DECISIONS:
        comparators.effect_name(model.spec)
    require_names(table, ["intervals", *_OF_DECISIONS, "chance", "draws", "params", "bands"], "table")
    if saved_table == "evppi" and draws < MIN_EVPPI_DRAWS:
        raise make_error("evppi-draws", None, least=MIN_EVPPI_DRAWS, found=draws)
    is_drawn = plot is not None and (figure is FigureName.bands or not has_economics)
    is_saved = saved_table == "bands"
    result = model.psa(draws, curves=is_drawn or is_saved, **arguments)
    tables = result.tables(prices)
    with results.then(lambda: _print_json(result, tables) if json else _print(result, tables, prices)):
        if out is not None:
            record = result.study.provenance() | {"draws": draws}
            saved: dict[str, Any] = {"bands": result.bands()} if is_saved else tables
            saved = {name: saved[name] for name in require_names(table, saved, "table") or saved}
            results.save_tables(saved, table or "intervals", out, record)
        if plot is not None:
            results.save_plot(result.plot(figure and figure.value, prices), plot)


def _print_json(result: "PSAResult", tables: dict[str, "pd.DataFrame"]) -> None:
    study = result.study
    tables = {name: table for name, table in tables.items() if name not in ("draws", "params")}
    about = {"draws": result.draws, "runs": study.runs, "seed": study.request.settings.seed}
    results.print_tables_as_json(study, about, tables, [*result.notes, *result.left_out])


def _print(result: "PSAResult", tables: dict[str, "pd.DataFrame"], prices: list[float] | None) -> None:
    study, endings = result.study, result.endings
    each = f", each the mean of {study.runs:,} runs" if study.runs > 1 else ""
    size = f"{result.draws:,} draws{each}, seed {study.request.settings.seed}"
    print_lines(study.model.title, f"{size}; ± is a Monte Carlo standard error")
    if endings.has_economics:
        heading(f"Means, with ICERs in {endings.currency} per {endings.health_unit}")
        results.print_ranking(tables["cea"], endings)
    heading("Over the window" if endings.coverage.window else "At the end of the run")
    wtp = prices[0] if prices and len(prices) == 1 else None
    _print_intervals(result.intervals(wtp=wtp, extra=result.rising))
    results.print_notes([*result.notes, *result.left_out])
    if "chance" in tables:
        heading(
            "Spread from the params, spread from chance in one run, and chance's share of the draws' variance"
        )
        print_frame(result.chance(result.rising))
    for comparator in tables["evpi"].index.unique("against") if "evpi" in tables else ():
        _print_decision(tables, comparator, endings.currency)


def _chance(value: float, error: float) -> str:
    return f"{value:.3f}" + (f" ± {error:.3f}" if error >= 0 else "")


def _print_intervals(table: "pd.DataFrame") -> None:
    rows = []
    for row in table.reset_index().to_dict("records"):
        names = row["scenario"], row["quantity"], row["against"] if isinstance(row["against"], str) else ""
        mean, interval = (
            with_error(row["mean"], row["mean_error"]),
            f"{number(row['low'])} to {number(row['high'])}",
        )
        rows.append([*names, mean, row["median"], interval, row["unit"].removeprefix("1").strip()])
    header = ["scenario", "quantity", "against", "mean", "median", "95% of draws", "unit"]
    print_table(header, rows, (3, 5))


def _print_decision(tables: dict[str, Any], comparator: str, currency: str) -> None:
    chances, worth = tables["acceptability"].loc[comparator], tables["evpi"].loc[comparator]
    names = list(chances.index.unique("scenario"))
    heading(f"The chance of being the best, among {comparator} and its rivals; EVPI in {currency}")
    rows = []
    for price, row in worth.iterrows():
        found = (chances.loc[(price, name)] for name in names)
        shares = [_chance(each["probability"], each["probability_error"]) for each in found]
        rows.append([price, *shares, row["best"], with_error(row["evpi"], row["evpi_error"])])
    print_table(["wtp", *names, "best on average", "evpi"], rows, [*range(1, len(names) + 1), len(names) + 2])
    price = worth["evpi"].idxmax()
    if "evppi" in tables and worth["evpi"].max() > 0:
        evppi = tables["evppi"].loc[comparator].loc[price]
        heading(
            f"Value of knowing one param (EVPPI, {currency}) at a willingness to pay of {number(price, 6)}"
        )
        top = evppi.sort_values("evppi", ascending=False, kind="stable").head(_MOST_PARAMS).itertuples()
        print_table(["param", "evppi"], [[name, with_error(value, error)] for name, value, error in top], [1])
