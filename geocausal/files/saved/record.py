"""The fields of a saved fit, by name.

The names in quotes are the format, and never change. When a class changes, change how it is
made from them here; a field that is added later needs a default for the files that lack it.
"""

from geopandas import GeoSeries

from geocausal.core.catalogue import Catalogue, Marks, Setting
from geocausal.core.estimators import Optimum, Round
from geocausal.core.field import Covariate, Field, TimeCovariate
from geocausal.core.fitting import Solution
from geocausal.core.models import Reach
from geocausal.core.parameters import Parameter, Theta
from geocausal.core.shapes import Shapes
from geocausal.core.smoothing import Bumps
from geocausal.files.saved.choices import (
    Record,
    design_from,
    design_record,
    named,
    picked,
    recipe_from,
    recipe_record,
)
from geocausal.results.fitted import Fitted
from geocausal.study.clock import Clock
from geocausal.study.crs import Plane
from geocausal.study.partition import Partition
from geocausal.study.study import Study

_STUDY = ("events", "cells", "rows", "event_cell", "m0", "left_out", "background_text", "notes")
_PARTITION = ("names", "rows", "notes")
_PLANE = ("wkt", "scale", "tolerance", "meridian", "description")
_CATALOGUE = ("t", "xy", "mark", "patch")
_SETTING = ("treated", "scored_from", "treatment_time", "end", "own_rate", "trained_until")
_MARKS = ("values", "probabilities")
_SHAPES = ("xy", "first_vertex", "first_ring")
_FIELD = ("cell", "area", "anchor", "level", "floor")
_BUMPS = ("centres", "weight", "bandwidth", "patch", "bump", "mass")
_COVARIATE = ("name", "shared", "values")
_TIME_COVARIATE = (*_COVARIATE, "kind")
_SOLUTION = ("covariance", "flags", "cramped")
_REACH = ("lag", "distance")
_OPTIMUM = (
    "information", "p_treated", "p_background", "labels", "failure", "mc_covariance",
    "effective_draws", "draws",
)  # fmt: skip
_ROUND = ("values", "log_likelihood", "flips", "sweeps")
_PARAMETER = ("name", "meaning", "positive", "may_vanish", "low", "high", "unit", "treated", "twin")


def to_record(fit: Fitted) -> Record:
    """Return a fit as nested dicts of values, arrays and frames."""
    return {
        "study": _study_record(fit._study),
        "recipe": recipe_record(fit._recipe),
        "solution": _solution_record(fit._solution),
        "labels": fit._labels,
        "paths": fit._paths,
    }


def from_record(record: Record) -> Fitted:
    """Undo `to_record`."""
    return Fitted(
        _study(record["study"]),
        recipe_from(record["recipe"]),
        _solution(record["solution"]),
        labels=record["labels"],
        paths=record["paths"],
    )


def _study_record(study: Study) -> Record:
    partition = study.partition
    return named(study, _STUDY) | {
        "design": design_record(study.design, study.cells),
        "partition": named(partition, _PARTITION)
        | {"polygons": GeoSeries(partition.polygons), "plane": named(partition.plane, _PLANE)},
        "origin": study.clock.origin,
        "steps": study.steps,
        "uniform_t": study.uniform_t,
        "catalogue": named(study.catalogue, _CATALOGUE),
        "setting": _setting_record(study.catalogue.setting),
    }


def _study(record: Record) -> Study:
    cells, clock, setting = (
        record["partition"],
        Clock(record["origin"]),
        _setting(record["setting"]),
    )
    plane = Plane(**picked(cells["plane"], _PLANE))
    return Study(
        **picked(record, _STUDY),
        design=design_from(record["design"], clock, setting.field),
        partition=Partition.restore(cells["polygons"], plane=plane, **picked(cells, _PARTITION)),
        clock=clock,
        steps=record.get("steps"),
        uniform_t=record.get("uniform_t"),
        catalogue=Catalogue(setting, **picked(record["catalogue"], _CATALOGUE)),
    )


def _setting_record(setting: Setting) -> Record:
    field = setting.field
    return named(setting, _SETTING) | {
        "window": named(setting.window, _SHAPES),
        "marks": named(setting.marks, _MARKS),
        "field": named(field, _FIELD)
        | {
            "patches": named(field.patches, _SHAPES),
            "bumps": field.bumps and named(field.bumps, _BUMPS),
            "spatial": [named(covariate, _COVARIATE) for covariate in field.spatial],
            "temporal": [named(covariate, _TIME_COVARIATE) for covariate in field.temporal],
        },
    }


def _setting(record: Record) -> Setting:
    field = record["field"]
    return Setting(
        **picked(record, _SETTING),
        window=Shapes(**picked(record["window"], _SHAPES)),
        marks=Marks(**picked(record["marks"], _MARKS)),
        field=Field(
            **picked(field, _FIELD),
            patches=Shapes(**picked(field["patches"], _SHAPES)),
            bumps=field["bumps"] and Bumps(**picked(field["bumps"], _BUMPS)),
            spatial=tuple(Covariate(**picked(c, _COVARIATE)) for c in field["spatial"]),
            temporal=tuple(TimeCovariate(**picked(c, _TIME_COVARIATE)) for c in field["temporal"]),
        ),
    )


def _solution_record(solution: Solution) -> Record:
    return named(solution, _SOLUTION) | {
        "reach": named(solution.reach, _REACH),
        "values": solution.theta.values,
        "free": [named(parameter, _PARAMETER) for parameter in solution.theta.free],
        "optimum": named(solution.optimum, _OPTIMUM),
        "rounds": [named(step, _ROUND) for step in solution.optimum.rounds],
    }


def _solution(record: Record) -> Solution:
    free = tuple(Parameter(**picked(parameter, _PARAMETER)) for parameter in record["free"])
    optimum = Optimum(
        **picked(record["optimum"], _OPTIMUM),
        theta=Theta(record["values"], free),
        rounds=[Round(**picked(step, _ROUND)) for step in record["rounds"]],
    )
    reach = Reach(**picked(record["reach"], _REACH))
    return Solution(optimum=optimum, reach=reach, **picked(record, _SOLUTION))
