"""The front end's passes in order, from the text of a spec to a checked model. `lowering` continues from there."""

from epiloom.compiler.common.diagnostics import DiagnosticCollector
from epiloom.compiler.common.source import Source
from epiloom.compiler.semantics.build_model import build_model
from epiloom.compiler.semantics.check_graph import check_graph
from epiloom.compiler.semantics.check_units import check_units
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.resolve import resolve
from epiloom.compiler.semantics.scope import TableFiles
from epiloom.compiler.syntax.extends import parse_with_parents


def check(source: Source, files: TableFiles) -> CheckedModel:
    """Parse and check a spec, and return its model. Raises one `EpiloomError` that lists every error found."""
    collector = DiagnosticCollector()
    with collector.recover():
        spec = parse_with_parents(source, collector)
        scope, order, tables = resolve(spec, files, collector)
        model, unused_fallbacks = build_model(scope, order, tables, collector)
        model = check_units(model, collector, unused_fallbacks)
        model = check_graph(model, collector)
    collector.raise_errors()
    return model
