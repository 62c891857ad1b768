"""One self-contained page of HTML, for a reader who does not code."""

from epiloom.report.page import SUFFIXES, report

__all__ = ["SUFFIXES", "report"]
