"""The view of a model that a Jupyter notebook shows."""

from html import escape

from epiloom.compiler.diagram import svg
from epiloom.compiler.ir.expr import cell_count
from epiloom.compiler.semantics.checked_model import CheckedModel


def summary_html(spec: CheckedModel) -> str:
    """Return HTML with a table that summarises the model, followed by its flow diagram."""
    cells = sum(cell_count(state.axes) for state in spec.states.values())
    rows = {
        "time": spec.timeline.span.text.removeprefix("time ") if spec.timeline else "",
        "engine": spec.engine,
        "strata": ", ".join(f"{name} ({axis.size})" for name, axis in spec.axes.items()),
        "states": f"{', '.join(spec.states)} ({cells:,} cells)" if spec.states else "",
        "params": ", ".join(spec.params),
        "outputs": ", ".join([*spec.outputs, *spec.totals]),
        "scenarios": ", ".join(spec.scenarios),
        "warnings": "; ".join(warning.message for warning in spec.warnings),
    }
    left = 'style="text-align: left; vertical-align: top"'
    table = "".join(
        f"<tr><th {left}>{heading}</th><td {left}>{escape(text)}</td></tr>"
        for heading, text in rows.items()
        if text
    )
    diagram = f'<div style="overflow-x: auto">{svg(spec)}</div>' if spec.states else ""
    return f"<div><p><strong>{escape(spec.title)}</strong></p><table>{table}</table>{diagram}</div>"
