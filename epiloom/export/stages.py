"""Each stage of the compiler as text."""

from epiloom.compiler.codegen import dump as printing
from epiloom.runtime.native import cache as native
from epiloom.runtime.native.cpu import WIDTH
from epiloom.runtime.simulation.driver import Programs, Request, Simulation


def stage_text(programs: Programs, request: Request, stage: str = "python") -> str:
    """For the request's first scenario. `stage` is ast, ir, python, llvm or asm."""
    if stage == "ast":
        return printing.syntax_tree(programs.model.scope.spec.statements)
    program = next(iter(Simulation(programs, request).groups))
    if stage == "ir":
        return printing.lowered(program)
    module = programs.kernels(program, WIDTH).module
    return (
        module.source if stage == "python" else native.inspect_source(module.source, module.functions, stage)
    )
