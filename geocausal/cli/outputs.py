"""The files and the records that a command writes."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from geocausal.cli.console import Console, Status
from geocausal.core.inference.estimate import Estimate
from geocausal.errors import FileError, InputError
from geocausal.files.atomic import replacing, scratch_folder
from geocausal.files.writing import formats
from geocausal.fit import Fit
from geocausal.present import summary
from geocausal.present.document import Document, Table, as_json, reworded
from geocausal.present.summary import fit_record

HTML = (".html", ".htm")
FIT_LAYERS = ("cells", "events", "flows", "parameters", "estimands", "settings")
SCENARIO_LAYERS = ("cells", "estimands", "settings")


def check_output(
    path: Path, flag: str, suffixes: Sequence[str], inputs: Iterable[Path] = ()
) -> None:
    """Refuse a path that cannot be written, or whose writing would replace an input."""
    for source in inputs:
        if _same(path, source):
            raise InputError(f"{flag} would overwrite the input {source}. Choose another name.")
    if path.is_dir():
        raise FileError(f"{path} is a folder. Give {flag} a file, such as result{suffixes[0]}.")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{flag} must end in {' or '.join(suffixes)}, but is {path.name!r}.")
    folder = path.resolve().parent
    if not folder.is_dir():
        raise FileError(f"The folder {folder} does not exist. Create it, or change {flag}.")
    try:
        with scratch_folder(folder):
            pass
    except OSError as error:
        raise FileError(f"Cannot write in {folder}: {error.strerror}. Change {flag}.") from None


def check_layers(path: Path, flag: str, layers: Sequence[str], inputs: Sequence[Path]) -> None:
    """Check a GeoPackage or a set of shapefiles, and that nothing of the user's is in its way."""
    check_output(path, flag, (".gpkg", ".shp"), inputs)
    if path.suffix.lower() == ".shp":
        for sibling in formats.companions(path):
            check_output(sibling, flag, (sibling.suffix,), inputs)
    else:
        formats.check_room(path, layers, saving=layers == FIT_LAYERS)


def write_map(fit: Fit, path: Path, *, title: str | None = None) -> None:
    """Save the map of effects, without a window."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 5.5), layout="constrained")
    ax = fit.plot(ax=figure.add_subplot())
    if title:
        ax.set_title(title)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=150, bbox_inches="tight")


def _same(path: Path, source: Path) -> bool:
    """Tell whether two paths lead to one file, through links or in another letter case."""
    return path.exists() and source.exists() and os.path.samefile(path, source)


def summarised(fit: Fit, console: Console, *, full: bool) -> tuple[str, dict[str, Any]]:
    """Return a fit's summary as text and, if the console prints JSON, as its fields."""
    document = fit.summary() if full else summary.screen(fit.state)
    document = reworded(document, console.with_flags)
    if not console.as_json:
        return repr(document), {}
    record = fit_record(fit.state, console.with_flags)
    return "", record | {"summary": [as_json(block) for block in document.blocks]}


def in_per_cent(change: Estimate) -> str:
    """Write a change in per cent, with its interval."""
    if change.not_identified:
        return str(change)
    value, lower, upper = (change.rounded(x) for x in (change.value, change.lower, change.upper))
    return f"{value}% (95% interval {lower}% to {upper}%)"


def aligned(rows: dict[str, Any]) -> str:
    """Set names and values in two columns."""
    texts = [(name, str(value)) for name, value in rows.items()]
    return repr(Document([Table("", [], texts, "facts")]))


def status_of(fit: Fit) -> Status:
    """Return the exit code of a command whose results rest on this fit."""
    return Status.SUCCESS if fit.converged else Status.NOT_CONVERGED


def check_bootstrap(options: dict[str, Any], inputs: Sequence[Path]) -> None:
    """Refuse, before the long work, options with which the bootstrap would fail."""
    if options.get("n", 2) < 2:
        raise InputError("--bootstrap needs at least 2 refits, and about 200 for an interval.")
    if options.get("n_jobs") == 0:
        raise InputError("--jobs must be a number of processes, or -1 for all, not 0.")
    if "checkpoint" in options:
        check_output(options["checkpoint"], "--checkpoint", (".jsonl",), inputs)


def bootstrap(fit: Fit, options: dict[str, Any], console: Console) -> tuple[str, dict[str, Any]]:
    """Run the bootstrap, and return it as text and as fields of the JSON."""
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
    return f"{headline}\n\n{rows_text}\n\n{table}", {"bootstrap": record}
