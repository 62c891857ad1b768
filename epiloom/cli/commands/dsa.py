"""The command `epiloom dsa`: the one-way deterministic sensitivity analysis."""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter, Option

from epiloom.cli import analysis_options, options, results
from epiloom.cli.app import app
from epiloom.cli.output import number, print_lines, print_table, print_text
from epiloom.cli.results import print_heading
from epiloom.compiler.common.diagnostics import listing

if TYPE_CHECKING:
    from epiloom.analysis.dsa import DSAResult


_SUMMARY_KEYS = ("scenario", "against", "outcome", "label", "base", "wtp", "best")


@app.command()
def dsa(
    spec: options.Spec,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="NAME[=LOW:HIGH]",
            help="A param to vary; repeat for more. Default: all that have a range.",
        ),
    ] = None,
    outcome: analysis_options.Outcome = None,
    wtp: analysis_options.Threshold = None,
    against: analysis_options.Against = None,
    costs: analysis_options.Costs = None,
    scenario: options.Scenarios = None,
    engine: options.Engine = None,
    set_: options.Set = None,
    data: options.Data = None,
    runs: analysis_options.RunsEach = None,
    seed: options.Seed = 0,
    threads: options.Threads = None,
    json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
    bom: options.Bom = False,
    strict: options.Strict = False,
) -> None:
    """One-way sensitivity analysis: the outcome at each param's bounds, and decision thresholds with --wtp."""
    arguments = options.model_arguments(locals())
    bounds, wtp_value = _parse_vary(vary), analysis_options.parse_threshold(wtp)
    model = options.load(spec, data)
    results.check_destinations(model, out, plot)
    result = model.dsa(bounds, outcome, wtp_value, **arguments)
    summary = {key: getattr(result, key) for key in _SUMMARY_KEYS}
    tables = {"results": result.table} | ({"switches": result.switches} if result.best else {})
    if out is not None:
        tables["results"] = result.table.assign(outcome=result.label, base=result.base)
    notes = [*result.notes, *result.left_out]
    print_json = partial(results.print_tables_as_json, result.study, summary, tables, notes)
    with results.print_afterwards(print_json if json else partial(_print_text, result)):
        if out is not None:
            results.save_tables(tables, "results", out, result.study.provenance() | summary, bom)
        if plot is not None:
            results.save_plot(result.plot(), plot)


def _parse_vary(vary: list[str] | None) -> dict[str, Any] | None:
    """Return the bounds that the `--vary` options give, as text by the param's name.

    Without any such option, the result is None. A param that is named without bounds maps to None.
    """
    by_name: dict[str, Any] = {}
    for text in vary or ():
        name, sign, given = text.partition("=")
        if not sign:
            by_name |= dict.fromkeys(analysis_options.split_outside_brackets(name))
            continue
        bounds = analysis_options.split_outside_brackets(given.replace(" to ", ":"), ":")
        if len(bounds) != 2 or "" in bounds:
            raise BadParameter(f"write NAME or NAME=LOW:HIGH, not {text!r}", param_hint="--vary")
        by_name[name.strip()] = bounds
    return by_name or None


def _print_text(result: "DSAResult") -> None:
    """Print the outcome at the bounds of each param, and then any decision thresholds."""
    subject = result.scenario + (f" against {result.against}" if result.against else "")
    note = results.randomness_note(result.study)
    base = f"{result.label}, {subject}: {number(result.base)} in the base case{note}"
    print_lines(result.study.model.title, base, "")
    table, written = result.table, result.written()
    header = ["param", "value", "low", "high", "at low", "at high"]
    rows = [[name, *written.loc[name], *table.loc[name, ["low", "high"]]] for name in table.index]
    if result.kind == "net_benefit" and "low_icer" in table:
        header += ["ICER at low", "ICER at high"]
        for row, (_, cells) in zip(rows, table.iterrows(), strict=True):
            for side in ("low", "high"):
                status = cells[f"{side}_status"]
                row.append(number(cells[f"{side}_icer"]) if status == "costlier" else status)
    print_table(header, rows, range(1, len(header)))
    results.print_notes([*result.notes, *result.left_out])
    if result.best is None or result.wtp is None:
        return
    rivals = listing(result.study.scenarios)
    print_heading(
        f"At a willingness to pay of {number(result.wtp, 6)}, the best of {rivals} is `{result.best}`."
    )
    for switch in result.switches.itertuples():
        print_lines(f"It becomes `{switch.best}` once {switch.param} is {switch.side} {switch.shown}.")
    if result.switches.empty:
        print_text("It is the best at these bounds too, and at each value tried between them.")
