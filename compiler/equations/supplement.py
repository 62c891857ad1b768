"""Assembles the sections of the equations document."""

from collections.abc import Iterable, Iterator

from epiloom.compiler.equations import tex
from epiloom.compiler.equations.balance import BalanceEquations, equation
from epiloom.compiler.equations.formulas import ONE, Formulas, is_formula, label, product, summed
from epiloom.compiler.equations.legend import legend, prose
from epiloom.compiler.equations.markup import Code, DocumentPart, Heading, Paragraph, Prose, TextTable
from epiloom.compiler.equations.tex import COMMA, Math, Precedence, infix, joined
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import Expr, Op
from epiloom.compiler.ir.model import Definition, Distribution, Flow, Observation, Weight
from epiloom.compiler.ir.random_inputs import arguments_of, input_of
from epiloom.compiler.semantics.checked_model import CheckedModel
from epiloom.compiler.syntax import ast

Inlines = list[str | Code | Math]

#: The most characters of a value that one cell of a table holds.
_LONGEST_CELL = 900
_METHODS = {
    "ode": "It is a system of ordinary differential equations.",
    "discrete": "It moves expected numbers of people, in steps of $\\Delta t$.",
    "stochastic": "It moves whole people at random, in steps of $\\Delta t$. The equations give each step's "
    "expected moves.",
    "exact": "It moves whole people at random, one at a time. The equations give the expected moves per time, "
    "from the states as they stand.",
}
_FIXED_STEP_NOTE = (
    "Every expression reads the states at the start of the step, and in a rate a flow stands for the previous "
    "step's moves. Integrals are sums over steps."
)
_ACCRUALS = {
    "start": "at its start",
    "end": "at its end",
    "midpoint": "as the mean of those at its start and end",
}


def supplement(model: CheckedModel) -> list[DocumentPart]:
    """Return the parts of a model's document in order, leaving out any section that is empty."""
    writer = _SectionWriter(model)
    sections = {
        "Strata": writer.strata(),
        "States": writer.states(),
        "Parameters": writer.params(),
        "Functions": writer.functions(),
        "Derived parameters": writer.definitions(d for d in model.params.values() if is_formula(d.value)),
        "Random inputs": writer.random_inputs(),
        "Definitions": writer.definitions(model.definitions_of("let").values()),
        "Switches": writer.switches(),
        "Resources": writer.resources(),
        "Flows": writer.flows(),
        "Dynamics": map(writer.balance.state_equation, model.states.values()),
        "Initial conditions": writer.inits(),
        "Outputs": writer.definitions(model.outputs.values()),
        "Costs and health": writer.weights(),
        "Observations": writer.observations(),
        "Scenarios": writer.scenarios(),
    }
    # The legend comes first but is written last, once it is known what the other sections use.
    written: dict[str, list[DocumentPart]] = {title: list(blocks) for title, blocks in sections.items()}
    written = {"Notation": list(legend(writer.formulas.used)), **written}
    blocks: list[DocumentPart] = [Heading(model.title, 0), *writer.overview()]
    for title, section in written.items():
        blocks += [Heading(title, 1), *section] if section else []
    return blocks


def _sentence(text: str) -> str:
    """Return the text with a full stop added if it lacks one. It is not capitalised, since it may start with a name."""
    return text if not text or text[-1] in ".?!" else f"{text}."


def _code(node: ast.Node) -> Code:
    """Return a node's text as the spec wrote it, cut short if it would not fit a cell of a table."""
    text, cut = node.span.text, node.span.text[:_LONGEST_CELL]
    return Code(text if text == cut else f"{cut} ... (the rest is in the spec)")


class _SectionWriter:
    """Writes the sections of one model's document. Each public method yields the parts of one section."""

    def __init__(self, model: CheckedModel) -> None:
        self.model, self.formulas = model, Formulas(model)
        self.balance = BalanceEquations(self.formulas)

    def _indexed_symbol(self, name: str, axes: ex.Axes) -> Math:
        """Return the symbol for a name, with each axis's own letter as its index."""
        return self.formulas.named(name, axes, self.formulas.indices(axes))

    def _scalar(self, value: Expr) -> Math:
        """Return the formula for an expression that has no axes."""
        return self.formulas.of(value, {})

    def overview(self) -> Iterator[DocumentPart]:
        """Yield the opening paragraph, on the span of time and the engine. A spec without `time` has none."""
        model, timeline = self.model, self.model.timeline
        if timeline is None:
            return
        text: Inlines = ["The model runs from ", self._scalar(timeline.start), " to "]
        text += [self._scalar(timeline.end), ". "]
        if model.states:
            text += prose(_METHODS[model.engine])
        if model.states and self.balance.is_fixed_step:
            text += [" The step is ", self._scalar(timeline.step) if timeline.step else "0.25 days", ". "]
            text.append(_FIXED_STEP_NOTE)
        yield Paragraph(text)

    def strata(self) -> Iterator[DocumentPart]:
        """Yield the table of the axes, with their index letters and labels."""
        rows: list[list[Prose]] = []
        for name, axis in self.model.axes.items():
            index = tex.atom(self.formulas.letters[name])
            written = self.model.scope.declarations[name]
            assert isinstance(written, ast.Strata)
            labels = f"{axis.labels[0]} to {axis.labels[-1]}" if written.is_range else ", ".join(axis.labels)
            rows.append([[index], [Code(name)], [labels], [self._description(name)]])
        if rows:
            self.formulas.used.add("strata")
            yield TextTable({"Index": 1, "Axis": 2, "Labels": 6, "Description": 4}, rows)

    def _description(self, name: str) -> str:
        """Return the comment that describes a declared name."""
        return self.model.scope.declarations[name].description

    def states(self) -> Iterator[DocumentPart]:
        """Yield the table of the states, and then an equation for each group."""
        # The states of one statement share its description.
        by_statement: dict[object, list[str]] = {}
        for name, state in self.model.states.items():
            by_statement.setdefault(state.span, []).append(name)
        rows: list[list[Prose]] = []
        for names in by_statement.values():
            first = self.model.states[names[0]]
            symbols = tex.interleaved(", ", (self._indexed_symbol(name, first.axes) for name in names))
            rows.append([symbols, [", ".join(axis.name for axis in first.axes)], [first.description]])
        if rows:
            yield TextTable({"People in": 4, "By": 3, "Description": 5}, rows)
        for name, members in self.model.groups.items():
            axes = self.formulas.shared_axes(members)
            states = (self.model.states[member] for member in members)
            total = ex.sum_of(ex.sum_to(Expr(Op.STATE, (), s.axes, s.name), axes) for s in states)
            yield from self._definition_parts(name, total, self._description(name))

    def params(self) -> Iterator[DocumentPart]:
        """Yield the table of the params, with their values as written, their clauses and their descriptions."""
        rows: list[list[Prose]] = []
        absent = {use.name for use in self.model.tables if use.path is None}
        for name, param in self.model.params.items():
            written = self.model.scope.declarations[name]
            assert isinstance(written, ast.Definition)
            value: Inlines = ["Derived below"] if is_formula(param.value) else [_code(written.value)]
            if len(written.by) > 1 and not is_formula(param.value):
                value.insert(0, f"By {', '.join(axis.text for axis in written.by)}: ")
            for clause in written.clauses:
                value += [] if isinstance(clause, ast.StandIn) else ["; ", _code(clause)]
            notes = ["Estimated."] if name in self.model.estimated else []
            notes += [_sentence(f"A stand-in: {param.stand_in}")] if param.stand_in else []
            notes += ["A stand-in: its file is absent."] if name in absent else []
            about = " ".join([_sentence(param.description), *notes]).strip() if notes else param.description
            rows.append([[self._indexed_symbol(name, param.axes)], value, [about]])
        if rows:
            yield TextTable({"Parameter": 3, "Value": 6, "Description": 4.5}, rows)

    def functions(self) -> Iterator[DocumentPart]:
        """Yield the spec's own functions as they are written."""
        functions = [
            each for each in self.model.scope.declarations.values() if isinstance(each, ast.Function)
        ]
        if functions:
            yield Paragraph(["The equations below have each call of these written out."])
            rows: list[list[Prose]] = [[[_code(each)], [each.description]] for each in functions]
            yield TextTable({"Function": 8, "Description": 5}, rows)

    def random_inputs(self) -> Iterator[DocumentPart]:
        """Yield the period and the distribution of each `random`."""
        for name, item in self.model.definitions_of("random").items():
            node, at = item.value, self.formulas.indices(item.axes)
            text: Inlines = [Code(name), " is drawn afresh every ", self._scalar(node.args[0])]
            text.append(", independently in each cell." if item.axes else ".")
            text += [] if ENGINES[self.model.engine].is_random else [" This model's engine takes its mean."]
            yield Paragraph([*text, f" ({item.description})"] if item.description else text)
            family = Distribution(input_of(node).family, arguments_of(node), item.span)
            symbol = self.formulas.named(name, item.axes, at)
            yield equation(symbol, self.formulas.distribution(family, at), between=r"\sim")

    def definitions(self, definitions: Iterable[Definition]) -> Iterator[DocumentPart]:
        """Yield the equation of each definition, after its description unless it is a param."""
        for item in definitions:
            description = "" if item.kind == "param" else item.description
            yield from self._definition_parts(item.name, item.value, description)

    def _definition_parts(self, name: str, value: Expr, description: str) -> Iterator[DocumentPart]:
        """Yield a name's description, if it has one, and then the equation `name = value`."""
        if description:
            yield Paragraph([Code(name), ": ", _sentence(description)])
        at = self.formulas.indices(value.axes)
        yield equation(self.formulas.named(name, value.axes, at), self.formulas.of(value, at))

    def switches(self) -> Iterator[DocumentPart]:
        """Yield, for each switch, the conditions on which it turns on and off."""
        for name, switch in self.model.switches.items():
            at = self.formulas.indices(switch.axes)
            text: Inlines = [self.formulas.named(name, switch.axes, at), " is a condition with memory. "]
            text += ["It starts off, turns on when ", self.formulas.of(switch.on, at), ", and then stays on"]
            text += [" until ", self.formulas.of(switch.off, at)] if switch.off else []
            yield Paragraph([*text, f". ({switch.description})" if switch.description else "."])

    def resources(self) -> Iterator[DocumentPart]:
        """Yield, for each resource, who holds it and the equation of its capacity."""
        for name, resource in self.model.resources.items():
            written = self.model.scope.declarations[name]
            assert isinstance(written, ast.Resource)
            holders = Code(", ".join(cells.span.text for cells in written.holders))
            yield Paragraph([Code(name), " is held by the people in ", holders, ". Its capacity is"])
            yield from self._definition_parts(name, resource.capacity, "")

    def flows(self) -> Iterator[DocumentPart]:
        """Yield each flow's route and equations, by phase. The phases get headings only under a fixed-step engine."""
        model = self.model
        if not model.flows:
            return
        phases = sorted({flow.phase for flow in model.flows.values()})
        in_phases = self.balance.is_fixed_step and len(phases) > 1
        text = "Each flow is in people per time, and is 0 outside the cells that it is stated for."
        yield Paragraph([text, " In each step, the phases act in the order shown." * in_phases])
        for number, phase in enumerate(phases, 1):
            if in_phases:
                yield Heading(f"Phase {number}: {model.phases[phase] or 'the first'}", 2)
            for flow in (flow for flow in model.flows.values() if flow.phase == phase):
                yield Paragraph(self._route_text(flow))
                yield from self.balance.flow_equations(flow)

    def _route_text(self, flow: Flow) -> Prose:
        """Return the sentences that say where a flow takes people from and to, what it needs, and whom it serves
        first.
        """
        written = self.model.scope.declarations[flow.name]
        assert isinstance(written, ast.Flow)
        targets = tex.interleaved(" or ", (_code(branch.target) for branch in written.branches))
        start = " copies those moved by " if written.copies else " moves people from "
        text: Inlines = [Code(flow.name), start, _code(written.source), " to ", *targets]
        for clause in written.clauses:
            if isinstance(clause, ast.Needs):
                others = ["go to ", _code(clause.fallback)] if clause.fallback else ["stay"]
                text += [", as far as ", _code(clause.resource), " has room; the others ", *others]
        for axis, labels in flow.priorities:
            order = ", ".join(axis.labels[i] for i in labels)
            text.append(f". It serves {axis.name} in this order only: {order}")
        return [*text, f". ({flow.description})" if flow.description else "."]

    def inits(self) -> Iterator[DocumentPart]:
        """Yield the initial conditions: an equation for each `init`."""
        if self.model.states:
            yield Paragraph(["Cells that are not set here start at 0."])
        if self.model.equilibrium:
            yield Paragraph(
                ["The run starts at the steady state that these lead to, with inputs held as at the start."]
            )
        for init in self.model.inits:
            state, chosen = self.model.states[init.cells.state], dict(init.cells.chosen)
            at = self.formulas.indices(state.axes)
            where = [self.formulas.among(at[a], a, labels) for a, labels in chosen.items() if len(labels) > 1]
            at |= {axis: label(axis, labels[0]) for axis, labels in chosen.items() if len(labels) == 1}
            name = self.formulas.named(state.name, state.axes, at)
            at_start = tex.concat(name, tex.atom(r"(t_{\mathrm{start}})", 6))
            yield equation(at_start, self.formulas.of(init.value, at), *where)

    def weights(self) -> Iterator[DocumentPart]:
        """Yield how costs and health are added up, and then the equation of each `cost`, `daly` and `qaly`."""
        model = self.model
        if not model.weights:
            return
        if model.timeline:
            yield Paragraph(self._accounting_text())
        for kind in model.totals:
            yield Heading({"cost": "Costs", "daly": "DALYs", "qaly": "QALYs"}[kind], 2)
            for weight in (weight for weight in model.weights.values() if weight.kind == kind):
                if weight.description:
                    yield Paragraph([Code(weight.name), ": ", _sentence(weight.description)])
                yield equation(self.formulas.symbol(weight.name), self._accrual_rate(weight))

    def _accrual_rate(self, weight: Weight) -> Math:
        """Return the formula for the amount per time that a weight accrues, summed over its axes."""
        formulas, at = self.formulas, self.formulas.indices(weight.axes)
        factor = formulas.of(weight.per, at) if weight.per else ONE
        if weight.at is not None:
            factor = self.balance.pulse(weight.at, at)
        elif weight.form == "lump" and self.model.timeline:
            formulas.used.add("pulse")
            factor = tex.function("pulse", tex.atom(r"t_{\mathrm{open}}", 4))
        return summed((at[axis] for axis in weight.axes), product(formulas.of(weight.value, at), factor))

    def _accounting_text(self) -> Prose:
        """Return the sentences on the evaluation window, on discounting, and on when in a step people are counted."""
        accounting, timeline = self.model.accounting, self.model.timeline
        assert timeline is not None
        opens, closes = map(self._scalar, accounting.window or (timeline.start, timeline.end))
        start = joined(infix("="), (tex.atom(r"t_{\mathrm{open}}"), opens), Precedence.RELATION)
        text: Inlines = ["Each line below is an amount per time; a weight on people is per person. "]
        text += ["The totals are their integrals from ", start, " to ", closes]
        discounts = accounting.discount.items()
        rates = [tex.concat(self._scalar(rate), tex.upright(f" for {what}")) for what, rate in discounts]
        if rates:
            text += prose(", weighted by $(1 + r)^{-y}$, where $y$ is the years since $t_{\\mathrm{open}}$")
            if accounting.discount_every:
                text += [" (rounded down to whole periods of ", self._scalar(accounting.discount_every), ")"]
            text += [*prose(" and $r$ is "), joined(COMMA, rates), "."]
        else:
            text.append(", without discounting.")
        if self.balance.is_fixed_step:
            text.append(f" A step takes head counts and discounts {_ACCRUALS[accounting.accrue]}.")
        return text

    def observations(self) -> Iterator[DocumentPart]:
        """Yield, for each `observe`, the source of its data and its likelihood, and for each `target` its numbers."""
        for name, observed in self.model.observations.items():
            if observed.path is None:
                yield from self._target(observed)
                continue
            text: Inlines = [Code(name), " is observed in ", Code(observed.path.name), "."]
            if observed.covering:
                side = " that ends with" if observed.covers == "ending" else " from"
                text += [" Each row covers the ", self._scalar(observed.covering), f"{side} its own time."]
            if observed.covers == "gaps":
                text.append(" Each row covers its own day and the days without a value just before it.")
            if observed.is_cumulative:
                text.append(
                    " The file has running totals, and each row is taken as its rise since the one before."
                )
            if observed.stand_in:
                text.append(" " + _sentence(f"The data are a stand-in: {observed.stand_in}"))
            yield Paragraph(text)
            at = self.formulas.indices(observed.axes)
            likelihood = self.formulas.distribution(observed.likelihood, at)
            yield equation(self.formulas.named(name, observed.axes, at), likelihood, between=r"\sim")

    def _target(self, observed: Observation) -> Iterator[DocumentPart]:
        """Yield the description of a `target`, and its equation."""
        assert observed.target is not None
        target, at = observed.target, self.formulas.indices(observed.axes)
        text: Inlines = [Code(observed.name), " is a target at ", self._scalar(target.at)]
        if observed.covering:
            side = " that ends then" if observed.covers == "ending" else " from then"
            text += [", over the ", self._scalar(observed.covering), side]
        text += [", with a 95% interval from ", self.formulas.of(target.low, at), " to "]
        text += [
            self.formulas.of(target.high, at),
            ". Its likelihood is normal, with the spread of that side of the",
        ]
        text.append(" interval on which the model's value lies.")
        if observed.stand_in:
            text.append(" " + _sentence(f"It is a stand-in: {observed.stand_in}"))
        yield Paragraph(text)
        yield equation(
            *(self.formulas.of(side, at) for side in (target.modelled, target.value)), between=r"\approx"
        )

    def scenarios(self) -> Iterator[DocumentPart]:
        """Yield the table of the scenarios, with their changes and comparators."""
        rows: list[list[Prose]] = []
        for written in self.model.scope.spec.statements:
            if isinstance(written, ast.Scenario):
                changes = tex.interleaved(", ", map(_code, written.overrides))
                if written.parent:
                    changes = ["As ", _code(written.parent), *([", then "] if changes else []), *changes]
                against = self.model.scenarios[written.name.text].against
                compared = [Code(against)] if against else []
                rows.append([[_code(written.name)], changes or ["None"], compared, [written.description]])
        if rows:
            yield TextTable({"Scenario": 3, "Changes": 6, "Comparator": 3, "Description": 3}, rows)
