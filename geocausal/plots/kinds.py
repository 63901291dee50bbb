"""The picture of which kinds of event trigger which."""

import textwrap

import numpy as np
from matplotlib.axes import Axes

from geocausal.core.models.kinds import entry_names
from geocausal.errors import InputError
from geocausal.plots import canvas
from geocausal.results.groups import kind_matrix, kinds_of
from geocausal.results.state import FitState
from geocausal.results.tables import parameter_table

_LABEL_WIDTH = 14
#: With more kinds than this, a square has no room for its interval.
_MOST_WITH_INTERVALS = 5


def matrix(state: FitState, ax: Axes | None) -> Axes:
    """Draw `Plots.kind_matrix`."""
    kinds = kinds_of(state)
    if not state.model.channels:
        raise InputError("In this model no event triggers another, so there is nothing to draw.")
    children = kind_matrix(state).to_numpy()
    ax = canvas.axes(ax, (canvas.WIDTH, 4.2))
    canvas.chart(ax, "Children of an untreated event", "Kind of child", "Kind of parent")
    ax.grid(visible=False)
    darkest = max(children.max(), 0.1)
    ax.imshow(children, cmap="Blues", vmin=0, vmax=darkest, aspect="auto")

    params = parameter_table(state)
    for child, row in enumerate(entry_names(kinds)):
        for parent, name in enumerate(row):
            value, _, lower, upper = params.loc[name]
            text = f"{value:.2f}"
            if len(row) <= _MOST_WITH_INTERVALS and np.isfinite(lower):
                text += f"\n({lower:.2f} to {upper:.2f})"
            colour = "white" if value > 0.6 * darkest else canvas.INK
            ax.text(child, parent, text, ha="center", va="center", color=colour, fontsize=8)

    labels = [
        textwrap.fill(str(name), _LABEL_WIDTH, max_lines=2, placeholder="…") for name in kinds.names
    ]
    for set_ticks in (ax.set_xticks, ax.set_yticks):
        set_ticks(range(len(labels)), labels, **canvas.as_text("".join(labels)))
    return ax
