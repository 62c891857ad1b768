"""Each flow's equation, and each state's: what flows in, less what flows out."""

from collections.abc import Iterator

from epiloom.compiler import expressions as ex
from epiloom.compiler import syntax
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
from epiloom.compiler.expressions import Axis, Next
from epiloom.compiler.graph import branches_of
from epiloom.compiler.model import Branch, Distribution, Flow, Move, State, Timing

STEP = atom(r"\Delta t", 2.5)


def equation(left: Math, right: Math, *conditions: Math, between: str = "=") -> Math:
    where = [sign(r"\quad\text{for }", 0, 6), joined(COMMA, conditions)] if conditions else []
    return run(left, sign(between, None), right, *where)


class Balance:
    def __init__(self, formulas: Formulas) -> None:
        self.formulas, self.model = formulas, formulas.model
        self.is_stepped = self.model.engine != "ode"

    def group_of(self, flow: Flow) -> str | None:
        written = self.model.scope.declarations[flow.name]
        assert isinstance(written, syntax.Flow)
        return written.source.name.text if written.source.name.text in self.model.groups else None

    def pulse(self, timing: Timing, at: Indices) -> Math:
        self.formulas.used.add("pulse")
        return function("pulse", *(self.formulas.of(x, at) for x in (timing.time, timing.every) if x))

    def _admitted(self, flow: Flow, move: Move, at: Indices) -> Math:
        """Room is found in the cell of the resource where the move's people would land."""
        self.formulas.used.add("admitted")
        resource, cell = self.model.resources[flow.needs or ""], dict(at)
        for axis, to in (pair for branch in move.branches for pair in branch.place.items()):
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
        shared = tuple(axis for axis in move.axes if all(axis in other.axes for other in flow.moves))
        axes = ex.union(shared, flow.spread)
        at = formulas.indices(axes)
        cell = at | {axis: tex.words(axis.labels[label]) for axis, label in move.fixed.items()}
        member = atom("X") if group else None
        members = [relation(atom("X"), r"\in", formulas.symbol(group))] if group else []
        where = [self._covered(at[axis], axis, labels) for axis, labels in move.domain.items() if axis in at]
        name = formulas.named(flow.name, axes, at, member)
        if group:
            formulas.used.add("member")
        if isinstance(flow.amount, Distribution):
            formulas.used.add("stay")
            stay = formulas.distribution(flow.amount, at)
            yield equation(function("stay", name), stay, *members, *where, between=r"\sim")
            return
        amount = formulas.of(flow.amount, at)
        pulse = self.pulse(flow.at, at) if flow.at else ONE
        room = self._admitted(flow, move, cell) if flow.needs and move.fallback is None else ONE

        def over_the_rest(kept: ex.Axes) -> Math:
            restricted = (
                self._covered(at[a], a, move.domain[a]) if a in move.domain else at[a] for a in axes
            )
            under = [index for axis, index in zip(axes, restricted, strict=True) if axis not in kept]
            return summed([*members, *under], name)

        def where_kept(kept: ex.Axes) -> list[Math]:
            return [self._covered(at[a], a, labels) for a, labels in move.domain.items() if a in kept]

        if flow.how == "count":
            formulas.used.add("count")
            kept = flow.amount.axes
            yield equation(over_the_rest(kept), product(room, amount, pulse), *where_kept(kept))
            for limit in flow.limits:
                so_far = run(
                    atom(r"\int_{t_{\mathrm{start}}}^{t} ", 6),
                    over_the_rest(limit.axes),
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

    def _moved(self, flow: Flow, move: Move, at: Indices) -> Math:
        member = self.formulas.symbol(move.source) if move.source and self.group_of(flow) else None
        return self.formulas.named(flow.name, ex.union(move.axes, flow.spread), at, member)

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
        room = ONE
        if move.fallback is not None:
            room = self._admitted(flow, move, inner)
            room = difference(ONE, room) if branch is move.fallback else room
        term = product(room, self.formulas.of(branch.share, inner), self._moved(flow, move, inner))
        return product(self._only(conditions), summed((inner[axis] for axis in over), term))
