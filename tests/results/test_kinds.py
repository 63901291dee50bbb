"""Kinds of event: their likelihood, their expected counts, their effects and their names."""

import json
import warnings
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import geocausal
from geocausal.cli.program import main
from geocausal.core.data.catalogue import in_layers
from geocausal.core.inference.jackknife import _drift_by_kind
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.models import Support
from geocausal.core.models.parameter_list import all_parameters
from geocausal.core.theta import Theta

PERIOD = {"start": 0.0, "treatment_time": 100.0, "end": 200.0, "progress": False}
#: By the parent's kind and the child's.
MATRIX = np.array([[0.1, 0.7], [0.0, 0.2]])
CELLS = gpd.GeoDataFrame(
    {"treated": [(x + y) % 2 == 0 for x in range(4) for y in range(4)]},
    geometry=[
        shapely.box(10 * x, 10 * y, 10 * x + 10, 10 * y + 10) for x in range(4) for y in range(4)
    ],
)


def simulated(seed, background=(900, 200)):
    """The policy stops 60% of the background of kind a, whose events trigger those of b."""
    rng = np.random.default_rng(seed)
    kind = np.repeat([0, 1], background)
    t, xy = rng.uniform(0, 200, len(kind)), rng.uniform(0, 40, (len(kind), 2))
    is_exposed = (t > 100) & ((xy // 10).sum(axis=1) % 2 == 0)
    kept = ~(is_exposed & (kind == 0) & (rng.random(len(t)) < 0.6))
    found = []
    while kept.any():
        t, xy, kind = t[kept], xy[kept], kind[kept]
        found.append(pd.DataFrame({"time": t, "x": xy[:, 0], "y": xy[:, 1], "sort": kind}))
        counts = rng.poisson(MATRIX[kind])
        parent, kind = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 2)
        t = t[parent] + rng.exponential(1.0, len(parent))
        xy = xy[parent] + rng.normal(0, 0.5, (len(parent), 2))
        kept = (t < 200) & ((xy > 0) & (xy < 40)).all(axis=1)
    table = pd.concat(found, ignore_index=True).replace({"sort": {0: "a", 1: "b"}})
    return gpd.GeoDataFrame(table[["time", "sort"]], geometry=gpd.points_from_xy(table.x, table.y))


@pytest.fixture(scope="module")
def events():
    return simulated(0)


@pytest.fixture(scope="module", params=["separate", "thinned"])
def fit(request, events):
    model = geocausal.Hawkes(triggering=request.param)
    return events.ppcausal.fit(CELLS, kind="sort", model=model, **PERIOD)


def test_the_matrix_and_the_fall_through_another_kind_are_found(fit):
    assert fit.converged
    assert fit.kind_matrix().to_numpy() == pytest.approx(MATRIX, abs=0.1)
    assert fit.kind_matrix().loc["a", "b"] == fit.params.loc["K_a->b", "estimate"]

    # Far from the edges, the background b has the descendants b (I − M)⁻¹.
    without, under = np.array([[900, 200], [360, 200]]) @ np.linalg.inv(np.eye(2) - MATRIX)
    truth = 100 * (under / without - 1)
    table = fit.kind_effects()
    assert (table["pct_lo"] < truth).all()
    assert (truth < table["pct_hi"]).all()
    assert (table["pct_hi"] < 0).all()
    assert (table["pct_joint_lo"] < table["pct_lo"]).all()
    assert (table["pct_joint_hi"] > table["pct_hi"]).all()


def test_the_kinds_add_up_to_the_whole(fit, events):
    parts = [fit.of_kind(name) for name in ("a", "B")]
    assert fit.kind_effects()["effect"].sum() == pytest.approx(fit.daite().value)
    assert [part.daite().value for part in parts] == pytest.approx(fit.kind_effects()["effect"])
    columns = ["n_obs", "e_obs", "effect", "ite"]
    first, second = (CELLS.ppcausal.effects(part)[columns] for part in parts)
    pd.testing.assert_frame_equal(first + second, CELLS.ppcausal.effects(fit)[columns], rtol=1e-4)

    seen = ((events["time"] > 100) & (events["sort"] == "b")).sum()
    assert second["n_obs"].sum() == seen
    assert parts[1].expected_count().value == pytest.approx(seen, rel=0.1)
    in_region = parts[1].expected_count(region=shapely.box(0, 0, 20, 40)).value
    assert in_region == pytest.approx(second["e_obs"].iloc[:8].sum(), rel=0.03)


def test_a_cells_own_effect_is_that_of_treating_it_alone(fit):
    part = fit.of_kind("b")
    alone = np.arange(len(CELLS)) == 5
    direct = part.daite(alone, "none", region=CELLS.geometry[5]).value
    assert part.ite("none")["ite"][5] == pytest.approx(direct, rel=0.1)


def test_the_likelihood_and_its_slopes_agree_with_a_plain_sum(fit):
    """The kernel is so narrow in space that no child crosses a border."""
    catalogue = in_layers(fit.state.study.catalogue)
    setting = catalogue.setting
    parameters = all_parameters(fit.model, setting)
    values = {"mu_0": 5.0, "mu_1": 3.0, "kind_a": -0.3, "kind_b": -0.3, "K_00": 1.0, "K_11": 0.8}
    values |= {"K_a->a": 0.1, "K_a->b": 0.6, "K_b->a": 0.05, "K_b->b": 0.3}
    values |= {"alpha_0": 2.0, "alpha_1": 2.0, "beta_0": 1.0, "beta_1": 1.0}
    if fit.model.thins:
        values["rho"] = 0.6
    plain = tuple(replace(p, prior_sd=None) for p in parameters)
    theta = Theta(values, plain)
    labels = catalogue.status * (not fit.model.thins)
    likelihood = Likelihood(catalogue, fit.model, Support(40.0, 5.0), edge_correction=False)

    t, kind, status = catalogue.t, catalogue.kind, catalogue.status
    lag = t[:, None] - t
    distance2 = ((catalogue.xy[:, None] - catalogue.xy) ** 2).sum(axis=2)
    kernel = (lag > 0) * np.exp(-np.abs(lag) - 2 * distance2) * 2 / np.pi
    matrix = np.array([[0.1, 0.6], [0.05, 0.3]])
    shares = setting.kinds.shares
    passed = 0.6 * np.exp(-0.3 * (shares < shares.max()))
    through = np.where(status, passed[kind], 1.0)
    background = 5 * shares[kind] / 1600
    excitation = kernel * matrix[kind, kind[:, None]]
    before, in_all = -np.expm1(-np.maximum(100 - t, 0)), -np.expm1(t - 200)
    if fit.model.thins:
        intensity = through * (background + excitation.sum(axis=1))
        later = np.where(setting.treated[catalogue.cell][:, None], passed, 1.0)
        children = matrix[kind] * (before[:, None] + (in_all - before)[:, None] * later)
    else:
        ratio = np.where(labels, 0.8, 1.0)
        same = labels[:, None] == labels
        intensity = through * background + (excitation * same * ratio).sum(axis=1)
        children = matrix[kind] * (in_all * ratio)[:, None]
    expected = np.log(intensity).sum() - children.sum() - 5 * (150 + 50 * shares @ passed)

    found = likelihood.evaluate(theta, labels)
    assert found.value[0] == pytest.approx(expected, rel=1e-7)
    step = 1e-5 * np.random.default_rng(0).normal(size=len(plain))
    above, below = (likelihood.evaluate(theta.moved(s), labels) for s in (step, -step))
    assert (above.value - below.value) / 2 == pytest.approx(found.score @ step, rel=1e-4)
    assert (above.score - below.score)[0] / 2 == pytest.approx(found.hessian @ step, abs=1e-7)


def test_the_estimands_slopes_in_the_matrix_are_those_of_their_values(fit):
    state = replace(fit.state, paths=2**17)
    z = state.study.catalogue.setting.schedule
    theta = state.solution.theta
    for name in ("K_a->b", "K_b->b"):
        counts = []
        for factor in (0.8, 1.0, 1.25):
            moved = theta.updated({name: theta[name] * factor})
            optimum = replace(state.solution.optimum, theta=moved)
            other = replace(state, solution=replace(state.solution, optimum=optimum))
            counts.append(other.by_kind[1].measure.counts(z).total())
        slope = (counts[2].value - counts[0].value)[0] / (2 * np.log(1.25))
        assert counts[1].gradient[0, theta.names.index(name)] == pytest.approx(slope, rel=0.08)


def test_a_saved_fit_keeps_its_kinds(fit, tmp_path):
    fit.to_file(tmp_path / "fit.gpkg")
    loaded = geocausal.load(tmp_path / "fit.gpkg")
    pd.testing.assert_frame_equal(loaded.kind_effects(), fit.kind_effects())
    assert "Who triggers whom" in str(loaded.summary())
    assert geocausal.effects_table(loaded)["name"].tolist() == ["all", "a", "b"]


def test_what_cannot_tell_kinds_apart_is_refused(fit, events):
    for call in (fit.simulate, fit.bootstrap, fit.checks.cell_residuals, lambda: fit.levels):
        with pytest.raises(geocausal.InputError, match="not available for a fit with kind="):
            call()
    with pytest.raises(geocausal.InputError, match="no kind 'c'"):
        fit.of_kind("c")
    with pytest.raises(geocausal.InputError, match="kind= cannot be combined with cross=True"):
        events.ppcausal.fit(CELLS, kind="sort", model=geocausal.Hawkes(cross=True), **PERIOD)


def test_dates_alone_still_show_who_triggers_whom():
    events = simulated(1, (400, 100))
    events["time"] = np.floor(events["time"])
    fit = events.ppcausal.fit(CELLS, kind="sort", time_resolution=1, **PERIOD)
    assert fit.state.study.uniform_t is not None
    assert fit.kind_matrix().to_numpy() == pytest.approx(MATRIX, abs=0.15)


def test_a_rare_kind_borrows_the_hot_spots_of_a_common_one():
    """The kinds are dealt out by chance among events that lie in hot spots, and trigger nothing."""
    rng = np.random.default_rng(0)
    xy = rng.uniform(1, 39, (120, 2))[rng.integers(120, size=1500)] + rng.normal(0, 0.2, (1500, 2))
    columns = {"time": rng.uniform(0, 200, 1500), "sort": rng.random(1500) < 0.08}
    events = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*xy.T))
    fit = events.ppcausal.fit(CELLS, kind="sort", **PERIOD)
    triggered = 1 - events.ppcausal.relabel(fit)["p_backgr"][events["sort"]].mean()
    assert triggered < 0.15


WARDS = pd.DataFrame({"treated": np.arange(30) % 2 == 0})


def counts(rates, falls, seed=0):
    """Each kind has its own trend, and its own level in the treated wards."""
    rng = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([WARDS.index, range(4), rates]).to_frame(index=False)
    table.columns = ["ward", "year", "sort"]
    position = pd.factorize(table["sort"])[0]
    is_treated, is_later = table["ward"] % 2 == 0, table["year"] >= 2
    mean = table["sort"].map(rates) * 1.5 ** (position * is_later) * 0.7 ** (position * is_treated)
    mean *= 1 - table["sort"].map(falls).fillna(0) * (is_treated & is_later)
    return table.assign(cases=rng.poisson(mean))


def fit_counts(table, **options):
    study = {"count": "cases", "cell": "ward", "time": "year", "treatment_time": 2, **options}
    return table.ppcausal.fit(
        WARDS, kind="sort", model=geocausal.Poisson(), progress=False, **study
    )


def test_counts_give_each_kind_its_ratio_of_ratios_and_a_rare_one_spoils_none():
    table = counts({"theft": 40, "fraud": 20, "arson": 0.1}, {"theft": 0.3})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", geocausal.GeocausalWarning)
        found = fit_counts(table).kind_effects()
    for name in ("theft", "fraud"):
        own = table[table["sort"] == name]
        sums = own.groupby([own["ward"] % 2 == 0, own["year"] >= 2])["cases"].sum().to_numpy()
        ratio = sums[3] * sums[0] / (sums[2] * sums[1])
        assert found.loc[name, "pct"] == pytest.approx(100 * (ratio - 1), abs=1.0)
    assert found.attrs["p_value"] < 0.01
    assert found.loc["arson", "pct_lo"] < -50
    assert found.loc["arson", "pct_hi"] > 100

    common = fit_counts(table[table["sort"] != "arson"].sample(frac=1, random_state=0))
    limits = ["pct_lo", "pct_hi"]
    expected = common.kind_effects()[limits].to_numpy()
    assert found.drop("arson")[limits].to_numpy() == pytest.approx(expected, abs=1.5)


def test_each_kind_has_its_own_mean_weight():
    """The policy halves the harm of an assault, and changes no count."""
    table = counts({"assault": 20, "theft": 30}, {})
    is_exposed = (table["ward"] % 2 == 0) & (table["year"] >= 2)
    noise = np.random.default_rng(0).gamma(20, 1 / 20, len(table))
    table["harm"] = np.where(table["sort"] == "theft", 2.0, 100 * noise / (1 + is_exposed))
    fit = fit_counts(table, weight="harm")
    weighted, plain = fit.kind_effects(), fit_counts(table).kind_effects()
    assert weighted.loc["theft", "pct"] == pytest.approx(plain.loc["theft", "pct"], abs=0.01)
    assert weighted.loc["theft", "effect"] == pytest.approx(2 * plain.loc["theft", "effect"], 1e-3)
    assert weighted["effect"].sum() == pytest.approx(fit.daite().value)

    own = table[table["sort"] == "assault"]
    sides = [own["ward"] % 2 == 0, own["year"] >= 2]
    sums = (own["cases"] * own["harm"]).groupby(sides).sum().to_numpy()
    ratio = sums[3] * sums[0] / (sums[2] * sums[1])
    assert weighted.loc["assault", "pct"] == pytest.approx(100 * (ratio - 1), abs=1.0)
    assert weighted.attrs["p_value"] < 0.01


def test_the_order_of_the_rows_changes_nothing():
    table = counts({True: 3, False: 3}, {})
    first, second = (fit_counts(rows).kind_effects() for rows in (table, table[::-1]))
    pd.testing.assert_frame_equal(first, second, check_exact=True)
    assert first.index.tolist() == [False, True]


def test_blanks_spellings_and_too_many_kinds_get_a_message():
    table = counts({"Theft": 6, "theft ": 2, "fraud": 5, " ": 3}, {})
    table = pd.concat([table, table[table["sort"] == "Theft"]])
    with pytest.warns(geocausal.GeocausalWarning) as caught:
        fit = fit_counts(table)
    said = " ".join(str(warning.message) for warning in caught)
    assert "'theft ' as 'Theft'" in said
    assert "are blank in 'sort'" in said
    assert fit.kind_effects().index.tolist() == ["Theft", "fraud", "(blank)"]
    assert fit.kind_effects()["events"].sum() == table["cases"].sum()

    with pytest.raises(geocausal.InputError, match="9 kinds, and the limit is 8"):
        fit_counts(counts(dict.fromkeys(range(9), 2), {}))
    with pytest.raises(geocausal.InputError, match="none to compare"):
        fit_counts(counts({"theft": 2}, {}))


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(2, 8), st.floats(0, 2), st.integers(0, 1000))
def test_drift_gives_each_kind_and_the_whole_at_least_their_variance(kinds, overall, seed):
    rng = np.random.default_rng(seed)
    lacking, shares = rng.exponential(size=kinds), rng.dirichlet(np.ones(kinds))
    rows = _drift_by_kind(lacking, shares, overall)
    assert ((rows**2).sum(axis=0) >= lacking - 1e-9).all()
    assert ((rows @ shares) ** 2).sum() == pytest.approx(max(overall, shares**2 @ lacking))


@pytest.mark.filterwarnings("ignore:.crs. was not provided")
def test_the_command_line_fits_kinds_and_evaluates_one(events, tmp_path, capsys):
    events.to_file(tmp_path / "events.gpkg")
    CELLS.to_file(tmp_path / "cells.gpkg")
    saved = str(tmp_path / "fit.gpkg")
    files = [
        "--events",
        str(tmp_path / "events.gpkg"),
        "--cells",
        str(tmp_path / "cells.gpkg"),
        "--output",
        saved,
    ]
    options = ["--kind", "sort", "--treatment-time", "100", "--model", "poisson", "--json"]
    assert main(["fit", *files, *options]) == 0
    rows = json.loads(capsys.readouterr().out)["kinds"]
    assert [row["kind"] for row in rows] == ["a", "b"]

    effects = gpd.read_file(saved, layer="kinds")["effect"].tolist()
    assert effects == pytest.approx([row["effect"] for row in rows])
    assert main(["evaluate", saved, "--kind", "b", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["effect"]["value"] == pytest.approx(
        rows[1]["effect"]
    )
