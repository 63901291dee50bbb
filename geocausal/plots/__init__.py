"""Pictures of a fit."""

from geocausal.plots.plots import Plots

__all__ = ["Plots"]
