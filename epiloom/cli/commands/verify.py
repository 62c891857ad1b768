"""The command `epiloom verify`: the numerical verification of a spec's results."""

import math
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter, Option

from epiloom.cli import options, results
from epiloom.cli.app import app
from epiloom.cli.output import print_lines, print_results, print_table
from epiloom.compiler.ir.engines import ENGINES

if TYPE_CHECKING:
    import pandas as pd

    from epiloom.analysis.verification import VerificationResult

#: A longer table shows each quantity only in the scenario where it moves most.
_MAX_ROWS = 40


@app.command()
def verify(
    spec: options.Spec,
    threshold: Annotated[
        str, Option(metavar="X%", help="The largest change that passes, as a percentage.")
    ] = "1%",
    scenario: options.Scenarios = None,
    engine: options.Engine = None,
    set_: options.Set = None,
    data: options.Data = None,
    runs: Annotated[
        int | None,
        Option(metavar="N", min=2, help="Runs on a random engine. Default: 200, or fewer for a large model."),
    ] = None,
    seed: options.Seed = 0,
    threads: options.Threads = None,
    keep: options.Keep = None,
    rtol: options.Rtol = 1e-6,
    atol: options.Atol = 1e-6,
    json: options.Json = False,
    strict: options.Strict = False,
) -> None:
    """Check that the results do not depend on the step, the tolerance or the engine.

    It runs the spec again at half the step, a tighter tolerance, and on each other engine that can take it, and
    lists how far each output, total and ICER moves.
    """
    fraction = _parse_percentage(threshold)
    arguments = options.model_arguments(locals())
    result = options.load(spec, data).verify(threshold=fraction, **arguments)
    (_print_json if json else _print_text)(result)


def _parse_percentage(text: str) -> float:
    """Return `--threshold` as a fraction. The % sign is required, since 0.5 could mean 50% or 0.5%."""
    try:
        fraction = float(text.strip().removesuffix("%")) / 100
    except ValueError:
        fraction = math.nan
    if not (text.strip().endswith("%") and 0 < fraction < 1):
        form = "a percentage between 0% and 100% with its sign, such as 2%"
        raise BadParameter(f"write {form}, not {text!r}", param_hint="--threshold")
    return fraction


def _print_json(result: "VerificationResult") -> None:
    """Print the verification as JSON."""
    summary = {"title": result.title, "engine": result.engine, "step_days": result.step}
    outcome = {"threshold": result.threshold, "verdict": result.verdict, "warnings": result.warnings}
    moves = {"results": results.records(result.table), "statuses": result.statuses.to_dict("index")}
    print_results({**summary, **outcome, "runs": result.runs, "skipped": result.skipped, **moves})


def _print_text(result: "VerificationResult") -> None:
    """Print the verification as text: the table of changes, the checks that were skipped, and the verdict."""
    from epiloom.analysis.verification import format_step

    print_lines(result.title)
    if result.step is not None and not result.table.empty:
        means = f", as means of {result.runs[result.engine]:,} runs" if result.engine in result.runs else ""
        step = f" with a step of {format_step(result.step)}" * (not ENGINES[result.engine].is_gillespie)
        print(f"The values are those of the {result.engine} engine{step}{means}.")
        print("Each later column says how far they move when the spec is run again in that way.\n")
        _print_changes(result)
    if result.skipped:
        results.print_heading("Not run")
        print_lines(*(f"  {check}: {reason}." for check, reason in result.skipped.items()))
    results.print_heading(result.verdict)


def _print_changes(result: "VerificationResult") -> None:
    """Print the table of changes, with a row for each quantity and a column for each check, and then its legend."""
    from epiloom.analysis.verification import LIMIT

    table = result.table.assign(is_stratum=result.table["cell"] != "")
    checks, group = list(table["check"].unique()), ["name", "measure", "is_stratum"]
    shown = _largest_changes(table, ["scenario", "against", *group])
    if is_shortened := len(shown) > _MAX_ROWS * len(checks):
        # Every ICER stays, since those are the main results.
        pair = (table["scenario"] + " " + table["against"]).where(table["measure"] == "icer", "")
        shown = _largest_changes(table.assign(pair=pair), ["pair", *group])
    rows: list[list[Any]] = []
    for (scenario, quantity), changes in shown.groupby(["scenario", "quantity"], sort=False):
        value = math.nan if changes["measure"].iloc[0] == "curve" else changes["value"].iloc[0]
        # Where one scenario dominates in every run, there is no ICER to show.
        if any(cells := [_change_text(change) for change in changes.itertuples()]):
            rows.append([scenario, quantity, value, *cells])
    for scenario, statuses in result.statuses.iterrows():
        if statuses.nunique() > 1 or not is_shortened:
            others = (statuses.get(check, "") for check in checks)
            status = statuses["value"]
            rows.append([scenario, "status", status, *("same" if s == status else s for s in others)])
    order = list(table["scenario"].unique())
    rows.sort(key=lambda row: order.index(row[0]))
    first = int(len(order) == 1)
    header = ["scenario", "quantity", "value", *checks][first:]
    print_table(header, [row[first:] for row in rows], range(2 - first, len(header)))
    counts = " and ".join(f"{runs:,} {engine}" for engine, runs in result.runs.items())
    legend = {
        "A move that is marked ! raised a warning.": (shown["warning"] != "").any(),
        f"A move in brackets is within the Monte Carlo error of {counts} runs.": bool(counts),
        "Of the strata, the one that moves most is shown.": shown["is_stratum"].any(),
        "Each quantity but the ICER is shown in the scenario where it moves most; --json has them all.": is_shortened,
        f"The step gives `discrete` and `stochastic` an error of their own, which `{LIMIT}` takes out.": (
            LIMIT in checks
        ),
    }
    print("", *(line for line, applies in legend.items() if applies), sep="\n")


def _largest_changes(table: "pd.DataFrame", group: list[str]) -> "pd.DataFrame":
    """Return the rows of one quantity in each group: one with a warning, or else the one that most exceeds its
    margin.
    """
    excess = (table["move"].abs() - table["margin"]).fillna(-math.inf)
    ranked = table.assign(is_warned=table["warning"] != "", excess=excess)
    ranked = ranked.sort_values(["is_warned", "excess"], ascending=False, kind="stable")
    return table.merge(ranked.drop_duplicates(group)[["scenario", "quantity"]])


def _change_text(row: Any) -> str:
    """Format one relative change.

    It is marked `!` if it raised a warning, and bracketed if within Monte Carlo error.
    """
    from epiloom.analysis.verification import format_percent

    if math.isnan(row.move):
        return "" if math.isnan(row.value) and math.isnan(row.rerun) else "changes"
    size = abs(row.move)
    sign = "" if row.measure == "curve" else "-" if row.move < 0 else "+"
    text = "0%" if size < 5e-5 else ">9,999%" if size > 99.99 else sign + format_percent(round(size, 4))
    return f"! {text}" if row.warning else f"({text})" if 0 < size <= row.margin else text
