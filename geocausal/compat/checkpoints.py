"""What went into the keys of earlier checkpoints."""

import hashlib
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

_PREFIX = ("cross", "max_lag", "max_distance")
#: The classes that a key of format 1 could hold, and the fields that they had then.
_FORMAT_1_FIELDS = {
    "Hawkes": _PREFIX,
    "ETAS": (
        *_PREFIX, "magnitude", "m0", "shared_alpha", "lag_decay", "magnitudes", "b_value", "m_max",
        "shared_decay",
    ),
    "Poisson": ("dispersal",),
    "KDE": ("bandwidth", "multiplier", "floor", "per_cell", "points"),
    "LogLinear": ("covariates", "exposure", "trend", "season", "shared", "kde"),
}  # fmt: skip
#: The fields that released keys hold whatever their values, by class. Never add to these.
ALWAYS_IN_KEYS = {
    **_FORMAT_1_FIELDS,
    "Hawkes": (*_PREFIX, "triggering"),
    "ETAS": (*_FORMAT_1_FIELDS["ETAS"], "triggering"),
    "Flexible": ("covariates", "exposure", "season"),
    "Priors": (
        "lag", "distance", "branching", "lag_spread", "distance_spread", "branching_spread",
        "shape_spread", "treated_branching_spread", "treated_kernel_spread", "productivity_spread",
        "reach_weight",
    ),
    "Spec": (
        "model", "method", "fixed", "initial", "control", "options", "max_pairs", "seed",
        "intervals", "max_seconds",
    ),
    "Catalogue": ("setting", "t", "xy", "mark", "patch"),
    "Field": (
        "patches", "cell", "area", "anchor", "level", "floor", "mixture", "spatial", "temporal",
        "flexible", "in_days",
    ),
    "Setting": (
        "window", "field", "schedule", "marks", "scored_from", "end", "own_rate", "trained_until",
        "clusters",
    ),
    "Shapes": ("xy", "first_vertex", "first_ring"),
    "Schedule": ("treated", "start", "end", "arm", "arms", "doses", "neighbours"),
}  # fmt: skip
#: The arguments of a study that released keys hold through the arrays that were made from them.
IN_THE_CATALOGUE = (
    "treatment_time", "time", "treatment", "start", "end", "background", "pre_period",
    "time_resolution", "space_resolution", "treatment_end", "arm", "dose", "displacement",
    "cluster", "spells",
)  # fmt: skip


def format_1_key(work: str, fit: Any, *choices: Any) -> str | None:
    """Return the key that version 0.1.0 gave this work, or None if it had no such background.

    This is frozen. It restates that version's refit, and must not follow changes to today's.
    """
    spec = fit.spec
    solution = fit.solution
    catalogue = fit.study.catalogue
    background = fit.study.design.background
    if background is not None and type(background).__name__ not in _FORMAT_1_FIELDS:
        return None
    model = _format_1_fields(spec.model)
    if model.get("lag_decay") is not None:
        model |= {"max_lag": solution.support.lag, "lag_decay": None}
    initial = {n: solution.theta[n] for n in solution.theta.names if n not in solution.flags}
    recipe = [
        "Recipe",
        [type(spec.model).__name__, *model.values()],
        spec.method,
        spec.fixed,
        spec.initial if spec.method in ("hard", "discrepancy") else initial,
        spec.control,
        {"mc_error": 0.2, **spec.options} if spec.method == "sem" else spec.options,
        spec.max_pairs,
        spec.seed,
    ]
    treated = np.asarray(catalogue.setting.treated, bool)
    refit = _format_1_digest(catalogue.t, catalogue.xy, treated, recipe)
    return _format_1_digest(work, refit, *choices)


def _format_1_fields(thing: Any) -> dict[str, Any]:
    """Leave out the fields that came later, unless they ask for what could not be had then."""
    known = next((c for c in type(thing).__mro__ if c.__name__ in _FORMAT_1_FIELDS), None)
    old = _FORMAT_1_FIELDS[known.__name__] if known else ()
    defaults = {f.name: f.default for f in fields(known)} if known else {}
    every = [f.name for f in fields(thing)] if known else getattr(thing, "__dataclass_fields__", ())
    names = [*old, *(name for name in every if name not in old)]
    return {
        name: getattr(thing, name)
        for name in names
        if name in old
        or name not in defaults
        or _format_1_digest(getattr(thing, name)) != _format_1_digest(defaults[name])
    }


def _format_1_digest(*things: Any) -> str:
    def pieces(thing: Any) -> Iterator[bytes]:
        if isinstance(thing, GeoDataFrame):
            yield from pieces((str(thing.crs), thing.to_wkb(hex=True)))
        elif isinstance(thing, pd.DataFrame | pd.Series):
            yield from pieces(thing.to_csv())
        elif isinstance(thing, np.ndarray):
            yield thing.tobytes()
        elif isinstance(thing, dict | list | tuple):
            for item in thing.items() if isinstance(thing, dict) else thing:
                yield from pieces(item)
        elif hasattr(thing, "__dataclass_fields__"):
            yield from pieces([type(thing).__name__, *_format_1_fields(thing).values()])
        else:
            yield f"{getattr(thing, '__qualname__', thing)};".encode()

    return hashlib.sha256(b"".join(pieces(things))).hexdigest()[:32]
