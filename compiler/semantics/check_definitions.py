"""Checks params, lets and outputs, and the values that override a param."""

from dataclasses import replace
from functools import partial

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import DiagnosticCollector, already_reported, make_error
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Axes, Dependence, Expr, Op
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.semantics.check_axes import AxisChecker
from epiloom.compiler.semantics.check_distributions import PRIORS, check_distribution
from epiloom.compiler.semantics.check_tables import Context
from epiloom.compiler.semantics.errors import cycle_error, describe_axes, surplus_axis_error, type_error
from epiloom.compiler.semantics.scope import Scope
from epiloom.compiler.syntax import ast


class DefinitionChecker:
    """Checks each param, let and output once, when it is first needed, and keeps the result in `checked`."""

    def __init__(self, scope: Scope, collector: DiagnosticCollector) -> None:
        self.scope = scope
        self.checker = AxisChecker(scope, collector, self.define)
        self.checked: dict[str, Definition] = {}
        self._failed: set[str] = set()
        self._pending: list[str] = []

    def define(self, name: ast.Name) -> Definition:
        """Return the `Definition` of a param, let or output, building and caching it on first use.

        It lacks its `range`, `~` and `standin` clauses until `add_clauses` is called. Raises if the definition has
        an error or depends on itself.
        """
        text = name.text
        if text in self._pending:
            # `resolve` has found all other cycles. This one goes through a split whose axes depend on its rate.
            raise cycle_error([*self._pending[self._pending.index(text) :], text], name.span)
        if text in self._failed:
            raise already_reported()
        if text not in self.checked:
            written = self.scope.declarations[text]
            assert isinstance(written, ast.Definition)
            limits.CHAIN.check(4 * len(self._pending), name.span)
            self._failed.add(text)
            self._pending.append(text)
            try:
                self.checked[text] = self._check_definition(written)
            finally:
                self._pending.pop()
            self._failed.remove(text)
        return self.checked[text]

    def _context(self, written: ast.Definition) -> Context:
        """Return the context that a definition's `by` and `in` give to its value."""
        by = self.scope.axes_of(tuple(n for n in written.by if n.text != "time"), is_declaration=True)
        self.scope.check_size(by, written.name.span)
        holds = self.scope.axis(written.holds).base if written.holds else None
        return Context(written.name.text, by, len(by) < len(written.by), holds)

    def _check_definition(self, written: ast.Definition) -> Definition:
        """Build the `Definition` of a param, let or output from its statement, without its clauses.

        A param's value is repeated along any axes of its `by` that it lacks. A let or an output with `by` must have
        exactly those axes, unless its value has a table and reads no state or flow, in which case it is repeated
        too.
        """
        name, kind, context = written.name.text, written.keyword, self._context(written)
        value = self.checker.expression(written.value, context, "number" if kind != "let" else None)
        if kind == "let" and isinstance(value.value_type, ex.Axis):
            hint = f"only a param holds labels: `param {name} in {value.value_type} = ...`"
            raise type_error(written.value.span, value.value_type, "number", hint)
        if kind == "param":
            value = _param_value(value, context.by if written.by else value.axes, name)
        elif written.by:
            has_table = any(node.op in (Op.TABLE, Op.READ, Op.OTHERWISE) for node in value.walk())
            if has_table and not value.reads & Dependence.PEOPLE:
                value = ex.repeat(value, context.by)
            if value.axes != ex.union(context.by):
                declared, found = describe_axes(context.by), describe_axes(value.axes)
                raise make_error("axes-differ", written.value.span, name=name, declared=declared, found=found)
        if any(isinstance(clause, ast.SuchThat) for clause in written.clauses):
            value = Expr(Op.SOLVED, (value,), value.axes, name, value.value_type, value.span)
        by = context.by or value.axes
        return Definition(name, written.span, written.description, kind, value, by, context.is_series)

    def add_clauses(self, name: str) -> None:
        """Check a param's `range`, `~`, `standin` and `such that` clauses, and add them to its definition.

        This comes after all the values are checked, because a clause may read the param itself.
        """
        written, definition = self.scope.declarations[name], self.checked[name]
        assert isinstance(written, ast.Definition)
        context = replace(self._context(written), by=definition.by, is_series=False)
        axes, check = definition.axes, partial(self.checker.expression, context=context)
        for index, clause in enumerate(written.clauses):
            if any(type(earlier) is type(clause) for earlier in written.clauses[:index]):
                raise make_error("listed-twice", clause.span, name=clause.span.text.split()[0][:7])
            if isinstance(clause, ast.StandIn):
                definition = replace(definition, stand_in=clause.reason)
            elif isinstance(clause, ast.SuchThat):
                definition = replace(definition, equation=self._equation(clause, definition, context))
            elif definition.value.op is Op.SOLVED:
                raise make_error("solved-and-uncertain", clause.span, name=name)
            elif context.holds or definition.value.reads:
                raise make_error("cannot-vary", clause.span, name=name)
            elif isinstance(clause, ast.Range):
                low, high = (_param_value(check(b), axes, name) for b in share_unit(clause.low, clause.high))
                definition = replace(definition, range=(low, high))
            else:
                prior = check_distribution(clause.call, PRIORS, check)
                if prior.family == "walk" and not axes:
                    raise make_error("walk-axis", clause.span, name=name)
                arguments = {key: _param_value(value, axes, name) for key, value in prior.arguments.items()}
                definition = replace(definition, distribution=replace(prior, arguments=arguments))
        self.checked[name] = definition

    def _equation(self, clause: ast.SuchThat, param: Definition, context: Context) -> Expr:
        """Check the equation of a `such that` clause, which must have one cell for each cell of its param."""
        if context.holds or param.value.reads:
            raise make_error("solved-not-fixed", clause.span, name=param.name)
        if not self.scope.may_have("time"):
            raise make_error("needs-dynamics", clause.span, feature="such that")
        equation = self.checker.expression(clause.equation, context, None)
        if equation.op is not Op.EQUAL or equation.args[0].value_type != "number":
            raise make_error("not-an-equation", clause.equation.span)
        if equation.axes != param.axes:
            axes = {"own": describe_axes(param.axes), "found": describe_axes(equation.axes)}
            raise make_error("equation-axes", clause.equation.span, name=param.name, **axes)
        return equation

    def override(self, name: ast.Name, value: ast.Node) -> Expr:
        """Check a value that replaces that of the param `name`, and return it with the param's axes."""
        hint = f"only params can be changed: declare one, and write `{name.text}` in terms of it"
        written = self.scope.require_kind(name, "param", wanted="a param", hint=hint)
        assert isinstance(written, ast.Definition)
        param = self.define(name)
        context = replace(self._context(written), by=param.by)
        return _param_value(self.checker.expression(value, context), param.axes, name.text)


def _param_value(value: Expr, axes: Axes, name: str) -> Expr:
    """Return `value` broadcast to the `axes` of the param `name`. Raises if it reads the run, or has other axes."""
    if value.reads & (Dependence.PEOPLE | Dependence.TOTAL | Dependence.OUTPUT_TIMES):
        spans = (node.span for node in value.walk() if node.reads & Dependence.PEOPLE and not node.args)
        raise make_error("param-reads-state", next(spans, None) or value.span, name=name)
    if surplus := ex.without(value.axes, axes):
        hint = f"add `{surplus[0]}` to the `by` of `{name}`; or sum an amount, or average a rate, over it"
        raise surplus_axis_error(value, surplus[0], f"`{name}`", axes, hint)
    return ex.repeat(value, axes)


def share_unit(first: ast.Node, second: ast.Node) -> tuple[ast.Node, ast.Node]:
    """Return two bounds, with the unit of the second given to a first that has none, as in `20 to 384 days`."""
    bare = first.value if isinstance(first, ast.Unary) else first
    last = second.value if isinstance(second, ast.Unary) else second
    if isinstance(bare, ast.Number) and isinstance(last, ast.WithUnit):
        return ast.WithUnit(first.span, first, last.unit), second
    return first, second
