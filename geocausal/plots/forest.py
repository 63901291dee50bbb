"""The forest plot of the effects of some fits and of their groups."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from geocausal.diagnostics.explanation import WHOLE
from geocausal.errors import InputError
from geocausal.plots import canvas
from geocausal.results.groups import SLOPE

#: In inches.
_ROW_HEIGHT, _MARGINS = 0.38, 1.7
_LABEL_WIDTH = 36
#: The axis ends at this rise in per cent, or at half as much again as the largest estimate.
_LARGEST_RISE = 150.0
#: The prefix of each method's columns, with its place within a row and its style.
_METHODS: dict[str, tuple[float, dict[str, Any]]] = {
    "": (-0.14, {"color": canvas.TREATED, "marker": "o", "label": "geocausal"}),
    "did_": (0.14, {"color": canvas.GREY, "marker": "s", "label": "Difference-in-differences"}),
}


def size(rows: int) -> tuple[float, float]:
    """Return the size of a picture with so many rows."""
    return canvas.WIDTH, _MARGINS + _ROW_HEIGHT * rows


def forest(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw rows of `geocausal.effects_table`."""
    if table.empty or not {"fit", "by", "name", "pct", "pct_lo", "pct_hi"} <= set(table.columns):
        raise InputError("A table to draw must have rows, and the columns of effects_table().")
    table = table[(table["name"] != SLOPE) | table.get("effect", table["pct"]).notna()]
    ax = canvas.axes(ax, size(len(table)))
    canvas.chart(ax, "Effects, with 95% intervals", "Change in the treated cells (%)", "")
    ax.axvline(0, color=canvas.INK, lw=0.8)

    rows = np.arange(len(table))
    for prefix, (offset, style) in _METHODS.items():
        if f"{prefix}pct" in table and table[f"{prefix}pct"].notna().any():
            value, lower, upper = (table[f"{prefix}pct{end}"] for end in ("", "_lo", "_hi"))
            ax.hlines(rows + offset, lower, upper, style["color"], lw=1.6)
            ax.plot(value, rows + offset, ls="", ms=5, **style)

    note = ""
    limit = np.fmax(_LARGEST_RISE, 1.5 * table["pct"].max())
    if ax.get_xlim()[1] > limit:
        ax.set_xlim(-100, limit)
        note = "An interval that reaches the edge goes on beyond it."
    labels = [_label(row, table["fit"].nunique() > 1) for row in table.to_dict("records")]
    ax.set_yticks(rows, labels, **canvas.as_text("".join(labels)))
    ax.set_ylim(len(table) - 0.5, -0.5)
    canvas.legend_below(ax, note=note)
    return ax


def _label(row: dict[Any, Any], names_the_fit: bool) -> str:
    if row["by"] == WHOLE:
        text = str(row["fit"]) if names_the_fit else "In all"
    else:
        text = f"{row['fit']}: {row['name']}" if names_the_fit else str(row["name"])
    return textwrap.fill(text, _LABEL_WIDTH, max_lines=2, placeholder="…")
