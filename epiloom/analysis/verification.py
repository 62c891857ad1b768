"""Numerical verification: how far results change with the step, the tolerance and the engine, and which is an error.

The reference is the result as the caller would get it. A change is an error in the reference if it comes from
refining the reference's own method. Another engine has an error of its own, so a gap between engines counts only
if a shorter step does not close it. Randomness is not an error. Tables and messages call a change a "move".
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epiloom.analysis import step_roles
from epiloom.analysis.estimates import Estimate, Mask
from epiloom.analysis.reruns import Rerun, Reruns
from epiloom.compiler.common.diagnostics import Diagnostic, diagnostic
from epiloom.compiler.common.dimensions import DAYS_PER_YEAR
from epiloom.compiler.common.source import Span
from epiloom.compiler.ir.engines import ENGINES
from epiloom.runtime.simulation.driver import Simulation
from epiloom.runtime.simulation.param_display import format_number
from epiloom.runtime.simulation.param_values import bad_request
from epiloom.runtime.simulation.request import require_integer
from epiloom.runtime.simulation.run_errors import warn_all

HALF_STEP, TOLERANCE, LIMIT = "half step", "tolerance", "extrapolated"
_MAX_HALVINGS = 6
_COLUMNS = ["scenario", "quantity", "name", "measure", "cell", "against", "check"]
_COLUMNS += ["value", "rerun", "move", "margin", "warning"]


@dataclass(eq=False)
class VerificationResult:
    """The result of `Model.verify`: how far each result changes when the model is run again in other ways.

    Attributes:
        title: The title of the model.
        engine: The engine whose results were verified.
        step: The time step in days, or None for a spec without `time`.
        threshold: The largest relative change that passes, as a fraction.
        table: A row for each quantity and check. `value` is the original result and `rerun` that of the check; for
            a curve, both are means over time. The relative change `move` and its Monte Carlo `margin` are
            fractions. `warning` is the code that the change raised, or "".
        statuses: The dominance status of each scenario, in the column `value` for the original run and then by
            check.
        runs: The number of runs on each random engine that was run.
        skipped: For each check that was not made, the reason.
        findings: The warnings and notes, including those that the spec accepts.
        warnings: The codes of the warnings that the spec does not accept.
    """

    title: str
    engine: str
    step: float | None
    threshold: float
    table: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=_COLUMNS))
    statuses: pd.DataFrame = field(default_factory=pd.DataFrame)
    runs: dict[str, int] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    findings: list[Diagnostic] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def verdict(self) -> str:
        """The conclusion, in one sentence."""
        codes, limit = {finding.code for finding in self.findings}, format_percent(self.threshold)
        accepted = sorted(code for code in codes.difference(self.warnings) if code.startswith("W"))
        if self.warnings:
            return f"Something moves by more than {limit}: see {' and '.join(self.warnings)}."
        if accepted:
            return f"Nothing was found but {' and '.join(accepted)}, which the spec accepts."
        if "N781" in codes:
            return "No error is certain, but some moves could not be judged: see N781."
        if not {HALF_STEP, TOLERANCE} & set(self.table["check"]):
            return "Nothing was found: these results have no step or tolerance that could be refined."
        noise = ", beyond Monte Carlo error" * ENGINES[self.engine].is_random
        return f"Nothing was found: no finer step or tolerance moves a result by more than {limit}{noise}."

    def __repr__(self) -> str:
        return f"<VerificationResult: {self.verdict}>"


def verify(simulation: Simulation, runs: int | None, threshold: float) -> VerificationResult:
    """Run a simulation again in other ways, and return how far each result changes.

    The reruns, where they apply, are at half the step, at a tighter tolerance and on each other engine. A relative
    change above `threshold` may be a finding, and findings are also issued as warnings. `runs` is the number of
    runs on a random engine, or None to choose it from the size of the model. Raises if the simulation has more than
    one parameter set.
    """
    model, request = simulation.model, simulation.request
    if not (isinstance(threshold, Real) and 0 < threshold < 1):
        raise bad_request(f"`threshold` must be a fraction between 0 and 1, not {threshold!r}")
    if request.runs > 1:
        raise bad_request(f"each of `params` takes one value, not {request.runs}")
    runs = runs if runs is None else require_integer("runs", runs, 2)
    if model.timeline is None:
        simulation.collect()
        skipped = {"all": "the spec has no `time`, so no engine, step or tolerance affects its results"}
        return VerificationResult(model.title, request.engine, None, threshold, skipped=skipped)
    if all(result.kind == "weight" for result in simulation.results):
        raise bad_request("there is nothing to compare", "keep an output or a total")
    result = _Verifier(Reruns(simulation, runs), threshold).verification()
    warn_all(result.findings, model)
    return result


def format_percent(share: float) -> str:
    """Return a fraction as a percentage of two or three significant digits, such as `1%`, `0.35%` or `24,000%`."""
    return f"{float(f'{100 * share:.3g}'):,.0f}%" if abs(share) >= 0.1 else f"{100 * share:.2g}%"


def format_step(days: float) -> str:
    """Return the length of a step as a spec would write it, such as `0.25 days` or `1 year`."""
    is_years = days >= DAYS_PER_YEAR / 8 and days != round(days)
    amount, word = (days / DAYS_PER_YEAR, "year") if is_years else (days, "day")
    return f"{amount:g} {word}{'s' * (amount != 1)}"


class _Verifier:
    """Makes the reruns of one verification, and decides which changes are errors."""

    def __init__(self, reruns: Reruns, threshold: float) -> None:
        self.reruns, self.threshold, self.engine = reruns, threshold, reruns.request.engine
        self.model, self.quantities, self.traits = reruns.model, reruns.quantities, ENGINES[self.engine]
        self.reference, self.step = self.quantities.reference, reruns.simulation.grid.step
        self.values = [scenario.values for scenario in reruns.simulation.scenarios]
        self.why_step_fixed = step_roles.why_step_is_fixed(self.model, self.values)
        timeline = self.model.timeline
        assert timeline is not None
        self.is_step_stated = timeline.step is not None
        self.span = (timeline.step and timeline.step.span) or timeline.span
        self.result = VerificationResult(self.model.title, self.engine, self.step, threshold)
        self.checks: dict[str, Estimate] = {}
        #: The code that each change raised, by check and quantity.
        self.codes: dict[str, NDArray[np.object_]] = {}

    def verification(self) -> VerificationResult:
        """Make all the checks, and return the result."""
        for check, rerun in self._checks():
            if rerun.estimate is None:
                self.result.skipped[check] = rerun.reason
                continue
            self.checks[check] = rerun.estimate
            self.codes[check] = np.full(len(self.quantities.all), "", dtype=object)
            if ENGINES[rerun.engine].is_random:
                self.result.runs.setdefault(rerun.engine, rerun.runs)
        if self.traits.is_random:
            self.result.runs[self.engine] = self.reruns.original.runs
        self._check_step()
        self._check_tolerance()
        self._check_engines()
        self._check_stated_step()
        self._note_stochastic_mean()
        if self.checks:
            self.result.table = self._table()
        estimates = {"value": self.reference, **self.checks}
        statuses = {check: estimate.statuses for check, estimate in estimates.items() if estimate.statuses}
        self.result.statuses = pd.DataFrame(statuses)
        raised = (finding for finding in self.result.findings if finding.severity == "warning")
        self.result.warnings = sorted({finding.code for finding in raised if not self.model.accepts(finding)})
        return self.result

    def _checks(self) -> Iterator[tuple[str, Rerun]]:
        """Yield the name and the rerun of each check: half the step, a tighter tolerance, and each other engine."""
        engine, reruns = self.engine, self.reruns
        if self.traits.is_gillespie:
            yield HALF_STEP, Rerun(engine, None, reason="the exact engine takes no steps")
        elif self.why_step_fixed:
            reason = f"{self.why_step_fixed}, so a different step would give a different model"
            yield HALF_STEP, Rerun(engine, None, reason=reason)
        else:
            yield HALF_STEP, reruns(engine, 1)
        if self.traits.is_ode:
            yield TOLERANCE, reruns(engine, is_tight=True)
        for other in (other for other in ENGINES if other != engine):
            if ENGINES[other].is_random and not self.model.states:
                yield other, Rerun(other, None, reason="the spec has no states, so nothing in it is random")
                continue
            yield other, reruns(other)
            if other == "discrete" and self.traits.is_ode and self._limit is not None:
                yield LIMIT, Rerun(other, self._limit)

    @cached_property
    def _finest(self) -> tuple[Estimate, Estimate] | None:
        """The discrete engine's estimates at the shortest step that was run, and at twice that step.

        The step is halved until the extrapolation to a step of 0 agrees with the ODE engine, up to `_MAX_HALVINGS`
        times and within the limit on work. The result is None if the ODE engine, or two different steps, cannot be
        run.
        """
        ode, pair = self.reruns("ode").estimate, None
        if ode is None or self.why_step_fixed:
            return None
        for halvings in range(1, _MAX_HALVINGS + 1):
            coarser = self.reruns("discrete", halvings - 1).estimate
            if coarser is None or (finer := self.reruns("discrete", halvings).estimate) is None:
                break
            pair = finer, coarser
            if not self._gaps_to_ode(finer.extrapolated(coarser)).any():
                break
        return pair

    @property
    def _limit(self) -> Estimate | None:
        """The discrete engine's results extrapolated to a step of 0, or None if that cannot be done."""
        return self._finest[0].extrapolated(self._finest[1]) if self._finest else None

    def _differ(self, start: Estimate, end: Estimate) -> Mask:
        """Return which quantities differ between two estimates by more than the threshold."""
        return self.quantities.exceeds(start, end, self.threshold)

    def _gaps_to_ode(self, limit: Estimate, allowance: NDArray[np.float64] | float = 0) -> Mask:
        """Return a mask of the quantities on which the ODE engine and `limit` differ beyond the threshold.

        `limit` is the discrete engine's estimate for a step of 0. The ODE engine's own error, as its reruns at half
        the step and a tighter tolerance show it, is added to `allowance`. Quantities that engines cannot be
        compared on are false.
        """
        ode = self.reruns("ode").estimate
        assert ode is not None
        for refined, error in ((self.reruns("ode", 1), 2), (self.reruns("ode", is_tight=True), 1)):
            if refined.estimate is not None:
                allowance = allowance + error * np.abs(refined.estimate.mean - ode.mean)
        return self.quantities.exceeds(ode, limit, self.threshold, allowance) & self._comparable

    @cached_property
    def _comparable(self) -> Mask:
        """Which quantities can be compared between engines: those that read no flow at an instant."""
        return np.array([not quantity.reads_flow for quantity in self.quantities.all])

    def _changed_by(self, check: str) -> Mask:
        """Return which quantities a check changes by more than the threshold. A check that was skipped changes none."""
        if check not in self.checks:
            return np.zeros(len(self.quantities.all), dtype=bool)
        return self._differ(self.reference, self.checks[check])

    def _check_step(self) -> None:
        """Report a step that is too long: halving it changes a result, or so does the limit as it goes to 0."""
        changed, how, factor = self._changed_by(HALF_STEP), "at half the step", 2
        check = HALF_STEP
        if not changed.any() and self.traits.is_fixed_step:
            check, factor = self.traits.continuous_limit, 1
            changed = self._changed_by(check) & self._comparable
            how = f"on the {check} engine, which takes no steps"
            if not self.traits.is_random:
                changed &= self._differ(self.reference, self._limit or self.reference)
        if changed.any():
            key = "easing-too-slow" if self.traits.is_ode else "step-too-long"
            self._report_step(key, check, changed, self.reference, self.checks[check], how, factor)
        elif self.engine == "stochastic" and not self.why_step_fixed:
            coarser, finer = (self.reruns("discrete", halvings).estimate for halvings in (0, 1))
            if coarser and finer and (changed := self._differ(coarser, finer)).any():
                runs = self.reruns.original.runs
                self._report("move-within-chance", self.span, changed, coarser, finer, runs=runs)
        if not changed.any():
            self._check_status(HALF_STEP, "status-by-step")

    def _report_step(
        self, key: str, check: str, changed: Mask, start: Estimate, end: Estimate, how: str, factor: int
    ) -> None:
        """Report the quantities that have `changed` between the estimates `start` and `end` because of the step.

        Some results may depend on the step by design. If all the changed ones may, this adds only a note. Otherwise
        it adds the warning `key` for the others, and marks them in the table of `check`. `how` describes the rerun.
        The error at the present step is about `factor` times the change.
        """
        reasons = [step_roles.why_step_may_matter(self.model, self.values, flag) for flag in (False, True)]
        certain = changed & np.array([not reasons[quantity.is_weight] for quantity in self.quantities.all])
        if not certain.any():
            self._report("move-may-be-meant", self.span, changed, start, end, how=how, reason=reasons[1])
            return
        error = factor * np.abs(self.quantities.moves(start, end)[certain]).max()
        # A first-order error is proportional to the step, unless it is as large as the result itself.
        parts = max(2 ** math.ceil(math.log2(min(error, 1) / self.threshold)), 2)
        step = format_step(self.step)
        self._report(key, self.span, certain, start, end, step=step, how=how, parts=parts)
        self._mark(check, certain)

    def _check_tolerance(self) -> None:
        """Report an ODE tolerance that is too loose: tightening it changes a result or a dominance status."""
        if (changed := self._changed_by(TOLERANCE)).any():
            self._report("tolerance-too-loose", None, changed, self.reference, self.checks[TOLERANCE])
            self._mark(TOLERANCE, changed)
        else:
            self._check_status(TOLERANCE, "status-by-tolerance")

    def _check_status(self, check: str, key: str) -> None:
        """Report the first scenario whose dominance status differs in a check, however small the cause.

        Nothing is reported on a random engine, where noise alone can change a status, or for half the step if costs
        and health may depend on the step by design.
        """
        if check not in self.checks or self.traits.is_random:
            return
        if check == HALF_STEP and step_roles.why_step_may_matter(self.model, self.values, True):
            return
        for scenario, status in self.reference.statuses.items():
            if (other := self.checks[check].statuses[scenario]) != status:
                finding = diagnostic(key, self.span, scenario=scenario, status=status, other=other)
                self.result.findings.append(finding)
                return

    def _check_engines(self) -> None:
        """Report results on which the ODE and discrete engines do not agree as the step goes to 0."""
        ode = self.reruns("ode").estimate
        if self.traits.is_random or ode is None or self._finest is None:
            return
        if self.traits.is_ode and self._changed_by(HALF_STEP).any():
            # Its own error is then too large to be allowed for, and has been reported.
            return
        finer, coarser = self._finest
        limit = finer.extrapolated(coarser)
        # The change at the last halving bounds the error of the extrapolation, once it is small.
        gaps = self._gaps_to_ode(limit, np.abs(finer.mean - coarser.mean))
        settled = gaps & ~self._differ(finer, coarser)
        if self.engine == "discrete":
            if settled.any():
                self._report("ode-differs", None, settled, limit, ode)
        elif settled.any():
            self._report("engines-disagree", None, settled, ode, limit)
            self._mark(LIMIT, settled)
        elif gaps.any():
            self._report("move-unsettled", None, gaps, ode, limit)

    def _check_stated_step(self) -> None:
        """Report a `step` that this engine does not use, but that is too long for the fixed-step engines it is
        meant for.
        """
        is_continuous = not ENGINES[self.model.engine].is_fixed_step
        is_for_ode = is_continuous and step_roles.ode_uses_step(self.model)
        if self.traits.is_fixed_step or not self.is_step_stated or is_for_ode:
            return
        ode, discrete = self.reruns("ode").estimate, self.reruns("discrete").estimate
        if ode is None or discrete is None or self._limit is None:
            return
        changed = self._differ(ode, discrete) & self._differ(self._limit, discrete) & self._comparable
        if changed.any():
            how = "on the discrete engine"
            self._report_step("stated-step-too-long", "discrete", changed, ode, discrete, how, 1)

    def _note_stochastic_mean(self) -> None:
        """Note a mean of random runs that differs from the deterministic result, as it rightly may in a nonlinear
        model.
        """
        levels = (not quantity.cell and not quantity.against for quantity in self.quantities.all)
        whole_results = np.fromiter(levels, bool) & self._comparable
        for engine, runs in sorted(self.result.runs.items()):
            other = ENGINES[engine].deterministic_counterpart
            random, plain = self.reruns(engine).estimate, self.reruns(other).estimate
            if random and plain and (changed := self._differ(plain, random) & whole_results).any():
                fields = {"plain": other, "engine": engine, "runs": runs}
                self._report("chance-moves-mean", None, changed, plain, random, **fields)
                return

    def _report(
        self, key: str, span: Span | None, changed: Mask, start: Estimate, end: Estimate, **fields: Any
    ) -> None:
        """Add the diagnostic `key`, which describes the largest of the changes from `start` to `end`.

        A single total is preferred to a curve or to a stratum.
        """
        quantities, moves = self.quantities.all, self.quantities.moves(start, end)
        largest = max(
            np.flatnonzero(changed),
            key=lambda i: (quantities[i].measure != "curve", not quantities[i].cell, abs(moves[i])),
        )
        quantity = quantities[largest]
        before, after = (self.quantities.values(estimate)[largest] for estimate in (start, end))
        change = f"goes from {format_number(before)} to {format_number(after)}"
        if quantity.measure == "curve":
            change = f"moves by {format_percent(abs(moves[largest]))}"
        scenario = f" in scenario `{quantity.scenario}`" * (len(self.model.scenarios) > 1)
        others = int(changed.sum()) - 1
        more = f", and {others:,} more {'result moves' if others == 1 else 'results move'}" * (others > 0)
        move = f"`{quantity}`{scenario} {change}{more}"
        self.result.findings.append(diagnostic(key, span, move=move, **fields))

    def _mark(self, check: str, changed: Mask) -> None:
        """Mark these quantities, in the table of a check, with the code of the latest diagnostic."""
        self.codes[check][changed] = self.result.findings[-1].code

    def _table(self) -> pd.DataFrame:
        """Return the table of changes, with a row for each quantity and check.

        A row has the quantity's labels, its original `value` and that of the `rerun`, the relative change `move`
        with its Monte Carlo `margin`, and the code of any `warning`.
        """
        quantities, reference = self.quantities, self.reference
        rows = [(q.scenario, str(q), q.name, q.measure, q.cell, q.against) for q in quantities.all]
        labels = pd.DataFrame(rows, columns=_COLUMNS[:6])
        parts = [
            labels.assign(
                check=check,
                value=quantities.values(reference),
                rerun=quantities.values(estimate),
                move=quantities.moves(reference, estimate),
                margin=quantities.margins(reference, estimate),
                warning=self.codes[check],
            )
            for check, estimate in self.checks.items()
        ]
        return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
