"""``geocausal fit``."""

import argparse
from pathlib import Path

from geopandas import GeoDataFrame

from geocausal.cli import inputs
from geocausal.cli.console import Console, Status, written
from geocausal.cli.head_start import head_start
from geocausal.cli.model import background_maker, read_background
from geocausal.cli.options import FITTING, OPTIONS
from geocausal.cli.outputs import (
    FIT_LAYERS,
    HTML,
    bootstrap,
    check_bootstrap,
    check_layers,
    check_output,
    status_of,
    summarised,
    write_map,
)
from geocausal.cli.policy import policy_arguments, read_sites
from geocausal.cli.settings import (
    Settings,
    add_flags,
    add_study_file,
    from_flags,
    repeating,
    settle,
)
from geocausal.errors import InputError, warn
from geocausal.fit import Fit
from geocausal.study.surface import import_rasterio

DESCRIPTION = """\
Estimate the effects, from a study file or from flags.

  geocausal fit study.toml
  geocausal fit study.toml --model etas --output etas.gpkg
  geocausal fit --events quakes.csv --cells counties.gpkg --cells-id NAME \\
      --zone area.geojson --treatment-time 2015-03-18 --output result.gpkg
  geocausal fit --events crimes.csv --cells precincts.gpkg --treatment-time began
  geocausal fit --events crimes.csv --cells city.gpkg --sites cameras.gpkg \\
      --radius 0.25 --ring 0.5 --treatment-time installed

Each flag is also a key of the study file, and overrides it.
"""

_SUFFIXES = {
    "map": (".png", ".svg", ".pdf"),
    "raster": (".tif", ".tiff"),
    "report": HTML,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.usage = "%(prog)s [STUDY] [flags]"
    add_study_file(parser)
    parser.add_argument(
        "--full", action="store_true", help="Print the whole summary, and not its first screen."
    )
    add_flags(parser)


@head_start()
def run(arguments: argparse.Namespace, console: Console) -> Status:
    """Read, fit, write and summarise."""
    _check_study(arguments)
    settings = settle(arguments.study, from_flags(arguments))
    keywords = inputs.fit_arguments(settings, console)
    with console.about("background"):
        make_background = background_maker(settings)
    files = _checked_files(settings)
    resampling = settings["bootstrap"]
    check_bootstrap(resampling, settings.inputs)
    console.has_study_file = settings.file is not None
    console.plan(4 + len(files) + bool(resampling))

    console.step("Reading the events")
    events, time = inputs.read_events(settings, console)
    console.step("Making the cells")
    sites = read_sites(settings, console)
    cells = inputs.read_cells(settings, console, events, sites)
    policy, cells = policy_arguments(settings, console, cells, sites)
    keywords |= policy
    background, cells, events = read_background(make_background, settings, console, cells, events)
    keywords["background"] = background
    if not isinstance(cells, GeoDataFrame) and files.keys() & {"map", "raster"}:
        raise InputError("--map and --raster need a map, and these cells have none. Drop them.")
    if not files:
        warn("The fit will not be saved. To keep it, give --output result.gpkg.")
    console.step("Fitting the model")
    with console.about("events", "cells", *FITTING, spells=OPTIONS["spells.file"].flag):
        fit = events.ppcausal.fit(cells, time=time, progress=console.progress, **keywords)
        console.step("Computing the effects")
        text, record = summarised(fit, console, full=arguments.full)
    texts = [text]
    for key, path in files.items():
        console.step(f"Writing {path.name}")
        with console.about(size=OPTIONS["output.raster_size"].flag):
            _write(fit, key, settings)
    if resampling:  # It comes last, so that the fit is safe if it is interrupted.
        console.step("Refitting simulated events")
        text, fields = bootstrap(fit, resampling, console)
        texts = [*texts, text]
        record = record | fields
    console.result("\n\n".join([*texts, written(files)]).strip(), record | {"files": files})
    return status_of(fit)


def _check_study(arguments: argparse.Namespace) -> None:
    """Notice a second value after a flag, which argparse takes for the study file."""
    study = arguments.study
    if study is None or study.suffix or study.exists():
        return
    if advice := repeating(arguments.words, str(study)):
        raise InputError(f"There is no study file {study}. {advice}")


def _checked_files(settings: Settings) -> dict[str, Path]:
    output = settings["output"]
    files = {key: output[key] for key in ("file", *_SUFFIXES) if key in output}
    for key, path in files.items():
        flag = OPTIONS[f"output.{key}"].flag
        if key == "file":
            check_layers(path, flag, FIT_LAYERS, settings.inputs)
        else:
            check_output(path, flag, _SUFFIXES[key], settings.inputs)
    if "raster" in files:
        import_rasterio()
    return files


def _write(fit: Fit, key: str, settings: Settings) -> None:
    output = settings["output"]
    path = output[key]
    if key == "file":
        fit.to_file(path)
    elif key == "map":
        write_map(fit, path)
    elif key == "raster":
        fit.to_raster(path, size=output.get("raster_size"))
    else:
        fit.report(path, title=output.get("title"), placebos=output.get("placebos", True))
