"""Checked expressions as formulas, with every index written out."""

import datetime
import re
import string
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import count

from epiloom.compiler.equations import tex
from epiloom.compiler.equations.tex import COMMA, Binding, Math, atom, fenced, function, joined, run, sign
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.builtins import function_of
from epiloom.compiler.ir.expr import Axes, Axis, Cells, Dependence, Expr, FlowRef, Op
from epiloom.compiler.ir.model import Distribution
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.syntax.parser import EPOCH

#: What is written as each axis's index: a letter, a label, or a formula that gives a label.
Indices = Mapping[Axis, Math]

ONE, TIMES = atom("1"), sign(r"\cdot", 0.9, 1.6)
_RELATIONS = {
    Op.LESS: "<",
    Op.AT_MOST: r"\le",
    Op.GREATER: ">",
    Op.AT_LEAST: r"\ge",
    Op.EQUAL: "=",
    Op.UNEQUAL: r"\ne",
}
#: The widest that the parts of a built-up fraction, or of a list of cases, may be.
_STACKED = 46


def product(*factors: Math) -> Math:
    kept = [factor for factor in factors if factor != ONE] or [ONE]
    if len(kept) == 1:
        return kept[0]
    *others, last = kept
    parts = [*(factor.within(Binding.PRODUCT) for factor in others), last.within(Binding.SERIES)]
    return joined(TIMES, parts, min(parts[-1].binding, Binding.PRODUCT))


def quotient(above: Math, below: Math) -> Math:
    if max(above.width, below.width) <= _STACKED and not any(r"\frac" in m.tex for m in (above, below)):
        return tex.fraction(above, below)
    # As loose as a series, so that nothing after it seems to be part of the divisor.
    parts = above.within(Binding.PRODUCT), below.within(Binding.POWER)
    return joined(sign("/", 0.9, 1.4), parts, Binding.SERIES)


def difference(left: Math, right: Math) -> Math:
    return joined(sign("-"), (left.within(Binding.SUM), right.within(Binding.SERIES)), Binding.SUM)


def relation(left: Math, between: str, right: Math) -> Math:
    return joined(sign(between, 1), (left, right), Binding.RELATION)


def summed(under: Iterable[Math], term: Math) -> Math:
    limits = joined(atom(",", 0.6), under)
    if not limits.pieces:
        return term
    operator = atom(rf"\sum_{{{limits.tex}}} ", max(3, 0.8 * limits.width + 0.5), is_tall=True)
    return run(operator, term.within(Binding.SERIES), binding=Binding.SERIES)


def iverson(conditions: Iterable[Math]) -> Math:
    listed = joined(COMMA, conditions)
    return fenced(listed, "[", "]") if listed.pieces else ONE


class Formulas:
    def __init__(self, model: CheckedModel) -> None:
        self.model = model
        self.letters: dict[str, str] = {}
        taken = {"t", "e", "l", "o", "X", *model.scope.declarations}
        for name in model.axes:
            choices = [*name.lower(), *string.ascii_lowercase]
            free = (letter for letter in choices if letter in string.ascii_lowercase and letter not in taken)
            self.letters[name] = next(free, None) or tex.symbol(name).tex
            taken.add(self.letters[name])
        #: The functions and signs that have been written, so that only those are explained.
        self.used: set[str] = set()

    def indices(self, axes: Iterable[Axis], outer: Indices | None = None) -> dict[Axis, Math]:
        """`outer`, and for each of `axes` a letter that it does not use yet."""
        found = dict(outer or {})
        written = " ".join(index.tex for index in found.values())
        for axis in axes:
            letter = self.letters[axis.base.name]
            for primes in count(int(axis.is_primed)):
                index = letter + "'" * primes
                if not re.search(rf"(?<![A-Za-z]){re.escape(index)}(?![A-Za-z'])", written):
                    break
            found, written = _rebound(found, {axis: atom(index, 1 + primes / 2)}), f"{written} {index}"
        return found

    def symbol(self, name: str) -> Math:
        # A spec may have both `beta` and `β`.
        if tex.GREEK.get(name) in self.model.scope.declarations:
            return atom(rf"\mathit{{{name}}}", len(name))
        return tex.symbol(next((spelt for spelt, letter in tex.GREEK.items() if letter == name), name))

    def named(self, name: str, axes: Axes, at: Indices, above: Math | None = None) -> Math:
        return tex.scripted(self.symbol(name), (at[axis] for axis in axes), above)

    def among(self, index: Math, axis: Axis, labels: Iterable[int]) -> Math:
        listed = [tex.words(axis.labels[label]) for label in labels]
        if len(listed) == 1:
            return relation(index, "=", listed[0])
        return relation(index, r"\in", fenced(joined(COMMA, listed), r"\{", r"\}"))

    def cells(self, cells: Iterable[Cells], at: Indices) -> Math:
        """Some cells of a state or a group. An axis with one label chosen has it as its index."""
        each = list(cells)
        if not each:
            return tex.words("outside")
        states = tuple(one.state for one in each)
        group = next((name for name, members in self.model.groups.items() if members == states), None)
        indices, chosen = [], dict(each[0].chosen)
        for axis in self.shared_axes(states):
            if axis in at and len(chosen.get(axis, ())) != 1:
                indices.append(self.among(at[axis], axis, chosen[axis]) if axis in chosen else at[axis])
            elif axis in chosen:
                indices.append(joined(atom(r"\mid "), (tex.words(axis.labels[i]) for i in chosen[axis])))
        return tex.scripted(self.symbol(group if group and len(states) > 1 else states[0]), indices)

    def shared_axes(self, states: Iterable[str]) -> Axes:
        return ex.common_axes(self.model.states[state].axes for state in states)

    def distribution(self, given: Distribution, at: Indices) -> Math:
        arguments = (
            relation(tex.words(key), "=", self.of(value, at)) for key, value in given.arguments.items()
        )
        return function(given.family.capitalize(), *arguments)

    def of(self, value: Expr, at: Indices) -> Math:
        op, args = value.op, value.args
        written = (
            value.span.text.strip("() ") if value.span and value.span.end - value.span.start < 99 else ""
        )
        if op in (Op.ADD, Op.SUM, Op.STATE) and written in self.model.groups:
            return self.named(written, value.axes, at)
        if op in _RELATIONS:
            return relation(self.of(args[0], at), _RELATIONS[op], self.of(args[1], at))
        match op:
            case Op.NUMBER if isinstance(value.value_type, Axis):
                return tex.words(value.value_type.labels[int(value.number)])
            case Op.NUMBER:
                return atom(r"\pi{}") if written == "pi" else tex.numeral(value.number, written.endswith("%"))
            case Op.UNIT:
                return tex.words(written or value.unit.word)
            case Op.DATE:
                return tex.words(str(EPOCH + datetime.timedelta(value.number)))
            case Op.TIME:
                return atom("t")
            case Op.POSITION:
                return at[value.axes[0]]
            case Op.AMONG:
                return self.among(at[value.axes[0]], value.axes[0], value.positions)
            case Op.NAME | Op.STATE:
                return self.named(value.name, value.axes, at)
            case Op.FLOW:
                return self._traffic(value.flow_ref, value.axes, at)
            case Op.REPEAT | Op.OTHERWISE:
                return self.of(args[0], at)
            case Op.READ:
                self.used.add("read")
                file = re.search(r'["“”](.*?)["”]', value.span.text if value.span else "")
                arguments = [tex.words(file[1] if file else ""), *[atom("t")] * bool(value.reads)]
                return tex.scripted(function("data", *arguments), (at[axis] for axis in value.axes))
            case Op.INDEX:
                moved = {
                    a: tex.words(a.labels[to]) if isinstance(to, int) else at[to] for a, to in value.place
                }
                return self.of(args[0], _rebound(at, moved))
            case Op.LOOK_UP:
                return self._looked_up(value, at)
            case Op.SUM | Op.RADIUS:
                over = ex.without(args[0].axes, value.axes)
                inner = self.indices(over, at)
                if op is Op.SUM:
                    return summed((inner[axis] for axis in over), self.of(args[0], inner))
                self.used.add("radius")
                name = tex.scripted(atom(r"\operatorname{radius}", 6), (inner[axis] for axis in over))
                return run(name, fenced(self.of(args[0], inner)))
            case Op.DIVIDE:
                above, below = ([self.of(factor, at) for factor in side] for side in _factors(value))
                return quotient(product(*above), product(*below))
            case Op.IF:
                return self._conditional(value, at)
            case Op.TABLE:
                self.used.add("table")
                entries = (
                    self.of(each, {**at, value.table_axis: tex.words(label)})
                    for each, label in _entries(value)
                )
                return tex.scripted(fenced(joined(COMMA, entries)), [at[value.table_axis]])
        return self._applied(value, [self.of(argument, at) for argument in args])

    def _applied(self, value: Expr, parts: list[Math]) -> Math:
        first, last = parts[0], parts[-1]
        match value.op:
            case Op.ADD:
                # Brackets round the right side show where a sign of its own would otherwise follow ours.
                right = fenced(last) if last.tex.startswith("-") else last
                return joined(sign("+"), (first, right), Binding.SUM)
            case Op.SUBTRACT:
                return difference(first, last)
            case Op.NEGATE:
                return run(atom("-", 1.5), first.within(Binding.SERIES), binding=Binding.SUM)
            case Op.MULTIPLY if value.args[1].op is Op.UNIT and value.args[0].op is not Op.UNIT:
                return run(first.within(Binding.PRODUCT), atom("\\ ", 0.6), last, binding=Binding.PRODUCT)
            case Op.MULTIPLY:
                return product(first, last)
            case Op.POWER:
                # Brackets keep the exponent apart from any superscript that the base has.
                base = fenced(first) if first.binding is Binding.ATOM and "^" in first.tex else first
                return replace(tex.scripted(base.within(Binding.ATOM), above=last), binding=Binding.POWER)
            case Op.SQRT if first.width <= _STACKED:
                return atom(rf"\sqrt{{{first.tex}}}", first.width + 2, Binding.POWER, first.is_tall)
            case Op.AND | Op.OR:
                binding = Binding.AND if value.op is Op.AND else Binding.OR
                word = sign(rf"\text{{ {value.op.value} }}", 0, 5)
                return joined(
                    word,
                    (part if part.binding == binding else part.within(Binding.RELATION) for part in parts),
                    binding,
                )
            case Op.NOT:
                return run(tex.words("not "), first.within(Binding.ATOM), binding=Binding.RELATION)
            case Op.STEPS | Op.LINEAR:
                self.used.add(value.op.value)
                points = (relation(t, r"\mapsto", x) for t, x in zip(parts[::2], parts[1::2], strict=True))
                return function(value.op.value, *points)
            case Op.TOTAL | Op.NEW:
                self.used.add(value.op.value)
                start = r"t_{\mathrm{start}}" if value.op is Op.TOTAL else r"t_{\mathrm{last}}"
                operator = atom(rf"\int_{{{start}}}^{{t}} ", 6, is_tall=True)
                return run(
                    operator, first.within(Binding.SERIES), atom(r"\,\mathrm{d}t", 3), binding=Binding.SERIES
                )
        self.used.add(value.op_name)
        if (builtin := function_of(value)) and builtin.tex_brackets:
            return fenced(first, *builtin.tex_brackets)
        return function(value.op_name, *parts)

    def _traffic(self, traffic: FlowRef, axes: Axes, at: Indices) -> Math:
        if traffic.cells is None:
            return self.named(traffic.flow, axes, at)
        own = {axis: at[axis] for axis in axes}
        if traffic.kind == "flow":
            self.used.add("reaching")
            return self.named(traffic.flow, axes, at, run(atom(r"\to ", 2), self.cells(traffic.cells, {})))
        self.used.add("entering")
        return function(traffic.kind, self.cells(traffic.cells, own))

    def _looked_up(self, value: Expr, at: Indices) -> Math:
        """It is held as a sum over `if chosen == label then x else 0`, and written as `x` at `chosen`."""
        condition, inner, _ = value.args[0].args
        chosen, position = condition.args
        (axis,) = position.axes

        return self.of(inner, {**at, axis: self.of(chosen, at)})

    def _conditional(self, value: Expr, at: Indices) -> Math:
        condition, then, otherwise = value.args
        if otherwise.is_number(0) and value.value_type == "number":
            self.used.add("iverson")
            return product(iverson([self.of(condition, at)]), self.of(then, at))
        cases = []
        while value.op is Op.IF:
            cases.append((self.of(value.args[1], at), self.of(value.args[0], at)))
            value = value.args[2]
        last = self.of(value, at)
        width = max([last.width, *(x.width for x, _ in cases)]) + max(9, *(c.width + 3 for _, c in cases)) + 4
        if width <= _STACKED + 16:
            rows = [rf"{x.tex} & \text{{if }} {c.tex}" for x, c in cases] + [
                rf"{last.tex} & \text{{otherwise}}"
            ]
            # Braces, lest a row that starts with a square bracket be read as an option of the line break.
            body = r" \\ {} ".join(rows)
            return atom(rf"\begin{{cases}} {body} \end{{cases}}", width, Binding.SERIES, is_tall=True)
        parts = [run(x, sign(r"\text{ if }", 0.3, 4), c, atom(";", 0.6), sign("\\ ", 0, 1)) for x, c in cases]
        return fenced(run(*parts, tex.words("otherwise "), last), r"\{", r"\}")


def _rebound(at: Indices, new: Indices) -> dict[Axis, Math]:
    """Replaced indices stay on, under axes that no value has, so that no sum takes their letters."""
    kept = {Axis(-1, f"{axis} {len(at)}", ()): at[axis] for axis in new if axis in at}
    return {**at, **kept, **new}


def _factors(value: Expr) -> tuple[list[Expr], list[Expr]]:
    """`a / b * c / d` as `a c` over `b d`. A number keeps its unit."""
    above, below = list[Expr](), list[Expr]()
    while value.op is Op.DIVIDE or (value.op is Op.MULTIPLY and value.args[1].op is not Op.UNIT):
        (below if value.op is Op.DIVIDE else above).insert(0, value.args[1])
        value = value.args[0]
    return [value, *above], below


def _entries(table: Expr) -> Iterable[tuple[Expr, str]]:
    return zip(table.args, table.table_axis.labels, strict=True)


def is_formula(value: Expr) -> bool:
    """Whether a param reads better as an equation than as the spec's own text."""
    return bool(value.names) or bool(value.reads & Dependence.TIME and value.op is not Op.READ)
