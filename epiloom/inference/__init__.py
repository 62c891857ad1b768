"""Bayesian calibration: fits a spec's params to its observations.

`fit` runs a calibration, and `posterior` holds its result. Only sampling needs the optional dependencies
`epiloom[fit]`, which are imported when a fit starts.
"""
