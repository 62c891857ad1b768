"""The command `epiloom psa`: the probabilistic sensitivity analysis."""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from epiloom.cli import analysis_options, options, results
from epiloom.cli.app import app
from epiloom.cli.output import number, print_lines, print_table
from epiloom.cli.results import print_frame, print_heading, with_error
from epiloom.compiler.common.diagnostics import make_error

if TYPE_CHECKING:
    import pandas as pd

    from epiloom.analysis.psa import PSAResult

_MAX_PARAMS = 8
_DECISION_TABLES = ("cea", "acceptability", "evpi", "evppi")

FigureName = Literal["all", "plane", "acceptability", "loss", "information", "bands"]


@app.command()
def psa(
    spec: options.Spec,
    draws: Annotated[int, Option(metavar="N", min=1, help="Draws of the params.")] = 1000,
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
        Option(
            metavar="NAME",
            help="The one table for --out: intervals (the default for .csv and .parquet), cea, acceptability, evpi, "
            "evppi, chance, draws, params or bands.",
        ),
    ] = None,
    plot: options.Plot = None,
    figure: Annotated[
        FigureName | None, Option(help="What --plot draws. Default: all, or bands if there are no costs.")
    ] = None,
    bom: options.Bom = False,
    strict: options.Strict = False,
) -> None:
    """Probabilistic sensitivity analysis: intervals, the probability of being best, and the value of information."""
    arguments = options.model_arguments(locals())
    wtps = analysis_options.parse_thresholds(wtp)
    model = options.load(spec, data)
    results.check_destinations(model, out, plot, posterior)
    from epiloom.analysis import comparators
    from epiloom.economics.evppi_regression import MIN_EVPPI_DRAWS
    from epiloom.runtime.simulation.request import require_names

    has_economics = comparators.has_economics(model.spec)
    saved_table = out and table
    if wtps is not None or figure not in (None, "bands") or saved_table in _DECISION_TABLES:
        comparators.require_effect(model.spec)
    require_names(table, ["intervals", *_DECISION_TABLES, "chance", "draws", "params", "bands"], "table")
    if saved_table == "evppi" and draws < MIN_EVPPI_DRAWS:
        raise make_error("evppi-draws", None, least=MIN_EVPPI_DRAWS, found=draws)
    plots_bands = plot is not None and (figure == "bands" or not has_economics)
    saves_bands = saved_table == "bands"
    result = model.psa(draws, curves=plots_bands or saves_bands, **arguments)
    tables = result.tables(wtps)
    show = partial(_print_json, result, tables) if json else partial(_print_text, result, tables, wtps)
    with results.print_afterwards(show):
        if out is not None:
            record = result.study.provenance() | {"draws": draws}
            saved: dict[str, Any] = {"bands": result.bands()} if saves_bands else tables
            saved = {name: saved[name] for name in require_names(table, saved, "table") or saved}
            results.save_tables(saved, table or "intervals", out, record, bom)
        if plot is not None:
            results.save_plot(result.plot(figure, wtps), plot)


def _print_json(result: "PSAResult", tables: dict[str, "pd.DataFrame"]) -> None:
    """Print the tables of the analysis as JSON, except the two that have a row for each draw."""
    runner = result.study
    tables = {name: table for name, table in tables.items() if name not in ("draws", "params")}
    summary = {"draws": result.draws, "runs": runner.runs, "seed": runner.request.settings.seed}
    results.print_tables_as_json(runner, summary, tables, [*result.notes, *result.left_out])


def _print_text(result: "PSAResult", tables: dict[str, "pd.DataFrame"], wtps: list[float] | None) -> None:
    """Print the analysis as text: the ranking of means, the intervals, and each decision.

    With several runs for each draw, it also shows how much of the variance is stochastic noise. If exactly one
    willingness-to-pay threshold is given, the intervals include net benefit at it.
    """
    runner, outcomes = result.study, result.endings
    averaged = f", each the mean of {runner.runs:,} runs" if runner.runs > 1 else ""
    size = f"{result.draws:,} draws{averaged}, seed {runner.request.settings.seed}"
    print_lines(runner.model.title, f"{size}; ± is a Monte Carlo standard error")
    if outcomes.has_economics:
        print_heading(f"Means, with ICERs in {outcomes.currency} per {outcomes.health_unit}")
        results.print_ranking(dict(tables["cea"].reset_index().items()), outcomes)
    print_heading("Over the window" if outcomes.coverage.window else "At the end of the run")
    wtp = wtps[0] if wtps and len(wtps) == 1 else None
    _print_intervals(result.intervals(wtp=wtp, extra=result.rising))
    results.print_notes([*result.notes, *result.left_out])
    if "chance" in tables:
        print_heading(
            "Standard deviations from the params and from chance, and chance's share of the variance"
        )
        print_frame(result.chance(result.rising))
    for comparator in tables["evpi"].index.unique("against") if "evpi" in tables else ():
        _print_decision(tables, comparator, outcomes.currency)


def _probability_with_error(value: float, error: float) -> str:
    """Format a probability with its standard error, if that is known."""
    return f"{value:.3f}" + (f" ± {error:.3f}" if error >= 0 else "")


def _print_intervals(table: "pd.DataFrame") -> None:
    """Print each scenario's outcomes with their mean, median and 95% interval.

    `table` comes from `PSAResult.intervals`.
    """
    rows = []
    for row in table.reset_index().to_dict("records"):
        names = row["scenario"], row["quantity"], row["against"] if isinstance(row["against"], str) else ""
        mean = with_error(row["mean"], row["mean_error"])
        interval = f"{number(row['low'])} to {number(row['high'])}"
        rows.append([*names, mean, row["median"], interval, row["unit"].removeprefix("1").strip()])
    header = ["scenario", "quantity", "against", "mean", "median", "95% of draws", "unit"]
    print_table(header, rows, (3, 5))


def _print_decision(tables: dict[str, Any], comparator: str, currency: str) -> None:
    """Print one decision's acceptability and EVPI by threshold, and its largest EVPPIs where the EVPI is highest."""
    acceptability, evpi_table = tables["acceptability"].loc[comparator], tables["evpi"].loc[comparator]
    names = list(acceptability.index.unique("scenario"))
    print_heading(
        f"The probability of being the best, among {comparator} and the scenarios compared with it; EVPI in {currency}"
    )
    rows = []
    for wtp_value, row in evpi_table.iterrows():
        cells = (acceptability.loc[(wtp_value, name)] for name in names)
        probabilities = [_probability_with_error(cell.probability, cell.probability_error) for cell in cells]
        rows.append([wtp_value, *probabilities, row["best"], with_error(row["evpi"], row["evpi_error"])])
    print_table(["wtp", *names, "best on average", "evpi"], rows, [*range(1, len(names) + 1), len(names) + 2])
    wtp_value = evpi_table["evpi"].idxmax()
    if "evppi" in tables and evpi_table["evpi"].max() > 0:
        evppi = tables["evppi"].loc[comparator].loc[wtp_value]
        print_heading(
            f"Value of knowing one param (EVPPI, {currency}) at a willingness to pay of {number(wtp_value, 6)}"
        )
        top = evppi.sort_values("evppi", ascending=False, kind="stable").head(_MAX_PARAMS).itertuples()
        print_table(["param", "evppi"], [[name, with_error(value, error)] for name, value, error in top], [1])
