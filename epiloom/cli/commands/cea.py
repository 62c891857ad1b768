"""The command `epiloom cea`: the base-case cost-effectiveness analysis."""

import math
from enum import StrEnum
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from epiloom.cli import analysis_options, options, results
from epiloom.cli.app import app
from epiloom.cli.output import number, print_lines, print_table
from epiloom.cli.results import print_frame, print_heading

if TYPE_CHECKING:
    from epiloom.analysis.cea import CEAResult


class Breakdown(StrEnum):
    """The choices of `--by`."""

    line = "line"
    year = "year"


@app.command()
def cea(
    spec: options.Spec,
    against: analysis_options.Against = None,
    costs: analysis_options.Costs = None,
    wtp: analysis_options.Thresholds = None,
    by: Annotated[
        list[Breakdown] | None, Option(help="Show cost by line, or by year (the budget impact).")
    ] = None,
    scenario: options.Scenarios = None,
    engine: options.Engine = None,
    set_: options.Set = None,
    data: options.Data = None,
    posterior: options.Posterior = None,
    draws: Annotated[int, Option(metavar="N", min=1, help="With --posterior, the draws to average.")] = 200,
    runs: options.Runs = 1,
    seed: options.Seed = 0,
    threads: options.Threads = None,
    json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
    bom: options.Bom = False,
    strict: options.Strict = False,
) -> None:
    """Cost-effectiveness analysis: costs, health, dominance, ICERs and outputs averted."""
    arguments, wtps = options.model_arguments(locals()), analysis_options.parse_thresholds(wtp)
    model = options.load(spec, data)
    results.check_destinations(model, out, plot, posterior)
    by = by or []
    if by_year := Breakdown.year in by:
        from epiloom.analysis.budget_impact import require_timeline

        require_timeline(model.spec)
    result = model.appraise(draws=draws, **arguments)
    with results.print_afterwards(partial(_print_json if json else _print_text, result, wtps, by)):
        if out is not None:
            has_room = out.suffix.lower() in (".xlsx", ".nc") and model.spec.timeline is not None
            tables = result.tables(wtps, by_year or has_room)
            main = f"cost_by_{by[-1]}" if by else "cea"
            results.save_tables(tables, main, out, result.study.provenance(), bom)
        if plot is not None:
            results.save_plot(result.plot(), plot)


def _print_json(result: "CEAResult", wtps: list[float] | None, by: list[Breakdown]) -> None:
    """Print the analysis as JSON, with the net benefit at each willingness-to-pay threshold, if any is given."""
    by_year = Breakdown.year in by
    tables = result.tables(wtps, by_year)
    tables = {"results": tables.pop("cea"), **tables}
    notes = [*result.notes, *(result.years.attrs["notes"] if by_year else ())]
    results.print_tables_as_json(result.study, {"currency": result.endings.currency}, tables, notes)


def _print_text(result: "CEAResult", wtps: list[float] | None, by: list[Breakdown]) -> None:
    """Print the analysis as text: the ranking, the differences, and any net benefits and breakdowns of cost."""
    from epiloom.analysis.comparators import ranking

    runner, currency, means = result.study, result.endings.currency, ""
    if runner.request.runs > 1:
        means = f"; means of {runner.request.runs:,} draws"
    elif runner.runs > 1:
        means = f"; means of {runner.runs:,} runs"
    elif runner.is_random:
        means = "; one run, subject to chance (give --runs for means)"
    units = f"Costs in {currency}, ICERs in {currency} per {result.endings.health_unit}{means}"
    print_lines(runner.model.title, units, "")
    cost, health = result.endings.mean_cost_and_health()
    table = ranking(runner.model, result.endings.scenarios, cost, health, runner.against)
    results.print_ranking(table, result.endings)
    _print_differences(result)
    results.print_notes(result.notes)
    if wtps is not None:
        _print_net_benefit(result, wtps)
    if Breakdown.line in by:
        print_heading(f"Cost by line ({currency})")
        print_frame(result.lines)
    if Breakdown.year in by:
        print_heading(f"Cost by year ({currency}, undiscounted); impact is the total minus the comparator's")
        print_frame(result.years)
        results.print_notes(result.years.attrs["notes"])


def _print_differences(result: "CEAResult") -> None:
    """Print each scenario's differences from its comparator. A table that would be too wide is transposed."""
    from epiloom.analysis.cea import difference_rows, pair_rows

    runner, outcomes = result.study, result.endings
    differences = list(difference_rows(runner, outcomes, outcomes.rising(runner.comparators)))
    if not differences:
        return
    has_errors = not all(math.isnan(error) for *_, error, _ in differences)
    print_heading("Against the comparator" + ", with Monte Carlo errors" * has_errors)
    rows: dict[tuple[str, str], dict[str, str]] = {}
    for scenario, quantity, against, value, error, _ in differences:
        rows.setdefault((scenario, against), {})[quantity] = results.with_error(value, error)
    for scenario, (against, status, icer) in pair_rows(runner, outcomes).items():
        rows[scenario, against]["icer"] = number(icer) if status == "costlier" else status
    names = list(next(iter(rows.values())))
    if len(names) > 7 and len(rows) < len(names):
        header = ["", *(f"{scenario} against {against}" for scenario, against in rows)]
        print_table(header, [[n, *(row[n] for row in rows.values())] for n in names], range(1, len(header)))
    else:
        body = [[*key, *row.values()] for key, row in rows.items()]
        print_table(["scenario", "against", *names], body, range(2, 2 + len(names)))


def _print_net_benefit(result: "CEAResult", wtps: list[float]) -> None:
    """Print each scenario's net benefit over its comparator, at each willingness to pay."""
    print_heading(f"Net benefit over the comparator ({result.endings.currency})")
    rows: list[list[Any]] = [
        [wtp_value, scenario, against, benefit, "best" * bool(is_best)]
        for (against, wtp_value, scenario), benefit, is_best in result.net_benefit(wtps).itertuples(name=None)
    ]
    print_table(["wtp", "scenario", "against", "net_benefit", ""], rows)
