"""Writes a model's equations and parameter tables, as a paper's supplement would state them."""

from epiloom.compiler.equations.markup import to_latex, to_markdown
from epiloom.compiler.equations.supplement import supplement
from epiloom.compiler.semantics.checked_model import CheckedModel

__all__ = ["latex", "markdown"]


def markdown(spec: CheckedModel) -> str:
    """Write a model's equations as a Markdown document.

    Args:
        spec: The checked model, which is the `spec` of an `epiloom.Model`.

    Returns:
        The document, with its formulas in TeX between dollar signs.
    """
    return to_markdown(supplement(spec))


def latex(spec: CheckedModel) -> str:
    """Write a model's equations as a LaTeX document.

    Args:
        spec: The checked model, which is the `spec` of an `epiloom.Model`.

    Returns:
        A whole document, with its preamble.
    """
    return to_latex(supplement(spec))
