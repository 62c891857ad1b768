"""The searches for the modes of the posterior, with which a fit starts."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import differential_evolution

from epiloom.compiler.ir.evaluate import Array
from epiloom.compiler.semantics.overrides import upstream
from epiloom.inference.approximation import Approximation
from epiloom.inference.curvature import Peak, climb, climb_marginal
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.log_posterior import Counters, LogPosterior
from epiloom.inference.method import FitOptions, Method, NoValidStart
from epiloom.inference.noncentring import Noncentring
from epiloom.inference.streams import SEARCH, generator
from epiloom.inference.transforms import UnconstrainedSpace

#: A search selects its population from `_OVERSAMPLING` times as many draws from the prior.
_OVERSAMPLING, _MIN_POPULATION = 4, 32
#: The generations of a search that only has to find the slope that a climb then follows.
_GENERATIONS_BEFORE_CLIMB = 20
#: The population of a search that spares runs, and the trials of the fast coordinates for each run in a generation.
_SPARING_POPULATION, _FAST_TRIALS = 24, 20
#: The arguments of a prior that move it, and cannot make it collapse to a point.
_LOCATIONS = ("mean", "meanlog", "start", "low", "high")


def search(
    method: Method[Any], number: int, population: int, generations: int, spares_runs: bool = False
) -> Array:
    """Run the search for the mode with this number, and return its last population.

    Each row is a point and its log posterior. The search is by differential evolution, which needs no gradient and is
    not caught by every small mode. If `spares_runs`, it scores each run many times, and so needs fewer of them.
    """
    space, random = method.space, generator(method.seed, SEARCH, number)
    target, starts = method.target, method.options.starts
    title = f"Searching for the mode, start {number + 1} of {starts}"
    method.show_status(title)
    population = _SPARING_POPULATION if spares_runs else max(population, _MIN_POPULATION)
    points = space.draw(_OVERSAMPLING * population, random)
    # The bounds are wide, since the data may pull far from the prior. The sampler itself has none.
    low, high = points.min(axis=0), points.max(axis=0)
    bounds = np.column_stack([low - 2 * (high - low), high + 2 * (high - low)])
    if number == 0:
        points[:1] = space.declared_point()
    else:
        # The best of the whole prior would lead every search to one mode, so later ones start in one region each.
        centre = space.draw(starts - 1, generator(method.seed, SEARCH))[number - 1]
        distances = (((points - centre) / points.std(axis=0)) ** 2).sum(axis=1)
        points = points[np.argsort(distances)[:population]]
    scores = target(points)
    best = np.argsort(-scores, kind="stable")[:population]
    if not np.isfinite(scores).any():
        return np.column_stack([points[best], scores[best]])
    if spares_runs:
        members = np.column_stack([points[best], scores[best]])
        for _ in range(generations):
            members = _generation(target, members, random)
            method.show_status(f"{title}: log posterior {members[:, -1].max():,.1f}")
            if np.isfinite(members[:, -1]).all() and members[:, -1].std() < math.sqrt(space.size / 2):
                break
        return members
    with np.errstate(all="ignore"):
        result = differential_evolution(
            lambda columns: -target(np.ascontiguousarray(columns.T)),
            bounds,
            init=points[best],
            strategy="currenttobest1bin",
            recombination=0.9,
            maxiter=generations,
            # It stops when the population is spread as draws from a normal posterior would be.
            tol=0,
            atol=math.sqrt(space.size / 2),
            polish=False,
            vectorized=True,
            updating="deferred",
            seed=random,
            callback=lambda intermediate_result: method.show_status(
                f"{title}: log posterior {-intermediate_result.fun:,.1f}"
            ),
        )
    return np.column_stack([result.population, -result.population_energies])


def _generation(target: LogPosterior, members: Array, random: np.random.Generator) -> Array:
    """Return the next generation of a differential evolution that adjusts the fast coordinates before it selects."""

    def trials(rows: Array, moves: NDArray[np.bool_]) -> Array:
        """Return each row with the coordinates `moves` shifted towards one of the best rows, and by a difference."""
        points, count = rows[:, :-1], len(rows)
        leaders = points[random.choice(np.argsort(-rows[:, -1], kind="stable")[: count // 8], count)]
        shifts = leaders - points + points[random.permutation(count)] - points[random.permutation(count)]
        moves = moves & (random.random(points.shape) < 0.9)
        points = np.where(moves, points + random.uniform(0.5, 1, (count, 1)) * shifts, points)
        return np.column_stack([points, target(points)])

    def better(first: Array, second: Array) -> Array:
        """Return whichever of each two rows has the higher log posterior."""
        return np.where(second[:, -1:] > first[:, -1:], second, first)

    pool = np.vstack([members, trials(members, np.ones_like(target.slow))])
    for _ in range(_FAST_TRIALS):
        pool = better(pool, trials(pool, ~target.slow))
    return better(*np.split(pool, 2))


@dataclass(frozen=True, eq=False)
class ModeState:
    """The part of a method's state that holds the modes."""

    #: The best point of each search, followed by its log posterior.
    searches: tuple[Array, ...] = ()
    climbs: int = 0
    #: The different modes that the climbs have reached, in the same form, and the `root` of each.
    modes: tuple[Array, ...] = ()
    roots: tuple[Array, ...] = ()
    tally: Counters = field(default_factory=Counters)


WithModes = TypeVar("WithModes", bound=ModeState)


class GradientMethod(Method[WithModes]):
    """A method that starts from the posterior's modes, and the curvature at each."""

    #: The map from the positions that the method samples to points. It is set once the climbs have ended.
    noncentring: Noncentring

    def __init__(self, likelihood: Likelihood, space: UnconstrainedSpace, options: FitOptions) -> None:
        super().__init__(likelihood, space, options)
        self.target = LogPosterior(likelihood, space, 0)
        self._approximation: Approximation | None = None

    def advance(self, state: WithModes) -> WithModes:
        """Return the state after the next search, the next climb, or the method's own next unit of work."""
        self.target.tally = state.tally
        if state.climbs < len(state.searches):
            state = self._climb(state)
        elif state.climbs < self.options.starts:
            members = search(self, state.climbs, 0, _GENERATIONS_BEFORE_CLIMB)
            state = replace(state, searches=(*state.searches, members[members[:, -1].argmax()]))
        else:
            state = self.proceed(state, self.approximation(state))
        return replace(state, tally=self.target.tally)

    @abstractmethod
    def proceed(self, state: WithModes, approximation: Approximation) -> WithModes:
        """Return the state after the next unit of work that follows the climbs."""

    def approximation(self, state: ModeState) -> Approximation:
        """Return the mixture at the modes, in the space of positions. It raises `NoValidStart` if there is no mode."""
        if not state.modes:
            raise NoValidStart
        if self._approximation is None:
            peaks, tally = Approximation(_peaks(state)).peaks, self.target.tally
            # What straightens one mode would bend another.
            spreads = self._spreads() & (len(peaks) == 1)
            self.noncentring = Noncentring(self.target.values_and_gradients, peaks[0], spreads)
            self._approximation = Approximation([self.noncentring.peak, *peaks[1:]])
            # A fit that resumes does this again, and should give the same counts.
            self.target.tally = tally
        return self._approximation

    def forget_faults(self) -> None:
        """Stop counting the runs that have failed so far, since those far from the posterior do not affect it."""
        self.target.tally = replace(self.target.tally, faults=0, first_fault=())

    def _climb(self, state: WithModes) -> WithModes:
        """Climb from the best point of the latest search, and add the mode that it reaches, if that is a new one."""
        title = f"Climbing to the mode, start {state.climbs + 1} of {self.options.starts}"
        point, known = state.searches[-1][:-1].copy(), _peaks(state)

        def density(points: Array) -> tuple[Array, Array]:
            """Return the log posterior and its gradient, and show the progress."""
            values, gradients = self.target.values_and_gradients(points)
            self.show_status(f"{title}: log posterior {values[0]:,.1f}")
            return values, gradients

        def is_known(point: Array) -> bool:
            """Return whether a point is within a standard deviation of a mode that was found before."""
            return any(np.linalg.norm(np.linalg.solve(p.root, point - p.point)) < 1 for p in known)

        prior = self.space.draw(_OVERSAMPLING * _MIN_POPULATION, generator(self.seed, SEARCH))
        low, median, high = np.quantile(prior, [0.16, 0.5, 0.84], axis=0)
        scales, spreads = (high - low) / 2, self._spreads()
        # The search has probably shrunk the spreads too far.
        widened = np.where(spreads, known[0].point if known else median, point)
        if spreads.any() and np.isfinite(self.target(widened[np.newaxis])[0]):
            point = widened
        peak = climb(density, point, np.diag(scales)[:, ~spreads], is_known)
        if spreads.any() and np.isfinite(peak.log_density) and not is_known(peak.point):
            peak = climb_marginal(density, peak, spreads, scales)
        if np.isfinite(peak.log_density) and not is_known(peak.point):
            mode = np.append(peak.point, peak.log_density)
            state = replace(state, modes=(*state.modes, mode), roots=(*state.roots, peak.root))
        return replace(state, climbs=state.climbs + 1)

    def _spreads(self) -> NDArray[np.bool_]:
        """Return a mask of the coordinates that set the spread of another estimated param's prior."""
        space, mask = self.space, np.zeros(self.space.size, bool)
        for name, param in space.params.items():
            assert param.distribution is not None
            arguments = [
                value for key, value in param.distribution.arguments.items() if key not in _LOCATIONS
            ]
            if space.free[name].any():
                for parent in upstream(self.likelihood.values, arguments).intersection(space.parents[name]):
                    mask[space.columns[parent]] = True
        return mask


def _peaks(state: ModeState) -> list[Peak]:
    """Return the modes that a state holds."""
    return [Peak(mode[:-1], mode[-1], root) for mode, root in zip(state.modes, state.roots, strict=True)]
