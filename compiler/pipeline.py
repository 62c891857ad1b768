"""The passes from text to a checked model. `lowering` takes it from there to a kernel's source."""

from epiloom.compiler.common.diagnostics import DiagnosticCollector
from epiloom.compiler.common.source import Source
from epiloom.compiler.semantics.build_model import assemble
from epiloom.compiler.semantics.check_graph import check_graph
from epiloom.compiler.semantics.check_units import check_units
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.resolve import resolve
from epiloom.compiler.semantics.scope import Files
from epiloom.compiler.syntax.extends import inherit


def check(source: Source, files: Files) -> CheckedModel:
    """Raises one error that lists every fault found."""
    findings = DiagnosticCollector()
    with findings.recover():
        spec = inherit(source, findings)
        scope, order, tables = resolve(spec, files, findings)
        model, spare = assemble(scope, order, tables, findings)
        model = check_units(model, findings, spare)
        model = check_graph(model, findings)
    findings.raise_errors()
    return model
