"""Results as GeoPackages, shapefiles and GeoTIFFs."""

from os import PathLike
from pathlib import Path

from geocausal.errors import InputError
from geocausal.files.writing.geopackage import write_geopackage
from geocausal.files.writing.layers import fit_layers, scenario_layers
from geocausal.results.arguments import Allocation
from geocausal.results.fitted import Fitted

__all__ = ["write_fit", "write_scenario"]


def write_fit(fit: Fitted, path: str | PathLike[str]) -> None:
    """Write a fit's layers and tables.

    Parameters
    ----------
    fit : Fit
        The fit.
    path : path
        A ``.gpkg``, which is also the saved fit, or a ``.shp``.
    """
    if _suffix(path, ".gpkg", ".shp") == ".gpkg":
        write_geopackage(path, fit_layers(fit), fit)


def write_scenario(fit: Fitted, z: Allocation, path: str | PathLike[str]) -> None:
    """Write what a fit expects under a new allocation, by cell and in total.

    Parameters
    ----------
    fit : Fit
        The fit, which is not saved with it.
    z : allocation
        Which cells are treated.
    path : path
        A ``.gpkg`` or a ``.shp``.
    """
    if _suffix(path, ".gpkg", ".shp") == ".gpkg":
        write_geopackage(path, scenario_layers(fit, z), None)


def _suffix(path: str | PathLike[str], *known: str) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise InputError(
            f"The format of {Path(path).name!r} is not one that can be written here. End the name "
            f"in {' or '.join(known)}."
        )
    return suffix
