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

from epiloom.compiler.ir.evaluate import Array
from epiloom.inference import convergence
from epiloom.inference.checkpoint import State
from epiloom.inference.log_posterior import LogPosterior
from epiloom.inference.proposals import SLOW_MOVES, Step

#: The streams of random numbers.
SEARCH, START, WARM_UP, REGROUP, SAMPLE, PRIOR, PREDICTION = range(7)
#: A search picks its population from this many times as many draws from the prior.
_SCREENED, _LEAST_POPULATION = 4, 32
_MOST_GENERATIONS = 150
#: The warm-up's windows double in length. It ends with the first, from the third on, in which the walkers mix.
_FIRST_WINDOW, _FEWEST_WINDOWS, _MOST_WINDOWS, _WARM_R_HAT = 25, 3, 6, 1.2
_CHECK_EVERY = 100
#: A mode this far below the best in log posterior has about 1% of its weight, if they are as wide.
_RIVAL = 4.6


def generator(seed: int, stream: int, number: int = 0) -> np.random.Generator:
    return np.random.default_rng([seed, stream, number])


def rival_mode(state: State) -> Array | None:
    """Where a search ended almost as high as the best, if that is far outside the range of the draws."""
    draws = np.concatenate(state.chain)[:, :-1]
    low, high, spread = draws.min(axis=0), draws.max(axis=0), draws.std(axis=0)
    peaks = np.array([search[search[:, -1].argmax()] for search in state.searches])
    for peak in peaks[peaks[:, -1] > peaks[:, -1].max() - _RIVAL, :-1]:
        if ((peak < low - spread) | (peak > high + spread)).any():
            return peak
    return None


class NoStart(Exception):
    """Every point that the searches tried is impossible."""


class Sampler:
    def __init__(
        self, target: LogPosterior, seed: int, walkers: int, starts: int, tell: Callable[[str], None]
    ) -> None:
        self.target, self.seed, self.count, self.starts, self.tell = target, seed, walkers, starts, tell
        #: A walker whose log posterior is this far below the best's is somewhere of no weight. A draw from a
        #: normal posterior lies half the number of coordinates below its mode, on average.
        self.hopeless = 10 + target.space.size
        self._moves: tuple[Array, Step] | None = None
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
        population = max(self.count, _LEAST_POPULATION)
        points = space.draw(_SCREENED * population, random)
        # The data may pull far from the prior; and the sampler, which has no bounds, can go further still.
        low, high = points.min(axis=0), points.max(axis=0)
        bounds = np.column_stack([low - 2 * (high - low), high + 2 * (high - low)])
        if number == 0:
            points[:1] = space.own_point()
        else:
            # The best of the whole prior would lead every search to one mode, so the others each keep to a part.
            centre = space.draw(self.starts - 1, generator(self.seed, SEARCH))[number - 1]
            distances = (((points - centre) / points.std(axis=0)) ** 2).sum(axis=1)
            points = points[np.argsort(distances)[:population]]
        scores = self.target(points)
        best = np.argsort(-scores, kind="stable")[:population]
        if not np.isfinite(scores).any():
            return np.column_stack([points[best], scores[best]])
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
        shape, gains = np.concatenate(good)[:, :-1], np.zeros((2, SLOW_MOVES))
        return replace(state, walkers=walkers, shape=shape, gains=gains, window_gains=gains)

    def _step(self, state: State, stream: int, number: int) -> tuple[Array, Array]:
        """The next ensemble, and what its move gained."""
        target = self.target
        if self._moves is None or self._moves[0] is not state.shape:
            self._moves = state.shape, Step(target.slow, target.space.bounds, state.shape, state.gains)
        step = self._moves[1]
        sampler = emcee.EnsembleSampler(self.count, target.space.size, target, moves=step, vectorize=True)
        # emcee's wrapper would print a traceback for anything that is raised, even Ctrl-C.
        sampler.log_prob_fn = target
        random = np.random.RandomState(generator(self.seed, stream, number).integers(2**32, size=4))
        before = emcee.State(state.walkers[:, :-1], state.walkers[:, -1], random_state=random.get_state())
        after = sampler.run_mcmc(before, 1, store=False, skip_initial_state_check=True)
        return np.column_stack([after.coords, after.log_prob]), step.gained

    def _warm_up(self, state: State) -> State:
        self.tell(f"Warming up, step {state.warm_up_steps + 1:,}")
        walkers, gained = self._step(state, WARM_UP, state.warm_up_steps)
        state = replace(
            state,
            walkers=walkers,
            window=(*state.window, walkers),
            window_gains=state.window_gains + gained,
            warm_up_steps=state.warm_up_steps + 1,
        )
        return self._tuned(state) if len(state.window) == _FIRST_WINDOW * 2**state.windows else state

    def _tuned(self, state: State) -> State:
        """Ends a window. The moves change only here, so those of the draws that are kept are fixed."""
        window, windows = np.array(state.window), state.windows + 1
        late = window[len(window) // 3 :]
        levels = late[:, :, -1].mean(axis=0)
        lost = levels < levels.max() - self.hopeless
        pool, walkers = late[:, ~lost].reshape(-1, window.shape[2]), state.walkers.copy()
        walkers[lost] = generator(self.seed, REGROUP, windows).choice(pool, lost.sum())
        mixed = windows >= _FEWEST_WINDOWS and convergence.r_hats(window).max() < _WARM_R_HAT
        return replace(
            state,
            walkers=walkers,
            shape=pool[:, :-1].copy(),
            gains=state.gains / 4 + state.window_gains,
            window=(),
            window_gains=0 * state.gains,
            windows=windows,
            is_warm=bool(mixed or windows == _MOST_WINDOWS),
        )

    def _sample(self, state: State) -> State:
        self.tell(f"Sampling, step {len(state.chain) + 1:,}{self._standing}")
        walkers, _ = self._step(state, SAMPLE, len(state.chain))
        state = replace(state, walkers=walkers, chain=(*state.chain, walkers))
        if len(state.chain) % _CHECK_EVERY:
            return state
        draws = np.array(state.chain)[:, :, :-1]
        r_hat = convergence.r_hats(draws)
        self._standing = f": largest R-hat {r_hat.max():.3f}, to reach {convergence.MOST_R_HAT}"
        return replace(state, converged=convergence.has_converged(r_hat, draws))
