"""Maps of the effects, the events, the spillover and the schedule."""

from importlib.util import find_spec
from numbers import Integral
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import (
    BoundaryNorm,
    Colormap,
    LinearSegmentedColormap,
    ListedColormap,
    to_hex,
    to_rgba,
)
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Patch

from geocausal.core.estimands.measure import headline
from geocausal.core.runtime import Array
from geocausal.errors import InputError, require_choice, silenced
from geocausal.files.writing.styles import NEGLIGIBLE_WIDTH, colour_limit
from geocausal.plots import canvas
from geocausal.plots.basemap import DIVERGING, Basemap, anchors
from geocausal.results.bootstrap import Bootstrap
from geocausal.results.tables import cell_table
from geocausal.study.geometry.partition import Partition
from geocausal.study.study import Study

Effect: TypeAlias = Literal["effect", "pct", "per_area", "ite", "spill_in", "spill_out"]
_MOST_DATES_NAMED = 14
#: Lines join the cells of a block that has no more than this.
_LARGEST_JOINED = 6
#: The title of each column that can be mapped.
EFFECTS = {
    "effect": "Effect of the policy on each cell",
    "pct": "Effect of the policy on each cell, in per cent",
    "per_area": "Effect of the policy on each cell, for its area",
    "ite": "Effect of treating each cell on itself",
    "spill_in": "Spillover into each cell from the treated ones",
    "spill_out": "Spillover from treating each cell, to all others",
}
_CONTROL_TO_TREATED = LinearSegmentedColormap.from_list(
    "control to treated", [canvas.CONTROL, "#bdbdbd", canvas.TREATED]
)
_WIDEST_ARROW = 3.5  # Points.
_LEAST_FLOW = 0.1  # Of the largest.
#: Leaflet draws coordinates with no CRS at one unit to the pixel, and does not zoom out further.
_PLAIN_EXTENT = 300


class Maps(canvas.Pictures):
    """The maps of ``fit.plot``."""

    def effects(
        self,
        column: Effect = "effect",
        *,
        bootstrap: Bootstrap | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Map the effect on each cell: blue for fewer events, and red for more.

        The treated area is outlined. In all but the two maps of spillover, which have no
        intervals, a cell is hatched if its 95% interval includes zero.

        Parameters
        ----------
        column : {"effect", "pct", "per_area", "ite", "spill_in", "spill_out"}, default "effect"
            A column of ``cells.ppcausal.effects``.
        bootstrap : Bootstrap, optional
            Take the intervals from ``fit.bootstrap()``, and not from the delta method.
        ax : Axes, optional

        Returns
        -------
        Axes

        Examples
        --------
        >>> ax = fit.plot.effects("spill_in")
        >>> ax.figure.savefig("spillover.png", dpi=200)
        """
        require_choice("column", column, EFFECTS)
        state = self._state
        study = state.study
        source = state if bootstrap is None else self._own(bootstrap).state
        with silenced():  # The picture gives the cause of whatever is not identified.
            table = cell_table(source).iloc[study.partition.rows]
        z = study.catalogue.setting.schedule
        if table[column].isna().all():
            cause = next(filter(None, state.obstacles(*headline(z), z.treating(False))), "")
            if cause:
                return canvas.notice(ax, title(study, column), f"This is not identified. {cause}")
        base = Basemap(study, ax, title(study, column))
        base.diverging(table[column].to_numpy(), unit(study, column))
        base.hatch(uncertain(table, column), "95% interval includes zero")
        timed = column == "pct" and len(study.catalogue.setting.schedule.dates) > 1
        notes = {
            "The fit DID NOT CONVERGE: do not rely on this map.": not state.converged,
            "A treated cell's change is for the time that it was treated.": timed,
        }
        return base.finish("\n".join(note for note, applies in notes.items() if applies))

    __call__ = effects

    def events(
        self, column: Literal["p_treated", "p_backgr"] = "p_treated", *, ax: Axes | None = None
    ) -> Axes:
        """Map the events after treatment, or an even sample of 50,000, coloured by probability.

        Parameters
        ----------
        column : {"p_treated", "p_backgr"}, default "p_treated"
            The probability that an event is of the treated process, or that nothing triggered it.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        state = self._state
        require_choice("column", column, ("p_treated", "p_backgr"))
        state.study.require_single_events("A map of the events")
        catalogue = state.study.catalogue
        optimum = state.solution.optimum
        colours: Colormap | str
        if column == "p_treated":
            values = optimum.p_treated
            colours = _CONTROL_TO_TREATED
            meaning = "of the treated process"
        else:
            values = optimum.p_background
            colours = "viridis_r"
            meaning = "that nothing triggered it"
        after = slice(catalogue.first_post, None)
        base = Basemap(state.study, ax, "Events after treatment")
        base.land()
        dots = base.points(
            catalogue.xy[after], "events", values[after], cmap=colours, vmin=0, vmax=1
        )
        base.colour_bar(dots, f"Probability {meaning}")
        return base.finish()

    def spillover(self, *, n: int = 100, ax: Axes | None = None) -> Axes:
        """Draw arrows from treated cells to the other cells whose counts they change.

        Parameters
        ----------
        n : int, default 100
            The most arrows to draw. Flows under a tenth of the largest are left out, and
            the map zooms to the rest.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        state = self._state
        if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
            raise InputError(f"n is the number of arrows, a whole number from 1 up, not {n!r}.")
        schedule = state.study.catalogue.setting.schedule
        if cause := next(filter(None, state.obstacles(schedule, schedule.treating(False))), ""):
            return canvas.notice(ax, "Spillover", f"This is not identified. {cause}")
        source, target, change = state.measure.changes(schedule)
        treated = schedule.treated
        flow = change.value
        flows = np.flatnonzero(treated[source] & (source != target) & (flow != 0))
        shown = flows[np.argsort(-np.abs(flow[flows]), kind="stable")[:n]]
        shown = shown[np.abs(flow[shown]) >= _LEAST_FLOW * np.abs(flow[shown]).max(initial=0)]

        focus = np.union1d(source[shown], target[shown]) if len(shown) else None
        base = Basemap(state.study, ax, "Spillover from the treated cells", focus)
        base.land()
        if not len(shown):
            return base.finish("No spillover: in this fit, treating a cell changes no other.")
        centres = anchors(state.study)
        largest = abs(flow[shown[0]])
        for k in shown:
            width = max(_WIDEST_ARROW * abs(flow[k]) / largest, 0.4)
            colour = canvas.BLUE if flow[k] < 0 else canvas.VERMILION
            base.ax.add_artist(_arrow(centres[source[k]], centres[target[k]], width, colour))
        for sign, colour, word in ((-1, canvas.BLUE, "fewer"), (1, canvas.VERMILION, "more")):
            most = (sign * flow[shown]).max()
            if most > 0:
                label = f"{canvas.number(float(f'{most:.2g}'))} {word} events at the tip"
                width = max(_WIDEST_ARROW * most / largest, 0.4)
                base.key(Line2D([], [], color=colour, lw=width, solid_capstyle="butt", label=label))
        if len(shown) == len(flows):
            return base.finish()
        share = np.abs(flow[shown]).sum() / np.abs(flow[flows]).sum()
        return base.finish(
            f"The largest {len(shown):,} flows, which carry {share:.0%} of the spillover."
        )

    def schedule(self, *, ax: Axes | None = None) -> Axes:
        """Map the date on which each cell's treatment started.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        study = self._state.study
        z = study.catalogue.setting.schedule
        starts = np.unique(z.start[z.treated])
        cohort = np.ma.masked_array(np.searchsorted(starts, z.start), ~z.treated)
        colours = ListedColormap(colormaps["viridis"](np.linspace(0.3, 0.95, len(starts))))
        base = Basemap(study, ax, "When treatment started")
        base.land()
        layer = base.colour(
            cohort, colours, BoundaryNorm(np.arange(len(starts) + 1) - 0.5, len(starts))
        )
        named = canvas.thinned(len(starts), _MOST_DATES_NAMED)
        bar = base.colour_bar(layer, "Start", ticks=named)
        bar.set_ticklabels([study.clock.text(start) for start in starts[named]])
        bar.minorticks_off()
        return base.finish()

    def controls(self, *, ax: Axes | None = None) -> Axes:
        """Map the treated cells, and the untreated ones with which they are compared.

        Lines join the cells of each block, if blocks are small.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        study = self._state.study
        setting = study.catalogue.setting
        roles = {"Treated": to_rgba(canvas.TREATED, 0.6), "Control": to_rgba(canvas.CONTROL, 0.6)}
        role = np.ma.masked_array(~setting.treated * 1, ~(setting.treated | setting.compared))
        base = Basemap(study, ax, "The cells that are compared")
        base.land()
        base.colour(role, ListedColormap(list(roles.values())), BoundaryNorm([-0.5, 0.5, 1.5], 2))
        for label, colour in roles.items():
            base.key(Patch(label=label, facecolor=colour))
        if setting.blocks is not None:
            block = setting.blocks.block
            first_treated = np.zeros(block.max() + 1, int)
            first_treated[block[setting.treated]] = np.flatnonzero(setting.treated)
            is_joined = setting.compared & (np.bincount(block)[block] <= _LARGEST_JOINED)
            places = anchors(study)
            lines = np.stack([places, places[first_treated[block]]], axis=1)[is_joined]
            style: dict[str, Any] = {"color": canvas.INK, "lw": 0.4, "alpha": 0.5, "zorder": 3}
            base.ax.add_collection(LineCollection(list(lines), **style), autolim=False)
        return base.finish()

    def explore(self, column: Effect = "effect", **options: Any) -> Any:
        """Return the effect map as an interactive map. This needs ``geocausal[explore]``.

        Parameters
        ----------
        column : {"effect", "pct", "per_area", "ite", "spill_in", "spill_out"}, default "effect"
            As in `effects`.
        **options
            For `geopandas.GeoDataFrame.explore`, such as ``tiles=None`` or ``m=``.

        Returns
        -------
        folium.Map
            The browser that shows it fetches Leaflet and the tiles.
        """
        state = self._state
        require_choice("column", column, EFFECTS)
        state.study.partition.require_map("This picture")
        if not (find_spec("folium") and find_spec("mapclassify")):
            raise ImportError(
                "The interactive map needs folium and mapclassify: pip install folium mapclassify."
            )
        from branca.colormap import LinearColormap

        partition = state.study.partition
        table = cell_table(state).iloc[partition.rows].reset_index(drop=True)
        values = table[column].to_numpy()
        limit = colour_limit(values) or 1.0
        tooltip = {
            "Cell": [_as_text(name) for name in partition.names],
            "Treated": np.where(table["treated"], "yes", "no"),
            "Events seen": [f"{count:,.0f}" for count in table["n_obs"]],
            "Expected with the policy": table["e_obs"].map(canvas.number),
            "Expected without it": table["e_none"].map(canvas.number),
            title(state.study, column): table[column].map(canvas.number),
        }
        if f"{column}_lo" in table:
            lower, upper = (table[f"{column}_{end}"].map(canvas.number) for end in ("lo", "hi"))
            tooltip["95% interval"] = lower + " to " + upper
        colours = [to_hex(c) for c in DIVERGING(0.5 + np.nan_to_num(values) / (2 * limit))]
        cells = GeoDataFrame({**tooltip, "colour": colours}, geometry=_geometry(partition))

        def outline(feature: dict[str, Any]) -> dict[str, Any]:
            treated = feature["properties"]["Treated"] == "yes"
            return (
                {"color": canvas.INK, "weight": 2}
                if treated
                else {"color": canvas.GREY, "weight": 0.5}
            )

        style = {"fillOpacity": 0.8, "style_function": outline, **options.get("style_kwds", {})}
        defaults = {
            "color": "colour",
            "tooltip": list(tooltip),
            "control_scale": partition.plane.on_earth,
        }
        web_map = cells.sort_values("Treated", kind="stable").explore(
            **defaults | options | {"style_kwds": style}
        )
        scale = [to_hex(colour) for colour in DIVERGING(np.linspace(0, 1, 11))]
        LinearColormap(scale, vmin=-limit, vmax=limit, caption=unit(state.study, column)).add_to(
            web_map
        )
        return web_map


def title(study: Study, column: str) -> str:
    """Name a column of the cells' effects."""
    if study.catalogue.setting.schedule.throughout:
        return EFFECTS[column].replace("the policy", "a tenth less dose")
    return EFFECTS[column]


def unit(study: Study, column: str) -> str:
    """Say what a column of the cells' effects measures."""
    units = {"pct": " (%)", "per_area": f" per {canvas.area_unit(study)}"}
    return f"Change in expected {study.counted}" + units.get(column, "")


def uncertain(table: pd.DataFrame, column: str) -> Array:
    """Tell which cells' intervals include zero, and more than what would be drawn as zero."""
    if column == "per_area":
        column = "effect"
    if f"{column}_lo" not in table:
        return np.zeros(len(table), bool)
    lower = table[f"{column}_lo"].to_numpy()
    upper = table[f"{column}_hi"].to_numpy()
    negligible = upper - lower <= NEGLIGIBLE_WIDTH * table[column].abs().max()
    return ~((lower > 0) | (upper < 0) | negligible)


def _arrow(start: Array, end: Array, width: float, colour: str) -> FancyArrowPatch:
    """Bend to one side, so that flows in opposite directions stay apart."""
    head = 3 + 1.4 * width
    return FancyArrowPatch(
        tuple(start),
        tuple(end),
        arrowstyle=f"simple,tail_width={width},head_width={head},head_length={head}",
        connectionstyle="arc3,rad=0.2",
        shrinkA=1,
        shrinkB=2,
        facecolor=colour,
        edgecolor="white",
        linewidth=0.25,
        zorder=5,
        gid="flow",
    )


def _geometry(partition: Partition) -> GeoSeries:
    if partition.plane.on_earth:
        return partition.plane.unproject(partition.polygons, 4326)
    low, high = np.reshape(partition.window.bounds, (2, 2))
    scale = _PLAIN_EXTENT / (high - low).max()
    return GeoSeries(shapely.transform(partition.polygons, lambda xy: (xy - low) * scale))


def _as_text(name: object) -> str:
    """Escape all punctuation, since a tooltip passes through Jinja, JavaScript and HTML."""
    return "".join(c if c.isalnum() or c == " " else f"&#{ord(c)};" for c in str(name))
