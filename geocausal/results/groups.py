"""The effect in each group of cells or on each kind of event, and the test that they are equal.

Let r hold the logs of k ratios, each of a count with the policy to that without it. Let C be k − 1
independent contrasts between them, and V the covariance of r. Wald's statistic is

    W = (C r)ᵀ (C V Cᵀ)⁻¹ (C r).

With the model's V it is referred to χ²(k − 1). With the robust V, ``W / (k − 1)`` is referred to
F(k − 1, ν), where ν is the jackknife's degrees of freedom. The p-value is the larger of the two.

Where the groups are ranges of a number, C has one row. It gives the slope of the line that is
fitted to r by least squares, in which each range counts by its events.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import scipy

from geocausal.core.data.schedule import Kinds
from geocausal.core.estimands.measure import while_treated
from geocausal.core.estimands.quantity import Quantity
from geocausal.core.inference.intervals import (
    TAIL,
    TINY,
    Gradient,
    as_percent,
    covariances,
    linear,
    of_percent,
)
from geocausal.core.inference.solution import Solution
from geocausal.core.models.kinds import matrix
from geocausal.core.runtime import Array
from geocausal.errors import InputError, suggestion
from geocausal.messages import Message
from geocausal.results.state import FitState
from geocausal.results.tables import effect_table, percent_columns

#: The last row of the table, where the groups are ranges of a number.
SLOPE = "slope"


def treated_by_group(state: FitState) -> dict[object, Array]:
    """Mark the treated cells of each group that has some."""
    setting = state.study.catalogue.setting
    if (groups := setting.groups) is None:
        raise InputError(
            Message("This study has no groups. Name their column with {group=} in fit.")
        )
    found = np.unique(groups.group[setting.treated])
    return {groups.names[k]: setting.treated & (groups.group == k) for k in found}


def group_table(state: FitState) -> pd.DataFrame:
    """Return `Fit.group_effects`."""
    setting = state.study.catalogue.setting
    members = treated_by_group(state)
    schedules = [setting.schedule.treating(cells) for cells in members.values()]
    table = effect_table(state, schedules, pd.Index(list(members), name="group"))
    table.insert(0, "cells", [int(cells.sum()) for cells in members.values()])
    if table["pct"].isna().any():
        table.attrs["p_value"] = np.nan
        return table

    pairs = [while_treated(state.measure, z, z.treating(False)) for z in schedules]
    new, old = (Quantity.stack(pair[side].total() for pair in pairs) for side in (0, 1))
    assert setting.groups is not None
    if (values := setting.groups.values) is None:
        table.attrs["p_value"] = equality_p_value(new, old, state.with_weights)
        return table

    means = np.array([np.average(values, weights=without.value) for _, without in pairs])
    centred = means - np.average(means, weights=old.value)
    contrast = (old.value * centred / (old.value @ centred**2))[None]
    value, change = _contrasts(new, old, contrast)
    slope = linear(
        value, Gradient.of(change, state.with_weights), state.with_weights, change.mc_variance
    )
    last = pd.DataFrame(percent_columns(as_percent(slope)), pd.Index([SLOPE], name="group"))
    table = pd.concat([table, last.assign(cells=int(setting.treated.sum()))])
    table.attrs["p_value"] = _wald_p_value(value, change, state.with_weights)
    return table


def equality_p_value(new: Quantity, old: Quantity, solution: Solution) -> float:
    """Test that the ratios of some counts to their counterfactuals are all equal."""
    differences = np.diff(np.eye(len(new)), axis=0)
    return _wald_p_value(*_contrasts(new, old, differences), solution)


def _contrasts(new: Quantity, old: Quantity, matrix: Array) -> tuple[Array, Quantity]:
    """Return ``C r``, and a quantity that has its gradient and its Monte Carlo error."""
    new_value, old_value = (np.maximum(counts.value, TINY) for counts in (new, old))
    change = new * (1 / new_value) - old * (1 / old_value)
    return matrix @ np.log(new_value / old_value), change.through(scipy.sparse.csr_array(matrix))


def _wald_p_value(value: Array, change: Quantity, solution: Solution) -> float:
    size = len(value)
    gradient = Gradient.of(change, solution)
    left, right = (gradient.take(k.ravel()) for k in np.indices((size, size)))
    noise = np.cov(change.replicates).reshape(size, size) / change.replicates.shape[1]
    model, *robust = (
        value @ np.linalg.pinv(covariance.reshape(size, size) + noise, hermitian=True) @ value
        for covariance, _ in covariances(left, right, solution)
    )
    p_values = [scipy.special.chdtrc(size, model)]
    if solution.robust is not None:
        for wald, replicates in zip(robust, solution.robust.replicate_sets, strict=True):
            p_values.append(scipy.special.fdtrc(size, replicates.df, wald / size))
    return float(max(p_values))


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
