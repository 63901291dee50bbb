"""The data of the Oklahoma study."""

from geocausal.datasets.oklahoma import OklahomaData, fetch_oklahoma, oklahoma_counties

__all__ = ["OklahomaData", "fetch_oklahoma", "oklahoma_counties"]
