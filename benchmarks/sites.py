"""Time the making of cells from sites, and of doses from wells.

    python benchmarks/sites.py [WELLS.csv COUNTIES.gpkg]

The sites are simulated. So are the wells, unless a table of real ones is given, with the columns
``lon`` and ``lat`` and one for each month, and the polygons of their region.
"""

import argparse
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geocausal


def measure(name: str, work: Callable[[], Any], *, memory: bool = False) -> None:
    """Print how long some work takes and, from a second run, the most that it allocates."""
    began, cpu_began = time.perf_counter(), time.process_time()
    result = work()
    seconds, cpu_seconds = time.perf_counter() - began, time.process_time() - cpu_began
    line = f"{name}: {len(result):,} cells in {seconds:.1f} s ({cpu_seconds:.1f} s of CPU)"
    if memory:
        tracemalloc.start()
        work()
        line += f", {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        tracemalloc.stop()
    print(line, flush=True)


def simulated_sites(n: int, side: float, rng: np.random.Generator) -> tuple[Any, Any]:
    """Return points with dates, and the square of so many kilometres that holds them."""
    corner = np.array([400_000, 4_000_000])
    points = shapely.points(corner + rng.uniform(0, 1000 * side, (n, 2)))
    starts = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1000, n), "D")
    window = gpd.GeoSeries([shapely.box(*corner, *(corner + 1000 * side))], crs=32614)
    return gpd.GeoDataFrame({"start": starts}, geometry=points, crs=32614), window


def main() -> None:
    """Run the benchmarks."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("wells", nargs="?")
    parser.add_argument("region", nargs="?")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    warnings.simplefilter("ignore", geocausal.GeocausalWarning)

    # These come first, so that the peak memory of the process is theirs.
    xy = rng.normal(10, 0.5, (2, 400))  # A town centre, in a window of 20 km.
    crowd = gpd.GeoDataFrame({"start": np.arange(400) + 1.0}, geometry=gpd.points_from_xy(*xy))
    for name, layer in {"": crowd, " and ends": crowd.assign(end=crowd["start"] + 30)}.items():
        measure(
            f"400 overlapping sites with two rings{name}",
            lambda layer=layer: geocausal.cells_from_sites(
                layer, (0, 0, 20, 20), 0.5, rings=[1, 1.5]
            ),
        )
    if sys.platform == "linux":
        import resource

        print(
            f"Peak memory so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB"
        )

    sites, city = simulated_sites(5000, 50, rng)
    measure("5,000 sites", lambda: geocausal.cells_from_sites(sites, city, 0.1))
    measure(
        "5,000 sites with two rings",
        lambda: geocausal.cells_from_sites(sites, city, 0.1, rings=[0.2, 0.3]),
    )

    if arguments.wells:
        table, region = pd.read_csv(arguments.wells), gpd.read_file(arguments.region)
        points = gpd.points_from_xy(table["lon"], table["lat"])
        wells = gpd.GeoDataFrame(table, geometry=points, crs=4326)
    else:
        wells, region = simulated_sites(10_000, 420, rng)
        months = pd.period_range("2013-01", "2018-12", freq="M").astype(str)
        wells = wells.join(pd.DataFrame(rng.exponential(1e4, (10_000, 72)), columns=months))
    cells = geocausal.cells_from_grid(region, 9.7)
    for decay in (None, 5):
        measure(
            f"{len(wells):,} wells, decay={decay}",
            lambda decay=decay: geocausal.dose_from_sites(cells, wells, decay=decay),
            memory=True,
        )


if __name__ == "__main__":
    main()
