"""`epiloom psa`."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epiloom.cli import analysis, options
from epiloom.cli.analysis import heading, print_frame
from epiloom.cli.app import app
from epiloom.cli.output import number, print_json, print_table
from epiloom.compiler.diagnostics import printable

if TYPE_CHECKING:
    import pandas as pd

_MOST_PARAMS = 8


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
    wtp: analysis.Thresholds = None,
    against: analysis.Against = None,
    costs: analysis.Costs = None,
    scenario: options.Scenarios = None,
    engine: options.Engine = None,
    set_: options.Set = None,
    data: options.Data = None,
    posterior: options.Posterior = None,
    runs: analysis.RunsEach = None,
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
) -> None:
    """Probabilistic analysis: intervals, the chance of being best, and the value of information."""
    asked: dict[str, Any] = options.run_options(scenario, engine, set_, 1, seed, threads) | {
        "runs": runs,
        "scheduler": scheduler,
        "keep": options.names(keep),
    }
    prices = analysis.thresholds(wtp)
    model = options.load(spec, data)
    options.check_destinations(out, plot)
    from epiloom.runtime import comparison
    from epiloom.runtime.requests import chosen

    has_economics = comparison.has_economics(model.spec)
    if prices is not None or figure not in (None, FigureName.bands):
        comparison.effect_name(model.spec)
    chosen(
        table,
        ["intervals", "cea", "acceptability", "evpi", "evppi", "chance", "draws", "params", "bands"],
        "table",
    )
    is_drawn = plot is not None and (figure is FigureName.bands or not has_economics)
    is_saved = out is not None and table == "bands"
    result = model.psa(
        draws,
        posterior=posterior,
        against=against,
        costs=options.names(costs),
        curves=is_drawn or is_saved,
        **asked,
    )
    tables = result.tables(prices)
    if out is not None:
        record = result.study.provenance() | {"draws": draws}
        saved: dict[str, Any] = {"bands": result.bands()} if is_saved else tables
        saved = {name: saved[name] for name in chosen(table, saved, "table") or saved}
        analysis.save_tables(saved, table or "intervals", out, record)
    if plot is not None:
        analysis.save_plot(result.plot(figure and figure.value, prices), plot)
    if json:
        found = {
            name: analysis.records(each) for name, each in tables.items() if name not in ("draws", "params")
        }
        print_json({"title": model.title, "draws": draws, "runs": result.study.runs, "seed": seed, **found})
        return
    each = f", each the mean of {result.study.runs:,} runs" if result.study.runs > 1 else ""
    print(
        printable(model.title),
        f"{draws:,} draws{each}, seed {seed}; ± is a Monte Carlo standard error",
        sep="\n",
    )
    if has_economics:
        endings = result.endings
        heading(f"Means, with ICERs in {endings.currency} per {endings.health_unit}")
        print_frame(tables["cea"])
    _print_intervals(tables["intervals"])
    if "chance" in tables:
        heading(
            "Spread from the params, spread from chance in one run, and chance's share of the draws' variance"
        )
        print_frame(tables["chance"])
    for comparator in tables["evpi"].index.unique("against") if "evpi" in tables else ():
        _print_decision(tables, comparator, result.endings.currency)


def _with_error(value: float, error: float) -> str:
    return number(value) + (f" ± {number(error, 2)}" if error > 0 else "")


def _chance(value: float, error: float) -> str:
    return f"{value:.3f}" + (f" ± {error:.3f}" if error >= 0 else "")


def _print_intervals(table: "pd.DataFrame") -> None:
    heading("At the end of the run")
    rows = [
        [
            scenario,
            quantity,
            row["against"] if isinstance(row["against"], str) else "",
            _with_error(row["mean"], row["mean_error"]),
            row["median"],
            f"{number(row['low'])} to {number(row['high'])}",
            row["unit"].removeprefix("1").strip(),
        ]
        for (scenario, quantity), (_, row) in zip(table.index, table.iterrows(), strict=True)
    ]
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
        rows.append([price, *shares, row["best"], _with_error(row["evpi"], row["evpi_error"])])
    print_table(["wtp", *names, "best on average", "evpi"], rows, [*range(1, len(names) + 1), len(names) + 2])
    price = worth["evpi"].idxmax()
    if "evppi" in tables and worth["evpi"].max() > 0:
        partial = (
            tables["evppi"].loc[comparator].loc[price].sort_values("evppi", ascending=False, kind="stable")
        )
        heading(
            f"Value of knowing one param (EVPPI, {currency}) at a willingness to pay of {number(price, 6)}"
        )
        top = partial.head(_MOST_PARAMS).itertuples(name=None)
        print_table(
            ["param", "evppi"], [[name, _with_error(value, error)] for name, value, error in top], [1]
        )
