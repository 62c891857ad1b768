"""The flow diagram of a checked model, as SVG, Graphviz's DOT or Mermaid."""

from epiloom.compiler.diagram.dot_mermaid import dot, mermaid
from epiloom.compiler.diagram.svg import svg

__all__ = ["dot", "mermaid", "svg"]
