"""From the background that a user asked for to the core's field."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from geocausal.core.data.field import Covariate, Field, TimeCovariate
from geocausal.core.data.kde import (
    GaussianMixture,
    cross_validated_bandwidth,
    diggle_bandwidth,
)
from geocausal.core.data.panel import Panel
from geocausal.core.data.shapes import Shapes
from geocausal.core.runtime import Array
from geocausal.errors import InputError
from geocausal.messages import Message, in_python, phrase
from geocausal.study.background.backgrounds import (
    KDE,
    Background,
    Flexible,
    LogLinear,
    as_log_linear,
)
from geocausal.study.background.covariates import indicators, read_layer
from geocausal.study.background.patches import Patches
from geocausal.study.geometry.partition import Partition, active_geometry
from geocausal.study.selection import event_times
from geocausal.study.time.clock import Clock

_LEAST_TRAINING = 10
_FUNCTION_STEPS = 2000  # Over the study's period. Functions are tabulated for twice as long.
_MOST_FLAT_PATCHES = 2000
_EXPOSURE = None


def build_field(
    asked: Background,
    cells: GeoDataFrame,
    partition: Partition,
    window: Shapes,
    clock: Clock,
    times: tuple[float, float],
    training: Array,
    flat: bool,
    panel: Panel | None = None,
) -> tuple[Field, Patches, str]:
    """Return the field, its patches and a description.

    ``times`` are those of treatment and of the end, and ``training`` the places that a KDE may
    use. With ``flat``, a KDE is averaged on small patches, as dispersal needs.
    """
    background = as_log_linear(asked)
    flexible = isinstance(asked, Flexible)
    sources = background.sources
    kde = background.kde
    in_time = {name: s for name, s in sources.items() if callable(s) or isinstance(s, pd.Series)}
    patches = Patches.of(partition)
    shared = {}
    words = ["flexible"] if flexible else []
    for name in (name for name in sources if name not in in_time):
        for term, source, frame in indicators(name, sources[name], cells, flexible):
            layer = read_layer(source, name, frame, partition)
            shared[term] = background.shares(name)
            patches = patches.cut(layer, term, f"The covariate {name!r}")
    if background.exposure is not None:
        layer = read_layer(background.exposure, "exposure", cells, partition)
        patches = patches.cut(
            layer._replace(values=layer.values / layer.areas), _EXPOSURE, "The exposure"
        )
        if patches.values[_EXPOSURE].min() < 0 or not patches.values[_EXPOSURE].any():
            raise InputError("The exposure is a count: it cannot be negative, or zero everywhere.")
        words.append("proportional to the exposure")
    if kde is not None:
        training = _training_points(kde, training, partition)
        bandwidth = _bandwidth(kde, training, window, float(partition.areas.sum()))
        if flat:
            patches = patches.gridded(
                max(bandwidth, np.sqrt(partition.areas.sum() / _MOST_FLAT_PATCHES))
            )
        unit = " km" if partition.plane.wkt else ""
        words.append(f"KDE of {len(training):,} points with bandwidth {bandwidth:.3g}{unit}")

    area = shapely.area(patches.polygons)
    level = patches.values.get(_EXPOSURE, np.ones(len(area)))
    anchors = shapely.get_coordinates(shapely.point_on_surface(patches.polygons))
    field = Field(patches.shapes, patches.cell, area, anchors, level / np.sum(level * area))
    if kde is not None:
        field = _smoothed(field, kde, training, bandwidth, flat)
    spatial = [
        Covariate(name, shared[name], values)
        for name, values in patches.values.items()
        if name is not _EXPOSURE
    ]
    temporal = _time_covariates(background, in_time, clock, *times)
    spreads = [np.ptp(c.values[field.mass > 0]) for c in spatial] + [
        c.moments(0.0, times[1])[1] for c in temporal
    ]
    for covariate, spread in zip([*spatial, *temporal], spreads, strict=True):
        if not spread > 0:
            raise InputError(
                f"The covariate {covariate.name!r} is constant in this study. Drop it."
            )
    names = [covariate.name for covariate in [*spatial, *temporal]]
    names += [name.removeprefix("b_") for name in (panel.covariates if panel else ())]
    if names:
        words.append("log-linear in " + ", ".join(names))
    field = replace(
        field,
        spatial=tuple(spatial),
        temporal=tuple(temporal),
        flexible=flexible,
        in_days=flexible and clock.dated,
        panel=panel,
        has_map=partition.has_map,
    )
    return field, patches, "; ".join(words) or "uniform"


def _training_points(kde: KDE, training: Array, partition: Partition) -> Array:
    remedy: str = Message(
        "events before treatment. Start earlier, or give it other events as {}",
        in_python("KDE(points=...)"),
    )
    if kde.points is not None:
        xy, cell = partition.locate_events(active_geometry(kde.points, "points of the KDE"))
        training = _in_order(xy[cell >= 0], kde.points[cell >= 0])
        remedy = "points inside the cells. Check their CRS"
    if len(training) < _LEAST_TRAINING:
        raise InputError(
            f"A KDE needs {_LEAST_TRAINING} points to train on, and has {len(training)}: "
            + Message("there are too few {}.", remedy)
        )
    return training


def _in_order(xy: Array, points: GeoDataFrame) -> Array:
    """Put points in order of time, or without times in a scrambled order of their own."""
    order = np.lexsort(xy.T)
    try:
        times = event_times(points, None)[0].iloc[order]
    except InputError:
        return xy[np.random.default_rng(0).permutation(order)]
    return xy[order[np.argsort(times.rank().to_numpy(), kind="stable")]]


def _bandwidth(kde: KDE, training: Array, window: Shapes, area: float) -> float:
    if kde.bandwidth == "diggle":
        return kde.multiplier * diggle_bandwidth(training, window, area)
    if kde.bandwidth in ("cv", None):
        return kde.multiplier * cross_validated_bandwidth(training, window, area, kde.floor)
    return kde.multiplier * float(kde.bandwidth)


def _smoothed(field: Field, kde: KDE, training: Array, bandwidth: float, flat: bool) -> Field:
    mixture = GaussianMixture.build(training, bandwidth, field.patches, field.level)
    smoothed = replace(field, floor=kde.floor / (1 - kde.floor), mixture=mixture)
    if kde.per_cell:
        wanted, has = (np.bincount(field.cell, f.mass) for f in (field, smoothed))
        smoothed = replace(smoothed, level=field.level * (wanted / (has + 1e-300))[field.cell])
    return replace(field, level=smoothed.mass / field.area) if flat else smoothed


def _time_covariates(
    background: LogLinear, sources: dict[str, Any], clock: Clock, treatment_time: float, end: float
) -> list[TimeCovariate]:
    terms = {name: (_steps(source, name, clock, end), "steps") for name, source in sources.items()}
    if background.trend:
        terms["trend"] = (np.array([treatment_time]), "line")
    if background.season:
        for name, zero in (("sin", 0.0), ("cos", -background.season / 4)):
            terms[name] = (np.array([treatment_time + zero, background.season]), "sine")
    return [TimeCovariate(name, background.shares(name), *term) for name, term in terms.items()]


def _steps(source: Any, name: str, clock: Clock, end: float) -> Array:
    """Tabulate a covariate of time as (times, levels), centred on its mean over the study."""
    if isinstance(source, pd.Series):
        what = f"the index of {name!r}"
        knots = np.array([clock.read(time, what) for time in source.index])
        levels = source
        if not len(knots) or knots.min() > 0:
            raise InputError(
                f"The covariate {name!r} must have a value at the start of the study, "
                f"{clock.text(0)}. "
                + phrase("Its index gives", "Its dates give")
                + " the time from which each value holds."
            )
    else:
        knots = np.arange(2 * _FUNCTION_STEPS) * end / _FUNCTION_STEPS
        levels = source(clock.times(knots + end / _FUNCTION_STEPS / 2))
    levels = pd.to_numeric(pd.Series(np.ravel(levels)), errors="coerce").to_numpy(dtype=float)
    if levels.shape != knots.shape or not np.isfinite(levels).all():
        raise InputError(f"The covariate {name!r} must give one finite number for each time.")
    table = np.array([knots, levels])[:, np.argsort(knots, kind="stable")]
    table[1] -= TimeCovariate(name, True, table, "steps").moments(0.0, end)[0]
    return table
