"""The passes from text to a checked model. `lowering` takes it from there to a kernel's source."""

from epiloom.compiler.assemble import assemble
from epiloom.compiler.diagnostics import Findings
from epiloom.compiler.graph import check_graph
from epiloom.compiler.inherit import inherit
from epiloom.compiler.model import Model
from epiloom.compiler.resolve import resolve
from epiloom.compiler.scope import Files
from epiloom.compiler.source import Source
from epiloom.compiler.units import check_units


def check(source: Source, files: Files) -> Model:
    """Raises one error that lists every fault found."""
    findings = Findings()
    with findings.recover():
        spec = inherit(source, findings)
        scope, order, tables = resolve(spec, files, findings)
        model, spare = assemble(scope, order, tables, findings)
        model = check_units(model, findings, spare)
        model = check_graph(model, findings)
    findings.raise_errors()
    return model
