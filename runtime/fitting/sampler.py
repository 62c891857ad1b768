"""Searches for the mode, warms an ensemble up, and samples.

Each piece of work turns one `State` into the next, with random numbers that depend only on the seed and on which
piece it is. So a fit that resumes from any state goes on exactly as it would have.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import emcee
import numpy as np
from scipy.optimize import differential_evolution

from epiloom.compiler.evaluate import Array
from epiloom.runtime.fitting import convergence
from epiloom.runtime.fitting.checkpoint import State
from epiloom.runtime.fitting.moves import Step
from epiloom.runtime.fitting.target import Target

#: The streams of random numbers.
SEARCH, START, WARM_UP, REGROUP, SAMPLE, PRIOR, PREDICTION = range(7)
#: Each search begins with the best of this many draws from the prior for each walker.
SCREENED = 4
_MOST_GENERATIONS = 150
#: The warm-up's windows double in length. It ends with the first, from the third on, in which the walkers mix.
_FIRST_WINDOW, _FEWEST_WINDOWS, _MOST_WINDOWS, _WARM_R_HAT = 25, 3, 6, 1.2
_CHECK_EVERY = 100


def generator(seed: int, stream: int, number: int = 0) -> np.random.Generator:
    return np.random.default_rng([seed, stream, number])


class NoStart(Exception):
    """Every point that the searches tried is impossible."""


class Sampler:
    def __init__(
        self, target: Target, seed: int, walkers: int, starts: int, tell: Callable[[str], None]
    ) -> None:
        self.target, self.seed, self.count, self.starts, self.tell = target, seed, walkers, starts, tell
        #: A walker whose log posterior is this far below the best's is somewhere of no weight. A draw from a
        #: normal posterior lies half the number of coordinates below its mode, on average.
        self.hopeless = 10 + target.space.size
        self._emcee: tuple[Array, emcee.EnsembleSampler] | None = None
        self._standing = ""

    def advance(self, state: State) -> State:
        self.target.tally = state.tally
        if len(state.searches) < self.starts:
            state = replace(state, searches=(*state.searches, self._search(len(state.searches))))
        elif not len(state.walkers):
            state = self._start(state)
        else:
            state = self._sample(state) if state.is_warm else self._warm_up(state)
        return replace(state, tally=self.target.tally)

    def _search(self, number: int) -> Array:
        """Differential evolution needs no gradient, which a likelihood with steps or faults in it lacks."""
        space, random = self.target.space, generator(self.seed, SEARCH, number)
        title = f"Searching for the mode, start {number + 1} of {self.starts}"
        self.tell(title)
        points = space.draw(SCREENED * self.count, random)
        if number == 0:
            points[:1] = space.own_point()
        scores = self.target(points)
        best = np.argsort(-scores, kind="stable")[: self.count]
        if not np.isfinite(scores).any():
            return np.column_stack([points[best], scores[best]])
        # The data may pull far from the prior; and the sampler, which has no bounds, can go further still.
        low, high = points.min(axis=0), points.max(axis=0)
        bounds = np.column_stack([low - 2 * (high - low), high + 2 * (high - low)])
        with np.errstate(all="ignore"):
            found = differential_evolution(
                lambda columns: -self.target(np.ascontiguousarray(columns.T)),
                bounds,
                init=points[best],
                strategy="currenttobest1bin",
                recombination=0.9,
                maxiter=_MOST_GENERATIONS,
                # It stops when the population is spread as draws from a normal posterior would be.
                tol=0,
                atol=math.sqrt(space.size / 2),
                polish=False,
                vectorized=True,
                updating="deferred",
                seed=random,
                callback=lambda intermediate_result: self.tell(
                    f"{title}: log posterior {-intermediate_result.fun:,.1f}"
                ),
            )
        return np.column_stack([found.population, -found.population_energies])

    def _start(self, state: State) -> State:
        """Each search that ended near the best gives a share of the walkers, so that R-hat can see rival modes."""
        top = max(search[:, -1].max() for search in state.searches)
        if not np.isfinite(top):
            raise NoStart
        good = [search for search in state.searches if search[:, -1].max() > top - self.hopeless]
        pool = np.concatenate(good)
        pool = pool[np.isfinite(pool[:, -1])]
        walkers = pool[np.resize(generator(self.seed, START).permutation(len(pool)), self.count)]
        return replace(state, walkers=walkers, shape=np.concatenate(good)[:, :-1])

    def _step(self, state: State, stream: int, number: int) -> Array:
        if self._emcee is None or self._emcee[0] is not state.shape:
            moves, size = Step(self.target.slow, state.shape), self.target.space.size
            self._emcee = (
                state.shape,
                emcee.EnsembleSampler(self.count, size, self.target, moves=moves, vectorize=True),
            )
        random = np.random.RandomState(generator(self.seed, stream, number).integers(2**32, size=4))
        before = emcee.State(state.walkers[:, :-1], state.walkers[:, -1], random_state=random.get_state())
        after = self._emcee[1].run_mcmc(before, 1, store=False, skip_initial_state_check=True)
        return np.column_stack([after.coords, after.log_prob])

    def _warm_up(self, state: State) -> State:
        self.tell(f"Warming up, step {state.warm_up_steps + 1:,}")
        walkers = self._step(state, WARM_UP, state.warm_up_steps)
        state = replace(
            state, walkers=walkers, window=(*state.window, walkers), warm_up_steps=state.warm_up_steps + 1
        )
        if len(state.window) < _FIRST_WINDOW * 2**state.windows:
            return state
        window, windows = np.array(state.window), state.windows + 1
        late = window[len(window) // 3 :]
        levels = late[:, :, -1].mean(axis=0)
        lost = levels < levels.max() - self.hopeless
        pool, walkers = late[:, ~lost].reshape(-1, walkers.shape[1]), walkers.copy()
        walkers[lost] = generator(self.seed, REGROUP, windows).choice(pool, lost.sum())
        mixed = windows >= _FEWEST_WINDOWS and convergence.r_hats(window).max() < _WARM_R_HAT
        is_warm = bool(mixed or windows == _MOST_WINDOWS)
        return replace(
            state, walkers=walkers, shape=pool[:, :-1].copy(), window=(), windows=windows, is_warm=is_warm
        )

    def _sample(self, state: State) -> State:
        self.tell(f"Sampling, step {len(state.chain) + 1:,}{self._standing}")
        walkers = self._step(state, SAMPLE, len(state.chain))
        state = replace(state, walkers=walkers, chain=(*state.chain, walkers))
        if len(state.chain) % _CHECK_EVERY:
            return state
        draws = np.array(state.chain)[:, :, :-1]
        r_hat = convergence.r_hats(draws)
        self._standing = f": largest R-hat {r_hat.max():.3f}, to reach {convergence.MOST_R_HAT}"
        return replace(state, converged=convergence.has_converged(r_hat, draws))
