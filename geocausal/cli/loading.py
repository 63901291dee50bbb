"""The saved fit that some commands start from."""

import argparse
from pathlib import Path

from geocausal.cli.study_file import as_path
from geocausal.errors import warn
from geocausal.fit import Fit, load


def add_saved_fit(parser: argparse.ArgumentParser) -> None:
    """Give a command the argument that names a saved fit."""
    parser.add_argument(
        "fit", type=as_path, metavar="FIT", help="A GeoPackage that 'geocausal fit' wrote."
    )


def load_fit(path: Path) -> Fit:
    """Load a fit, and point out one that did not converge."""
    fit = load(path)
    if not fit.converged:
        warn(f"The fit in {path.name} did not converge, so results from it are not reliable.")
    return fit
