"""How the saved fits and the checkpoint here were made, once. Do not run it again."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

import geocausal

HERE = Path(__file__).parent
PERIOD = {"start": 0, "treatment_time": 50, "end": 100}
PARAMS = {"mu_0": 4, "mu_1": 3, "K_00": 0.4, "K_11": 0.3}
PARAMS |= {"alpha_0": 1, "alpha_1": 1, "beta_0": 2, "beta_1": 2}


def simulated(size):
    cells = geocausal.cells_from_grid((0, 0, 40, 40), size=size)
    cells["treated"] = np.arange(len(cells)) % 3 == 0
    return geocausal.simulate(cells, params=PARAMS, **PERIOD)[["time", "geometry"]], cells


def chosen():
    """The default model, in cells that are said to have been chosen for their counts."""
    events, cells = simulated(8)
    return events.ppcausal.fit(cells, **PERIOD, chosen_by="counts", paths=20_000)


def kinds():
    """Two kinds of event."""
    events, cells = simulated(10)
    events["kind"] = np.where(np.arange(len(events)) % 3, "slight", "grave")
    return events.ppcausal.fit(cells, **PERIOD, kind="kind", paths=20_000)


def weights():
    """Weighted events, and groups of cells."""
    events, cells = simulated(10)
    events["harm"] = np.random.default_rng(0).gamma(2, size=len(events))
    cells["side"] = np.where(np.arange(16) < 8, "west", "east")
    return events.ppcausal.fit(cells, **PERIOD, weight="harm", group="side", paths=20_000)


def trial():
    """A table of counts with no map, from a trial in pairs."""
    cells = pd.DataFrame({"treated": np.arange(12) % 2 == 0, "pair": np.arange(12) // 2})
    table = pd.DataFrame({"area": np.repeat(np.arange(12), 4), "time": [0, 25, 50, 75] * 12})
    table["cases"] = np.random.default_rng(0).poisson(20, len(table))
    design = {"count": "cases", "cell": "area", "blocks": "pair", "chosen_by": "lot"}
    return table.ppcausal.fit(cells, **PERIOD, **design)


if __name__ == "__main__":
    expected = {}
    for study in (chosen, kinds, weights, trial):
        fit = study()
        fit.to_file(HERE / f"{study.__name__}.gpkg")
        expected[study.__name__] = {
            "params": fit.params.astype(object).where(fit.params.notna(), None).to_dict("list"),
            "effect": asdict(fit.daite()),
        }
        if study is chosen:
            draws = fit.bootstrap(2, checkpoint=HERE / "chosen.jsonl")
            expected["chosen"]["bootstrap"] = draws.params.lower.tolist()
    (HERE / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
