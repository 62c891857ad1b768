"""One step of the ensemble, as moves of emcee.

Coordinates are *slow* if the model reads them, and *fast* if only the observations do. A slow move carries the
fast coordinates along their regression on the slow ones, so that it follows a ridge such as that between a
reporting share and the size of an epidemic. A fast move needs no run, so a step makes several of them. The
split is that of Lewis (2013), "Efficient sampling of fast and slow cosmological parameters".

Taking a param's bounds away straightens some ridges and bends others, above all where the posterior lies against
a bound. So moves are made on both scales, with the bounds and without them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import emcee
import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_expit, logit

from epiloom.compiler.ir.evaluate import Array

Random = np.random.RandomState
#: New positions, and the logarithms of their Hastings factors.
Proposal = tuple[Array, Array]

_FREEDOM = 8  # of Student's t, whose tails should be heavier than the posterior's
_MOST_FAST_ROUNDS = 3
SLOW_MOVES = 8
#: The share of steps whose slow move is chosen whatever its gains, so that each still has its turn.
_AT_RANDOM = 0.2


@dataclass(frozen=True, eq=False)
class Scale:
    """Gives each coordinate this many bounds back: with one it lies above 0, and with two between 0 and 1."""

    bounds: NDArray[np.int64]

    def of(self, points: Array) -> Array:
        return np.choose(self.bounds, [points, np.exp(points), expit(points)])

    def undo(self, values: Array) -> Array:
        return np.choose(self.bounds, [values, np.log(values), logit(values)])

    def log_slope(self, points: Array) -> Array:
        return np.choose(self.bounds, [0, points, log_expit(points) + log_expit(-points)]).sum(axis=1)


class Block:
    """`values @ into` are a block's own coordinates, and a change of those is `change @ back` in the values."""

    def __init__(self, scale: Scale, into: Array, back: Array, sample: Array) -> None:
        self.scale, self.into, self.back = scale, into, back
        own = self.own(sample)
        covariance = np.atleast_2d(np.cov(own, rowvar=False))
        self.centre = own.mean(axis=0)
        self.root = np.linalg.cholesky(covariance + np.diag(1e-10 * np.diag(covariance) + 1e-30))

    def own(self, points: Array) -> Array:
        return self.scale.of(points) @ self.into

    def moved(self, points: Array, propose: Callable[[Array], Proposal]) -> Proposal:
        """A coordinate that does not move keeps its bits, by which its run is remembered."""
        own = self.own(points)
        proposed, factors = propose(own)
        change = (proposed - own) @ self.back
        moved = np.where(change == 0, points, self.scale.undo(self.scale.of(points) + change))
        inside = np.isfinite(moved).all(axis=1)
        moved[~inside] = points[~inside]
        factors = factors + self.scale.log_slope(points) - self.scale.log_slope(moved)
        return moved, np.where(inside, factors, -np.inf)


class Evolve(emcee.moves.DEMove):
    """Differential evolution within a block. `gamma0 = 1` leaps from one mode to another."""

    def __init__(self, block: Block, **options: float) -> None:
        # emcee's own count of walkers is for moves in all coordinates at once.
        super().__init__(live_dangerously=True, **options)
        self.block = block

    def setup(self, coords: Array) -> None:
        super().setup(self.block.own(coords))

    def get_proposal(self, s: Array, c: list[Array], random: Random) -> Proposal:
        others, propose = [self.block.own(each) for each in c], super().get_proposal
        return self.block.moved(s, lambda own: propose(own, others, random))


def redraw(block: Block) -> emcee.moves.MHMove:
    """Draws the block afresh from a Student's t of the posterior's shape. Where that fits, it far outruns a walk."""
    size, inverse = len(block.centre), np.linalg.inv(block.root)

    def log_density(own: Array) -> Array:
        distance = (((own - block.centre) @ inverse.T) ** 2).sum(axis=1)
        return -(_FREEDOM + size) / 2 * np.log1p(distance / _FREEDOM)

    def propose(own: Array, random: Random) -> Proposal:
        stretch = np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (len(own), 1)))
        drawn = block.centre + stretch * random.standard_normal(own.shape) @ block.root.T
        return drawn, log_density(own) - log_density(drawn)

    return emcee.moves.MHMove(lambda points, random: block.moved(points, lambda own: propose(own, random)))


class Step(emcee.moves.Move):
    """One move that runs the model for each walker, and then the fast ones.

    `sample` gives the posterior's shape. `gains` holds, for each slow move, how far it has carried the walkers
    and how often it was tried. Those that carry them furthest are chosen most.
    """

    def __init__(
        self, slow: NDArray[np.bool_], bounds: NDArray[np.int64], sample: Array, gains: Array
    ) -> None:
        slow, identity = slow if slow.any() else ~slow, np.eye(len(slow))
        self.slow, self.spread = slow, sample.std(axis=0)[slow] + 1e-300
        self.slow_moves: list[emcee.moves.Move] = []
        self.fast_moves: list[emcee.moves.Move] = []
        for scale in (Scale(0 * bounds), Scale(bounds)):
            values = scale.of(sample)
            values, spread = values - values.mean(axis=0), values.std(axis=0)[slow] + 1e-300
            slope = (
                np.linalg.lstsq(values[:, slow] / spread, values[:, ~slow], rcond=None)[0] / spread[:, None]
            )
            ridge = Block(scale, identity[:, slow], identity[slow] + slope @ identity[~slow], sample)
            self.slow_moves += [
                Evolve(ridge, sigma=0.3),
                redraw(ridge),
                Evolve(Block(scale, identity, identity, sample), gamma0=1.0),
                # Short moves get on where the posterior is curved, or narrower than it was thought to be.
                Evolve(ridge, gamma0=0.3 / np.sqrt(slow.sum()), sigma=0.5),
            ]
            if not slow.all():
                rest = Block(scale, identity[:, ~slow] - identity[:, slow] @ slope, identity[~slow], sample)
                self.fast_moves += [Evolve(rest, sigma=0.3), redraw(rest)]
        self.fast_moves *= min(1 + (~slow).sum() // 4, _MOST_FAST_ROUNDS)
        # A move that was never tried counts as the best that any could be.
        merit = np.divide(gains[0], gains[1], out=np.ones(SLOW_MOVES), where=gains[1] > 0) ** 2 + 1e-12
        self.chances = _AT_RANDOM / SLOW_MOVES + (1 - _AT_RANDOM) * merit / merit.sum()
        #: What the latest step adds to the gains.
        self.gained = np.zeros((2, SLOW_MOVES))

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, NDArray[np.bool_]]:
        chosen, before = model.random.choice(SLOW_MOVES, p=self.chances), state.coords[:, self.slow]
        with np.errstate(all="ignore"):
            state, accepted = self.slow_moves[chosen].propose(model, state)
            jumps = (((state.coords[:, self.slow] - before) / self.spread) ** 2).mean(axis=1)
            for move in self.fast_moves:
                state, _ = move.propose(model, state)
        self.gained = np.outer([np.minimum(jumps, 1).mean(), 1], np.arange(SLOW_MOVES) == chosen)
        return state, accepted
