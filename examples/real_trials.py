"""Two randomised trials: badger culling against cattle TB, and bed nets against child deaths.

    python examples/real_trials.py FOLDER

FOLDER holds ``badger_trial.csv``, made from github.com/cathalmills/rbct_analyses, and
``navrongo.gpkg``, made from github.com/samuel-watson/spatial_trials. The first has a row for each
trial area and for the ring around it. The second has each cluster's ``deaths`` and the number that
was ``expected``.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import pandas as pd

import geocausal
from geocausal import Flexible, Poisson


def badgers(areas: pd.DataFrame) -> geocausal.Fit:
    """Fit ten pairs of areas. Period 0 is the three years before the cull, and 1 the follow-up."""
    before = areas.assign(period=0, breakdowns=areas["breakdowns_3y_before"], years=3.0)
    table = pd.concat([before, areas.assign(period=1)]).reset_index(names="area")
    table["herd_years"] = table["herds"] * table["years"]
    return table[["area", "period", "breakdowns", "herd_years"]].ppcausal.fit(
        areas[["triplet", "treated"]],
        count="breakdowns",
        cell="area",
        time="period",
        treatment_time=1,
        blocks="triplet",
        chosen_by="lot",
        model=Poisson(),
        background=Flexible(exposure="herd_years"),
    )


def bed_nets(clusters: gpd.GeoDataFrame) -> geocausal.Fit:
    """Fit 96 clusters over one period, with none before it."""
    table = clusters[["cluster", "deaths"]].assign(period=0)
    return table.ppcausal.fit(
        clusters.set_index("cluster"),
        count="deaths",
        cell="cluster",
        time="period",
        start=0,
        treatment_time=0,
        end=1,
        chosen_by="lot",
        model=Poisson(),
        background=Flexible(exposure="expected"),
    )


def main() -> None:
    """Run the studies."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder

    zones = pd.read_csv(folder / "badger_trial.csv").groupby("zone")
    fits = {f"Badgers, {zone}": badgers(areas) for zone, areas in zones}
    fits["Bed nets"] = bed_nets(gpd.read_file(folder / "navrongo.gpkg"))
    for name, fit in fits.items():
        print(name, fit, f"In per cent: {fit.percent_change()}", sep="\n\n")
        print(fit.randomisation_test(), end="\n\n")


if __name__ == "__main__":
    main()
