"""The flow diagram of a checked model, as SVG, Graphviz's DOT or Mermaid."""

from epiloom.compiler.diagram.drawing import svg
from epiloom.compiler.diagram.languages import dot, mermaid

__all__ = ["dot", "mermaid", "svg"]
