"""Cost-effectiveness analysis on plain tables of costs and effects, which may come from any model."""

from epiloom.economics.ceac_voi import ProbabilisticAnalysis
from epiloom.economics.icers import frontier, net_benefit, pairwise

__all__ = ["ProbabilisticAnalysis", "frontier", "net_benefit", "pairwise"]
