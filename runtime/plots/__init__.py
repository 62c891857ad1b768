"""Figures of results and decisions. Each is a matplotlib `Figure`, made without global state."""

from epiloom.runtime.plots.decisions import (
    acceptability,
    expected_loss,
    frontier,
    plane,
    value_of_information,
)
from epiloom.runtime.plots.sensitivity import heat_map, tornado
from epiloom.runtime.plots.style import SUFFIXES, save_figure
from epiloom.runtime.plots.trajectories import curves

__all__ = [
    "SUFFIXES",
    "acceptability",
    "curves",
    "expected_loss",
    "frontier",
    "heat_map",
    "plane",
    "save_figure",
    "tornado",
    "value_of_information",
]
