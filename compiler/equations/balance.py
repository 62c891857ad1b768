"""Each flow's equation, and each state's: what flows in, less what flows out."""

from collections.abc import Iterator

from epiloom.compiler.equations import tex
from epiloom.compiler.equations.formulas import (
    ONE,
    Formulas,
    Indices,
    difference,
    iverson,
    product,
    quotient,
    relation,
    summed,
)
from epiloom.compiler.equations.tex import COMMA, Binding, Math, atom, function, joined, run, sign
from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.engines import ENGINES
from epiloom.compiler.ir.expr import Axis, Next
from epiloom.compiler.ir.model import Branch, Distribution, EventTime, Flow, Move, State
from epiloom.compiler.semantics.flow_graph import branches_of, may_hold
from epiloom.compiler.syntax import ast

STEP = atom(r"\Delta t", 2.5)


def equation(left: Math, right: Math, *conditions: Math, between: str = "=") -> Math:
    where = [sign(r"\quad\text{for }", 0, 6), joined(COMMA, conditions)] if conditions else []
    return run(left, sign(between, None), right, *where)


class Balance:
    def __init__(self, formulas: Formulas) -> None:
        self.formulas, self.model = formulas, formulas.model
        self.is_stepped = ENGINES[self.model.engine].is_fixed_step

    def group_of(self, flow: Flow) -> str | None:
        written = self.model.scope.declarations[flow.name]
        assert isinstance(written, ast.Flow)
        return written.source.name.text if written.source.name.text in self.model.groups else None

    def pulse(self, timing: EventTime, at: Indices) -> Math:
        self.formulas.used.add("pulse")
        return function("pulse", *(self.formulas.of(x, at) for x in (timing.time, timing.every) if x))

    def _needing(self, flow: Flow, move: Move) -> list[Branch]:
        """The branches that need room."""
        resource = self.model.resources.get(flow.needs or "")
        return [branch for branch in move.branches if resource and may_hold(resource, branch)]

    def _thins_unevenly(self, flow: Flow, move: Move) -> bool:
        """Whether those who find no room stay behind, so that those who move are not split as written."""
        return flow.needs is not None and move.fallback is None and len(move.branches) > 1

    def _refused(self, flow: Flow, move: Move, at: Indices) -> Math:
        """The share of all who ask to move that finds no room."""
        terms = []
        for branch in self._needing(flow, move):
            inner = self.formulas.indices(branch.spread, at)
            term = product(
                difference(ONE, self._admitted(flow, branch, inner)), self.formulas.of(branch.share, inner)
            )
            terms.append(summed((inner[axis] for axis in branch.spread), term))
        return joined(sign("+"), terms, Binding.SUM) if terms else atom("0")

    def _admitted(self, flow: Flow, branch: Branch, at: Indices) -> Math:
        """Room is found in the cell of the resource where the branch's people would land."""
        self.formulas.used.add("admitted")
        resource, cell = self.model.resources[flow.needs or ""], dict(at)
        for axis, to in branch.place.items():
            if isinstance(to, int):
                cell[axis] = tex.words(axis.labels[to])
            elif isinstance(to, Next) and to.axis in at:
                cell[axis] = joined(sign("+"), (at[to.axis], ONE))
            elif isinstance(to, Axis) and to in at:
                cell[axis] = at[to]
        axes = tuple(axis for axis in resource.capacity.axes if axis in cell)
        return function("admitted", self.formulas.named(resource.name, axes, cell))

    def flow_equations(self, flow: Flow) -> Iterator[Math]:
        """One equation serves all the members of a group, on the axes that they share."""
        formulas, move, group = self.formulas, flow.moves[0], self.group_of(flow)
        shared = ex.common_axes(each.axes for each in flow.moves)
        axes = ex.union(shared, flow.spread)
        at = formulas.indices(axes)
        cell = at | {axis: tex.words(axis.labels[label]) for axis, label in move.fixed.items()}
        member = atom("X") if group else None
        members = [relation(atom("X"), r"\in", formulas.symbol(group))] if group else []
        where = [self._covered(at[axis], axis, labels) for axis, labels in move.domain.items() if axis in at]
        name = moved = formulas.named(flow.name, axes, at, member)
        if group:
            formulas.used.add("member")
        if isinstance(flow.amount, Distribution):
            formulas.used.add("stay")
            stay = formulas.distribution(flow.amount, at)
            yield equation(function("stay", name), stay, *members, *where, between=r"\sim")
            return
        amount = formulas.of(flow.amount, at)
        pulse = self.pulse(flow.at, at) if flow.at else ONE
        room = ONE
        if self._thins_unevenly(flow, move):
            name = self._asking(flow, axes, at, member)
            share = difference(ONE, self._refused(flow, move, cell))
            yield equation(moved, product(share, name), *members, *where)
        elif flow.needs and move.fallback is None:
            room = self._admitted(flow, move.branches[0], cell)

        def over_the_rest(term: Math, kept: ex.Axes) -> Math:
            restricted = (
                self._covered(at[a], a, move.domain[a]) if a in move.domain else at[a] for a in axes
            )
            under = [index for axis, index in zip(axes, restricted, strict=True) if axis not in kept]
            return summed([*members, *under], term)

        def where_kept(kept: ex.Axes) -> list[Math]:
            return [self._covered(at[a], a, labels) for a, labels in move.domain.items() if a in kept]

        if flow.how == "count":
            formulas.used.add("count")
            kept = flow.amount.axes
            yield equation(over_the_rest(name, kept), product(room, amount, pulse), *where_kept(kept))
            for limit in flow.limits:
                so_far = run(
                    atom(r"\int_{t_{\mathrm{start}}}^{t} ", 6),
                    over_the_rest(moved, limit.axes),
                    atom(r"\,\mathrm{d}t", 3),
                )
                yield equation(so_far, formulas.of(limit, at), *where_kept(limit.axes), between=r"\le")
            return
        if flow.copies is not None:
            people = formulas.of(flow.copies, cell)
        elif move.source is None:
            people = ONE
        else:
            people = self._people(
                flow, member or formulas.symbol(move.source), ex.union(shared, move.fixed), cell
            )
        yield equation(name, product(room, amount, people, pulse), *members, *where)

    def _people(self, flow: Flow, state: Math, axes: ex.Axes, cell: Indices) -> Math:
        """What a flow's rate or chance is multiplied by."""
        indices = [cell[axis] for axis in axes]
        if flow.at or not (self.is_stepped or flow.how == "prob"):
            return tex.scripted(state, indices)
        self.formulas.used.add(flow.how)
        if flow.how == "rate":
            return tex.scripted(state, indices, atom(r"\dagger"))
        return quotient(tex.scripted(state, indices, atom(r"\ast")), STEP)

    def _covered(self, index: Math, axis: Axis, labels: tuple[int, ...]) -> Math:
        if len(labels) == axis.size - 1 > 1:
            (left_out,) = set(range(axis.size)) - set(labels)
            return relation(index, r"\ne", tex.words(axis.labels[left_out]))
        return self.formulas.among(index, axis, labels)

    def state_equation(self, state: State) -> Math:
        at = self.formulas.indices(state.axes)
        name = self.formulas.named(state.name, state.axes, at)
        mark = atom(r"\Delta " if self.is_stepped else r"\mathrm{d}", 1.5)
        moves = [(flow, move) for flow in self.model.flows.values() for move in flow.moves]
        terms = [
            ("+", self._inflow(flow, move, branch, at))
            for flow, move in moves
            for branch in branches_of(move)
            if branch.target == state.name
        ]
        terms += [("-", self._outflow(flow, move, at)) for flow, move in moves if move.source == state.name]
        parts = [part for each, term in terms for part in (sign(each), term.within(Binding.SERIES))]
        right = run(*parts[1:]) if terms and terms[0][0] == "+" else run(atom("-"), *parts[1:])
        return equation(tex.fraction(run(mark, name), run(mark, atom("t"))), right if terms else atom("0"))

    def _asking(self, flow: Flow, axes: ex.Axes, at: Indices, member: Math | None) -> Math:
        self.formulas.used.add("asking")
        return self.formulas.named(flow.name, axes, at, run(atom(r"\circ "), *filter(None, [member])))

    def _moved(self, flow: Flow, move: Move, at: Indices, asking: bool = False) -> Math:
        member = self.formulas.symbol(move.source) if move.source and self.group_of(flow) else None
        axes = ex.union(move.axes, flow.spread)
        if asking:
            return self._asking(flow, axes, at, member)
        return self.formulas.named(flow.name, axes, at, member)

    def _only(self, conditions: list[Math]) -> Math:
        self.formulas.used.update(["iverson"] if conditions else [])
        return iverson(conditions)

    def _outflow(self, flow: Flow, move: Move, at: Indices) -> Math:
        inner = self.formulas.indices(flow.spread, at)
        conditions = [self.formulas.among(at[axis], axis, [label]) for axis, label in move.fixed.items()]
        moved = summed((inner[axis] for axis in flow.spread), self._moved(flow, move, inner))
        return product(self._only(conditions), moved)

    def _inflow(self, flow: Flow, move: Move, branch: Branch, at: Indices) -> Math:
        conditions, known = [], {}
        for axis, to in branch.place.items():
            if isinstance(to, int):
                conditions.append(self.formulas.among(at[axis], axis, [to]))
            elif isinstance(to, Next):
                self.formulas.used.add("next")
                conditions.append(relation(at[axis], r"\ne", tex.words(axis.labels[0])))
                known[to.axis] = difference(at[axis], ONE)
            else:
                known[to] = at[axis]
        over = ex.without(ex.union(move.axes, flow.spread, branch.spread), known)
        # The state's own letters stay taken, even those of axes that the flow sums over.
        inner = self.formulas.indices(over, at) | known
        room, asking = ONE, self._thins_unevenly(flow, move)
        if branch is move.fallback:
            room = self._refused(flow, move, inner)
        elif (move.fallback or asking) and branch in self._needing(flow, move):
            room = self._admitted(flow, branch, inner)
        term = product(room, self.formulas.of(branch.share, inner), self._moved(flow, move, inner, asking))
        return product(self._only(conditions), summed((inner[axis] for axis in over), term))
