"""What all pictures share: axes, colours, legends and text."""

import os
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Final

import numpy as np
import pandas as pd
from matplotlib import dates, font_manager, rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter
from matplotlib.transforms import offset_copy

from geocausal.core.runtime import Array
from geocausal.errors import InputError
from geocausal.results.bootstrap import Bootstrap
from geocausal.results.state import FitState
from geocausal.study.study import Study
from geocausal.study.time.clock import Clock

#: Blue and vermilion of Okabe and Ito's palette, which colour-blind readers tell apart.
BLUE, VERMILION = "#0072b2", "#d55e00"
CONTROL = BLUE
TREATED = VERMILION
INK, GREY, LAND = "#1a1a1a", "#8c8c8c", "#f4f4f2"
#: The opacity of intervals.
PALE = 0.18

WIDTH = 6.8
CHART_SIZE = (WIDTH, 4.4)
#: The letters in a line of a note under a picture.
NOTE_WIDTH = 80
LAYOUT: Final = "compressed"
#: More dates than this are marked on the axis alone.
_MOST_RULES = 6
_MOST_COLUMNS = 3


class Pictures:
    """The base of each group of pictures in ``fit.plot``."""

    def __init__(self, state: FitState) -> None:
        self._state = state
        self._study = state.study
        self._setting = state.study.catalogue.setting
        self._schedule = self._setting.schedule

    def _own(self, bootstrap: object) -> Bootstrap:
        if not isinstance(bootstrap, Bootstrap):
            raise InputError(
                f"bootstrap must be the result of fit.bootstrap(), not {type(bootstrap).__name__}."
            )
        mine = self._state
        other = bootstrap.state.fit
        same_events = np.array_equal(mine.study.catalogue.t, other.study.catalogue.t)
        if not (same_events and mine.solution.theta.values == other.solution.theta.values):
            raise InputError("This bootstrap is of another fit. Draw it with that fit's plot.")
        return bootstrap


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


def chart(
    ax: Axes | None, title: str, x: str, y: str, size: tuple[float, float] = CHART_SIZE
) -> Axes:
    """Return labelled axes for a picture that is not a map."""
    ax = axes(ax, size)
    ax.set_title(title)
    ax.set_xlabel(x, **as_text(x))
    ax.set_ylabel(y, **as_text(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def band(
    ax: Axes, x: Any, low: Any, high: Any, colour: str, label: str = "", alpha: float = PALE
) -> None:
    """Shade an interval along a line."""
    ax.fill_between(x, low, high, color=colour, alpha=alpha, linewidth=0, label=label or None)


def level(ax: Axes, y: float = 0.0, color: str = INK, **style: Any) -> None:
    """Draw a thin line across the axes."""
    ax.axhline(y, color=color, linewidth=0.8, **style)


def notice(ax: Axes | None, title: str, text: str) -> Axes:
    """Say, in place of a picture, why there is nothing to draw."""
    text = textwrap.fill(text, 56)
    ax = axes(ax, (WIDTH, 1.4 + 0.2 * text.count("\n")))
    ax.set_title(title)
    ax.set_axis_off()
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    return ax


def as_text(text: str) -> dict[str, Any]:
    """Return the properties that draw a user's words as they are, in a font that has them."""
    families = list(rcParams["font.family"])

    def lacking(path: str, letters: set[str]) -> set[str]:
        font = font_manager.get_font(path)
        return {letter for letter in letters if not font.get_char_index(ord(letter))}

    missing = lacking(font_manager.findfont(font_manager.FontProperties()), set(text) - {"\n"})
    for entry in font_manager.fontManager.ttflist if missing else ():
        if "Last Resort" not in entry.name and os.path.exists(entry.fname):
            left = lacking(entry.fname, missing)
            if left != missing:
                families.append(entry.name)
            if not (missing := left):
                break
    return {"parse_math": False, "usetex": False, "fontfamily": families}


def legend_below(
    ax: Axes,
    handles: Sequence[Artist] | None = None,
    *,
    note: str = "",
    columns: int = _MOST_COLUMNS,
) -> None:
    """Put a legend under the axes and their labels, where it hides nothing."""
    figure: Any = ax.figure
    drop = (3.4 if ax.get_xlabel() else 2.0) * rcParams["font.size"] if ax.axison else 0
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    rows = max(-(-len(handles) // columns), 1)
    ax.legend(
        handles=handles,
        title=note or None,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=offset_copy(ax.transAxes, figure.figure, y=-drop, units="points"),
        ncols=max(-(-len(handles) // rows), 1),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.5,
    ).get_title().set_multialignment("center")


def times(clock: Clock, elapsed: Any) -> Array:
    """Return the core's times for an axis."""
    return wall_times(clock.times(elapsed))


def wall_times(values: pd.Index | pd.Series) -> Array:
    """Return times for an axis: numbers, or what a clock in their zone reads."""
    index = pd.Index(values)
    return (index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index).to_numpy()


def time_axis(ax: Axes, study: Study) -> None:
    """Label the horizontal axis with the study's times, and mark where treatment starts or ends."""
    clock = study.clock
    setting = study.catalogue.setting
    z = setting.schedule
    limits = ax.get_xlim()
    given = z.treated[:, None] & (z.ends > z.starts)
    marks = () if z.throughout else ((z.starts, "^", "starts"), (z.ends, "v", "ends"))
    for changes, marker, verb in marks:
        when = times(clock, np.unique(changes[given & (changes < setting.end)]))
        if len(when):
            place: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "gid": verb}
            style: dict[str, Any] = {"color": INK, "ms": 5, "mew": 0, "clip_on": False, "zorder": 4}
            ax.plot(when, np.zeros(len(when)), marker, label=f"Treatment {verb}", **style, **place)
        if 0 < len(when) <= _MOST_RULES:
            ax.vlines(when, 0, 1, GREY, ":", lw=0.8, zorder=0, transform=place["transform"])
    ax.set_xlim(limits)
    if clock.dated:
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    zone = getattr(clock.origin, "tz", None)
    ax.set_xlabel(("Date" if clock.dated else "Time") + (f" ({zone})" if zone else ""))


def name_ticks(set_ticks: Callable[..., Any], names: Iterable[str], width: int) -> None:
    """Label the positions from 0 up with a user's names, each in two lines at most."""
    labels = [textwrap.fill(name, width, max_lines=2, placeholder="…") for name in names]
    set_ticks(range(len(labels)), labels, **as_text("".join(labels)))


def thinned(count: int, most: int) -> Array:
    """Return evenly spaced positions, the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def number(value: float) -> str:
    """Write a number briefly, with thousands apart and a true minus sign."""
    text = f"{value:z,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:z.4g}"
    return text.replace("-", "−")


def p_value(value: float) -> str:
    """Write a p-value."""
    return "p ≤ 0.001" if value <= 0.001 else f"p = {value:.2g}"


def plain_numbers() -> FuncFormatter:
    """Return a formatter of ticks that uses no offset and no powers of ten."""
    return FuncFormatter(lambda value, _: number(value))


def length_unit(study: Study) -> str:
    """Name the unit of distance."""
    return "km" if study.partition.plane.wkt else "map units"


def area_unit(study: Study) -> str:
    """Name the unit of area, to follow "per"."""
    return "km²" if study.partition.plane.wkt else "unit area"


def time_unit(study: Study) -> str:
    """Name the unit of time, to follow "per"."""
    return "day" if study.clock.dated else "unit time"
