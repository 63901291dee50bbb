"""How fit.gpkg and expected.json were made, from simulated events, with geocausal 0.1.0.

Do not run this again: the point of those files is that an old release wrote them. A later format
gets a folder of its own.
"""

import json
import sqlite3
from contextlib import closing
from dataclasses import asdict
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geocausal

HERE = Path(__file__).parent
PERIOD = {"start": "2020-01-01", "treatment_time": "2020-03-01", "end": "2020-05-01"}
TRUTH = {
    "mu_0": 1.0, "mu_1": 0.6, "A_00": 0.3, "A_11": 0.15, "alpha_m": 0.8, "c": 0.02, "p": 1.3,
    "D": 0.5, "gamma": 0.5, "q": 1.8,
}  # fmt: skip

west, south = np.array([11.0, 11.2, 11.0, 11.2]), np.array([46.0, 46.0, 46.2, 46.2])
cells = gpd.GeoDataFrame(
    {"treated": ["yes", "no", "no", "yes"], "wells": [3, 1, 4, 2]},
    geometry=shapely.box(west, south, (west + 0.2).round(1), (south + 0.2).round(1)),
    index=pd.Index(["Süd", "=1+1", "北", 'a"b'], name="name"),
    crs=4326,
)
model = geocausal.ETAS(m0=2.0, max_lag=20, max_distance=15)
simulated = geocausal.simulate(cells, model=model, params=TRUTH, **PERIOD, seed=0)
events = simulated[["time", "mag", "geometry"]].to_crs(32632).iloc[::-1]
events["time"] = events["time"].dt.tz_localize("UTC").dt.tz_convert("Europe/Rome")
events["kind"] = pd.Categorical(np.where(events["mag"] > 2.5, "felt", None))
events["station"] = pd.array([None, *range(len(events) - 1)], dtype="Int16")
rain = pd.Series([1.0, 3.0, 2.0], pd.to_datetime(["2019-12-01", "2020-02-10", "2020-04-01"]))
background = geocausal.LogLinear({"wells": "wells", "rain": rain}, kde=geocausal.KDE(10.0))
fixed = {name: TRUTH[name] for name in ("c", "p", "gamma", "q", "alpha_m")}
fit = events.ppcausal.fit(
    cells, **PERIOD, model=model, background=background, fixed=fixed, options={"mc_error": 0.1},
    paths=100_000, seed=7,
)  # fmt: skip

assert not (HERE / "fit.gpkg").exists(), "The committed file must stay as it is."
fit.to_file(HERE / "fit.gpkg")
with closing(sqlite3.connect(HERE / "fit.gpkg")) as connection:
    connection.executescript("PRAGMA page_size = 512; VACUUM")

labelled = events.ppcausal.relabel(fit)
expected = {
    "events": len(events),
    "first_row": [int(events.index[0]), events["time"].iloc[0].isoformat()],
    "params": fit.params[["estimate", "se"]].replace(np.nan, None).to_dict("list"),
    "p_treated": labelled["p_treated"].sum(),
    "p_backgr": labelled["p_backgr"].sum(),
    "e_obs": asdict(fit.expected_count("observed")),
    "effect": asdict(fit.daite("observed", "none")),
    "aite": asdict(fit.aite()),
    "carry_over": asdict(fit.carry_over()),
    "ite": fit.ite()[["ite", "mc_error"]].to_dict("list"),
}
(HERE / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
