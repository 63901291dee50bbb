"""The effect on each kind of event, and who triggers whom."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from geocausal.core.data.schedule import Kinds
from geocausal.core.estimands.measure import while_treated
from geocausal.core.estimands.quantity import Quantity
from geocausal.core.inference.intervals import TAIL, of_percent
from geocausal.core.models.kinds import matrix
from geocausal.errors import InputError, suggestion
from geocausal.messages import Message
from geocausal.results.groups import equality_p_value
from geocausal.results.state import FitState
from geocausal.results.tables import effect_table


def kinds_of(state: FitState) -> Kinds:
    """Return a fit's kinds, or say that it has none."""
    if (kinds := state.study.catalogue.setting.kinds) is None:
        raise InputError(Message("This study has no kinds. Name their column with {kind=} in fit."))
    return kinds


def compares_kinds(state: FitState) -> bool:
    """Tell whether a fit has kinds, and counts them all."""
    return state.study.catalogue.setting.kinds is not None and state.kind is None


def of_kind(state: FitState, name: Hashable) -> FitState:
    """Return the fit that counts one kind. Its name may be given as text, in any case."""
    names = kinds_of(state).names
    if name in names:
        return state.by_kind[names.index(name)]
    texts = [str(one).strip().casefold() for one in names]
    if (text := str(name).strip().casefold()) in texts:
        return state.by_kind[texts.index(text)]
    raise InputError(f"There is no kind {name!r}. {suggestion(str(name), list(map(str, names)))}")


def kind_table(state: FitState) -> pd.DataFrame:
    """Return `Fit.kind_effects`."""
    names = kinds_of(state).names
    z = state.study.catalogue.setting.schedule
    rows = [
        effect_table(one, [z], pd.Index([name]))
        for name, one in zip(names, state.by_kind, strict=True)
    ]
    table = pd.concat(rows).set_axis(pd.Index(list(names), name="kind"))
    table.insert(0, "cells", int(z.treated.sum()))
    table["pct_joint_lo"] = table["pct_joint_hi"] = np.nan
    table["events"] = [one.study.catalogue.total() for one in state.by_kind]
    table.attrs["p_value"] = np.nan
    if table["pct"].isna().any():
        return table

    pairs = [while_treated(one.measure, z, z.treating(False)) for one in state.by_kind]
    new, old = (Quantity.stack(pair[side].total() for pair in pairs) for side in (0, 1))
    joint = of_percent(
        new, old, state.with_weights, TAIL / len(names)
    )  # By Bonferroni's inequality.
    table["pct_joint_lo"] = joint.lower
    table["pct_joint_hi"] = joint.upper
    table.attrs["p_value"] = equality_p_value(new, old, state.with_weights)
    return table


def kind_matrix(state: FitState) -> pd.DataFrame:
    """Return `Fit.kind_matrix`."""
    names = list(kinds_of(state).names)
    children = np.zeros((len(names), len(names)))
    if state.model.channels:
        children = matrix(state.solution.theta, state.study.catalogue.setting).T
    return pd.DataFrame(children, pd.Index(names, name="parent"), pd.Index(names, name="child"))
