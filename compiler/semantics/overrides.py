"""Overrides of params, from a scenario, from `--set` or from Python, and the dependencies between definitions."""

from collections.abc import Callable, Container, Iterable, Iterator

import networkx as nx

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import make_error
from epiloom.compiler.common.dimensions import DATE
from epiloom.compiler.common.source import Source, Span
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.ir.model import Definition, Model
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.semantics.errors import cycle_error
from epiloom.compiler.syntax import ast

#: The value of every param, let and output.
Values = dict[str, Expr]


def apply_overrides(
    model: Model, overrides: Iterable[tuple[str, Expr]], base: Values | None = None
) -> Values:
    """Return the value of every definition once `overrides` are applied to `base` (by default, the model's own).

    Later overrides win. In an override, the param's own name stands for its previous value. Raises if the
    overrides create a cycle or exceed a size limit.
    """
    values = dict(base or {name: definition.value for name, definition in model.definitions.items()})
    changed, reads_names = {}, False
    for name, value in overrides:
        reads_names |= bool(value.names)
        if name in value.names:
            value = ex.substitute(value, Expr(Op.NAME, (), values[name].axes, name), values[name])
            limits.TERMS.check(_tree_measures([value], {}, sum)[0], value.span)
        values[name] = changed[name] = value
    if any(value.names for value in changed.values()):
        graph = nx.DiGraph((name, used) for name, value in values.items() for used in value.names)
        if not nx.is_directed_acyclic_graph(graph):
            cycle = [user for user, _ in nx.find_cycle(graph)]
            span = next(changed[name].span for name in cycle if name in changed)
            raise cycle_error([*cycle, cycle[0]], span)
    if reads_names:
        check_chain_depth(values.values(), values)
    return values


def names_read(roots: Iterable[Expr], values_of: Callable[[str], Iterable[Expr]]) -> set[str]:
    """Return the definitions that `roots` read, directly or indirectly. `values_of` gives a name's expressions."""
    names, pending = set(), [name for value in roots for name in value.names]
    while pending:
        if (name := pending.pop()) not in names:
            names.add(name)
            pending += [used for value in values_of(name) for used in value.names]
    return names


def walk_definitions(model: Model, value: Expr, opaque: Container[Op] = ()) -> Iterator[Expr]:
    """Yield each node of a value and of the definitions that it reads, without entering the `opaque` operations."""
    seen, pending = set(), [value]
    while pending:
        if id(node := pending.pop()) not in seen:
            seen.add(id(node))
            yield node
            if node.op not in opaque:
                pending += [model.definitions[node.name].value] if node.op is Op.NAME else node.args


def upstream(values: Values, expressions: Iterable[Expr]) -> set[str]:
    """Return the definitions that `expressions` read, directly or indirectly, given the value of each."""
    return names_read(expressions, lambda name: [values[name]])


def check_chain_depth(roots: Iterable[Expr], values: Values) -> None:
    """Raise if an expression is too deep once each name is replaced by its value. There must be no cycle."""
    roots = list(roots)
    if depths := _tree_measures(roots, values, max):
        limits.CHAIN.check(max(depths), roots[depths.index(max(depths))].span)


def _tree_measures(roots: list[Expr], values: Values, combine: Callable[[list[int]], int]) -> list[int]:
    """Return the depth (if `combine` is `max`) or the size (`sum`) of each root, with names replaced by `values`.

    It does not recurse, and visits each node once.
    """
    measures: dict[int, int] = {}
    for root in roots:
        pending = [root]
        while pending:
            node = pending[-1]
            parts = (values[node.name],) if node.op is Op.NAME and node.name in values else node.args
            if not parts:
                measures[id(pending.pop())] = 1
            elif waiting := [part for part in parts if id(part) not in measures]:
                pending += waiting
            else:
                measures[id(pending.pop())] = 1 + combine([measures[id(part)] for part in parts])
    return [measures[id(root)] for root in roots]


def find_param(model: CheckedModel, name: str) -> Definition:
    """Return the param called `name`, or raise an error that suggests similar names."""
    source = Source(name, "<params>")
    model.scope.require_kind(ast.Name(Span(source, 0, len(name)), name), "param", wanted="a param")
    return model.definitions[name]


def plain_number_scale(param: Definition, span: Span | None = None) -> float:
    """Return the factor from a number in a param's declared unit to base units. Raises if that unit is unclear."""
    if param.unit is None:
        example = "2021-04-01" if param.dimension == DATE else param.dimension.after_number("2")
        raise make_error("unit-unclear", span or param.span, name=param.name, example=example)
    return param.unit.scale
