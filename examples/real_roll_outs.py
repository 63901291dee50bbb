"""Two real roll-outs against shootings: Cure Violence in New York, and ShotSpotter in Chicago.

    python examples/real_roll_outs.py new_york FOLDER
    python examples/real_roll_outs.py chicago FOLDER

FOLDER holds the city's events as a .csv and its cells as a .gpkg: see docs/accuracy.md.
The cells have the columns ``precinct`` and ``start``, or ``district`` and ``shotspotter``.
"""

import argparse
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
from matplotlib.figure import Figure

import geocausal

#: By city: the column that names the cells, and the arguments of the fit.
STUDIES: dict[str, tuple[str, dict[str, Any]]] = {
    "new_york": (
        "precinct",
        {
            "start": "2006-01-01",
            "end": "2023-07-01",
            "treatment_time": "start",
            "treatment_end": pd.Series("2021-10-01", index=[67, 88]),
        },
    ),
    "chicago": (
        "district",
        {"start": "2015-01-01", "end": "2020-01-01", "treatment_time": "shotspotter"},
    ),
}


def main() -> None:
    """Run one study."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("city", choices=STUDIES)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--output", type=Path, default=Path("roll-out-studies"))
    options = parser.parse_args()
    city, output = options.city, options.output
    output.mkdir(parents=True, exist_ok=True)

    name, arguments = STUDIES[city]
    events = geocausal.read_events(options.folder / f"{city}.csv")
    cells = gpd.read_file(options.folder / f"{city}.gpkg").set_index(name)
    fit = events.ppcausal.fit(cells, **arguments)
    study = fit.event_study()
    print(fit, study.round(1).to_string(), sep="\n\n")
    print(f"\nTest of earlier trends: p = {study.attrs['pre_trend_p']:.2g}")

    figure = Figure(figsize=(12, 4.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    fit.plot.event_study(ax=left)
    fit.plot.effects("pct", ax=right)
    figure.savefig(output / f"{city}.png", dpi=100)
    fit.to_file(output / f"{city}.gpkg")

    moved = events.ppcausal.fit(cells, **arguments, displacement=True)
    print(f"\nWith displacement: {moved.percent_change()} per cent in the treated cells")
    print(moved.decompose().round(1).to_string())
    print(f"\nThe results are in {output}.")


if __name__ == "__main__":
    main()
