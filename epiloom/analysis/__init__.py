"""A health economist's analyses of a model: the base case, one-way, probabilistic, and grids."""
