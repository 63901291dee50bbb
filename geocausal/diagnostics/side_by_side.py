"""The effects of several fits and of their parts in one tidy table, with DiD beside each."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.runtime import Array
from geocausal.diagnostics.did import difference_in_differences
from geocausal.errors import InputError
from geocausal.results.fit_results import FitResults
from geocausal.results.groups import treated_by_group
from geocausal.results.resampling.trials import Trial
from geocausal.results.state import FitState

#: In the columns ``by`` and ``name``, this stands for a fit's whole effect.
WHOLE = "all"
_DID = ["did_pct", "did_pct_lo", "did_pct_hi"]
_COLUMNS = [
    "fit", "by", "name", "cells", "effect", "se", "lower", "upper", "pct", "pct_lo", "pct_hi",
    *_DID, "p_value",
]  # fmt: skip


def effects_table(fits: Any) -> pd.DataFrame:
    """Put the effects of some fits, and of their groups, into one table for a paper.

    Parameters
    ----------
    fits : Fit, or a list or dict of them
        A dict names the fits. A list numbers them from 1.

    Returns
    -------
    DataFrame
        Each ``fit`` has a row for its whole effect, and one for each group. ``by`` is "all" or
        "group", and ``name`` names the group. The columns of `Fit.arm_effects` follow. ``did_pct``,
        ``did_pct_lo`` and ``did_pct_hi`` are the same change by difference-in-differences, or NaN
        where it cannot be made. ``p_value`` is that of the test that a fit's groups are alike.
        With a dose throughout, the effect is that of a tenth less.
    """
    if not isinstance(fits, Mapping):
        is_list = isinstance(fits, Iterable) and not isinstance(fits, str)
        fits = {f"fit {k}": fit for k, fit in enumerate(fits if is_list else [fits], 1)}
    if not fits or not all(isinstance(fit, FitResults) for fit in fits.values()):
        raise InputError(
            "fits must be a fit, or a list or a dict of fits, such as {'default': fit, 'Poisson': "
            "other}."
        )
    rows = [{"fit": name, **row} for name, fit in fits.items() for row in _rows(fit)]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _rows(fit: FitResults) -> Iterator[dict[str, Any]]:
    state = fit.state
    setting = state.study.catalogue.setting
    pair = ("a tenth less", "observed") if setting.schedule.throughout else ()
    effect = fit.daite(*pair)
    change = fit.percent_change(*pair)
    whole = {"by": WHOLE, "name": WHOLE, "cells": int(setting.treated.sum())}
    whole |= {"effect": effect.value, "se": effect.se, "lower": effect.lower, "upper": effect.upper}
    whole |= {"pct": change.value, "pct_lo": change.lower, "pct_hi": change.upper}
    yield whole | _did(state, np.ones(len(state.study.catalogue), bool))

    for by, table, events_of in _parts(fit):
        for name, row in zip(table.index, table.to_dict("records"), strict=True):
            did = _did(state, events_of[name]) if name in events_of else {}
            yield {"by": by, "name": name, **row, **did, "p_value": table.attrs["p_value"]}


def _parts(fit: FitResults) -> Iterator[tuple[str, pd.DataFrame, dict[Any, Array]]]:
    """Yield each way to split the effect: its name, its table, and the events of each row's DiD."""
    study = fit.state.study
    setting = study.catalogue.setting
    if (groups := setting.groups) is not None:
        cell = study.event_cell[study.rows]
        has_comparison = setting.schedule.varies_within(groups.group)
        events_of = {}
        for name, cells in treated_by_group(fit.state).items():
            controls = ~setting.treated
            if has_comparison[cells].any():
                controls = groups.group == groups.group[cells][0]
            events_of[name] = (cells | controls)[cell]
        yield "group", fit.group_effects(), events_of


def _did(state: FitState, events: Array) -> dict[str, float]:
    """Return the change by difference-in-differences, among some of the events."""
    if not events.any():
        return {}
    study = Trial(state.study, state.spec).keeping(events).study
    if (found := difference_in_differences(replace(state, study=study))) is None:
        return {}
    change = found.percent
    return dict(zip(_DID, (change.value, change.lower, change.upper), strict=True))
