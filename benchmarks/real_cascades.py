"""Invented policies on real events, whose effect spills over along real family trees.

Odd seeds stop a quarter of the treated cells' later events, and all their descendants with them.
Even seeds change nothing. The trees owe nothing to geocausal. Run it through ``yardsticks.py``.
"""

from functools import cache
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from chosen_places import squares
from fake_policies import CATALOGUES, Trial, choose, draw_period, in_cells, read
from scipy import stats

import geocausal

#: Each catalogue's design, as in ``fake_policies.py``, and the side of its grid in kilometres.
DESIGNS = {
    "serengeti": (("2003-01-01", "2016-12-31", 1460, 730, None), None),
    "oklahoma": (CATALOGUES["oklahoma"], 10),
    "switzerland": (CATALOGUES["switzerland"], 15),
}
#: The published laws of rabies, in days and kilometres (Ferguson et al., 2025).
SERIAL_INTERVAL = stats.lognorm(0.95, scale=np.exp(2.86))
BITE_DISTANCE = stats.weibull_min(0.69, scale=1.253)


def family_tree(events: gpd.GeoDataFrame) -> np.ndarray:
    """Return each event's parent, or -1, for events in order of time.

    An earthquake's parent is its nearest neighbour in the sense of Zaliapin and Ben-Zion. A rabid
    animal's is its traced biter or, failing that, a draw from the published laws.
    """
    xy = events.to_crs(events.estimate_utm_crs()).get_coordinates().to_numpy() / 1000
    days = (events.time - events.time.min()).dt.total_seconds().to_numpy() / 86_400
    magnitude = events["mag"].to_numpy() if "mag" in events else None
    parent, rng = np.full(len(events), -1), np.random.default_rng(0)
    for child, day in enumerate(days):
        earlier = np.arange(*np.searchsorted(days, [day - 200, day]))
        lag = day - days[earlier]
        distance = np.hypot(*(xy[earlier] - xy[child]).T).clip(0.3)
        if magnitude is not None:
            proximity = lag / 365.25 * distance**1.6 / 10.0 ** magnitude[earlier]
            if proximity.min(initial=np.inf) < 1e-5:
                parent[child] = earlier[np.argmin(proximity)]
            continue
        weight = SERIAL_INTERVAL.pdf(lag) * BITE_DISTANCE.pdf(distance) / distance * (distance < 8)
        if weight.any():
            parent[child] = rng.choice(earlier, p=weight / weight.sum())
    if "parent" in events:
        is_traced = (events["parent"] < np.arange(len(events))).to_numpy()
        parent[is_traced] = events["parent"][is_traced]
    return parent


@cache
def prepared(folder: Path, name: str) -> tuple[gpd.GeoDataFrame, gpd.GeoDataFrame, np.ndarray]:
    """Return a catalogue's events within its cells, the cells, and the whole family tree."""
    events, cells = read(folder, name)
    events = events.sort_values("time", kind="stable", ignore_index=True)
    if side := DESIGNS[name][1]:
        cells = squares(cells, side)
    return in_cells(events, cells), cells, family_tree(events)


def trial(folder: Path, name: str, seed: int) -> Trial:
    """Invent a policy."""
    events, cells, parent = prepared(folder, name)
    design = DESIGNS[name][0]
    *_, before, after, least_magnitude = design
    rng = np.random.default_rng([seed, before, after])
    arguments = draw_period(design, rng)
    events = events[(events.time >= arguments["start"]) & (events.time < arguments["end"])]
    is_later = events.time >= arguments["treatment_time"]

    choice = "block" if seed // 2 % 2 else "random"
    earlier = np.bincount(events["area"][~is_later], minlength=len(cells))
    treated = choose(cells, earlier, choice, rng)
    exposed = is_later & treated[events["area"]]
    lost = set(events.index[exposed & (rng.random(len(events)) < 0.25 * (seed % 2))])
    for row in events.index[is_later]:
        if parent[row] in lost:
            lost.add(row)

    if least_magnitude:
        arguments["model"] = geocausal.ETAS(m0=least_magnitude)
    kept = events.drop(index=pd.Index(sorted(lost)))
    return Trial(kept, cells.assign(treated=treated), arguments, choice, -len(lost), exposed.sum())
