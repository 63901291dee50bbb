"""Simulated events on real cells."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import shapely
from geopandas import GeoDataFrame
from pyproj import CRS

from geocausal.core.data.catalogue import FROM_THE_START, Setting
from geocausal.core.models import Model
from geocausal.core.models.parameter_list import all_parameters, complete
from geocausal.core.runtime import Stream, generator
from geocausal.core.simulation import branching
from geocausal.errors import InputError
from geocausal.study.background.backgrounds import Background, as_log_linear
from geocausal.study.background.patches import as_shapes
from geocausal.study.background.surface import build_field
from geocausal.study.geometry.partition import Partition
from geocausal.study.selection import read_period
from geocausal.study.study import checked_model, checked_seed, read_allocation
from geocausal.study.time.clock import Clock

#: Where a truncation is automatic and need not be cheap, it loses this many children per event.
NEGLIGIBLE_TAIL = 1e-14


def simulate(
    cells: GeoDataFrame,
    *,
    params: Mapping[str, float],
    start: Any,
    treatment_time: Any,
    end: Any,
    model: Model | None = None,
    background: Background = None,
    treatment: Hashable = "treated",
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
        The period. The process starts empty.
    model : Hawkes, ETAS or Poisson, optional
        By default ``Hawkes()``.
    background : KDE or LogLinear, optional
        By default it is uniform. A KDE needs its ``points``.
    treatment : str, default "treated"
        The cells' column of treatment.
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
    model, partition = checked_model(model), Partition.from_frame(cells)
    clock, shape = Clock.starting(start), as_log_linear(background)
    if end is None or model.lag_decay is not None:
        raise InputError("A simulation needs an end, and max_lag in place of lag_decay.")
    if shape.kde is not None and shape.kde.points is None:
        raise InputError(
            "A simulation has no events to train a KDE on. Give them as KDE(points=...), or "
            "simulate from a fit with fit.simulate()."
        )
    times, window = read_period(clock, treatment_time, end), as_shapes(np.array([partition.window]))
    field, _, _ = build_field(
        shape, cells, partition, window, clock, times, np.empty((0, 2)), model.disperses
    )
    treated, own_rate = (
        read_allocation(cells, treatment, partition),
        "mu_pre" in (params if hasattr(params, "items") else ()),
    )
    setting = Setting(
        window, field, treated, model.mark_law(None), FROM_THE_START, *times, own_rate
    )
    theta = complete(params, all_parameters(model, setting), "params")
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
