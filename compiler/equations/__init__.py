"""A checked model as a paper's supplement would state it."""

from epiloom.compiler.equations.markup import to_latex, to_markdown
from epiloom.compiler.equations.supplement import supplement
from epiloom.compiler.semantics.checked_model import CheckedModel

__all__ = ["latex", "markdown"]


def markdown(spec: CheckedModel) -> str:
    return to_markdown(supplement(spec))


def latex(spec: CheckedModel) -> str:
    """A whole document."""
    return to_latex(supplement(spec))
