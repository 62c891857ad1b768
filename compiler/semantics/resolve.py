"""Name resolution: collects the declarations, reads the labels of each axis, and orders the definitions."""

from collections.abc import Iterator
from dataclasses import replace

import networkx as nx

from epiloom.compiler.common.diagnostics import DiagnosticCollector, make_error
from epiloom.compiler.ir.expr import Axis
from epiloom.compiler.ir.model import TableUse
from epiloom.compiler.semantics.check_reads import expression_arguments, read_labels
from epiloom.compiler.semantics.errors import cycle_error
from epiloom.compiler.semantics.functions import expand_functions
from epiloom.compiler.semantics.scope import RESERVED, Scope, TableFiles
from epiloom.compiler.syntax import ast
from epiloom.compiler.syntax.extends import Spec

_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")


def resolve(
    spec: Spec, files: TableFiles, collector: DiagnosticCollector
) -> tuple[Scope, tuple[str, ...], list[TableUse]]:
    """Declare the names of a spec, read the labels of its axes, and put its definitions in dependency order.

    Returns the scope, the definitions' names in that order, and the files read for labels. A declaration with an
    invalid name or invalid labels, or on a cycle, is reported to `collector` and listed in the scope's `invalid`.
    """
    spec = expand_functions(spec, collector)
    invalid = {name.text for s in spec.statements if isinstance(s, ast.Broken) for name in s.names}
    scope = Scope(spec, files, {}, {}, None)
    currency = None
    if setting := scope.setting("currency"):
        (word,) = setting.parts
        assert isinstance(word, ast.Name)
        with collector.recover():
            _check_name(word, None)
            currency = word.text
    declarations, axes, tables = {}, dict[str, Axis](), list[TableUse]()
    for statement in spec.statements:
        if isinstance(statement, ast.Scenario | ast.Phase) or not isinstance(statement, ast.Declaration):
            continue
        name = statement.name.text
        invalid.add(name)
        with collector.recover():
            _check_name(statement.name, currency)
            if isinstance(statement, ast.Strata):
                axes[name] = Axis(len(axes), name, _strata_labels(statement, files, tables))
            declarations[name] = statement
            invalid.remove(name)
    scope = Scope(spec, files, declarations, axes, currency, frozenset(invalid))
    order, circular = _definition_order(scope, collector)
    return replace(scope, invalid=scope.invalid | circular), order, tables


def _check_name(name: ast.Name, currency: str | None) -> None:
    """Raise if `name` cannot be declared, because it is reserved, is the currency or ends in a prime."""
    if name.text in RESERVED or name.text == currency:
        raise make_error("reserved-name", name.span, name=name.text)
    if name.text.endswith("'"):
        raise make_error("primed-name", name.span, name=name.text)


def _strata_labels(strata: ast.Strata, files: TableFiles, tables: list[TableUse]) -> tuple[str, ...]:
    """Return the labels of a `strata` statement. If they come from a file, its use is appended to `tables`."""
    if isinstance(strata.labels, ast.Call):
        labels, use = read_labels(strata.name.text, strata.labels, files)
        tables.append(use)
        return labels
    seen: dict[str, None] = {}
    for label in strata.labels:
        if isinstance(label, ast.Name) and label.text in RESERVED:
            raise make_error("label-needs-quotes", label.span, label=label.text)
        if not label.text.strip():
            raise make_error("empty-label", label.span)
        if label.text in seen:
            raise make_error("listed-twice", label.span, name=label.text)
        seen[label.text] = None
    return tuple(seen)


def references(node: ast.Node, scope: Scope, as_label: bool = False) -> Iterator[ast.Name]:
    """Yield the names that an expression reads.

    With `as_label`, a label is expected, so a word counts as a name only if its values are labels.
    """
    parts: list[tuple[ast.Node | None, bool]]
    match node:
        case ast.Name():
            if not as_label or scope.held_axis(node.text):
                yield node
            return
        case ast.Number():
            return
        case ast.Binary() if node.sign not in _COMPARISONS:
            parts = [(node.left, as_label), (node.right, as_label)]
        case ast.Call(function=ast.Name(text="read")):
            parts = [(value, as_label) for value in expression_arguments(node, scope).values()]
        case ast.Call():
            parts = [(part, False) for a in node.arguments for part in (a.time, a.by)]
            parts += [(a.value, as_label) for a in node.arguments]
        case ast.Binary():
            # Beside an invalid name, which may be an axis, a word may be one of its labels.
            has_axis = bool(scope.label_axis(node.left) or scope.label_axis(node.right))
            labels = has_axis or (bool(scope.invalid) and scope.reads_invalid(node))
            parts = [(node.left, labels), (node.right, labels)]
        case ast.Conditional():
            parts = [(node.condition, False), (node.then, as_label), (node.otherwise, as_label)]
        case ast.Indexed():
            parts = [(node.value, as_label), *((selector.value, True) for selector in node.selectors)]
        case ast.CalendarPeriod():
            parts = [(node.count, False)]
        case ast.WithUnit() | ast.Entry():
            parts = [(node.value, as_label)]
        case _:
            parts = [(child, as_label) for child in node.children()]
    for part, label_expected in parts:
        if part is not None:
            yield from references(part, scope, label_expected)


def _definition_order(scope: Scope, collector: DiagnosticCollector) -> tuple[tuple[str, ...], frozenset[str]]:
    """Sort the definitions so that each follows those that it reads, and report each cycle to `collector`.

    Returns the sorted names, and the names on a cycle, which are left out of the order.
    """
    definitions = {name: d for name, d in scope.declarations.items() if isinstance(d, ast.Definition)}
    graph: nx.DiGraph[str] = nx.DiGraph()
    graph.add_nodes_from(definitions)
    for name, definition in definitions.items():
        for used in references(definition.value, scope, definition.holds is not None):
            if used.text in definitions:
                graph.add_edge(used.text, name, span=used.span)
    circular: set[str] = set()
    position = {name: index for index, name in enumerate(definitions)}
    for component in nx.strongly_connected_components(graph):
        first = min(component, key=position.__getitem__)
        if len(component) > 1 or graph.has_edge(first, first):
            cycle = [user for user, _ in nx.find_cycle(graph.subgraph(component).reverse(), first)]
            cycle.append(cycle[0])
            hint = "a name is never updated; for a running sum, write `total(...)`" * (len(component) == 1)
            span = graph.edges[cycle[1], cycle[0]]["span"]
            collector.record(cycle_error(cycle, span, hint).diagnostics)
            circular |= component
    graph.remove_nodes_from(circular)
    return tuple(nx.lexicographical_topological_sort(graph, key=position.get)), frozenset(circular)
