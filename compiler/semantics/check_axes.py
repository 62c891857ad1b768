"""Converts expressions from syntax to IR, inferring the axes and the type (number, condition or label) of each."""

import math
from collections.abc import Callable
from dataclasses import replace

from epiloom.compiler.common.diagnostics import DiagnosticCollector, already_reported, make_error, suggestion
from epiloom.compiler.common.dimensions import UNITS
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Axis, Dependence, Expr, FlowRef, Op, ValueType
from epiloom.compiler.ir.model import Definition
from epiloom.compiler.ir.numeric_axes import bands_of
from epiloom.compiler.semantics.check_calls import CallChecker
from epiloom.compiler.semantics.check_periods import check_period
from epiloom.compiler.semantics.check_random import check_random
from epiloom.compiler.semantics.check_tables import NO_CONTEXT, Context, TableChecker
from epiloom.compiler.semantics.errors import describe_axes, describe_type, require_value_axis, type_error
from epiloom.compiler.semantics.flow_routes import Routes
from epiloom.compiler.semantics.resolve import references
from epiloom.compiler.semantics.scope import Scope
from epiloom.compiler.syntax import ast

_ARITHMETIC = {"+": Op.ADD, "-": Op.SUBTRACT, "*": Op.MULTIPLY, "/": Op.DIVIDE, "^": Op.POWER}
_COMPARISONS = {
    "<": Op.LESS,
    "<=": Op.AT_MOST,
    ">": Op.GREATER,
    ">=": Op.AT_LEAST,
    "==": Op.EQUAL,
    "!=": Op.UNEQUAL,
}


class AxisChecker:
    """Converts syntax to `Expr`, checking axes and types.

    `define` returns the checked param, let or output of a name, and checks it first if that is still to be
    done.
    """

    def __init__(
        self, scope: Scope, collector: DiagnosticCollector, define: Callable[[ast.Name], Definition]
    ) -> None:
        self.scope, self.collector, self.define = scope, collector, define
        self.routes = Routes(scope, self.expression)
        self.tables = TableChecker(scope, collector, self.value)

    def expression(
        self, node: ast.Node, context: Context = NO_CONTEXT, wanted: ValueType | None = "number"
    ) -> Expr:
        """Convert a whole expression from syntax to an `Expr`, after reporting every unknown name in it.

        Raises unless the result has the type `wanted`; None allows any type. If `context.holds` is an axis, the
        result must be labels of that axis, whatever `wanted` says.
        """
        for name in references(node, self.scope, context.holds is not None):
            if name.text.rstrip("'") not in self.scope.declarations and not self._builtin_constant(name):
                self.collector.record(self.scope.unknown_name_error(name).diagnostics)
        return self.value(node, context, context.holds or wanted)

    def period(self, node: ast.Node) -> Expr:
        """Convert the period after `every` or `covering` to a duration. Only there may it be of the calendar."""
        return check_period(node, self.scope, self.expression)

    def value(self, node: ast.Node, context: Context, wanted: ValueType | None = "number") -> Expr:
        """Convert an expression, or a part of one, from syntax to an `Expr` with its axes and type.

        Raises unless the result has the type `wanted`; None allows any type. Here `wanted` alone decides whether
        labels are expected, and `context.holds` is ignored.
        """
        holds = wanted if isinstance(wanted, Axis) else None
        value = self._dispatch(node, context if context.holds is holds else replace(context, holds=holds))
        if wanted is not None and value.value_type != wanted:
            hint = "write `if ... then 1 else 0` for a number" if value.value_type == "condition" else ""
            if wanted == "number" and isinstance(value.value_type, Axis) and bands_of(value.value_type):
                hint = f"write `value({node.span.brief()})` for its number"
            raise type_error(node.span, value.value_type, wanted, hint)
        self.scope.check_size(value.axes, node.span)
        return value if value.span == node.span else value.at(node.span)

    def _dispatch(self, node: ast.Node, context: Context) -> Expr:
        """Convert a node to an `Expr` by the rule for its kind of syntax. The caller checks its type."""
        holds = context.holds
        match node:
            case ast.Name() | ast.Text() | ast.Number() | ast.Binary() if holds:
                return self._label_value(node, holds)
            case ast.Number():
                return ex.number(node.value)
            case ast.Date():
                return Expr(Op.DATE, data=float(node.days))
            case ast.Name():
                return self._builtin_constant(node) or self._declared_value(node)
            case ast.Bracketed():
                return self.value(node.value, context, holds)
            case ast.WithUnit():
                return self._with_unit(node, context)
            case ast.RandomDraw():
                return check_random(
                    node, context, lambda part: self.value(part, context), self.period(node.every)
                )
            case ast.CalendarPeriod():
                raise make_error("calendar-misplaced", node.span)
            case ast.Unary(sign="not"):
                return ex.apply(Op.NOT, self.value(node.value, context, "condition"))
            case ast.Unary():
                value = self.value(node.value, context)
                return -value if node.sign == "-" else value
            case ast.Binary():
                return self._binary(node, context)
            case ast.Conditional():
                condition = self.value(node.condition, context, "condition")
                then = self.value(node.then, context, holds or self.scope.label_axis(node))
                return ex.apply(Op.IF, condition, then, self.value(node.otherwise, context, then.value_type))
            case ast.Indexed():
                return self._indexed(node, context)
            case ast.ListTable() | ast.LabelTable():
                return self.tables.inline_table(node, context)
            case ast.Call(function=ast.Name(text="read")):
                return self.tables.file_table(node, context)
            case ast.Call():
                calls = CallChecker(self.scope, lambda part, wanted: self.value(part, context, wanted), holds)
                return calls.check(node)
        raise make_error("misplaced-text" if isinstance(node, ast.Text) else "misplaced-list", node.span)

    def _builtin_constant(self, name: ast.Name) -> Expr | None:
        """Return the value of a unit, `t` or `pi`, or None for any other name."""
        if unit := self.scope.unit(name.text):
            return Expr(Op.UNIT, data=unit)
        return ex.TIME if name.text == "t" else ex.number(math.pi) if name.text == "pi" else None

    def _declared_value(self, name: ast.Name) -> Expr:
        """Return the value of a declared name. A group is the sum of its states, by the axes that they share."""
        declared = self.scope.declarations.get(name.text)
        if name.text.rstrip("'") in self.scope.axes:
            return ex.position(self.scope.axis(name))
        if declared is None or name.text in self.scope.invalid:
            raise self.scope.unknown_name_error(name)
        match declared:
            case ast.Definition():
                value = self.define(name).value
                return Expr(Op.NAME, (), value.axes, name.text, value.value_type, reads=value.reads)
            case ast.State() | ast.Group():
                members = {s.name.text: self.scope.state_axes(s) for s in self.scope.member_states(name)}
                shared = self.scope.shared_axes(name)
                counts = (Expr(Op.STATE, (), axes, state, span=name.span) for state, axes in members.items())
                return ex.sum_of(ex.sum_to(head, shared) for head in counts)
            case ast.Switch():
                return Expr(Op.SWITCH, (), ex.union(self.scope.axes_of(declared.by)), name.text, "condition")
            case ast.Flow():
                return Expr(Op.FLOW, (), self.routes.of(declared).axes, FlowRef("flow", name.text))
        raise make_error("not-a-value", name.span, name=name.text, kind=declared.keyword)

    def _label_value(self, node: ast.Node, axis: Axis) -> Expr:
        """Convert a node that stands where a label of `axis` is expected to an `Expr`.

        The node is either a label, which becomes its position on the axis, or a name whose values are labels.
        Raises if it is neither, or if it is both a label and a param that holds labels of this axis.
        """
        is_label = isinstance(node, ast.Name | ast.Text) and node.text in axis.labels
        if isinstance(node, ast.Name) and (held := self.scope.held_axis(node.text)):
            if is_label and held == axis and node.text not in self.scope.axes:
                raise make_error("label-or-param", node.span, name=node.text, axis=axis)
            if not is_label:
                return self._declared_value(node)
        return Expr(Op.NUMBER, data=float(self.scope.label_position(axis, node)), value_type=axis)

    def _with_unit(self, node: ast.WithUnit, context: Context) -> Expr:
        """Convert a value with a unit, such as `5 days`, to the product of the two.

        `read(...) date` is the exception: it gives the file's values read as dates.
        """
        word, value = node.unit.text, node.value
        if word == "date" and isinstance(value, ast.Call) and value.function.text == "read":
            return self.tables.file_table(value, context, dates=True)
        unit = self.scope.unit(word)
        if unit is None:
            if word in self.scope.invalid or self.scope.may_be_currency(word):
                raise already_reported()
            raise make_error("unknown-unit", node.unit.span, self._unit_hint(word), word=word)
        factor = Expr(Op.UNIT, data=unit, span=node.unit.span)
        return ex.apply(Op.MULTIPLY, self.value(value, context), factor)

    def _unit_hint(self, word: str) -> str:
        """Return the hint for a word that is in the place of a unit but is not one."""
        currency = self.scope.currency
        if word in self.scope.declarations:
            return f"to multiply, write `* {word}`"
        if word in ("k", "K", "M", "m", "thousand", "million", "billion"):
            return "write large numbers as `20_000` or `2e6`"
        if word in ("d", "wk", "y", "yr", "yrs"):
            return "units are spelt out: `days`, `weeks`, `years`"
        if part := {"month": "year / 12", "hour": "day / 24"}.get(single := word.lower().removesuffix("s")):
            # Without the brackets, `1 / 6 months` would become a sixth of a month.
            calendar = "; after `every` or `covering`, write `6 calendar months`"
            hint = f"write 6 {single}s as `(6 * {part})`, with the brackets"
            return hint + calendar * (single == "month" and self.scope.is_dated)
        if single in ("daly", "qaly", "yll", "yld"):
            return "health is counted in `years`"
        if word.isupper() and currency is None:
            return f"if it is money, declare `currency {word}`"
        if word.isupper() and currency is not None and word.casefold() != currency.casefold():
            return f"the spec's one currency is `{currency}`: convert an amount in any other"
        return suggestion(word, [*UNITS, *filter(None, [currency])])

    def _binary(self, node: ast.Binary, context: Context) -> Expr:
        """Convert a logical, comparison or arithmetic operation to an `Expr`, broadcasting its sides by axis name.

        Raises for `+` or `-` between values that both read states or flows but differ in their axes, since
        broadcasting would count people twice. It also warns of a factor that seems to belong inside an `@`.
        """
        if node.sign in ("and", "or"):
            sides = (self.value(side, context, "condition") for side in (node.left, node.right))
            return ex.apply(Op.AND if node.sign == "and" else Op.OR, *sides)
        if node.sign in _COMPARISONS:
            if self.scope.invalid and self.scope.reads_invalid(node):
                raise already_reported()
            axis = self.scope.label_axis(node.left) or self.scope.label_axis(node.right)
            sides = (self.value(side, context, axis or "number") for side in (node.left, node.right))
            return ex.apply(_COMPARISONS[node.sign], *sides)
        left, right = self.value(node.left, context), self.value(node.right, context)
        if node.sign == "@":
            return self._matrix_product(left, right, node)
        if isinstance(node.left, ast.Binary) and node.left.sign == "@":
            self._warn_if_outside_sum(node, node.left, left, right)
        if node.sign in "+-" and left.axes != right.axes and all(map(self._counts_people, (left, right))):
            raise make_error(
                "counted-twice",
                node.span,
                left=node.left.span.brief(),
                right=node.right.span.brief(),
                left_axes=describe_axes(left.axes),
                right_axes=describe_axes(right.axes),
                axes=", ".join(map(str, sorted(set(left.axes) ^ set(right.axes)))),
            )
        return ex.apply(_ARITHMETIC[node.sign], left, right)

    def _counts_people(self, value: Expr) -> bool:
        """Return whether a value reads states or flows, other than through a condition."""
        seen, pending = set[Expr](), [value]
        while pending:
            node = pending.pop()
            if node not in seen and node.reads & Dependence.PEOPLE and node.value_type != "condition":
                seen.add(node)
                if node.op is Op.NAME:
                    pending.append(self.define(self.scope.declarations[node.name].name).value)
                elif not node.args:
                    return True
                elif node.op is not Op.BECOMES:
                    pending += node.args
        return False

    def _warn_if_outside_sum(self, node: ast.Binary, product: ast.Binary, left: Expr, right: Expr) -> None:
        """Warn if a factor after `M @ x` varies by an axis that `@` sums over, and so may belong inside the sum.

        `M @ I / N` divides by the `N` of the person at risk, and not by that of the contact. Every such division is
        warned of. A multiplication is warned of only if the factor reads states or flows and the product does not,
        as in `M @ infectivity * I`.

        `node` is the whole operation. `product` is the syntax of `M @ x`, `left` is its value, and `right` is the
        value of the factor.
        """
        summed = [axis.base for axis in ex.without(left.args[0].axes, left.axes)]
        # `M @ (I / N) * S` is correct, and `M @ infectivity * I` is not.
        is_stray = node.sign == "*" and right.reads & Dependence.PEOPLE and not left.reads & Dependence.PEOPLE
        if (is_stray or node.sign == "/") and set(summed) & set(right.axes):
            parts = {"matrix": product.left, "vector": product.right, "factor": node.right}
            texts = {key: part.span.brief() for key, part in parts.items()}
            self.collector.add("outside-the-sum", node.span, sign=node.sign, **texts)

    def _matrix_product(self, matrix: Expr, vector: Expr, node: ast.Binary) -> Expr:
        """Return `matrix @ vector`: their product, summed over the matrix's primed axes."""
        primed = [axis for axis in matrix.axes if axis.is_primed]
        if not primed:
            span, text, axes = node.left.span, node.left.span.brief(), describe_axes(matrix.axes)
            if axis := next((axis.base for axis in vector.axes if axis.is_primed), None):
                swapped = {"matrix": _operand_text(node.right), "vector": _operand_text(node.left)}
                raise make_error("matrix-on-right", span, text=text, axes=axes, axis=axis, **swapped)
            raise make_error("no-matrix", span, text=text, axes=axes)
        for axis in primed:
            require_value_axis(vector, axis.base, node.right.span)
            if axis in vector.axes:
                raise make_error("primed-vector", node.right.span, text=node.right.span.brief(), axis=axis)
        primed_vector = ex.index(vector, {axis.base: axis for axis in primed}, node.right.span)
        return ex.sum_over(ex.apply(Op.MULTIPLY, matrix, primed_vector, span=node.span), primed)

    def _indexed(self, node: ast.Indexed, context: Context) -> Expr:
        """Convert `x[axis = ...]` to the `Expr` for the selected cells of `x`.

        One label removes the axis. Several labels keep it, and set the other cells to 0. An axis name reads `x`
        along that axis. Any other expression that gives labels becomes a lookup.
        """
        whole = self.value(node.value, context, context.holds)
        value, selectors = self.routes.select_target(whole, node.selectors)
        place: dict[Axis, int | Axis] = {}
        masks, lookups = [], []
        for axis, selector in self.scope.selector_axes(selectors):
            require_value_axis(value, axis, selector.name.span)
            if isinstance(selector.value, ast.Choices):
                masks.append(ex.among(axis, self.scope.label_positions(axis, selector.value.items)))
                continue
            chosen = self.value(selector.value, NO_CONTEXT, axis.base)
            if chosen.op is Op.NUMBER:
                place[axis] = int(chosen.number)
            elif chosen.op is Op.POSITION:
                place[axis] = chosen.axes[0]
            else:
                place[axis] = axis.scratch
                lookups.append((axis.scratch, chosen))
        if masks:
            if value.value_type != "number":
                raise make_error("subset-of-non-number", node.span, found=describe_type(value.value_type))
            value = ex.choose(ex.all_of(masks), value).at(node.span)
        value_type, value = value.value_type, ex.index(value, place, node.span)
        for axis, chosen in lookups:
            masked = ex.choose(ex.apply(Op.EQUAL, chosen, ex.position(axis)), value)
            value = Expr(Op.LOOK_UP, (masked,), ex.without(masked.axes, [axis]), None, value_type, node.span)
        return value


def _operand_text(node: ast.Node) -> str:
    """Return the text of an expression for use as an operand in a hint, in brackets if it needs them."""
    return node.span.brief() if isinstance(node, ast.Name | ast.Bracketed) else f"({node.span.brief()})"
