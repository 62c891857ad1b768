"""Kernels to results: the cache, engines, random numbers, tables and economics."""
