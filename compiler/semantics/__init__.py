"""From the syntax tree to the checked model: names, axes, units and the flow graph."""
