"""Results as GeoPackages, shapefiles and GeoTIFFs."""

from __future__ import annotations

from os import PathLike
from pathlib import Path

from geocausal.errors import InputError
from geocausal.files.writing.contents import fit_layers, scenario_layers, without_spells
from geocausal.files.writing.formats import write_geopackage, write_shapefiles
from geocausal.files.writing.raster import write_geotiff
from geocausal.results.arguments import Allocation
from geocausal.results.state import FitState

__all__ = ["write_fit", "write_raster", "write_scenario"]


def write_fit(state: FitState, path: str | PathLike[str]) -> None:
    """Write a fit's layers and tables.

    Parameters
    ----------
    state : FitState
        The fit.
    path : path
        A ``.gpkg``, which is also the saved fit, or a ``.shp``.
    """
    if _suffix(path, ".gpkg", ".shp") == ".gpkg":
        # The maps of one kind are not the whole fit, and so cannot stand for it.
        write_geopackage(path, fit_layers(state), state if state.kind is None else None)
    else:
        state.study.partition.require_map("A shapefile")
        write_shapefiles(path, without_spells(fit_layers(state)))


def write_scenario(state: FitState, z: Allocation, path: str | PathLike[str]) -> None:
    """Write what a fit expects under a new allocation, by cell and in total.

    Parameters
    ----------
    state : FitState
        The fit, which is not saved with it.
    z : allocation
        Which cells are treated.
    path : path
        A ``.gpkg`` or a ``.shp``.
    """
    if _suffix(path, ".gpkg", ".shp") == ".gpkg":
        write_geopackage(path, scenario_layers(state, z), None)
    else:
        state.study.partition.require_map("A shapefile")
        write_shapefiles(path, without_spells(scenario_layers(state, z)))


def write_raster(
    state: FitState,
    path: str | PathLike[str],
    z: Allocation = "observed",
    *,
    size: float | None = None,
) -> None:
    """Write the expected count of each pixel as a GeoTIFF.

    Parameters
    ----------
    state : FitState
        The fit.
    path : path
        A ``.tif`` or ``.tiff``.
    z : allocation, default "observed"
        Which cells are treated.
    size : float, optional
        The side of a pixel, in kilometres. By default it suits the window.
    """
    _suffix(path, ".tif", ".tiff")
    state.study.partition.require_map("A raster")
    write_geotiff(state, path, z, size)


def _suffix(path: str | PathLike[str], *known: str) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise InputError(
            f"The format of {Path(path).name!r} is not one that can be written here. End the name "
            f"in {' or '.join(known)}."
        )
    return suffix
