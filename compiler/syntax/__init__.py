"""From the text of a spec to its abstract syntax tree."""
