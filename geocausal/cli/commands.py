"""The commands that fit a study and look at a saved fit, and the steps that commands share."""

import argparse
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from geopandas import GeoDataFrame

from geocausal.cli import inputs
from geocausal.cli.console import (
    FIT_LAYERS,
    HTML,
    PICTURE,
    Console,
    Status,
    aligned,
    check_layers,
    check_output,
    in_per_cent,
    write_picture,
    written,
)
from geocausal.cli.head_start import head_start
from geocausal.cli.model import background_maker, read_background
from geocausal.cli.options import FITTING, OPTIONS, in_section
from geocausal.cli.policy import policy_arguments, read_sites
from geocausal.cli.settings import (
    Settings,
    add_flag,
    add_flags,
    add_path,
    add_saved_fit,
    add_study_file,
    from_flags,
    repeating,
    settle,
    study_text,
)
from geocausal.demo import demo_study
from geocausal.diagnostics.findings import Diagnosis
from geocausal.errors import FileError, InputError, informing, warn
from geocausal.files.atomic import replacing
from geocausal.fit import Fit, load
from geocausal.present.answer import Answer
from geocausal.present.document import as_json, reworded
from geocausal.present.summary import finding_records, fit_record, screen, verdict_record
from geocausal.study.surface import import_rasterio

_SUFFIXES = {"map": PICTURE, "raster": (".tif", ".tiff"), "report": HTML}
#: The sample paths are fewer than the default, since the demo is meant to be quick.
_DEMO_PATHS = 2**18


class Command(NamedTuple):
    """A command of the program."""

    #: Its ``--help``. The first line also stands in the list of commands.
    description: str
    add_arguments: Callable[[argparse.ArgumentParser], None]
    run: Callable[[argparse.Namespace, Console], Status]


def loaded(path: Path, console: Console, later_steps: int = 1) -> Fit:
    """Load a saved fit, as a command's first step."""
    console.plan(1 + later_steps)
    console.step("Loading the fit")
    return load(path)


def concluded(fit: Fit, console: Console, text: str, record: dict[str, Any]) -> Status:
    """Print a result that rests on a fit, and return the exit code."""
    console.result(text, {"converged": fit.converged, **record})
    return Status.SUCCESS if fit.converged else Status.NOT_CONVERGED


def check_refits(options: dict[str, Any], sources: Sequence[Path]) -> None:
    """Refuse, before the long work, options with which the refits would fail."""
    if options.get("n", 2) < 2:
        raise InputError("--bootstrap needs at least 2 refits, and about 200 for an interval.")
    if options.get("n_jobs") == 0:
        raise InputError("--jobs must be a number of processes, or -1 for all, not 0.")
    if "checkpoint" in options:
        check_output(options["checkpoint"], "--checkpoint", (".jsonl",), sources)


def _fit_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [STUDY] [flags]"
    add_study_file(parser)
    parser.add_argument(
        "--full", action="store_true", help="Print the whole summary, and not its first screen."
    )
    add_flags(parser)


@head_start()
def _fit(arguments: argparse.Namespace, console: Console) -> Status:
    """Read, fit, write and summarise."""
    _check_study(arguments)
    settings = settle(arguments.study, from_flags(arguments))
    keywords = inputs.fit_arguments(settings, console)
    with console.about("background"):
        make = background_maker(settings)
    files = _checked_files(settings)
    refits = settings["bootstrap"]
    check_refits(refits, settings.inputs)
    console.has_study_file = settings.file is not None
    console.plan(4 + len(files) + bool(refits))

    console.step("Reading the events")
    events, time = inputs.read_events(settings, console)
    console.step("Making the cells")
    sites = read_sites(settings, console)
    cells = inputs.read_cells(settings, console, events, sites)
    policy, cells = policy_arguments(settings, console, cells, sites)
    keywords |= policy
    keywords["background"], cells, events = read_background(make, settings, console, cells, events)
    if not isinstance(cells, GeoDataFrame) and files.keys() & {"map", "raster"}:
        raise InputError("--map and --raster need a map, and these cells have none. Drop them.")
    if not files:
        warn("The fit will not be saved. To keep it, give --output result.gpkg.")
    console.step("Fitting the model")
    with console.about("events", "cells", *FITTING, spells=OPTIONS["spells.file"].flag):
        fit = events.ppcausal.fit(cells, time=time, progress=console.progress, **keywords)
        console.step("Computing the effects")
        text, record = _summarised(fit, console, full=arguments.full)
    for key, path in files.items():
        console.step(f"Writing {path.name}")
        with console.about(size=OPTIONS["output.raster_size"].flag):
            _write(fit, key, settings)
    if refits:  # They come last, so that the fit is safe if they are interrupted.
        intervals, record["bootstrap"] = _refitted(fit, refits, console)
        text += f"\n\n{intervals}"
    return concluded(fit, console, f"{text}\n\n{written(files)}".strip(), record | {"files": files})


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
        _write_map(fit, path)
    elif key == "raster":
        fit.to_raster(path, size=output.get("raster_size"))
    else:
        fit.report(path, title=output.get("title"), placebos=output.get("placebos", True))


def _write_map(fit: Fit, path: Path, title: str | None = None) -> None:
    write_picture(fit.plot, path, (9, 5.5), "constrained", title)


FIT = Command(
    """\
Estimate the effects, from a study file or from flags.

  geocausal fit study.toml
  geocausal fit study.toml --model etas --output etas.gpkg
  geocausal fit --events quakes.csv --cells counties.gpkg --cells-id NAME \\
      --zone area.geojson --treatment-time 2015-03-18 --output result.gpkg
  geocausal fit --events crimes.csv --cells precincts.gpkg --treatment-time began
  geocausal fit --events crimes.csv --cells city.gpkg --sites cameras.gpkg \\
      --radius 0.25 --ring 0.5 --treatment-time installed

Each flag is also a key of the study file, and overrides it.
""",
    _fit_arguments,
    _fit,
)


def _init_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [STUDY] [flags]"
    text = "The file to write, which must not exist. Default: study.toml."
    add_path(parser, "study", text, "STUDY", nargs="?", default="study.toml")
    add_flags(parser)


def _init(arguments: argparse.Namespace, console: Console) -> Status:
    path = arguments.study
    check_output(path, "STUDY", (".toml",))
    if path.exists():
        raise FileError(f"{path} exists already. Edit it, or name another file.")
    text = study_text(from_flags(arguments), path.parent)
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
    files = {"study": path}
    console.result(f"{written(files)}\nEdit it, then give it to 'geocausal fit'.", {"files": files})
    return Status.SUCCESS


INIT = Command(
    """\
Write a study file, with a comment on every option.

  geocausal init
  geocausal init quakes.toml --events quakes.csv --model etas

It takes the flags of 'geocausal fit', and fills in their keys.
""",
    _init_arguments,
    _init,
)


def _summary(arguments: argparse.Namespace, console: Console) -> Status:
    fit = loaded(arguments.fit, console)
    console.step("Computing the effects")
    with console.about(*FITTING):
        text, record = _summarised(fit, console, full=True)
    return concluded(fit, console, text, record)


def _summarised(fit: Fit, console: Console, *, full: bool) -> tuple[str, dict[str, Any]]:
    """Return a fit's summary as text and, if the console prints JSON, as its fields."""
    document = fit.summary() if full else screen(fit.state)
    document = reworded(document, console.with_flags)
    if not console.as_json:
        return repr(document), {}
    record = fit_record(fit.state, console.with_flags)
    return "", record | {"summary": [as_json(block) for block in document.blocks]}


SUMMARY = Command(
    """\
Print the whole summary of a saved fit.

  geocausal summary result.gpkg

It has the answer, the parts of the effect, the counts, the study, the parameters and the notes.
""",
    add_saved_fit,
    _summary,
)


def _bootstrap(arguments: argparse.Namespace, console: Console) -> Status:
    options = Settings(from_flags(arguments))["bootstrap"]
    check_refits(options, [arguments.fit])
    fit = loaded(arguments.fit, console)
    text, record = _refitted(fit, options, console)
    return concluded(fit, console, text, {"bootstrap": record})


def _refitted(fit: Fit, options: dict[str, Any], console: Console) -> tuple[str, dict[str, Any]]:
    """Run the bootstrap, and return it as text and as fields of the JSON."""
    console.step("Refitting simulated events")
    with console.about("bootstrap"):
        result = fit.bootstrap(**options, seed=fit.state.spec.seed, progress=console.progress)
    effect = result.daite()
    anywhere = fit.state.study.catalogue.setting.treated.any()
    percent = result.percent_change() if anywhere else None
    rows = {"Effect of treatment": effect}
    headline, _, table = repr(result).partition("\n\n")
    rows_text = aligned(rows | ({"In the treated cells": in_per_cent(percent)} if percent else {}))
    record = {
        "n": len(result.draws) + sum(result.failures.values()),
        "failures": result.failures,
        "effect": asdict(effect),
        "percent_change": percent and asdict(percent),
        "params": result.params.to_dict("index"),
    }
    return f"{headline}\n\n{rows_text}\n\n{table}", record


BOOTSTRAP = Command(
    """\
Give a saved fit intervals from refits to events simulated from it.

  geocausal bootstrap result.gpkg
  geocausal bootstrap result.gpkg --bootstrap 500 --jobs -1 --checkpoint refits.jsonl

By default there are 200 refits. The saved fit is not changed.
""",
    partial(add_saved_fit, options=in_section("bootstrap")),
    _bootstrap,
)


def _diagnose(arguments: argparse.Namespace, console: Console) -> Status:
    fit = loaded(arguments.fit, console)
    console.step("Checking the fit")
    diagnosis = fit.diagnose(placebos=from_flags(arguments).get("output.placebos", True))
    with console.about(*FITTING):
        text = repr(_reworded(diagnosis, console.with_flags))
        record = {
            "findings": finding_records(diagnosis, console.with_flags),
            "verdict": verdict_record(diagnosis.verdict, console.with_flags),
        }
    return concluded(fit, console, text, record)


def _reworded(diagnosis: Diagnosis, reword: Callable[[str], str]) -> Diagnosis:
    """Reword the findings and the verdict, before they are laid out in lines."""
    findings = [
        replace(finding, message=reword(finding.message), advice=reword(finding.advice))
        for finding in diagnosis
    ]
    verdict = diagnosis.verdict._replace(text=reword(diagnosis.verdict.text))
    return Diagnosis(findings, verdict)


DIAGNOSE = Command(
    """\
Check a saved fit, and say what was found and what to do about it.

  geocausal diagnose result.gpkg
""",
    partial(add_saved_fit, options=[OPTIONS["output.placebos"]]),
    _diagnose,
)


def _report_arguments(parser: argparse.ArgumentParser) -> None:
    add_saved_fit(parser)
    text = "The page to write. By default it is named after the fit, and lies beside it."
    add_path(parser, "--output", text)
    for name in ("output.title", "output.placebos"):
        add_flag(parser, OPTIONS[name])


def _report(arguments: argparse.Namespace, console: Console) -> Status:
    path = arguments.output or arguments.fit.parent / f"{arguments.fit.stem}.html"
    options = {OPTIONS[name].key: v for name, v in from_flags(arguments).items() if v != ""}
    check_output(path, "--output", HTML, [arguments.fit])
    fit = loaded(arguments.fit, console)
    console.step(f"Checking the fit, and writing {path.name}")
    fit.report(path, **options)
    files = {"report": path}
    return concluded(fit, console, written(files), {"files": files})


REPORT = Command(
    """\
Write the report of a saved fit, as one HTML page.

  geocausal report result.gpkg --title "The directive of March 2015"

It has the answer, the maps, the assumptions, the diagnostics and the settings.
""",
    _report_arguments,
    _report,
)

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


def _demo_arguments(parser: argparse.ArgumentParser) -> None:
    text = "Where to write the GeoPackage and the map. Default: geocausal-demo."
    add_path(parser, "--output", text, "FOLDER", default="geocausal-demo")
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="Another seed simulates other events."
    )


@head_start()
@informing(lambda _: None)  # The demo's own study needs no checking.
def _demo(arguments: argparse.Namespace, console: Console) -> Status:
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
    common = {**period, "progress": console.progress, "paths": _DEMO_PATHS}
    console.step("Fitting naively, and by stochastic EM (SEM)")
    # With every parameter fixed the labels play no part, so the cheapest method serves.
    known = events.ppcausal.fit(cells, method="naive", fixed=params, background=None, **common)
    by_county = events.ppcausal.fit(cells, method="naive", **common)
    fit = events.ppcausal.fit(cells, **common)
    console.step("Computing the true effect, and the two estimates")
    true, naive, sem = (x.daite() for x in (known, by_county, fit))
    console.step("Writing the GeoPackage and the map")
    fit.to_file(files["file"])
    _write_map(fit, files["map"], title="Effect of an invented policy on simulated events")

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
    return concluded(fit, console, text, {"simulated": True, "effects": effects, "files": files})


DEMO = Command(
    """\
Fit a simulated study with a known effect, and map it.

The events and the policy are invented, and the counties are Oklahoma's. It needs no network.
""",
    _demo_arguments,
    _demo,
)
