"""From the background that a user asked for to the core's field.

A covariate in space is read as values on polygons, from the cells, another layer or a raster. The
window is cut into *patches*, on each of which every such covariate is constant.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from geocausal.core.data.field import Covariate, Field, Panel, TimeCovariate
from geocausal.core.data.kde import (
    GaussianMixture,
    cross_validated_bandwidth,
    diggle_bandwidth,
)
from geocausal.core.data.shapes import Shapes
from geocausal.core.runtime import Array
from geocausal.errors import FileError, GeocausalError, InputError, listing, warn
from geocausal.messages import Message, in_python, phrase
from geocausal.study.backgrounds import (
    KDE,
    Background,
    Flexible,
    LogLinear,
    as_log_linear,
)
from geocausal.study.columns import require_column
from geocausal.study.geometry.partition import Partition, active_geometry
from geocausal.study.selection import event_times
from geocausal.study.time.clock import Clock

_MOST_PIXELS = 40_000
_MOST_CATEGORIES = 30
#: Codes have at most this many digits, or else all have as many.
_SHORT_CODE = 3
_RASTER_SUFFIXES = {".tif", ".tiff", ".vrt", ".img", ".asc", ".nc"}
#: The share of the window that a layer may miss. There it is given its nearest value.
_MOST_UNCOVERED = 0.02
_LEAST_TRAINING = 10
_FUNCTION_STEPS = 2000  # Over the study's period. Functions are tabulated for twice as long.
_MOST_FLAT_PATCHES = 2000
_EXPOSURE = None


class Layer(NamedTuple):
    """Values on polygons that do not overlap, in kilometres."""

    polygons: Array
    values: Array
    #: The area over which each value was counted, if it is a count.
    areas: Array


def indicators(
    name: str, source: Any, cells: GeoDataFrame, coded: bool
) -> Iterator[tuple[str, Any, GeoDataFrame]]:
    """Yield (name, source, cells) for a covariate, or for each of its categories but the first.

    Text counts as categories even if it reads as whole numbers, as the codes of districts do. With
    ``coded``, so does a categorical column of numbers.
    """
    is_pair = isinstance(source, tuple) and len(source) == 2 and isinstance(source[0], GeoDataFrame)
    frame, column = source if is_pair else (cells, source)
    values = frame[column] if isinstance(column, Hashable) and column in frame.columns else None
    if not isinstance(values, pd.Series) or not _holds_categories(name, values, coded):
        yield name, source, cells
        return
    categories = pd.Categorical(values).remove_unused_categories().categories
    if not 2 <= len(categories) <= _MOST_CATEGORIES:
        raise InputError(
            f"The covariate {name!r} has {len(categories):,} categories, and needs from 2 to "
            f"{_MOST_CATEGORIES}. Drop it, or merge some."
        )
    for category in categories[1:]:
        own = frame.copy()
        own[column] = (values == category).astype(float).where(values.notna())
        term = f"{name}_{category}"
        yield (term, (own, column), cells) if is_pair else (term, column, own)


def _holds_categories(name: str, values: pd.Series, coded: bool) -> bool:
    """Tell categories from amounts. Where text could be either, say which it was taken for."""
    given = values.dropna().astype(object)
    numbers = pd.to_numeric(given, errors="coerce")
    if coded and isinstance(values.dtype, pd.CategoricalDtype):
        return True
    if pd.api.types.infer_dtype(given) != "string" or numbers.isna().all():
        return len(given) > 0 and bool(numbers.isna().all())
    digits = given[numbers.notna()].str.strip()
    are_codes = bool(
        digits.str.isdigit().all()
        and given.nunique() <= _MOST_CATEGORIES
        and (digits.str.len().max() <= _SHORT_CODE or digits.str.len().nunique() == 1)
    )
    what = f"The covariate {name!r} is text that reads as numbers: {listing(digits.unique(), 3)}."
    if are_codes:
        warn(f"{what} Each is taken for a category. For one slope, make the column numeric.")
    elif numbers.notna().all():
        warn(f"{what} They are taken for amounts. If they are codes, put a letter before each.")
    return are_codes


def _read_layer(source: Any, name: str, cells: GeoDataFrame, partition: Partition) -> Layer:
    """Read a source of values. For a column of the cells, the polygons are the partition's own."""
    is_file = isinstance(source, str) and Path(source).suffix.lower() in _RASTER_SUFFIXES
    if isinstance(source, PathLike) or (is_file and source not in cells.columns):
        partition.require_map("A raster")
        return _raster(Path(source), partition)
    if isinstance(source, str):
        values = _numbers(require_column(cells, source, "cells", "background"))[partition.rows]
        if np.isnan(values).any():
            raise InputError(
                f"Column {source!r} has no finite value for cells "
                f"{listing(partition.names[np.isnan(values)])}. Fill them in."
            )
        return Layer(partition.polygons, values, partition.areas)
    if isinstance(source, tuple) and len(source) == 2 and isinstance(source[0], GeoDataFrame):
        partition.require_map(f"The layer of {name!r}")
        frame, column = source
        values = _numbers(require_column(frame, column, f"polygons of {name!r}", "background"))
        try:
            layer = Partition.from_frame(frame.reset_index(drop=True), partition.plane)
        except InputError as error:
            raise InputError(
                Message("The layer of {!r} cannot be used. {}", name, error)
            ) from error
        return Layer(layer.polygons, values[layer.rows], layer.areas)
    raise InputError(
        f"The source of {name!r} must be a column of the cells, a pair (polygons, column) or the "
        f"path of a raster, not a {type(source).__name__}."
    )


def _numbers(column: pd.Series) -> Array:
    try:
        values = pd.to_numeric(column).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(
            f"Column {column.name!r} must hold numbers, or else categories alone, but it mixes "
            "numbers and text. Correct it, or put a letter before each code."
        ) from None
    return np.where(np.isfinite(values), values, np.nan)


def import_rasterio() -> Any:
    """Import the optional library for rasters, or say how to get it."""
    try:
        import rasterio
    except ImportError:
        raise GeocausalError(
            "Rasters need rasterio. Install it with: pip install rasterio"
        ) from None
    return rasterio


def _apply(affine: Any, x: Array, y: Array) -> tuple[Array, Array]:
    return affine.a * x + affine.b * y + affine.c, affine.d * x + affine.e * y + affine.f


def _raster(path: Path, partition: Partition) -> Layer:
    """Read the first band under the window, as one quadrilateral for each pixel."""
    rasterio = import_rasterio()
    plane = partition.plane
    if not path.is_file():
        raise FileError(f"There is no raster at {path}. Check the path.")
    try:
        with rasterio.open(path) as raster:
            crs = raster.crs.to_wkt() if raster.crs else None
            plane.project(GeoSeries([], crs=crs), f"pixels of {path.name}")  # Checks the CRS.
            outline = plane.unproject(np.array([partition.window]), crs)
            columns, rows = _apply(~raster.transform, *shapely.get_coordinates(outline.array).T)
            spans = [
                (max(int(np.floor(at.min())), 0), min(int(np.ceil(at.max())), size))
                for at, size in ((rows, raster.height), (columns, raster.width))
            ]
            height, width = (stop - start for start, stop in spans)
            if height <= 0 or width <= 0:
                raise InputError(f"The raster {path.name} lies outside the cells. Check its CRS.")
            values = raster.read(1, window=tuple(spans), masked=True).astype(float).filled(np.nan)
            values = values * raster.scales[0] + raster.offsets[0]
            transform = raster.transform
    except rasterio.errors.RasterioError as error:
        raise FileError(f"{path} cannot be read as a raster: {error}") from error

    block = int(np.ceil(np.sqrt(height * width / _MOST_PIXELS)))
    if block > 1:
        warn(f"The raster {path.name} is averaged over blocks of {block} x {block} pixels.")
    down, across = (np.append(np.arange(0, size, block), size) for size in (height, width))

    def by_block(array: Array) -> Array:
        return np.add.reduceat(np.add.reduceat(array, down[:-1], 0), across[:-1], 1).ravel()

    known = np.isfinite(values)
    means = by_block(np.where(known, values, 0.0)) / np.maximum(by_block(known.astype(int)), 1)
    means[by_block(known.astype(int)) == 0] = np.nan
    x, y = _apply(transform, *np.meshgrid(across + spans[1][0], down + spans[0][0]))
    corners = plane.project_xy(np.column_stack([x.ravel(), y.ravel()]), outline.crs, "pixels")
    corners = corners.reshape(*x.shape, 2)
    rings = [corners[:-1, :-1], corners[:-1, 1:], corners[1:, 1:], corners[1:, :-1]]
    polygons = shapely.polygons(np.stack(rings, axis=2).reshape(-1, 4, 2))
    pixels = np.outer(np.diff(down), np.diff(across)).ravel()
    return Layer(polygons, means, shapely.area(polygons) / pixels)


def as_shapes(geometries: Array) -> Shapes:
    """Hand polygons and multipolygons to the core."""
    parts, owner = shapely.get_parts(shapely.orient_polygons(geometries), return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    first_vertex = np.concatenate([[0], np.cumsum(shapely.get_num_coordinates(rings))])
    first_ring = np.searchsorted(owner[part], np.arange(len(geometries) + 1))
    return Shapes(shapely.get_coordinates(rings), first_vertex.astype(np.int64), first_ring)


def single_polygons(geometries: Array) -> tuple[Array, Array]:
    """Split geometries into polygons with an area, and say which geometry each came from."""
    parts, outer = shapely.get_parts(geometries, return_index=True)
    parts, inner = shapely.get_parts(parts, return_index=True)
    kept = shapely.area(parts) > 0
    return parts[kept], outer[inner][kept]


@dataclass(frozen=True)
class Patches:
    """Single polygons in order of cell, with the value of each layer on them."""

    partition: Partition
    polygons: Array
    cell: Array
    values: dict[str | None, Array]

    @classmethod
    def of(cls, partition: Partition) -> "Patches":
        """Start from the cells."""
        return cls(partition, *single_polygons(partition.polygons), {})

    @cached_property
    def shapes(self) -> Shapes:
        """The patches, for the core."""
        return as_shapes(self.polygons)

    def cut(self, layer: Layer, key: str | None, name: str) -> "Patches":
        """Cut along a layer's polygons, and keep its values under a key."""
        if layer.polygons is self.partition.polygons:
            return replace(self, values={**self.values, key: layer.values[self.cell]})
        known = ~np.isnan(layer.values)
        covers = layer.polygons[known]
        values = layer.values[known]
        tree = shapely.STRtree(covers)
        shapely.prepare(self.polygons)
        patch, cover = tree.query(self.polygons, predicate="intersects")
        pieces = covers[cover]
        split = ~shapely.contains_properly(self.polygons[patch], pieces)
        pieces[split] = shapely.intersection(self.polygons[patch[split]], pieces[split])

        area = shapely.area(self.polygons)
        missed = area - np.bincount(patch, shapely.area(pieces), len(area))
        if missed.sum() > _MOST_UNCOVERED * area.sum():
            raise InputError(
                f"{name} has no value on {missed.sum() / area.sum():.0%} of the cells' area. "
                "Check its CRS, fill in the gaps, or clip the cells to it."
            )
        short = np.flatnonzero(missed > 1e-9 * area)
        uncovered = [
            self.polygons[q].difference(shapely.union_all(covers[cover[patch == q]])) for q in short
        ]
        gaps, origin = single_polygons(np.array(uncovered, dtype=object))
        pieces, kept = single_polygons(pieces)
        patch = np.concatenate([patch[kept], short[origin]])
        cover = np.concatenate([cover[kept], tree.nearest(shapely.point_on_surface(gaps))])
        order = np.lexsort((cover, patch))
        patch = patch[order]
        cover = cover[order]
        carried = {other: on_patches[patch] for other, on_patches in self.values.items()}
        polygons = np.concatenate([pieces, gaps])[order]
        return Patches(self.partition, polygons, self.cell[patch], {**carried, key: values[cover]})

    def gridded(self, size: float) -> "Patches":
        """Cut along a square grid."""
        west, south, east, north = self.partition.window.bounds
        xs = np.arange(west, east + size, size)
        ys = np.arange(south, north + size, size)
        squares = shapely.box(xs[:-1, None], ys[:-1], xs[1:, None], ys[1:]).ravel()
        ones = np.ones(len(squares))
        cut = self.cut(Layer(squares, ones, ones), "", "The grid")
        return Patches(
            cut.partition, cut.polygons, cut.cell, {k: cut.values[k] for k in self.values}
        )

    def locate(self, xy: Array, cell: Array) -> Array:
        """Return the patch of each point, given the cell that it was assigned to."""
        if len(self.cell) == len(self.partition):
            return cell.astype(np.int64)
        patch = self.shapes.locate(xy)
        for i in np.flatnonzero((patch < 0) | (self.cell[patch] != cell)):  # Points on a border.
            low, high = np.searchsorted(self.cell, [cell[i], cell[i] + 1])
            patch[i] = low + np.argmin(
                shapely.distance(self.polygons[low:high], shapely.Point(xy[i]))
            )
        return patch


def build_field(
    asked: Background,
    cells: GeoDataFrame,
    partition: Partition,
    window: Shapes,
    clock: Clock,
    times: tuple[float, float],
    training: Array,
    flat: bool,
    panel: Panel | None = None,
) -> tuple[Field, Patches, str]:
    """Return the field, its patches and a description.

    ``times`` are those of treatment and of the end, and ``training`` the places that a KDE may
    use. With ``flat``, a KDE is averaged on small patches, as dispersal needs.
    """
    background = as_log_linear(asked)
    flexible = isinstance(asked, Flexible)
    sources = background.sources
    kde = background.kde
    in_time = {name: s for name, s in sources.items() if callable(s) or isinstance(s, pd.Series)}
    patches = Patches.of(partition)
    shared = {}
    words = ["flexible"] if flexible else []
    for name in (name for name in sources if name not in in_time):
        for term, source, frame in indicators(name, sources[name], cells, flexible):
            layer = _read_layer(source, name, frame, partition)
            shared[term] = background.shares(name)
            patches = patches.cut(layer, term, f"The covariate {name!r}")
    if background.exposure is not None:
        layer = _read_layer(background.exposure, "exposure", cells, partition)
        patches = patches.cut(
            layer._replace(values=layer.values / layer.areas), _EXPOSURE, "The exposure"
        )
        if patches.values[_EXPOSURE].min() < 0 or not patches.values[_EXPOSURE].any():
            raise InputError("The exposure is a count: it cannot be negative, or zero everywhere.")
        words.append("proportional to the exposure")
    if kde is not None:
        training = _training_points(kde, training, partition)
        bandwidth = _bandwidth(kde, training, window, float(partition.areas.sum()))
        if flat:
            patches = patches.gridded(
                max(bandwidth, np.sqrt(partition.areas.sum() / _MOST_FLAT_PATCHES))
            )
        unit = " km" if partition.plane.wkt else ""
        words.append(f"KDE of {len(training):,} points with bandwidth {bandwidth:.3g}{unit}")

    area = shapely.area(patches.polygons)
    level = patches.values.get(_EXPOSURE, np.ones(len(area)))
    anchors = shapely.get_coordinates(shapely.point_on_surface(patches.polygons))
    field = Field(patches.shapes, patches.cell, area, anchors, level / np.sum(level * area))
    if kde is not None:
        field = _smoothed(field, kde, training, bandwidth, flat)
    spatial = [
        Covariate(name, shared[name], values)
        for name, values in patches.values.items()
        if name is not _EXPOSURE
    ]
    temporal = _time_covariates(background, in_time, clock, *times)
    spreads = [np.ptp(c.values[field.mass > 0]) for c in spatial] + [
        c.moments(0.0, times[1])[1] for c in temporal
    ]
    for covariate, spread in zip([*spatial, *temporal], spreads, strict=True):
        if not spread > 0:
            raise InputError(
                f"The covariate {covariate.name!r} is constant in this study. Drop it."
            )
    names = [covariate.name for covariate in [*spatial, *temporal]]
    names += [name.removeprefix("b_") for name in (panel.covariates if panel else ())]
    if names:
        words.append("log-linear in " + ", ".join(names))
    field = replace(
        field,
        spatial=tuple(spatial),
        temporal=tuple(temporal),
        flexible=flexible,
        in_days=flexible and clock.dated,
        panel=panel,
        has_map=partition.has_map,
    )
    return field, patches, "; ".join(words) or "uniform"


def _training_points(kde: KDE, training: Array, partition: Partition) -> Array:
    remedy: str = Message(
        "events before treatment. Start earlier, or give it other events as {}",
        in_python("KDE(points=...)"),
    )
    if kde.points is not None:
        xy, cell = partition.locate_events(active_geometry(kde.points, "points of the KDE"))
        training = _in_order(xy[cell >= 0], kde.points[cell >= 0])
        remedy = "points inside the cells. Check their CRS"
    if len(training) < _LEAST_TRAINING:
        raise InputError(
            f"A KDE needs {_LEAST_TRAINING} points to train on, and has {len(training)}: "
            + Message("there are too few {}.", remedy)
        )
    return training


def _in_order(xy: Array, points: GeoDataFrame) -> Array:
    """Put points in order of time, or without times in a scrambled order of their own."""
    order = np.lexsort(xy.T)
    try:
        times = event_times(points, None)[0].iloc[order]
    except InputError:
        return xy[np.random.default_rng(0).permutation(order)]
    return xy[order[np.argsort(times.rank().to_numpy(), kind="stable")]]


def _bandwidth(kde: KDE, training: Array, window: Shapes, area: float) -> float:
    if kde.bandwidth == "diggle":
        return kde.multiplier * diggle_bandwidth(training, window, area)
    if kde.bandwidth in ("cv", None):
        return kde.multiplier * cross_validated_bandwidth(training, window, area, kde.floor)
    return kde.multiplier * float(kde.bandwidth)


def _smoothed(field: Field, kde: KDE, training: Array, bandwidth: float, flat: bool) -> Field:
    mixture = GaussianMixture.build(training, bandwidth, field.patches, field.level)
    smoothed = replace(field, floor=kde.floor / (1 - kde.floor), mixture=mixture)
    if kde.per_cell:
        wanted, has = (np.bincount(field.cell, f.mass) for f in (field, smoothed))
        smoothed = replace(smoothed, level=field.level * (wanted / (has + 1e-300))[field.cell])
    return replace(field, level=smoothed.mass / field.area) if flat else smoothed


def _time_covariates(
    background: LogLinear, sources: dict[str, Any], clock: Clock, treatment_time: float, end: float
) -> list[TimeCovariate]:
    terms = {name: (_steps(source, name, clock, end), "steps") for name, source in sources.items()}
    if background.trend:
        terms["trend"] = (np.array([treatment_time]), "line")
    if background.season:
        for name, zero in (("sin", 0.0), ("cos", -background.season / 4)):
            terms[name] = (np.array([treatment_time + zero, background.season]), "sine")
    return [TimeCovariate(name, background.shares(name), *term) for name, term in terms.items()]


def _steps(source: Any, name: str, clock: Clock, end: float) -> Array:
    """Tabulate a covariate of time as (times, levels), centred on its mean over the study."""
    if isinstance(source, pd.Series):
        what = f"the index of {name!r}"
        knots = np.array([clock.read(time, what) for time in source.index])
        levels = source
        if not len(knots) or knots.min() > 0:
            raise InputError(
                f"The covariate {name!r} must have a value at the start of the study, "
                f"{clock.text(0)}. "
                + phrase("Its index gives", "Its dates give")
                + " the time from which each value holds."
            )
    else:
        knots = np.arange(2 * _FUNCTION_STEPS) * end / _FUNCTION_STEPS
        levels = source(clock.times(knots + end / _FUNCTION_STEPS / 2))
    levels = pd.to_numeric(pd.Series(np.ravel(levels)), errors="coerce").to_numpy(dtype=float)
    if levels.shape != knots.shape or not np.isfinite(levels).all():
        raise InputError(f"The covariate {name!r} must give one finite number for each time.")
    table = np.array([knots, levels])[:, np.argsort(knots, kind="stable")]
    table[1] -= TimeCovariate(name, True, table, "steps").moments(0.0, end)[0]
    return table
