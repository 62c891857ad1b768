"""Shows each stage of the compiler as text, for `emit --stage`."""

from epiloom.compiler.codegen import dump
from epiloom.runtime.native import cache as native
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.simulation.driver import Simulation
from epiloom.runtime.simulation.programs import Programs
from epiloom.runtime.simulation.request import Request


def stage_text(programs: Programs, request: Request, stage: str = "python") -> str:
    """Return the request's first scenario at one stage of compilation: "ast", "ir", "python", "llvm" or "asm".

    The stage "density" is the Python that a fit compiles around the engine.
    """
    if stage == "density":
        from epiloom.export.density_source import density_source

        return density_source(programs, request)
    if stage == "ast":
        return dump.syntax_tree(programs.model.scope.spec.statements)
    program = next(iter(Simulation(programs, request).groups))
    if stage == "ir":
        return dump.lowered(program)
    module = programs.kernels(program, WIDTH).module
    return (
        module.source if stage == "python" else native.inspect_source(module.source, module.functions, stage)
    )
