"""The reference's flows: who may go where, and how counts and resources are shared out."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from differential.structure import NEXT, PRIMED, REST
from differential.values import key


@dataclass(frozen=True)
class Spot:
    """One cell of one state."""

    state: str | None
    labels: tuple
    cell: dict = field(compare=False)


OUTSIDE = Spot(None, (), {})
# What rounding leaves of a cell or a limit that has been used up.
NOBODY = 1e-12


class Route(NamedTuple):
    """A way out of one source cell."""

    source: Spot
    #: The flow's labels.
    cell: dict
    #: Triples of a target, its share and the labels at which to read the share.
    branches: list


class Move(NamedTuple):
    flow: object
    cell: dict
    source: Spot
    #: How far through their stay the movers are.
    stage: object
    target: Spot
    people: float


def spot(spec, state, cell):
    axes = spec.states[state]
    return Spot(state, key(cell, axes), {axis: cell[axis] for axis in axes})


def spots(spec, place):
    return [
        spot(spec, state, cell)
        for state in spec.members(place.name)
        for cell in spec.cells(spec.states[state])
        if all(cell[a] == v if isinstance(v, str) else cell[a] in v for a, v in place.labels.items())
    ]


def routes(spec, flow):
    sources = spots(spec, flow.source) if flow.source else [OUTSIDE]
    new_axes = sorted(spec.amount_axes(flow) - (spec.source_axes(flow) if flow.source else set()))
    found = []
    for source in sources:
        for new in spec.cells(new_axes):
            cell = source.cell | new
            branches = [each for branch in flow.branches for each in landings(spec, source, cell, *branch)]
            if branches:
                found.append(Route(source, cell, branches))
    return found


def landings(spec, source, cell, place, share):
    if place is None:
        return [(OUTSIDE, share, cell)]
    state = source.state if place.name in spec.groups else place.name
    labels = dict(cell)
    for axis, label in place.labels.items():
        if label == NEXT:
            later = spec.labels(axis)[spec.labels(axis).index(cell[axis]) + 1 :]
            if not later:
                return []
            label = later[0]
        labels[axis] = cell[axis + "'"] if label == PRIMED else label
    open_axes = [axis for axis in spec.states[state] if axis not in labels]
    return [(spot(spec, state, labels | new), share, cell | new) for new in spec.cells(open_axes)]


def branch_out(flow, route, stage, people, moment):
    shares = [1.0 if s is None else None if s == REST else moment(s, cell) for _, s, cell in route.branches]
    rest = 1 - sum(share for share in shares if share is not None)
    return [
        Move(flow, cell, route.source, stage, target, people * (rest if share is None else share))
        for (target, _, cell), share in zip(route.branches, shares, strict=True)
    ]


def serve(flow, flow_routes, sizes, already, moment, span):
    """How many people a count takes by each route. `already` pairs the flow's labels with those moved so far.

    What is wanted is offered to the cells of the first priority, by their size. The offers are cut in
    proportion to fit the people there, and then each limit, the finest first. What is left is offered again.
    """
    axes = moment.shapes.axes
    limits = sorted(flow.limits, key=lambda limit: (-len(axes(limit)), axes(limit)))
    # Each route draws on its label's part of the count, on its source, and on a part of each limit.
    left, draws_on = {}, []
    for route in flow_routes:
        parts = {("count", key(route.cell, axes(flow.amount))): span * moment(flow.amount, route.cell)}
        parts[route.source] = sizes.get(route.source, math.inf)
        for position, limit in enumerate(limits):
            labels = key(route.cell, axes(limit))
            used = sum(people for cell, people in already if key(cell, axes(limit)) == labels)
            parts[position, labels] = moment(limit, route.cell) - used
        left |= parts
        draws_on.append(list(parts))
    axis, served = flow.priority or (None, [None])
    rank = {
        i: served.index(r.cell.get(axis)) for i, r in enumerate(flow_routes) if r.cell.get(axis) in served
    }
    taken = [0.0] * len(flow_routes)
    while waiting := [i for i in rank if all(left[part] > NOBODY for part in draws_on[i])]:
        offers = {}
        for count in dict.fromkeys(draws_on[i][0] for i in waiting):
            sharing = [i for i in waiting if draws_on[i][0] == count]
            first = [i for i in sharing if rank[i] == min(map(rank.get, sharing))]
            weights = {i: 1 if flow.source is None else left[draws_on[i][1]] for i in first}
            offers |= {i: left[count] * weight / sum(weights.values()) for i, weight in weights.items()}
        for ceiling in range(1, 2 + len(limits)):
            asked = defaultdict(float)
            for i, offer in offers.items():
                asked[draws_on[i][ceiling]] += offer
            cut = {part: min(1, left[part] / people) for part, people in asked.items()}
            offers = {i: offer * cut[draws_on[i][ceiling]] for i, offer in offers.items()}
        for i, offer in offers.items():
            taken[i] += offer
            for part in draws_on[i]:
                left[part] -= offer
    return taken


def admit(spec, moves, sizes, moment, per_day=False):
    """The moves that happen, and those that are turned back. With `per_day`, by the ODE engine's rule."""
    turned_back = []
    for name, resource in spec.resources.items():
        axes = moment.shapes.axes(resource.capacity)
        place = {holder: key(holder.cell, axes) for holder in spots(spec, resource.holders)}
        room = {key(cell, axes): moment(resource.capacity, cell) for cell in spec.cells(axes)}
        for holder, labels in place.items():
            room[labels] -= sizes[holder]
        if per_day:
            room = {labels: people / spec.step for labels, people in room.items()}
        asking, demand, others = [], defaultdict(float), []
        for move in moves:
            origin, goal = place.get(move.source), place.get(move.target)
            if move.flow.needs == name and goal not in (None, origin):
                asking.append(move)
                demand[goal] += move.people
            else:
                others.append(move)
                if per_day and origin not in (None, goal):
                    room[origin] += move.people
        moves = others
        for move in asking:
            goal = place[move.target]
            chance = min(1.0, max(0.0, room[goal]) / demand[goal]) if demand[goal] > 0 else 1.0
            moves.append(move._replace(people=move.people * chance))
            refused = move._replace(people=move.people * (1 - chance))
            if move.flow.otherwise:
                ((target, _, _),) = landings(spec, move.source, move.cell, move.flow.otherwise, None)
                moves.append(refused._replace(target=target))
            else:
                turned_back.append(refused)
    return moves, turned_back
