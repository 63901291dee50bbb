"""``geocausal evaluate``."""

import argparse
from dataclasses import asdict

import numpy as np
import pandas as pd

from geocausal.cli.allocation import find_cells, read_allocation
from geocausal.cli.console import Console, written
from geocausal.cli.loading import add_saved_fit, load_fit
from geocausal.cli.outputs import SCENARIO_LAYERS, check_layers
from geocausal.cli.records import aligned, status_of
from geocausal.cli.status import Status
from geocausal.cli.study_file import as_path
from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, warn
from geocausal.files.writing import write_scenario

DESCRIPTION = """\
Evaluate a new allocation against a saved fit, without refitting.

  geocausal evaluate result.gpkg --add Creek Garfield --remove Love
  geocausal evaluate result.gpkg --treat Payne Logan --output plan.gpkg
  geocausal evaluate result.gpkg --allocation plan.csv

The allocation is compared with treating no cell, and with the one observed.
"""

#: The flags that describe the table, by the keyword of `read_allocation`.
_TABLE_FLAGS = {
    "treatment": ("--treatment", "COLUMN", "Its column of 1/0 or yes/no. Default: treated."),
    "id": ("--allocation-id", "COLUMN", "Its column of cells' names, if that is not evident."),
    "layer": ("--allocation-layer", "TEXT", "Its layer or sheet. Default: cells, or the only one."),
    "encoding": ("--allocation-encoding", "TEXT", "Its encoding, if that is not Unicode."),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.usage = "%(prog)s FIT [flags]"
    add_saved_fit(parser)
    parser.add_argument(
        "--output", type=as_path, metavar="FILE", help="A .gpkg or .shp, for a map of its effects."
    )
    names: dict = {"nargs": "+", "action": "extend", "default": [], "metavar": "NAME"}
    group = parser.add_argument_group("the allocation", "It starts as the one observed, or as:")
    start = group.add_mutually_exclusive_group()
    start.add_argument("--treat", **names, help="These cells and no others.")
    start.add_argument("--treat-all", action="store_true", help="Every cell.")
    start.add_argument(
        "--allocation", type=as_path, metavar="FILE",
        help="A table or layer that lists every cell, such as the fit's own, edited.",
    )  # fmt: skip
    changes = parser.add_argument_group("changes to it")
    changes.add_argument("--add", **names, help="Treat these cells too.")
    changes.add_argument("--remove", **names, help="Do not treat these.")
    table = parser.add_argument_group("the file of --allocation")
    for keyword, (flag, metavar, text) in _TABLE_FLAGS.items():
        table.add_argument(flag, dest=keyword, metavar=metavar, help=text)


def run(arguments: argparse.Namespace, console: Console) -> Status:
    """Load the fit, and compare the allocation with none and with the observed one."""
    _check(arguments)
    files = {"file": arguments.output} if arguments.output else {}
    console.plan(2 + len(files))
    console.step("Loading the fit")
    fit = load_fit(arguments.fit)
    study = fit.state.study
    observed = study.by_cell({"treated": study.catalogue.setting.treated})["treated"]
    with console.about(**{keyword: flag for keyword, (flag, _, _) in _TABLE_FLAGS.items()}):
        z = _allocation(arguments, observed)
    if (z == observed).all():
        warn("This allocation is the observed one. If you edited a layer, save the edits.")

    console.step("Computing the effects")
    cells = {
        "treated": observed.index[z].tolist(),
        "added": observed.index[z & ~observed].tolist(),
        "removed": observed.index[~z & observed].tolist(),
    }
    estimates = {
        "expected": fit.expected_count(z),
        "effect": fit.daite(z, "none"),
        "change": fit.daite(z, "observed"),
    }
    if files:
        console.step(f"Writing {arguments.output.name}")
        write_scenario(fit, z, arguments.output)
    rows = {
        "Cells treated": f"{z.sum():,} of {len(z):,}",
        "Added": listing(cells["added"]) or "none",
        "Removed": listing(cells["removed"]) or "none",
        "Expected events": estimates["expected"],
        "Against no treatment": estimates["effect"],
        "Against the observed": estimates["change"],
    }
    record = {
        "converged": fit.converged,
        "allocation": {key: list(map(str, names)) for key, names in cells.items()},
        **{name: asdict(estimate) for name, estimate in estimates.items()},
        "files": files,
    }
    console.result(f"{aligned(rows)}\n\n{written(files)}".strip(), record)
    return status_of(fit)


def _check(arguments: argparse.Namespace) -> None:
    ways = ("allocation", "treat", "treat_all", "add", "remove")
    if not any(getattr(arguments, way) for way in ways):
        raise InputError(
            "Say which cells to treat, with --allocation, --treat, --treat-all, --add or --remove."
        )
    for keyword, (flag, _, _) in _TABLE_FLAGS.items():
        if getattr(arguments, keyword) is not None and arguments.allocation is None:
            raise InputError(f"{flag} has no use without --allocation.")
    if arguments.output:
        inputs = [path for path in (arguments.fit, arguments.allocation) if path]
        check_layers(arguments.output, "--output", SCENARIO_LAYERS, inputs)


def _allocation(arguments: argparse.Namespace, observed: pd.Series) -> Array:
    cells, z = observed.index, observed.to_numpy(copy=True)
    if arguments.allocation:
        given = {k: v for k in _TABLE_FLAGS if (v := getattr(arguments, k)) is not None}
        z = read_allocation(arguments.allocation, cells, **given)
    elif arguments.treat or arguments.treat_all:
        z[:] = arguments.treat_all
        z[find_cells(arguments.treat, cells, "--treat")] = True
    added = find_cells(arguments.add, cells, "--add")
    removed = find_cells(arguments.remove, cells, "--remove")
    if len(both := np.intersect1d(added, removed)):
        raise InputError(f"Both --add and --remove name {listing(cells[both])}. Choose one.")
    if len(idle := [*added[z[added]], *removed[~z[removed]]]):
        warn(f"--add and --remove change nothing for {listing(cells[idle])}.")
    z[added], z[removed] = True, False
    return z
