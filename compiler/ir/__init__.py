"""The checked model, its expressions, and their evaluator in numpy."""
