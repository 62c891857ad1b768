"""Spec text to a checked model to kernel source. Nothing here imports numba or reads a result."""
