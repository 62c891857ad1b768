"""The method `ensemble`: it searches for the mode, warms up an ensemble of walkers, and then samples."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

import emcee
import numpy as np

from epiloom.compiler.common.diagnostics import EpiloomError
from epiloom.compiler.ir.evaluate import Array
from epiloom.inference import convergence
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.log_posterior import Counters, LogPosterior
from epiloom.inference.method import Draws, FitOptions, Method, NoValidStart
from epiloom.inference.mode_search import search
from epiloom.inference.proposals import MARGINAL_SLOW_MOVES, SLOW_MOVES, EnsembleStep
from epiloom.inference.streams import REGROUP, SAMPLE, START, WARM_UP, generator
from epiloom.inference.transforms import UnconstrainedSpace
from epiloom.runtime.simulation.request import require_integer

_MAX_GENERATIONS = 150
#: The warm-up's windows double in length. It ends with the first, from the third on, in which the walkers mix.
_FIRST_WINDOW, _MIN_WINDOWS, _MAX_WINDOWS, _WARM_R_HAT = 25, 3, 6, 1.2
_CHECK_EVERY = 100
#: The number of walkers where they are separate chains, which fills one SIMD batch.
_SEPARATE_WALKERS = 8
#: A run is costly if it has this many cells, and updates this many for each observed value.
_COSTLY_CELLS, _COSTLY_UPDATES = 1000, 2000


@dataclass(frozen=True, eq=False)
class EnsembleState:
    """All that the sampler needs to continue a fit. The names of the fields are the keys of a checkpoint file.

    An *ensemble* is an array of shape (walker, coordinate + 1): each walker's point, and then its log posterior.
    """

    #: The last ensemble of each search for the mode.
    searches: tuple[Array, ...] = ()
    #: The current ensemble. It is empty until the searches have finished.
    walkers: Array = field(default_factory=lambda: np.zeros((0, 0)))
    #: The sample of points from which the proposals estimate the posterior's mean and covariance.
    shape: Array = field(default_factory=lambda: np.zeros((0, 0)))
    #: Each slow move's total jump distance and number of tries, in past windows of the warm-up and in this one.
    gains: Array = field(default_factory=lambda: np.zeros((0, 0)))
    window_gains: Array = field(default_factory=lambda: np.zeros((0, 0)))
    #: The ensembles of the warm-up's current window, and those that are kept as draws.
    window: tuple[Array, ...] = ()
    chain: tuple[Array, ...] = ()
    warm_up_steps: int = 0
    windows: int = 0
    is_warm: bool = False
    converged: bool = False
    tally: Counters = field(default_factory=Counters)


def _has_costly_runs(likelihood: Likelihood) -> bool:
    """Return whether a run costs far more than scoring it. It is judged by size, so that a seed gives one result."""
    grid, program, stages = likelihood.grid, likelihood.program, {}
    with suppress(EpiloomError):
        stages = likelihood.simulation({}, 1).checked_inputs(program, range(1))[1]
    cells = sum(
        math.prod(stages.get(axis, axis.size) for axis in array.axes) for array in program.layouts["y"]
    )
    values = sum(observed.values.size for observed in likelihood.observed.values())
    return cells >= _COSTLY_CELLS and cells * (grid.end - grid.start) / grid.step >= _COSTLY_UPDATES * values


class EnsembleSampler(Method[EnsembleState]):
    """An ensemble of walkers with differential-evolution and independence moves. It needs no gradient."""

    libraries = ("emcee",)

    def __init__(self, likelihood: Likelihood, space: UnconstrainedSpace, options: FitOptions) -> None:
        super().__init__(likelihood, space, options)
        # The walkers must span the space, and differential evolution needs two for each coordinate that it moves
        # with a run. It moves half of them at a time, so a multiple of 16 fills whole SIMD batches.
        slow = int(space.mask(likelihood.run_reads).sum()) or space.size
        minimum, given = max(8, space.size + 2, 2 * slow), options.walkers
        self.walkers = 16 * -(-minimum // 16) if given is None else require_integer("walkers", given, minimum)
        self.target, self.starts = LogPosterior(likelihood, space, 8 * self.walkers), options.starts
        # Every walker needs as many steps to show convergence, so where runs are costly it pays to have few of them.
        self.are_separate = (
            given is None and slow < min(space.size, _SEPARATE_WALKERS) and _has_costly_runs(likelihood)
        )
        if self.are_separate:
            self.walkers = _SEPARATE_WALKERS
        #: A walker whose log posterior is this far below the best is in a region of negligible weight. A draw
        #: from a normal posterior lies half the number of coordinates below its mode, on average.
        self.max_gap = 10 + space.size
        self._move: EnsembleStep | None = None
        self._r_hat_status = ""

    def identity(self) -> dict[str, str]:
        """Return the numbers of walkers and starts."""
        return {"walkers": f"{self.walkers}{' separate' * self.are_separate}"} | super().identity()

    def initial(self) -> EnsembleState:
        """Return the state before the first search."""
        return EnsembleState()

    def is_finished(self, state: EnsembleState) -> bool:
        """Return whether the walkers have converged, or have taken all their steps."""
        return state.converged or len(state.chain) >= self.options.steps

    def draws(self, state: EnsembleState) -> Draws:
        """Return the walkers' draws, with the best point of each search."""
        modes = np.array([members[members[:, -1].argmax()] for members in state.searches])
        return Draws(np.array(state.chain), state.warm_up_steps, state.tally, modes=modes)

    def advance(self, state: EnsembleState) -> EnsembleState:
        """Return the state after the next unit of work: a search, the choice of walkers, or one step."""
        self.target.tally = state.tally
        if len(state.searches) < self.starts:
            members = search(self, len(state.searches), self.walkers, _MAX_GENERATIONS, self.are_separate)
            state = replace(state, searches=(*state.searches, members))
        elif not len(state.walkers):
            state = self._start(state)
        else:
            state = self._sample(state) if state.is_warm else self._warm_up(state)
        return replace(state, tally=self.target.tally)

    def _start(self, state: EnsembleState) -> EnsembleState:
        """Return the state with its first walkers, chosen from the searches' last populations.

        They are drawn at random from the pooled points of all searches that ended near the best, so that R-hat can
        detect a second mode. It raises `NoValidStart` if no point has a finite log posterior.
        """
        best = max(members[:, -1].max() for members in state.searches)
        if not np.isfinite(best):
            raise NoValidStart
        good = [members for members in state.searches if members[:, -1].max() > best - self.max_gap]
        members = np.concatenate(good)
        candidates = members[np.isfinite(members[:, -1])]
        order = generator(self.seed, START).permutation(len(candidates))
        walkers = candidates[np.resize(order, self.walkers)]
        shape, gains = (
            members[:, :-1],
            np.zeros((2, MARGINAL_SLOW_MOVES if self.are_separate else SLOW_MOVES)),
        )
        return replace(state, walkers=walkers, shape=shape, gains=gains, window_gains=gains)

    def _step(self, state: EnsembleState, stream: int, number: int) -> tuple[Array, Array]:
        """Take one MCMC step, and return the new ensemble and the step's addition to `EnsembleState.gains`."""
        target = self.target
        if self._move is None or self._move.sample is not state.shape:
            self._move = EnsembleStep(
                target.slow, target.space.bounds, state.shape, state.gains, self.are_separate
            )
        step = self._move
        sampler = emcee.EnsembleSampler(self.walkers, target.space.size, target, moves=step, vectorize=True)
        # emcee's wrapper would print a traceback for anything that is raised, even Ctrl-C.
        sampler.log_prob_fn = target
        random = np.random.RandomState(generator(self.seed, stream, number).integers(2**32, size=4))
        before = emcee.State(state.walkers[:, :-1], state.walkers[:, -1], random_state=random.get_state())
        after = sampler.run_mcmc(before, 1, store=False, skip_initial_state_check=True)
        return np.column_stack([after.coords, after.log_prob]), step.gained

    def _warm_up(self, state: EnsembleState) -> EnsembleState:
        """Take one step of the warm-up, and tune the proposals if it ends a window."""
        self.show_status(f"Warming up, step {state.warm_up_steps + 1:,}")
        walkers, gained = self._step(state, WARM_UP, state.warm_up_steps)
        window, gains, steps = (*state.window, walkers), state.window_gains + gained, state.warm_up_steps + 1
        state = replace(state, walkers=walkers, window=window, window_gains=gains, warm_up_steps=steps)
        return self._end_window(state) if len(state.window) == _FIRST_WINDOW * 2**state.windows else state

    def _end_window(self, state: EnsembleState) -> EnsembleState:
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

    def _sample(self, state: EnsembleState) -> EnsembleState:
        """Take one step and keep its ensemble as draws. Convergence is tested from time to time."""
        self.show_status(f"Sampling, step {len(state.chain) + 1:,}{self._r_hat_status}")
        walkers, _ = self._step(state, SAMPLE, len(state.chain))
        state = replace(state, walkers=walkers, chain=(*state.chain, walkers))
        if len(state.chain) % (_CHECK_EVERY // 2 if self.are_separate else _CHECK_EVERY):
            return state
        draws = np.array(state.chain)[:, :, :-1]
        r_hat = convergence.r_hats(draws)
        self._r_hat_status = f": largest R-hat {r_hat.max():.3f}, to reach {convergence.MAX_R_HAT}"
        return replace(state, converged=convergence.has_converged(r_hat, draws))
