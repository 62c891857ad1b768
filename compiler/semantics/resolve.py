"""Resolves names: gathers the declarations, finds what each refers to, and orders the definitions."""

from collections.abc import Iterator
from dataclasses import replace

import networkx as nx

from epiloom.compiler.common.diagnostics import Findings, fault
from epiloom.compiler.ir.expr import Axis
from epiloom.compiler.ir.model import TableUse
from epiloom.compiler.semantics.check_reads import read_labels
from epiloom.compiler.semantics.scope import RESERVED, Files, Scope
from epiloom.compiler.syntax import ast as syntax
from epiloom.compiler.syntax.extends import Spec

_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")


def resolve(spec: Spec, files: Files, findings: Findings) -> tuple[Scope, tuple[str, ...], list[TableUse]]:
    """The scope, the definitions in an order in which each can be worked out, and the tables read."""
    faulty = {name.text for s in spec.statements if isinstance(s, syntax.Broken) for name in s.names}
    scope = Scope(spec, files, {}, {}, None)
    currency = None
    if setting := scope.setting("currency"):
        (word,) = setting.parts
        assert isinstance(word, syntax.Name)
        with findings.recover():
            _check_name(word, None)
            currency = word.text
    declarations, axes, tables = {}, dict[str, Axis](), list[TableUse]()
    for statement in spec.statements:
        if isinstance(statement, syntax.Scenario | syntax.Phase) or not isinstance(
            statement, syntax.Declaration
        ):
            continue
        name = statement.name.text
        faulty.add(name)
        with findings.recover():
            _check_name(statement.name, currency)
            if isinstance(statement, syntax.Strata):
                axes[name] = Axis(len(axes), name, _labels(statement, files, tables))
            declarations[name] = statement
            faulty.remove(name)
    scope = Scope(spec, files, declarations, axes, currency, frozenset(faulty))
    order, circular = _definition_order(scope, findings)
    return replace(scope, faulty=scope.faulty | circular), order, tables


def _check_name(name: syntax.Name, currency: str | None) -> None:
    if name.text in RESERVED or name.text == currency:
        raise fault("reserved-name", name.span, name=name.text)
    if name.text.endswith("'"):
        raise fault("primed-name", name.span, name=name.text)


def _labels(strata: syntax.Strata, files: Files, tables: list[TableUse]) -> tuple[str, ...]:
    if isinstance(strata.labels, syntax.Call):
        labels, use = read_labels(strata.name.text, strata.labels, files)
        tables.append(use)
        return labels
    seen: dict[str, None] = {}
    for label in strata.labels:
        if isinstance(label, syntax.Name) and label.text in RESERVED:
            raise fault("label-needs-quotes", label.span, label=label.text)
        if not label.text.strip():
            raise fault("empty-label", label.span)
        if label.text in seen:
            raise fault("listed-twice", label.span, name=label.text)
        seen[label.text] = None
    return tuple(seen)


def references(node: syntax.Node, scope: Scope, as_label: bool = False) -> Iterator[syntax.Name]:
    """The names that an expression reads. Where a label is expected, only a param of labels counts."""
    parts: list[tuple[syntax.Node | None, bool]]
    match node:
        case syntax.Name():
            if not as_label or scope.holds(node.text):
                yield node
            return
        case syntax.Call(function=syntax.Name(text="read")):
            parts = [(a.value, as_label) for a in node.arguments if syntax.is_word(a.name, "otherwise")]
        case syntax.Call():
            parts = [(part, False) for a in node.arguments for part in (a.time, a.by)]
            parts += [(a.value, as_label) for a in node.arguments]
        case syntax.Binary() if node.sign in _COMPARISONS:
            # Beside a faulty name, which may be an axis, a word may be one of its labels.
            labels = bool(scope.label_axis(node.left) or scope.label_axis(node.right))
            labels = labels or (bool(scope.faulty) and scope.is_faulty(node))
            parts = [(node.left, labels), (node.right, labels)]
        case syntax.Conditional():
            parts = [(node.condition, False), (node.then, as_label), (node.otherwise, as_label)]
        case syntax.Indexed():
            parts = [(node.value, as_label), *((selector.value, True) for selector in node.selectors)]
        case syntax.WithUnit() | syntax.Entry():
            parts = [(node.value, as_label)]
        case _:
            parts = [(child, as_label) for child in node.children()]
    for part, label_expected in parts:
        if part is not None:
            yield from references(part, scope, label_expected)


def _definition_order(scope: Scope, findings: Findings) -> tuple[tuple[str, ...], frozenset[str]]:
    definitions = {name: d for name, d in scope.declarations.items() if isinstance(d, syntax.Definition)}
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
            findings.add("circle", span, hint, circle=" -> ".join(circle))
            circular |= knot
    graph.remove_nodes_from(circular)
    return tuple(nx.lexicographical_topological_sort(graph, key=written.get)), frozenset(circular)
