"""Saved fits.

The fields of a saved fit, by name.

The names in quotes are the format, and never change. When a class changes, change how it is
made from them here. A field that an older record lacks gets its default. If that is not what the
older format meant, `geocausal.compat.formats` supplies the value.
"""

import hashlib
import json
import os
import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame, GeoSeries

from geocausal.compat.formats import upgraded
from geocausal.compat.intervals import Format3Rules
from geocausal.core.background.hot_spots import HotSpots
from geocausal.core.background.layout import Layout
from geocausal.core.background.random_effects import RandomEffects
from geocausal.core.background.shocks import Shocks
from geocausal.core.data.catalogue import Blocks, Catalogue, Groups, Marks, Setting
from geocausal.core.data.field import Covariate, Field, Panel, TimeCovariate
from geocausal.core.data.kde import GaussianMixture
from geocausal.core.data.schedule import Doses, Kinds, Neighbours, Pauses, Schedule
from geocausal.core.data.shapes import Shapes
from geocausal.core.estimation.priors import Priors
from geocausal.core.estimation.spec import Spec
from geocausal.core.inference.jackknife import Replicates, Robust
from geocausal.core.inference.selection import Selection
from geocausal.core.inference.solution import Optimum, Round, Solution
from geocausal.core.likelihood.evaluation import Profile
from geocausal.core.models import ETAS, Hawkes, Model, Poisson, Support
from geocausal.core.models.hawkes import KnownLaw
from geocausal.core.numerics.arrowhead import Inverse
from geocausal.core.numerics.parameters import Parameter
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta
from geocausal.errors import FileError, InputError, listing, warn
from geocausal.files import database
from geocausal.files.packing import Packer, Unpacker
from geocausal.messages import Message, in_python, phrase
from geocausal.results.state import FitState
from geocausal.study.backgrounds import (
    KDE,
    Background,
    Flexible,
    LogLinear,
    Uniform,
    as_log_linear,
)
from geocausal.study.design import Design
from geocausal.study.geometry.crs import Plane
from geocausal.study.geometry.partition import Partition
from geocausal.study.study import Study
from geocausal.study.time.clock import Clock
from geocausal.version import __version__

Record: TypeAlias = dict[str, Any]
#: The attribute behind each key. When an attribute is renamed, only its side changes.
Keys: TypeAlias = dict[str, str]


def keys(*alike: str, **renamed: str) -> Keys:
    """List keys that are spelled as their attribute is, and others as ``key="attribute"``."""
    return {key: key for key in alike} | renamed


def arguments_of(holder: Any, *, but: tuple[str, ...] = ()) -> Keys:
    """List the fields of a dataclass of options. They are public, so their names never change."""
    return keys(*(one.name for one in fields(holder) if one.init and one.name not in but))


def named(thing: object, keys: Keys) -> Record:
    """Return some attributes, by key."""
    return {key: getattr(thing, attribute) for key, attribute in keys.items()}


def picked(record: Record, keys: Keys) -> Record:
    """Return some of a record, by attribute. An attribute that it lacks is left to its default."""
    return {attribute: record[key] for key, attribute in keys.items() if key in record}


_MODELS: dict[str, type[Model]] = {"hawkes": Hawkes, "etas": ETAS, "poisson": Poisson}
_SETS_OF_PRIORS = ("priors", "default_priors")
_SPEC = arguments_of(Spec, but=("model", *_SETS_OF_PRIORS))
_PRIORS = arguments_of(Priors)
_DESIGN = arguments_of(Design, but=("background", "displacement"))
_KDE = arguments_of(KDE)
_LOG_LINEAR = keys("trend", "season")


@dataclass(frozen=True, eq=False)
class LostFunction:
    """Stands in for a covariate that was a Python function, of which only a table was saved."""

    name: str
    clock: Clock
    #: The times at which equal steps begin, and the function at the middle of each.
    table: Array

    def __call__(self, times: pd.Index) -> Array:
        """Return the saved values, if these are the times for which they were saved."""
        (knots, levels) = self.table
        asked = self.clock.elapsed(pd.Series(times))
        step = knots[1] - knots[0]
        if len(asked) == len(knots) and np.allclose(asked, knots + step / 2, 0, 1e-3 * step):
            return levels
        raise InputError(
            f"The covariate {self.name!r} was a Python function, which a saved fit cannot hold, "
            "and another period needs it. Give the background again, as "
            f"background=LogLinear({{{self.name!r}: function}})."
        )


def spec_record(spec: Spec) -> Record:
    """Return the fields of a spec."""
    record = named(spec, _SPEC)
    for name in _SETS_OF_PRIORS:
        priors = getattr(spec, name)
        record[name] = priors and named(priors, _PRIORS)
    for kind, model in _MODELS.items():
        if type(spec.model) is model:
            options = named(spec.model, arguments_of(model))
            options = {name: _law_record(value) for name, value in options.items()}
            return record | {"model": {"kind": kind} | options}
    raise InputError(
        f"Only Hawkes, ETAS and Poisson fits can be saved, not {type(spec.model).__name__}. "
        "Write the results as shapefiles, or write cells.ppcausal.effects(fit) yourself."
    )


def spec_from(record: Record) -> Spec:
    """Undo `spec_record`."""
    model = _MODELS[record["model"]["kind"]]
    options = picked(record["model"], arguments_of(model))
    options = {name: _law_from(value) for name, value in options.items()}
    arguments = picked(record, _SPEC)
    for name in _SETS_OF_PRIORS:
        if priors := record.get(name):
            arguments[name] = Priors(**picked(priors, _PRIORS))
    return Spec(model=model(**options), **arguments)


def _law_record(option: Any) -> Any:
    """Write a known law as a record, and leave a model's other options as they are."""
    if isinstance(option, KnownLaw):
        return {"name": option.name, "quantiles": np.array(option.quantiles)}
    return option


def _law_from(option: Any) -> Any:
    if isinstance(option, dict):
        return KnownLaw(option["name"], tuple(option["quantiles"].tolist()))
    return option


def design_record(design: Design, cells: GeoDataFrame) -> Record:
    """Return the fields of a design."""
    return named(design, _DESIGN) | {
        "background": _background_record(design.background, cells),
        "displacement": getattr(design.displacement, "adjacency", design.displacement),
    }


def design_from(record: Record, clock: Clock, field: Field) -> Design:
    """Undo `design_record`."""
    lost = {term.name: LostFunction(term.name, clock, term.values) for term in field.temporal}
    return Design(
        **picked(record, _DESIGN),
        background=_background(record["background"], lost),
        displacement=record.get("displacement", False),
    )


def _background_record(background: Background, cells: GeoDataFrame) -> Record | None:
    if background is None or isinstance(background, Uniform):
        return None
    if isinstance(background, KDE):
        return {"kind": "kde"} | named(background, _KDE)
    kind = "flexible" if isinstance(background, Flexible) else "log-linear"
    background = as_log_linear(background)
    covariates: Any = _names(background.covariates)
    if isinstance(background.covariates, Mapping):
        covariates = {name: _source_record(s, cells) for name, s in background.sources.items()}
    return {
        "kind": kind,
        **named(background, _LOG_LINEAR),
        "covariates": covariates,
        "exposure": _source_record(background.exposure, cells),
        "shared": _names(background.shared),
        "kde": _background_record(background.kde, cells),
    }


def _background(record: Record | None, lost: dict[str, LostFunction]) -> Any:
    if record is None:
        return None
    if record["kind"] == "kde":
        return KDE(**picked(record, _KDE))
    covariates = record["covariates"]
    if isinstance(covariates, dict):
        covariates = {
            name: lost[name] if source["kind"] == "function" else source["value"]
            for name, source in covariates.items()
        }
    exposure = record["exposure"] and record["exposure"]["value"]
    if record["kind"] == "flexible":
        return Flexible(covariates, exposure=exposure, season=record["season"])
    return LogLinear(
        covariates,
        **picked(record, _LOG_LINEAR),
        exposure=exposure,
        shared=record["shared"],
        kde=_background(record["kde"], lost),
    )


def _source_record(source: Any, cells: GeoDataFrame) -> Record | None:
    if source is None:
        return None
    if callable(source):
        return {"kind": "function"}
    if isinstance(source, pd.Series):
        return {"kind": "series", "value": source}
    if isinstance(source, PathLike) or (isinstance(source, str) and source not in cells.columns):
        path = Path(source)  # Whole, so that it is found from any working folder.
        return {"kind": "raster", "value": path.absolute() if path.is_file() else path}
    if isinstance(source, str):
        return {"kind": "column", "value": source}
    frame, column = source
    return {"kind": "layer", "value": (frame[[column, frame.geometry.name]], column)}


def _names(names: Any) -> Any:
    return names if isinstance(names, bool | str | tuple) else list(names)


_SOLUTION = keys("covariance", "flags", "imputed_covariance", cramped="cut_short")
_SUPPORT = keys("lag", "distance")
_OPTIMUM = keys(
    "information", "p_treated", "p_background", "labels", "failure", "mc_covariance",
    "effective_draws", "draws",
)  # fmt: skip
_ROUND = keys("values", "log_likelihood", "flips", "sweeps")
_PARAMETER = keys(
    "name", "meaning", "positive", "may_vanish", "low", "high", "unit", "treated", "prior_sd",
    "prior_centre", twin="counterpart",
)  # fmt: skip
_RANDOM_EFFECTS = keys(
    "coefficients",
    "variances",
    "week",
    "estimated",
    "reach_weight",
    "hot_spot_evidence",
    "surroundings_evidence",
)
_SHOCKS = keys("t", "cell", "region", "nearness", "times", "clock", "steps", "shares", "evidence")
_LAYOUT = keys(
    "traits", "knots", "jumps", "step", "since", "leads", "dose_knots", "strata", "waves", "epochs"
)
_HOT_SPOTS = keys(
    "cell", "t", "xy", "size_class", "inside", "widths", "weight", "shares", memory="leave_out"
)
_PROFILE = keys("step", "gain", "follows")
_INVERSE = keys("own", "basis", "sign")
_SELECTION = keys("evidence", "weight", "shift", "variance", "shift_if_counts")
_EARLIER_RULES = keys("added_variance", "most_leverage")
_CLUSTERS = keys("treated", "untreated")
_REPLICATES = keys("parameters", "df", "model_share", levels="random_effects")


def solution_record(solution: Solution) -> Record:
    """Return the fields of a solution."""
    optimum = solution.optimum
    random_effects = solution.theta.random_effects
    robust = solution.robust
    profile = optimum.profile
    labellings = optimum.labellings
    return named(solution, _SOLUTION) | {
        "reach": named(solution.support, _SUPPORT),
        "values": solution.theta.values,
        "free": [named(parameter, _PARAMETER) for parameter in solution.theta.free],
        "optimum": named(optimum, _OPTIMUM),
        "rounds": [named(step, _ROUND) for step in optimum.rounds],
        "labellings": None if labellings is None else np.packbits(labellings, axis=0),
        "levels": random_effects and _random_effects_record(random_effects),
        "profile": profile and named(profile, _PROFILE) | named(profile.covariance, _INVERSE),
        "robust": robust and _robust_record(robust),
        "selection": solution.selection and named(solution.selection, _SELECTION),
        "earlier_rules": solution.earlier_rules and named(solution.earlier_rules, _EARLIER_RULES),
    }


def solution_from(record: Record) -> Solution:
    """Undo `solution_record`."""
    free = tuple(Parameter(**picked(parameter, _PARAMETER)) for parameter in record["free"])
    profile = record["profile"]
    rules = record["earlier_rules"]
    bits = record["labellings"]
    events = len(record["optimum"]["labels"])
    optimum = Optimum(
        **picked(record["optimum"], _OPTIMUM),
        theta=Theta(record["values"], free, record["levels"] and _random_effects(record["levels"])),
        rounds=[Round(**picked(step, _ROUND)) for step in record["rounds"]],
        profile=profile
        and Profile(**picked(profile, _PROFILE), covariance=Inverse(**picked(profile, _INVERSE))),
        labellings=None if bits is None else np.unpackbits(bits, axis=0, count=events),
    )
    return Solution(
        **picked(record, _SOLUTION),
        optimum=optimum,
        support=Support(**picked(record["reach"], _SUPPORT)),
        robust=record["robust"] and _robust(record["robust"]),
        selection=record["selection"] and Selection(**picked(record["selection"], _SELECTION)),
        earlier_rules=rules and Format3Rules(**picked(rules, _EARLIER_RULES)),
    )


def _random_effects_record(random_effects: RandomEffects) -> Record:
    return named(random_effects, _RANDOM_EFFECTS) | {
        "layout": named(random_effects.layout, _LAYOUT),
        "hot_spots": random_effects.hot_spots and named(random_effects.hot_spots, _HOT_SPOTS),
        "shocks": random_effects.shocks and named(random_effects.shocks, _SHOCKS),
    }


def _random_effects(record: Record) -> RandomEffects:
    return RandomEffects(
        **picked(record, _RANDOM_EFFECTS),
        layout=Layout(**picked(record["layout"], _LAYOUT)),
        hot_spots=record["hot_spots"] and HotSpots(**picked(record["hot_spots"], _HOT_SPOTS)),
        shocks=record["shocks"] and Shocks(**picked(record["shocks"], _SHOCKS)),
    )


def _robust_record(robust: Robust) -> Record:
    replicate_sets = [named(replicates, _REPLICATES) for replicates in robust.replicate_sets]
    return named(robust, _CLUSTERS) | {"spreads": replicate_sets}


def _robust(record: Record) -> Robust:
    replicate_sets = tuple(
        Replicates(**picked(replicates, _REPLICATES)) for replicates in record["spreads"]
    )
    return Robust(**picked(record, _CLUSTERS), replicate_sets=replicate_sets)


_STUDY = keys("events", "cells", "rows", "event_cell", "m0", "left_out", "background_text", "notes")
_PARTITION = keys("names", "rows", "notes", "has_map")
_PLANE = keys("wkt", "scale", "tolerance", "meridian", "description")
_CATALOGUE = keys("t", "xy", "mark", "patch", "counts", "kind")
_SETTING = keys(
    "scored_from", "end", "own_rate", "trained_until", "clusters", "by_lot", "surroundings"
)
_BLOCKS = keys("block", "stratum")
_GROUPS = keys("group", "names", "values")
_KINDS = keys("names", "shares")
_SCHEDULE = keys("treated", "start", "end", "arm", "arms", "throughout")
_DOSES = keys("values", "changes", "centre", "spread")
_NEIGHBOURS = keys("cell", "other", "weight")
_PAUSES = keys("stop", "resume", "arm")
_MARKS = keys("values", "probabilities")
_SHAPES = keys("xy", "first_vertex", "first_ring", "copies")
_FIELD = keys("cell", "area", "anchor", "level", "floor", "flexible", "in_days", "has_map")
_PANEL = keys("edges", "exposure", "covariates")
_MIXTURE = keys("centres", "weight", "bandwidth", "patch", "bump", "mass")
_COVARIATE = keys("name", "shared", "values")
_TIME_COVARIATE = _COVARIATE | keys("kind")


def to_record(fit: FitState) -> Record:
    """Return a fit as nested dicts of values, arrays and frames."""
    return {
        "study": _study_record(fit.study),
        "recipe": spec_record(fit.spec),
        "solution": solution_record(fit.solution),
        "labels": fit.labels,
        "paths": fit.paths,
        "calibrates": fit.calibrates,
        "economical": fit.economical,
    }


def from_record(record: Record) -> FitState:
    """Undo `to_record`."""
    fit = FitState(
        _study(record["study"]),
        spec_from(record["recipe"]),
        solution_from(record["solution"]),
        labels=record["labels"],
        paths=record["paths"],
        calibrates=record["calibrates"],
        economical=record["economical"],
    )
    _require_consistent(fit)
    return fit


def _study_record(study: Study) -> Record:
    partition = study.partition
    return named(study, _STUDY) | {
        "design": design_record(study.design, study.cells),
        "partition": named(partition, _PARTITION)
        | {
            "polygons": GeoSeries(partition.polygons),
            "plane": named(partition.plane, _PLANE),
            "mended": partition.mended,
        },
        "origin": study.clock.origin,
        "steps": study.steps,
        "uniform_t": study.uniform_t,
        "catalogue": named(study.catalogue, _CATALOGUE),
        "setting": _setting_record(study.catalogue.setting),
    }


def _study(record: Record) -> Study:
    cells = record["partition"]
    clock = Clock(record["origin"])
    setting = _setting(record["setting"])
    plane = Plane(**picked(cells["plane"], _PLANE))
    return Study(
        **picked(record, _STUDY),
        design=design_from(record["design"], clock, setting.field),
        partition=Partition.restore(
            cells["polygons"], plane=plane, mended=cells["mended"], **picked(cells, _PARTITION)
        ),
        clock=clock,
        steps=record.get("steps"),
        uniform_t=record.get("uniform_t"),
        catalogue=Catalogue(setting, **picked(record["catalogue"], _CATALOGUE)),
    )


def _setting_record(setting: Setting) -> Record:
    field = setting.field
    schedule = setting.schedule
    return named(setting, _SETTING) | {
        "schedule": named(schedule, _SCHEDULE),
        "doses": schedule.doses and named(schedule.doses, _DOSES),
        "neighbours": schedule.neighbours and named(schedule.neighbours, _NEIGHBOURS),
        "pauses": schedule.pauses and named(schedule.pauses, _PAUSES),
        "blocks": setting.blocks and named(setting.blocks, _BLOCKS),
        "groups": setting.groups and named(setting.groups, _GROUPS),
        "kinds": setting.kinds and named(setting.kinds, _KINDS),
        "window": named(setting.window, _SHAPES),
        "marks": named(setting.marks, _MARKS),
        "field": named(field, _FIELD)
        | {
            "patches": named(field.patches, _SHAPES),
            "bumps": field.mixture and named(field.mixture, _MIXTURE),
            "panel": field.panel and named(field.panel, _PANEL),
            "spatial": [named(covariate, _COVARIATE) for covariate in field.spatial],
            "temporal": [named(covariate, _TIME_COVARIATE) for covariate in field.temporal],
        },
    }


def _setting(record: Record) -> Setting:
    field = record["field"]
    blocks = record.get("blocks")
    groups = record.get("groups")
    kinds = record.get("kinds")
    return Setting(
        **picked(record, _SETTING),
        schedule=Schedule(
            **picked(record["schedule"], _SCHEDULE),
            doses=record["doses"] and Doses(**picked(record["doses"], _DOSES)),
            pauses=record["pauses"] and Pauses(**picked(record["pauses"], _PAUSES)),
            neighbours=record["neighbours"]
            and Neighbours(**picked(record["neighbours"], _NEIGHBOURS)),
        ),
        blocks=blocks and Blocks(**picked(blocks, _BLOCKS)),
        groups=groups and Groups(**picked(groups, _GROUPS)),
        kinds=kinds and Kinds(**picked(kinds, _KINDS)),
        window=Shapes(**picked(record["window"], _SHAPES)),
        marks=Marks(**picked(record["marks"], _MARKS)),
        field=Field(
            **picked(field, _FIELD),
            patches=Shapes(**picked(field["patches"], _SHAPES)),
            mixture=field["bumps"] and GaussianMixture(**picked(field["bumps"], _MIXTURE)),
            panel=field.get("panel") and Panel(**picked(field["panel"], _PANEL)),
            spatial=tuple(Covariate(**picked(c, _COVARIATE)) for c in field["spatial"]),
            temporal=tuple(TimeCovariate(**picked(c, _TIME_COVARIATE)) for c in field["temporal"]),
        ),
    )


def _require_consistent(fit: FitState) -> None:
    """Raise a ValueError if a length is wrong, or a position points outside its array.

    Compiled code trusts positions without looking.
    """
    catalogue = fit.study.catalogue
    optimum = fit.solution.optimum
    random_effects = fit.solution.theta.random_effects
    field = catalogue.setting.field
    z = catalogue.setting.schedule
    cells = len(fit.study.partition)
    patches = len(field.patches.first_ring) - 1
    _lengths(cells, "cells", z.treated, z.start, z.end, z.arm, *(z.pauses or ()))
    _lengths(patches, "patches", field.cell, field.area, field.level, field.anchor)
    by_event = (catalogue.xy, catalogue.mark, catalogue.patch, optimum.labels, optimum.columns)
    _lengths(len(catalogue), "events", catalogue.size, *by_event)
    _positions(cells, "cells", field.cell, *(z.neighbours or ())[:2])
    _positions(patches, "patches", catalogue.patch)
    _positions(2, "labels", optimum.labels)
    if (kinds := catalogue.setting.kinds) is not None:
        kind = np.zeros(0) if catalogue.kind is None else catalogue.kind
        _lengths(len(catalogue), "events", kind)
        _lengths(len(kinds.names), "kinds", kinds.shares)
        _positions(len(kinds.names), "kinds", kind)
    for shapes in (field.patches, catalogue.setting.window):
        _rings(shapes)
    if (bumps := field.mixture) is not None:
        _positions(patches, "patches", bumps.patch)
        _positions(len(bumps.centres), "bumps", bumps.bump)
    if random_effects is not None and (spots := random_effects.hot_spots) is not None:
        _lengths(len(spots.cell), "hot spots", spots.t, spots.xy, spots.inside, spots.weight)


def _rings(shapes: Shapes) -> None:
    _positions(len(shapes.xy) + 1, "vertices", shapes.first_vertex)
    _positions(len(shapes.first_vertex), "rings", shapes.first_ring)


def _lengths(length: int, what: str, *arrays: Array) -> None:
    if any(len(array) != length for array in arrays):
        raise ValueError(f"its arrays disagree on the number of {what}")


def _positions(length: int, what: str, *arrays: Array) -> None:
    if any(np.any((array < 0) | (array >= length)) for array in arrays):
        raise ValueError(f"it refers to {what} that it does not have")


#: Raise this whenever an older release would misread what is written.
FORMAT = 4
#: The prefix keeps them out of the lists of layers in GDAL and QGIS.
TABLES = _FIT, _BLOBS = ("gpkgext_geocausal_fit", "gpkgext_geocausal_blobs")

_PART = 2**26  # Bytes. SQLite refuses a value of more than a gigabyte.
_RESTORE = "Restore it from a copy, or fit again."


def store_fit(fit: FitState, connection: sqlite3.Connection) -> None:
    """Add the private tables to a database that lacks them."""
    packer = Packer()
    record = json.dumps(packer.pack(to_record(fit)), allow_nan=False)
    if packer.as_text:
        warn(
            f"Values of type {listing(sorted(packer.as_text))} cannot be saved as they are, and "
            "will be loaded as text. Convert them to numbers, dates or text before fitting."
        )
    connection.execute(
        f"CREATE TABLE {_FIT} (format INTEGER, written_by TEXT, record TEXT, sha256 TEXT)"
    )
    connection.execute(f"CREATE TABLE {_BLOBS} (number INTEGER, part INTEGER, data BLOB)")
    connection.execute(
        f"INSERT INTO {_FIT} VALUES (?, ?, ?, ?)",
        (FORMAT, __version__, record, _checksum(record, packer.blobs)),
    )
    connection.executemany(
        f"INSERT INTO {_BLOBS} VALUES (?, ?, ?)",
        (
            (number, start // _PART, memoryview(blob)[start : start + _PART])
            for number, blob in enumerate(packer.blobs)
            for start in range(0, len(blob), _PART)
        ),
    )


def read_fit(path: str | os.PathLike[str]) -> FitState:
    """Restore a fit from the private tables. The visible layers play no part."""
    source = Path(path).expanduser()
    try:
        _require_database(source)
        with closing(database.reading(source)) as connection:
            version, record, blobs = _fetch(connection, source)
    except sqlite3.Error as error:
        if database.is_busy(error):
            raise FileError(f"Another program is writing {source}. Try again.") from error
        raise FileError(f"{source} is damaged: {error}. {_RESTORE}") from error
    try:
        return from_record(upgraded(Unpacker(blobs).unpack(json.loads(record)), version))
    except (ValueError, TypeError, LookupError, AttributeError, RuntimeError, zlib.error) as error:
        raise FileError(
            f"The fit in {source} is damaged: its record cannot be understood ({error!r}). "
            f"{_RESTORE}"
        ) from error


def _require_database(source: Path) -> None:
    if not os.path.isfile(source):
        raise FileError(f"There is no file at {source}. Check the path.")
    if not os.access(source, os.R_OK):
        raise FileError(f"{source} cannot be read. Check its permissions.")
    if not database.is_sqlite(source):
        raise FileError(
            f"{source} is not a GeoPackage, or is damaged. "
            + Message(
                "Only a file that {} wrote can be loaded: shapefiles hold no saved fit.",
                in_python("fit.to_file('result.gpkg')"),
            )
        )


def _fetch(connection: sqlite3.Connection, source: Path) -> tuple[int, str, list[bytes]]:
    """Return the format, the record and its blobs, if they are as they were written."""
    connection.execute("BEGIN")  # Both tables must come from the same write.
    if not database.tables(connection) & set(TABLES):
        raise FileError(
            Message(
                "{} holds no saved fit. Load the file that {} wrote: a scenario, or a copy of its "
                "layers, does not carry the fit.",
                source,
                phrase("fit.to_file", "geocausal fit --output"),
            )
        )
    damaged = FileError(f"The fit in {source} is damaged: it fails its checksum. {_RESTORE}")
    rows = connection.execute(f"SELECT format, written_by FROM {_FIT}").fetchall()
    if len(rows) != 1 or not isinstance(rows[0][0], int) or rows[0][0] < 1:
        raise damaged
    version, written_by = rows[0]
    if version > FORMAT:
        raise FileError(
            f"{source} was saved by a newer geocausal ({written_by}), in format version "
            f"{version}. This one reads up to version {FORMAT}. Upgrade geocausal to open it."
        )
    record, checksum = connection.execute(f"SELECT record, sha256 FROM {_FIT}").fetchone()
    parts = defaultdict(list)
    for number, part, data in connection.execute(f"SELECT number, part, data FROM {_BLOBS}"):
        if not (isinstance(number, int) and isinstance(part, int) and isinstance(data, bytes)):
            raise damaged
        parts[number].append((part, data))
    blobs = [b"".join(data for _, data in sorted(parts.pop(number))) for number in sorted(parts)]
    if not isinstance(record, str) or checksum != _checksum(record, blobs):
        raise damaged
    return version, record, blobs


def _checksum(record: str, blobs: list[bytes]) -> str:
    digests = (hashlib.sha256(piece).digest() for piece in (record.encode(), *blobs))
    return hashlib.sha256(b"".join(digests)).hexdigest()
