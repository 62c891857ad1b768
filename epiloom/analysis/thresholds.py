"""Where the best scenario changes along a path, which runs from a param's own value, at 0, to a bound, at 1.

Every path is searched at once, so that each round's runs go side by side in lanes.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epiloom.compiler.common.diagnostics import EpiloomError
from epiloom.compiler.ir.evaluate import Array
from epiloom.economics.icers import ROUNDING

#: A change is found to within this share of the way.
_PRECISION = 1e-4
#: A stretch this short is not searched for a change that reverses within it.
_NARROWEST = 2e-3

#: A path's number, and a share of the way along it.
Trial = tuple[int, float]
#: Gives net benefits, by trial and scenario.
Benefits = Callable[[Sequence[Trial]], Array]


class DecisionThreshold(NamedTuple):
    share: float
    best: int
    #: False where the model refuses the values between, so that the change lies anywhere up to `share`.
    is_located: bool


class _Stretch(NamedTuple):
    """Between two neighbouring shares that were tried, with the best scenario at each."""

    near: float
    far: float
    before: int
    after: int


@dataclass
class _Path:
    #: Each scenario's net benefit, at the shares that have been tried.
    known: dict[float, Array]
    is_open: bool = True

    def leads(self, share: float, best: int) -> Array:
        """How far `best` is ahead of each rival. A tie, to within rounding, changes no decision."""
        benefits = self.known[share]
        return benefits[best] - np.delete(benefits, best) + ROUNDING * np.abs(benefits).max()

    def stretches(self) -> Iterator[_Stretch]:
        best = int(self.known[0].argmax())
        for near, far in pairwise(sorted(self.known)):
            after = best if self.leads(far, best).min() >= 0 else int(self.known[far].argmax())
            yield _Stretch(near, far, best, after)
            best = after

    def crossing(self, stretch: _Stretch) -> float:
        """If net benefit were a straight line."""
        near, far, best, _ = stretch
        ahead, behind = (float(self.leads(share, best).min()) for share in (near, far))
        return near + (far - near) * ahead / (ahead - behind)

    def wanted(self, is_smooth: bool) -> Iterator[tuple[_Stretch, list[float]]]:
        """Either side of the straight line's guess, which ends the search at once if it is right; and the
        middle, which halves the stretch whatever happens."""
        shares = sorted(self.known)
        for place, stretch in enumerate(self.stretches() if self.is_open else ()):
            near, far, before, after = stretch
            if before != after and far - near > _PRECISION:
                guess = self.crossing(stretch)
                tries = {guess - _PRECISION / 3, guess + _PRECISION / 3, (near + far) / 2}
                yield stretch, [share for share in sorted(tries) if near < share < far]
            elif is_smooth and far - near > _NARROWEST and self._may_dip(shares, place, before):
                yield stretch, [(near + far) / 2]

    def _may_dip(self, shares: list[float], place: int, best: int) -> bool:
        """A lead that dips and recovers lies above the straight lines of the stretches on either side. So
        it can be lost within this stretch only if those lines, carried across it, both go below 0."""
        near, far = shares[place : place + 2]
        sides = [(shares[place - 1], near)] if place else []
        sides += [(beyond, far) for beyond in shares[place + 2 : place + 3]]
        reaches = []
        for outer, inner in sides:
            lead = self.leads(inner, best)
            reaches.append(lead + (lead - self.leads(outer, best)) * (far - near) / abs(inner - outer))
        return bool(reaches) and bool((np.max(reaches, axis=0) < 0).any())


def find_switches(
    benefits: Benefits, base: Array, bounds: Sequence[Array], steps: int, is_smooth: bool
) -> list[list[DecisionThreshold]]:
    """Each path's changes, in order. `base` and `bounds` are the net benefits at its ends.

    A path is tried in `steps` equal steps. If `is_smooth`, as results of chance are not, it is also searched
    wherever the lead looks set to be lost and regained within a step.
    """
    paths = [_Path({0.0: base, 1.0: bound}) for bound in bounds]
    scan = [(number, step / steps) for number in range(len(paths)) for step in range(1, steps)]
    for (number, share), found in _tried(benefits, scan).items():
        paths[number].known[share] = found
    while wanted := [(n, *each) for n, path in enumerate(paths) for each in path.wanted(is_smooth)]:
        results = _tried(benefits, [(number, share) for number, _, shares in wanted for share in shares])
        for number, stretch, shares in wanted:
            path = paths[number]
            path.is_open &= (number, shares[0]) in results
            for share in shares if path.is_open else ():
                path.known[share] = results[number, share]
                # Chance makes the lead flicker about a change, and that is still one change.
                if path.leads(share, stretch.before).min() < 0:
                    break
    return [
        [_switch(path, stretch) for stretch in path.stretches() if stretch.before != stretch.after]
        for path in paths
    ]


def _switch(path: _Path, stretch: _Stretch) -> DecisionThreshold:
    is_located = stretch.far - stretch.near <= _PRECISION
    return DecisionThreshold(path.crossing(stretch) if is_located else stretch.far, stretch.after, is_located)


def _tried(benefits: Benefits, trials: list[Trial]) -> dict[Trial, Array]:
    """A model may refuse what lies between two sound values, such as 2.5 stages. Such paths are left out."""
    with suppress(EpiloomError):
        return dict(zip(trials, benefits(trials), strict=True)) if trials else {}
    numbers = sorted({number for number, _ in trials})
    if len(numbers) == 1:
        return {}
    middle = numbers[len(numbers) // 2]
    first, second = ([each for each in trials if (each[0] < middle) == side] for side in (True, False))
    return _tried(benefits, first) | _tried(benefits, second)
