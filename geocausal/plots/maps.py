"""Maps of the effects, the events, the spillover and the schedule.

They are drawn on the study's own plane, so that shapes and distances are true.
"""

from collections.abc import Sequence
from functools import cached_property
from importlib.util import find_spec
from itertools import compress
from numbers import Integral
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import (
    BoundaryNorm,
    Colormap,
    LinearSegmentedColormap,
    ListedColormap,
    Normalize,
    to_hex,
    to_rgba,
)
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Patch
from matplotlib.path import Path
from matplotlib.transforms import Bbox, TransformedBbox

from geocausal.core.data.shapes import Shapes
from geocausal.core.estimands.measure import headline
from geocausal.core.runtime import Array
from geocausal.errors import InputError, require_choice, silenced
from geocausal.files.styles import MOST_DOTTED, NEGLIGIBLE_WIDTH, anchors, colour_limit
from geocausal.plots import canvas
from geocausal.results.bootstrap import Bootstrap
from geocausal.results.description import question
from geocausal.results.state import Evaluator, once_per_fit
from geocausal.results.tables import cell_table
from geocausal.study.geometry.partition import Partition
from geocausal.study.rings import RING_COLUMNS, ring_numbers
from geocausal.study.study import Study
from geocausal.study.surface import as_shapes

Effect: TypeAlias = Literal["effect", "pct", "per_area", "ite", "spill_in", "spill_out"]
_MOST_DATES_NAMED = 14
#: Lines join the cells of a block that has no more than this.
_LARGEST_JOINED = 6
#: The title of each column that can be mapped.
_EFFECTS = {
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
#: Blue for fewer events and red for more.
_DIVERGING = ListedColormap(colormaps["RdBu_r"](np.linspace(0.1, 0.9, 255)))
_HATCH: dict[str, Any] = {"hatch": "////", "facecolor": "none", "edgecolor": "#00000073", "lw": 0}
_MOST_VECTOR_SHAPES = 2000
_MOST_POINTS = 50_000
_STRIP = 0.055  # Of the width.
#: A zone is drawn with this radius, as a share of the width, and a ring this share as wide again.
_VISIBLE, _RING_WIDTH = 0.008, 0.6
_ABOVE_BORDERS = 5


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
        require_choice("column", column, _EFFECTS)
        state = self._state
        study = self._study
        z = self._schedule
        if bootstrap is None:
            table = cell_effects(state)
        else:
            table = _cell_effects(self._own(bootstrap).state)
        if table[column].isna().all():
            cause = next(filter(None, state.obstacles(*headline(z), z.treating(False))), "")
            if cause:
                return canvas.notice(ax, _title(study, column), f"This is not identified. {cause}")
        base = Basemap(study, ax, _title(study, column))
        base.diverging(table[column].to_numpy(), _unit(study, column))
        base.hatch(uncertain(table, column), "95% interval includes zero")
        timed = column == "pct" and len(z.dates) > 1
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
        values, colours, meaning = {
            "p_treated": (optimum.p_treated, _CONTROL_TO_TREATED, "of the treated process"),
            "p_backgr": (optimum.p_background, colormaps["viridis_r"], "that nothing triggered it"),
        }[column]
        after = slice(catalogue.first_post, None)
        base = Basemap(state.study, ax, "Events after treatment", land=True)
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
        schedule = self._schedule
        if cause := next(filter(None, state.obstacles(schedule, schedule.treating(False))), ""):
            return canvas.notice(ax, "Spillover", f"This is not identified. {cause}")
        source, target, change = state.measure.changes(schedule)
        flow = change.value
        flows = np.flatnonzero(schedule.treated[source] & (source != target) & (flow != 0))
        shown = flows[np.argsort(-np.abs(flow[flows]), kind="stable")[:n]]
        shown = shown[np.abs(flow[shown]) >= _LEAST_FLOW * np.abs(flow[shown]).max(initial=0)]

        focus = np.union1d(source[shown], target[shown]) if len(shown) else None
        base = Basemap(state.study, ax, "Spillover from the treated cells", land=True, focus=focus)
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
        study = self._study
        z = self._schedule
        starts = np.unique(z.start[z.treated])
        cohort = np.ma.masked_array(np.searchsorted(starts, z.start), ~z.treated)
        colours = ListedColormap(colormaps["viridis"](np.linspace(0.3, 0.95, len(starts))))
        base = Basemap(study, ax, "When treatment started", land=True)
        steps = BoundaryNorm(np.arange(len(starts) + 1) - 0.5, len(starts))
        layer = base.colour(cohort, colours, steps)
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
        study = self._study
        setting = self._setting
        roles = {"Treated": to_rgba(canvas.TREATED, 0.6), "Control": to_rgba(canvas.CONTROL, 0.6)}
        role = np.ma.masked_array(~setting.treated * 1, ~(setting.treated | setting.compared))
        base = Basemap(study, ax, "The cells that are compared", land=True)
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
        require_choice("column", column, _EFFECTS)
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
            _title(state.study, column): table[column].map(canvas.number),
        }
        if f"{column}_lo" in table:
            lower, upper = (table[f"{column}_{end}"].map(canvas.number) for end in ("lo", "hi"))
            tooltip["95% interval"] = lower + " to " + upper
        colours = [to_hex(c) for c in _DIVERGING(0.5 + np.nan_to_num(values) / (2 * limit))]
        cells = GeoDataFrame({**tooltip, "colour": colours}, geometry=_geometry(partition))

        def outline(feature: dict[str, Any]) -> dict[str, Any]:
            if feature["properties"]["Treated"] == "yes":
                return {"color": canvas.INK, "weight": 2}
            return {"color": canvas.GREY, "weight": 0.5}

        style = {"fillOpacity": 0.8, "style_function": outline, **options.get("style_kwds", {})}
        on_earth = partition.plane.on_earth
        defaults = {"color": "colour", "tooltip": list(tooltip), "control_scale": on_earth}
        options = defaults | options | {"style_kwds": style}
        web_map = cells.sort_values("Treated", kind="stable").explore(**options)
        scale = [to_hex(colour) for colour in _DIVERGING(np.linspace(0, 1, 11))]
        caption = _unit(state.study, column)
        LinearColormap(scale, vmin=-limit, vmax=limit, caption=caption).add_to(web_map)
        return web_map


def _cell_effects(state: Evaluator) -> pd.DataFrame:
    """Return the table of effects in the order of the study's cells."""
    with silenced():  # A picture gives the cause of whatever is not identified.
        return cell_table(state).iloc[state.study.partition.rows]


cell_effects = once_per_fit(_cell_effects)


def _title(study: Study, column: str) -> str:
    """Name a column of the cells' effects."""
    return _EFFECTS[column].replace("the policy", question(study).subject)


def _unit(study: Study, column: str) -> str:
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


def _frame(study: Study, focus: Array | None = None) -> tuple[float, float, float, float]:
    """Return a map's west, south, width and height, with a strip for the scale at the bottom.

    A ``focus`` on some cells zooms in if that gains much, and keeps the frame's shape.
    """
    west, south, east, north = study.partition.window.bounds
    width = 1.03 * max(east - west, 1.1 * (north - south))
    height = max(north - south, 0.3 * width) + 0.03 * width
    if focus is not None:
        box = shapely.total_bounds(study.partition.polygons[focus])
        zoom = 1.1 * max((box[2] - box[0]) / width, (box[3] - box[1]) / height)
        if zoom < 0.75:
            (west, south, east, north) = box
            width = zoom * width
            height = zoom * height
    strip = _STRIP * width
    return (west + east - width) / 2, (south + north - height) / 2 - strip, width, height + strip


def map_size(study: Study) -> tuple[float, float]:
    """Return a size of figure, in inches, that a map fills."""
    _, _, width, height = _frame(study)
    return canvas.WIDTH, min((canvas.WIDTH - 1.1) * height / width + 0.9, 6.2)


def _paths(shapes: Shapes) -> list[Path]:
    """Return one path for each shape, with its holes."""
    xy = shapes.xy
    first_vertex = shapes.first_vertex
    first_ring = shapes.first_ring
    codes = np.full(len(xy), Path.LINETO)
    codes[first_vertex[:-1]] = Path.MOVETO
    codes[first_vertex[1:] - 1] = Path.CLOSEPOLY
    cuts = first_vertex[first_ring[1:-1]]
    return [Path(*pair) for pair in zip(np.split(xy, cuts), np.split(codes, cuts), strict=True)]


class Basemap:
    """Axes that show the window with a scale, and perhaps as ``land``, for layers to draw on."""

    def __init__(
        self, study: Study, ax: Axes | None, title: str, *, land: bool = False, focus: Any = None
    ) -> None:
        study.partition.require_map("This picture")
        self.study = study
        self.ax = canvas.axes(ax, map_size(study))
        self._keys: list[Artist] = []
        #: Only maps of the cells get dots, which on others would pass for events.
        self._is_coloured = False
        #: Lines get thinner as cells get more numerous.
        self._weight = float(np.clip(12 / np.sqrt(len(study.partition)), 0.15, 1))
        west, south, self.width, height = _frame(study, focus)
        self.ax.set(xlim=(west, west + self.width), ylim=(south, south + height), aspect="equal")
        self.ax.set_title(title, parse_math=False)
        self.ax.set_axis_off()
        # Layers stop short of the scale's strip, which matters once the map is zoomed.
        corner = (0, _STRIP * self.width / height)
        size = (1, 1 - _STRIP * self.width / height)
        self._clip = TransformedBbox(Bbox.from_bounds(*corner, *size), self.ax.transAxes)
        self._scale_bar(west + 0.015 * self.width, south + 0.025 * self.width)
        if land:
            window = _paths(study.catalogue.setting.window)
            self._add(window, "land", facecolor=canvas.LAND, linewidth=0, zorder=0)

    @cached_property
    def _cells(self) -> list[Path]:
        return _paths(as_shapes(self.study.partition.polygons))

    @cached_property
    def _enlarged(self) -> list[tuple[Array, list[Path]]]:
        """The cells of sites that are too small to see, with larger shapes. Outer rings first."""
        study = self.study
        zones = is_zone(study)
        if not zones.any():
            return []
        cells = study.cells.iloc[study.partition.rows]
        ring = ring_numbers(cells)
        radius = cells["ring_to"].to_numpy(float, na_value=np.nan)
        # The more sites there are, the less room each has.
        least = self.width * min(_VISIBLE, 0.1 / np.sqrt(zones.sum()))
        if radius[zones].max() >= least / 2:
            return []
        growth = least * (1 + _RING_WIDTH * ring) - radius
        is_small = study.catalogue.setting.treated & (growth > 0)
        layers = []
        for number in np.unique(ring[is_small])[::-1]:
            own = np.flatnonzero(is_small & (ring == number))
            grown = shapely.buffer(study.partition.polygons[own], growth[own], quad_segs=4)
            layers.append((own, _paths(as_shapes(grown))))
        return layers

    def _add(self, shapes: Sequence[Path], gid: str, **style: Any) -> PathCollection:
        """Draw some shapes, as a layer that can be found by its ``gid``."""
        layer = PathCollection(shapes, gid=gid, **style)
        layer.set_rasterized(len(shapes) > _MOST_VECTOR_SHAPES)
        self.ax.add_collection(layer, autolim=False)
        layer.set_clip_box(self._clip)
        return layer

    def colour(self, values: Array, colours: Colormap, scale: Normalize) -> PathCollection:
        """Colour the cells by their values."""
        self._is_coloured = True
        shading: dict[str, Any] = {"cmap": colours, "norm": scale}
        layer = self._add(self._cells, "values", array=values, linewidth=0, **shading)
        shading |= {"edgecolor": canvas.INK, "linewidth": 0.3}
        for level, (cells, shapes) in enumerate(self._enlarged, _ABOVE_BORDERS):
            self._add(shapes, "sites", array=values[cells], zorder=level, **shading)
        return layer

    def diverging(self, values: Array, label: str, least: float = 0.0) -> None:
        """Colour the cells on a scale that is centred on zero."""
        limit = max(colour_limit(values), least) or 1.0
        layer = self.colour(values, _DIVERGING, Normalize(-limit, limit))
        is_passed = (np.abs(values) > limit).any()
        self.colour_bar(layer, label, extend="both" if is_passed else "neither")

    def points(
        self, xy: Array, what: str, values: Array | None = None, among: int = 0, **style: Any
    ) -> PathCollection:
        """Draw points, or an even sample. ``among`` counts those of all the layers."""
        total = max(among, len(xy), 1)
        rows = canvas.thinned(len(xy), round(_MOST_POINTS * len(xy) / total))
        count = f"{len(xy):,}" if len(rows) == len(xy) else f"{len(rows):,} of {len(xy):,}"
        if values is not None:
            style["c"] = values[rows]
        label = f"{count} {what}"
        colour = style.get("color", canvas.GREY)
        self.key(Line2D([], [], ls="", marker="o", ms=3.5, mew=0, color=colour, label=label))
        return self.ax.scatter(
            xy[rows, 0],
            xy[rows, 1],
            s=np.clip(300 / np.sqrt(total), 1, 16),
            linewidths=0,
            zorder=3,
            gid="points",
            rasterized=len(rows) > _MOST_VECTOR_SHAPES,
            **style,
        )

    def hatch(self, which: Array, label: str) -> None:
        """Hatch some cells."""
        if which.any():
            self._add([self._cells[k] for k in np.flatnonzero(which)], "uncertain", **_HATCH)
            for level, (cells, shapes) in enumerate(self._enlarged, _ABOVE_BORDERS):
                hatched = list(compress(shapes, which[cells]))
                self._add(hatched, "uncertain sites", zorder=level, **_HATCH)
            self.key(Patch(label=label, **_HATCH))

    def _borders(self) -> None:
        """Draw the cells' borders, and in black the outline of the treated area."""
        setting = self.study.catalogue.setting
        weight = self._weight
        faint: dict[str, Any] = {"facecolor": "none", "edgecolor": canvas.GREY, "zorder": 2}
        self._add(self._cells, "borders", linewidth=0.4 * weight**2, **faint)
        self._add(_paths(setting.window), "window", linewidth=0.6, **faint)
        if setting.schedule.throughout:
            return
        # The outline lies inside the area, or an untreated cell among treated ones would share it.
        cells = shapely.get_parts(shapely.union_all(self.study.partition.polygons[setting.treated]))
        weight = max(weight, 0.6)
        inset = np.minimum(0.003 * weight * self.width, 0.15 * np.sqrt(shapely.area(cells)))
        inner = shapely.buffer(shapely.simplify(cells, inset / 4), -inset, quad_segs=2)
        treated = _paths(as_shapes(np.where(shapely.is_empty(inner), cells, inner)))
        bold: dict[str, Any] = {"facecolor": "none", "edgecolor": canvas.INK}
        self._add(treated, "treated", linewidth=0.9 * weight, zorder=4, joinstyle="round", **bold)
        label = "Treated at some time" if len(setting.schedule.dates) > 1 else "Treated area"
        key: Artist = Patch(label=label, linewidth=0.9, **bold)
        if self._is_coloured and len(self.study.partition) <= MOST_DOTTED:
            x, y = anchors(self.study)[setting.treated].T
            dot: dict[str, Any] = {"color": canvas.INK, "marker": "o", "ms": 2.5, "mew": 0}
            self.ax.plot(x, y, ls="", zorder=4, gid="treated dots", **dot)
            key = Line2D([], [], label=f"{label} (outline and dots)", lw=0.9, **dot)
        self._keys.insert(0, key)
        if self._enlarged:
            if not self._is_coloured:
                _, zones = self._enlarged[-1]
                self._add(zones, "sites", linewidth=0.5, zorder=4, **bold)
            disc: dict[str, Any] = {"marker": "o", "mfc": "none", "mec": canvas.INK, "mew": 0.5}
            self._keys.insert(1, Line2D([], [], ls="", label="Sites, enlarged", **disc))

    def colour_bar(self, colours: ScalarMappable, label: str, **options: Any) -> Colorbar:
        """Explain a scale of colours."""
        options.setdefault("format", canvas.plain_numbers())
        bar = self.ax.figure.colorbar(
            colours, ax=self.ax, fraction=0.04, pad=0.02, shrink=0.85, aspect=22, **options
        )
        bar.set_label(label, fontsize="small")
        bar.ax.tick_params(labelsize="small")
        bar.ax.spines["outline"].set_linewidth(0.4)
        return bar

    def key(self, handle: Artist) -> None:
        """Add an entry to the legend."""
        self._keys.append(handle)

    def finish(self, note: str = "") -> Axes:
        """Draw the borders, and the legend under a note."""
        self._borders()
        if self._keys or note:
            canvas.legend_below(self.ax, self._keys, note=note)
        return self.ax

    def _scale_bar(self, x: float, y: float) -> None:
        power = 10 ** np.floor(np.log10(self.width / 4))
        length = max(step * power for step in (1, 2, 5) if step * power <= self.width / 3.99)
        self.ax.plot([x, x + length], [y, y], color=canvas.INK, lw=1, marker="|", ms=5, gid="scale")
        self.ax.annotate(
            f"{canvas.number(length)} {canvas.length_unit(self.study)}",
            (x + length, y),
            (5, 0),
            textcoords="offset points",
            va="center",
            fontsize="small",
        )


def is_zone(study: Study) -> Array:
    """Tell which cells are the treated zones of sites."""
    treated = study.catalogue.setting.treated
    if not {"site", *RING_COLUMNS} <= set(study.cells.columns):
        return np.zeros_like(treated)
    return treated & (ring_numbers(study.cells)[study.partition.rows] == 0)
