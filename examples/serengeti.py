"""Dog vaccination and rabies in the Serengeti, with last year's coverage as a village's dose.

    python examples/serengeti.py FOLDER

FOLDER holds ``serengeti.csv``, with the ``time``, ``lon`` and ``lat`` of each rabid animal, and
``serengeti.gpkg``, the villages with a column ``coverage_YEAR`` for each year. Both are made from
the data of Ferguson et al. (2025), at github.com/boydorr/Serengeti_vaccination_impacts.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import stats

import geocausal
from geocausal import Hawkes

#: The published serial interval, in days, and distance between a biter and its victim, in km.
SERIAL_INTERVAL = stats.lognorm(0.95, scale=np.exp(2.86))
DISTANCE = stats.weibull_min(0.69, scale=1.253)
MODELS = {
    "published serial interval": Hawkes(triggering="thinned", lag=SERIAL_INTERVAL),
    "published interval and distance": Hawkes(
        triggering="thinned", lag=SERIAL_INTERVAL, distance=DISTANCE
    ),
    "estimated kernel": Hawkes(triggering="thinned"),
    "background alone": Hawkes(triggering="shared", lag=SERIAL_INTERVAL),
}


def yearly_coverage(villages: gpd.GeoDataFrame, delay: int) -> pd.DataFrame:
    """Return the doses by village and date. Each year's coverage holds ``delay`` years later."""
    coverage = villages.filter(like="coverage_").astype(float)
    years = coverage.columns.str.removeprefix("coverage_").astype(int) + delay
    doses = coverage.set_axis(pd.to_datetime(years, format="%Y"), axis=1)
    # The campaigns began in 2003, so the first year has no coverage under either timing.
    doses[pd.Timestamp("2002")] = 0.0
    return doses


def main() -> None:
    """Fit each model, print the first in full, and compare them."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    cases = geocausal.read_events(folder / "serengeti.csv", crs=4326)
    villages = gpd.read_file(folder / "serengeti.gpkg").set_index("village")
    study = {"start": "2002-01-01", "end": "2023-01-01", "progress": False}
    runs = {name: (model, 1) for name, model in MODELS.items()}
    runs["same year's coverage"] = (MODELS["published serial interval"], 0)

    rows = {}
    for name, (model, delay) in runs.items():
        doses = yearly_coverage(villages, delay)
        fit = cases.ppcausal.fit(villages, model=model, dose=doses, **study)
        if not rows:
            print(fit, end="\n\n")
        dose = fit.params.loc["dose"]
        rows[name] = {
            "coefficient": f"{dose.estimate:.2f} ({dose.lower:.2f} to {dose.upper:.2f})",
            "children at no coverage": f"{fit.spectral_radius:.2f}",
            "cases with a tenth less": str(fit.daite("a tenth less", "observed")),
        }
    print(pd.DataFrame(rows).T.to_string())


if __name__ == "__main__":
    main()
