"""The cells as a map, drawn on the study's own plane so that shapes and distances are true."""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.transforms import Bbox, TransformedBbox

from geocausal.core.data.shapes import Shapes
from geocausal.core.runtime import Array
from geocausal.files.writing.styles import MOST_DOTTED, colour_limit
from geocausal.plots import canvas
from geocausal.study.rings import RING_COLUMNS, ring_numbers
from geocausal.study.study import Study
from geocausal.study.surface import as_shapes

#: Blue for fewer events and red for more.
DIVERGING = ListedColormap(colormaps["RdBu_r"](np.linspace(0.1, 0.9, 255)))
_HATCH: dict[str, Any] = {
    "hatch": "////",
    "facecolor": "none",
    "edgecolor": "#00000073",
    "linewidth": 0,
}
_MOST_VECTOR_SHAPES = 2000
_MOST_POINTS = 50_000
_STRIP = 0.055  # Of the width.
#: A zone is drawn with this radius, as a share of the width, and a ring this share as wide again.
_VISIBLE, _RING_WIDTH = 0.008, 0.6
_ABOVE_BORDERS = 5


def frame(study: Study, focus: Array | None = None) -> tuple[float, float, float, float]:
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
    _, _, width, height = frame(study)
    return canvas.WIDTH, min((canvas.WIDTH - 1.1) * height / width + 0.9, 6.2)


def paths(shapes: Shapes) -> list[Path]:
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
    """Axes that show the window with a scale, on which layers are drawn by cell."""

    def __init__(
        self, study: Study, ax: Axes | None, title: str, focus: Array | None = None
    ) -> None:
        study.partition.require_map("This picture")
        self.study = study
        self.ax = canvas.axes(ax, map_size(study))
        self._keys: list[Artist] = []
        #: Only maps of the cells get dots, which on others would pass for events.
        self._is_coloured = False
        #: Lines get thinner as cells get more numerous.
        self._weight = float(np.clip(12 / np.sqrt(len(study.partition)), 0.15, 1))
        west, south, self.width, height = frame(study, focus)
        self.ax.set(xlim=(west, west + self.width), ylim=(south, south + height), aspect="equal")
        self.ax.set_title(title, parse_math=False)
        self.ax.set_axis_off()
        # Layers stop short of the scale's strip, which matters once the map is zoomed.
        corner = (0, _STRIP * self.width / height)
        size = (1, 1 - _STRIP * self.width / height)
        self._clip = TransformedBbox(Bbox.from_bounds(*corner, *size), self.ax.transAxes)
        self._scale_bar(west + 0.015 * self.width, south + 0.025 * self.width)

    @cached_property
    def _cells(self) -> list[Path]:
        return paths(as_shapes(self.study.partition.polygons))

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
            layers.append((own, paths(as_shapes(grown))))
        return layers

    def add(self, shapes: Sequence[Path], gid: str, **style: Any) -> PathCollection:
        """Draw some shapes, as a layer that can be found by its ``gid``."""
        layer = PathCollection(shapes, gid=gid, **style)
        layer.set_rasterized(len(shapes) > _MOST_VECTOR_SHAPES)
        self.ax.add_collection(layer, autolim=False)
        layer.set_clip_box(self._clip)
        return layer

    def land(self) -> None:
        """Fill the window with a neutral colour."""
        window = paths(self.study.catalogue.setting.window)
        self.add(window, "land", facecolor=canvas.LAND, linewidth=0, zorder=0)

    def colour(self, values: Array, colours: Colormap, scale: Normalize) -> PathCollection:
        """Colour the cells by their values."""
        self._is_coloured = True
        shading: dict[str, Any] = {"cmap": colours, "norm": scale}
        layer = self.add(self._cells, "values", array=values, linewidth=0, **shading)
        shading |= {"edgecolor": canvas.INK, "linewidth": 0.3}
        for level, (cells, shapes) in enumerate(self._enlarged, _ABOVE_BORDERS):
            self.add(shapes, "sites", array=values[cells], zorder=level, **shading)
        return layer

    def diverging(self, values: Array, label: str, least: float = 0.0) -> None:
        """Colour the cells on a scale that is centred on zero."""
        limit = max(colour_limit(values), least) or 1.0
        layer = self.colour(values, DIVERGING, Normalize(-limit, limit))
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
            self.add([self._cells[k] for k in np.flatnonzero(which)], "uncertain", **_HATCH)
            for level, (cells, shapes) in enumerate(self._enlarged, _ABOVE_BORDERS):
                hatched = list(compress(shapes, which[cells]))
                self.add(hatched, "uncertain sites", zorder=level, **_HATCH)
            self.key(Patch(label=label, **_HATCH))

    def borders(self, *, dotted: bool) -> None:
        """Draw the cells' borders, and in black the outline of the treated area."""
        setting = self.study.catalogue.setting
        weight = self._weight
        faint: dict[str, Any] = {"facecolor": "none", "edgecolor": canvas.GREY, "zorder": 2}
        self.add(self._cells, "borders", linewidth=0.4 * weight**2, **faint)
        self.add(paths(setting.window), "window", linewidth=0.6, **faint)
        if setting.schedule.throughout:
            return
        # The outline lies inside the area, or an untreated cell among treated ones would share it.
        cells = shapely.get_parts(shapely.union_all(self.study.partition.polygons[setting.treated]))
        weight = max(weight, 0.6)
        inset = np.minimum(0.003 * weight * self.width, 0.15 * np.sqrt(shapely.area(cells)))
        inner = shapely.buffer(shapely.simplify(cells, inset / 4), -inset, quad_segs=2)
        treated = paths(as_shapes(np.where(shapely.is_empty(inner), cells, inner)))
        bold: dict[str, Any] = {"facecolor": "none", "edgecolor": canvas.INK}
        self.add(treated, "treated", linewidth=0.9 * weight, zorder=4, joinstyle="round", **bold)
        label = "Treated at some time" if len(setting.schedule.dates) > 1 else "Treated area"
        key: Artist = Patch(label=label, linewidth=0.9, **bold)
        if dotted and len(self.study.partition) <= MOST_DOTTED:
            x, y = anchors(self.study)[setting.treated].T
            dot: dict[str, Any] = {"color": canvas.INK, "marker": "o", "ms": 2.5, "mew": 0}
            self.ax.plot(x, y, ls="", zorder=4, gid="treated dots", **dot)
            key = Line2D([], [], label=f"{label} (outline and dots)", lw=0.9, **dot)
        self._keys.insert(0, key)
        if self._enlarged:
            if not self._is_coloured:
                _, zones = self._enlarged[-1]
                self.add(zones, "sites", linewidth=0.5, zorder=4, **bold)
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
        self.borders(dotted=self._is_coloured)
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


def anchors(study: Study) -> Array:
    """Return a central point inside each cell."""
    polygons = study.partition.polygons
    centres = shapely.centroid(polygons)
    outside = ~shapely.contains(polygons, centres)
    centres[outside] = shapely.point_on_surface(polygons[outside])
    return shapely.get_coordinates(centres)
