"""The tables of a fit: by cell, event, arm and parameter, of the background and of spillover."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy
import shapely

from geocausal.core.background.random_effects import RandomEffects
from geocausal.core.data.schedule import Schedule
from geocausal.core.estimands.measure import MeanMeasure, contrast, headline, while_treated
from geocausal.core.estimands.quantity import Quantity
from geocausal.core.inference.estimate import Estimates, withheld
from geocausal.core.inference.intervals import Gradient, linear
from geocausal.core.models.parameter_list import all_parameters
from geocausal.core.runtime import Array
from geocausal.errors import InputError, warn
from geocausal.messages import Message, phrase
from geocausal.results.state import Evaluator, FitState
from geocausal.study.rings import has_rings, ring_numbers
from geocausal.study.study import Study


def headline_obstacle(state: Evaluator) -> str:
    """Say why the main result is not identified, or return an empty string."""
    pair = headline(state.study.catalogue.setting.schedule)
    return next(filter(None, state.obstacles(*pair)), "")


def cell_table(state: Evaluator) -> pd.DataFrame:
    """Return the columns of ``cells.ppcausal.effects``.

    ``effect``, ``pct`` and ``per_area`` split the main result by cell. Where every cell has a dose
    throughout, that is the effect of a tenth less.
    """
    study = state.study
    schedule = study.catalogue.setting.schedule
    z = schedule.treated
    nowhere = schedule.treating(False)
    pair = headline(schedule)

    def columns(measure: MeanMeasure) -> Quantity:
        observed = measure.counts(schedule)
        none = measure.counts(nowhere)
        effect = observed - none
        ite = measure.ite(schedule)
        spill_in = effect - ite * z
        spill_out = measure.total_change(schedule) - ite
        everywhere = measure.counts(schedule.treating(True))
        return Quantity.stack([observed, none, everywhere, spill_in, spill_out])

    def effects(measure: MeanMeasure) -> Quantity:
        return Quantity.stack([contrast(measure, *pair), measure.ite(schedule)])

    def counts(measure: MeanMeasure) -> tuple[Quantity, Quantity]:
        new, old = while_treated(measure, *pair)
        return new + measure.counts(pair[0]) * ~z, old + measure.counts(pair[1]) * ~z

    e_obs, e_none, e_all, spill_in, spill_out = np.split(state.values(columns), 5)
    table = {"treated": z, "n_obs": study.observed_counts}
    table |= {"e_obs": e_obs, "e_none": e_none, "e_all": e_all}
    obstacles = list(state.obstacles(schedule, nowhere, schedule.treating(True)))
    cause = headline_obstacle(state)
    effect, ite = state.estimates(effects).split(2)
    effect = withheld(effect, [cause])
    ite = withheld(ite, obstacles[:2])
    changes = withheld(state.percent(counts), [cause])
    for name, cause in zip(("e_obs", "e_none", "e_all"), obstacles, strict=True):
        table[name] = table[name] * np.nan if cause else table[name]
    if any(obstacles[:2]):
        spill_in = spill_in * np.nan
        spill_out = spill_out * np.nan
    for name, found in (("effect", effect), ("ite", ite)):
        table |= {name: found.value, f"{name}_se": found.se}
        table |= {f"{name}_lo": found.lower, f"{name}_hi": found.upper}
    table |= {"spill_in": spill_in, "spill_out": spill_out}
    cell, neighbour = study.partition.neighbours()
    with np.errstate(invalid="ignore"):  # An island has no neighbours, and so no share.
        treated = np.bincount(cell, z[neighbour], len(z))
        table["exposure"] = treated / np.bincount(cell, minlength=len(z))
    table |= percent_columns(changes)
    table["per_area"] = per_area(study, effect.value)
    setting = study.catalogue.setting
    if study.design.match is not None and setting.blocks is not None:
        table["match"] = np.where(setting.compared, setting.blocks.block + 1, 0)
    return study.by_cell(table)


def per_area(study: Study, counts: Array) -> Array:
    """Divide the cells' counts by their areas: in km², or in the map's units without a CRS."""
    if not study.partition.has_map:
        return counts * np.nan
    return counts / shapely.area(study.partition.polygons)


def effect_table(
    state: Evaluator, schedules: list[Schedule], index: pd.Index, share: float = 1.0
) -> pd.DataFrame:
    """Tabulate the effects of some schedules against none, from a share of the paths."""
    found: dict[MeanMeasure, list[tuple[Quantity, ...]]] = {}

    def totals(measure: MeanMeasure, column: int) -> Quantity:
        if measure not in found:
            own = measure if share == 1 else measure.rough(share)
            pairs = [(z, z.treating(False)) for z in schedules]
            parts = [(contrast(own, *pair), *while_treated(own, *pair)) for pair in pairs]
            found[measure] = [tuple(quantity.total() for quantity in part) for part in parts]
        return Quantity.stack(part[column] for part in found[measure])

    effects = state.estimates(lambda m: totals(m, 0))
    changes = state.percent(lambda m: (totals(m, 1), totals(m, 2)))
    table = pd.DataFrame(effect_columns(effects) | percent_columns(changes), index)
    for row, z in enumerate(schedules):
        if cause := next(filter(None, state.obstacles(z, z.treating(False))), ""):
            warn(f"The row {index[row]!r} is not identified, and is given as NaN. " + cause)
            table.iloc[row] = np.nan
    return table


def ring_table(state: Evaluator) -> pd.DataFrame:
    """Return `Fit.ring_effects`."""
    study = state.study
    if not has_rings(study.cells):
        raise InputError(
            "This study has no rings. Make its cells with cells_from_sites(rings=...)."
        )
    z = study.catalogue.setting.schedule
    cells = study.cells.iloc[study.partition.rows]
    none = z.treating(False)
    ring = ring_numbers(cells)
    rings = np.unique(ring[z.treated & ~np.isnan(ring)]).astype(int)
    groups = [z.treated & (ring == number) for number in rings]

    def counts(measure: MeanMeasure) -> tuple[Quantity, Quantity]:
        new, old = (
            Quantity.stack(by_cell.total(group) for group in groups)
            for by_cell in while_treated(measure, z, none)
        )
        return new, old

    def effects(measure: MeanMeasure) -> Quantity:
        new, old = counts(measure)
        return new - old

    obstacles = list(state.obstacles(z, none))
    columns = {
        name: [float(cells[name][group].iloc[0]) for group in groups]
        for name in ("ring_from", "ring_to")
    }
    table = pd.DataFrame(columns, pd.Index(rings, name="ring"))
    return table.assign(
        cells=[int(group.sum()) for group in groups],
        **effect_columns(withheld(state.estimates(effects), obstacles)),
        **percent_columns(withheld(state.percent(counts), obstacles)),
    )


def effect_columns(found: Estimates) -> dict[str, Array]:
    """Name the columns of some effects."""
    return {"effect": found.value, "se": found.se, "lower": found.lower, "upper": found.upper}


def percent_columns(found: Estimates) -> dict[str, Array]:
    """Name the columns of some changes in per cent."""
    return {"pct": found.value, "pct_lo": found.lower, "pct_hi": found.upper}


def event_table(state: FitState) -> pd.DataFrame:
    """Return the columns of ``events.ppcausal.relabel``."""
    study = state.study
    optimum = state.solution.optimum
    scored = np.arange(len(study.catalogue)) >= study.catalogue.first_scored
    names = study.partition.names.to_flat_index()
    names = names.astype("Int64") if names.dtype.kind in "iu" else names
    columns = {
        "cell": names.array.take(study.event_cell, allow_fill=True),
        "label": pd.array(study.by_event(optimum.p_treated > 0.5).round(), dtype="Int64"),
        "p_treated": study.by_event(optimum.p_treated),
        "p_backgr": study.by_event(np.where(scored, optimum.p_background, np.nan)),
    }
    if state.model.thins:
        columns["p_trigger"] = 1 - columns["p_backgr"]
    return pd.DataFrame(columns, index=study.events.index)


def parameter_table(state: FitState) -> pd.DataFrame:
    """Return `Fit.params`."""
    solution = state.solution
    theta = state.solution.theta
    exact = replace(solution, optimum=replace(solution.optimum, mc_covariance=None))
    found = linear(theta.working, Gradient(np.eye(len(theta.free))), exact)
    rows = {}
    for parameter in all_parameters(state.model, state.study.catalogue.setting):
        name = parameter.name
        value = theta[parameter.name]
        rows[name] = [value, np.nan, np.nan, np.nan]
        if name in theta.names and name not in solution.flags:
            _, spread, *ends, _ = (column[theta.names.index(name)] for column in found)
            se = spread * (value if parameter.positive else 1)
            rows[name] = [value, se, *map(parameter.from_working, ends)]
    return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "se", "lower", "upper"])


def level_table(state: FitState) -> pd.DataFrame:
    """Return `Fit.levels`."""
    layout = _random_effects(state).layout
    setting = state.study.catalogue.setting
    cells = len(layout.traits)
    terms = layout.terms
    shared = np.zeros((cells, layout.shared))
    shared[:, terms["rates"].start] = 1.0
    shared[:, terms["cohorts"]] = layout.traits
    if layout.strata.size:
        start, end = setting.treatment_time, setting.end
        time_after = (end - np.maximum(layout.epochs, start)) / (end - start)
        shared[:, terms["strata"]] = layout.strata
        shared[:, terms["changes"]] = np.kron(time_after, layout.strata)
    shared[:, terms["curve"]] = _shares(state, setting.treatment_time)
    rows = scipy.sparse.hstack([shared, scipy.sparse.eye_array(cells, 2 * cells)], format="csr")
    return state.study.by_cell(_multipliers(state, rows))


def curve_table(state: FitState) -> pd.DataFrame:
    """Return `Fit.curve`."""
    layout = _random_effects(state).layout
    edges = _edges(state)
    rows = np.zeros((len(edges) - 1, len(layout)))
    rows[:, layout.terms["curve"]] = np.eye(len(rows)) - _shares(state, edges[0])
    start, end = (state.study.clock.times(times) for times in (edges[:-1], edges[1:]))
    return pd.DataFrame({"start": start, "end": end} | _multipliers(state, rows))


def _random_effects(state: FitState) -> RandomEffects:
    state.study.require_no_kinds("A table of the background")
    if (random_effects := state.solution.theta.random_effects) is None:
        raise InputError(
            Message(
                "Only a flexible background has levels. Fit with {}.",
                phrase("background=Flexible()", "--background flexible"),
            )
        )
    return random_effects


def _edges(state: FitState) -> Array:
    setting = state.study.catalogue.setting
    return np.array(
        [max(setting.scored_from, 0.0), *_random_effects(state).layout.knots, setting.end]
    )


def _shares(state: FitState, start: float) -> Array:
    """Return each step's share of the time from a start on."""
    lengths = np.diff(np.maximum(_edges(state), start))
    return lengths / lengths.sum()


def _multipliers(state: FitState, rows: Any) -> dict[str, Array]:
    rows = scipy.sparse.csr_array(rows)
    solution = state.solution
    gradient = Gradient(np.zeros((rows.shape[0], len(solution.theta.free))), rows)
    logs = linear(rows @ _random_effects(state).coefficients, gradient, solution)
    return {"level": np.exp(logs.value), "lower": np.exp(logs.lower), "upper": np.exp(logs.upper)}


if TYPE_CHECKING:
    from libpysal.graph import Graph

#: The main flows are the largest that together make this share of all, up to a number.
_MAIN_SHARE = 0.9
_MOST_FLOWS = 500


def spillover_table(
    study: Study, treated: Array, source: Array, target: Array, estimates: Estimates
) -> pd.DataFrame:
    """List the entries between different cells, largest first."""
    order = np.argsort(-np.abs(estimates.value), kind="stable")
    order = order[(source != target)[order]]
    names = study.partition.names.to_flat_index()
    return pd.DataFrame(
        {
            "source": names[source[order]],
            "target": names[target[order]],
            "effect": estimates.value[order],
            "se": estimates.se[order],
            "mc_error": estimates.mc_error[order],
            "treated": treated[source[order]],
        }
    )


def main_flows(state: FitState) -> pd.DataFrame:
    """List the treated cells' main effects on other cells, or none if they are not identified.

    There may be millions of others, so the standard errors are computed for these alone.
    """
    z = state.study.catalogue.setting.schedule
    source, target, change = state.measure.changes(z)
    is_identified = not any(state.obstacles(z, z.treating(False)))
    size = np.abs(change.value)
    rows = np.flatnonzero(z.treated[source] & (source != target) & (size > 0) & is_identified)
    rows = rows[np.argsort(-size[rows], kind="stable")]
    larger = np.cumsum(size[rows]) - size[rows]
    rows = rows[larger < _MAIN_SHARE * size[rows].sum()][:_MOST_FLOWS]
    estimates = state.estimates(lambda _: change[rows])
    flows = spillover_table(state.study, z.treated, source[rows], target[rows], estimates)
    return flows.drop(columns="treated")


def spillover_graph(study: Study, flows: pd.DataFrame) -> "Graph":
    """Turn the table of spillover into a graph over all the cells, in the user's order."""
    from libpysal.graph import Graph

    names = study.cells.index.to_flat_index()
    ends = (names.get_indexer(flows["source"]), names.get_indexer(flows["target"]))
    weights = scipy.sparse.csr_array(
        (flows["effect"].to_numpy(), ends), shape=(len(names), len(names))
    )
    return Graph.from_sparse(weights, ids=names)
