"""What is written of a fit or of a new allocation: its layers and tables, or a raster."""

import platform
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoSeries

from geocausal.core.data.schedule import Schedule
from geocausal.core.estimands.descent import Scope, Zones
from geocausal.core.estimands.measure import MeanMeasure, while_treated
from geocausal.core.estimands.quantity import Quantity
from geocausal.core.inference.estimate import Estimate, Estimates, withheld, withheld_single
from geocausal.core.models.parameter_list import all_parameters
from geocausal.core.runtime import Array
from geocausal.errors import BudgetError, InputError, require_positive, warn
from geocausal.files import atomic, styles
from geocausal.files.layers import (
    Layer,
    own_columns,
    with_users_columns,
    write_geopackage,
    write_shapefiles,
)
from geocausal.messages import Message
from geocausal.results import description
from geocausal.results.arguments import Allocation, allocation
from geocausal.results.estimands import Estimands
from geocausal.results.groups import compares_kinds, kind_table
from geocausal.results.state import FitState
from geocausal.results.tables import (
    cell_table,
    event_table,
    headline_obstacle,
    main_flows,
    parameter_table,
    per_area,
    percent_columns,
)
from geocausal.study.geometry.partition import polygon_geometry
from geocausal.study.study import Study
from geocausal.study.surface import as_shapes, import_rasterio
from geocausal.study.time.clock import Clock
from geocausal.version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "geopandas", "shapely", "pyproj", "pyogrio")
#: The rows of a fit's table of estimands, in order. Not every fit has them all.
_ESTIMANDS = {
    "e_obs": "expected events as treated",
    "e_none": "expected events with no cell treated",
    "e_all": "expected events with every cell treated",
    "effect": "DAITE of the observed allocation against none",
    "direct": "the part of the effect that treated cells have on themselves",
    "spillover": "the part of the effect that cells have on other cells",
    "effect_all": "DAITE of treating every cell against none",
    "aite": "the mean effect of treating a cell on its own count",
    "carry_over": "expected descendants of the events before treatment",
    "displaced": "the part of the spillover that comes of the neighbours' own background",
    "triggered": "the rest of the spillover",
    "jump": "the part of the effect that any treatment at all would bring, however small",
    "tenth_less": "DAITE of a tenth less dose, as in the cells",
    "pct_less": "the same in per cent",
    "pct": "the effect in per cent, in the cells while treated",
    "pct_all": "the effect in per cent, in all the cells",
}
_SCENARIO_ESTIMANDS = {
    "e_new": "expected events under the new allocation",
    **{name: _ESTIMANDS[name] for name in ("e_obs", "e_none")},
    "effect": "DAITE of the new allocation against none",
    "change": "DAITE of the new allocation against the observed",
    **{name: _ESTIMANDS[name] for name in ("pct", "pct_all")},
}
_USUAL_PIXELS = 10_000  # In the window.
_MOST_PIXELS = 1_000_000  # In its bounding box.
_PATHS_PER_PIXEL = 400
_MOST_PATHS = 2**24
_NOISY = 0.2


def write_fit(state: FitState, path: str | PathLike[str]) -> None:
    """Write a fit's layers and tables to a ``.shp``, or to a ``.gpkg`` that also saves the fit."""
    write = _writer(state.study, path)
    z = state.study.catalogue.setting.schedule
    layers = [_cells(state, cell_table(state), z, headline_obstacle(state)), _events(state)]
    if state.study.partition.has_map:
        layers.append(_flows(state))
    layers.append(Layer("parameters", own_columns(_parameters(state))))
    layers += _tables(state, z, _estimands(state), _ESTIMANDS)
    if compares_kinds(state):
        kinds = kind_table(state).rename(index=str).reset_index()
        layers.append(Layer("kinds", own_columns(kinds)))
    # The maps of one kind are not the whole fit, and so cannot stand for it.
    write(layers, state if state.kind is None else None)


def write_scenario(state: FitState, z: Allocation, path: str | PathLike[str]) -> None:
    """Write what a fit expects under a new allocation, by cell and in total, without the fit."""
    write = _writer(state.study, path)
    new, old = (allocation(state.study, given) for given in (z, "observed"))
    none = new.treating(False)

    def counts(measure: MeanMeasure) -> Quantity:
        measure = measure.covering(new)
        e_new, e_obs, e_none = (measure.counts(schedule) for schedule in (new, old, none))
        return Quantity.stack([e_new, e_obs, e_none, e_new - e_none, e_new - e_obs])

    def compared(measure: MeanMeasure) -> tuple[Quantity, Quantity]:
        measure = measure.covering(new)
        rest = ~new.treated
        treated, untreated = while_treated(measure, new, none)
        return treated + measure.counts(new) * rest, untreated + measure.counts(none) * rest

    def expected(schedule: Schedule) -> Estimate:
        """Count from the earlier of the two first starts, so that the totals can be compared."""
        found = state.estimates(lambda m: m.covering(new).counts(schedule).total())
        found = found._replace(lower=np.maximum(found.lower, 0.0))
        return found.single(schedule.gives_the_same_as(old) and new.onset >= old.first)

    columns = {"treated": new.treated}
    rests_on = {"e_new": [new], "e_obs": [old], "e_none": [none]}
    rests_on |= {"effect": [new, none], "change": [new, old]}
    estimates = state.estimates(counts).split(len(rests_on))
    for (name, schedules), estimated in zip(rests_on.items(), estimates, strict=True):
        found = withheld(estimated, state.obstacles(*schedules))
        columns[name] = found.value
        if len(schedules) == 2:
            columns[f"{name}_se"] = found.se
            columns[f"{name}_lo"] = found.lower
            columns[f"{name}_hi"] = found.upper
    columns |= percent_columns(withheld(state.percent(compared), state.obstacles(new, none)))
    columns["per_area"] = per_area(state.study, columns["effect"])

    estimands = Estimands(state)
    totals = {
        "e_new": estimands.expected_count(z),
        "e_obs": withheld_single(partial(expected, old), state.obstacles(old)),
        "e_none": withheld_single(partial(expected, none), state.obstacles(none)),
        "effect": estimands.daite(z, "none"),
        "change": estimands.daite(z, "observed"),
        **_percentages(state, z),
    }
    cells = _cells(state, state.study.by_cell(columns), new)
    write([cells, *_tables(state, new, totals, _SCENARIO_ESTIMANDS)], None)


def _writer(
    study: Study, path: str | PathLike[str]
) -> Callable[[list[Layer], FitState | None], None]:
    """Return what writes some layers, the main one first, and saves a fit if the format can."""
    if _suffix(path, ".gpkg", ".shp") == ".gpkg":
        return partial(write_geopackage, path)
    study.partition.require_map("A shapefile")
    # The files of the spells and the kinds could replace the user's own tables.
    return lambda layers, _: write_shapefiles(
        path, [layer for layer in layers if layer.name not in ("spells", "kinds")]
    )


def _suffix(path: str | PathLike[str], *known: str) -> str:
    """Return the suffix of a file's name, if it is that of a format that can be written."""
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise InputError(
            f"The format of {Path(path).name!r} is not one that can be written here. End the name "
            f"in {' or '.join(known)}."
        )
    return suffix


def _tables(
    state: FitState, z: Schedule, totals: dict[str, Estimate], meanings: dict[str, str]
) -> list[Layer]:
    """Return the tables of the estimands, of the settings, and of spells if a cell has several."""
    estimands = pd.DataFrame(
        {"name": name, **asdict(totals[name]), "meaning": meaning}
        for name, meaning in meanings.items()
        if name in totals
    )
    tables = {"estimands": estimands, "settings": _settings(state)}
    if z.pauses is not None:
        tables["spells"] = _spell_table(state.study, z)
    return [Layer(name, own_columns(table)) for name, table in tables.items()]


def _cells(state: FitState, results: pd.DataFrame, z: Schedule, cause: str = "") -> Layer:
    study = state.study
    cells = study.cells
    observed = study.catalogue.setting.schedule
    if not (z.is_simple and observed.is_simple and z.first == observed.first):
        for position, (name, values) in enumerate(schedule_table(study, z).items(), 1):
            results.insert(position, name, values.array)
    results.insert(0, "cell", cells.index.to_flat_index())
    columns = with_users_columns(cells, results)
    if not study.partition.has_map:
        return Layer("cells", columns)
    main, others = _cell_styles(study, results, cause)
    return Layer("cells", columns, polygon_geometry(cells, "cells"), "MultiPolygon", main, others)


def _cell_styles(study: Study, results: pd.DataFrame, cause: str) -> tuple[str, dict[str, str]]:
    """Return the style of the effect in events, and by name those in per cent and per area."""
    style = partial(
        styles.cells,
        outlined=not study.catalogue.setting.schedule.throughout,
        missing=f"not identified. {cause}" if cause else "no number",
    )
    effect, pct, by_area = (results[name].to_numpy() for name in ("effect", "pct", "per_area"))
    unit = "events per km²" if study.partition.plane.wkt else "events per unit area"
    return style(effect), {
        "geocausal: per cent": style(pct, "pct", "%"),
        "geocausal: per area": style(by_area, "per_area", unit, interval=("effect", effect)),
    }


def _events(state: FitState) -> Layer:
    study = state.study
    results = event_table(state)
    post = np.arange(len(study.catalogue)) >= study.catalogue.first_post
    results["post"] = pd.array(study.by_event(post).round(), dtype="Int64")
    columns = with_users_columns(study.events, results)
    if study.design.cell is not None:
        return Layer("events", columns)
    points = study.events.geometry.to_numpy().copy()
    points[shapely.is_empty(points)] = None
    multiple = shapely.get_type_id(points) == shapely.GeometryType.MULTIPOINT
    points[multiple] = shapely.get_geometry(points[multiple], 0)
    geometry = GeoSeries(points, crs=study.events.crs)
    return Layer("events", columns, geometry, "Point", styles.events())


def _flows(state: FitState) -> Layer:
    """Return the main effects of treated cells on other cells, as lines between their middles."""
    flows = main_flows(state)
    partition = state.study.partition
    names = partition.names.to_flat_index()
    ends = np.column_stack([names.get_indexer(flows[end]) for end in ("source", "target")])
    lines = GeoSeries([], crs=state.study.cells.crs)
    if len(flows):
        straight = shapely.linestrings(styles.anchors(state.study)[ends])
        bent = partition.plane.unproject(straight, lines.crs).to_numpy()
        xy = [shapely.get_coordinates(shapely.get_point(bent, end)) for end in (0, -1)]
        lines = GeoSeries(shapely.linestrings(np.stack(xy, axis=1)), crs=lines.crs)
    style = styles.flows(flows["effect"].to_numpy())
    return Layer("flows", own_columns(flows), lines, "LineString", style)


def _parameters(state: FitState) -> pd.DataFrame:
    parameters = all_parameters(state.model, state.study.catalogue.setting)
    table = parameter_table(state).reset_index(names="name")
    free = state.solution.theta.names
    flags = state.solution.flags
    return table.assign(
        status=[flags.get(n, "estimated") if n in free else "fixed" for n in table["name"]],
        meaning=table["name"].map({parameter.name: parameter.meaning for parameter in parameters}),
    )


def _estimands(state: FitState) -> dict[str, Estimate]:
    estimands = Estimands(state)
    effect = estimands.daite("observed", "none")
    parts = estimands.decompose().to_dict("index")
    cause = effect.not_identified
    totals = {name: Estimate(**row, not_identified=cause) for name, row in parts.items()}
    totals |= {
        "e_obs": estimands.expected_count("observed"),
        "e_none": estimands.expected_count("none"),
        "e_all": estimands.expected_count("all"),
        "effect": effect,
        "effect_all": estimands.daite("all", "none"),
        "aite": estimands.aite(),
    }
    if state.study.catalogue.setting.schedule.throughout:
        totals["tenth_less"] = estimands.daite(*description.TENTH_LESS.pair)
        totals["pct_less"] = estimands.percent_change(*description.TENTH_LESS.pair)
    return totals | _percentages(state, "observed")


def _percentages(state: FitState, z: Allocation) -> dict[str, Estimate]:
    if not allocation(state.study, z).treated.any():
        return {}
    percent_change = Estimands(state).percent_change
    return {"pct": percent_change(z), "pct_all": percent_change(z, where="all")}


def _settings(state: FitState) -> pd.DataFrame:
    """Return the settings, seed and versions behind a fit, as text for people to read."""
    design = dict(vars(state.study.design))
    del design["background"]
    sections: dict[str, Mapping[str, Any]] = {
        "summary": description.facts(state),
        "notes": {str(number): note for number, note in enumerate(description.notes(state), 1)},
        "arguments": {
            **design,
            "background": state.study.background_text,
            **vars(state.spec),
            "labels": state.labels,
            "paths": state.paths,
        },
        "versions": {
            "geocausal": __version__,
            "python": platform.python_version(),
            **{library: version(library) for library in _LIBRARIES},
        },
    }
    rows = [
        (section, name, _text(value))
        for section, values in sections.items()
        for name, value in values.items()
    ]
    return pd.DataFrame(rows, columns=["section", "name", "value"])


def _text(value: Any) -> str:
    """Write a value. Tables and graphs are only named: the saved fit has them in full."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return f"a table of {len(value):,} rows"
    return "a graph of neighbours" if hasattr(value, "adjacency") else str(value)


def schedule_table(study: Study, z: Schedule) -> pd.DataFrame:
    """Return each cell's ``start`` and ``end``, and any ``arm`` and ``dose``, missing if untreated.

    A dose that changes is given as its mean over the time under treatment. A cell that has several
    spells gets the start and the arm of its first, and the end of its last.
    """
    table = study.by_cell({"start": z.start, "end": z.end})
    treated = study.partition.to_rows(z.treated)
    for name, elapsed in table.items():
        table[name] = as_times(study.clock, elapsed.where(treated))
    if z.arms:
        arms = np.array(z.arms, dtype=object)[z.arm]
        table["arm"] = study.partition.to_rows(np.where(z.treated, arms, np.array(None)))
    if z.doses is not None:
        doses = _mean_doses(z, study.catalogue.setting.end)
        table["dose"] = study.partition.to_rows(np.where(z.treated, doses, np.nan))
    return table


def _spell_table(study: Study, z: Schedule) -> pd.DataFrame:
    """Return a row for each spell of treatment, as ``spells=`` takes them."""
    periods = replace(z, neighbours=None).cell_periods(np.array([0.0, np.finfo(float).max]))
    rows = np.flatnonzero(periods.status)
    rows = rows[np.argsort(study.partition.rows[periods.cell[rows]], kind="stable")]
    cell = periods.cell[rows]
    low = periods.low[rows]
    high = periods.high[rows]
    table = pd.DataFrame({"cell": study.partition.names.to_flat_index()[cell]})
    table["start"] = as_times(study.clock, pd.Series(low))
    table["end"] = as_times(study.clock, pd.Series(high).where(high < periods.cuts[-1]))
    if z.arms:
        table["arm"] = np.array(z.arms, dtype=object)[z.arm_at(cell, high)]
    if z.doses is not None:
        table["dose"] = z.doses.at(cell, high)
    return table


def as_times(clock: Clock, elapsed: pd.Series) -> pd.Series:
    """Convert times from the core's clock. Those that are not finite become missing."""
    known = np.isfinite(elapsed)
    return pd.Series(clock.times(elapsed.where(known, 0.0)), elapsed.index).where(known)


def _mean_doses(z: Schedule, until: float) -> Array:
    assert z.doses is not None
    lengths = z.time_due(np.concatenate([[-np.inf], z.doses.changes, [np.inf]]), until)
    first = z.doses.at(np.arange(len(z)), np.nextafter(z.start, np.inf))
    # Averaging the changes keeps a constant dose exact.
    changes = (lengths * (z.doses.values - first[:, None])).sum(axis=1)
    return first + changes / np.maximum(lengths.sum(axis=1), 1e-300)


def write_raster(
    state: FitState, path: str | PathLike[str], z: Allocation, size: float | None
) -> None:
    """Write the expected count of each pixel, on the plane where the fit was computed."""
    _suffix(path, ".tif", ".tiff")
    state.study.partition.require_map("A raster")
    require_positive("size", size, "kilometres")
    rasterio = import_rasterio()
    schedule = allocation(state.study, z)
    window = state.study.partition.window
    plane = state.study.partition.plane
    size = float(size or _usual_size(window))
    with atomic.beside(path) as (target, scratch):
        pixels, inside = _pixels(window, size)
        estimates = _counts(state, schedule, pixels[inside])
        counts = np.full(pixels.shape, np.nan)
        counts[inside] = estimates.value
        noise = estimates.mc_error.sum() / max(estimates.value.sum(), 1e-300)
        if noise > _NOISY:
            warn(
                f"The Monte Carlo error of a pixel is about {noise:.0%} of its count, so the "
                "raster is grainy. Choose a larger size, or fit with more paths."
            )

        west, _, _, north = np.array(window.bounds) / plane.scale
        side = size / plane.scale
        with rasterio.open(
            scratch, "w", driver="GTiff", height=len(counts), width=pixels.shape[1], count=1,
            dtype="float64", nodata=np.nan, compress="deflate", crs=plane.wkt,
            transform=rasterio.Affine(side, 0, west, 0, -side, north),
        ) as raster:  # fmt: skip
            raster.write(counts, 1)
            raster.set_band_description(1, "expected events after treatment")
            raster.update_tags(
                TIFFTAG_SOFTWARE=f"geocausal {__version__}",
                treated_cells=int(schedule.treated.sum()),
                relative_mc_error=f"{noise:.2g}",
            )
        # GDAL puts a CRS that the format cannot hold in a side file. Old ones describe old pixels.
        stale = [target.with_name(target.name + end) for end in (".aux.xml", ".ovr")]
        if extras := [file for file in scratch.parent.iterdir() if file != scratch]:
            atomic.replace_set([scratch, *extras], target.parent, stale)
        else:
            atomic.replace(scratch, target)
            for file in stale:
                file.unlink(missing_ok=True)


def _usual_size(window: shapely.Geometry) -> float:
    side = max(
        np.sqrt(window.area / _USUAL_PIXELS), 2 * np.sqrt(window.envelope.area / _MOST_PIXELS)
    )
    power = int(np.floor(np.log10(side)))
    return min(size for m in (1, 2, 5, 10) if (size := float(f"{m}e{power}")) >= side)


def _pixels(window: shapely.Geometry, size: float) -> tuple[Array, Array]:
    """Return squares in rows from the north, and which of them overlap the window."""
    west, south, east, north = window.bounds
    columns, rows = np.maximum(np.ceil(np.array([east - west, north - south]) / size - 1e-9), 1)
    if columns * rows > _MOST_PIXELS or not np.isfinite(size):
        raise BudgetError(
            Message("{size=:g} does not suit the cells, ", size=size)
            + f"which may take up to {_MOST_PIXELS:,} pixels. "
            + Message("It is in kilometres: try {size=:g}.", size=_usual_size(window))
        )
    x = west + size * np.arange(columns + 1)
    y = north - size * np.arange(rows + 1)[:, None]
    pixels = shapely.box(x[:-1], y[1:], x[1:], y[:-1])
    shapely.prepare(window)
    inside = shapely.intersects(window, pixels)
    rim = inside & ~shapely.contains_properly(window, pixels)
    inside[rim] = ~shapely.touches(window, pixels[rim])
    return pixels, inside


def _counts(state: FitState, z: Schedule, pixels: Array) -> Estimates:
    """Count in each pixel. That takes more lines than cells do, and no derivatives."""
    solution = state.solution
    theta = solution.theta.frozen()
    optimum = replace(solution.optimum, theta=theta, mc_covariance=None, profile=None)
    solution = replace(solution, optimum=optimum, covariance=np.zeros((0, 0)), robust=None)
    paths = state.paths or int(np.clip(_PATHS_PER_PIXEL * len(pixels), 2**18, _MOST_PATHS))
    zones = Zones(as_shapes(pixels), np.arange(len(pixels)), len(pixels))
    held = FitState(state.study, state.spec, solution, paths=paths)
    return held.estimates(lambda measure: measure.covering(z).counts(z, Scope(zones)))
