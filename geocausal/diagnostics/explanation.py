"""The steps from difference-in-differences (DiD) to the fit's effect, and the sources of its width.

DiD sets the treated cells' count Y against a count C that they would have had, which it takes from
the other cells. The first steps ask what the fit knows that this misses.

- **All untreated periods.** In a roll-out, DiD compares each cohort with the cells that start
  later. The model learns a level for each cell and each period from all the untreated counts at
  once. C becomes what those levels impute (Borusyak, Jaravel and Spiess, 2024).
- **Spillover.** If the policy changed the other cells' count from N to N + Δ, DiD takes that for a
  change that all cells shared. C is multiplied by ``N / (N + Δ)``.
- **Carry-over.** Events from before the start go on triggering others after it. DiD expects those
  to fall on the two sides as the earlier events did, and C gains what the treated side has beyond
  that share.

These steps move DiD's own interval. The later ones are estimands of the fit.

`side_by_side` sets DiD beside the effects of several fits, and of their groups and kinds.

References
----------
Borusyak, Jaravel and Spiess (2024). Revisiting event-study designs: robust and efficient
estimation. Review of Economic Studies 91, 3253-3285.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from geocausal.core.data.catalogue import Catalogue
from geocausal.core.estimands.measure import contrast, headline, while_treated
from geocausal.core.inference.estimate import Estimate
from geocausal.core.inference.intervals import Difference, variance_by_source
from geocausal.core.runtime import Array
from geocausal.diagnostics.did import DifferenceInDifferences, difference_in_differences
from geocausal.results.estimands import Estimands
from geocausal.results.groups import group_table, kind_table, treated_by_group
from geocausal.results.state import FitState, once_per_fit
from geocausal.study.study import Study

DID = "difference-in-differences"
IMPUTATION = "all untreated periods"
SPILLOVER_INTO_CONTROLS = "spillover into the comparison cells"
CARRY_OVER = "carry-over"
MODEL = "the fitted model"
REGRESSION = "regression to the mean"
SPILLOVER = "effect outside the treated cells"

#: What each step does, and how it ends the sentence "The effect differs mainly because ...".
_STEPS = {
    DID: ("The treated cells' counts, against the others'.", ""),
    IMPUTATION: (
        "The treated counts are imputed from all the untreated cells and periods at once.",
        "it compares each cohort with all the untreated cells and periods at once",
    ),
    SPILLOVER_INTO_CONTROLS: (
        "The comparison cells are given the count that they would have had without the policy.",
        "the policy also changed the cells that it is compared with",
    ),
    CARRY_OVER: (
        "Events from before the start trigger more on one side than on the other.",
        "events from before the start went on triggering others",
    ),
    MODEL: (
        "The fit's effect in the treated cells. It counts a cluster of events for less than as "
        "many separate ones, and includes any time that has no comparison.",
        "the fit weighs the events otherwise: a cluster counts for less than as many separate "
        "events, and all the time under treatment is included",
    ),
    REGRESSION: (
        "Cells that were chosen at a chance peak would have fallen back by themselves.",
        "the treated cells were chosen at a chance peak, and would have fallen back by themselves",
    ),
    SPILLOVER: (
        "What the policy did in the other cells, and after treatment ended. This is the answer.",
        "it includes what the policy did outside the treated cells",
    ),
}
_BY_LOT = "after a lot, a gap between the two sides' earlier counts is partly chance"
#: The two answers agree if they differ by less than this share of DiD's interval.
_AGREEMENT = 0.125
_SWEEPS = 100
#: In the columns ``by`` and ``name``, this stands for a fit's whole effect.
WHOLE = "all"
_DID = ["did_pct", "did_pct_lo", "did_pct_hi"]
_COLUMNS = [
    "fit", "by", "name", "cells", "effect", "se", "lower", "upper", "pct", "pct_lo", "pct_hi",
    *_DID, "p_value",
]  # fmt: skip
#: The effect after each step, and the two ends of its interval.
_Steps: TypeAlias = dict[str, Sequence[float] | Array]


def explanation(state: FitState) -> pd.DataFrame:
    """Return `Fit.explain`."""
    return _explained(state).copy()


@once_per_fit
def _explained(state: FitState) -> pd.DataFrame:
    setting = state.study.catalogue.setting
    z = setting.schedule
    answer = Estimands(state).daite(*state.headline)
    plain = None if z.throughout else difference_in_differences(state)

    steps = {} if plain is None else _from_the_counts(state, plain)
    if not z.throughout and not answer.not_identified:
        steps |= _in_the_treated_cells(state)
    steps[MODEL if z.throughout else SPILLOVER] = answer.value, answer.lower, answer.upper

    table = pd.DataFrame(steps, ["effect", "lower", "upper"]).T.rename_axis("step")
    table["change"] = table["effect"].diff()
    table["meaning"] = [_STEPS[name][0] for name in steps]
    if setting.blocks is not None and DID in steps:
        table.loc[DID, "meaning"] = "The treated cells' counts, against the others' in their block."
    if setting.by_lot and MODEL in steps:
        table.loc[MODEL, "meaning"] = f"{_STEPS[MODEL][0]} Also, {_BY_LOT}."
    table.attrs["sentence"] = _sentence(table, plain, answer, state.study)
    table.attrs["width"] = {}
    if not answer.not_identified:
        kernel_names = [parameter.name for parameter in state.model.parameters()]
        effect = contrast(state.measure, *headline(z)).total()
        variances = variance_by_source(effect, state.with_weights, kernel_names)
        total = sum(variances.values()) or 1.0
        table.attrs["width"] = {name: part / total for name, part in variances.items() if part > 0}
    return table


def _from_the_counts(state: FitState, plain: DifferenceInDifferences) -> _Steps:
    """Return DiD, and then the same with C corrected for what is triggered or displaced."""
    catalogue = state.study.catalogue
    z = catalogue.setting.schedule
    none = z.treating(False)
    measure = state.measure
    effects = np.array([plain.effect.value, plain.effect.lower, plain.effect.upper])
    steps: _Steps = {DID: effects}
    observed = float(plain.observed)
    untreated = observed - effects
    if (imputed := _imputed(state.study.as_reported)) is not None and plain.expected > 0:
        observed, without_policy = imputed
        untreated = untreated * without_policy / untreated[0]
        steps[IMPUTATION] = observed - untreated

    spreads = state.model.channels or state.model.disperses or z.neighbours is not None
    if not spreads or any(state.obstacles(z, none)):
        return steps

    compared = catalogue.setting.compared
    inside = [counts.value[compared].sum() for counts in while_treated(measure, z, none)]
    with_policy = measure.counts(z).value[compared].sum() - inside[0]
    without = measure.counts(none).value[compared].sum() - inside[1]
    untreated = untreated * (without + 0.5) / (with_policy + 0.5)
    steps[SPILLOVER_INTO_CONTROLS] = observed - untreated

    if state.model.channels:
        # Carry-over fades, so it is the first cohort's that matters.
        first = z.treated & (z.start == z.onset)
        earlier = np.bincount(
            first, catalogue.counts_between(np.array([z.first]))[:, 0] * compared, 2
        )
        carried = np.bincount(first, measure.carried(none).value * compared, 2)
        beyond_its_share = carried[1] - carried[0] * earlier[1] / max(earlier[0], 1)
        steps[CARRY_OVER] = observed - untreated - beyond_its_share
    return steps


def _imputed(catalogue: Catalogue) -> tuple[float, float] | None:
    """Fit a level for each cell and each period to the untreated counts of a roll-out.

    Return the treated events that have a comparison, and those imputed without treatment. Return
    None if there is one date, or if blocks or exposures shape the comparison.
    """
    setting = catalogue.setting
    z = setting.schedule
    dates = z.dates[z.dates < setting.end]
    if len(dates) < 2 or setting.blocks is not None or setting.field.panel is not None:
        return None
    counts = catalogue.counts_between(dates)
    is_treated = z.status(np.arange(len(z))[:, None], np.append(dates, setting.end))
    untreated_counts = counts * ~is_treated

    pace = np.ones(counts.shape[1])
    for _ in range(_SWEEPS):  # This is iterative proportional fitting.
        level = untreated_counts.sum(axis=1) / np.maximum(~is_treated @ pace, 1e-300)
        pace = untreated_counts.sum(axis=0) / np.maximum(level @ ~is_treated, 1e-300)
    was_seen_untreated = (~is_treated & (counts.sum(axis=0) > 0)).any(axis=1)
    is_compared = is_treated & np.outer(was_seen_untreated, level @ ~is_treated > 0)
    return counts[is_compared].sum(), np.outer(level, pace)[is_compared].sum()


def _in_the_treated_cells(state: FitState) -> _Steps:
    """Return the fit's effect in the treated cells: without any shift, and then with it."""
    selection = state.solution.selection
    if selection is None or not (selection.shift or selection.variance):
        return {MODEL: _while_treated(state, 0.0)}
    unchosen = state.with_solution(replace(state.solution, selection=None))
    return {
        MODEL: _while_treated(unchosen, state.untreated_count(0.0) - state.untreated_count()),
        REGRESSION: _while_treated(state, 0.0),
    }


def _while_treated(state: FitState, more_untreated: float) -> tuple[float, float, float]:
    """Return the effect in the treated cells, if they would have had some more events untreated."""
    z = state.study.catalogue.setting.schedule
    new, old = (counts.total() for counts in while_treated(state.measure, z, z.treating(False)))
    scale = 1 + more_untreated / max(old.value[0], 1e-300)
    found = state.estimates(lambda _: Difference.of_counts(new, old * scale)).single(False)
    return found.value, found.lower, found.upper


def _sentence(
    table: pd.DataFrame, plain: DifferenceInDifferences | None, answer: Estimate, study: Study
) -> str:
    """Say why the answer differs from DiD's."""
    by_lot = study.catalogue.setting.by_lot
    if plain is None:
        basis = "lot" if by_lot else "model"
        return f"Difference-in-differences cannot be made here, so the effect rests on the {basis}."
    if answer.not_identified:
        return "The fit gives no effect to set beside difference-in-differences."
    gap = answer.value - plain.effect.value
    if abs(gap) <= _AGREEMENT * (plain.effect.upper - plain.effect.lower):
        return "The effect agrees with difference-in-differences."
    step = (table["change"] * np.sign(gap)).idxmax()
    return (
        f"The effect differs from difference-in-differences by {abs(gap):,.0f} {study.counted}, "
        f"mainly because {_BY_LOT if by_lot and step == MODEL else _STEPS[step][1]}."
    )


def side_by_side(states: Mapping[Any, FitState]) -> pd.DataFrame:
    """Return `geocausal.effects_table`, given the fits by name."""
    rows = [{"fit": name, **row} for name, state in states.items() for row in _rows(state)]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _rows(state: FitState) -> Iterator[dict[str, Any]]:
    estimands = Estimands(state)
    setting = state.study.catalogue.setting
    effect = estimands.daite(*state.headline)
    change = estimands.percent_change(*state.headline)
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
    study = state.study.keeping(events)
    if (found := difference_in_differences(replace(state, study=study))) is None:
        return {}
    change = found.percent
    return dict(zip(_DID, (change.value, change.lower, change.upper), strict=True))
