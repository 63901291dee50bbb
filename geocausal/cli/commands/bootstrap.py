"""``geocausal bootstrap``."""

import argparse

from geocausal.cli.console import Console, Status
from geocausal.cli.options import OPTIONS, in_section
from geocausal.cli.outputs import bootstrap, check_bootstrap, status_of
from geocausal.cli.settings import add_flag, add_saved_fit, from_flags
from geocausal.fit import load

DESCRIPTION = """\
Give a saved fit intervals from refits to events simulated from it.

  geocausal bootstrap result.gpkg
  geocausal bootstrap result.gpkg --bootstrap 500 --jobs -1 --checkpoint refits.jsonl

By default there are 200 refits. The saved fit is not changed.
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add_saved_fit(parser)
    for option in in_section("bootstrap"):
        add_flag(parser, option)


def run(arguments: argparse.Namespace, console: Console) -> Status:
    """Load the fit, and print its bootstrap."""
    options = {OPTIONS[name].key: value for name, value in from_flags(arguments).items()}
    check_bootstrap(options, [arguments.fit])
    console.plan(2)
    console.step("Loading the fit")
    fit = load(arguments.fit)
    console.step("Refitting simulated events")
    text, record = bootstrap(fit, options, console)
    console.result(text, {"converged": fit.converged, **record})
    return status_of(fit)
