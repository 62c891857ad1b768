"""The operations that divide people, each in two forms: as expected values, and as random whole people."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import ONE, ZERO, Axes, Domain, Expr, Op, Place
from epiloom.compiler.lowering.builder import BlockBuilder
from epiloom.compiler.lowering.kernel_ir import Array, Draw
from epiloom.compiler.lowering.naming import by_axes


def smaller(first: Expr, second: Expr) -> Expr:
    """Return the cell-by-cell minimum of two values."""
    return ex.apply(Op.MIN, first, second)


def not_negative(value: Expr) -> Expr:
    """Return `max(value, 0)`, or the value itself where that is known to be the same."""
    is_known = value in (ZERO, ONE) or (value.op is Op.MAX and value.args[1] == ZERO)
    return value if is_known else ex.apply(Op.MAX, value, ZERO)


def conditional_probability(probability: Expr, earlier: Expr) -> Expr:
    """Return `probability / (1 - earlier)`, capped at 1.

    It turns one multinomial draw over competing exits into a sequence of binomial draws.
    """
    return probability / ex.apply(Op.MAX, ONE - earlier, probability)


@dataclass(frozen=True)
class Population:
    """People from whom some are picked. `place` says which cell of the total each is counted towards."""

    name: str
    people: Expr
    domain: Domain
    place: Place


class ExpectedDraws:
    """Divides people by expected values, adding statements to a block. Every result is zero outside its domain."""

    def __init__(self, block: BlockBuilder) -> None:
        self.block, self.ctx = block, block.ctx

    def _store(self, name: str, value: Expr, domain: Domain, note: str = "") -> Expr:
        """Return a load of a new working array that holds `value`."""
        return self.block.store(name, value, domain, note).load()

    def thin(self, name: str, people: Expr, probability: Expr, domain: Domain) -> Expr:
        """Return those of `people` to whom something happens, each with the given probability."""
        return self._store(name, people * probability, domain)

    def arrivals(self, name: str, mean: Expr) -> Expr:
        """Return the number of Poisson arrivals with this mean."""
        return self._store(name, mean, {})

    def round_people(self, name: str, people: Expr) -> Expr:
        """Return a number of people, rounded if this engine needs whole people."""
        return people

    def free_places(self, ceiling: Expr) -> Expr:
        """Return the places that a capacity or a limit allows, rounded down if people are whole."""
        return ceiling

    def spread(self, name: str, people: Expr, weights: Expr, over: Axes, domain: Domain) -> Expr:
        """Return `people` shared out over the further axes `over`, in proportion to `weights`."""
        return self._store(name, people * (weights / ex.sum_over(weights, over)), domain) if over else people

    def split(
        self, names: list[str], people: Expr, shares: list[tuple[Expr, Axes]], domain: Domain
    ) -> list[Expr]:
        """Return `people` shared among branches. Each branch has a share and its further axes; the shares sum to 1."""
        return [
            self._store(name, people * share, domain) for name, (share, _) in zip(names, shares, strict=True)
        ]

    def pick(self, name: str, total: Expr, populations: Sequence[Population]) -> list[Expr]:
        """Return, for each population, its part of `total` people picked from all of them without replacement.

        If there are fewer people than `total`, all are picked.
        """
        # What is left of a count or an allowance may be slightly below zero.
        total = not_negative(total)
        first, *others = populations
        keeps_labels = all(to == axis for axis, to in first.place.items())
        if not others and first.people.axes == total.axes and keeps_labels:
            return [self._store(first.name, smaller(total, first.people), first.domain)]
        return self._pick(name, total, populations)

    def _pick(self, name: str, total: Expr, populations: Sequence[Population]) -> list[Expr]:
        """Return the picks in the general case, where several populations or cells share one total."""
        by = "" if name.endswith(by_axes(total.axes)) else f" {by_axes(total.axes)}"
        present = self.sum_populations(f"{name} candidates{by}", total.axes, populations).load()
        note = f"Take the same share of every candidate, up to the number allowed {by_axes(total.axes)}."
        share = self._store(f"{name} share taken{by}", smaller(total, present) / present, {}, note)
        return [
            self._store(group.name, group.people * _read_at(share, group.place), group.domain)
            for group in populations
        ]

    def sum_populations(self, name: str, axes: Axes, populations: Sequence[Population]) -> Array:
        """Return a new array that holds the people of all the populations, by `axes`."""
        array = self.ctx.array("w", name, axes)
        for population in populations:
            self.block.accumulate(array, population.people, place=population.place, domain=population.domain)
        self.block.zero_if_unset(array)
        return array

    def pick_and_spread(
        self, name: str, totals: Expr, over: Axes, populations: Sequence[Population]
    ) -> list[tuple[Expr, Expr]]:
        """Return, for each population, who is picked, and the same people by the axes `over` that they gain.

        `totals` says how many go to each cell of `over`.
        """
        picked = self.pick(name, ex.sum_over(totals, over), populations)
        return [
            (gone, self.spread(population.name, gone, totals, over, population.domain))
            for gone, population in zip(picked, populations, strict=True)
        ]


class RandomDraws(ExpectedDraws):
    """Divides whole people at random. A draw's name keys its random stream, so scenarios share random numbers."""

    def _draw(
        self,
        sampler: Literal["binomial", "poisson"],
        name: str,
        trials: Expr,
        probability: Expr,
        domain: Domain,
    ) -> Expr:
        """Return a load of new binomial or Poisson draws, one for each cell. For a Poisson, `probability` is the
        mean.
        """
        drawn = self.ctx.array("drawn", name, ex.union(trials.axes, probability.axes))
        if sampler == "binomial":
            self.block.assign(replace(drawn, buffer="trials"), trials, domain=domain)
        self.block.assign(replace(drawn, buffer="chance"), probability, domain=domain)
        self.block.statements.append(Draw(self.block.origin, sampler, (drawn,)))
        return drawn.load()

    def thin(self, name: str, people: Expr, probability: Expr, domain: Domain) -> Expr:
        """Return a binomial draw from `people`."""
        if probability == ONE:
            return self._store(name, people, domain)
        return self._draw("binomial", name, people, probability, domain)

    def arrivals(self, name: str, mean: Expr) -> Expr:
        """Return a Poisson draw with this mean."""
        return self._draw("poisson", name, ZERO, mean, {})

    def round_people(self, name: str, people: Expr) -> Expr:
        """Return `people` rounded up or down at random, without bias."""
        below = ex.apply(Op.FLOOR, people)
        return below + self._draw("binomial", f"{name} rounding", ONE, people - below, {})

    def free_places(self, ceiling: Expr) -> Expr:
        """Return a capacity or a limit rounded down."""
        # 57% of 100 people is 56.99999999999999 in floating point.
        return ex.apply(Op.FLOOR, ceiling * ex.number(1 + 1e-13))

    def _total(self, name: str, total: Expr, domain: Domain) -> Array:
        """Return a new input array of the samplers that holds the number of people to share out."""
        array = replace(self.ctx.array("drawn", f"{name} wanted", total.axes), buffer="trials")
        self.block.assign(array, total, domain=domain)
        return array

    def spread(self, name: str, people: Expr, weights: Expr, over: Axes, domain: Domain) -> Expr:
        """Return a multinomial draw of `people` over the further axes `over`."""
        if not over:
            return people
        stages = tuple(axis for axis in people.axes if axis.is_stages)
        total = self._total(name, people, domain)
        drawn = self.ctx.array("drawn", name, stages + over + ex.without(people.axes, stages))
        self.block.assign(replace(drawn, buffer="chance"), weights, domain=domain)
        self.block.statements.append(Draw(self.block.origin, "multinomial", (drawn,), total))
        return drawn.load()

    def split(
        self, names: list[str], people: Expr, shares: list[tuple[Expr, Axes]], domain: Domain
    ) -> list[Expr]:
        """Return a multinomial draw of `people` among the branches, made as a sequence of binomial draws."""
        totals = [ex.sum_over(share, over) for share, over in shares]
        parts = []
        for place, (name, (share, over)) in enumerate(zip(names, shares, strict=True)):
            # Out of the shares that remain, so that the last branch with any takes everyone left.
            probability = ONE if place == len(names) - 1 else totals[place] / ex.sum_of(totals[place:])
            part = self.thin(name, people, probability, domain)
            people = people - part
            parts.append(self.spread(name, part, share, over, domain))
        return parts

    def _pick(self, name: str, total: Expr, populations: Sequence[Population]) -> list[Expr]:
        """Return a multivariate hypergeometric draw from the populations."""
        wanted, groups = self._total(name, total, {}), tuple(axis.scratch for axis in total.axes)
        parts, picked = [], []
        for population in populations:
            place = {axis.scratch: population.place.get(axis, axis) for axis in total.axes}
            grouped = (to for to in place.values() if isinstance(to, ex.Axis))
            items = ex.without(population.people.axes, grouped)
            part = self.ctx.array("drawn", population.name, items + groups)
            weights = replace(part, buffer="chance")
            self.block.assign(weights, population.people, place=place, domain=population.domain)
            parts.append(part)
            picked.append(_read_at(part.load(), place))
        self.block.statements.append(Draw(self.block.origin, "pick", tuple(parts), wanted))
        return picked

    def pick_and_spread(
        self, name: str, totals: Expr, over: Axes, populations: Sequence[Population]
    ) -> list[tuple[Expr, Expr]]:
        """Return the picks and their destinations, drawing the people for one cell of `over` at a time."""
        if not over:
            return super().pick_and_spread(name, totals, over, populations)
        block, order = self.block, ZERO
        for axis in over:
            order = order * ex.number(axis.size) + ex.position(axis)
        turn = block.store(f"{name} turn", ZERO)
        dealt = [
            block.store(population.name, ex.repeat(ZERO, (*population.people.axes, *over)))
            for population in populations
        ]

        def one_cell() -> None:
            """Add the statements that pick the people for the cell whose turn it is."""
            its_turn = ex.apply(Op.EQUAL, order, turn.load())
            rest = [
                replace(population, people=population.people - ex.sum_over(part.load(), over))
                for population, part in zip(populations, dealt, strict=True)
            ]
            picked = self.pick(name, ex.sum_over(ex.choose(its_turn, totals), over), rest)
            for part, people, population in zip(dealt, picked, populations, strict=True):
                block.assign(part, ex.choose(its_turn, people), "+=", domain=population.domain)
            block.assign(turn, ONE, "+=")

        remaining = ex.sum_to(ex.choose(ex.apply(Op.AT_LEAST, order, turn.load()), totals), ())
        note = "Pick the people for one destination at a time, without replacement."
        block.repeat(lambda: remaining, one_cell, note)
        return [(ex.sum_over(part.load(), over), part.load()) for part in dealt]


def _read_at(value: Expr, place: Place) -> Expr:
    """Return `value` read at `place`, which may be the label after one of the reader's own."""
    for axis, to in place.items():
        if isinstance(to, ex.Next) and axis in value.axes:
            twin = axis.scratch.scratch
            follows = ex.apply(Op.EQUAL, ex.position(twin), ex.position(to.axis) + ONE)
            value = ex.sum_over(ex.choose(follows, ex.index(value, {axis: twin})), [twin])
    return ex.index(value, {axis: to for axis, to in place.items() if not isinstance(to, ex.Next)})
