"""The Oklahoma study: counties, earthquakes and the area of the directive of 2015-03-18."""

from pathlib import Path

import geopandas as gpd

from geocausal.errors import FileError


def oklahoma_counties() -> gpd.GeoDataFrame:
    """Read the 77 counties of Oklahoma that come with the package.

    Returns
    -------
    geopandas.GeoDataFrame
        The US Census Bureau's boundaries of 2016, in EPSG:4269. ``NAME`` names the counties.
    """
    package = Path(__file__).resolve().parents[1]
    for folder in (package, package.parent):  # an installed wheel, then a checkout
        if (path := folder / "data" / "counties.gpkg").is_file():
            return gpd.read_file(path)
    raise FileError(f"data/counties.gpkg is missing from {package}. Install geocausal again.")
