"""Pictures inside the page."""

import base64
import io
from collections.abc import Callable

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from geocausal.plots import canvas
from geocausal.report.markup import Html, tag

_DPI = 200


def figure(
    draw: Callable[..., Axes], caption: str, size: tuple[float, float] = canvas.CHART_SIZE
) -> Html:
    """Embed a picture, drawn without pyplot and whatever the user's style."""
    png = io.BytesIO()
    with matplotlib.style.context(["default", {"font.size": 11}]):
        sheet = Figure(figsize=size, layout=canvas.LAYOUT)
        title = draw(ax=sheet.subplots()).get_title()
        sheet.savefig(png, format="png", dpi=_DPI, bbox_inches="tight", metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    return tag("figure", tag("img", src=source, alt=title), tag("figcaption", caption))
