"""Resolves names: gathers the declarations, finds what each refers to, and orders the definitions."""

from collections.abc import Iterator
from dataclasses import replace

import networkx as nx

from epiloom.compiler.common.diagnostics import DiagnosticCollector, make_error
from epiloom.compiler.ir.expr import Axis
from epiloom.compiler.ir.model import TableUse
from epiloom.compiler.semantics.check_reads import read_labels
from epiloom.compiler.semantics.scope import RESERVED, Scope, TableFiles
from epiloom.compiler.syntax import ast
from epiloom.compiler.syntax.extends import Spec

_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")


def resolve(
    spec: Spec, files: TableFiles, collector: DiagnosticCollector
) -> tuple[Scope, tuple[str, ...], list[TableUse]]:
    """The scope, the definitions in an order in which each can be worked out, and the tables read."""
    faulty = {name.text for s in spec.statements if isinstance(s, ast.Broken) for name in s.names}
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
        faulty.add(name)
        with collector.recover():
            _check_name(statement.name, currency)
            if isinstance(statement, ast.Strata):
                axes[name] = Axis(len(axes), name, _labels(statement, files, tables))
            declarations[name] = statement
            faulty.remove(name)
    scope = Scope(spec, files, declarations, axes, currency, frozenset(faulty))
    order, circular = _definition_order(scope, collector)
    return replace(scope, faulty=scope.faulty | circular), order, tables


def _check_name(name: ast.Name, currency: str | None) -> None:
    if name.text in RESERVED or name.text == currency:
        raise make_error("reserved-name", name.span, name=name.text)
    if name.text.endswith("'"):
        raise make_error("primed-name", name.span, name=name.text)


def _labels(strata: ast.Strata, files: TableFiles, tables: list[TableUse]) -> tuple[str, ...]:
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
    """The names that an expression reads. Where a label is expected, only a param of labels counts."""
    parts: list[tuple[ast.Node | None, bool]]
    match node:
        case ast.Name():
            if not as_label or scope.holds(node.text):
                yield node
            return
        case ast.Call(function=ast.Name(text="read")):
            parts = [(a.value, as_label) for a in node.arguments if ast.is_word(a.name, "otherwise")]
        case ast.Call():
            parts = [(part, False) for a in node.arguments for part in (a.time, a.by)]
            parts += [(a.value, as_label) for a in node.arguments]
        case ast.Binary() if node.sign in _COMPARISONS:
            # Beside a faulty name, which may be an axis, a word may be one of its labels.
            labels = bool(scope.label_axis(node.left) or scope.label_axis(node.right))
            labels = labels or (bool(scope.faulty) and scope.is_faulty(node))
            parts = [(node.left, labels), (node.right, labels)]
        case ast.Conditional():
            parts = [(node.condition, False), (node.then, as_label), (node.otherwise, as_label)]
        case ast.Indexed():
            parts = [(node.value, as_label), *((selector.value, True) for selector in node.selectors)]
        case ast.WithUnit() | ast.Entry():
            parts = [(node.value, as_label)]
        case _:
            parts = [(child, as_label) for child in node.children()]
    for part, label_expected in parts:
        if part is not None:
            yield from references(part, scope, label_expected)


def _definition_order(scope: Scope, collector: DiagnosticCollector) -> tuple[tuple[str, ...], frozenset[str]]:
    definitions = {name: d for name, d in scope.declarations.items() if isinstance(d, ast.Definition)}
    graph: nx.DiGraph[str] = nx.DiGraph()
    graph.add_nodes_from(definitions)
    for name, definition in definitions.items():
        for used in references(definition.value, scope, definition.holds is not None):
            if used.text in definitions:
                graph.add_edge(used.text, name, span=used.span)
    circular: set[str] = set()
    written = {name: place for place, name in enumerate(definitions)}
    for knot in nx.strongly_connected_components(graph):
        first = min(knot, key=written.__getitem__)
        if len(knot) > 1 or graph.has_edge(first, first):
            circle = [user for user, _ in nx.find_cycle(graph.subgraph(knot).reverse(), first)]
            circle.append(circle[0])
            hint = "a name is never updated; for a running sum, write `total(...)`" * (len(knot) == 1)
            span = graph.edges[circle[1], circle[0]]["span"]
            collector.add("circle", span, hint, circle=" -> ".join(circle))
            circular |= knot
    graph.remove_nodes_from(circular)
    return tuple(nx.lexicographical_topological_sort(graph, key=written.get)), frozenset(circular)
