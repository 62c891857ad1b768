"""The end of stays in one phase of a step, and how the other exits of the same cells compete with it."""

from dataclasses import dataclass

from epiloom.compiler.ir import expr as ex
from epiloom.compiler.ir.expr import ONE, ZERO, Expr, Next, Op
from epiloom.compiler.ir.model import Flow, Move
from epiloom.compiler.lowering import transfers
from epiloom.compiler.lowering.draws import Expected, not_negative, smaller
from epiloom.compiler.lowering.dwell_stages import Stay
from epiloom.compiler.lowering.kernel_ir import Array
from epiloom.compiler.semantics.flow_graph import branches_of, domains_overlap, source_cells


@dataclass(frozen=True)
class _Ending:
    """The people of one state whose stay ends in this step. Each array has the state's axes."""

    #: All of them, less those whom another exit has taken.
    leaving: Array
    #: Those of them whom the remaining exits may still take.
    at_risk: Array
    #: Without the stages: 1 where the stay is a plain rate.
    is_rate: Array


class StayExits:
    """Call `begin` for each stay, then `divert` for each `rate` and `prob` exit, and then `leavers`.

    `amounts` maps each `rate` and `prob` flow of the phase to its hazard or probability for one step.
    """

    def __init__(self, people: Expected, amounts: dict[Flow, Expr]) -> None:
        self.people, self.section, self.ctx, self.amounts = people, people.section, people.ctx, amounts
        self._endings: dict[str | None, _Ending] = {}
        self._due: dict[Move, Expr] = {}
        self._contested: set[Move] = set()

    def begin(self, flow: Flow, move: Move, at_boundary: bool) -> None:
        """Takes those whose stay ends out of the state. During a step, the others move on a stage."""
        stay, present = Stay(self.ctx, flow, move), transfers.people_at(self.ctx, move)
        array, name = self.ctx.states[str(move.source)], transfers.move_name(flow, move)
        chance = stay.table("chance at boundary" if at_boundary else "chance")
        due = self._due[move] = self.people.thin(f"{name} by stage", present, chance, move.domain)
        if at_boundary:
            return self.section.assign(array, due, "-=", move.fixed, move.domain)
        stage = array.axes[0]
        self.section.assign(array, present - due, "=", {**move.fixed, stage: Next(stage)}, move.domain)
        self.section.assign(array, ZERO, "=", {**move.fixed, stage: 0}, move.domain)
        competing = [
            (rival, other)
            for rival in self.amounts
            for other in rival.moves
            if other.source == move.source and domains_overlap(source_cells(move), source_cells(other))
        ]
        if competing:
            self._contested |= {move, *(other for _, other in competing)}
            at_risk = self.people.thin(f"{name} at risk", due, self._exposure(stay, competing), move.domain)
            ending = self._ending(str(move.source))
            parts = {
                ending.leaving: due,
                ending.at_risk: at_risk,
                ending.is_rate: ex.choose(stay.is_rate, ONE),
            }
            for target, value in parts.items():
                self.section.accumulate(target, value, "+=", move.fixed, move.domain)
        return None

    def _ending(self, state: str) -> _Ending:
        if state not in self._endings:
            axes = self.ctx.states[state].axes
            self._endings[state] = _Ending(
                self.ctx.array("w", f"{state} stay ends", axes),
                self.ctx.array("w", f"{state} still at risk", axes),
                self.ctx.array("w", f"{state} stay is a rate", axes[1:]),
            )
        return self._endings[state]

    def _exposure(self, stay: Stay, competing: list[tuple[Flow, Move]]) -> Expr:
        """The share of those whose stay ends who first face the other exits.

        Where the stay is a plain rate, it is the share that divides the exits in proportion to their rates.
        """
        usual, move = stay.table("at risk"), stay.move
        rates = [(rival, other) for rival, other in competing if rival.how == "rate"]
        if not rates or stay.is_rate == ZERO:
            return usual
        terms = (
            ex.choose(
                transfers.starts_in([transfers.cells_of(other)], move),
                ex.index(ex.sum_over(self.amounts[rival], rival.spread), move.fixed),
            )
            for rival, other in rates
        )
        others = self.section.keep(f"{stay.flow.name} competing hazard", ex.sum_of(terms), move.domain)
        own = self.ctx.step / stay.mean
        keeps = _leaving_within_step(own + others) / (own + others) * own / _leaving_within_step(own)
        share = smaller(not_negative(ONE - keeps) / _leaving_within_step(others), ONE)
        applies = ex.all_of([stay.is_rate, ex.apply(Op.GREATER, others, ZERO)])
        return ex.choose(applies, share, usual)

    def divert(self, flow: Flow, move: Move, chance: Expr, gone: Expr) -> Expr:
        """`gone`, plus those whom this exit takes before their stay ends. `chance` is the one that drew `gone`."""
        if move not in self._contested:
            return gone
        ending, name = self._endings[move.source], transfers.move_name(flow, move)
        at_risk = ex.index(ending.at_risk.load(), move.fixed)
        taken = self.people.thin(f"{name} before stay ends", at_risk, chance, move.domain)
        self.section.assign(ending.at_risk, taken, "-=", move.fixed, move.domain)
        if any(transfers.keeps_clock(flow, move, branch) for branch in branches_of(move)):
            # A move within the state must not put off the end of a stay, unless the stay has no memory.
            taken *= ex.index(ending.is_rate.load(), move.fixed) if flow.how == "rate" else ZERO
        self.section.assign(ending.leaving, taken, "-=", move.fixed, move.domain)
        return self.section.store(f"{name} in all", gone + taken, move.domain).load()

    def leavers(self, flow: Flow, move: Move) -> Expr:
        """Those who leave by the stay's own exit, by stage."""
        if move not in self._contested:
            return self._due[move]
        leaving = ex.index(self._endings[move.source].leaving.load(), move.fixed)
        return self.section.store(f"{transfers.move_name(flow, move)} leaving", leaving, move.domain).load()


def _leaving_within_step(hazard: Expr) -> Expr:
    return -ex.apply(Op.EXPM1, -hazard)
