"""The command that evaluates a new allocation, and the reading of its flags and files.

A *plan* has a row for each of the fit's cells. It has the column ``treated``, and any of ``start``
and ``end`` on the study's clock, ``arm`` and ``dose``. Where one is missing, the cell keeps its
own.
"""

import argparse
import csv
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geocausal.cli.commands import Command, concluded, loaded
from geocausal.cli.console import (
    SCENARIO_LAYERS,
    Console,
    Status,
    aligned,
    check_layers,
    in_per_cent,
    written,
)
from geocausal.cli.policy import read_spells
from geocausal.cli.settings import add_path, add_saved_fit
from geocausal.core.data.schedule import Schedule
from geocausal.core.runtime import Array
from geocausal.errors import InputError, inform, listing, warn
from geocausal.files.reading import sources
from geocausal.files.reading.tables import read_doses, read_table
from geocausal.files.writing import schedule_table, write_scenario
from geocausal.options import kinds
from geocausal.results.arguments import allocation, with_parts, with_table_of_doses
from geocausal.study.schedule import on_the_clock
from geocausal.study.study import Study
from geocausal.study.tables.policy import (
    PARTS,
    find_columns,
    read_parts,
    report_unused,
    spell_columns,
)
from geocausal.study.tables.table import (
    OWN_HEADING,
    Table,
    Unknown,
    loosely,
    match_cells,
    same_heading,
)
from geocausal.study.tables.values import (
    means_never,
    read_arms,
    read_treatment,
    report_unused_ends,
)
from geocausal.study.time.clock import Clock

_SAME_TIME = 1e-7  # Days. A GeoPackage cuts times to milliseconds.
#: The keyword of ``fit`` by which messages name each date.
_KEYWORDS = {"start": "treatment_time", "end": "treatment_end"}
#: The flags that describe the table, by the keyword of `read_allocation`.
_TABLE_FLAGS = {
    "treatment": ("--treatment", "COLUMN", "Its column of 1/0 or yes/no. Default: treated."),
    "id": ("--allocation-id", "COLUMN", "Its column of cells' names, if that is not evident."),
    "layer": ("--allocation-layer", "TEXT", "Its layer or sheet. Default: cells, or the only one."),
    "encoding": ("--allocation-encoding", "TEXT", "Its encoding, if that is not Unicode."),
    "decimal": ("--allocation-decimal", ".|,", "Its decimal mark, if no number settles it."),
    "dayfirst": ("--allocation-dayfirst", "", "Whether its 01/02/2024 is in February."),
    "unknown": ("--allocation-unknown", "refuse|drop", "What to do with rows that name no cell."),
}
#: The flags that change a schedule, by its part.
_PART_FLAGS = {
    "start": ("--treatment-time", "TIME|COLUMN", "When treatment begins."),
    "end": ("--treatment-end", "TIME|COLUMN", "When it ends, or never."),
    "arm": ("--arm", "ARM|COLUMN", "The kind of treatment, of those that were fitted."),
    "dose": ("--dose", "NUMBER|COLUMN", "The amount of treatment."),
}


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FIT [flags]"
    add_saved_fit(parser)
    add_path(parser, "--output", "A .gpkg or .shp, for a map of its effects.")
    parser.add_argument(
        "--kind", metavar="NAME", help="Count only this kind of event, if the fit has kinds."
    )
    names: dict = {"nargs": "+", "action": "extend", "default": [], "metavar": "NAME"}
    group = parser.add_argument_group("the allocation", "It starts as the one observed, or as:")
    start = group.add_mutually_exclusive_group()
    start.add_argument("--treat", **names, help="These cells and no others.")
    add_path(start, "--treat-from", "The cells that it lists, one in a line.")
    start.add_argument("--treat-all", action="store_true", help="Every cell.")
    text = (
        "A table or layer that lists every cell, such as the fit's own, edited; or that has "
        "the start, end, arm or dose of those to treat."
    )
    add_path(start, "--allocation", text)
    text = "A table with a row for each spell: its cell, start and end, and any arm and dose."
    add_path(start, "--spells", text)
    changes = parser.add_argument_group("changes to it")
    text = "Doses by cell and date. Where it says nothing, the observed doses hold."
    add_path(changes, "--dose-table", text)
    changes.add_argument("--add", **names, help="Treat these cells too.")
    changes.add_argument("--remove", **names, help="Do not treat these.")
    changes.add_argument(
        "--shift", metavar="DAYS", help="Move all dates later, or earlier if negative."
    )
    changes.add_argument(
        "--scale-doses", metavar="NUMBER", help="Multiply every dose: 0.9 is a tenth less."
    )
    parts = parser.add_argument_group(
        "its schedule",
        "A column of --allocation; or one value for the cells of --add, or else for all.",
    )
    for part, (flag, metavar, text) in _PART_FLAGS.items():
        parts.add_argument(flag, dest=part, metavar=metavar, help=text)
    table = parser.add_argument_group(
        "the file of --allocation, or else of --spells or --dose-table"
    )
    for keyword, (flag, metavar, text) in _TABLE_FLAGS.items():
        how: dict = {"metavar": metavar} if metavar else {"action": argparse.BooleanOptionalAction}
        table.add_argument(flag, dest=keyword, help=text, **how)


def _run(arguments: argparse.Namespace, console: Console) -> Status:
    """Load the fit, and compare the allocation with none and with the observed one."""
    _check(arguments)
    shift = kinds.DAYS.read(arguments.shift or 0, "--shift")
    files = {"file": arguments.output} if arguments.output else {}
    fit = loaded(arguments.fit, console, 1 + len(files))
    if arguments.kind is not None:
        fit = fit.of_kind(arguments.kind)
    study = fit.state.study
    fitted = study.catalogue.setting.schedule
    observed = study.by_cell({"treated": fitted.treated})["treated"]
    flags = {keyword: flag for keyword, (flag, _, _) in _TABLE_FLAGS.items()}
    flags |= {_KEYWORDS.get(part, part): flag for part, (flag, _, _) in _PART_FLAGS.items()}
    with console.about(**flags):
        schedule = _schedule(arguments, study, observed, shift)
    changed = study.partition.to_rows(schedule.differs_from(fitted))
    treated = study.partition.to_rows(schedule.treated)
    if schedule.gives_the_same_as(fitted) and arguments.kind is None:
        warn("This allocation is the observed one. If you edited a layer, save the edits.")

    console.step("Computing the effects")
    cells = {
        "treated": observed.index[treated].tolist(),
        "added": observed.index[treated & ~observed].tolist(),
        "removed": observed.index[~treated & observed].tolist(),
        "rescheduled": observed.index[treated & observed & changed].tolist(),
    }
    estimates = {
        "expected": fit.expected_count(schedule),
        "effect": fit.daite(schedule, "none"),
        "change": fit.daite(schedule, "observed"),
    }
    percent = fit.percent_change(schedule) if treated.any() else None
    if files:
        console.step(f"Writing {arguments.output.name}")
        write_scenario(fit.state, schedule, arguments.output)
    rows = {
        **({} if arguments.kind is None else {"Kind of event": arguments.kind}),
        "Cells treated": f"{treated.sum():,} of {len(treated):,}",
        "Added": listing(cells["added"]) or "none",
        "Removed": listing(cells["removed"]) or "none",
        **({"Rescheduled": listing(cells["rescheduled"])} if cells["rescheduled"] else {}),
        "Expected events": estimates["expected"],
        "Against no treatment": estimates["effect"],
        **({"In the treated cells": in_per_cent(percent)} if percent else {}),
        "Against the observed": estimates["change"],
    }
    if cause := next(filter(None, (e.not_identified for e in estimates.values())), ""):
        rows["Not identified because"] = console.with_flags(cause)
    record = {
        "allocation": {key: list(map(str, names)) for key, names in cells.items()},
        **{name: asdict(estimate) for name, estimate in estimates.items()},
        "percent_change": percent and asdict(percent),
        "files": files,
    }
    return concluded(fit, console, f"{aligned(rows)}\n\n{written(files)}".strip(), record)


def _check(arguments: argparse.Namespace) -> None:
    ways = ("allocation", "treat", "treat_from", "treat_all", "add", "remove", "shift", *PARTS)
    others = ("scale_doses", "spells", "dose_table", "kind")
    if not any(getattr(arguments, way) for way in (*ways, *others)):
        raise InputError(
            "Say which cells to treat, with --allocation, --treat, --treat-all, --add or --remove; "
            "when, with --treatment-time or --shift; or how much, with --scale-doses."
        )
    if arguments.spells and any(getattr(arguments, way) for way in ("add", "remove", *PARTS)):
        raise InputError(
            "--spells says who is treated, when and with what. Edit its table instead."
        )
    for keyword, (flag, _, _) in _TABLE_FLAGS.items():
        file = arguments.allocation or (keyword == "encoding" and arguments.treat_from)
        file = file or (keyword != "treatment" and (arguments.spells or arguments.dose_table))
        if getattr(arguments, keyword) is not None and not file:
            raise InputError(f"{flag} has no use without --allocation.")
    if arguments.output:
        files = ("fit", "allocation", "treat_from", "spells", "dose_table")
        inputs = [path for name in files if (path := getattr(arguments, name))]
        check_layers(arguments.output, "--output", SCENARIO_LAYERS, inputs)


def _schedule(
    arguments: argparse.Namespace, study: Study, observed: pd.Series, shift: float
) -> Schedule:
    """Return the allocation that the flags describe."""
    own = study.catalogue.setting.schedule
    reading = {k: v for k in _TABLE_FLAGS if (v := getattr(arguments, k)) is not None}
    has_spells = bool(arguments.spells) or own.pauses is not None
    if arguments.spells:
        spells = read_spells(arguments.spells, study.cells, **reading)
        schedule = allocation(study, spells)
    else:
        plan = _plan(arguments, study, observed, reading)
        schedule = _planned(study, plan, 0 if has_spells else shift)
    if shift and has_spells:  # Each spell takes its arm and its dose along.
        schedule = schedule.retimed(lambda t: t + shift)
        if schedule.first < 0:
            raise InputError(
                f"--shift moves a spell to before the study's start, {study.clock.text(0)}. Use a "
                "smaller shift, or fit a longer period."
            )
    if arguments.dose_table:
        options = {} if arguments.allocation or arguments.spells else reading
        doses = read_doses(study.cells, arguments.dose_table, **options)
        schedule = with_table_of_doses(study, schedule, doses)
    if arguments.scale_doses is not None:
        schedule = _scaled(schedule, arguments.scale_doses)
    return schedule


def _scaled(schedule: Schedule, text: str) -> Schedule:
    factor = kinds.NUMBER.read(text, "--scale-doses")
    if schedule.doses is None:
        raise InputError("--scale-doses needs a fit with doses, and this one has none.")
    if factor < 0:
        raise InputError(f"--scale-doses cannot be negative, as {text} is. A tenth less is 0.9.")
    return schedule.with_doses_times(factor)


def _plan(
    arguments: argparse.Namespace, study: Study, observed: pd.Series, reading: dict[str, Any]
) -> pd.DataFrame:
    """Return the plan with which the flags begin, and make their changes to it."""
    cells = observed.index
    plan = observed.to_frame("treated")
    values = {part: value for part in PARTS if (value := getattr(arguments, part)) is not None}
    if arguments.allocation:
        plan = _edited(arguments.allocation, study, observed, named=values, **reading)
        values = {part: value for part, value in values.items() if part not in plan}
    z = plan["treated"].to_numpy(copy=True)
    if arguments.treat or arguments.treat_all or arguments.treat_from:
        z[:] = arguments.treat_all
        z[_named_cells(arguments.treat, study.cells, "--treat")] = True
        if arguments.treat_from:
            z[_read_names(arguments.treat_from, study.cells, arguments.encoding)] = True
    added = _named_cells(arguments.add, study.cells, "--add")
    removed = _named_cells(arguments.remove, study.cells, "--remove")
    if len(both := np.intersect1d(added, removed)):
        raise InputError(f"Both --add and --remove name {listing(cells[both])}. Choose one.")
    if len(idle := [*added[z[added] & (not values)], *removed[~z[removed]]]):
        warn(f"--add and --remove change nothing for {listing(cells[idle])}.")
    z[added] = True
    z[removed] = False
    chosen = np.isin(np.arange(len(cells)), added) if len(added) else z
    for part, value in values.items():
        plan[part] = pd.Series(_value(part, value, study), cells).where(chosen)
    return plan.assign(treated=z)


def _edited(path: Path, study: Study, observed: pd.Series, **reading: Any) -> pd.DataFrame:
    """Read a plan, and forget the values that only repeat the cells' own, as in a fit's layer."""
    if "decimal" in reading:
        kinds.choice(".", ",").read(reading["decimal"], "--allocation-decimal")
    own = _own_parts(study)
    usual = () if study.catalogue.setting.schedule.is_simple else tuple(own)
    plan = read_allocation(path, study.cells, study.clock, usual=usual, **reading)
    if "start" in plan and (stray := plan["start"].notna() & ~plan["treated"] & ~observed).any():
        warn(f"Cells {listing(plan.index[stray])} have a start, but are marked as untreated.")
    for part in plan.columns.intersection(own.columns):
        if part == "arm":
            same = (plan[part] == own[part]).to_numpy()
        else:
            slack = 0.0 if part == "dose" else _SAME_TIME
            same = np.isclose(plan[part], own[part], rtol=1e-12, atol=slack)
        plan[part] = plan[part].mask(same)
    return plan


def _value(part: str, text: str, study: Study) -> float | str:
    """Read a flag's one value, with a date on the study's clock."""
    if part == "arm":
        return text.strip()
    if part == "dose":
        return float(kinds.NUMBER.read(text, "--dose"))
    if part == "end" and means_never(text):
        return np.inf
    return study.clock.read(text, _KEYWORDS[part])


def read_allocation(
    path: Path,
    cells: pd.DataFrame,
    clock: Clock,
    *,
    usual: tuple[str, ...] = (),
    named: dict[str, str] | None = None,
    treatment: str | None = None,
    id: str | None = None,
    unknown: Unknown = "refuse",
    **reading: Any,
) -> pd.DataFrame:
    """Read a plan from a table or layer, whose rows may come in any order.

    With a column of treatment it must list every cell, and of the other columns only the ``usual``
    parts and those that are ``named`` count. Without one, the cells that have a start, or else an
    arm or a dose, are treated. A name that is no column is passed over.
    """
    named = named or {}
    table = read_table(path, [treatment or "treated", *PARTS, *named.values()], **reading)
    status = table.find(treatment, "treatment", "treated")
    columns = {
        part: column
        for part in PARTS
        if part in named or part in usual or status is None
        if (column := table.find(None, part, named.get(part, part))) is not None
    }
    if status is None:
        own = [column for column in table.others() if column in cells and column not in PARTS]
        found = find_columns(table, table.find(id, "id"), *own, **columns)
        columns |= {part: found[part] for part in PARTS if part in found and part not in named}
    if status is None and not set(columns) - {"end"}:
        table.find("treated", "treatment")  # This raises the error.
    names = table.id_column(id, cells, status, *columns.values())
    match = table.match(names, cells, unknown)
    inform(match.account)
    table = table.keeping(match.kept)
    if "start" in columns and "end" not in columns:
        others = table.rows[table.others(names, *columns.values(), *cells.columns)]
        report_unused_ends(others, table.name, "To use it, give ", "treatment_end")
    if status is None and len(spell_columns(table.rows, columns)) > 1:
        raise InputError(f"{path.name} has several spells in a row. Give it as --spells.")
    if status is None:
        report_unused(table, columns, names, *cells.columns)

    positions = match.positions[match.kept]
    plan = _by_cell(table, positions, columns, cells.index, clock)
    if status is not None:
        return plan.assign(treated=_marked(table, positions, status, cells.index))
    deciding = next(part for part in ("start", "arm", "dose") if part in plan)
    return plan.assign(treated=plan[deciding].notna())


def _by_cell(
    table: Table, positions: Array, columns: dict[str, Any], cells: pd.Index, clock: Clock
) -> pd.DataFrame:
    """Return the parts that a table states, with one row for each cell."""
    rows = read_parts(table, positions, columns, clock)
    if "arm" in rows:
        rows["arm"] = read_arms(rows["arm"])
    rows = on_the_clock(rows, clock)
    for part, column in columns.items():
        distinct = rows.drop_duplicates(["cell", part])["cell"]
        if len(twice := distinct[distinct.duplicated()].unique()):
            raise InputError(
                f"Cells {listing(cells[twice])} have two values in {table.where(column)}. "
                "Give each cell one. For several spells or a panel, use --spells."
            )
    if len(again := np.unique(positions[rows["cell"].duplicated()])):
        warn(f"{table.name} lists cells {listing(cells[again])} more than once.")
    plan = rows.drop_duplicates().set_index("cell").reindex(range(len(cells))).set_axis(cells)
    if "end" in plan:
        plan["end"] = plan["end"].fillna(np.inf)
    if "start" in plan:
        plan["start"] = plan["start"].replace(np.inf, np.nan)
    if "start" in plan and "end" in plan:  # A blank end means none, unless the start is blank too.
        plan["end"] = plan["end"].mask(plan["start"].isna() & np.isinf(plan["end"]))
    return plan


def _marked(table: Table, positions: Array, status: str, cells: pd.Index) -> Array:
    """Read a column of treatment, which must give every cell one value."""
    values = read_treatment(table.rows[status].set_axis(cells[positions]), table.where(status))
    treated, control = (np.isin(np.arange(len(cells)), positions[v]) for v in (values, ~values))
    if (both := treated & control).any():
        raise InputError(
            f"{table.name} lists {listing(cells[both])} both as treated and as not. "
            "Give each cell one value. For a panel, use --spells."
        )
    if (absent := ~treated & ~control).any():
        raise InputError(
            f"{table.name} lacks {absent.sum():,} of the fit's {len(cells):,} cells: "
            f"{listing(cells[absent])}. List every cell, and clear any filter or selection."
        )
    return treated


def _read_names(path: Path, cells: pd.DataFrame, encoding: str | None = None) -> Array:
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
    return _named_cells(names, cells, path.name, heading)


def _named_cells(
    names: list[str], cells: pd.DataFrame, where: str, heading: str | None = None
) -> Array:
    """Return the positions of the cells that a flag or a list names, as the results do."""
    column = pd.Series(names, dtype=object, name=heading or OWN_HEADING)
    return match_cells(
        column, cells if heading else cells.drop(columns=OWN_HEADING, errors="ignore"), where
    ).positions


def _planned(study: Study, plan: pd.DataFrame, shift: float) -> Schedule:
    """Return the schedule of a plan, with all dates moved by some days."""
    observed = study.catalogue.setting.schedule
    own = _own_parts(study)
    parts = plan.drop(columns="treated")
    new = own.assign(**{p: v.where(v.notna(), own.get(p, np.nan)) for p, v in parts.items()})
    new[["start", "end"]] += shift
    end = study.catalogue.setting.end
    if (late := plan["treated"] & (new["start"] >= end)).any():
        warn(
            f"Cells {listing(new.index[late])} would start after the study's end, "
            f"{study.clock.text(end)}, so they count as untreated."
        )
    treated = (plan["treated"] & ~late).to_numpy(copy=True)
    changed = {part for part, values in parts.items() if values[treated].notna().any()}
    doses = observed.doses
    if doses is not None and len(doses.changes) and "dose" in changed:
        warn("With new doses, each cell keeps one dose throughout: its new one, or else its mean.")
    elif doses is not None and len(doses.changes) and ("start" in changed or shift):
        warn("The doses change on the dates on which they did, whatever the new starts.")
    if "dose" in changed:
        treated &= (new["dose"] != 0).to_numpy()
    if "arm" in changed:
        new["arm"] = read_arms(parts["arm"])
        treated &= ~(parts["arm"].notna() & new["arm"].isna()).to_numpy()
        treated &= "0" in observed.arms or ~new["arm"].isin(["0"]).to_numpy()
    if changed or shift:
        changed |= {"start", "end"}
    rows = study.partition.rows
    return with_parts(study, treated[rows], new[sorted(changed)].iloc[rows].reset_index(drop=True))


def _own_parts(study: Study) -> pd.DataFrame:
    """Return what treating each cell would mean, with its dates on the study's clock."""
    observed = study.catalogue.setting.schedule
    own = schedule_table(study, observed.treating(True))
    own[["start", "end"]] = study.by_cell({"start": observed.start, "end": observed.end})
    return own


EVALUATE = Command(
    """\
Evaluate a new allocation against a saved fit, without refitting.

  geocausal evaluate result.gpkg --add Creek Garfield --remove Love
  geocausal evaluate result.gpkg --treat Payne Logan --output plan.gpkg
  geocausal evaluate result.gpkg --allocation plan.csv
  geocausal evaluate result.gpkg --add Creek --treatment-time 2015-05-01
  geocausal evaluate result.gpkg --shift -90
  geocausal evaluate result.gpkg --scale-doses 0.9
  geocausal evaluate result.gpkg --spells campaigns.csv

The allocation is compared with treating no cell, and with the one observed.
""",
    _add_arguments,
    _run,
)
