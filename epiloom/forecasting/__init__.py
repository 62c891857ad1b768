"""Fits that use no data after a date, forecasts from them, and back-tests of those forecasts."""
