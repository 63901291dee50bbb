"""A new allocation: which cells it treats and, where that changes, when and with what."""

import csv
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.data.schedule import Schedule
from geocausal.core.runtime import Array
from geocausal.errors import InputError, inform, listing, warn
from geocausal.files.reading import sources
from geocausal.files.reading.tables import read_table
from geocausal.files.writing.contents import schedule_table
from geocausal.results.arguments import with_parts
from geocausal.study.study import Study
from geocausal.study.tables.policy import find_columns, report_unused, spell_columns
from geocausal.study.tables.table import (
    OWN_HEADING,
    Table,
    Unknown,
    loosely,
    match_cells,
    same_heading,
)
from geocausal.study.tables.values import (
    Role,
    elapsed_dates,
    read_arms,
    read_treatment,
    report_unused_ends,
)
from geocausal.study.time.clock import Clock

#: The columns of a schedule, and the keyword of ``fit`` that each stands for.
PARTS = {"start": "treatment_time", "end": "treatment_end", "arm": "arm", "dose": "dose"}
_SAME_TIME = 1e-7  # Days. A GeoPackage cuts times to milliseconds.


@dataclass
class Plan:
    """Which cells are treated, and what was said of their parts, all in the order of the cells."""

    treated: Array
    #: By part and cell: dates on the study's clock, with infinity for no end; arms; and doses.
    #: Where a value is missing, the cell keeps its own.
    parts: dict[str, pd.Series] = field(default_factory=dict)

    def set(self, part: str, value: float | str, cells: pd.Index, chosen: Array) -> None:
        """Give some cells one value."""
        self.parts[part] = pd.Series(value, cells).where(chosen)

    def keep(self, own: pd.DataFrame) -> None:
        """Forget the values that only repeat the cells' own, as in a fit's edited layer."""
        for part in self.parts.keys() & set(own):
            values = self.parts[part]
            if part == "arm":
                same = (values == own[part]).to_numpy()
            else:
                slack = 0.0 if part == "dose" else _SAME_TIME
                same = np.isclose(values, own[part], rtol=1e-12, atol=slack)
            self.parts[part] = values.mask(same)


def read_names(path: Path, cells: pd.DataFrame, encoding: str | None = None) -> Array:
    """Return the positions of the cells that a file lists, one in each line."""
    sources.check_encoding(encoding)
    if not path.is_file() or sources.format_of(path) != "text":
        raise InputError(f"{path} is no text file. List one cell's name in each line of one.")
    known = {loosely(str(cell)) for cell in cells.index}

    def name_in(line: str) -> str:
        """Undo what a spreadsheet adds, unless the line is a name as it stands."""
        if loosely(line) in known:
            return line
        return "\t".join(next(csv.reader([line.rstrip(",;")], delimiter="\t"), []))

    lines = map(str.strip, sources.read_text(path, encoding).splitlines())
    names = [name for name in map(name_in, lines) if name]
    heading = None
    if names and loosely(names[0]) not in known:
        usual = ("cell", "name", cells.index.name, *cells.columns)
        heading = names.pop(0) if any(same_heading(names[0], h) for h in usual) else None
    if not names:
        raise InputError(f"{path.name} names no cell. List one in each line.")
    return named_cells(names, cells, path.name, heading)


def named_cells(
    names: list[str], cells: pd.DataFrame, where: str, heading: str | None = None
) -> Array:
    """Return the positions of the cells that a flag or a list names, as the results do."""
    column = pd.Series(names, dtype=object, name=heading or OWN_HEADING)
    return match_cells(
        column, cells if heading else cells.drop(columns=OWN_HEADING, errors="ignore"), where
    ).positions


def read_allocation(
    path: Path,
    fitted: pd.DataFrame | pd.Index,
    clock: Clock,
    *,
    usual: tuple[str, ...] = (),
    named: dict[str, str] | None = None,
    treatment: str | None = None,
    id: str | None = None,
    unknown: Unknown = "refuse",
    **reading: Any,
) -> Plan:
    """Read a plan from a table or layer, whose rows may come in any order.

    With a column of treatment it must list every cell, and of the other columns only the ``usual``
    parts and those that are ``named`` count. Without one, the cells that have a start, or else an
    arm or a dose, are treated. A name that is no column is passed over.
    """
    named = named or {}
    frame = pd.DataFrame(index=fitted) if isinstance(fitted, pd.Index) else fitted
    cells = frame.index
    table = read_table(path, [treatment or "treated", *PARTS, *named.values()], **reading)
    status = table.find(treatment, "treatment", "treated")
    columns = {
        part: column
        for part in PARTS
        if part in named or part in usual or status is None
        if (column := table.find(None, part, named.get(part, part))) is not None
    }
    if status is None:
        own = [column for column in table.others() if column in frame and column not in PARTS]
        found = find_columns(table, table.find(id, "id"), *own, **columns)
        columns |= {part: found[part] for part in PARTS if part in found and part not in named}
    if status is None and not set(columns) - {"end"}:
        table.find("treated", "treatment")  # This raises the error.
    names = table.id_column(id, frame, status, *columns.values())
    match = table.match(names, frame, unknown)
    inform(match.account)
    table = replace(table, rows=table.rows[match.kept])
    positions = match.positions[match.kept]
    if "start" in columns and "end" not in columns:
        own = [column for column in table.others(names, *columns.values()) if column not in frame]
        report_unused_ends(table.rows[own], table.name, "To use it, give ", "treatment_end")
    if status is None and len(spell_columns(table.rows, columns)) > 1:
        raise InputError(f"{path.name} has several spells in a row. Give it as --spells.")
    if status is None:
        report_unused(table, columns, names, *frame.columns)
    parts = {
        part: _by_cell(
            _read_part(table, part, column, clock), positions, cells, table.where(column)
        )
        for part, column in columns.items()
    }
    if (again := pd.Index(positions).duplicated()).any():
        warn(
            f"{path.name} lists cells {listing(cells[np.unique(positions[again])])} more than once."
        )
    if "end" in parts:  # A blank end means none, unless the start is blank too.
        undated = parts["start"].isna() if "start" in parts else False
        parts["end"] = parts["end"].mask(parts["end"].isna() & ~np.asarray(undated), np.inf)
    if status is None:
        deciding = next(parts[part] for part in ("start", "arm", "dose") if part in parts)
        return Plan(deciding.notna().to_numpy(copy=True), parts)

    values = read_treatment(table.rows[status].set_axis(cells[positions]), table.where(status))
    treated, control = (np.isin(np.arange(len(cells)), positions[v]) for v in (values, ~values))
    if (both := treated & control).any():
        raise InputError(
            f"{path.name} lists {listing(cells[both])} both as treated and as not. "
            "Give each cell one value. For a panel, use --spells."
        )
    if (absent := ~treated & ~control).any():
        raise InputError(
            f"{path.name} lacks {absent.sum():,} of the fit's {len(cells):,} cells: "
            f"{listing(cells[absent])}. List every cell, and clear any filter or selection."
        )
    return Plan(treated, parts)


def _read_part(table: Table, part: str, column: str, clock: Clock) -> pd.Series:
    values = table.rows[column]
    if part == "dose":
        return table.numbers(column)[column]
    if part == "arm":
        return read_arms(values)
    role: Role = "plan" if part == "start" else "end"
    elapsed = elapsed_dates(values, clock, table.where(column), role, table.dayfirst)
    return pd.Series(elapsed).replace(np.inf, np.nan)


def _by_cell(values: pd.Series, positions: Array, cells: pd.Index, where: str) -> pd.Series:
    rows = pd.DataFrame({"cell": positions, "value": values.to_numpy()}).drop_duplicates()
    if (twice := rows["cell"].duplicated()).any():
        raise InputError(
            f"Cells {listing(cells[rows['cell'][twice].unique()])} have two values in {where}. "
            "Give each cell one. For several spells or a panel, use --spells."
        )
    return rows.set_index("cell")["value"].reindex(range(len(cells))).set_axis(cells)


def planned(study: Study, plan: Plan, shift: float = 0.0) -> Schedule:
    """Return the schedule of a plan, with all dates moved by some days."""
    observed = study.catalogue.setting.schedule
    own = own_parts(study)
    new = own.assign(**{p: v.where(v.notna(), own.get(p, np.nan)) for p, v in plan.parts.items()})
    new[["start", "end"]] += shift
    end = study.catalogue.setting.end
    if (late := plan.treated & (new["start"] >= end).to_numpy()).any():
        warn(
            f"Cells {listing(new.index[late])} would start after the study's end, "
            f"{study.clock.text(end)}, so they count as untreated."
        )
    treated = plan.treated & ~late
    changed = {part for part, values in plan.parts.items() if values[treated].notna().any()}
    doses = observed.doses
    if doses is not None and len(doses.changes) and "dose" in changed:
        warn("With new doses, each cell keeps one dose throughout: its new one, or else its mean.")
    elif doses is not None and len(doses.changes) and ("start" in changed or shift):
        warn("The doses change on the dates on which they did, whatever the new starts.")
    if "dose" in changed:
        treated &= (new["dose"] != 0).to_numpy()
    if "arm" in changed:
        new["arm"] = read_arms(plan.parts["arm"])
        treated &= ~(plan.parts["arm"].notna() & new["arm"].isna()).to_numpy()
        treated &= "0" in observed.arms or ~new["arm"].isin(["0"]).to_numpy()
    if changed or shift:
        changed |= {"start", "end"}
    rows = study.partition.rows
    return with_parts(study, treated[rows], new[sorted(changed)].iloc[rows].reset_index(drop=True))


def own_parts(study: Study) -> pd.DataFrame:
    """Return what treating each cell would mean, with its dates on the study's clock."""
    observed = study.catalogue.setting.schedule
    own = schedule_table(study, observed.treating(True))
    own[["start", "end"]] = study.by_cell({"start": observed.start, "end": observed.end})
    return own
