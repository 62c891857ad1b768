"""The sections of the document, in order."""

from collections.abc import Iterable, Iterator

from epiloom.compiler.equations import tex
from epiloom.compiler.equations.balance import Balance, equation
from epiloom.compiler.equations.formulas import ONE, Formulas, is_formula, product, summed
from epiloom.compiler.equations.legend import legend, prose
from epiloom.compiler.equations.markup import Block, Code, Heading, Paragraph, Prose, Table
from epiloom.compiler.equations.tex import COMMA, Binding, Math, joined, sign
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.ir.model import Definition, Flow, Weight
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.syntax import ast

#: The most characters of a value that one cell of a table holds.
_CELL = 900
_METHODS = {
    "ode": "It is a system of ordinary differential equations.",
    "discrete": "It moves expected numbers of people, in steps of $\\Delta t$.",
    "stochastic": "It moves whole people at random, in steps of $\\Delta t$. The equations give each step's "
    "expected moves.",
    "exact": "It moves whole people at random, one at a time. The equations give the expected moves per time, "
    "from the states as they stand.",
}
_ACCRUALS = {
    "start": "at its start",
    "end": "at its end",
    "midpoint": "as the mean of those at its start and end",
}


def supplement(model: CheckedModel) -> list[Block]:
    writer = _Writer(model)
    sections = {
        "Strata": writer.strata(),
        "States": writer.states(),
        "Parameters": writer.params(),
        "Derived parameters": writer.definitions(d for d in model.params.values() if is_formula(d.value)),
        "Definitions": writer.definitions(writer.lets()),
        "Resources": writer.resources(),
        "Flows": writer.flows(),
        "Dynamics": map(writer.balance.state_equation, model.states.values()),
        "Initial conditions": writer.inits(),
        "Outputs": writer.definitions(model.outputs.values()),
        "Costs and health": writer.weights(),
        "Observations": writer.observations(),
        "Scenarios": writer.scenarios(),
    }
    written: dict[str, list[Block]] = {title: list(blocks) for title, blocks in sections.items()}
    written = {"Notation": list(legend(writer.formulas.used)), **written}
    blocks: list[Block] = [Heading(model.title, 0), *writer.overview()]
    for title, section in written.items():
        blocks += [Heading(title, 1), *section] if section else []
    return blocks


def _sentence(text: str) -> str:
    """A description as it was written: a capital could change the name that it starts with."""
    return text if not text or text[-1] in ".?!" else f"{text}."


def _code(*nodes: ast.Node) -> Code:
    text = " ".join(node.span.text for node in nodes)
    return Code(text if len(text) <= _CELL else f"{text[:_CELL]} ... (the rest is in the spec)")


class _Writer:
    def __init__(self, model: CheckedModel) -> None:
        self.model, self.formulas = model, Formulas(model)
        self.balance = Balance(self.formulas)

    def _named(self, name: str, axes: ex.Axes) -> Math:
        return self.formulas.named(name, axes, self.formulas.indices(axes))

    def _scalar(self, value: Expr) -> Math:
        return self.formulas.of(value, {})

    def overview(self) -> Iterator[Block]:
        model, timeline = self.model, self.model.timeline
        if timeline is None:
            return
        text: list[str | Math | Code] = ["The model runs from ", self._scalar(timeline.start), " to "]
        text += [self._scalar(timeline.end), ". "]
        if model.states:
            text += prose(_METHODS[model.engine])
        if model.states and self.balance.is_stepped:
            text += [" The step is ", self._scalar(timeline.step) if timeline.step else "0.25 days", ". "]
            text += [
                "Every expression reads the states at the start of the step, and in a rate a flow stands "
            ]
            text += ["for the previous step's moves. Integrals are sums over steps."]
        yield Paragraph(text)

    def strata(self) -> Iterator[Block]:
        rows: list[list[Prose]] = [
            [
                [tex.atom(self.formulas.letters[name])],
                [Code(name)],
                [", ".join(axis.labels)],
                [self._about(name)],
            ]
            for name, axis in self.model.axes.items()
        ]
        if rows:
            self.formulas.used.add("strata")
            yield Table({"Index": 1, "Axis": 2, "Labels": 6, "Description": 4}, rows)

    def _about(self, name: str) -> str:
        return self.model.scope.declarations[name].description

    def states(self) -> Iterator[Block]:
        # The states of one statement share its description.
        together: dict[object, list[str]] = {}
        for name, state in self.model.states.items():
            together.setdefault(state.span, []).append(name)
        rows: list[list[Prose]] = []
        for names in together.values():
            first = self.model.states[names[0]]
            symbols = [part for name in names for part in (", ", self._named(name, first.axes))][1:]
            rows.append([symbols, [", ".join(axis.name for axis in first.axes)], [first.description]])
        if rows:
            yield Table({"People in": 4, "By": 3, "Description": 5}, rows)
        for name, members in self.model.groups.items():
            axes = self.formulas.shared_axes(members)
            states = (self.model.states[member] for member in members)
            total = ex.sum_of(ex.sum_to(Expr(Op.STATE, (), s.axes, s.name), axes) for s in states)
            yield from self._defined(name, total, self._about(name))

    def params(self) -> Iterator[Block]:
        rows: list[list[Prose]] = []
        absent = {use.name for use in self.model.tables if use.path is None}
        for name, param in self.model.params.items():
            written = self.model.scope.declarations[name]
            assert isinstance(written, ast.Definition)
            value: list[str | Code] = ["Derived below"] if is_formula(param.value) else [_code(written.value)]
            if len(written.by) > 1 and not is_formula(param.value):
                value.insert(0, f"By {', '.join(axis.text for axis in written.by)}: ")
            for clause in written.clauses:
                value += [] if isinstance(clause, ast.StandIn) else ["; ", _code(clause)]
            notes = ["Estimated."] if name in self.model.estimated else []
            notes += [_sentence(f"A stand-in: {param.stand_in}")] if param.stand_in else []
            notes += ["A stand-in: its file is absent."] if name in absent else []
            about = " ".join([_sentence(param.description), *notes]).strip() if notes else param.description
            rows.append([[self._named(name, param.axes)], value, [about]])
        if rows:
            yield Table({"Parameter": 3, "Value": 6, "Description": 4.5}, rows)

    def lets(self) -> Iterator[Definition]:
        found = (self.model.definitions.get(name) for name in self.model.scope.declarations)
        return (definition for definition in found if definition and definition.kind == "let")

    def definitions(self, definitions: Iterable[Definition]) -> Iterator[Block]:
        for each in definitions:
            yield from self._defined(each.name, each.value, "" if each.kind == "param" else each.description)

    def _defined(self, name: str, value: Expr, description: str) -> Iterator[Block]:
        if description:
            yield Paragraph([Code(name), ": ", _sentence(description)])
        at = self.formulas.indices(value.axes)
        yield equation(self.formulas.named(name, value.axes, at), self.formulas.of(value, at))

    def resources(self) -> Iterator[Block]:
        for name, resource in self.model.resources.items():
            written = self.model.scope.declarations[name]
            assert isinstance(written, ast.Resource)
            holders = Code(", ".join(cells.span.text for cells in written.holders))
            yield Paragraph([Code(name), " is held by the people in ", holders, ". Its capacity is"])
            yield from self._defined(name, resource.capacity, "")

    def flows(self) -> Iterator[Block]:
        model = self.model
        if not model.flows:
            return
        phases = sorted({flow.phase for flow in model.flows.values()})
        in_phases = self.balance.is_stepped and len(phases) > 1
        text = "Each flow is in people per time, and is 0 outside the cells that it is stated for."
        yield Paragraph([text, " In each step, the phases act in the order shown." * in_phases])
        for number, phase in enumerate(phases, 1):
            if in_phases:
                yield Heading(f"Phase {number}: {model.phases[phase] or 'the first'}", 2)
            for flow in (flow for flow in model.flows.values() if flow.phase == phase):
                yield Paragraph(self._route(flow))
                yield from self.balance.flow_equations(flow)

    def _route(self, flow: Flow) -> Prose:
        written = self.model.scope.declarations[flow.name]
        assert isinstance(written, ast.Flow)
        targets = [part for branch in written.branches for part in (" or ", _code(branch.target))][1:]
        start = " copies those moved by " if written.copies else " moves people from "
        text: list[str | Code] = [Code(flow.name), start, _code(written.source), " to ", *targets]
        for clause in written.clauses:
            if isinstance(clause, ast.Needs):
                others = ["go to ", _code(clause.fallback)] if clause.fallback else ["stay"]
                text += [", as far as ", _code(clause.resource), " has room; the others ", *others]
        for axis, labels in flow.priorities:
            text.append(
                f". It serves {axis.name} in this order only: {', '.join(axis.labels[i] for i in labels)}"
            )
        return [*text, f". ({flow.description})" if flow.description else "."]

    def inits(self) -> Iterator[Block]:
        if self.model.states:
            yield Paragraph(["Cells that are not set here start at 0."])
        for init in self.model.inits:
            state, chosen = self.model.states[init.cells.state], dict(init.cells.chosen)
            at = self.formulas.indices(state.axes)
            where = [self.formulas.among(at[a], a, labels) for a, labels in chosen.items() if len(labels) > 1]
            at |= {axis: tex.words(axis.labels[each[0]]) for axis, each in chosen.items() if len(each) == 1}
            name = tex.run(
                self.formulas.named(state.name, state.axes, at), tex.atom(r"(t_{\mathrm{start}})", 6)
            )
            yield equation(name, self.formulas.of(init.value, at), *where)

    def weights(self) -> Iterator[Block]:
        model = self.model
        if not model.weights:
            return
        if model.timeline:
            yield Paragraph(self._accounting())
        for kind in model.totals:
            yield Heading({"cost": "Costs", "daly": "DALYs", "qaly": "QALYs"}[kind], 2)
            for weight in (weight for weight in model.weights.values() if weight.kind == kind):
                if weight.description:
                    yield Paragraph([Code(weight.name), ": ", _sentence(weight.description)])
                yield equation(self.formulas.symbol(weight.name), self._accrual(weight))

    def _accrual(self, weight: Weight) -> Math:
        formulas, at = self.formulas, self.formulas.indices(weight.axes)
        factor = formulas.of(weight.per, at) if weight.per else ONE
        if weight.at is not None:
            factor = self.balance.pulse(weight.at, at)
        elif weight.form == "lump" and self.model.timeline:
            formulas.used.add("pulse")
            factor = tex.function("pulse", tex.atom(r"t_{\mathrm{open}}", 4))
        return summed((at[axis] for axis in weight.axes), product(formulas.of(weight.value, at), factor))

    def _accounting(self) -> Prose:
        accounting, timeline = self.model.accounting, self.model.timeline
        assert timeline is not None
        opens, closes = map(self._scalar, accounting.window or (timeline.start, timeline.end))
        start = joined(sign("="), (tex.atom(r"t_{\mathrm{open}}"), opens), Binding.RELATION)
        text: list[str | Math | Code] = [
            "Each line below is an amount per time; a weight on people is per person. "
        ]
        text += ["The totals are their integrals from ", start, " to ", closes]
        rates = [
            tex.run(self._scalar(x), tex.words(f" for {what}")) for what, x in accounting.discount.items()
        ]
        if rates:
            text += prose(", weighted by $(1 + r)^{-y}$, where $y$ is the years since $t_{\\mathrm{open}}$")
            if accounting.discount_every:
                text += [" (rounded down to whole periods of ", self._scalar(accounting.discount_every), ")"]
            text += [*prose(" and $r$ is "), joined(COMMA, rates), "."]
        else:
            text.append(", without discounting.")
        if self.balance.is_stepped:
            text.append(f" A step takes head counts and discounts {_ACCRUALS[accounting.accrue]}.")
        return text

    def observations(self) -> Iterator[Block]:
        for name, observed in self.model.observations.items():
            text: list[str | Math | Code] = [Code(name), " is observed in ", Code(observed.path.name), "."]
            if observed.covering:
                text += [" Each row covers the ", self._scalar(observed.covering), " from its own time."]
            if observed.stand_in:
                text.append(" " + _sentence(f"The data are a stand-in: {observed.stand_in}"))
            yield Paragraph(text)
            at = self.formulas.indices(observed.axes)
            likelihood = self.formulas.distribution(observed.likelihood, at)
            yield equation(self.formulas.named(name, observed.axes, at), likelihood, between=r"\sim")

    def scenarios(self) -> Iterator[Block]:
        rows: list[list[Prose]] = []
        for written in self.model.scope.spec.statements:
            if isinstance(written, ast.Scenario):
                changes: list[str | Code] = [p for each in written.overrides for p in (", ", _code(each))][1:]
                if written.parent:
                    changes = ["As ", _code(written.parent), *([", then "] if changes else []), *changes]
                against = self.model.scenarios[written.name.text].against
                compared = [Code(against)] if against else []
                rows.append([[_code(written.name)], changes or ["None"], compared, [written.description]])
        if rows:
            yield Table({"Scenario": 3, "Changes": 6, "Comparator": 3, "Description": 3}, rows)
