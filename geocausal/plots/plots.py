"""The pictures that a fit offers, as ``fit.plot``."""

from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from geocausal.plots import maps

if TYPE_CHECKING:
    from geocausal.fit import Fit


class Plots:
    """Pictures of a fit. Each takes ``ax=`` and returns it; without one it makes a figure."""

    def __init__(self, fit: "Fit") -> None:
        self._fit = fit

    def effects(self, column: str = "effect", *, ax: Axes | None = None) -> Axes:
        """Map the effect on each cell."""
        return maps.effects(self._fit, column, ax)

    __call__ = effects
