"""Simulated events on real cells."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from pyproj import CRS

from geocausal.core import branching
from geocausal.core.data.catalogue import FROM_THE_START, Catalogue, Setting
from geocausal.core.models import Model
from geocausal.core.models.parameter_list import complete
from geocausal.core.runtime import Stream, generator
from geocausal.errors import InputError
from geocausal.messages import Message, in_python
from geocausal.study.backgrounds import Background, as_log_linear
from geocausal.study.design import Design
from geocausal.study.geometry.partition import Partition
from geocausal.study.schedule import ScheduleReader, one_date
from geocausal.study.selection import read_period
from geocausal.study.study import checked_model, checked_seed
from geocausal.study.surface import as_shapes, build_field
from geocausal.study.time.clock import Clock

#: Where a truncation is automatic and need not be cheap, it loses this many children per event.
NEGLIGIBLE_TAIL = 1e-14


def simulate(
    cells: GeoDataFrame,
    *,
    params: Mapping[str, float],
    start: Any,
    treatment_time: Any = None,
    end: Any,
    model: Model | None = None,
    background: Background = None,
    treatment: Hashable = "treated",
    treatment_end: Any = None,
    arm: Any = None,
    dose: Any = None,
    spells: Any = None,
    displacement: Any = False,
    seed: int | None = 0,
    max_events: int = branching.MAX_EVENTS,
) -> GeoDataFrame:
    """Simulate events from known parameters.

    Parameters
    ----------
    cells : GeoDataFrame
        Polygons, with a column that says which are treated. None need be.
    params : dict
        A value for each parameter of the model and the background. An entry ``mu_pre`` gives
        the background its own level before treatment.
    start, treatment_time, end : datetime, str or float
        The period. The process starts empty. ``treatment_time`` may give each cell its own date,
        as in ``fit``.
    model : Hawkes, ETAS or Poisson, optional
        By default ``Hawkes()``.
    background : Uniform, KDE or LogLinear, optional
        By default it is uniform. A KDE needs its ``points``.
    treatment : str, default "treated"
        The cells' column of treatment.
    treatment_end, arm, dose, spells, displacement : optional
        As in ``fit``. Their parameters are ``arm_<name>``, ``dose`` and ``displacement``.
    seed : int, default 0
        The same seed gives the same events.
    max_events : int, default 5,000,000
        A simulation that would pass this size stops with an error.

    Returns
    -------
    GeoDataFrame
        Points in the cells' CRS and in order of time, with ``time``, ``cell``, the true
        ``label``, ``parent`` (its row, or -1 for the background) and, for ETAS, the magnitude.
    """
    model = checked_model(model)
    partition = Partition.from_frame(cells)
    clock = Clock.starting(start)
    shape = as_log_linear(background)
    if end is None or model.lag_decay is not None:
        raise InputError(
            Message("A simulation needs an end, and {max_lag} in place of {lag_decay}.")
        )
    if shape.kde is not None and shape.kde.points is None:
        raise InputError(
            Message(
                "A simulation has no events to train a KDE on. Give them as {}, or simulate from "
                "a fit with {}.",
                in_python("KDE(points=...)"),
                in_python("fit.simulate()"),
            )
        )
    design = Design(
        treatment_time=treatment_time, treatment=treatment, treatment_end=treatment_end, arm=arm,
        dose=dose, spells=spells, displacement=displacement,
    )  # fmt: skip
    _, last = read_period(clock, one_date(treatment_time, cells, "treatment_time"), end)
    schedule = ScheduleReader(cells, design, partition, clock, last).read()
    times = (schedule.first, last)
    window = as_shapes(np.array([partition.window]))
    field, _, _ = build_field(
        shape, cells, partition, window, clock, times, np.empty((0, 2)), model.disperses
    )
    own_rate = "mu_pre" in (params if hasattr(params, "items") else ())
    setting = Setting(window, field, schedule, model.mark_law(None), FROM_THE_START, last, own_rate)
    theta = complete(params, model, setting, "params")
    rng = generator(checked_seed(seed), Stream.SIMULATION)
    support = model.support(theta, NEGLIGIBLE_TAIL)
    simulation = branching.simulate(setting, model, theta, support, rng, max_events=max_events)
    return as_frame(simulation, partition, clock, cells.crs, model.magnitude, model.m0)


def as_frame(
    simulation: branching.Simulation,
    partition: Partition,
    clock: Clock,
    crs: CRS | None,
    magnitude: str | None,
    m0: float | None,
) -> GeoDataFrame:
    """Turn simulated arrays into events."""
    catalogue = simulation.catalogue
    columns = {
        "time": clock.times(catalogue.t),
        "cell": partition.names.to_flat_index()[catalogue.cell],
        "label": simulation.labels.astype(np.int64),
        "parent": simulation.parent,
    }
    if magnitude is not None:
        columns[magnitude] = catalogue.mark + (m0 or 0.0)
    places = partition.plane.unproject(shapely.points(catalogue.xy), crs)
    return GeoDataFrame(columns, geometry=places.array, crs=crs)


def as_counts(catalogue: Catalogue, partition: Partition, clock: Clock) -> pd.DataFrame:
    """Turn simulated counts into a table, in which each period is dated by its start."""
    panel = catalogue.setting.field.panel
    t = catalogue.t if panel is None else panel.edges[panel.period_of(catalogue.t)]
    cell = partition.names.to_flat_index()[catalogue.cell]
    count = np.rint(catalogue.size).astype(np.int64)
    return pd.DataFrame({"time": clock.times(t), "cell": cell, "count": count})
