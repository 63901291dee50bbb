"""The data of the Oklahoma study."""

from geocausal.datasets.oklahoma import oklahoma_counties

__all__ = ["oklahoma_counties"]
