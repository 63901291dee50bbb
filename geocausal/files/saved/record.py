"""The fields of a saved fit, by name.

The names in quotes are the format, and never change. When a class changes, change how it is
made from them here; a field that is added later needs a default for the files that lack it.
"""

from geopandas import GeoSeries

from geocausal.core.background.field import Covariate, Field, TimeCovariate
from geocausal.core.background.kde import GaussianMixture
from geocausal.core.data.catalogue import Catalogue, Marks, Setting
from geocausal.core.data.shapes import Shapes
from geocausal.core.estimation.methods import Optimum, Round
from geocausal.core.estimation.solve import Solution
from geocausal.core.models import Support
from geocausal.core.numerics.parameters import Parameter, Theta
from geocausal.files.saved.choices import (
    design_from,
    design_record,
    spec_from,
    spec_record,
)
from geocausal.files.saved.keys import Record, keys, named, picked
from geocausal.results.state import FitState
from geocausal.study.geometry.crs import Plane
from geocausal.study.geometry.partition import Partition
from geocausal.study.study import Study
from geocausal.study.time.clock import Clock

_STUDY = keys("events", "cells", "rows", "event_cell", "m0", "left_out", "background_text", "notes")
_PARTITION = keys("names", "rows", "notes")
_PLANE = keys("wkt", "scale", "tolerance", "meridian", "description")
_CATALOGUE = keys("t", "xy", "mark", "patch")
_SETTING = keys("treated", "scored_from", "treatment_time", "end", "own_rate", "trained_until")
_MARKS = keys("values", "probabilities")
_SHAPES = keys("xy", "first_vertex", "first_ring")
_FIELD = keys("cell", "area", "anchor", "level", "floor")
_MIXTURE = keys("centres", "weight", "bandwidth", "patch", "bump", "mass")
_COVARIATE = keys("name", "shared", "values")
_TIME_COVARIATE = _COVARIATE | keys("kind")
_SOLUTION = keys("covariance", "flags", cramped="cut_short")
_SUPPORT = keys("lag", "distance")
_OPTIMUM = keys(
    "information", "p_treated", "p_background", "labels", "failure", "mc_covariance",
    "effective_draws", "draws",
)  # fmt: skip
_ROUND = keys("values", "log_likelihood", "flips", "sweeps")
_PARAMETER = keys(
    "name", "meaning", "positive", "may_vanish", "low", "high", "unit", "treated", "twin"
)


def to_record(fit: FitState) -> Record:
    """Return a fit as nested dicts of values, arrays and frames."""
    return {
        "study": _study_record(fit.study),
        "recipe": spec_record(fit.spec),
        "solution": _solution_record(fit.solution),
        "labels": fit.labels,
        "paths": fit.paths,
    }


def from_record(record: Record) -> FitState:
    """Undo `to_record`."""
    return FitState(
        _study(record["study"]),
        spec_from(record["recipe"]),
        _solution(record["solution"]),
        labels=record["labels"],
        paths=record["paths"],
    )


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
    cells, clock, setting = (
        record["partition"],
        Clock(record["origin"]),
        _setting(record["setting"]),
    )
    plane = Plane(**picked(cells["plane"], _PLANE))
    return Study(
        **picked(record, _STUDY),
        design=design_from(record["design"], clock, setting.field),
        partition=Partition.restore(
            cells["polygons"], plane=plane, mended=_was_mended(cells), **picked(cells, _PARTITION)
        ),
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
            "bumps": field.mixture and named(field.mixture, _MIXTURE),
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
            mixture=field["bumps"] and GaussianMixture(**picked(field["bumps"], _MIXTURE)),
            spatial=tuple(Covariate(**picked(c, _COVARIATE)) for c in field["spatial"]),
            temporal=tuple(TimeCovariate(**picked(c, _TIME_COVARIATE)) for c in field["temporal"]),
        ),
    )


def _solution_record(solution: Solution) -> Record:
    return named(solution, _SOLUTION) | {
        "reach": named(solution.support, _SUPPORT),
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
    support = Support(**picked(record["reach"], _SUPPORT))
    return Solution(optimum=optimum, support=support, **picked(record, _SOLUTION))


def _was_mended(partition: Record) -> bool:
    """Format 1 recorded this only in its notes, whose wording is therefore part of that format."""
    return partition.get("mended", any(note[:6] == "Sliver" for note in partition["notes"]))
