"""The fields of a saved fit, by name.

The names in quotes are the format, and never change. When a class changes, change how it is
made from them here. A field that an older record lacks gets its default. If that is not what the
older format meant, `geocausal.compat.saved_fits` supplies the value.
"""

import numpy as np
from geopandas import GeoSeries

from geocausal.core.data.catalogue import Blocks, Catalogue, Groups, Marks, Setting
from geocausal.core.data.field import Covariate, Field, TimeCovariate
from geocausal.core.data.kde import GaussianMixture
from geocausal.core.data.panel import Panel
from geocausal.core.data.schedule import Doses, Kinds, Neighbours, Pauses, Schedule
from geocausal.core.data.shapes import Shapes
from geocausal.core.runtime import Array
from geocausal.files.saved.choices import (
    design_from,
    design_record,
    spec_from,
    spec_record,
)
from geocausal.files.saved.keys import Record, keys, named, picked
from geocausal.files.saved.solution import solution_from, solution_record
from geocausal.results.state import FitState
from geocausal.study.geometry.crs import Plane
from geocausal.study.geometry.partition import Partition
from geocausal.study.study import Study
from geocausal.study.time.clock import Clock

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
