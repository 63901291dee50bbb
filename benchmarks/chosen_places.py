"""Invented policies on real events, whose places are chosen as those of real policies are.

Odd seeds delete 30% of the treated cells' later events, and even seeds change nothing. "Lately"
is the last third of the time before the start. Run it through ``yardsticks.py``.

=========  ================================================================================
surge      The areas whose events lately ran furthest above their earlier share
hot_spots  The 20 to 60 squares of a fine grid that lately had the most events
known      As many squares, chosen for their events in the years outside the study
single     One busy area
block      Neighbouring areas
worst      As many squares, chosen for their events in all the time before the start
half       As many squares, drawn by lot from twice as many hot spots
=========  ================================================================================
"""

from functools import cache
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from fake_policies import CATALOGUES, Trial, choose, draw_period, in_cells, planted, read

import geocausal

DESIGNS = ("surge", "hot_spots", "known", "single", "block", "worst", "half")
BY_COUNTS = ("surge", "hot_spots", "worst", "half")
ON_AREAS = ("surge", "single", "block")
#: The side of the fine grid, in kilometres.
SIDES = {"new_york": 0.6, "chicago": 0.6, "edinburgh": 0.5, "castilla": 12}
SIDES |= {"oklahoma": 15, "switzerland": 15}


def squares(areas: gpd.GeoDataFrame, side: float) -> gpd.GeoDataFrame:
    """Return a grid over some areas."""
    return geocausal.cells_from_grid(areas, side)[["geometry"]].reset_index(drop=True)


@cache
def prepared(folder: Path, name: str, on_areas: bool) -> tuple[gpd.GeoDataFrame, gpd.GeoDataFrame]:
    """Return a catalogue's events, and its areas or its fine grid."""
    events, areas = read(folder, name)
    cells = areas if on_areas else squares(areas, SIDES[name])
    return in_cells(events, cells), cells


def chosen(
    design: str, cells: gpd.GeoDataFrame, counts: dict[str, np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Return the positions of the treated cells, given their counts in several periods."""
    recent, total = counts["lately"], counts["before"]
    tie_breaker = rng.random(len(cells)) / 2
    if design == "block":
        return np.flatnonzero(choose(cells, total, "block", rng))
    if design == "single":
        busy = np.argsort(-total)[1 : max(len(cells) // 5, 6)]
        return rng.choice(busy, 1)
    if design == "surge":
        rise = (recent - total * recent.sum() / total.sum()) / np.sqrt(total + 1)
        order = np.argsort(-rise)
        enough = np.searchsorted(total[order].cumsum(), rng.uniform(0.15, 0.3) * total.sum())
        return order[: max(enough + 1, 3)]
    score = {"worst": total, "known": counts["outside"]}.get(design, recent)
    order = np.argsort(-(score + tie_breaker))
    half_of_the_events = np.searchsorted(total[order].cumsum(), total.sum() / 2)
    size = max(min(rng.integers(20, 61), half_of_the_events), 3)
    return rng.permutation(order[: 2 * size])[:size] if design == "half" else order[:size]


def trial(folder: Path, name: str, design: str, seed: int) -> Trial:
    """Invent a policy."""
    events, cells = prepared(folder, name, design in ON_AREAS)
    *_, before, _, least_magnitude = CATALOGUES[name]
    rng = np.random.default_rng([seed, before, DESIGNS.index(design)])
    arguments = draw_period(CATALOGUES[name], rng)
    start, date, end = arguments.values()

    in_study = (events.time >= start) & (events.time < end)
    is_before = in_study & (events.time < date)
    is_recent = is_before & (events.time >= start + pd.Timedelta(days=before * 2 // 3))
    periods = {"before": is_before, "lately": is_recent, "outside": ~in_study}
    counts = {k: np.bincount(events["area"][x], minlength=len(cells)) for k, x in periods.items()}
    treated = np.zeros(len(cells), bool)
    treated[chosen(design, cells, counts, rng)] = True

    events = events[in_study]
    exposed = (events.time >= date) & treated[events["area"]]
    if least_magnitude:
        arguments["model"] = geocausal.ETAS(m0=least_magnitude)
    study = Trial(events, cells.assign(treated=treated), arguments, design)
    return planted(study, exposed, seed, rng)


def in_other_years(
    events: gpd.GeoDataFrame, cells: gpd.GeoDataFrame, arguments: dict
) -> tuple[gpd.GeoDataFrame, np.ndarray]:
    """Return the events of a study's period, and each cell's count outside that period."""
    in_study = events.time.between(arguments["start"], arguments["end"], "left")
    return events[in_study], np.bincount(events["area"][~in_study], minlength=len(cells))


def roll_out(folder: Path, name: str, seed: int) -> Trial:
    """Start a third of the areas at six dates. They are busy ones, judged by other years."""
    events, cells = prepared(folder, name, True)
    first, last, before, after, _ = CATALOGUES[name]
    rng = np.random.default_rng([seed, before])
    arguments = draw_period((first, last, before, 2 * after, None), rng)
    events, elsewhen = in_other_years(events, cells, arguments)

    busy = elsewhen * rng.lognormal(0, 0.3, len(cells))
    order = np.argsort(-busy, kind="stable")[: len(cells) // 3]
    wave = np.arange(len(order)) * 6 // len(order)
    dates = arguments["treatment_time"] + pd.to_timedelta(wave * (after // 4), unit="D")
    began = pd.Series(dates, order).reindex(cells.index)
    cells = cells.assign(began=began, treated=began.notna())
    study = Trial(events, cells, arguments | {"treatment_time": "began"}, "roll_out")
    return planted(study, events.time >= began.to_numpy()[events["area"]], seed, rng)


def lot(folder: Path, name: str, seed: int) -> Trial:
    """Pair the areas by their events in other years, and treat one of each pair by lot."""
    events, cells = prepared(folder, name, True)
    first, last, _, after, _ = CATALOGUES[name]
    rng = np.random.default_rng([seed, after])
    arguments = draw_period((first, last, after // 5, after, None), rng)
    events, elsewhen = in_other_years(events, cells, arguments)

    rank = np.argsort(np.argsort(-elsewhen, kind="stable"))
    treated = (rank + rng.integers(2, size=len(cells))[rank // 2]) % 2 == 1
    study = Trial(events, cells.assign(treated=treated, pair=rank // 2), arguments, "lot")
    exposed = (events.time >= arguments["treatment_time"]) & treated[events["area"]]
    return planted(study, exposed, seed, rng)


@cache
def junctions(folder: Path) -> tuple[gpd.GeoDataFrame, gpd.GeoDataFrame, int]:
    """Return Toronto's crashes, its cells, and the number of those that are junctions.

    The junctions come first, and reach 50 m from a signal. The other cells fill the city.
    """
    events, areas = read(folder, "toronto")
    areas = areas.to_crs(32617)
    signals = gpd.read_file(folder.parent / "real_studies" / "toronto_junctions.gpkg")
    discs = signals.to_crs(32617).buffer(50, resolution=4).union_all()
    discs = discs.intersection(areas.union_all())
    zones = gpd.GeoSeries([discs], crs=32617).explode(ignore_index=True)
    shapes = pd.concat([zones, areas.difference(discs)], ignore_index=True)
    cells = gpd.GeoDataFrame(geometry=shapes)
    return in_cells(events, cells), cells, len(zones)


def busy_junctions(folder: Path, seed: int) -> Trial:
    """Treat the 150 junctions that had the most crashes in the years outside the study."""
    events, cells, n = junctions(folder)
    rng = np.random.default_rng([seed, n])
    arguments = draw_period(("2007-01-01", "2019-12-28", 1460, 1460, None), rng)
    events, elsewhen = in_other_years(events, cells, arguments)

    busy = elsewhen[:n] + rng.random(n) / 2
    treated = np.isin(np.arange(len(cells)), np.argsort(-busy)[:150])
    study = Trial(events, cells.assign(treated=treated), arguments, "known")
    exposed = (events.time >= arguments["treatment_time"]) & treated[events["area"]]
    return planted(study, exposed, seed, rng)
