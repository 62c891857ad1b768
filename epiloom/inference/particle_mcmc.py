"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010), with separate chains.

A chain keeps the filter's estimate of the likelihood until it moves. Since that estimate is unbiased, the chain samples
the exact posterior with any number of particles. Too few make it stick, and too many waste time, so the warm-up aims
at a variance of about 1 in the log-likelihood (Doucet, Pitt, Deligiannidis and Kohn 2015).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epiloom.compiler.common.diagnostics import Diagnostic, EpiloomError, diagnostic, make_error
from epiloom.compiler.ir.evaluate import Array
from epiloom.inference import convergence
from epiloom.inference.chain_proposals import (
    MOVES,
    Scale,
    covariance,
    move_probabilities,
    propose,
    root,
    shape_of,
)
from epiloom.inference.filtered_posterior import Estimates, FilteredPosterior
from epiloom.inference.likelihood import Likelihood
from epiloom.inference.log_posterior import Counters
from epiloom.inference.method import Draws, FitOptions, Method
from epiloom.inference.streams import REGROUP, SAMPLE, SEARCH, START, WARM_UP, generator
from epiloom.inference.transforms import UnconstrainedSpace
from epiloom.runtime.simulation.request import require_integer

#: Fewer particles than the first number would save little time. The second is the most that are chosen unasked.
_FEWEST, _MOST = 128, 50_000
#: A chosen number is a multiple of this, which fills whole batches on any processor.
_ROUND = 32
_SEARCH_PARTICLES, _GENERATIONS = 384, 5
#: The variance of the log-likelihood to aim at, the one above which a fit warns, and the filters that measure it.
_BEST_VARIANCE, _HIGH_VARIANCE, _REPLICATES = 1.0, 4.0, 32
#: The steps of each window of the warm-up, of which at least the first three are taken.
_WINDOWS, _FEWEST_WINDOWS, _WARM_R_HAT = (50, 100, 200, 400, 800, 1600), 3, 1.05
_STEPS_BETWEEN_REFRESHES, _STEPS_BETWEEN_TESTS = 25, 100


def _empty() -> Array:
    """Return the array that stands for one that is not known yet."""
    return np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class ChainsState:
    """All that is needed to continue the chains.

    A *position* is a point, then its estimated log posterior with the log-Jacobian, and then its filter's key.
    """

    #: The best positions of each search for a start.
    searches: tuple[Array, ...] = ()
    #: Each chain's position. It is empty until the searches have finished.
    positions: Array = field(default_factory=_empty)
    #: The shape of the proposals on each scale, and the probability of each move: see `chain_proposals`.
    shapes: Array = field(default_factory=_empty)
    probabilities: Array = field(default_factory=lambda: np.array([0.5, 0, 0.5, 0]))
    #: Each move's total jump distance and number of tries, in this window.
    gains: Array = field(default_factory=lambda: np.zeros((2, MOVES)))
    window: tuple[Array, ...] = ()
    chain: tuple[Array, ...] = ()
    particles: int = 0
    #: The latest variance of the log-likelihood, and the index of the row of data with the fewest effective particles.
    variance: float = 0.0
    weakest_row: int = 0
    windows: int = 0
    warm_up_steps: int = 0
    is_warm: bool = False
    converged: bool = False
    #: Its `first_fault` is a position followed by its number of particles.
    tally: Counters = field(default_factory=Counters)


class ParticleMcmc(Method[ChainsState]):
    """The method `particle`. Each chain has its own search, so by default there is one for each start."""

    target: FilteredPosterior

    def __init__(self, likelihood: Likelihood, space: UnconstrainedSpace, options: FitOptions) -> None:
        super().__init__(likelihood, space, options)
        self.given = None if options.particles is None else require_integer("particles", options.particles, 2)
        self.chains = require_integer(
            "chains", max(options.starts, 2) if options.chains is None else options.chains, 2
        )
        self.target = FilteredPosterior(likelihood, space)
        self.scales = Scale(np.zeros(space.size, bool)), Scale(space.bounds == 2)

    def identity(self) -> dict[str, str]:
        """Return the options on which the draws depend."""
        return {"chains": str(self.chains), "particles": str(self.given)}

    def initial(self) -> ChainsState:
        """Return the state before any work."""
        return ChainsState(particles=self.given or _SEARCH_PARTICLES)

    def is_finished(self, state: ChainsState) -> bool:
        """Return whether the chains have converged, or have taken all their steps."""
        return state.converged or len(state.chain) >= self.options.steps

    def advance(self, state: ChainsState) -> ChainsState:
        """Return the state after one search, one adaptation, or one step of every chain."""
        self.target.tally = state.tally
        if len(state.searches) < self.chains:
            state = self._search(state)
        elif not state.positions.size:
            state = self._start(state)
        elif state.is_warm:
            state = self._sample(state)
        elif len(state.window) < _WINDOWS[state.windows]:
            state = self._warm_up(state)
        else:
            state = self._adapt(state)
        return replace(state, tally=self.target.tally)

    def _search(self, state: ChainsState) -> ChainsState:
        """Find where one chain is to start, by the cross-entropy method from draws of the prior."""
        number, size, particles = len(state.searches), self.space.size, state.particles
        self.show_status(f"Searching for start {number + 1} of {self.chains}")
        random, count = generator(self.seed, SEARCH, number), 8 * max(size, 4)
        points = self.space.draw(2 * count, random)
        found = self.target.estimate(points, particles, random)
        if not number or not found.is_possible.any():
            # The spec's own values may be the only ones at which the filter does not collapse.
            points[-count // 4 :] = self.space.declared_point() + 0.1 * random.normal(size=(count // 4, size))
            points[-1] = self.space.declared_point()
            found = self.target.estimate(points, particles, random)
        if not found.is_possible.any() and self.given is None and particles == _SEARCH_PARTICLES:
            return replace(state, particles=16 * particles)
        if not found.is_possible.any():
            raise self._no_start_error(found, particles)
        best = _best(found.positions, count // 4)
        for generation in range(_GENERATIONS):
            elite = best[np.isfinite(best[:, size]), :size]
            spread = covariance(elite) + np.eye(size) * 0.01 / (1 + generation) ** 2 * (len(elite) <= size)
            points = elite[random.integers(len(elite), size=count)]
            points = points + 0.7 * random.normal(size=(count, size)) @ root(spread).T
            found = self.target.estimate(points, particles, random)
            best = _best(np.concatenate([best, found.positions]), count // 4)
        return replace(state, searches=(*state.searches, best))

    def _no_start_error(self, found: Estimates, particles: int) -> EpiloomError:
        """Return the error for a search whose filters all collapsed, or raise that of the spec's own values."""
        particle_filter = self.target.filter(particles)
        params = self.space.params_at(self.space.declared_point())
        findings = particle_filter.run(params, 1, self.seed, tolerate_failures=False)
        if findings.is_invalid.any():
            self.likelihood.checked_record(params)
        furthest = max(found.collapses.max(), particle_filter.collapse(findings, 0) or 0)
        observed, fields = particle_filter.row_fields(int(furthest))
        return make_error(
            "filter-no-start", observed.span, "", particles=particles, count=len(found.positions), **fields
        )

    def _start(self, state: ChainsState) -> ChainsState:
        """Put each chain at the best point of its search, and choose the first proposals and number of particles."""
        size = self.space.size
        elites = [each[np.isfinite(each[:, size]), :size] for each in state.searches]
        shapes = np.stack([shape_of(scale, elites) for scale in self.scales])
        shapes[:, :size] += 1e-6 * np.eye(size)
        state = replace(state, positions=np.stack([each[0] for each in state.searches]), shapes=shapes)
        return self._choose_particles(state, generator(self.seed, START), _MOST // 16)

    def _choose_particles(self, state: ChainsState, random: np.random.Generator, most: int) -> ChainsState:
        """Measure the variance of the log-likelihood at the chains' points, and choose the number of particles.

        The variance is about inversely proportional to that number, once there are enough.
        """
        repeats, particles = max(_REPLICATES // self.chains, 4), state.particles
        points = np.repeat(state.positions[:, :-2], repeats, axis=0)
        for attempt in range(4):
            self.show_status(f"Measuring the noise of {particles:,} particles")
            found = self.target.estimate(points, particles, random)
            values = found.positions[:, -2].reshape(self.chains, repeats)
            # A collapse counts as an estimate that is far too low, and the noisiest chain may yet be on its way.
            values = np.where(
                np.isfinite(values), values, np.nan_to_num(values.max(1, keepdims=True), neginf=0) - 6
            )
            variances = np.where(
                found.is_possible.reshape(values.shape).any(1), values.var(axis=1, ddof=1), 16
            )
            variance = float(np.sort(variances)[: self.chains - (self.chains > 2)].mean())
            wanted = np.clip(
                particles * np.clip(variance / _BEST_VARIANCE, 0.25, 4), _FEWEST, max(most, particles)
            )
            if self.given or attempt == 3 or 0.6 < wanted / particles < 1.3:
                break
            particles = _ROUND * round(wanted / _ROUND)
        state = replace(state, particles=particles, variance=variance, weakest_row=found.weakest_row)
        return self._refreshed(state, found.positions[::repeats])

    def _refreshed(self, state: ChainsState, fresh: Array) -> ChainsState:
        """Return the state with new estimates at the chains' points, except where the new filter has collapsed."""
        return replace(state, positions=np.where(np.isfinite(fresh[:, -2:-1]), fresh, state.positions))

    def _step(self, state: ChainsState, random: np.random.Generator) -> ChainsState:
        """Return the state after one Metropolis-Hastings step of each chain."""
        points, moves = state.positions[:, :-2], random.choice(MOVES, self.chains, p=state.probabilities)
        proposals = [
            propose(self.scales[move // 2], state.shapes[move // 2], bool(move % 2), point, random)
            for move, point in zip(moves, points, strict=True)
        ]
        proposed, log_factors = map(np.array, zip(*proposals, strict=True))
        found = self.target.estimate(proposed, state.particles, random).positions
        is_taken = -random.exponential(size=self.chains) < found[:, -2] - state.positions[:, -2] + log_factors
        positions = np.where(is_taken[:, np.newaxis], found, state.positions)
        jumps = np.minimum((positions[:, :-2] - points) ** 2 / (np.diag(state.shapes[0]) + 1e-300), 4).mean(
            axis=1
        )
        gained = np.stack([np.bincount(moves, jumps, MOVES), np.bincount(moves, minlength=MOVES)])
        return replace(state, positions=positions, gains=state.gains + gained)

    def _warm_up(self, state: ChainsState) -> ChainsState:
        """Take one step of the warm-up."""
        self.show_status(f"Warming up: step {state.warm_up_steps + 1:,}, with {state.particles:,} particles")
        random = generator(self.seed, WARM_UP, state.warm_up_steps)
        state = self._step(state, random)
        if len(state.window) % _STEPS_BETWEEN_REFRESHES == _STEPS_BETWEEN_REFRESHES // 2:
            # A lucky estimate could hold a chain for the whole window.
            fresh = self.target.estimate(state.positions[:, :-2], state.particles, random)
            state = self._refreshed(state, fresh.positions)
        return replace(state, window=(*state.window, state.positions), warm_up_steps=state.warm_up_steps + 1)

    def _adapt(self, state: ChainsState) -> ChainsState:
        """End a window of the warm-up: fit the proposals to its draws, and choose the number of particles."""
        size, random = self.space.size, generator(self.seed, REGROUP, state.windows)
        window = np.array(state.window[len(state.window) // 4 :])
        heights = window[:, :, size].mean(axis=0)
        # A chain so far below the best is in a mode that has no weight, and starts again from another's draw.
        is_kept = heights > heights.max() - 10 - size - 3 * np.sqrt(state.variance)
        draws, kept = window[:, is_kept, :size], window[:, is_kept].reshape(-1, size + 2)
        positions = np.where(is_kept[:, np.newaxis], state.positions, random.choice(kept, self.chains))
        moves = (np.diff(draws, axis=0) != 0).any(axis=2).sum()
        # Few moves say little about the shape, except that the steps were too long.
        weight = moves / (moves + 4 * size)
        shapes = np.stack([shape_of(scale, list(draws.transpose(1, 0, 2))) for scale in self.scales])
        earlier = np.concatenate([0.3 * state.shapes[:, :size], state.shapes[:, :size]], axis=1)
        shapes[:, :-1] = weight * shapes[:, :-1] + (1 - weight) * earlier
        is_warm = state.windows + 1 == len(_WINDOWS) or (
            state.windows + 1 >= _FEWEST_WINDOWS
            and is_kept.all()
            and moves > 20 * size
            and convergence.r_hats(draws).max() < _WARM_R_HAT
        )
        state = replace(
            state,
            positions=positions,
            shapes=shapes,
            probabilities=move_probabilities(state.gains),
            gains=np.zeros((2, MOVES)),
            window=(),
            windows=state.windows + 1,
            is_warm=bool(is_warm),
        )
        return self._choose_particles(state, random, _MOST if state.windows > 1 else _MOST // 4)

    def _sample(self, state: ChainsState) -> ChainsState:
        """Take one step whose draws are kept, and now and then test whether the chains have converged."""
        steps = len(state.chain) + 1
        self.show_status(
            f"Sampling: step {steps:,} of at most {self.options.steps:,}, {state.particles:,} particles"
        )
        state = self._step(state, generator(self.seed, SAMPLE, steps))
        state = replace(state, chain=(*state.chain, state.positions))
        if steps % _STEPS_BETWEEN_TESTS:
            return state
        draws = np.array(state.chain)[:, :, :-2]
        return replace(state, converged=convergence.has_converged(convergence.r_hats(draws), draws))

    def draws(self, state: ChainsState) -> Draws:
        """Return the result of the finished chains."""
        chain, tally = np.array(state.chain), state.tally
        self.target.remember(chain.reshape(-1, chain.shape[2]), state.particles)
        moves = (np.diff(chain[:, :, :-2], axis=0) != 0).any(axis=2)
        attributes = {
            "particles": state.particles,
            "log_likelihood_sd": float(np.sqrt(state.variance)),
            "acceptance_rate": float(moves.mean()),
            "faults": tally.faults,
        }
        # A failed particle does not fail its whole run, so the usual warning would mislead.
        return Draws(
            chain[:, :, :-1],
            state.warm_up_steps,
            replace(tally, faults=0),
            attributes=attributes,
            warnings=self._warnings(state),
        )

    def _warnings(self, state: ChainsState) -> list[Diagnostic]:
        """Return the warnings about too few particles, and about particles that failed a check."""
        found, tally = [], state.tally
        if state.variance > _HIGH_VARIANCE:
            observed, fields = self.target.filter(state.particles).row_fields(state.weakest_row)
            wanted = int(float(f"{state.particles * state.variance / _BEST_VARIANCE:.1g}"))
            fields |= {"particles": state.particles, "sd": np.sqrt(state.variance), "wanted": wanted}
            found.append(observed.warning("filter-noisy", **fields))
        if tally.faults:
            span, why = self.target.explain(tally.first_fault)
            among = f" (in {tally.faults} of {tally.runs} filters)"
            found.append(diagnostic("filter-failed-checks", span, first=why, among=among))
        return found

    def groups(self, draws: Draws) -> dict[str, Any]:
        """Return the usual groups, with predictions from the filter, and the group `filtered`."""
        groups: Mapping[str, Any] = super().groups(draws)
        return {**groups, "filtered": self.target.trajectories(draws.chain[:, :, :-1])}


def _best(positions: Array, count: int) -> Array:
    """Return the `count` positions with the highest log posterior, the best first."""
    return positions[np.argsort(-positions[:, -2], kind="stable")[:count]]
