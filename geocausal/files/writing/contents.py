"""What is written: the layers and tables of a fit or a scenario, whatever the format."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoSeries

from geocausal.core.estimands.measure import MeanMeasure
from geocausal.core.models.parameter_list import all_parameters
from geocausal.core.runtime import Array
from geocausal.files.writing import styles
from geocausal.files.writing.fields import Column, own_columns, with_users_columns
from geocausal.files.writing.provenance import settings
from geocausal.results.arguments import Allocation, allocation
from geocausal.results.estimate import Estimate
from geocausal.results.tables import cell_table, event_table
from geocausal.study.geometry.partition import polygon_geometry

if TYPE_CHECKING:
    from geocausal.fit import Fit

#: The main flows are the largest that together make this share of all, up to a number.
_FLOW_SHARE = 0.9
_MOST_FLOWS = 500


@dataclass(frozen=True, eq=False)
class Layer:
    """A map layer, or without geometry a table."""

    name: str
    columns: list[Column]
    geometry: GeoSeries | None = None
    #: As GDAL names it, without Z.
    geometry_type: str | None = None
    #: A QGIS style, in QML.
    style: str | None = None


def fit_layers(fit: Fit) -> list[Layer]:
    """Return the layers of a fit, the main one first."""
    return [
        _cells(fit, cell_table(fit.state)),
        _events(fit),
        _flows(fit),
        Layer("parameters", own_columns(_parameters(fit))),
        Layer("estimands", own_columns(_estimands(fit))),
        Layer("settings", own_columns(settings(fit))),
    ]


def scenario_layers(fit: Fit, z: Allocation) -> list[Layer]:
    """Return the layers of a new allocation."""
    treated, observed = allocation(fit.state.study, z), allocation(fit.state.study, "observed")

    def counts(measure: MeanMeasure) -> Array:
        new, old, none = (measure.counts(a) for a in (treated, observed, np.zeros_like(treated)))
        return np.array([new, old, none, new - none, new - old])

    estimates, columns = fit.state.estimates(counts), {"treated": treated}
    for row, name in enumerate(["e_new", "e_obs", "e_none", "effect", "change"]):
        columns[name] = estimates.value[row]
        if name in ("effect", "change"):
            columns[f"{name}_se"] = estimates.se[row]
            columns[f"{name}_lo"] = estimates.lower[row]
            columns[f"{name}_hi"] = estimates.upper[row]
    totals = {
        "e_new": (fit.expected_count(z), "expected events under the new allocation"),
        "e_obs": (fit.expected_count("observed"), "expected events as treated"),
        "e_none": (fit.expected_count("none"), "expected events with no cell treated"),
        "effect": (fit.daite(z, "none"), "DAITE of the new allocation against none"),
        "change": (fit.daite(z, "observed"), "DAITE of the new allocation against the observed"),
    }
    return [
        _cells(fit, fit.state.study.by_cell(columns)),
        Layer("estimands", own_columns(_table(totals))),
        Layer("settings", own_columns(settings(fit))),
    ]


def _cells(fit: Fit, results: pd.DataFrame) -> Layer:
    cells = fit.state.study.cells
    results.insert(0, "cell", cells.index.to_flat_index())
    columns = with_users_columns(cells, results)
    style = styles.cells(results["effect"].to_numpy())
    return Layer("cells", columns, polygon_geometry(cells, "cells"), "MultiPolygon", style)


def _events(fit: Fit) -> Layer:
    study, results = fit.state.study, event_table(fit.state)
    post = np.arange(len(study.catalogue)) >= study.catalogue.first_post
    results["post"] = pd.array(study.by_event(post), dtype="Int64")
    points = study.events.geometry.to_numpy().copy()
    points[shapely.is_empty(points)] = None
    multiple = shapely.get_type_id(points) == shapely.GeometryType.MULTIPOINT
    points[multiple] = shapely.get_geometry(points[multiple], 0)
    geometry = GeoSeries(points, crs=study.events.crs)
    columns = with_users_columns(study.events, results)
    return Layer("events", columns, geometry, "Point", styles.events())


def _flows(fit: Fit) -> Layer:
    """Return the main effects of treated cells on other cells, as lines between their middles."""
    flows, partition = fit.spillover(), fit.state.study.partition
    flows = flows[flows["treated"] & (flows["effect"] != 0)].drop(columns="treated")
    size = flows["effect"].abs()
    flows = flows[size.cumsum() - size < _FLOW_SHARE * size.sum()].head(_MOST_FLOWS)

    middle = shapely.centroid(partition.polygons)
    outside = ~shapely.contains(partition.polygons, middle)
    middle[outside] = shapely.point_on_surface(partition.polygons[outside])
    names = partition.names.to_flat_index()
    ends = np.column_stack([names.get_indexer(flows[end]) for end in ("source", "target")])
    lines = GeoSeries([], crs=fit.state.study.cells.crs)
    if len(flows):
        straight = shapely.linestrings(shapely.get_coordinates(middle)[ends])
        bent = partition.plane.unproject(straight, lines.crs).to_numpy()
        xy = [shapely.get_coordinates(shapely.get_point(bent, end)) for end in (0, -1)]
        lines = GeoSeries(shapely.linestrings(np.stack(xy, axis=1)), crs=lines.crs)
    style = styles.flows(flows["effect"].to_numpy())
    return Layer("flows", own_columns(flows), lines, "LineString", style)


def _parameters(fit: Fit) -> pd.DataFrame:
    parameters = all_parameters(fit.model, fit.state.study.catalogue.setting)
    table, free = fit.params.reset_index(names="name"), fit.state.solution.theta.names
    return table.assign(
        status=[
            fit.unidentified.get(n, "estimated") if n in free else "fixed" for n in table["name"]
        ],
        meaning=table["name"].map({parameter.name: parameter.meaning for parameter in parameters}),
    )


def _estimands(fit: Fit) -> pd.DataFrame:
    parts = {name: Estimate(**row) for name, row in fit.decompose().to_dict("index").items()}
    totals = {
        "e_obs": (fit.expected_count("observed"), "expected events as treated"),
        "e_none": (fit.expected_count("none"), "expected events with no cell treated"),
        "e_all": (fit.expected_count("all"), "expected events with every cell treated"),
        "effect": (fit.daite("observed", "none"), "DAITE of the observed allocation against none"),
        "direct": (parts["direct"], "the part of the effect that treated cells have on themselves"),
        "spillover": (parts["spillover"], "the part of the effect that cells have on other cells"),
        "effect_all": (fit.daite("all", "none"), "DAITE of treating every cell against none"),
        "aite": (fit.aite(), "the mean effect of treating a cell on its own count"),
        "carry_over": (parts["carry_over"], "expected descendants of the events before treatment"),
    }
    return _table(totals)


def _table(totals: dict[str, tuple[Estimate, str]]) -> pd.DataFrame:
    return pd.DataFrame(
        {"name": name, **asdict(estimate), "meaning": meaning}
        for name, (estimate, meaning) in totals.items()
    )
