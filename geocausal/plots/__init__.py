"""Pictures of a fit, as ``fit.plot``."""

from geocausal.plots.charts import Charts
from geocausal.plots.course import CoursePictures
from geocausal.plots.maps import Maps
from geocausal.plots.model import ModelPictures

__all__ = ["Plots"]


class Plots(Maps, CoursePictures, Charts, ModelPictures):
    """Pictures of a fit, from ``fit.plot``. Calling it draws `effects`.

    Each method draws on the matplotlib axes ``ax``, or else on a new figure, and returns the axes.
    """

    def __repr__(self) -> str:
        names = ", ".join(f"{name}()" for name in dir(self) if not name.startswith("_"))
        return f"<Pictures of a fit. Call it for the effect map, or call one of {names}>"
