"""The user's choices in a saved fit: the model, the method, the design and the background."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from geocausal.core.data.field import Field
from geocausal.core.estimation.priors import Priors
from geocausal.core.estimation.spec import Spec
from geocausal.core.models import ETAS, Hawkes, Model, Poisson
from geocausal.core.models.laws import KnownLaw
from geocausal.core.runtime import Array
from geocausal.errors import InputError
from geocausal.files.saved.keys import Record, arguments_of, keys, named, picked
from geocausal.study.background.backgrounds import (
    KDE,
    Background,
    Flexible,
    LogLinear,
    Uniform,
    as_log_linear,
)
from geocausal.study.design import Design
from geocausal.study.time.clock import Clock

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
