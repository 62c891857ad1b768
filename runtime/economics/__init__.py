"""Health economics on plain tables of costs and effects. Nothing here knows a model."""

from epiloom.runtime.economics.decision import frontier, net_benefit, pairwise
from epiloom.runtime.economics.uncertainty import ProbabilisticAnalysis

__all__ = ["ProbabilisticAnalysis", "frontier", "net_benefit", "pairwise"]
