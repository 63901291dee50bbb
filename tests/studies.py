"""Studies that several tests use."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geocausal

SHARED = Path(__file__).parents[2] / "shared"

#: The paper's model: one background level for each process, and intervals that trust the model.
UNIFORM = {"background": None, "intervals": "model"}

PERIOD = {"start": 0, "treatment_time": 30, "end": 100}
SMALL = {
    "mu_0": 5.0,
    "mu_1": 4.0,
    "K_00": 0.7,
    "K_11": 0.3,
    "alpha_0": 0.1,
    "alpha_1": 0.15,
    "beta_0": 3.0,
    "beta_1": 4.0,
}
SMALL_ETAS = {
    "mu_0": 5.0,
    "mu_1": 3.5,
    "A_00": 0.4,
    "A_11": 0.2,
    "alpha_m": 1.0,
    "c": 0.02,
    "p": 1.15,
    "D": 0.5,
    "gamma": 0.6,
    "q": 1.7,
}

PAPER_PERIOD = {"start": 0, "treatment_time": 10, "end": 110}
PAPER = {
    "mu_0": 16.0,
    "mu_1": 16.0,
    "K_00": 0.8,
    "K_11": 0.2,
    "alpha_0": 0.01,
    "alpha_1": 0.01,
    "beta_0": 10.0,
    "beta_1": 10.0,
}

OKLAHOMA = {
    "time": "time_utc",
    "start": "2014-01-01",
    "treatment_time": "2015-03-18",
    "end": "2015-06-24",
    "model": geocausal.ETAS(magnitude="mag", m0=2.5),
    "background": geocausal.KDE(),
    "intervals": "model",
}


def grid(n, size=10.0):
    """Return n x n squares, named c0, c1, ..., treated like a chessboard."""
    column, row = np.divmod(np.arange(n * n), n)
    squares = shapely.box(column * size, row * size, (column + 1) * size, (row + 1) * size)
    names = pd.Index([f"c{k}" for k in range(n * n)], name="name")
    return gpd.GeoDataFrame({"treated": (column + row) % 2 == 0}, geometry=squares, index=names)


def fit_uniform(events, cells, **arguments):
    """Fit with the model's own intervals, and a uniform background unless another is given."""
    return events.ppcausal.fit(cells, **UNIFORM | arguments)


def points(t, x, y, **columns):
    return gpd.GeoDataFrame({"time": t, **columns}, geometry=gpd.points_from_xy(x, y))


def paper_frames(number):
    """Return one realisation of the paper's design, as the authors' package simulated it."""
    folder = SHARED / "hawkes_study"
    table, boxes = pd.read_csv(folder / f"events_{number}.csv"), pd.read_csv(folder / "cells.csv")
    squares = shapely.box(boxes.x0, boxes.y0, boxes.x1, boxes.y1)
    events = points(table.t, table.x, table.y, process=table.process)
    return events, gpd.GeoDataFrame(boxes[["treated"]], geometry=squares)


def oklahoma_frames():
    folder = SHARED / "oklahoma"
    cells = geocausal.cells_from_polygons(gpd.read_file(folder / "counties.gpkg"), id="NAME")
    zone = gpd.read_file(folder / "area_of_interest.geojson")
    return geocausal.read_events(folder / "earthquakes.csv"), cells.ppcausal.assign_treatment(zone)


def roll_out_cells():
    """Return 3 x 3 squares, five of them treated, with their own dates, arms and doses."""
    never = np.nan
    return (
        grid(3)
        .drop(columns="treated")
        .assign(
            began=[4, never, 7, never, 4, 9, never, never, 7],
            ended=[10, never, never, never, never, 12, never, never, 11],
            kind=["a", None, "b", None, "b", "a", None, None, "a"],
            hours=[1, never, 2, never, 4, 3, never, never, 5],
        )
    )


def changing_doses(cells):
    """Return a table by cell and date, in which the doses double on day 8."""
    return pd.DataFrame({0: cells.hours, 8: 2 * cells.hours})


ROLL_OUT = {"start": 0, "treatment_time": "began", "end": 14}
#: The further arguments of each kind of schedule, and its parameters.
SCHEDULES = {
    "staggered": ({}, {}),
    "ends": ({"treatment_end": "ended"}, {}),
    "arms": ({"arm": "kind"}, {"arm_b": -0.7}),
    "doses": ({"dose": "hours"}, {"dose": -0.2}),
    "displacement": ({"displacement": True}, {"displacement": 0.9}),
    "everything": (
        {
            "treatment_end": "ended",
            "arm": "kind",
            "dose": changing_doses(roll_out_cells()),
            "displacement": True,
        },
        {"arm_b": -0.7, "dose": -0.2, "displacement": 0.9},
    ),
}


def counted_events(cells, counts, rng):
    """Spread counts by square cell and by unit of time evenly within each."""
    cell, period = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    west, south, east, north = cells.bounds.to_numpy()[cell].T
    return points(
        period + rng.random(len(cell)), rng.uniform(west, east), rng.uniform(south, north)
    )
