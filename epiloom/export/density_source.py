"""Shows the generated code of a spec's log posterior, for `emit --stage density`."""

import textwrap
from dataclasses import replace

from epiloom.inference.fit import parameter_space
from epiloom.inference.likelihood import Likelihood, fit_request
from epiloom.inference.log_posterior import LogPosterior
from epiloom.runtime.simulation.adjoint_run import CompiledAdjoint, compiled_adjoint
from epiloom.runtime.simulation.compiled_formula import CompiledFormula
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.request import Request

_INTRODUCTION = """\
The log posterior of a fit, as one module for each formula. A formula reads its inputs from `y`, and writes its outputs
to `row`. `p` holds what no estimated param changes, such as the data, and `w` holds working values. `flag` rejects a
point at which a value is outside the two bounds. An adjoint is the derivative of the log posterior by a value, and
`chain(a, b)` is a * b, or 0 where a is 0. The engine runs between the inputs and the score. For a gradient, each of its
kernels also adds to a tape the values that its `reverse_` form needs, and `x_bar` is the adjoint of `x`."""


def density_source(programs: Programs, request: Request) -> str:
    """Return the modules that a fit compiles around the engine, for one point at a time, with what it cannot."""
    own = fit_request(programs.model, request.scenarios[0], request.engine)
    likelihood = Likelihood(programs, replace(own, params=request.params))
    target = LogPosterior(likelihood, parameter_space(likelihood), 0)
    plan, run = target.plan, target.plan.run
    notes = [f"The {stage} is not compiled, because of {why}." for stage, why in plan.uncompiled.items()]
    modules: dict[str, CompiledFormula | CompiledAdjoint | None] = {
        "The prior": plan.compiled(plan.prior.formula, 1) if plan.prior else None,
        "The engine's inputs": run.compiled(run.formula, 1) if run else None,
        "The score": plan.compiled(plan.score.formula, 1) if plan.score else None,
    }
    if gradient := target.gradient_plan:
        modules["The gradient: the score"] = plan.compiled(gradient.score, 1)
        if run and run.varied:
            adjoint = compiled_adjoint(programs.model, run.program, frozenset(run.varied), 1)
            modules["The gradient: the engine"] = adjoint
        modules["The gradient: the engine's inputs"] = run.compiled(gradient.inputs(run), 1) if run else None
        modules["The gradient: the prior"] = plan.compiled(gradient.prior, 1)
    else:
        notes.append("The gradient is not compiled.")
    parts = [textwrap.indent("\n".join([_INTRODUCTION, *notes]), "# ") + "\n"]
    parts += [f"# ---- {title} ----\n\n{_code(formula)}" for title, formula in modules.items() if formula]
    return "\n\n".join(parts)


def _code(formula: CompiledFormula | CompiledAdjoint) -> str:
    """Return a formula's module without the comments that describe an engine's."""
    lines = formula.compiled.module.source.splitlines(keepends=True)
    return "".join(line for line in lines if not line.startswith("#")).lstrip("\n")
