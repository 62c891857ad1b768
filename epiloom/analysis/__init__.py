"""Health-economic analyses of a model (CEA, DSA, PSA, sweeps and budget impact), and numerical verification.

Each analysis runs its scenarios through `runner.ScenarioRunner`, and returns a result object.
"""
