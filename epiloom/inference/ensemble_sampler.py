"""The MCMC sampler: it searches for the mode, warms up an ensemble of walkers, and then samples.

Each unit of work turns one `SamplerState` into the next, with random numbers that depend only on the seed and on
which unit it is. A fit that resumes from any state therefore continues exactly as it would have.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import emcee
import numpy as np
from scipy.optimize import differential_evolution

from epiloom.compiler.ir.evaluate import Array
from epiloom.inference import convergence
from epiloom.inference.checkpoint import SamplerState
from epiloom.inference.log_posterior import LogPosterior
from epiloom.inference.proposals import SLOW_MOVES, EnsembleStep

#: The streams of random numbers.
SEARCH, START, WARM_UP, REGROUP, SAMPLE, PRIOR, PREDICTION = range(7)
#: A search selects its population from `_OVERSAMPLING` times as many draws from the prior.
_OVERSAMPLING, _MIN_POPULATION = 4, 32
_MAX_GENERATIONS = 150
#: The warm-up's windows double in length. It ends with the first, from the third on, in which the walkers mix.
_FIRST_WINDOW, _MIN_WINDOWS, _MAX_WINDOWS, _WARM_R_HAT = 25, 3, 6, 1.2
_CHECK_EVERY = 100
#: A mode this far below the best in log posterior has about 1% of its weight, if both are equally wide.
_MODE_GAP = 4.6


def generator(seed: int, stream: int, number: int = 0) -> np.random.Generator:
    """Return the random generator for one unit of work (`number`) in one of the streams."""
    return np.random.default_rng([seed, stream, number])


def missed_mode(state: SamplerState) -> Array | None:
    """Return a mode of the posterior that the searches found but the walkers did not sample, or None.

    It is the best point of a search whose log posterior is within `_MODE_GAP` of the highest, and which lies more
    than a standard deviation outside the range of the draws in some coordinate.
    """
    draws = np.concatenate(state.chain)[:, :-1]
    low, high, sd = draws.min(axis=0), draws.max(axis=0), draws.std(axis=0)
    modes = np.array([search[search[:, -1].argmax()] for search in state.searches])
    for mode in modes[modes[:, -1] > modes[:, -1].max() - _MODE_GAP, :-1]:
        if ((mode < low - sd) | (mode > high + sd)).any():
            return mode
    return None


class NoValidStart(Exception):
    """Raised when every point that the searches tried has a posterior density of 0."""


class Sampler:
    """Advances a fit one unit of work at a time.

    `starts` is the number of searches for the mode, and `show_status` receives a line of progress.
    """

    def __init__(
        self, target: LogPosterior, seed: int, walkers: int, starts: int, show_status: Callable[[str], None]
    ) -> None:
        self.target, self.seed, self.walkers, self.starts = target, seed, walkers, starts
        self.show_status = show_status
        #: A walker whose log posterior is this far below the best is in a region of negligible weight. A draw
        #: from a normal posterior lies half the number of coordinates below its mode, on average.
        self.max_gap = 10 + target.space.size
        self._move: EnsembleStep | None = None
        self._r_hat_status = ""

    def advance(self, state: SamplerState) -> SamplerState:
        """Return the state after the next unit of work: a search, the choice of walkers, or one step."""
        self.target.tally = state.tally
        if len(state.searches) < self.starts:
            state = replace(state, searches=(*state.searches, self._search(len(state.searches))))
        elif not len(state.walkers):
            state = self._start(state)
        else:
            state = self._sample(state) if state.is_warm else self._warm_up(state)
        return replace(state, tally=self.target.tally)

    def _search(self, number: int) -> Array:
        """Run the search for the mode with this number, and return its last population as an ensemble.

        It uses differential evolution, which needs no gradient; a likelihood with jumps or failed runs has none.
        """
        space, random = self.target.space, generator(self.seed, SEARCH, number)
        title = f"Searching for the mode, start {number + 1} of {self.starts}"
        self.show_status(title)
        population = max(self.walkers, _MIN_POPULATION)
        points = space.draw(_OVERSAMPLING * population, random)
        # The bounds are wide, since the data may pull far from the prior. The sampler itself has none.
        low, high = points.min(axis=0), points.max(axis=0)
        bounds = np.column_stack([low - 2 * (high - low), high + 2 * (high - low)])
        if number == 0:
            points[:1] = space.declared_point()
        else:
            # The best of the whole prior would lead every search to one mode, so later ones start in one region each.
            centre = space.draw(self.starts - 1, generator(self.seed, SEARCH))[number - 1]
            distances = (((points - centre) / points.std(axis=0)) ** 2).sum(axis=1)
            points = points[np.argsort(distances)[:population]]
        scores = self.target(points)
        best = np.argsort(-scores, kind="stable")[:population]
        if not np.isfinite(scores).any():
            return np.column_stack([points[best], scores[best]])
        with np.errstate(all="ignore"):
            result = differential_evolution(
                lambda columns: -self.target(np.ascontiguousarray(columns.T)),
                bounds,
                init=points[best],
                strategy="currenttobest1bin",
                recombination=0.9,
                maxiter=_MAX_GENERATIONS,
                # It stops when the population is spread as draws from a normal posterior would be.
                tol=0,
                atol=math.sqrt(space.size / 2),
                polish=False,
                vectorized=True,
                updating="deferred",
                seed=random,
                callback=lambda intermediate_result: self.show_status(
                    f"{title}: log posterior {-intermediate_result.fun:,.1f}"
                ),
            )
        return np.column_stack([result.population, -result.population_energies])

    def _start(self, state: SamplerState) -> SamplerState:
        """Return the state with its first walkers, chosen from the searches' last populations.

        They are drawn at random from the pooled points of all searches that ended near the best, so that R-hat can
        detect a second mode. It raises `NoValidStart` if no point has a finite log posterior.
        """
        best = max(search[:, -1].max() for search in state.searches)
        if not np.isfinite(best):
            raise NoValidStart
        good = [search for search in state.searches if search[:, -1].max() > best - self.max_gap]
        members = np.concatenate(good)
        candidates = members[np.isfinite(members[:, -1])]
        order = generator(self.seed, START).permutation(len(candidates))
        walkers = candidates[np.resize(order, self.walkers)]
        shape, gains = members[:, :-1], np.zeros((2, SLOW_MOVES))
        return replace(state, walkers=walkers, shape=shape, gains=gains, window_gains=gains)

    def _step(self, state: SamplerState, stream: int, number: int) -> tuple[Array, Array]:
        """Take one MCMC step, and return the new ensemble and the step's addition to `SamplerState.gains`."""
        target = self.target
        if self._move is None or self._move.sample is not state.shape:
            self._move = EnsembleStep(target.slow, target.space.bounds, state.shape, state.gains)
        step = self._move
        sampler = emcee.EnsembleSampler(self.walkers, target.space.size, target, moves=step, vectorize=True)
        # emcee's wrapper would print a traceback for anything that is raised, even Ctrl-C.
        sampler.log_prob_fn = target
        random = np.random.RandomState(generator(self.seed, stream, number).integers(2**32, size=4))
        before = emcee.State(state.walkers[:, :-1], state.walkers[:, -1], random_state=random.get_state())
        after = sampler.run_mcmc(before, 1, store=False, skip_initial_state_check=True)
        return np.column_stack([after.coords, after.log_prob]), step.gained

    def _warm_up(self, state: SamplerState) -> SamplerState:
        """Take one step of the warm-up, and tune the proposals if it ends a window."""
        self.show_status(f"Warming up, step {state.warm_up_steps + 1:,}")
        walkers, gained = self._step(state, WARM_UP, state.warm_up_steps)
        window, gains, steps = (*state.window, walkers), state.window_gains + gained, state.warm_up_steps + 1
        state = replace(state, walkers=walkers, window=window, window_gains=gains, warm_up_steps=steps)
        return self._end_window(state) if len(state.window) == _FIRST_WINDOW * 2**state.windows else state

    def _end_window(self, state: SamplerState) -> SamplerState:
        """Return the state at the end of a warm-up window, with the proposals tuned and stuck walkers replaced.

        The warm-up ends here if the walkers mix and `_MIN_WINDOWS` windows have passed, or else after
        `_MAX_WINDOWS`. The proposals change only here, so they are fixed while the draws that are kept are made.
        """
        window, windows = np.array(state.window), state.windows + 1
        late = window[len(window) // 3 :]
        levels = late[:, :, -1].mean(axis=0)
        stuck = levels < levels.max() - self.max_gap
        pool, walkers = late[:, ~stuck].reshape(-1, window.shape[2]), state.walkers.copy()
        walkers[stuck] = generator(self.seed, REGROUP, windows).choice(pool, stuck.sum())
        mixed = windows >= _MIN_WINDOWS and convergence.r_hats(window).max() < _WARM_R_HAT
        return replace(
            state,
            walkers=walkers,
            shape=pool[:, :-1].copy(),
            gains=state.gains / 4 + state.window_gains,
            window=(),
            window_gains=0 * state.gains,
            windows=windows,
            is_warm=bool(mixed or windows == _MAX_WINDOWS),
        )

    def _sample(self, state: SamplerState) -> SamplerState:
        """Take one step and keep its ensemble as draws. Convergence is tested every `_CHECK_EVERY` steps."""
        self.show_status(f"Sampling, step {len(state.chain) + 1:,}{self._r_hat_status}")
        walkers, _ = self._step(state, SAMPLE, len(state.chain))
        state = replace(state, walkers=walkers, chain=(*state.chain, walkers))
        if len(state.chain) % _CHECK_EVERY:
            return state
        draws = np.array(state.chain)[:, :, :-1]
        r_hat = convergence.r_hats(draws)
        self._r_hat_status = f": largest R-hat {r_hat.max():.3f}, to reach {convergence.MAX_R_HAT}"
        return replace(state, converged=convergence.has_converged(r_hat, draws))
