"""Checks params, lets and outputs, and the values that replace a param's."""

from dataclasses import replace

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import DiagnosticCollector, already_reported, make_error
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Axes, Dependence, Expr, Op
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.semantics.check_axes import AxisChecker, Context, describe_axes, describe_sort
from epiloom.compiler.semantics.check_calls import PRIORS, distribution
from epiloom.compiler.semantics.scope import Scope
from epiloom.compiler.syntax import ast


class Definitions:
    """Each definition is worked out once, when it is first asked for."""

    def __init__(self, scope: Scope, collector: DiagnosticCollector) -> None:
        self.scope = scope
        self.typer = AxisChecker(scope, collector, self.define)
        self.known: dict[str, Definition] = {}
        self._failed: set[str] = set()
        self._pending: list[str] = []

    def define(self, name: ast.Name) -> Definition:
        text = name.text
        if text in self._pending:
            # Only a split whose axes depend on its rate leads here: `resolve` has found the other circles.
            raise make_error(
                "circle", name.span, circle=" -> ".join([*self._pending[self._pending.index(text) :], text])
            )
        if text in self._failed:
            raise already_reported()
        if text not in self.known:
            written = self.scope.declarations[text]
            assert isinstance(written, ast.Definition)
            limits.CHAIN.check(4 * len(self._pending), name.span)
            self._failed.add(text)
            self._pending.append(text)
            try:
                self.known[text] = self._definition(written)
            finally:
                self._pending.pop()
            self._failed.remove(text)
        return self.known[text]

    def _context(self, written: ast.Definition) -> Context:
        by = self.scope.axes_of(
            tuple(name for name in written.by if name.text != "time"), is_declaration=True
        )
        limits.CELLS.check(ex.cell_count(by), written.name.span)
        holds = self.scope.axis(written.holds).base if written.holds else None
        return Context(written.name.text, by, len(by) < len(written.by), holds)

    def _definition(self, written: ast.Definition) -> Definition:
        name, kind, context = written.name.text, written.keyword, self._context(written)
        value = self.typer.expression(written.value, context, "number" if kind != "let" else None)
        if kind == "let" and isinstance(value.value_type, ex.Axis):
            found = describe_sort(value.value_type)
            hint = f"only a param holds labels: `param {name} in {value.value_type} = ...`"
            raise make_error(
                "wrong-sort",
                value.span,
                hint,
                text=written.value.span.brief(),
                found=found,
                wanted="a number",
            )
        if kind == "param":
            value = fitted(value, context.by if written.by else value.axes, name)
        elif written.by:
            has_table = any(node.op in (Op.TABLE, Op.READ, Op.OTHERWISE) for node in value.walk())
            if has_table and not value.reads & Dependence.PEOPLE:
                value = ex.repeat(value, context.by)
            if value.axes != ex.union(context.by):
                declared, found = describe_axes(context.by), describe_axes(value.axes)
                raise make_error("axes-differ", written.value.span, name=name, declared=declared, found=found)
        by = context.by or value.axes
        return Definition(name, written.span, written.description, kind, value, by, context.is_series)

    def add_clauses(self, name: str) -> None:
        """`range`, `~` and `standin`. These come last, since they may read the param itself."""
        written, definition = self.scope.declarations[name], self.known[name]
        assert isinstance(written, ast.Definition)
        context = replace(self._context(written), by=definition.by, is_series=False)
        for place, clause in enumerate(written.clauses):
            if any(type(earlier) is type(clause) for earlier in written.clauses[:place]):
                raise make_error("listed-twice", clause.span, name=clause.span.text.split()[0][:7])
            if isinstance(clause, ast.StandIn):
                definition = replace(definition, stand_in=clause.reason)
            elif context.holds or definition.value.reads:
                raise make_error("cannot-vary", clause.span, name=name)
            elif isinstance(clause, ast.Range):
                low, high = (
                    fitted(self.typer.expression(bound, context), definition.axes, name)
                    for bound in sharing_unit(clause.low, clause.high)
                )
                definition = replace(definition, range=(low, high))
            else:
                prior = distribution(self.typer, clause.call, PRIORS, context)
                arguments = {
                    key: fitted(value, definition.axes, name) for key, value in prior.arguments.items()
                }
                definition = replace(definition, distribution=replace(prior, arguments=arguments))
        self.known[name] = definition

    def override(self, name: ast.Name, value: ast.Node) -> Expr:
        """A value that takes the place of a param's."""
        hint = f"only params can be changed: declare one, and write `{name.text}` in terms of it"
        written = self.scope.declared(name, "param", wanted="a param", hint=hint)
        assert isinstance(written, ast.Definition)
        param = self.define(name)
        context = replace(self._context(written), by=param.by)
        return fitted(self.typer.expression(value, context), param.axes, name.text)


def fitted(value: Expr, axes: Axes, name: str) -> Expr:
    """`value` as that of a param with these axes."""
    assert value.span is not None
    if value.reads & (Dependence.PEOPLE | Dependence.TOTAL | Dependence.OUTPUT_TIMES):
        culprit = next(
            (node for node in value.walk() if node.reads & Dependence.PEOPLE and not node.args), value
        )
        raise make_error("param-reads-state", culprit.span or value.span, name=name)
    if surplus := ex.without(value.axes, axes):
        text, owner = value.span.brief(), f"`{name}`"
        hint = f"add `{surplus[0]}` to the `by` of `{name}`; or sum an amount, or average a rate, over it"
        raise make_error(
            "surplus-axis",
            value.span,
            hint,
            text=text,
            axis=surplus[0],
            owner=owner,
            axes=describe_axes(axes),
        )
    return ex.repeat(value, axes)


def sharing_unit(first: ast.Node, second: ast.Node) -> tuple[ast.Node, ast.Node]:
    """In `20 to 384 days`, the unit belongs to both."""
    bare = first.value if isinstance(first, ast.Unary) else first
    last = second.value if isinstance(second, ast.Unary) else second
    if isinstance(bare, ast.Number) and isinstance(last, ast.WithUnit):
        return ast.WithUnit(first.span, first, last.unit), second
    return first, second
