"""The few ways in which people are divided: as expected values, or whole and at random."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import ONE, ZERO, Axes, Domain, Expr, Op, Place
from epiloom.compiler.lowering.builder import BlockBuilder
from epiloom.compiler.lowering.kernel_ir import Array, Draw


def smaller(first: Expr, second: Expr) -> Expr:
    return ex.apply(Op.MIN, first, second)


def not_negative(value: Expr) -> Expr:
    return (
        value
        if value in (ZERO, ONE) or (value.op is Op.MAX and value.args[1] == ZERO)
        else ex.apply(Op.MAX, value, ZERO)
    )


def given_not(chance: Expr, earlier: Expr) -> Expr:
    """The chance of an outcome for someone whom the `earlier` outcomes of the same draw have passed over."""
    return chance / ex.apply(Op.MAX, ONE - earlier, chance)


@dataclass(frozen=True)
class Pool:
    """People who may be picked. `place` says which cell of the total each is counted towards."""

    name: str
    people: Expr
    domain: Domain
    place: Place


class Expected:
    """Fractions of people. Every method's result is zero outside its domain."""

    def __init__(self, section: BlockBuilder) -> None:
        self.section, self.ctx = section, section.ctx

    def _kept(self, name: str, value: Expr, domain: Domain) -> Expr:
        return self.section.store(name, value, domain).load()

    def thin(self, name: str, people: Expr, chance: Expr, domain: Domain) -> Expr:
        """Those of `people` to whom something happens."""
        return self._kept(name, people * chance, domain)

    def arrivals(self, name: str, mean: Expr) -> Expr:
        return self._kept(name, mean, {})

    def whole(self, name: str, people: Expr) -> Expr:
        return people

    def room(self, ceiling: Expr) -> Expr:
        return ceiling

    def spread(self, name: str, people: Expr, weights: Expr, over: Axes, domain: Domain) -> Expr:
        """`people` shared out over further axes."""
        return self._kept(name, people * (weights / ex.sum_over(weights, over)), domain) if over else people

    def split(
        self, names: list[str], people: Expr, shares: list[tuple[Expr, Axes]], domain: Domain
    ) -> list[Expr]:
        """`people` shared among branches, each with its further axes. The shares sum to 1."""
        return [
            self._kept(name, people * share, domain) for name, (share, _) in zip(names, shares, strict=True)
        ]

    def pick(self, name: str, total: Expr, pools: Sequence[Pool]) -> list[Expr]:
        """`total` people from the pools by their size, or all of them if they are fewer."""
        # What is left of a count or an allowance may be a hair below zero.
        total = not_negative(total)
        if len(pools) == 1 and pools[0].people.axes == total.axes and not _moved(pools[0].place):
            return [self._kept(pools[0].name, smaller(total, pools[0].people), pools[0].domain)]
        return self._pick(name, total, pools)

    def _pick(self, name: str, total: Expr, pools: Sequence[Pool]) -> list[Expr]:
        present = self.pooled(f"{name} pool", total.axes, pools).load()
        share = self._kept(f"{name} share", smaller(total, present) / present, {})
        return [
            self._kept(pool.name, pool.people * _at(self.section, share, pool.place), pool.domain)
            for pool in pools
        ]

    def pooled(self, name: str, axes: Axes, pools: Sequence[Pool]) -> Array:
        array = self.ctx.array("w", name, axes)
        for pool in pools:
            self.section.accumulate(array, pool.people, place=pool.place, domain=pool.domain)
        self.section.finish(array)
        return array

    def deal(self, name: str, totals: Expr, over: Axes, pools: Sequence[Pool]) -> list[tuple[Expr, Expr]]:
        """As `pick`, where `totals` also says how many go to each cell of `over`: who leaves, and where to."""
        picked = self.pick(name, ex.sum_over(totals, over), pools)
        return [
            (gone, self.spread(pool.name, gone, totals, over, pool.domain))
            for gone, pool in zip(picked, pools, strict=True)
        ]


class Random(Expected):
    """Whole people. A draw's name keys its random numbers, so scenarios share them."""

    def _draw(
        self, sampler: Literal["binomial", "poisson"], name: str, trials: Expr, chance: Expr, domain: Domain
    ) -> Expr:
        drawn = self.ctx.array("drawn", name, ex.union(trials.axes, chance.axes))
        if sampler == "binomial":
            self.section.assign(replace(drawn, buffer="trials"), trials, domain=domain)
        self.section.assign(replace(drawn, buffer="chance"), chance, domain=domain)
        self.section.statements.append(Draw(self.section.origin, sampler, (drawn,)))
        return drawn.load()

    def thin(self, name: str, people: Expr, chance: Expr, domain: Domain) -> Expr:
        if chance == ONE:
            return self._kept(name, people, domain)
        return self._draw("binomial", name, people, chance, domain)

    def arrivals(self, name: str, mean: Expr) -> Expr:
        return self._draw("poisson", name, ZERO, mean, {})

    def whole(self, name: str, people: Expr) -> Expr:
        below = ex.apply(Op.FLOOR, people)
        return below + self._draw("binomial", f"{name} rounding", ONE, people - below, {})

    def room(self, ceiling: Expr) -> Expr:
        # 57% of 100 people is 56.99999999999999 in floating point.
        return ex.apply(Op.FLOOR, ceiling * ex.number(1 + 1e-13))

    def _total(self, name: str, total: Expr, domain: Domain) -> Array:
        array = replace(self.ctx.array("drawn", f"{name} wanted", total.axes), buffer="trials")
        self.section.assign(array, total, domain=domain)
        return array

    def spread(self, name: str, people: Expr, weights: Expr, over: Axes, domain: Domain) -> Expr:
        if not over:
            return people
        stages = tuple(axis for axis in people.axes if axis.is_stages)
        total = self._total(name, people, domain)
        drawn = self.ctx.array("drawn", name, stages + over + ex.without(people.axes, stages))
        self.section.assign(replace(drawn, buffer="chance"), weights, domain=domain)
        self.section.statements.append(Draw(self.section.origin, "multinomial", (drawn,), total))
        return drawn.load()

    def split(
        self, names: list[str], people: Expr, shares: list[tuple[Expr, Axes]], domain: Domain
    ) -> list[Expr]:
        totals = [ex.sum_over(share, over) for share, over in shares]
        parts = []
        for place, (name, (share, over)) in enumerate(zip(names, shares, strict=True)):
            # Out of the shares that remain, so that the last branch with any takes everyone left.
            chance = ONE if place == len(names) - 1 else totals[place] / ex.sum_of(totals[place:])
            part = self.thin(name, people, chance, domain)
            people = people - part
            parts.append(self.spread(name, part, share, over, domain))
        return parts

    def _pick(self, name: str, total: Expr, pools: Sequence[Pool]) -> list[Expr]:
        wanted, groups = self._total(name, total, {}), tuple(axis.scratch for axis in total.axes)
        parts, places = [], []
        for pool in pools:
            place = {twin: pool.place.get(axis, axis) for twin, axis in zip(groups, total.axes, strict=True)}
            items = ex.without(pool.people.axes, (to for to in place.values() if isinstance(to, ex.Axis)))
            parts.append(self.ctx.array("drawn", pool.name, items + groups))
            places.append(place)
            self.section.assign(
                replace(parts[-1], buffer="chance"), pool.people, place=place, domain=pool.domain
            )
        self.section.statements.append(Draw(self.section.origin, "pick", tuple(parts), wanted))
        return [_at(self.section, part.load(), place) for part, place in zip(parts, places, strict=True)]

    def deal(self, name: str, totals: Expr, over: Axes, pools: Sequence[Pool]) -> list[tuple[Expr, Expr]]:
        if not over:
            return super().deal(name, totals, over, pools)
        section, order = self.section, ZERO
        for axis in over:
            order = order * ex.number(axis.size) + ex.position(axis)
        turn = section.store(f"{name} turn", ZERO)
        dealt = [section.store(pool.name, ex.repeat(ZERO, (*pool.people.axes, *over))) for pool in pools]

        def one_cell() -> None:
            its_turn = ex.apply(Op.EQUAL, order, turn.load())
            rest = [
                replace(pool, people=pool.people - ex.sum_over(part.load(), over))
                for pool, part in zip(pools, dealt, strict=True)
            ]
            picked = self.pick(name, ex.sum_over(ex.choose(its_turn, totals), over), rest)
            for part, people, pool in zip(dealt, picked, pools, strict=True):
                section.assign(part, ex.choose(its_turn, people), "+=", domain=pool.domain)
            section.assign(turn, ONE, "+=")

        section.repeat(
            lambda: ex.sum_to(ex.choose(ex.apply(Op.AT_LEAST, order, turn.load()), totals), ()), one_cell
        )
        return [(ex.sum_over(part.load(), over), part.load()) for part in dealt]


def _moved(place: Place) -> bool:
    return any(to != axis for axis, to in place.items())


def _at(section: BlockBuilder, value: Expr, place: Place) -> Expr:
    """`value` read at `place`, which may be the label after one of the reader's own."""
    for axis, to in place.items():
        if isinstance(to, ex.Next) and axis in value.axes:
            twin = axis.scratch.scratch
            follows = ex.apply(Op.EQUAL, ex.position(twin), ex.position(to.axis) + ONE)
            value = ex.sum_over(ex.choose(follows, ex.index(value, {axis: twin})), [twin])
    return ex.index(value, {axis: to for axis, to in place.items() if not isinstance(to, ex.Next)})
