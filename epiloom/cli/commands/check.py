"""`epiloom check`."""

import warnings
from typing import Any

import typer

from epiloom.cli import options
from epiloom.cli.app import app
from epiloom.cli.output import number, print_json, print_lines, warn, warned
from epiloom.compiler.common.diagnostics import EpiloomError, EpiloomWarning


@app.command()
def check(
    spec: options.Spec,
    scenario: options.Scenarios = None,
    engine: options.Engine = None,
    set_: options.Set = None,
    data: options.Data = None,
    json: options.Json = False,
    strict: options.Strict = False,
) -> None:
    """Report a spec's errors and warnings; or if it has no errors, summarise it."""
    from epiloom.export.check_summary import check_summary

    arguments = options.model_arguments(locals())
    try:
        with warnings.catch_warnings(action="ignore", category=EpiloomWarning):
            model = options.load(spec, data)
        summary, diagnostics = check_summary(model.programs, **arguments)
    except EpiloomError as error:
        if not json:
            raise
        print_json({"ok": False, "diagnostics": [each.as_json() for each in error.diagnostics]})
        raise typer.Exit(1) from None
    if json:
        warned.update({each.repeat_key: each for each in diagnostics})
        print_json({"ok": True, "diagnostics": [each.as_json() for each in diagnostics], **summary})
        return
    for each in diagnostics:
        warn(each)
    print_lines(*_lines(summary))


def _lines(summary: dict[str, Any]) -> list[str]:
    def by(axes: list[str]) -> str:
        return f" by {', '.join(axes)}" if axes else ""

    states, people = summary["states"], summary["starting_people"]
    counts = {name: state["starting_people"] for name, state in states.items()}
    starting = (f"{name} {number(count, 7)}" for name, count in counts.items() if count)
    rows = {
        "time": [summary["time"]] if summary["time"] else [],
        "strata": [", ".join(f"{name} ({len(labels)})" for name, labels in summary["strata"].items())],
        "states": [f"{len(states)}, with {summary['cells']:,} cells in all"] if states else [],
        "starting people": [f"{number(people, 7)} in all: {'; '.join(starting)}"] if states else [],
        "flows": [f"{len(summary['flows'])}: {', '.join(summary['flows'])}"] if summary["flows"] else [],
        "never interact": [f"the labels of {axis}" for axis in summary["idle_axes"]],
        "outputs": [
            f"{name}{by(each['axes'])} ({each['units']})" for name, each in summary["outputs"].items()
        ],
        "weights": [
            f"{each['kind']} {name}" + (f", summed over {', '.join(each['axes'])}" if each["axes"] else "")
            for name, each in summary["weights"].items()
        ],
        "scenarios": [f"{len(summary['scenarios'])}: {', '.join(summary['scenarios'])}"],
        "tables": [
            f"{each['name']}: {each['path'] or 'not found'}"
            + "".join(f"; ignored {part}" for part in each["ignored"])
            for each in summary["tables"]
        ],
    }
    lines = [f"{summary['title']}: no errors", ""]
    for heading, texts in rows.items():
        lines += [f"{heading * (at == 0):<17}{text}" for at, text in enumerate(filter(None, texts))]
    return lines
