"""The passes from text to a checked model. `lowering` takes it from there to a kernel's source."""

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
    """Raises one error that lists every fault found."""
    findings = DiagnosticCollector()
    with findings.recover():
        spec = parse_with_parents(source, findings)
        scope, order, tables = resolve(spec, files, findings)
        model, spare = build_model(scope, order, tables, findings)
        model = check_units(model, findings, spare)
        model = check_graph(model, findings)
    findings.raise_errors()
    return model
