"""Cure Violence in New York, with an effect for each borough.

    python examples/boroughs.py FOLDER

FOLDER holds ``new_york.csv`` and ``new_york.gpkg``, as for ``real_roll_outs.py``.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import pandas as pd
from matplotlib.figure import Figure

import geocausal

#: The precincts are numbered borough by borough. These are the numbers at which each begins.
FIRST_PRECINCTS = {"Manhattan": 1, "Bronx": 40, "Brooklyn": 60, "Queens": 100, "Staten Island": 120}


def main() -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--picture", type=Path, default=Path("boroughs.png"))
    options = parser.parse_args()

    events = geocausal.read_events(options.folder / "new_york.csv")
    cells = gpd.read_file(options.folder / "new_york.gpkg").set_index("precinct")
    edges = [*FIRST_PRECINCTS.values(), 200]
    cells["borough"] = pd.cut(cells.index, edges, right=False, labels=list(FIRST_PRECINCTS))
    fit = events.ppcausal.fit(
        cells,
        start="2006-01-01",
        end="2023-07-01",
        treatment_time="start",
        treatment_end=pd.Series("2021-10-01", index=[67, 88]),
        group="borough",
    )
    print(fit, geocausal.effects_table(fit).round(2).to_string(), sep="\n\n")

    figure = Figure(figsize=(6.8, 4), layout="constrained")
    fit.plot.forest(ax=figure.subplots())
    figure.savefig(options.picture, dpi=100)


if __name__ == "__main__":
    main()
