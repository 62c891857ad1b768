"""Gives params other values: those of a scenario, of `--set`, or from Python."""

from collections.abc import Callable, Iterable

import networkx as nx

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import DiagnosticCollector, make_error
from epiloom.compiler.common.dimensions import DATE, PURE
from epiloom.compiler.common.source import Source, Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.ir.model import Definition, Model
from epiloom.compiler.semantics.check_definitions import Definitions
from epiloom.compiler.semantics.check_units import UnitChecker
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.syntax import ast
from epiloom.compiler.syntax.parser import parse_expression

#: The value of every param, let and output.
Values = dict[str, Expr]


def apply_overrides(
    model: Model, overrides: Iterable[tuple[str, Expr]], base: Values | None = None
) -> Values:
    """Later overrides win. One that names its own param means the value before it."""
    values = dict(base or {name: definition.value for name, definition in model.definitions.items()})
    changed, reads_names = {}, False
    for name, value in overrides:
        reads_names |= bool(value.names)
        if name in value.names:
            value = ex.substitute(value, Expr(Op.NAME, (), values[name].axes, name), values[name])
            limits.TERMS.check(_measured([value], {}, sum)[0], value.span)
        values[name] = changed[name] = value
    if any(value.names for value in changed.values()):
        graph = nx.DiGraph((name, used) for name, value in values.items() for used in value.names)
        if not nx.is_directed_acyclic_graph(graph):
            circle = [user for user, _ in nx.find_cycle(graph)]
            culprit = next(changed[name] for name in circle if name in changed)
            raise make_error("circle", culprit.span, circle=" -> ".join([*circle, circle[0]]))
    if reads_names:
        check_chains(values.values(), values)
    return values


def names_read(roots: Iterable[Expr], values_of: Callable[[str], Iterable[Expr]]) -> set[str]:
    """The definitions that these expressions read, however indirectly."""
    found, pending = set(), [name for value in roots for name in value.names]
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            pending += [used for value in values_of(name) for used in value.names]
    return found


def upstream(values: Values, expressions: Iterable[Expr]) -> set[str]:
    """As `names_read`, where each definition has one value."""
    return names_read(expressions, lambda name: [values[name]])


def check_chains(roots: Iterable[Expr], values: Values) -> None:
    """How deep expressions go once each name is replaced by its definition. There must be no circle."""
    roots = list(roots)
    if depths := _measured(roots, values, max):
        limits.CHAIN.check(max(depths), roots[depths.index(max(depths))].span)


def _measured(roots: list[Expr], values: Values, combine: Callable[[list[int]], int]) -> list[int]:
    """Each root's depth (with `max`) or size (with `sum`), found without recursion and visiting a node once."""
    found: dict[int, int] = {}
    for root in roots:
        pending = [root]
        while pending:
            node = pending[-1]
            parts = (values[node.name],) if node.op is Op.NAME and node.name in values else node.args
            if waiting := [part for part in parts if id(part) not in found]:
                pending += waiting
            else:
                found[id(pending.pop())] = 1 + combine([0, *(found[id(part)] for part in parts)])
    return [found[id(root)] for root in roots]


def find_param(model: CheckedModel, name: str) -> Definition:
    source = Source(name, "<params>")
    model.scope.declared(ast.Name(Span(source, 0, len(name)), name), "param", wanted="a param")
    return model.definitions[name]


def plain_number_scale(param: Definition, span: Span | None = None) -> float:
    """What a plain number is multiplied by to be a value of this param."""
    if param.unit is None:
        example = (
            "2021-04-01" if param.dimension == DATE else f"2 {param.dimension.unit_text().removeprefix('1 ')}"
        )
        raise make_error("unit-unclear", span or param.span, name=param.name, example=example)
    return param.unit.scale


def parse_override(model: CheckedModel, name: str, text: str) -> Expr:
    """The value of `--set name=text`."""
    param = find_param(model, name)
    source = Source(text, f"<--set {name}>")
    if isinstance(param.value.value_type, ex.Axis) and text.strip() in param.value.value_type.labels:
        written: ast.Node = ast.Text(Span(source, 0, len(text)), text.strip())
    else:
        written = parse_expression(source)
    collector = DiagnosticCollector()
    definitions = Definitions(model.scope, collector)
    definitions.known.update(model.definitions)
    with collector.recover():
        value = definitions.override(ast.Name(written.span, name), written)
    collector.raise_errors()
    if value.reads and model.timeline is None:
        raise make_error("needs-time", value.span, what="a value that changes in time")
    units = UnitChecker(model)
    found = units.of(value)
    is_plain = not any(node.op in (Op.UNIT, Op.NAME, Op.DATE) for node in value.walk())
    if is_plain and found == PURE and value.value_type == "number":
        return (value * ex.number(plain_number_scale(param, written.span))).at(written.span)
    units.check_override(name, value)
    return value
