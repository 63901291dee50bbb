"""``geocausal demo``."""

import argparse
import textwrap
from dataclasses import asdict

from geocausal.cli.console import Console, Status, written
from geocausal.cli.head_start import head_start
from geocausal.cli.outputs import (
    FIT_LAYERS,
    aligned,
    check_layers,
    check_output,
    status_of,
    write_map,
)
from geocausal.cli.settings import as_path
from geocausal.demo import demo_study
from geocausal.errors import FileError, informing
from geocausal.present.answer import Answer

DESCRIPTION = """\
Fit a simulated study with a known effect, and map it.

The events and the policy are invented, and the counties are Oklahoma's. It needs no network.
"""

#: The sample paths are fewer than the default, since this is meant to be quick.
_PATHS = 2**18

_STORY = """\
The data are simulated: {events:,} events in Oklahoma's {cells} real counties.
An invented policy in {treated} of them makes events trigger fewer others.

{answer}

The effect on the number of events in all the counties, over one year:
{effects}

SEM is geocausal's estimate. It works out which events were triggered from across a border.
The naive fit assumes that none was.

{files}
The GeoPackage opens in QGIS as a styled map."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument(
        "--output", type=as_path, default="geocausal-demo", metavar="FOLDER",
        help="Where to write the GeoPackage and the map. Default: geocausal-demo.",
    )  # fmt: skip
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="Another seed simulates other events."
    )


@head_start()
@informing(lambda _: None)  # The demo's own study needs no checking.
def run(arguments: argparse.Namespace, console: Console) -> Status:
    """Simulate, fit, and compare with the truth."""
    folder = arguments.output
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(
            f"Cannot make the folder {folder}: {error.strerror}. Choose another with --output."
        ) from None
    files = {"file": folder / "demo.gpkg", "map": folder / "demo.png"}
    check_layers(files["file"], "--output", FIT_LAYERS, [])
    check_output(files["map"], "--output", (".png",))

    console.plan(4)
    console.step("Simulating events (the first run also compiles code, and takes longer)")
    events, cells, period, params = demo_study(seed=arguments.seed)
    common = {**period, "progress": console.progress, "paths": _PATHS}
    console.step("Fitting naively, and by stochastic EM (SEM)")
    # With every parameter fixed the labels play no part, so the cheapest method serves.
    known = events.ppcausal.fit(cells, method="naive", fixed=params, background=None, **common)
    by_county = events.ppcausal.fit(cells, method="naive", **common)
    fit = events.ppcausal.fit(cells, **common)
    console.step("Computing the true effect, and the two estimates")
    true, naive, sem = (x.daite() for x in (known, by_county, fit))
    console.step("Writing the GeoPackage and the map")
    fit.to_file(files["file"])
    write_map(fit, files["map"], title="Effect of an invented policy on simulated events")

    found = Answer(fit.state)
    text = _STORY.format(
        events=len(events),
        cells=len(cells),
        treated=cells["treated"].sum(),
        answer=textwrap.fill(f"{found.claim} {found.size}", 90),
        effects=aligned({"  True": f"{true.value:,.0f}", "  Naive": naive, "  SEM": sem}),
        files=written(files),
    )
    effects = {"true": asdict(true), "naive": asdict(naive), "sem": asdict(sem)}
    record = {"simulated": True, "converged": fit.converged, "effects": effects, "files": files}
    console.result(text, record)
    return status_of(fit)
