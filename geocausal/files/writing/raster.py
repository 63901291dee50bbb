"""Expected counts on a grid of pixels, as a GeoTIFF."""

from dataclasses import replace
from os import PathLike

import numpy as np
import shapely

from geocausal.core.data.schedule import Schedule
from geocausal.core.estimands.descent import Scope, Zones
from geocausal.core.inference.estimate import Estimates
from geocausal.core.runtime import Array
from geocausal.errors import BudgetError, require_positive, warn
from geocausal.files import atomic
from geocausal.files.writing.formats import suffix_of
from geocausal.messages import Message
from geocausal.results.arguments import Allocation, allocation
from geocausal.results.state import FitState
from geocausal.study.surface import as_shapes, import_rasterio
from geocausal.version import __version__

_USUAL_PIXELS = 10_000  # In the window.
_MOST_PIXELS = 1_000_000  # In its bounding box.
_PATHS_PER_PIXEL = 400
_MOST_PATHS = 2**24
_NOISY = 0.2


def write_raster(
    state: FitState, path: str | PathLike[str], z: Allocation, size: float | None
) -> None:
    """Write the expected count of each pixel, on the plane where the fit was computed."""
    suffix_of(path, ".tif", ".tiff")
    state.study.partition.require_map("A raster")
    require_positive("size", size, "kilometres")
    rasterio = import_rasterio()
    schedule = allocation(state.study, z)
    window = state.study.partition.window
    plane = state.study.partition.plane
    size = float(size or _usual_size(window))
    with atomic.beside(path) as (target, scratch):
        pixels, inside = _pixels(window, size)
        estimates = _counts(state, schedule, pixels[inside])
        counts = np.full(pixels.shape, np.nan)
        counts[inside] = estimates.value
        noise = estimates.mc_error.sum() / max(estimates.value.sum(), 1e-300)
        if noise > _NOISY:
            warn(
                f"The Monte Carlo error of a pixel is about {noise:.0%} of its count, so the "
                "raster is grainy. Choose a larger size, or fit with more paths."
            )

        west, _, _, north = np.array(window.bounds) / plane.scale
        side = size / plane.scale
        with rasterio.open(
            scratch, "w", driver="GTiff", height=len(counts), width=pixels.shape[1], count=1,
            dtype="float64", nodata=np.nan, compress="deflate", crs=plane.wkt,
            transform=rasterio.Affine(side, 0, west, 0, -side, north),
        ) as raster:  # fmt: skip
            raster.write(counts, 1)
            raster.set_band_description(1, "expected events after treatment")
            raster.update_tags(
                TIFFTAG_SOFTWARE=f"geocausal {__version__}",
                treated_cells=int(schedule.treated.sum()),
                relative_mc_error=f"{noise:.2g}",
            )
        # GDAL puts a CRS that the format cannot hold in a side file. Old ones describe old pixels.
        stale = [target.with_name(target.name + end) for end in (".aux.xml", ".ovr")]
        if extras := [file for file in scratch.parent.iterdir() if file != scratch]:
            atomic.replace_set([scratch, *extras], target.parent, stale)
        else:
            atomic.replace(scratch, target)
            for file in stale:
                file.unlink(missing_ok=True)


def _usual_size(window: shapely.Geometry) -> float:
    side = max(
        np.sqrt(window.area / _USUAL_PIXELS), 2 * np.sqrt(window.envelope.area / _MOST_PIXELS)
    )
    power = int(np.floor(np.log10(side)))
    return min(size for m in (1, 2, 5, 10) if (size := float(f"{m}e{power}")) >= side)


def _pixels(window: shapely.Geometry, size: float) -> tuple[Array, Array]:
    """Return squares in rows from the north, and which of them overlap the window."""
    west, south, east, north = window.bounds
    columns, rows = np.maximum(np.ceil(np.array([east - west, north - south]) / size - 1e-9), 1)
    if columns * rows > _MOST_PIXELS or not np.isfinite(size):
        raise BudgetError(
            Message("{size=:g} does not suit the cells, ", size=size)
            + f"which may take up to {_MOST_PIXELS:,} pixels. "
            + Message("It is in kilometres: try {size=:g}.", size=_usual_size(window))
        )
    x = west + size * np.arange(columns + 1)
    y = north - size * np.arange(rows + 1)[:, None]
    pixels = shapely.box(x[:-1], y[1:], x[1:], y[:-1])
    shapely.prepare(window)
    inside = shapely.intersects(window, pixels)
    rim = inside & ~shapely.contains_properly(window, pixels)
    inside[rim] = ~shapely.touches(window, pixels[rim])
    return pixels, inside


def _counts(state: FitState, z: Schedule, pixels: Array) -> Estimates:
    """Count in each pixel. That takes more lines than cells do, and no derivatives."""
    solution = state.solution
    theta = solution.theta.frozen()
    optimum = replace(solution.optimum, theta=theta, mc_covariance=None, profile=None)
    solution = replace(solution, optimum=optimum, covariance=np.zeros((0, 0)), robust=None)
    paths = state.paths or int(np.clip(_PATHS_PER_PIXEL * len(pixels), 2**18, _MOST_PATHS))
    zones = Zones(as_shapes(pixels), np.arange(len(pixels)), len(pixels))
    held = FitState(state.study, state.spec, solution, paths=paths)
    return held.estimates(lambda measure: measure.covering(z).counts(z, Scope(zones)))
