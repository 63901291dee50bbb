"""Digests of a piece of work, by which a checkpoint is known to belong to it."""

import hashlib
from collections.abc import Iterator, Mapping, Set
from dataclasses import fields, is_dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from geocausal.compat.checkpoints import ALWAYS_IN_KEYS, IN_THE_CATALOGUE
from geocausal.core.estimation.spec import Spec
from geocausal.options import defaults
from geocausal.study.study import Study


class Key(NamedTuple):
    """What the header of a checkpoint must say, in the current format and in the first."""

    current: str
    format_1: str | None


def fingerprint(*things: Any) -> str:
    """Digest arrays, frames, containers, dataclasses and plain values, with all that they hold."""
    digest = hashlib.sha256()
    for piece in _pieces(things):
        content = piece.encode() if isinstance(piece, str) else piece
        digest.update(b"%d:%b" % (len(content), content))
    return digest.hexdigest()[:32]


def _pieces(thing: Any) -> Iterator[str | bytes]:
    if isinstance(thing, GeoDataFrame):
        yield from _pieces((str(thing.crs), thing.to_wkb(hex=True)))
    elif isinstance(thing, pd.DataFrame | pd.Series):
        yield thing.to_csv()
    elif isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
        yield from (f"{thing.dtype}{thing.shape}", thing.tobytes())
    elif isinstance(thing, np.ndarray | np.generic | pd.Index):
        yield from _pieces(thing.tolist())
    elif hasattr(thing, "tocoo"):
        yield from _pieces((thing.shape, thing.tocoo().coords, thing.tocoo().data))
    elif isinstance(thing, Mapping):
        yield from _pieces(list(thing.items()))
    elif isinstance(thing, Set):
        yield from _pieces(sorted(map(fingerprint, thing)))
    elif isinstance(thing, list | tuple):
        yield f"[{len(thing)}"
        for item in thing:
            yield from _pieces(item)
    elif hasattr(thing, "__qualname__"):
        yield thing.__qualname__
    elif is_dataclass(thing):
        yield from _pieces([type(thing), *_field_values(thing)])
    elif type(thing).__repr__ is object.__repr__:
        kind = type(thing)
        held = getattr(thing, "__dict__", {})
        given = [n for n in held if not isinstance(getattr(kind, n, None), cached_property)]
        yield from _pieces([kind, {name: held[name] for name in given}])
    else:
        yield repr(int(thing) if isinstance(thing, float) and thing.is_integer() else thing)


def _field_values(thing: Any) -> Iterator[Any]:
    """Yield what a dataclass holds. A field that a released key lacks counts only if it is set."""
    always = ALWAYS_IN_KEYS.get(type(thing).__name__)
    later = {} if always is None else _set_beyond(always, thing)
    for field in fields(thing):
        if always is None or field.name in always:
            yield getattr(thing, field.name)
        elif field.name in later:
            yield field.name, later[field.name]


def _set_beyond(names: tuple[str, ...], thing: Any) -> dict[str, Any]:
    """Return the other fields of a dataclass that are not at their defaults."""
    unset = defaults(thing)
    others = (field.name for field in fields(thing) if field.compare and field.name not in names)
    values = {name: getattr(thing, name) for name in others}
    return {
        name: value
        for name, value in values.items()
        if name not in unset or fingerprint(value) != fingerprint(unset[name])
    }


def later_spec(spec: Spec) -> dict[str, Any]:
    """Return the options of an estimator that are set, and that the first formats lacked."""
    return _set_beyond(ALWAYS_IN_KEYS["Spec"], spec)


def later_design(study: Study) -> dict[str, Any]:
    """Return the options of a study that its catalogue may not show. A column counts by value."""
    later = _set_beyond(IN_THE_CATALOGUE, study.design)
    if not later:
        return later
    events = study.events.iloc[study.rows]
    cells = study.cells.iloc[study.partition.rows]
    columns = study.design.columns(events, cells)
    for name in later.keys() & columns.keys():
        if not isinstance(later[name], pd.Series):
            later[name] = columns[name].to_numpy()
    return later
