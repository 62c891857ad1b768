"""The ODE engine's steppers for one run, in plain Python. `emit --standalone` puts this text in its script.

The methods, their constants and their error tests are those of `runtime.engines.steppers`. The implicit steps use
numpy's dense linear algebra, so they agree with the compiled ones within the tolerance and not to the last digit.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from epiloom.runtime.engines import radau, solver_constants, stepper_constants, tsit5


class Stepper:
    """Tries the steps of one ODE run: explicit ones, or implicit ones while a fast rate would keep those short.

    `derivative(t, y)` gives dy/dt, and raises `ArithmeticError` if a check fails. `y_min` is each cell's lower bound,
    and `is_total` marks the cells that only the results read. After `attempt`, the step's result is `y_next`, with
    the derivative `last`.
    """

    def __init__(
        self, inputs: Any, derivative: Callable[[float, Any], Any], y_min: Any, is_total: Any
    ) -> None:
        self.inputs, self.derivative, self.y_min, self.is_total = inputs, derivative, y_min, is_total
        self.is_stiff = self.totals_steer = False
        self.evidence = self.rounding = self.fastest = 0.0
        #: The totals that have needed quadrature in any step, and those that do in this one.
        self.is_rough, self.wary_steps = np.zeros_like(is_total), np.zeros(len(is_total))

    def attempt(
        self, t: float, y: Any, first: Any, h: float, proposed: float, atol: float
    ) -> tuple[bool, float]:
        """Try a step of length `h`. Return whether it is good, and the factor by which to change its length.

        `first` is the derivative at its start, and `proposed` its length before it was fitted to the next stop.
        """
        self.is_short = proposed < solver_constants.SHORT_STEP * self.inputs.step
        self.t, self.y, self.h, self.atol = t, y.copy(), h, self.inputs.atol if self.is_short else atol
        self.is_rough = np.zeros_like(self.is_total)
        try:
            return self._implicit_step(first) if self.is_stiff else self._explicit_step(first, proposed)
        except ArithmeticError:
            # A failed check only shortens the step, until the step is too short to be the cause.
            if proposed < self.inputs.time_tolerance:
                raise
            return False, 0.2

    def interpolate(self, elapsed: float, with_totals: bool = False) -> Any:
        """Return the state at the time `elapsed` into the step. `with_totals` makes the rough totals accurate too."""
        slope = (elapsed / self.h) ** np.arange(len(self.coefficients)) @ self.coefficients
        state = np.maximum(self.y + elapsed * slope, self.y_min)
        if with_totals and self.is_rough.any():
            return np.where(self.is_rough, self._integrate(0, elapsed, self.y, self.is_rough), state)
        return state

    def _tolerance(self, y_next: Any) -> Any:
        """Return the error that each cell may have in a step to `y_next`.

        A small cell is held to a relative error, unless it is filling from nothing or the step meets a jump.
        """
        rtol, size = self.inputs.rtol, np.maximum(abs(self.y), abs(y_next))
        is_filling = self.is_short | (size > solver_constants.FILLING_GROWTH * abs(self.y))
        small = np.minimum(rtol**0.5 * size + solver_constants.TINY, self.atol)
        return rtol * size + np.where(is_filling, self.atol, small)

    def _weigh(self, evidence: float) -> None:
        """Store how many steps have spoken for the other method, and change to it if they are enough."""
        self.evidence = max(evidence, 0)
        if evidence >= stepper_constants.EVIDENCE:
            self.is_stiff, self.evidence = not self.is_stiff, 0

    def _explicit_step(self, first: Any, proposed: float) -> tuple[bool, float]:
        """Try a step of Tsitouras's Runge-Kutta pair. The totals have no say in whether it is good."""
        y, h, stages, states = self.y, self.h, [first], ~self.is_total
        trials = []
        for node, weights in zip(tsit5.NODES, tsit5.STAGES, strict=True):
            trials.append(y + h * np.dot(weights, stages))
            stages.append(self.derivative(self.t + node * h, trials[-1]))
        self.y_next, self.last = np.maximum(trials[-1], self.y_min), stages[-1]
        self.coefficients = np.array([first, *np.dot(tsit5.DENSE, stages)])
        errors = h * abs(np.dot(tsit5.ERROR, stages)) / self._tolerance(self.y_next)
        error = np.max(errors * states, initial=0)
        growth = min(max(0.2, 0.9 * (error + 1e-10) ** -0.2), 10)

        # The last two stages are at the same time, so they show the fastest rate.
        weight = states / (abs(y) + self.atol)
        slopes, gap = (np.max(weight * abs(each[-1] - each[-2]), initial=0) for each in (stages, trials))
        is_held_back = proposed < self.inputs.stiff_step and h * slopes > gap
        duration = self.inputs.output_times[-1] - self.inputs.start
        is_hopeless = proposed < stepper_constants.HOPELESS * duration
        otherwise = stepper_constants.LAST_RESORT if is_hopeless else -stepper_constants.DOUBT
        self._weigh(self.evidence + (1 if is_held_back else otherwise))
        if not error <= 1:
            return False, growth

        limit = stepper_constants.ROUGH_ERROR + stepper_constants.INHERITED * error
        is_wary = self.wary_steps > 0
        self.is_rough = self.is_total & (errors > limit * np.where(is_wary, stepper_constants.WARY, 1))
        if (checked := is_wary | self.is_rough).any():
            totals = self._integrate(0, h, y, checked)
            size = abs(totals - y) + stepper_constants.INTERPOLATED_ERROR * error * abs(self.y_next)
            agrees = abs(totals - self.y_next) <= self.inputs.rtol * size + 1e-3 * self.atol
            self.is_rough |= checked & ~agrees
            self.wary_steps = np.where(self.is_rough, stepper_constants.WARY_STEPS, self.wary_steps - 1)
            self.y_next = np.where(self.is_rough, totals, self.y_next)
        return True, growth

    def _integrate(self, start: float, length: float, totals: Any, cells: Any) -> Any:
        """Return `totals` with the integrals of these `cells` over a panel of the step added, halving it as needed."""
        times = start + length * np.array(stepper_constants.PANEL_POINTS)
        slopes = [self.derivative(self.t + time, self.interpolate(time)) for time in times]
        gain = length * np.dot(stepper_constants.PANEL_WEIGHTS, slopes)
        error = length * abs(np.dot(stepper_constants.PANEL_ERRORS, slopes)).sum(axis=0)
        rtol, allowed = self.inputs.rtol, self.inputs.rtol * abs(totals) + self.atol
        waiting = cells & (error > rtol * abs(gain) + 1e-3 * allowed)
        if length < self.inputs.time_tolerance:
            # The shortest panel holds a jump, which is harmless, or a pole, which is not.
            if np.any(waiting & (error > rtol * abs(self.y_next) + allowed)):
                raise ArithmeticError(f"a total cannot be integrated at t = {self.t + start} days")
            waiting = np.zeros_like(cells)
        totals = np.where(cells & ~waiting, totals + gain, totals)
        for half in (start, start + length / 2) if waiting.any() else ():
            totals = self._integrate(half, length / 2, totals, waiting)
        return totals

    def _slope(self, fraction: float, change: Any) -> Any:
        """Return the derivative at a fraction of the step and a change of the state, continued past zero people."""
        t, y = self.t + fraction * self.h, self.y + change
        slope = self.derivative(t, y)
        return (
            2 * slope - self.derivative(t, np.where(y < self.y_min, -y, y)) if any(y < self.y_min) else slope
        )

    def _jacobian(self, first: Any, perturbation: float) -> Any:
        """Return the Jacobian at the step's start, by forward differences, with zeros for the totals."""
        jacobian, sizes = np.zeros((len(first), len(first))), np.maximum(abs(self.y), self.atol)
        shifts = np.maximum(perturbation * sizes, 1e-12 * self.h * abs(first))
        for cell in np.flatnonzero(~self.is_total):
            shifted = self.y.copy()
            shifted[cell] += shifts[cell]
            try:
                jacobian[:, cell] = (self.derivative(self.t, shifted) - first) / (shifted - self.y)[cell]
            except ArithmeticError:
                continue  # The perturbed state may lie where a rate is not defined.
        return jacobian * ~self.is_total[:, None]

    def _find_stages(self, jacobian: Any, noise: Any) -> tuple[Any, Any] | None:
        """Return the stages' changes and derivatives, by Newton's method, or None if it does not converge."""
        y, h, small = self.y, self.h, stepper_constants.NEWTON_TOLERANCE
        inverse = np.linalg.inv(np.kron(radau.INVERSE, np.eye(len(y))) / h - np.kron(np.eye(3), jacobian))
        changes, stiffness = np.zeros((3, len(y))), h * abs(np.diag(jacobian))
        is_close, size, last = False, np.inf, np.inf
        for iteration in range(stepper_constants.NEWTON_ITERATIONS + 1):
            slopes = np.array(list(map(self._slope, radau.NODES, changes)))
            residuals = slopes - np.dot(radau.INVERSE, changes) / h
            # If the Jacobian overstates a rate, only that cell's residual shows that it has not converged.
            residual, cells = h * abs(residuals).sum(axis=0), np.maximum(abs(y), abs(y + changes[-1]))
            negligible = small * (self.inputs.rtol * cells + self.atol)
            negligible += 100 * stepper_constants.ROUNDING * stiffness * cells
            if is_close and not np.any((stiffness > 1) & (residual > np.maximum(0.5 * last, negligible))):
                return changes, slopes
            correction = (inverse @ residuals.ravel()).reshape(3, -1) * ~self.is_total
            changes, last = changes + correction, residual
            allowed = self._tolerance(y + changes[-1]) + 4 / small * (
                noise + stepper_constants.ROUNDING * abs(y)
            )
            previous, size = size, np.max(abs(correction) / allowed)
            rate = max(small, size / previous)
            is_close = iteration > 0 and (size * rate < small * (1 - rate) or size < 0.1 * small)
        return None

    def _implicit_step(self, first: Any) -> tuple[bool, float]:
        """Try a step of Radau IIA. Its error follows from how far its dense output is from satisfying the ODE."""
        y, h, node = self.y, self.h, radau.DEFECT_NODE
        perturbation = stepper_constants.ABOVE_ROUNDING * stepper_constants.ROUNDING * h * self.fastest
        perturbation = np.clip(perturbation, *stepper_constants.PERTURBATIONS)
        jacobian = self._jacobian(first, perturbation)
        self.fastest = np.max(abs(np.diag(jacobian)))
        damping = np.linalg.inv(np.eye(len(y)) * radau.EIGENVALUES[0] / h - jacobian)
        noise = abs(damping @ (stepper_constants.ROUNDING * abs(np.diag(jacobian) * y)))
        if (found := self._find_stages(jacobian, noise)) is None:
            return False, 0.5
        changes = np.where(self.is_total, h * np.dot(radau.STAGES, found[1]), found[0])
        self.y_next, self.last = np.maximum(y + changes[-1], self.y_min), found[1][-1]
        self.coefficients = linear, square, cube = np.dot(radau.DENSE, changes) / h
        inside = self._slope(node, h * node * (linear + node * (square + node * cube)))
        defects = [
            inside - linear - node * (2 * square + 3 * node * cube),
            radau.START_WEIGHT * (first - linear),
        ]
        errors = abs(defects @ damping.T).max(axis=0) / (self._tolerance(self.y_next) + 4 * noise)
        error, in_totals = np.max(errors * ~self.is_total), np.max(errors * self.is_total)
        # A fast flow is too sensitive to the states for quadrature, so here a rough total must limit the steps.
        limit = stepper_constants.ROUGH_ERROR + stepper_constants.INHERITED * error
        self.totals_steer |= error <= 1 and in_totals > limit
        shares = noise / (np.maximum(abs(y), abs(self.y_next)) + self.atol)
        blur = np.max(shares * (h * abs(np.diag(jacobian)) > 1))
        error = max(error, self.totals_steer * in_totals, 10 * blur / perturbation)
        if error <= 1:
            self.rounding += shares.max()
            self._weigh(self.evidence + 1 if h * self.fastest < stepper_constants.EXPLICIT_REACH else 0)
        if self.rounding > stepper_constants.MOST_ROUNDING:
            return False, 0
        return error <= 1, min(max(0.2, 0.9 * (error + 1e-10) ** -0.25), 8)
