"""The report: one self-contained HTML page of a model's results, for a reader who does not write code."""

from epiloom.report.page import SUFFIXES, report

__all__ = ["SUFFIXES", "report"]
