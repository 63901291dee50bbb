"""``geocausal report``."""

import argparse

from geocausal.cli.console import Console, Status, written
from geocausal.cli.options import OPTIONS
from geocausal.cli.outputs import HTML, check_output, status_of
from geocausal.cli.settings import add_flag, add_saved_fit, as_path, from_flags
from geocausal.fit import load

DESCRIPTION = """\
Write the report of a saved fit, as one HTML page.

  geocausal report result.gpkg --title "The directive of March 2015"

It has the answer, the maps, the assumptions, the diagnostics and the settings.
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add_saved_fit(parser)
    parser.add_argument(
        "--output", type=as_path, metavar="FILE",
        help="The page to write. By default it is named after the fit, and lies beside it.",
    )  # fmt: skip
    for name in ("output.title", "output.placebos"):
        add_flag(parser, OPTIONS[name])


def run(arguments: argparse.Namespace, console: Console) -> Status:
    """Load the fit, and write its report."""
    path = arguments.output or arguments.fit.parent / f"{arguments.fit.stem}.html"
    options = {OPTIONS[name].key: v for name, v in from_flags(arguments).items() if v != ""}
    check_output(path, "--output", HTML, [arguments.fit])
    console.plan(2)
    console.step("Loading the fit")
    fit = load(arguments.fit)
    console.step(f"Checking the fit, and writing {path.name}")
    fit.report(path, **options)
    files = {"report": path}
    console.result(written(files), {"converged": fit.converged, "files": files})
    return status_of(fit)
