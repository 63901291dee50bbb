"""Time two real studies, as an analyst would run them.

    python benchmarks/real_studies.py FOLDER [new-york] [toronto]

FOLDER holds ``real_events/``, with the events and the cells of New York and Toronto, and
``real_studies/toronto_junctions.gpkg``. A small simulated fit comes first, so that compiled code is
cached and loaded. CPU seconds are over all threads, and vary less on a busy machine.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import geopandas as gpd

import geocausal

#: In kilometres: the zone around a camera, and the ring beyond it.
RADIUS = 0.05
RING = 0.25


@contextmanager
def timing(work: str, target: float) -> Iterator[None]:
    """Print the seconds that a block takes, counting the processes that it starts."""
    began = time.perf_counter()
    cpu_before = sum(os.times()[:4])
    yield
    seconds = time.perf_counter() - began
    cpu = sum(os.times()[:4]) - cpu_before
    print(f"{work:<55}{seconds:>9.1f}{cpu:>9.1f}{target:>9g}", flush=True)


def warm_up() -> None:
    """Fit simulated events in enough cells to call all the compiled code of a large study."""
    cells = geocausal.cells_from_grid((0, 0, 15, 15), size=1)
    cells["treated"] = cells.index % 2 == 0
    params = {"mu_0": 10, "mu_1": 8, "K_00": 0.4, "K_11": 0.3}
    params |= {"alpha_0": 4, "alpha_1": 4, "beta_0": 2, "beta_1": 2}
    period = {"start": 0, "treatment_time": 30, "end": 60}
    events = geocausal.simulate(cells, params=params, **period)
    str(events.ppcausal.fit(cells, **period, progress=False))


def new_york(data: Path, output: Path) -> None:
    """Fit the roll-out of Cure Violence, print it, and write its report."""
    events = geocausal.read_events(data / "real_events/new_york.csv")
    cells = gpd.read_file(data / "real_events/new_york.gpkg")
    with timing("New York's roll-out: the fit", target=4):
        fit = events.ppcausal.fit(cells, treatment_time="start", progress=False)
    with timing("Printing it", target=0.5):
        str(fit)
    with timing("Its report, with the placebos", target=8):
        fit.report(output / "new_york.html")


def toronto(data: Path, output: Path) -> None:
    """Fit the red-light cameras with a ring, from Python and from the command line."""
    crashes = data / "real_events/toronto.csv"
    city = data / "real_events/toronto.gpkg"
    junctions = data / "real_studies/toronto_junctions.gpkg"
    events = geocausal.read_events(crashes)
    cells = geocausal.cells_from_sites(
        gpd.read_file(junctions), gpd.read_file(city), RADIUS, rings=[RING], start="camera"
    )
    with timing(f"Toronto's cameras with a ring, {len(cells):,} cells: the fit", target=3):
        events.ppcausal.fit(cells, treatment_time="start", progress=False)

    flags = {"events": crashes, "cells": city, "sites": junctions, "radius": RADIUS, "ring": RING}
    flags |= {"treatment-time": "camera", "output": output / "toronto.gpkg"}
    command = [sys.executable, "-m", "geocausal", "fit"]
    command += [f"--{flag}={value}" for flag, value in flags.items()]
    with timing("The same from the command line, with --output", target=10):
        run = subprocess.run(command, capture_output=True, text=True)
    if not (output / "toronto.gpkg").exists():
        raise SystemExit(f"The command saved no fit.\n{run.stderr}")


STUDIES = {"new-york": new_york, "toronto": toronto}


def main() -> None:
    """Time the studies that were named, or both."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    options = parser.parse_args()
    for name in set(options.studies) - set(STUDIES):
        parser.error(f"there is no study {name!r}")

    warnings.simplefilter("ignore", geocausal.GeocausalWarning)
    warm_up()
    print(f"{'Work':<55}{'Seconds':>9}{'CPU':>9}{'Target':>9}")
    with tempfile.TemporaryDirectory() as output:
        for name in options.studies or STUDIES:
            STUDIES[name](options.folder, Path(output))


if __name__ == "__main__":
    main()
