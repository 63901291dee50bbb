"""The effects of several fits and of their parts in one tidy table, with DiD beside each."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.runtime import Array
from geocausal.diagnostics.did import difference_in_differences
from geocausal.results.estimands import Estimands
from geocausal.results.groups import group_table, treated_by_group
from geocausal.results.kinds import kind_table
from geocausal.results.resampling.trials import Trial
from geocausal.results.state import FitState

#: In the columns ``by`` and ``name``, this stands for a fit's whole effect.
WHOLE = "all"
_DID = ["did_pct", "did_pct_lo", "did_pct_hi"]
_COLUMNS = [
    "fit", "by", "name", "cells", "effect", "se", "lower", "upper", "pct", "pct_lo", "pct_hi",
    *_DID, "p_value",
]  # fmt: skip


def side_by_side(states: Mapping[Any, FitState]) -> pd.DataFrame:
    """Return `geocausal.effects_table`, given the fits by name."""
    rows = [{"fit": name, **row} for name, state in states.items() for row in _rows(state)]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _rows(state: FitState) -> Iterator[dict[str, Any]]:
    estimands = Estimands(state)
    setting = state.study.catalogue.setting
    pair = ("a tenth less", "observed") if setting.schedule.throughout else ()
    effect = estimands.daite(*pair)
    change = estimands.percent_change(*pair)
    whole = {"by": WHOLE, "name": WHOLE, "cells": int(setting.treated.sum())}
    whole |= {"effect": effect.value, "se": effect.se, "lower": effect.lower, "upper": effect.upper}
    whole |= {"pct": change.value, "pct_lo": change.lower, "pct_hi": change.upper}
    yield whole | _did(state, np.ones(len(state.study.catalogue), bool))

    for by, table, events_of in _parts(state):
        for name, row in zip(table.index, table.to_dict("records"), strict=True):
            did = _did(state, events_of[name]) if name in events_of else {}
            yield {"by": by, "name": name, **row, **did, "p_value": table.attrs["p_value"]}


def _parts(state: FitState) -> Iterator[tuple[str, pd.DataFrame, dict[Any, Array]]]:
    """Yield each way to split the effect: its name, its table, and the events of each row's DiD."""
    study = state.study
    setting = study.catalogue.setting
    if (groups := setting.groups) is not None:
        cell = study.event_cell[study.rows]
        has_comparison = setting.schedule.varies_within(groups.group)
        events_of = {}
        for name, cells in treated_by_group(state).items():
            controls = ~setting.treated
            if has_comparison[cells].any():
                controls = groups.group == groups.group[cells][0]
            events_of[name] = (cells | controls)[cell]
        yield "group", group_table(state), events_of
    if setting.kinds is not None and state.kind is None:
        assert study.catalogue.kind is not None
        names = enumerate(setting.kinds.names)
        yield "kind", kind_table(state), {name: study.catalogue.kind == k for k, name in names}


def _did(state: FitState, events: Array) -> dict[str, float]:
    """Return the change by difference-in-differences, among some of the events."""
    if not events.any():
        return {}
    study = Trial(state.study, state.spec).keeping(events).study
    if (found := difference_in_differences(replace(state, study=study))) is None:
        return {}
    change = found.percent
    return dict(zip(_DID, (change.value, change.lower, change.upper), strict=True))
