"""The designs that a user wants to compare, from the arguments of ``power``."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from itertools import product
from math import isfinite
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from geocausal.errors import InputError, require_choice, require_count, require_positive, suggestion
from geocausal.messages import Message, keyword

#: The ways of choosing cells, with the words for each.
WAYS = {"lot": "by lot", "block": "as a block", "hot_spots": "as hot spots"}
_OWN = ("cells", "before", "after", "count", "choose")
#: The arguments that may be lists, with the words that name a design after one of their values.
_LISTS = {
    "treatment": "{}",
    "count": "{} treated",
    "choose": "{}",
    "before": "{} before",
    "after": "{} after",
}
_ONE_DATE = "An invented policy starts in all its cells at once, and lasts until the study ends."
_NOT_OPTIONS = {
    "treatment_end": _ONE_DATE,
    "spells": _ONE_DATE,
    "cell": "A plan plants its falls among single events, which need places of their own.",
    "weight": "A plan is for the number of events.",
    "kind": "A plan is for one outcome. Keep the events of the kind that matters.",
    "labels": "Events have no true labels under a policy that is invented.",
    "seed": "All designs share the one of power itself.",
    "progress": "All designs share the one of power itself.",
}


@dataclass(frozen=True)
class StudyDesign:
    """One way in which the study might be done."""

    name: str
    cells: GeoDataFrame
    before: float
    after: float
    #: The cells' column of treatment. It is None if ``count`` cells are chosen for each policy.
    treatment: Hashable | None
    count: int | None
    choose: str | None
    #: The other arguments of ``fit``.
    options: dict[str, Any]


def read_designs(
    shared: Mapping[str, Any], designs: object, options_of_fit: Collection[str]
) -> list[StudyDesign]:
    """Lay each design's changes over the shared arguments, and make a design of each list item."""
    designs = {"": {}} if designs is None else designs
    is_nested = isinstance(designs, Mapping) and all(
        isinstance(changes, Mapping) for changes in designs.values()
    )
    if not (isinstance(designs, Mapping) and is_nested and designs):
        raise InputError(
            "designs must be a dict of changes to the arguments, by name, such as "
            "{'one year': {}, 'two years': {'after': 730}}."
        )
    found = []
    for name, changes in designs.items():
        arguments = dict(shared)
        if "treatment" in changes:  # A design's own way of picking cells replaces the shared one.
            arguments |= {"count": None, "choose": None}
        if changes.get("count") is not None:
            arguments.pop("treatment", None)
        arguments |= changes
        _check_names(arguments, options_of_fit)
        found += _expanded(str(name), arguments)
    names = pd.Index([design.name for design in found])
    if names.has_duplicates:
        repeated = names[names.duplicated()][0]
        raise InputError(f"The design {repeated!r} is given twice. Give each value once.")
    return found


def _check_names(arguments: Mapping[str, Any], options_of_fit: Collection[str]) -> None:
    known = sorted({*_OWN, *options_of_fit})
    for name, value in arguments.items():
        if name in _NOT_OPTIONS and value is not None:
            raise InputError(
                keyword(name, "=") + f" has no use in a design. {_NOT_OPTIONS[name]} Drop it."
            )
        if name not in known:
            raise InputError(
                keyword(name, "=")
                + f" is no argument of a design or of fit. {suggestion(name, known)}"
            )


def _expanded(name: str, arguments: dict[str, Any]) -> list[StudyDesign]:
    """Return a design for each combination of the arguments that are lists."""
    lists = {}
    for key in _LISTS:
        if isinstance(arguments.get(key), list | tuple | range | np.ndarray):
            lists[key] = list(arguments[key])
            if not lists[key]:
                raise InputError(
                    keyword(key, "=") + " is an empty list. Give it at least one value."
                )
    designs = []
    for values in product(*lists.values()):
        chosen = dict(zip(lists, values, strict=True))
        words = [_label(key, value) for key, value in chosen.items() if len(lists[key]) > 1]
        full_name = ", ".join(filter(None, [name, *words])) or "as planned"
        designs.append(_checked(full_name, arguments | chosen))
    return designs


def _label(key: str, value: Any) -> str:
    if key == "choose":
        return WAYS.get(str(value), str(value))
    return _LISTS[key].format(f"{value:g}" if isinstance(value, float) else value)


def _checked(name: str, arguments: dict[str, Any]) -> StudyDesign:
    options = {key: value for key, value in arguments.items() if key not in _NOT_OPTIONS}
    cells, before, after, count, choose = (options.pop(key) for key in _OWN)
    before = _days("before", before)
    after = _days("after", after)
    treatment = options.pop("treatment", None)
    if count is None:
        if choose is not None:
            raise InputError(Message("{choose=} needs {count=}, the number of cells to choose."))
        treatment = "treated" if treatment is None else treatment
        return StudyDesign(name, cells, before, after, treatment, None, None, options)
    if treatment is not None:
        raise InputError(
            Message("{treatment=} and {count=} both say which cells are treated. Give one.")
        )
    if isinstance(count, int) and count == 0:
        raise InputError(
            Message("With {count=0} the design has no treated cells. Treat at least one.")
        )
    require_count("count", count)
    choose = "lot" if choose is None else choose
    require_choice("choose", choose, WAYS)
    return StudyDesign(name, cells, before, after, None, int(count), choose, options)


def _days(option: str, value: Any) -> float:
    if isinstance(value, timedelta | np.timedelta64):
        value = pd.Timedelta(value) / pd.Timedelta(days=1)
    require_positive(option, value, "days")
    if value is None or not isfinite(value):
        raise InputError(f"{option} must be a positive number of days, not {value!r}.")
    return float(value)
