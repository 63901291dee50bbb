"""Results as GeoPackages, shapefiles and GeoTIFFs."""

from collections.abc import Callable
from os import PathLike

from geocausal.files.writing.contents import fit_layers, scenario_layers
from geocausal.files.writing.formats import Layer, suffix_of, write_geopackage, write_shapefiles
from geocausal.results.arguments import Allocation
from geocausal.results.state import FitState


def write_fit(state: FitState, path: str | PathLike[str]) -> None:
    """Write a fit's layers and tables to a ``.shp``, or to a ``.gpkg`` that also saves the fit."""
    # The maps of one kind are not the whole fit, and so cannot stand for it.
    _write(state, path, lambda: fit_layers(state), saving=state.kind is None)


def write_scenario(state: FitState, z: Allocation, path: str | PathLike[str]) -> None:
    """Write what a fit expects under a new allocation, by cell and in total, without the fit."""
    _write(state, path, lambda: scenario_layers(state, z), saving=False)


def _write(
    state: FitState, path: str | PathLike[str], layers: Callable[[], list[Layer]], *, saving: bool
) -> None:
    if suffix_of(path, ".gpkg", ".shp") == ".gpkg":
        write_geopackage(path, layers(), state if saving else None)
        return
    state.study.partition.require_map("A shapefile")
    # The files of the spells and the kinds could replace the user's own tables.
    write_shapefiles(path, [layer for layer in layers() if layer.name not in ("spells", "kinds")])
