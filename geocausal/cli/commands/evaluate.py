"""``geocausal evaluate``."""

import argparse
from dataclasses import asdict

import numpy as np
import pandas as pd

from geocausal.cli.allocation import (
    PARTS,
    Plan,
    named_cells,
    own_parts,
    planned,
    read_allocation,
    read_names,
)
from geocausal.cli.console import Console, Status, written
from geocausal.cli.outputs import SCENARIO_LAYERS, aligned, check_layers, in_per_cent, status_of
from geocausal.cli.policy import read_spells
from geocausal.cli.settings import add_saved_fit, as_path
from geocausal.core.data.schedule import Schedule
from geocausal.errors import InputError, listing, warn
from geocausal.files.reading.tables import read_doses
from geocausal.files.writing import write_scenario
from geocausal.files.writing.contents import schedule_table
from geocausal.fit import load
from geocausal.options import kinds
from geocausal.results.arguments import allocation, with_table_of_doses
from geocausal.study.study import Study
from geocausal.study.tables.values import means_never

DESCRIPTION = """\
Evaluate a new allocation against a saved fit, without refitting.

  geocausal evaluate result.gpkg --add Creek Garfield --remove Love
  geocausal evaluate result.gpkg --treat Payne Logan --output plan.gpkg
  geocausal evaluate result.gpkg --allocation plan.csv
  geocausal evaluate result.gpkg --add Creek --treatment-time 2015-05-01
  geocausal evaluate result.gpkg --shift -90
  geocausal evaluate result.gpkg --scale-doses 0.9
  geocausal evaluate result.gpkg --spells campaigns.csv

The allocation is compared with treating no cell, and with the one observed.
"""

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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.usage = "%(prog)s FIT [flags]"
    add_saved_fit(parser)
    parser.add_argument(
        "--output", type=as_path, metavar="FILE", help="A .gpkg or .shp, for a map of its effects."
    )
    parser.add_argument(
        "--kind", metavar="NAME", help="Count only this kind of event, if the fit has kinds."
    )
    names: dict = {"nargs": "+", "action": "extend", "default": [], "metavar": "NAME"}
    group = parser.add_argument_group("the allocation", "It starts as the one observed, or as:")
    start = group.add_mutually_exclusive_group()
    start.add_argument("--treat", **names, help="These cells and no others.")
    start.add_argument(
        "--treat-from", type=as_path, metavar="FILE", help="The cells that it lists, one in a line."
    )
    start.add_argument("--treat-all", action="store_true", help="Every cell.")
    start.add_argument(
        "--allocation", type=as_path, metavar="FILE",
        help="A table or layer that lists every cell, such as the fit's own, edited; or that has "
        "the start, end, arm or dose of those to treat.",
    )  # fmt: skip
    start.add_argument(
        "--spells", type=as_path, metavar="FILE",
        help="A table with a row for each spell: its cell, start and end, and any arm and dose.",
    )  # fmt: skip
    changes = parser.add_argument_group("changes to it")
    changes.add_argument(
        "--dose-table", type=as_path, metavar="FILE",
        help="Doses by cell and date. Where it says nothing, the observed doses hold.",
    )  # fmt: skip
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


def run(arguments: argparse.Namespace, console: Console) -> Status:
    """Load the fit, and compare the allocation with none and with the observed one."""
    _check(arguments)
    shift = kinds.DAYS.read(arguments.shift or 0, "--shift")
    files = {"file": arguments.output} if arguments.output else {}
    console.plan(2 + len(files))
    console.step("Loading the fit")
    fit = load(arguments.fit)
    if arguments.kind is not None:
        fit = fit.of_kind(arguments.kind)
    study = fit.state.study
    observed = study.by_cell({"treated": study.catalogue.setting.treated})["treated"]
    flags = {keyword: flag for keyword, (flag, _, _) in _TABLE_FLAGS.items()}
    flags |= {PARTS[part]: flag for part, (flag, _, _) in _PART_FLAGS.items()}
    with console.about(**flags):
        schedule = _schedule(arguments, study, observed, shift)
    changed = study.partition.to_rows(schedule.differs_from(study.catalogue.setting.schedule))
    treated = study.partition.to_rows(schedule.treated)
    if schedule.gives_the_same_as(study.catalogue.setting.schedule) and arguments.kind is None:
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
        "converged": fit.converged,
        "allocation": {key: list(map(str, names)) for key, names in cells.items()},
        **{name: asdict(estimate) for name, estimate in estimates.items()},
        "percent_change": percent and asdict(percent),
        "files": files,
    }
    console.result(f"{aligned(rows)}\n\n{written(files)}".strip(), record)
    return status_of(fit)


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
        schedule = planned(study, _plan(arguments, study, observed), 0 if has_spells else shift)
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


def _plan(arguments: argparse.Namespace, study: Study, observed: pd.Series) -> Plan:
    cells = observed.index
    plan = Plan(observed.to_numpy(copy=True))
    values = {part: value for part in PARTS if (value := getattr(arguments, part)) is not None}
    if arguments.allocation:
        given = {k: v for k in _TABLE_FLAGS if (v := getattr(arguments, k)) is not None}
        if "decimal" in given:
            kinds.choice(".", ",").read(given["decimal"], "--allocation-decimal")
        schedule = study.catalogue.setting.schedule
        usual = () if schedule.is_simple else tuple(schedule_table(study, schedule))
        plan = read_allocation(
            arguments.allocation, study.cells, study.clock, usual=usual, named=values, **given
        )
        values = {part: value for part, value in values.items() if part not in plan.parts}
        dated = plan.parts["start"].notna() if "start" in plan.parts else False
        if (stray := dated & ~plan.treated & ~observed).any():
            warn(f"Cells {listing(cells[stray])} have a start, but are marked as untreated.")
        plan.keep(own_parts(study))
    elif arguments.treat or arguments.treat_all or arguments.treat_from:
        plan.treated[:] = arguments.treat_all
        plan.treated[named_cells(arguments.treat, study.cells, "--treat")] = True
        if arguments.treat_from:
            plan.treated[read_names(arguments.treat_from, study.cells, arguments.encoding)] = True
    z = plan.treated
    added = named_cells(arguments.add, study.cells, "--add")
    removed = named_cells(arguments.remove, study.cells, "--remove")
    if len(both := np.intersect1d(added, removed)):
        raise InputError(f"Both --add and --remove name {listing(cells[both])}. Choose one.")
    if len(idle := [*added[z[added] & (not values)], *removed[~z[removed]]]):
        warn(f"--add and --remove change nothing for {listing(cells[idle])}.")
    z[added] = True
    z[removed] = False
    chosen = np.isin(np.arange(len(cells)), added) if len(added) else z
    for part, value in values.items():
        plan.set(part, _value(part, value, study), cells, chosen)
    return plan


def _value(part: str, text: str, study: Study) -> float | str:
    """Read a flag's one value, with a date on the study's clock."""
    if part == "arm":
        return text.strip()
    if part == "dose":
        return float(kinds.NUMBER.read(text, "--dose"))
    if part == "end" and means_never(text):
        return np.inf
    return study.clock.read(text, PARTS[part])
