"""Gives every expression its axes, and tells numbers, conditions and labels apart."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from epiloom.compiler.common import limits
from epiloom.compiler.common.diagnostics import (
    DiagnosticCollector,
    EpiloomError,
    already_reported,
    listing,
    make_error,
    suggestion,
)
from epiloom.compiler.common.dimensions import DATE, DAY, PURE, UNITS
from epiloom.compiler.common.source import Span
from epiloom.compiler.common.table_protocol import TableData
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Axes, Axis, Cells, Dependence, Expr, FlowRef, Op, ValueType
from epiloom.compiler.ir.model import Definition, TableUse
from epiloom.compiler.semantics.check_calls import call
from epiloom.compiler.semantics.check_reads import (
    Read,
    clock_times,
    doubts_of_times,
    parse_read,
    read_labels,
    read_values,
    series_value,
    table_value,
)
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


@dataclass(frozen=True)
class Context:
    """What the declaration around an expression lends it."""

    name: str = ""
    #: The axes that a table here would fill, outermost first.
    by: Axes = ()
    is_series: bool = False
    #: The axis whose labels are expected here.
    holds: Axis | None = None


NOWHERE = Context()


def describe_axes(axes: Axes) -> str:
    return f"by {', '.join(map(str, axes))}" if axes else "without axes"


def describe_sort(sort: ValueType) -> str:
    return f"a label of `{sort}`" if isinstance(sort, Axis) else f"a {sort}"


class AxisChecker:
    """Turns syntax into expressions. `define` gives a param, let or output, working it out if need be."""

    def __init__(
        self, scope: Scope, collector: DiagnosticCollector, define: Callable[[ast.Name], Definition]
    ) -> None:
        self.scope, self.collector, self.define = scope, collector, define
        self.routes = Routes(self)
        self.tables: list[TableUse] = []
        #: What would have stood in for files that were found. It is checked all the same.
        self.spare: list[Expr] = []

    def expression(
        self, node: ast.Node, context: Context = NOWHERE, sort: ValueType | None = "number"
    ) -> Expr:
        """A whole expression. All its unknown names are reported, and not the first alone."""
        for name in references(node, self.scope, context.holds is not None):
            if name.text.rstrip("'") not in self.scope.declarations and not self._constant(name):
                with self.collector.recover():
                    raise self.scope.unknown(name)
        return self.value(node, context, context.holds or sort)

    def value(self, node: ast.Node, context: Context = NOWHERE, sort: ValueType | None = "number") -> Expr:
        value = self._value(node, replace(context, holds=sort if isinstance(sort, Axis) else None))
        if sort is not None and value.value_type != sort:
            hint = "write `if ... then 1 else 0` for a number" if value.value_type == "condition" else ""
            found, wanted = describe_sort(value.value_type), describe_sort(sort)
            raise make_error(
                "wrong-sort", node.span, hint, text=node.span.brief(), found=found, wanted=wanted
            )
        limits.CELLS.check(ex.cell_count(value.axes), node.span)
        return value if value.span == node.span else value.at(node.span)

    def _value(self, node: ast.Node, context: Context) -> Expr:
        holds = context.holds
        match node:
            case ast.Name() | ast.Text() | ast.Number() | ast.Binary() if holds:
                return self._label(node, holds)
            case ast.Number():
                return ex.number(node.value)
            case ast.Date():
                return Expr(Op.DATE, data=float(node.days))
            case ast.Name():
                return self._constant(node) or self._declared(node)
            case ast.Bracketed():
                return self.value(node.value, context, holds)
            case ast.WithUnit():
                return self._with_unit(node, context)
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
                return self._table(node, context)
            case ast.Call(function=ast.Name(text="read")):
                return self._read(node, context)
            case ast.Call():
                return call(self, node, context)
        raise make_error("misplaced-text" if isinstance(node, ast.Text) else "misplaced-list", node.span)

    def _constant(self, name: ast.Name) -> Expr | None:
        if unit := self.scope.unit(name.text):
            return Expr(Op.UNIT, data=unit)
        return {"t": ex.TIME, "pi": ex.number(math.pi)}.get(name.text)

    def _declared(self, name: ast.Name) -> Expr:
        declared = self.scope.declarations.get(name.text)
        if name.text.rstrip("'") in self.scope.axes:
            return ex.position(self.scope.axis(name))
        if declared is None or name.text in self.scope.faulty:
            raise self.scope.unknown(name)
        match declared:
            case ast.Definition():
                value = self.define(name).value
                return Expr(Op.NAME, (), value.axes, name.text, value.value_type, reads=value.reads)
            case ast.State() | ast.Group():
                members = {state.name.text: self.state_axes(state) for state in self.scope.members(name)}
                shared = self.shared_axes(name)
                heads = (Expr(Op.STATE, (), axes, state, span=name.span) for state, axes in members.items())
                return ex.sum_of(ex.sum_to(head, shared) for head in heads)
            case ast.Flow():
                return Expr(Op.FLOW, (), self.routes.of(declared).axes, FlowRef("flow", name.text))
        raise make_error("not-a-value", name.span, name=name.text, kind=declared.keyword)

    def state_axes(self, state: ast.State) -> Axes:
        return ex.union(self.scope.axes_of(state.by))

    def shared_axes(self, name: ast.Name) -> Axes:
        return ex.common_axes(self.state_axes(state) for state in self.scope.members(name))

    def _label(self, node: ast.Node, axis: Axis) -> Expr:
        is_label = isinstance(node, ast.Name | ast.Text) and node.text in axis.labels
        if isinstance(node, ast.Name) and (held := self.scope.holds(node.text)):
            if is_label and held == axis and node.text not in self.scope.axes:
                raise make_error("label-or-param", node.span, name=node.text, axis=axis)
            if not is_label:
                return self._declared(node)
        return Expr(Op.NUMBER, data=float(self.scope.label(axis, node)), value_type=axis)

    def _with_unit(self, node: ast.WithUnit, context: Context) -> Expr:
        word, value = node.unit.text, node.value
        if word == "date" and isinstance(value, ast.Call) and value.function.text == "read":
            return self._read(value, context, dates=True)
        unit = self.scope.unit(word)
        if unit is None:
            if word in self.scope.faulty or self.scope.may_be_currency(word):
                raise already_reported()
            raise make_error("unknown-unit", node.unit.span, self._unit_hint(word), word=word)
        return ex.apply(
            Op.MULTIPLY, self.value(value, context), Expr(Op.UNIT, data=unit, span=node.unit.span)
        )

    def _unit_hint(self, word: str) -> str:
        currency = self.scope.currency
        if word in self.scope.declarations:
            return f"to multiply, write `* {word}`"
        if word in ("k", "K", "M", "m", "thousand", "million", "billion"):
            return "write large numbers as `20_000` or `2e6`"
        if word in ("d", "wk", "y", "yr", "yrs"):
            return "units are spelt out: `days`, `weeks`, `years`"
        if part := {"month": "year / 12", "hour": "day / 24"}.get(single := word.lower().removesuffix("s")):
            # Without the brackets, `1 / 6 months` would become a sixth of a month.
            return f"write 6 {single}s as `(6 * {part})`, with the brackets"
        if single in ("daly", "qaly", "yll", "yld"):
            return "health is counted in `years`"
        if word.isupper() and currency is None:
            return f"if it is money, declare `currency {word}`"
        if word.isupper() and currency is not None and word.casefold() != currency.casefold():
            return f"the spec's one currency is `{currency}`: convert an amount in any other"
        return suggestion(word, [*UNITS, *filter(None, [currency])])

    def _binary(self, node: ast.Binary, context: Context) -> Expr:
        if node.sign in ("and", "or"):
            sides = (self.value(side, context, "condition") for side in (node.left, node.right))
            return ex.apply(Op.AND if node.sign == "and" else Op.OR, *sides)
        if node.sign in _COMPARISONS:
            if self.scope.faulty and self.scope.is_faulty(node):
                raise already_reported()
            sort: ValueType = (
                self.scope.label_axis(node.left) or self.scope.label_axis(node.right) or "number"
            )
            sides = (self.value(side, context, sort) for side in (node.left, node.right))
            return ex.apply(_COMPARISONS[node.sign], *sides)
        left, right = self.value(node.left, context), self.value(node.right, context)
        if node.sign == "@":
            return self._contracted(left, right, node)
        if isinstance(node.left, ast.Binary) and node.left.sign == "@":
            self._warn_of_stray_factor(node, node.left, left, right)
        if (
            node.sign in "+-"
            and left.axes != right.axes
            and all(s.reads & Dependence.PEOPLE for s in (left, right))
        ):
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

    def _warn_of_stray_factor(self, node: ast.Binary, product: ast.Binary, left: Expr, right: Expr) -> None:
        """In `M @ I / N`, the `N` is that of the person at risk, where nearly always the contact's is meant."""
        summed = [axis.base for axis in ex.without(left.args[0].axes, left.axes)]
        # `M @ (I / N) * S` is sound, and `M @ infectivity * I` is not.
        is_stray = node.sign == "*" and right.reads & Dependence.PEOPLE and not left.reads & Dependence.PEOPLE
        if (is_stray or node.sign == "/") and set(summed) & set(right.axes):
            parts = {"matrix": product.left, "vector": product.right, "factor": node.right}
            texts = {key: part.span.brief() for key, part in parts.items()}
            self.collector.add("outside-the-sum", node.span, sign=node.sign, **texts)

    def _contracted(self, matrix: Expr, vector: Expr, node: ast.Binary) -> Expr:
        primed = [axis for axis in matrix.axes if axis.is_primed]
        if not primed:
            text, axes = node.left.span.brief(), describe_axes(matrix.axes)
            if twin := next((axis.base for axis in vector.axes if axis.is_primed), None):
                left, right = (
                    side.span.brief()
                    if isinstance(side, ast.Name | ast.Bracketed)
                    else f"({side.span.brief()})"
                    for side in (node.left, node.right)
                )
                raise make_error(
                    "matrix-on-right",
                    node.left.span,
                    text=text,
                    axes=axes,
                    matrix=right,
                    vector=left,
                    axis=twin,
                )
            raise make_error("no-matrix", node.left.span, text=text, axes=axes)
        for axis in primed:
            self.require_axis(vector, axis.base, node.right.span)
            if axis in vector.axes:
                raise make_error("primed-vector", node.right.span, text=node.right.span.brief(), axis=axis)
        turned = ex.index(vector, {axis.base: axis for axis in primed}, node.right.span)
        return ex.sum_over(ex.apply(Op.MULTIPLY, matrix, turned, span=node.span), primed)

    def require_axis(self, value: Expr, axis: Axis, span: Span) -> None:
        if axis not in value.axes:
            text = (value.span or span).brief()
            raise make_error("lacks-axis", span, text=text, axis=axis, axes=describe_axes(value.axes))

    def _indexed(self, node: ast.Indexed, context: Context) -> Expr:
        value, selectors = self.reaching(node.value, node.selectors, context)
        place: dict[Axis, int | Axis] = {}
        masks, look_ups = [], []
        for axis, selector in zip(
            self.scope.axes_of(tuple(s.name for s in selectors)), selectors, strict=True
        ):
            self.require_axis(value, axis, selector.name.span)
            if isinstance(selector.value, ast.Choices):
                masks.append(ex.among(axis, self.labels(axis, selector.value.items)))
                continue
            chosen = self.value(selector.value, NOWHERE, axis.base)
            if chosen.op is Op.NUMBER:
                place[axis] = int(chosen.number)
            elif chosen.op is Op.POSITION:
                place[axis] = chosen.axes[0]
            else:
                place[axis] = axis.scratch
                look_ups.append((axis.scratch, chosen))
        if masks:
            if value.value_type != "number":
                raise make_error("subset-of-non-number", node.span, found=describe_sort(value.value_type))
            value = ex.choose(ex.all_of(masks), value).at(node.span)
        sort, value = value.value_type, ex.index(value, place, node.span)
        for axis, chosen in look_ups:
            found = ex.choose(ex.apply(Op.EQUAL, chosen, ex.position(axis)), value)
            value = Expr(
                Op.LOOK_UP, (found,), ex.without(found.axes, [axis]), value_type=sort, span=node.span
            )
        return value

    def reaching(
        self, node: ast.Node, selectors: tuple[ast.Selector, ...], context: Context = NOWHERE
    ) -> tuple[Expr, tuple[ast.Selector, ...]]:
        """Applies any `to = ...` to a flow, and gives the selectors that remain."""
        value = self.value(node, context, context.holds)
        to = next((s for s in selectors if s.name.text == "to" and "to" not in self.scope.axes), None)
        if to is None:
            return value, selectors
        if value.op is not Op.FLOW or value.flow_ref != FlowRef("flow", value.flow_ref.flow):
            raise make_error("to-of-non-flow", to.span, text=node.span.brief())
        cells = () if ast.is_word(to.value, "outside") else self.cells(self.as_cells(to.value))[0]
        flow = self.scope.declarations[value.flow_ref.flow]
        assert isinstance(flow, ast.Flow)
        axes = self.routes.of(flow).axes_reaching(cells, to.value.span)
        part = Expr(Op.FLOW, (), axes, replace(value.flow_ref, cells=cells), span=node.span)
        return part, tuple(s for s in selectors if s is not to)

    def labels(self, axis: Axis, nodes: tuple[ast.Node, ...]) -> tuple[int, ...]:
        found: dict[int, None] = {}
        for node in nodes:
            if isinstance(node, ast.Name) and node.text not in axis.labels and self.scope.holds(node.text):
                raise make_error("cells-by-param", node.span, name=node.text, axis=axis)
            label = self.scope.label(axis, node)
            if label in found:
                raise make_error("listed-twice", node.span, name=axis.labels[label])
            found[label] = None
        return tuple(found)

    def as_cells(self, node: ast.Node) -> ast.Cells:
        match ast.unbracketed(node):
            case ast.Name() as name:
                return ast.Cells(node.span, name, ())
            case ast.Indexed(value=ast.Name() as name, selectors=selectors):
                return ast.Cells(node.span, name, selectors)
        raise make_error("expected-cells", node.span, text=node.span.brief())

    def selection(
        self, selectors: tuple[ast.Selector, ...], axes: Axes, owner: str
    ) -> dict[Axis, tuple[int, ...]]:
        """The labels that selectors pick, from the `axes` of a state, a group or a flow."""
        chosen = {}
        for axis, selector in zip(
            self.scope.axes_of(tuple(s.name for s in selectors)), selectors, strict=True
        ):
            if axis not in axes:
                raise make_error(
                    "lacks-axis", selector.name.span, text=owner, axis=axis, axes=describe_axes(axes)
                )
            value = ast.unbracketed(selector.value)
            labels = self.labels(axis, value.items if isinstance(value, ast.Choices) else (value,))
            chosen[axis] = tuple(sorted(labels))
        return dict(sorted(chosen.items()))

    def cells(self, node: ast.Cells) -> tuple[tuple[Cells, ...], Axes]:
        """The cells of each member, and the axes that they share and that are not fixed to one label."""
        shared = self.shared_axes(node.name)
        chosen = self.selection(node.selectors, shared, node.name.text)
        cells = tuple(
            Cells(state.name.text, tuple(chosen.items())) for state in self.scope.members(node.name)
        )
        return cells, tuple(axis for axis in shared if len(chosen.get(axis, ())) != 1)

    def _table(self, node: ast.ListTable | ast.LabelTable, context: Context) -> Expr:
        if not context.by:
            raise make_error("table-without-axis", node.span)
        axis, inner = context.by[0], replace(context, by=context.by[1:])
        if isinstance(node, ast.ListTable):
            if len(node.items) != axis.size:
                labels = listing(axis.labels)
                raise make_error("table-length", node.span, found=len(node.items), axis=axis, labels=labels)
            written = dict(enumerate(node.items))
            self._warn_of_new_order(context.name, node.span, axis)
        else:
            written = self._entries(node, axis)
        values = {id(item): self.value(item, inner, context.holds or "number") for item in written.values()}
        entries = tuple(values[id(written[label])] for label in range(axis.size))
        return Expr(
            Op.TABLE, entries, ex.union([axis], *(e.axes for e in entries)), axis, entries[0].value_type
        )

    def _entries(self, node: ast.LabelTable, axis: Axis) -> dict[int, ast.Node]:
        named = [entry for entry in node.entries if not entry.is_else]
        others = [entry for entry in node.entries if entry.is_else]
        labels = self.labels(axis, tuple(entry.label for entry in named))
        written = {label: entry.value for label, entry in zip(labels, named, strict=True)}
        missing = [label for label in range(axis.size) if label not in written]
        if len(others) > 1:
            raise make_error("listed-twice", others[1].label.span, name="else")
        if missing and not others:
            raise make_error(
                "table-gap", node.span, axis=axis, labels=listing(axis.labels[i] for i in missing)
            )
        known = self._labels_known_to(node.span, axis.base) if missing else ()
        if new := [axis.labels[label] for label in missing if axis.labels[label] not in known]:
            self.collector.add("inherited-else", others[0].span, labels=listing(new), axis=axis.base)
        return written | {label: entry.value for label in missing for entry in others}

    def _labels_known_to(self, span: Span, axis: Axis) -> tuple[str, ...]:
        """Those that the axis had in the file where `span` is, before any spec extended it."""
        if self.scope.declarations[axis.name].span.source is span.source:
            return axis.labels
        then = self.scope.as_known_to(span.source).declarations.get(axis.name)
        if isinstance(then, ast.Strata) and then is not self.scope.declarations[axis.name]:
            if isinstance(then.labels, tuple):
                return tuple(label.text for label in then.labels)
            # The file may be absent, since the run no longer needs it.
            with suppress(EpiloomError):
                return read_labels(axis.name, then.labels, self.scope.files)[0]
        return axis.labels

    def _warn_of_new_order(self, name: str, span: Span, axis: Axis) -> None:
        """For a table at `span` that goes by position."""
        pairs = zip(self._labels_known_to(span, axis.base), axis.labels, strict=False)
        if moved := next(((old, new) for old, new in pairs if old != new and old in axis.labels), None):
            strata = self.scope.declarations[axis.base.name].name
            self.collector.add("inherited-order", strata.span, name=name, old=moved[0], new=moved[1])

    def warn_of_times(self, data: TableData, read: Read) -> None:
        self.collector.record(list(doubts_of_times(read, data, self.scope.time_unit.word)))
        then, time = self.scope.as_known_to(read.span.source), self.scope.setting("time")
        if time and then.setting("time") and not data.dated and then.time_count != self.scope.time_count:
            counts = {"then": then.time_count, "now": self.scope.time_count}
            self.collector.add("inherited-times", time.span, file=read.file.text, **counts)

    def _read(self, node: ast.Call, context: Context, dates: bool = False) -> Expr:
        read, scope = parse_read(node), self.scope
        by = context.by
        sort: ValueType = context.holds or "number"
        data, use = read_values(context.name, read, scope.files, by, context.is_series, context.holds, dates)
        self.tables.append(use)
        for axis in by if data and read.options.by_position else ():
            self._warn_of_new_order(context.name, node.span, axis)
        if data and context.is_series:
            self.warn_of_times(data, read)
        if data is None:
            assert read.otherwise is not None
            value = self.value(read.otherwise, context, sort)
        elif not context.is_series:
            value = table_value(data, by, sort, node.span)
        elif scope.is_dated and not data.dated:
            # Numbers in the time column of a dated model are days since its start.
            start = self._start_date(node.span)
            value = series_value(read, clock_times(data, True, 1, node.span) + start, data, by, sort)
        else:
            value = series_value(
                read, clock_times(data, scope.is_dated, scope.time_unit.scale, node.span), data, by, sort
            )
        op, dimension = Op.OTHERWISE if data is None else Op.READ, DATE if dates else PURE
        # One that reads another file must not need that file now.
        if data and read.otherwise and not any(ast.is_word(n, "read") for n in read.otherwise.walk()):
            spare = self.value(read.otherwise, context, sort)
            self.spare.append(Expr(Op.OTHERWISE, (spare,), spare.axes, dimension, sort, node.span))
        value = Expr(op, (value,), ex.union(value.axes, by), dimension, sort, node.span)
        return value / Expr(Op.UNIT, data=DAY) if read.between == "slope" else value

    def _start_date(self, span: Span) -> float:
        start = self.scope.time_nodes(0)[0]
        if not isinstance(start, ast.Date):
            raise make_error("numbers-in-dated", span)
        return start.days
