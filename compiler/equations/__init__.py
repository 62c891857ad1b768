"""A checked model as a paper's supplement would state it."""

from epiloom.compiler.equations.markup import to_latex, to_markdown
from epiloom.compiler.equations.supplement import supplement
from epiloom.compiler.ir.model import Model

__all__ = ["latex", "markdown"]


def markdown(spec: Model) -> str:
    return to_markdown(supplement(spec))


def latex(spec: Model) -> str:
    """A whole document."""
    return to_latex(supplement(spec))
