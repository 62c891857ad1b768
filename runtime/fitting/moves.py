"""One step of the ensemble, as moves of emcee.

Coordinates are *slow* if the model reads them, and *fast* if only the observations do. A slow move carries the
fast coordinates along their regression on the slow ones, so that it follows a ridge such as that between a
reporting share and the size of an epidemic. A fast move needs no run, so a step makes several of them. The
split is that of Lewis (2013), "Efficient sampling of fast and slow cosmological parameters".
"""

from dataclasses import dataclass
from typing import Any

import emcee
import numpy as np
from numpy.typing import NDArray

from epiloom.compiler.evaluate import Array

_FREEDOM = 5  # of Student's t, whose tails are heavier than most posteriors' once their bounds are gone
_MOST_FAST_PAIRS = 4


@dataclass(frozen=True, eq=False)
class Block:
    """`points @ into` are the block's own coordinates, and a change of those is `change @ back` in the space."""

    into: Array
    back: Array
    #: In its own coordinates: the mean, and the Cholesky factor of the covariance.
    centre: Array
    root: Array


def _block(into: Array, back: Array, sample: Array) -> Block:
    own = sample @ into
    covariance = np.atleast_2d(np.cov(own, rowvar=False))
    covariance += np.diag(1e-10 * np.diag(covariance) + 1e-30)
    return Block(into, back, own.mean(axis=0), np.linalg.cholesky(covariance))


class Evolve(emcee.moves.DEMove):
    """Differential evolution within a block. `gamma0 = 1` leaps from one mode to another."""

    def __init__(self, block: Block, **options: float) -> None:
        super().__init__(**options)
        self.block = block

    def setup(self, coords: Array) -> None:
        super().setup(coords @ self.block.into)

    def get_proposal(self, s: Array, c: list[Array], random: np.random.RandomState) -> tuple[Array, Array]:
        into = self.block.into
        proposed, factors = super().get_proposal(s @ into, [each @ into for each in c], random)
        return s + (proposed - s @ into) @ self.block.back, factors


def redraw(block: Block) -> emcee.moves.MHMove:
    """Draws the block afresh from a Student's t of the posterior's shape. Where that fits, it far outruns a walk."""
    size, inverse = len(block.centre), np.linalg.inv(block.root)

    def log_density(own: Array) -> Array:
        distance = (((own - block.centre) @ inverse.T) ** 2).sum(axis=1)
        return -(_FREEDOM + size) / 2 * np.log1p(distance / _FREEDOM)

    def propose(points: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        own, stretch = points @ block.into, np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (len(points), 1)))
        drawn = block.centre + stretch * random.standard_normal(own.shape) @ block.root.T
        return points + (drawn - own) @ block.back, log_density(own) - log_density(drawn)

    return emcee.moves.MHMove(propose)


class Step(emcee.moves.Move):
    """One move that runs the model for each walker, and then the fast ones. `sample` gives the posterior's shape."""

    def __init__(self, slow: NDArray[np.bool_], sample: Array) -> None:
        slow = slow if slow.any() else ~slow
        identity, centred = np.eye(len(slow)), sample - sample.mean(axis=0)
        slope = np.linalg.lstsq(centred[:, slow], centred[:, ~slow], rcond=None)[0]
        whole = _block(identity, identity, sample)
        ridge = _block(identity[:, slow], identity[slow] + slope @ identity[~slow], sample)
        self.slow_moves = {
            Evolve(ridge, sigma=0.3): 0.4,
            redraw(ridge): 0.5,
            Evolve(whole, gamma0=1.0): 0.05,
            # Short moves get on where the posterior is curved, or narrower than it was thought to be.
            Evolve(ridge, gamma0=0.3 / np.sqrt(slow.sum()), sigma=0.5): 0.05,
        }
        self.fast_moves: list[emcee.moves.Move] = []
        if not slow.all():
            rest = _block(identity[:, ~slow] - identity[:, slow] @ slope, identity[~slow], sample)
            self.fast_moves = [Evolve(rest, sigma=0.3), redraw(rest)] * min((~slow).sum(), _MOST_FAST_PAIRS)

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, NDArray[np.bool_]]:
        chosen = model.random.choice(len(self.slow_moves), p=list(self.slow_moves.values()))
        state, accepted = list(self.slow_moves)[chosen].propose(model, state)
        for move in self.fast_moves:
            state, _ = move.propose(model, state)
        return state, accepted
