"""``geocausal summary``."""

import argparse

from geocausal.cli.console import Console, Status
from geocausal.cli.options import FITTING
from geocausal.cli.outputs import status_of, summarised
from geocausal.cli.settings import add_saved_fit
from geocausal.fit import load

DESCRIPTION = """\
Print the whole summary of a saved fit.

  geocausal summary result.gpkg

It has the answer, the parts of the effect, the counts, the study, the parameters and the notes.
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add_saved_fit(parser)


def run(arguments: argparse.Namespace, console: Console) -> Status:
    """Load the fit, and print its summary."""
    console.plan(2)
    console.step("Loading the fit")
    fit = load(arguments.fit)
    console.step("Computing the effects")
    with console.about(*FITTING):
        text, record = summarised(fit, console, full=True)
    console.result(text, record)
    return status_of(fit)
