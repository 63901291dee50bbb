"""Saved fits: a versioned record, with a checksum, in two private tables of a GeoPackage.

The forms below list the record's keys, which are the format and never change. When an attribute is
renamed, only its side of the pair changes. A key that an older record lacks gets its attribute's
default; if that is not what the older format meant, `geocausal.compat.formats` supplies the value.
`geocausal.files.packing` turns the record into JSON and blobs. ``docs/files.md`` specifies the
format, which every later release must read.
"""

import hashlib
import json
import os
import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame, GeoSeries

from geocausal.compat.formats import Record, upgraded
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
    blobs = packer.blobs()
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
        (FORMAT, __version__, record, _checksum(record, blobs)),
    )
    connection.executemany(
        f"INSERT INTO {_BLOBS} VALUES (?, ?, ?)",
        (
            (number, start // _PART, memoryview(blob)[start : start + _PART])
            for number, blob in enumerate(blobs)
            for start in range(0, len(blob), _PART)
        ),
    )


def read_fit(path: str | PathLike[str]) -> FitState:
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


class _Form:
    """How the objects of one class are saved.

    ``alike`` lists the keys that are spelled as their attributes are. Any other key is given with
    its attribute's name, or with the form of the part that it holds, or with both. A part may be
    None, or a sequence of parts.
    """

    def __init__(
        self, make: Callable[..., Any], alike: str, **others: "str | _Form | tuple[str, _Form]"
    ) -> None:
        self._make = make
        self._attributes = {key: key for key in [*alike.split(), *others]}
        self._parts: dict[str, _Form] = {}
        for key, other in others.items():
            if isinstance(other, str):
                self._attributes[key] = other
            elif isinstance(other, _Form):
                self._parts[key] = other
            else:
                self._attributes[key], self._parts[key] = other

    @classmethod
    def of_options(cls, holder: Any, *but: str, **parts: "_Form") -> "_Form":
        """Save the fields of a dataclass of options. They are public, so their names are fixed."""
        names = (one.name for one in fields(holder) if one.init and one.name not in but)
        return cls(holder, " ".join(names), **parts)

    def record(self, thing: Any) -> Any:
        """Return an object's attributes by key."""
        if thing is None:
            return None
        if type(thing) in (list, tuple):
            return [self.record(item) for item in thing]
        record = {key: getattr(thing, attribute) for key, attribute in self._attributes.items()}
        return record | {key: form.record(record[key]) for key, form in self._parts.items()}

    def restore(self, record: Any, **given: Any) -> Any:
        """Undo `record`. The attributes that the form does not list may be ``given``."""
        if record is None:
            return None
        if isinstance(record, list):
            return tuple(self.restore(item) for item in record)
        arguments = {
            attribute: self._parts[key].restore(record[key]) if key in self._parts else record[key]
            for key, attribute in self._attributes.items()
            if key in record
        }
        return self._make(**arguments | given)


# The study.
_SHAPES = _Form(Shapes, "xy first_vertex first_ring copies")
_FIELD = _Form(
    Field,
    "cell area anchor level floor flexible in_days has_map",
    patches=_SHAPES,
    bumps=("mixture", _Form(GaussianMixture, "centres weight bandwidth patch bump mass")),
    panel=_Form(Panel, "edges exposure covariates"),
    spatial=_Form(Covariate, "name shared values"),
    temporal=_Form(TimeCovariate, "name shared values kind"),
)
_SETTING = _Form(
    Setting,
    "scored_from end own_rate trained_until clusters by_lot surroundings",
    blocks=_Form(Blocks, "block stratum"),
    groups=_Form(Groups, "group names values"),
    kinds=_Form(Kinds, "names shares"),
    marks=_Form(Marks, "values probabilities"),
    window=_SHAPES,
    field=_FIELD,
)
_SCHEDULE = _Form(Schedule, "treated start end arm arms throughout")
#: These are saved beside the schedule, among the setting's keys.
_SCHEDULE_PARTS = _Form(
    dict,
    "",
    doses=_Form(Doses, "values changes centre spread"),
    neighbours=_Form(Neighbours, "cell other weight"),
    pauses=_Form(Pauses, "stop resume arm"),
)
_CATALOGUE = _Form(Catalogue, "t xy mark patch counts kind")
_PLANE = _Form(Plane, "wkt scale tolerance meridian description")
_STUDY = _Form(
    Study,
    "events cells rows event_cell m0 left_out background_text notes steps uniform_t",
    partition=_Form(Partition.restore, "polygons names rows notes has_map mended", plane=_PLANE),
)

# The user's choices.
_MODELS: dict[str, type[Model]] = {"hawkes": Hawkes, "etas": ETAS, "poisson": Poisson}
_PRIORS = _Form.of_options(Priors)
_SPEC = _Form.of_options(Spec, "model", priors=_PRIORS, default_priors=_PRIORS)
_DESIGN = _Form.of_options(Design, "background")
_KDE = _Form.of_options(KDE)

# The estimate, and all that its intervals need.
_PARAMETER = _Form(
    Parameter,
    "name meaning positive may_vanish low high unit treated prior_sd prior_centre",
    twin="counterpart",
)
_RANDOM_EFFECTS = _Form(
    RandomEffects,
    "coefficients variances week estimated reach_weight hot_spot_evidence surroundings_evidence",
    layout=_Form(Layout, "traits knots jumps step since leads dose_knots strata waves epochs"),
    hot_spots=_Form(
        HotSpots, "cell t xy size_class inside widths weight shares", memory="leave_out"
    ),
    shocks=_Form(Shocks, "t cell region nearness times clock steps shares evidence"),
)
_THETA = _Form(Theta, "values", free=_PARAMETER, levels=("random_effects", _RANDOM_EFFECTS))
_OPTIMUM = _Form(
    Optimum, "information p_treated p_background labels failure mc_covariance effective_draws draws"
)
_ROUND = _Form(Round, "values log_likelihood flips sweeps")
_PROFILE = _Form(Profile, "step gain follows")
_INVERSE = _Form(Inverse, "own basis sign")
_REPLICATES = _Form(Replicates, "parameters df model_share", levels="random_effects")
_SOLUTION = _Form(
    Solution,
    "covariance flags imputed_covariance",
    cramped="cut_short",
    reach=("support", _Form(Support, "lag distance")),
    robust=_Form(Robust, "treated untreated", spreads=("replicate_sets", _REPLICATES)),
    selection=_Form(Selection, "evidence weight shift variance shift_if_counts"),
    earlier_rules=_Form(Format3Rules, "added_variance most_leverage"),
)
_FIT_STATE = _Form(FitState, "labels paths calibrates economical")


def to_record(fit: FitState) -> Record:
    """Return a fit as nested dicts of values, arrays and frames."""
    return _FIT_STATE.record(fit) | {
        "study": _study_record(fit.study),
        "recipe": _SPEC.record(fit.spec) | {"model": _model_record(fit.model)},
        "solution": _solution_record(fit.solution),
    }


def from_record(record: Record) -> FitState:
    """Undo `to_record`."""
    fit = _FIT_STATE.restore(
        record,
        study=_study(record["study"]),
        spec=_SPEC.restore(record["recipe"], model=_model(record["recipe"]["model"])),
        solution=_solution(record["solution"]),
    )
    _require_consistent(fit)
    return fit


def _study_record(study: Study) -> Record:
    design = study.design
    setting = study.catalogue.setting
    record = _STUDY.record(study)
    record["partition"]["polygons"] = GeoSeries(study.partition.polygons)
    record["origin"] = study.clock.origin
    record["catalogue"] = _CATALOGUE.record(study.catalogue)
    record["setting"] = _SETTING.record(setting) | _SCHEDULE_PARTS.record(setting.schedule)
    record["setting"]["schedule"] = _SCHEDULE.record(setting.schedule)
    record["design"] = _DESIGN.record(design)
    record["design"]["background"] = _background_record(design.background, study.cells)
    if hasattr(design.displacement, "adjacency"):
        record["design"]["displacement"] = design.displacement.adjacency
    return record


def _study(record: Record) -> Study:
    clock = Clock(record["origin"])
    parts = _SCHEDULE_PARTS.restore(record["setting"])
    schedule = _SCHEDULE.restore(record["setting"]["schedule"], **parts)
    setting = _SETTING.restore(record["setting"], schedule=schedule)
    catalogue = _CATALOGUE.restore(record["catalogue"], setting=setting)
    terms = setting.field.temporal
    lost = {term.name: LostFunction(term.name, clock, term.values) for term in terms}
    background = _background(record["design"]["background"], lost)
    design = _DESIGN.restore(record["design"], background=background)
    return _STUDY.restore(record, clock=clock, catalogue=catalogue, design=design)


def _solution_record(solution: Solution) -> Record:
    optimum = solution.optimum
    profile = optimum.profile
    labellings = optimum.labellings
    record = _SOLUTION.record(solution) | _THETA.record(solution.theta)
    return record | {
        "optimum": _OPTIMUM.record(optimum),
        "rounds": _ROUND.record(optimum.rounds),
        "profile": profile and _PROFILE.record(profile) | _INVERSE.record(profile.covariance),
        "labellings": None if labellings is None else np.packbits(labellings, axis=0),
    }


def _solution(record: Record) -> Solution:
    bits = record["labellings"]
    events = len(record["optimum"]["labels"])
    optimum = _OPTIMUM.restore(
        record["optimum"],
        theta=_THETA.restore(record),
        rounds=list(_ROUND.restore(record["rounds"])),
        profile=_PROFILE.restore(record["profile"], covariance=_INVERSE.restore(record["profile"])),
        labellings=None if bits is None else np.unpackbits(bits, axis=0, count=events),
    )
    return _SOLUTION.restore(record, optimum=optimum)


def _model_record(model: Model) -> Record:
    kinds = {known: kind for kind, known in _MODELS.items()}
    if type(model) not in kinds:
        raise InputError(
            f"Only Hawkes, ETAS and Poisson fits can be saved, not {type(model).__name__}. "
            "Write the results as shapefiles, or write cells.ppcausal.effects(fit) yourself."
        )
    record = _Form.of_options(type(model)).record(model)
    for name, law in record.items():
        if isinstance(law, KnownLaw):
            record[name] = {"name": law.name, "quantiles": np.array(law.quantiles)}
    return {"kind": kinds[type(model)]} | record


def _model(record: Record) -> Model:
    laws = {
        name: KnownLaw(law["name"], tuple(law["quantiles"].tolist()))
        for name, law in record.items()
        if isinstance(law, dict)
    }
    return _Form.of_options(_MODELS[record["kind"]]).restore(record | laws)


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


def _background_record(background: Background, cells: GeoDataFrame) -> Record | None:
    if background is None or isinstance(background, Uniform):
        return None
    if isinstance(background, KDE):
        return {"kind": "kde"} | _KDE.record(background)
    kind = "flexible" if isinstance(background, Flexible) else "log-linear"
    background = as_log_linear(background)
    covariates: Any = _names(background.covariates)
    if isinstance(background.covariates, Mapping):
        covariates = {name: _source_record(s, cells) for name, s in background.sources.items()}
    return {
        "kind": kind,
        "trend": background.trend,
        "season": background.season,
        "covariates": covariates,
        "exposure": _source_record(background.exposure, cells),
        "shared": _names(background.shared),
        "kde": _background_record(background.kde, cells),
    }


def _background(record: Record | None, lost: dict[str, LostFunction]) -> Any:
    if record is None:
        return None
    if record["kind"] == "kde":
        return _KDE.restore(record)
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
        trend=record["trend"],
        season=record["season"],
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
        _positions(len(shapes.xy) + 1, "vertices", shapes.first_vertex)
        _positions(len(shapes.first_vertex), "rings", shapes.first_ring)
    if (bumps := field.mixture) is not None:
        _positions(patches, "patches", bumps.patch)
        _positions(len(bumps.centres), "bumps", bumps.bump)
    if random_effects is not None and (spots := random_effects.hot_spots) is not None:
        _lengths(len(spots.cell), "hot spots", spots.t, spots.xy, spots.inside, spots.weight)


def _lengths(length: int, what: str, *arrays: Array) -> None:
    if any(len(array) != length for array in arrays):
        raise ValueError(f"its arrays disagree on the number of {what}")


def _positions(length: int, what: str, *arrays: Array) -> None:
    if any(np.any((array < 0) | (array >= length)) for array in arrays):
        raise ValueError(f"it refers to {what} that it does not have")
