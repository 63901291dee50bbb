"""Reading the allocations, regions and periods that estimands are asked for."""

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from geocausal.core.data.schedule import Schedule
from geocausal.core.estimands.descent import Scope, Zones
from geocausal.core.estimands.measure import joint_bounds
from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, require_choice, suggestion, warn
from geocausal.messages import Message, in_python
from geocausal.study.geometry.partition import polygon_geometry
from geocausal.study.rings import followed_by_rings, has_rings, ring_numbers, zones_of
from geocausal.study.schedule import (
    DoseSteps,
    arm_numbers,
    arms_of,
    checked,
    on_the_clock,
    with_spells,
)
from geocausal.study.study import Study
from geocausal.study.surface import as_shapes, single_polygons
from geocausal.study.tables import policy
from geocausal.study.tables.policy import PARTS
from geocausal.study.tables.table import LABELS, Table, match_cells, share_found
from geocausal.study.tables.values import (
    DATE_HEADINGS,
    dates_in,
    holds_dates,
    is_treatment,
    read_arms,
    read_treatment,
)

#: "observed", "none", "all", booleans over the cells, their names, or their dates, arms or doses.
Allocation: TypeAlias = str | pd.Series | pd.DataFrame | Array | list[Any] | Schedule
_NAME = "the allocation"
_NO_DOSES = Message("The fit knows nothing of doses. Fit with {dose=} first.")
_DOSES = 9
#: A smaller share of a cell than this is taken for an error of rounding or of projection.
_SLIVER = 1e-3
_TENTH_LESS = "a tenth less"


def per_cell(study: Study, values: Any, what: str) -> pd.Series:
    """Align a Series by name, or a sequence by position, and put it in the partition's order."""
    names = study.cells.index
    if isinstance(values, pd.Series):
        if values.index.has_duplicates or len(names.symmetric_difference(values.index, sort=False)):
            missing = names.difference(values.index, sort=False)
            unknown = values.index.difference(names, sort=False)
            raise InputError(
                f"The index of {what} must name each cell once. It lacks [{listing(missing)}], "
                f"and has the unknown [{listing(unknown)}]. Use reindex(cells.index)."
            )
        return values.reindex(study.partition.names)
    if np.ndim(values) != 1 or len(values) != len(names):
        raise InputError(
            f"{what[0].upper()}{what[1:]} must have one value for each of the {len(names):,} "
            f"cells, but its shape is {np.shape(values)}. For some cells, give a list "
            "of their names."
        )
    return pd.Series(np.asarray(values), index=names).iloc[study.partition.rows]


def allocation(study: Study, z: Allocation) -> Schedule:
    """Return an allocation as a schedule."""
    observed = study.catalogue.setting.schedule
    if isinstance(z, Schedule):  # The command line has read it already.
        return z
    if isinstance(z, str):
        require_choice("allocation", z, ("observed", "none", "all", _TENTH_LESS))
        if z != _TENTH_LESS:
            return observed if z == "observed" else observed.treating(z == "all")
        if observed.doses is None:
            raise InputError(
                Message("{!r} needs doses, and this study has none. Give {dose=} in fit.", z)
            )
        return observed.with_a_tenth_less()
    if _is_table_of_doses(z, study):
        return with_table_of_doses(study, observed, z)
    if isinstance(z, pd.Series) and (part := _part(study, z)):
        z = z.to_frame(part)
    if isinstance(z, pd.DataFrame):
        return _of_table(study, z)
    return observed.treating(_treated(study, z))


def _treated(study: Study, z: Any) -> Array:
    """Read an allocation that only says which cells are treated."""
    names = study.cells.index
    if isinstance(z, pd.Series) and z.index.name is not None and not z.index.identical(names):
        given = pd.Series(z.index.to_flat_index(), name=z.index.name)  # It may be another column's.
        z = z.set_axis(names[match_cells(given, study.cells, _NAME).positions])
    if isinstance(z, np.ndarray | range) and np.ndim(z) == 1:
        z = np.asarray(z).tolist() if len(z) < len(names) else z
    if isinstance(z, set | frozenset | pd.Index) or _is_list_of_names(z, names):
        if unknown := [name for name in z if name not in names]:
            raise InputError(
                f"The allocation names {listing(unknown)}, but there are no such cells. "
                f"{suggestion(unknown[0], names)}"
            )
        z = names.isin(list(z))
    values = per_cell(study, z, "the allocation")
    return values.to_numpy() if values.dtype == bool else read_treatment(values, "the allocation")


def _is_list_of_names(z: Any, names: pd.Index) -> bool:
    if not isinstance(z, list | tuple) or any(isinstance(x, bool | np.bool_ | list) for x in z):
        return False
    if (len(z) == len(names) or len(set(map(str, z))) < len(z)) and is_treatment(pd.Series(z)):
        return False
    return all(x in names for x in z) or (len(z) < len(names) and not is_treatment(pd.Series(z)))


def _part(study: Study, values: pd.Series) -> str | None:
    """Say whether a Series holds starts, arms or doses. None is for which cells are treated."""
    observed = study.catalogue.setting.schedule
    given = values.dropna()
    if pd.api.types.infer_dtype(given) == "boolean":
        return None
    if str(values.name) in ("start", "arm", "dose") and not is_treatment(values):
        return str(values.name)
    codes = observed.arms if is_treatment(given) else (*observed.arms, "0")
    if observed.arms and read_arms(given).dropna().isin(codes).all():
        return "arm"
    numeric = given.dtype.kind in "fiu"
    starts = study.design.treatment_time
    if observed.doses and numeric and not (isinstance(starts, str) and values.name == starts):
        return None if given.dtype.kind != "f" and is_treatment(values) else "dose"
    if (is_treatment(given) and len(given)) or (numeric and study.clock.dated and len(given)):
        return None
    are_words = not numeric and not given.astype(str).str.contains(r"\d").any()
    return "arm" if observed.arms and are_words else "start"


def _columns(study: Study, z: pd.DataFrame) -> policy.Columns:
    """Find an allocation's columns. Those of the cells count only under a part's own name."""
    own = [column for column in z if column in study.cells and column not in PARTS]
    return policy.find_columns(Table(z, _NAME), *own)


def _is_table_of_doses(z: Any, study: Study) -> bool:
    """Tell whether an allocation has doses by date, in any of the layouts that a fit takes."""
    names = study.cells.index
    if study.catalogue.setting.schedule.doses is None:
        return False
    if isinstance(z, pd.Series):
        return bool(z.index.nlevels > names.nlevels)
    if not isinstance(z, pd.DataFrame) or z.empty:
        return False
    columns = _columns(study, z)
    if not columns.keys().isdisjoint({"end", "arm", "treated"}):
        return False
    if "start" in columns:
        table, column = _with_names(study, z, columns)
        return "dose" in columns and bool(table.rows[column].duplicated().any())
    if "dose" in z and z.index.identical(names):  # A copy of the cells may have any other columns.
        return not isinstance(z, GeoDataFrame) and {"cell", "date"} <= set(z.columns)
    has_dated_rows = z.index.dtype.kind in "Mf" or z.index.name in DATE_HEADINGS
    if has_dated_rows or set(z.columns) == set(names):  # The latter may be a set of allocations.
        return bool(has_dated_rows)
    has_dates = z.shape[1] > 1 and Table(z, _NAME).date_column(None) is not None
    return has_dates or ("dose" not in z and bool(dates_in(list(z))))


def _with_names(study: Study, z: pd.DataFrame, columns: policy.Columns) -> tuple[Table, Any]:
    """Return an allocation's table, and its column that names the cells. That may be its index."""
    cells = study.cells
    if z.index.nlevels > cells.index.nlevels:
        z = z.reset_index()
    heading = LABELS if z.index.name in (None, *z.columns) else z.index.name
    rows = pd.DataFrame(z).reset_index(drop=True)
    rows[heading] = z.index.to_flat_index()
    table = Table(rows, _NAME)
    has_own_index = z.index.equals(cells.index) and z.index.name == cells.index.name is not None
    is_copy = isinstance(z, GeoDataFrame) and z.index.isin(cells.index).all() and "cell" not in z
    if has_own_index or is_copy:
        return table, heading
    taken = [LABELS, *columns.values(), *table.headed(*DATE_HEADINGS)]
    if (shared := table.shared_identifier(cells, *taken)) is not None:
        return table, shared
    # An index with no name may only count the rows. Names in a column then go before it.
    if z.index.name is None and z.index.dtype.kind in "iu":
        known = [cells.index, *([cells["site"]] if len(zones_of(cells)) else [])]
        may_be_numbers = study.design.spells is not None or cells.index.name is not None
        for column in table.others(*taken, *cells.columns.drop("site", errors="ignore")):
            are_names = any(share_found(rows[column], names) == 1 for names in known)
            if are_names and (may_be_numbers or rows[column].dtype.kind == "O"):
                return policy.with_cells_names(table, cells, column, columns)
    return table, heading


def _of_table(study: Study, z: pd.DataFrame) -> Schedule:
    """Return a table's schedule. A cell is treated unless its start, arm or dose is missing."""
    observed = study.catalogue.setting.schedule
    columns = _columns(study, z)
    table, names = _with_names(study, z, columns)
    table = table.with_whole_dates(study.clock)
    columns = policy.panel_columns(table, names, columns) or columns
    taken = [names, *columns.values(), *study.cells.columns]
    dates = [c for c in table.others(*taken) if c in DATE_HEADINGS or holds_dates(table.rows[c])]
    if dates and "end" in columns and "start" not in columns:  # Its starts have another heading.
        columns["start"] = policy.start_column(table, *taken)
    if columns.keys().isdisjoint({*PARTS, "period"}):
        raise InputError(f"A table as an allocation needs one of the columns {listing(PARTS)}.")
    if z.empty:
        return observed.treating(False)
    policy.report_unused(table, columns, names, *study.cells.columns)
    cell = np.argsort(study.partition.rows)[table.match(names, study.cells).positions]
    rows = on_the_clock(policy.policy_rows(table, cell, columns, study.clock), study.clock)

    lacks = pd.Series(np.isinf(rows["start"]) if "start" in rows else False, rows.index)
    if "arm" in rows:
        arms = read_arms(rows["arm"])
        rows["arm"] = arms if "0" in observed.arms else arms.mask(arms.isin(["0"]))
        lacks |= rows["arm"].isna()
    if "dose" in rows:
        if observed.doses is None:
            raise InputError(_NO_DOSES)
        # A dose of zero is no treatment, but for spells where they come and go or were so fitted.
        recurs = rows["cell"].duplicated().any() or observed.pauses is not None
        was_given = (observed.doses.values[observed.treated] == 0).any()
        is_a_dose = {"start", "end"} <= set(rows) and (recurs or was_given)
        lacks |= rows["dose"].isna() | ((rows["dose"] == 0) & (not is_a_dose))
    rows = rows[~lacks.groupby(rows["cell"]).transform("all").to_numpy(dtype=bool)]
    if {"start", "end"} <= set(rows):
        return _of_spells(study, rows)

    rows = rows.drop_duplicates()
    if (twice := rows["cell"].duplicated()).any():
        raise InputError(
            f"The allocation must name cells, each once, but it repeats "
            f"{listing(study.partition.names[rows['cell'][twice].unique()])}. For several spells, "
            "give each a start and an end."
        )
    parts = rows.set_index("cell").reindex(range(len(observed)))
    if list(parts) == ["end"]:
        return with_parts(study, observed.treated, parts.fillna(np.inf))
    return with_parts(study, parts.index.isin(rows["cell"]), parts)


def _of_spells(study: Study, spells: pd.DataFrame) -> Schedule:
    """Return the schedule of some spells. Without arms or doses, the cells keep their own."""
    observed = study.catalogue.setting.schedule
    cells = study.cells.iloc[study.partition.rows]
    if has_rings(cells) and not (ring_numbers(cells)[spells["cell"]] > 0).any():
        spells = followed_by_rings(spells, cells)
    spells = checked(spells, study.partition.names, study.clock)
    if spells.empty:
        return observed.treating(False)
    cell = spells["cell"].to_numpy()
    start = spells["start"].to_numpy()
    _check_starts(study, cell, start)
    if "arm" in spells:
        arm = _fitted_arms(observed, arms_of(spells, study.partition.names))
    else:
        arm = observed.arm_at(cell, np.nextafter(start, np.inf))
    blank = Schedule.at_once(observed.treated, start.min())
    z = with_spells(replace(observed, start=blank.start, end=blank.end), spells, arm)
    return _with_doses(study, z, DoseSteps.of_spells(spells, len(z))) if "dose" in spells else z


def with_parts(study: Study, treated: Array, parts: pd.DataFrame) -> Schedule:
    """Change the first start, the last end, the arm or the dose of the observed policy's cells.

    ``parts`` has a row for each cell of the partition. Where an arm is missing, the cell keeps its
    own. A new arm or dose holds in all of a cell's spells.
    """
    observed = study.catalogue.setting.schedule
    z = observed.treating(treated)
    if not treated.any():
        return z
    if "start" in parts:
        start = parts["start"].to_numpy(float)
        _check_starts(study, np.flatnonzero(treated), start[treated])
        start = np.where(treated, start, start[treated].min())
        z = replace(z, start=start, end=np.where(z.end > start, z.end, np.inf))
    if "end" in parts:
        z = replace(z, end=np.where(treated, parts["end"].to_numpy(float), np.inf))
    whole = pd.DataFrame({"cell": np.arange(len(z)), "start": z.start, "end": z.end})
    checked(whole[treated], study.partition.names, study.clock)
    if "arm" in parts:
        arm = _fitted_arms(z, parts["arm"].where(treated))
        arms = np.where(arm[:, None] < 0, z.spell_arms, arm[:, None])
        z = replace(z, arm=arms[:, 0], pauses=z.pauses and z.pauses._replace(arm=arms[:, 1:]))
    if "dose" in parts:
        values = parts[["dose"]].where(pd.Series(treated), axis=0).to_numpy(float)
        z = _with_doses(study, z, DoseSteps(values, np.array([-np.inf])))
    return z


def with_table_of_doses(study: Study, z: Schedule, table: pd.DataFrame | pd.Series) -> Schedule:
    """Lay a table of doses over a schedule, whose own doses hold where the table says nothing.

    A cell that the table gives some dose is treated, and one that it gives only zeros is not.
    """
    if z.doses is None:
        raise InputError(_NO_DOSES)
    (given, times), _ = DoseSteps.of_table(table, study.cells, study.partition, study.clock)
    changes = np.union1d(z.doses.changes, times[times > 0])
    # Each step is looked up at a time in it. The first is taken to begin with the study.
    since = np.append(np.nextafter(changes, -np.inf).min(initial=0.0), changes)
    own = z.doses.values[:, np.searchsorted(z.doses.changes, since, side="right")]
    step = np.searchsorted(times, since, side="right") - 1
    new = DoseSteps(np.where(step >= 0, given[:, step], np.nan), since)

    is_stopped = (new.values == 0).all(axis=1) & (not z.throughout)
    treated = (z.treated | new.is_dosed) & ~is_stopped
    values = np.where(np.isnan(new.values) | ~treated[:, None], own, new.values)
    return _with_doses(study, z.treating(treated), DoseSteps(values, since))


def _with_doses(study: Study, z: Schedule, doses: DoseSteps) -> Schedule:
    """Give a schedule new doses. A cell that has none gets the mean dose."""
    if z.doses is None:
        raise InputError(_NO_DOSES)
    _report_unseen_doses(study.catalogue.setting.schedule, doses.values[z.treated])
    values = np.where(np.isnan(doses.values), z.doses.centre, doses.values)
    return replace(z, doses=z.doses._replace(values=values, changes=doses.since[1:]))


def _check_starts(study: Study, cell: Array, start: Array) -> None:
    clock = study.clock
    if (early := start < 0).any():
        names = study.partition.names[np.unique(cell[early])]
        raise InputError(
            f"The allocation starts in cells {listing(names)} before the study does, on "
            f"{clock.text(0)}. Give later dates, or fit a longer period."
        )
    if start.min() >= (end := study.catalogue.setting.end):
        warn(f"The allocation starts after the study ends, on {clock.text(end)}.")


def _fitted_arms(z: Schedule, arms: pd.Series) -> Array:
    """Return the position of each arm among those of a fit, or -1 where it is missing."""
    numbers = arm_numbers(arms, z.arms)
    if len(unknown := arms[(numbers < 0) & arms.notna().to_numpy()].unique()):
        known = f"its arms are {listing(z.arms)}" if z.arms else "it has no arms"
        raise InputError(f"The fit knows nothing of arm {listing(unknown)}: {known}.")
    return numbers


def _report_unseen_doses(z: Schedule, asked: Array) -> None:
    """Warn of any dose beyond those that a schedule gave."""
    assert z.doses is not None
    given = z.doses.values[z.treated]
    if (asked < given.min()).any() or (asked > given.max()).any():
        warn(
            f"The doses that were given run from {given.min():g} to {given.max():g}. Beyond them, "
            "the response is a guess."
        )


def doses(z: Schedule, asked: Any) -> Array:
    """Return the doses to ask about, and warn of any beyond those that were given."""
    assert z.doses is not None
    given = z.doses.values[z.treated]
    if asked is None:
        return np.linspace(given.min(), given.max(), _DOSES)
    found = pd.to_numeric(pd.Series(np.ravel(asked)), errors="coerce").to_numpy(dtype=float)
    if not len(found) or not np.isfinite(found).all():
        raise InputError(f"doses must be numbers, not {asked!r}.")
    _report_unseen_doses(z, found)
    return found


def allocations(study: Study, zs: Any) -> list[Schedule]:
    """Return a set of allocations: a list of them, or a table with one in each row."""
    if isinstance(zs, str | pd.Series):
        zs = [zs]
    elif isinstance(zs, pd.DataFrame):
        is_schedule = not zs.columns.isin(study.cells.index).all() and bool(_columns(study, zs))
        is_schedule = is_schedule or _is_table_of_doses(zs, study)
        zs = [zs] if is_schedule else [row for _, row in zs.iterrows()]
    found = [allocation(study, z) for z in zs]
    if not found:
        raise InputError("The set of allocations is empty. Give at least one.")
    return found


def region(study: Study, polygons: Any) -> Zones | None:
    """Return a region as one zone. A bare shapely polygon is taken to be in the cells' CRS."""
    return None if polygons is None else _zone(_in_the_window(study, polygons))


def treated_part(
    study: Study, polygons: Any, pair: tuple[Schedule, Schedule]
) -> tuple[Array, list[Scope]]:
    """Split the part of a region that either schedule treats.

    Mark the cells that lie wholly in it. For those that its border cuts, return a scope for each of
    their spells of treatment.
    """
    treated = pair[0].treated | pair[1].treated
    if polygons is None:
        return treated, []
    cells = study.partition.polygons
    pieces = shapely.intersection(cells, _in_the_window(study, polygons))
    share = shapely.area(pieces) / shapely.area(cells)
    is_whole = treated & (share > 1 - _SLIVER)
    is_cut = treated & ~is_whole & (share > _SLIVER)
    if not (is_whole | is_cut).any():
        raise InputError(
            Message(
                "No treated cell lies in the region. For the change in all of it, use {}.",
                in_python("where='all'"),
            )
        )
    bounds = np.minimum(joint_bounds(*pair), study.catalogue.setting.end)
    spells = bounds.reshape(len(cells), -1, 2)
    scopes = []
    for start, end in np.unique(spells[is_cut].reshape(-1, 2), axis=0):
        if start < end:
            own = is_cut & (spells == [start, end]).all(axis=2).any(axis=1)
            scopes.append(Scope(_zone(shapely.union_all(pieces[own])), (start, end)))
    return is_whole, scopes


def _in_the_window(study: Study, polygons: Any) -> shapely.Geometry:
    study.partition.require_map("A region")
    if isinstance(polygons, shapely.Geometry):
        polygons = GeoSeries([polygons], crs=study.cells.crs)
    if not isinstance(polygons, GeoDataFrame | GeoSeries):
        raise InputError(
            f"region must be a polygon or a GeoDataFrame of polygons, not {polygons!r}. For cells "
            "by name, use cells.loc[names]."
        )
    projected = study.partition.plane.project(polygon_geometry(polygons, "region"), "region")
    inside = shapely.union_all(shapely.make_valid(projected)).intersection(study.partition.window)
    if not len(single_polygons(np.array([inside]))[0]):
        raise InputError("The region lies outside the cells. Check its CRS.")
    return inside


def _zone(shape: shapely.Geometry) -> Zones:
    parts, _ = single_polygons(np.array([shape]))
    return Zones(as_shapes(parts), np.zeros(len(parts), np.int64), 1)


def period(study: Study, bounds: Any) -> tuple[float, float] | None:
    """Return a period on the core's clock, or None for that from treatment to the end."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError(
            f"period must be a pair (from, until), not {bounds!r}. Either may be None."
        )
    clock = study.clock
    setting = study.catalogue.setting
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
        knots = covariate.values[0]
        if covariate.kind == "steps" and end > max(setting.end, 2 * knots[-1] - knots[-2]):
            warn(
                f"The covariate {covariate.name!r} is known until {clock.text(knots[-1])}, and "
                "keeps its last value from then on."
            )
    return None if (start, end) == whole else (start, end)
