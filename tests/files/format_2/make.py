"""How the saved fit and the checkpoint here were made, once. Do not run it again."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

import geocausal

HERE, ORIGIN = Path(__file__).parent, pd.Timestamp("2021-01-01")

if __name__ == "__main__":
    cells = geocausal.cells_from_grid((0, 0, 40, 40), size=10)
    cells["began"] = ["2021-02-01", None, "2021-03-01", None] * 4
    cells["ended"] = ["2021-04-01", *[None] * 15]
    cells["kind"] = ["a"] * 8 + ["b"] * 8
    cells["hours"] = np.arange(16.0) % 5 + 1
    cells["block"] = np.arange(16) // 2
    study = {"start": ORIGIN, "end": "2021-05-01", "treatment_time": "began"}
    study |= {"treatment_end": "ended", "arm": "kind", "dose": "hours", "displacement": True}
    params = {"mu_0": 12, "mu_1": 8, "K_00": 0.3, "K_11": 0.2, "arm_b": -0.3, "dose": -0.1}
    params |= {"displacement": 0.2, "alpha_0": 1, "alpha_1": 1, "beta_0": 3, "beta_1": 3}
    events = geocausal.simulate(cells, params=params, **study)[["time", "geometry"]]
    events = events[(events.geometry.x % 10 < 6) & (events.time.dt.hour < 18)]  # Hot spots, a week.
    fit = events.ppcausal.fit(cells, **study, cluster="block", paths=20_000)
    fit.to_file(HERE / "fit.gpkg")
    draws = fit.bootstrap(2, checkpoint=HERE / "bootstrap.jsonl")
    expected = {
        "params": fit.params.astype(object).where(fit.params.notna(), None).to_dict("list"),
        "levels": fit.levels.to_dict("list"),
        "effect": asdict(fit.daite()),
        "percent": asdict(fit.percent_change()),
        "bootstrap": draws.params.lower.tolist(),
    }
    (HERE / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
