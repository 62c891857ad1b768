"""Explicit vectors for numba, so that a kernel works on several runs at once without a loop over them."""
