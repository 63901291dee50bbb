"""Reading the allocations, regions and periods that estimands are asked for."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from geocausal.core.estimands.descent import Zones
from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, require_choice, warn
from geocausal.study.background.patches import as_shapes, single_polygons
from geocausal.study.geometry.partition import polygon_geometry
from geocausal.study.study import Study
from geocausal.study.treatment import read_treatment

#: "observed", "none", "all", or booleans over the cells.
Allocation: TypeAlias = str | pd.Series | Array | list[Any]


def per_cell(study: Study, values: Any, what: str) -> pd.Series:
    """Align a Series by name, or a sequence by position, and put it in the partition's order."""
    names = study.cells.index
    if isinstance(values, pd.Series):
        if values.index.has_duplicates or len(names.symmetric_difference(values.index, sort=False)):
            missing, unknown = (
                names.difference(values.index, sort=False),
                values.index.difference(names, sort=False),
            )
            raise InputError(
                f"The index of {what} must name each cell once. It lacks [{listing(missing)}], "
                f"and has the unknown [{listing(unknown)}]. Use reindex(cells.index)."
            )
        return values.reindex(study.partition.names)
    if np.ndim(values) != 1 or len(values) != len(names):
        raise InputError(
            f"{what[0].upper()}{what[1:]} must have one value for each of the {len(names):,} "
            f"cells, but its shape is {np.shape(values)}. For some cells by name, use "
            "cells.index.isin(names)."
        )
    return pd.Series(np.asarray(values), index=names).iloc[study.partition.rows]


def allocation(study: Study, z: Allocation) -> Array:
    """Return an allocation as booleans in the partition's order."""
    observed = study.catalogue.setting.treated
    if isinstance(z, str):
        require_choice("allocation", z, ("observed", "none", "all"))
        return observed if z == "observed" else np.full(len(observed), z == "all")
    values = per_cell(study, z, "the allocation")
    return values.to_numpy() if values.dtype == bool else read_treatment(values, "the allocation")


def allocations(study: Study, zs: Any) -> list[Array]:
    """Return a set of allocations: a list of them, or a table with one in each row."""
    if isinstance(zs, str | pd.Series):
        zs = [zs]
    elif isinstance(zs, pd.DataFrame):
        zs = [row for _, row in zs.iterrows()]
    found = [allocation(study, z) for z in zs]
    if not found:
        raise InputError("The set of allocations is empty. Give at least one.")
    return found


def region(study: Study, polygons: Any) -> Zones | None:
    """Return a region as one zone. A bare shapely polygon is taken to be in the cells' CRS."""
    if polygons is None:
        return None
    if isinstance(polygons, shapely.Geometry):
        polygons = GeoSeries([polygons], crs=study.cells.crs)
    if not isinstance(polygons, GeoDataFrame | GeoSeries):
        raise InputError(
            f"region must be a polygon or a GeoDataFrame of polygons, not {polygons!r}. For cells "
            "by name, use cells.loc[names]."
        )
    projected = study.partition.plane.project(polygon_geometry(polygons, "region"), "region")
    inside = shapely.union_all(shapely.make_valid(projected)).intersection(study.partition.window)
    parts, _ = single_polygons(np.array([inside]))
    if not len(parts):
        raise InputError("The region lies outside the cells. Check its CRS.")
    return Zones(as_shapes(parts), np.zeros(len(parts), np.int64), 1)


def period(study: Study, bounds: Any) -> tuple[float, float] | None:
    """Return a period on the core's clock, or None for that from treatment to the end."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError(
            f"period must be a pair (from, until), not {bounds!r}. Either may be None."
        )
    clock, setting = study.clock, study.catalogue.setting
    whole = (setting.treatment_time, setting.end)
    start, end = (
        default if bound is None else clock.read(bound, "period")
        for bound, default in zip(bounds, whole, strict=True)
    )
    if not setting.treatment_time <= start < end:
        raise InputError(
            f"The period from {clock.text(start)} to {clock.text(end)} must run forward, and not "
            f"begin before treatment, on {clock.text(setting.treatment_time)}."
        )
    for covariate in setting.field.temporal:
        if covariate.kind == "steps" and end > max(
            setting.end, 2 * (knots := covariate.values[0])[-1] - knots[-2]
        ):
            warn(
                f"The covariate {covariate.name!r} is known until {clock.text(knots[-1])}, and "
                "keeps its last value from then on."
            )
    return None if (start, end) == whole else (start, end)
