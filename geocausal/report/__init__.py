"""A self-contained page on a fit, for readers who did not make it."""

from geocausal.report.page import write_report

__all__ = ["write_report"]
