"""The command `epiloom sweep`: an outcome over a grid of param values."""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter, Option

from epiloom.cli import analysis_options, options, results
from epiloom.cli.analysis_options import split_outside_brackets
from epiloom.cli.app import app
from epiloom.cli.output import number, print_lines, print_table, print_text
from epiloom.compiler.common.diagnostics import printable

if TYPE_CHECKING:
    from epiloom.analysis.sweep import SweepResult


@app.command()
def sweep(
    spec: options.Spec,
    vary: Annotated[
        list[str],
        Option(
            metavar="NAME=VALUES",
            help="A param and its values, as A,B,C or LOW:HIGH:STEP. Give one to three: across, down, and by "
            'panel. Params that move together are written "a,b=(1,2),(3,4)".',
        ),
    ],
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
    scheduler: options.Scheduler = None,
    json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
    bom: options.Bom = False,
    strict: options.Strict = False,
) -> None:
    """Compute an output, an amount averted or the ICER over a grid of one to three params."""
    arguments = options.model_arguments(locals())
    grid, wtp_value = _parse_vary(vary), analysis_options.parse_threshold(wtp)
    model = options.load(spec, data)
    results.check_destinations(model, out, plot)
    result = model.sweep(grid, outcome, wtp_value, **arguments)
    summary = {
        "against": result.study.against,
        "outcome": result.outcome,
        "label": result.label,
        "wtp": wtp_value,
    }
    tables = {"results": result.table}
    print_json = partial(results.print_tables_as_json, result.study, summary, tables, result.notes)
    with results.print_afterwards(print_json if json else partial(_print_text, result)):
        if out is not None:
            results.save_tables(tables, "results", out, result.study.provenance() | summary, bom)
        if plot is not None:
            results.save_plot(result.plot(), plot)


def _print_text(result: "SweepResult") -> None:
    """Print the outcome as one two-way table for each panel of the sweep."""
    scenarios = ", ".join(result.table.index.unique(0))
    subject = f"{scenarios}: {result.label}{results.randomness_note(result.study)}"
    print_lines(result.study.model.title, subject)
    for title, values, statuses in result.panels():
        if len(result.axes) == 1:
            values, statuses, corner = values.T, statuses.T, values.columns.name
        else:
            corner = f"{values.index.name} \\ {values.columns.name}"
        print_text("\n" + printable(title) if len(result.axes) == 3 or (title and title != scenarios) else "")
        rows = [
            [_label_text(label), *(number(value) or status for value, status in zip(*cells, strict=True))]
            for label, *cells in zip(values.index, values.to_numpy(), statuses.to_numpy(), strict=True)
        ]
        print_table([str(corner), *map(_label_text, values.columns)], rows, range(1, values.shape[1] + 1))
    results.print_notes(result.notes)


def _label_text(label: Any) -> str:
    """Format the label of a row or a column, which is text or a number."""
    return label if isinstance(label, str) else number(label, 8)


def _parse_vary(vary: list[str]) -> dict[Any, list[Any]]:
    """Return the list of values, as text, that each `--vary` option gives, by the param's name.

    Params that vary together have a tuple of names as their key, and a tuple for each value.
    """
    if len(vary) > 3:
        raise BadParameter("a sweep takes one to three params", param_hint="--vary")
    grid: dict[Any, list[Any]] = {}
    for text in vary:
        name, sign, given = text.partition("=")
        names = split_outside_brackets(name)
        if not sign or "" in names:
            message = f"write NAME=A,B,C or NAME=LOW:HIGH:STEP, not {text!r}"
            raise BadParameter(message, param_hint="--vary")
        key = names[0] if len(names) == 1 else tuple(names)
        if key in grid:
            raise BadParameter(f"{name} is varied twice", param_hint="--vary")
        if len(names) == 1:
            grid[key] = list(analysis_options.parse_values(given, "--vary"))
        else:
            rows = (row.removeprefix("(").removesuffix(")") for row in split_outside_brackets(given))
            grid[key] = [tuple(split_outside_brackets(row)) for row in rows]
    return grid
