"""Real policies at points, in repeated spells, and as doses from wells.

    python examples/real_sites.py STUDY FOLDER [FOLDER ...]

The folders hold the study's events as a .csv and its cells as a .gpkg, and either
``serengeti_campaigns.csv`` or ``oklahoma_injection_by_well.csv.gz``: see docs/studies.md.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import stats

import geocausal

Finder = Callable[[str], Path]
#: A campaign is taken to protect for a year, which is the usual time until the next.
PROTECTION = pd.DateOffset(years=1)


def campaign_spells(campaigns: pd.DataFrame) -> pd.DataFrame:
    """Return the spells in which a village has had a campaign within the last year."""
    campaigns = campaigns.sort_values(["village", "month"])
    lapses = campaigns["month"] + PROTECTION
    is_covered = campaigns["month"] <= lapses.groupby(campaigns["village"]).shift()
    spells = campaigns.assign(lapses=lapses).groupby((~is_covered).cumsum())
    return spells.agg(cell=("village", "first"), start=("month", "min"), end=("lapses", "max"))


def serengeti(find: Finder) -> geocausal.Fit:
    """Fit rabies, with the year after each vaccination campaign as treated."""
    cases = geocausal.read_events(find("serengeti.csv"), crs=4326)
    villages = gpd.read_file(find("serengeti.gpkg")).set_index("village")
    campaigns = pd.read_csv(find("serengeti_campaigns.csv"), parse_dates=["month"])
    serial_interval = stats.lognorm(0.95, scale=np.exp(2.86))
    return cases.ppcausal.fit(
        villages,
        spells=campaign_spells(campaigns).reset_index(drop=True),
        model=geocausal.Hawkes(triggering="thinned", lag=serial_interval),
        start="2002-01-01",
        end="2023-01-01",
    )


def oklahoma(find: Finder) -> geocausal.Fit:
    """Fit earthquakes, with the millions of barrels injected in a county each month as its dose."""
    earthquakes = geocausal.read_events(find("oklahoma.csv"), crs=4326)
    counties = gpd.read_file(find("oklahoma.gpkg"))
    table = pd.read_csv(find("oklahoma_injection_by_well.csv.gz"))
    wells = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.lon, table.lat), crs=4326)
    return earthquakes.ppcausal.fit(
        counties,
        dose=geocausal.dose_from_sites(counties, wells) / 1e6,
        model=geocausal.ETAS(m0=2.8, triggering="shared"),
        start="2013-01-01",
        end="2019-01-01",
    )


def main() -> None:
    """Fit one study, and print its summary."""
    studies = {study.__name__: study for study in (serengeti, oklahoma)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("folders", nargs="+", type=Path)
    arguments = parser.parse_args()

    def find(name: str) -> Path:
        for folder in arguments.folders:
            if (folder / name).exists():
                return folder / name
        parser.error(f"None of the folders holds {name}.")

    print(studies[arguments.study](find))


if __name__ == "__main__":
    main()
