"""Checks of a fit: the measurements, and what they mean in plain words."""

from geocausal.diagnostics.checks import Checks
from geocausal.diagnostics.findings import Diagnosis, Finding
from geocausal.diagnostics.verdict import diagnose

__all__ = ["Checks", "Diagnosis", "Finding", "diagnose"]
