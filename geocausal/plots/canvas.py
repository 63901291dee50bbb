"""What all pictures share: axes, colours, legends and text."""

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter
from matplotlib.transforms import offset_copy

from geocausal.errors import InputError
from geocausal.study.study import Study

#: Blue, vermilion and green of Okabe and Ito's palette, which colour-blind readers tell apart.
BLUE, VERMILION, GREEN = "#0072b2", "#d55e00", "#009e73"
CONTROL, TREATED = BLUE, VERMILION
INK, GREY, LAND = "#1a1a1a", "#8c8c8c", "#f4f4f2"

WIDTH = 6.8
CHART_SIZE = (WIDTH, 4.2)
LAYOUT = "compressed"


def axes(ax: Axes | None, size: tuple[float, float] = CHART_SIZE) -> Axes:
    """Return the user's axes, or those of a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout=LAYOUT)[1]
    if not isinstance(ax, Axes):
        raise InputError(
            f"ax must be one matplotlib Axes, not a {type(ax).__name__}. If plt.subplots() gave "
            "you several, pass one of them."
        )
    return ax


def chart(ax: Axes | None, title: str, x: str, y: str) -> Axes:
    """Return labelled axes for a picture that is not a map."""
    ax = axes(ax)
    ax.set_title(title, parse_math=False)
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_below(ax: Axes, handles: Sequence[Artist], *, drop: float = 0, columns: int = 2) -> None:
    """Put a legend ``drop`` points under the axes, where it hides nothing."""
    figure: Any = ax.figure
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=offset_copy(ax.transAxes, figure.figure, y=-drop, units="points"),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.5,
    )


def number(value: float) -> str:
    """Write a number briefly, with thousands apart and a true minus sign."""
    text = f"{value:z,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:z.4g}"
    return text.replace("-", "−")


def plain_numbers() -> FuncFormatter:
    """Return a formatter of ticks that uses no offset and no powers of ten."""
    return FuncFormatter(lambda value, _: number(value))


def length_unit(study: Study) -> str:
    """Name the unit of distance."""
    return "km" if study.partition.plane.wkt else "map units"
