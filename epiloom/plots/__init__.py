"""Figures of results and of economic analyses. Each is a matplotlib `Figure`, made without pyplot's global state."""

from epiloom.plots.cea import (
    acceptability,
    decision_sheet,
    expected_loss,
    frontier,
    frontiers,
    plane,
    value_of_information,
)
from epiloom.plots.dsa import responses, tornado
from epiloom.plots.style import SUFFIXES, save_figure
from epiloom.plots.sweep import heat_map, heat_maps
from epiloom.plots.trajectories import curves

__all__ = [
    "SUFFIXES",
    "acceptability",
    "curves",
    "decision_sheet",
    "expected_loss",
    "frontier",
    "frontiers",
    "heat_map",
    "heat_maps",
    "plane",
    "responses",
    "save_figure",
    "tornado",
    "value_of_information",
]
