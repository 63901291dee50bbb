"""Whole fits: recovery of known parameters, the real data, and invariance."""

import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import optimize, stats

import geocausal
from geocausal import ETAS, KDE, ConvergenceWarning, GeocausalWarning, Hawkes, LogLinear, Poisson

from studies import (
    OKLAHOMA,
    PAPER_PERIOD,
    PERIOD,
    SMALL,
    SMALL_ETAS,
    fit_uniform,
    grid,
    paper_frames,
)


def assert_recovers(fit, truth):
    """Check the errors jointly against the covariance, and singly against the standard errors."""
    theta, covariance = fit.state.solution.theta, fit.state.solution.covariance
    error = theta.working - theta.updated(truth).working
    assert fit.converged and not fit.unidentified
    assert error @ np.linalg.solve(covariance, error) < stats.chi2.ppf(0.999, len(error))
    assert (np.abs(error) < 3.5 * np.sqrt(np.diag(covariance))).all()


@pytest.mark.parametrize("number", [1, 2, 3])
def test_labels_of_the_papers_design(shared, number):
    events, cells = paper_frames(number)
    fit = fit_uniform(events, cells, **PAPER_PERIOD, pre_period="own_rate")
    after = events.ppcausal.relabel(fit).query("time > 10")
    assert fit.converged
    assert (after.label == (after.process == "treated")).mean() >= 0.9


@pytest.mark.parametrize(
    ("model", "truth", "options"),
    [
        (Hawkes(), SMALL, {"pre_period": "history"}),
        (Hawkes(), SMALL, {"control": "before"}),
        (
            Hawkes(cross=True),
            SMALL | {"K_01": 0.2, "K_10": 0.15},
            {"method": "oracle", "labels": "label"},
        ),
        (Hawkes(cross="local"), SMALL | {"K_01": 0.5, "K_10": 0.4}, {}),
        (ETAS(m0=2, max_lag=20, max_distance=15), SMALL_ETAS, {}),
        (Poisson(dispersal=True), {"mu_0": 30, "mu_1": 5, "sigma": 2.0}, {}),
    ],
    ids=["history", "before", "cross", "local", "etas", "dispersal"],
)
def test_known_parameters_are_recovered(model, truth, options):
    cells, truth = grid(4), truth | {name: 2 * truth[name] for name in ("mu_0", "mu_1")}
    events = geocausal.simulate(cells, model=model, params=truth, **PERIOD)
    assert_recovers(fit_uniform(events, cells, model=model, **PERIOD, **options), truth)


def test_oracle_is_the_maximum_and_its_errors_the_curvature(small_events, small_cells):
    free = ["mu_1", "K_11"]
    fixed = {name: value for name, value in SMALL.items() if name not in free}
    study = {**PERIOD, "labels": "label", "model": Hawkes(max_lag=5, max_distance=15)}
    fit = fit_uniform(small_events, small_cells, **study, method="oracle", fixed=fixed)

    def loss(value):
        params = {**fit.params.estimate, "K_11": value}
        return -small_events.ppcausal.log_likelihood(small_cells, **study, params=params)

    best, se = fit.params.loc["K_11", ["estimate", "se"]]
    found = optimize.minimize_scalar(loss, bounds=(0.1, 0.6), options={"xatol": 1e-4}).x
    assert best == pytest.approx(found, abs=se / 50)
    curvature = (loss(best + 1e-3) - 2 * loss(best) + loss(best - 1e-3)) / 1e-6
    assert se == pytest.approx(curvature**-0.5, rel=0.02)
    assert fit.params.estimate[list(fixed)].to_dict() == fixed
    assert fit.params.se[list(fixed)].isna().all()


def test_control_before_is_the_fit_of_the_earlier_events(small_events, small_cells, small_fit):
    fit = fit_uniform(small_events, small_cells, **PERIOD, control="before")
    thinned = small_events[(small_events.time <= 30) | (np.arange(len(small_events)) % 3 > 0)]
    other = fit_uniform(thinned, small_cells, **PERIOD, control="before", method="naive")
    control = ["mu_0", "K_00", "alpha_0", "beta_0"]
    pd.testing.assert_frame_equal(fit.params.loc[control], other.params.loc[control], rtol=5e-3)
    assert (fit.params.se[control] > small_fit.params.se[control]).all()


@pytest.mark.parametrize(
    "initial",
    [{"K_00": 0.01, "beta_0": 300, "alpha_1": 5}, {"K_11": 2, "mu_0": 500, "beta_1": 0.1}],
)
def test_poor_starting_values_reach_the_same_answer(small_events, small_cells, small_fit, initial):
    fit = fit_uniform(small_events, small_cells, **PERIOD, initial=initial, paths=2000)
    assert fit.converged
    assert (
        (fit.params.estimate - small_fit.params.estimate).abs() < 0.5 * small_fit.params.se
    ).all()


def test_units_do_not_matter(small_events, small_cells, small_fit):
    events = small_events.assign(time=small_events.time * 86_400 + 1e9)
    events, cells = (
        f.set_geometry(f.scale(1000, 1000, origin=(0, 0))) for f in (events, small_cells)
    )
    fit = fit_uniform(events, cells, **{name: t * 86_400 + 1e9 for name, t in PERIOD.items()})
    assert fit.daite().value == pytest.approx(small_fit.daite().value, abs=0.2 * fit.daite().se)


def test_shuffled_rows_give_the_identical_fit(small_events, small_cells, small_fit):
    events, cells = (
        small_events.sample(frac=1, random_state=1),
        small_cells.sample(frac=1, random_state=2),
    )
    before = events.copy(), cells.copy()
    fit = fit_uniform(events, cells, **PERIOD)
    pd.testing.assert_frame_equal(fit.params, small_fit.params, check_exact=True)
    pd.testing.assert_frame_equal(cells.ppcausal.effects(fit), cells.ppcausal.effects(small_fit))
    pd.testing.assert_frame_equal(events.ppcausal.relabel(fit), events.ppcausal.relabel(small_fit))
    pd.testing.assert_frame_equal(events, before[0])
    pd.testing.assert_frame_equal(cells, before[1])


def test_one_thread_gives_the_identical_fit(small_events, small_cells, small_fit, monkeypatch):
    expected = small_fit.daite()
    monkeypatch.setattr("numba.core.config.NUMBA_NUM_THREADS", 1)
    assert fit_uniform(small_events, small_cells, **PERIOD).daite() == expected


def test_oklahoma(oklahoma, oklahoma_fit):
    events, cells = oklahoma
    effects = cells.ppcausal.effects(oklahoma_fit)
    assert oklahoma_fit.converged and not oklahoma_fit.unidentified
    assert (effects.treated.sum(), effects.n_obs.sum(), effects.n_obs[effects.treated].sum()) == (
        9,
        818,
        601,
    )
    assert oklahoma_fit.expected_count().value == pytest.approx(818, rel=0.2)
    assert events.ppcausal.relabel(oklahoma_fit).label.isna().sum() == 310
    assert "310 outside the cells" in " ".join(repr(oklahoma_fit).split())


def test_the_oklahoma_effect_is_the_released_one(oklahoma_fit):
    effect = oklahoma_fit.daite()
    assert effect.value == pytest.approx(-104.85, abs=3 * effect.mc_error)
    assert effect.se == pytest.approx(51.18, rel=0.03)


def test_oklahoma_from_other_seeds(oklahoma, oklahoma_fit):
    events, cells = oklahoma
    fits = [fit_uniform(events, cells, **OKLAHOMA, seed=k, paths=200_000) for k in range(1, 5)]
    values = [fit.daite().value for fit in (oklahoma_fit, *fits)]
    assert np.ptp(values) < oklahoma_fit.daite().se / 4


@pytest.mark.parametrize(("for_events", "for_cells"), [(5070, 5070), (3857, 3857), (4326, 2267)])
def test_oklahoma_in_other_crs(oklahoma, oklahoma_fit, for_events, for_cells):
    events, cells = oklahoma
    fit = fit_uniform(events.to_crs(for_events), cells.to_crs(for_cells), **OKLAHOMA, paths=200_000)
    assert ((fit.params.estimate - oklahoma_fit.params.estimate).abs() < fit.params.se / 4).all()
    assert fit.daite().value == pytest.approx(oklahoma_fit.daite().value, abs=fit.daite().se / 4)


def test_oklahoma_with_fifteen_parameters_names_the_unidentified(oklahoma):
    events, cells = oklahoma
    model = ETAS(m0=2.5, cross=True, shared_alpha=False)
    with pytest.warns(GeocausalWarning, match="do not pin down"):
        fit = fit_uniform(events, cells, **OKLAHOMA | {"model": model}, paths=20_000)
    assert len(fit.params) == 15
    assert {"A_01", "alpha_m_01"} <= set(fit.unidentified)
    assert not {"A_00", "c", "p", "D", "q"} & set(fit.unidentified)
    assert fit.params.se[list(fit.unidentified)].isna().all()
    assert "A_01 (" in " ".join(repr(fit).split())


def test_oklahoma_with_cross_excitation_names_both_ends_of_the_ridge(oklahoma):
    events, cells = oklahoma
    with pytest.warns(GeocausalWarning, match="do not pin down"):
        fit = fit_uniform(
            events, cells, **OKLAHOMA | {"model": ETAS(m0=2.5, cross=True)}, paths=20_000
        )
    assert {"A_01", "A_11"} <= set(fit.unidentified)
    assert "A_00" not in fit.unidentified


def test_time_is_truncated_where_the_kernel_has_fallen():
    cells, model = grid(4), ETAS(m0=0, max_lag=20, max_distance=15)
    events = geocausal.simulate(cells, model=model, params=SMALL_ETAS, **PERIOD)
    fixed = {"c": 0.5, "p": 2.0}
    model = ETAS(m0=0, max_distance=15, lag_decay=0.95)
    fit = fit_uniform(events, cells, **PERIOD, model=model, method="naive", fixed=fixed)
    assert fit.state.solution.support.lag == pytest.approx(0.5 * (20**0.5 - 1), rel=1e-3)


def test_gutenberg_richter_slope_is_estimated():
    model = ETAS(m0=2, b_value=1.4, m_max=4)
    marks = model.mark_law(None).draw(np.random.default_rng(0).random(50_000))
    law = ETAS(m0=2, magnitudes="gutenberg-richter", m_max=4).mark_law(marks)
    slope = np.polyfit(law.values, np.log10(law.probabilities), 1)[0]
    assert slope == pytest.approx(-1.4, abs=0.03)
    assert marks.max() <= 2


def test_the_automatic_truncation_changes_nothing_that_matters(small_events, small_cells):
    auto, wide = (
        fit_uniform(
            small_events, small_cells, **PERIOD, model=model, method="oracle", labels="label"
        ).params
        for model in (Hawkes(), Hawkes(max_lag=20, max_distance=np.inf))
    )
    assert ((auto.estimate - wide.estimate).abs() < 0.1 * wide.se).all()


def test_every_cell_treated(small_cells):
    cells = small_cells.assign(treated=True)
    events = geocausal.simulate(cells, params=SMALL, **PERIOD)
    assert_recovers(fit_uniform(events, cells, **PERIOD), SMALL)
    with pytest.warns(GeocausalWarning, match=r"mu_0 \(not identified"):
        fit = fit_uniform(events, cells, **PERIOD, pre_period="own_rate")
    assert fit.daite().lower < 0 < fit.daite().upper


def test_no_event_in_a_small_treated_cell_proves_nothing(small_cells):
    cells = grid(10, 3.0).assign(treated=np.arange(100) == 44)
    events = geocausal.simulate(cells, model=Poisson(), params={"mu_0": 2, "mu_1": 2}, **PERIOD)
    with pytest.warns(GeocausalWarning, match="mu_1"):
        fit = fit_uniform(events[events.label == 0], cells, **PERIOD, model=Poisson(), paths=5000)
    # The exact limit after no event is 3.69, and the cell has 1% of the area.
    assert fit.expected_count("all").upper == pytest.approx(369, rel=0.05)


def test_a_hot_spot_under_a_uniform_background_is_warned_of(oklahoma):
    events, cells = oklahoma
    with pytest.warns(GeocausalWarning) as caught:
        fit_uniform(events, cells, **OKLAHOMA | {"background": None}, method="naive")
    assert any("treated cells already had" in str(warning.message) for warning in caught)


def test_a_period_beyond_the_record_is_warned_of(small_events, small_cells):
    with pytest.warns(GeocausalWarning, match="no events from 99.* to 200"):
        fit_uniform(small_events, small_cells, **PERIOD | {"end": 200}, model=Poisson())


def test_the_upper_magnitude_is_absolute(small_events, small_cells):
    events = small_events.assign(mag=np.linspace(2.5, 4, len(small_events)))
    model = ETAS(magnitudes="gutenberg-richter", m_max=5, b_value=1, max_lag=1)
    fit = fit_uniform(events, small_cells, **PERIOD, model=model, method="naive", fixed=SMALL_ETAS)
    assert 4 < fit.simulate().mag.max() <= 5


def test_no_events_before_treatment(small_events, small_cells):
    with pytest.warns(GeocausalWarning, match="no events before treatment"):
        fit = fit_uniform(small_events.query("time > 30"), small_cells, **PERIOD)
    assert_recovers(fit, SMALL)


def test_no_triggering_in_the_data_is_reported(small_cells):
    events = geocausal.simulate(
        small_cells, model=Poisson(), params={"mu_0": 6, "mu_1": 3}, **PERIOD
    )
    with pytest.warns(GeocausalWarning, match="do not pin down"):
        fit = fit_uniform(events, small_cells, **PERIOD)
    assert fit.daite().lower < -105 < fit.daite().upper


def test_a_fit_that_is_cut_short_says_so(small_events, small_cells):
    with pytest.warns(ConvergenceWarning, match="remaining step"):
        fit = fit_uniform(
            small_events, small_cells, **PERIOD, options={"max_rounds": 1}, paths=1000
        )
    assert not fit.converged
    assert "DID NOT CONVERGE" in repr(fit)


def test_supercritical_fits_warn_and_simulations_stop(small_events, small_cells):
    with pytest.warns(GeocausalWarning, match="supercritical"):
        fit = fit_uniform(
            small_events, small_cells, **PERIOD, fixed=SMALL | {"K_00": 1.02}, paths=20_000
        )
    assert np.isfinite(fit.expected_count("none").value)
    with pytest.raises(geocausal.BudgetError, match="supercritical"):
        geocausal.simulate(small_cells, params=SMALL | {"K_00": 1.6}, **PERIOD, max_events=100_000)


def test_progress_goes_to_stderr(small_events, small_cells, capsys):
    fit_uniform(small_events, small_cells, **PERIOD, method="naive", progress=True)
    printed = capsys.readouterr()
    assert "Fitting" in printed.err and not printed.out


class TestBackgrounds:
    CELLS = grid(4).assign(w=np.arange(16.0) % 5, people=1 + np.arange(16.0) % 3)

    def test_coefficients_are_recovered(self):
        tracts = gpd.GeoDataFrame(
            {"income": np.arange(6.0) ** 2},
            geometry=[shapely.box(7 * k, -5, 7 * k + 7, 45) for k in range(6)],
        )
        sources = {"w": "w", "income": (tracts, "income"), "heat": lambda t: np.cos(t / 3)}
        background = LogLinear(
            sources,
            exposure="people",
            trend=True,
            season=25,
            shared=["income", "heat", "trend", "sin", "cos"],
        )
        truth = SMALL | {"mu_0": 10, "mu_1": 10, "b0_w": 0.3, "b1_w": -0.2, "b_income": -0.04}
        truth |= {"b_heat": 0.4, "b_trend": 0.005, "b_sin": 0.3, "b_cos": -0.2}
        events = geocausal.simulate(self.CELLS, params=truth, background=background, **PERIOD)
        assert_recovers(fit_uniform(events, self.CELLS, background=background, **PERIOD), truth)

    def test_exposure_sets_each_cells_share(self):
        study = {**PERIOD, "model": Poisson(), "background": LogLinear(exposure="people")}
        params = {"mu_0": 8.0, "mu_1": 2.0}
        events = geocausal.simulate(self.CELLS, params=params, **study)
        effects = self.CELLS.ppcausal.effects(
            fit_uniform(events, self.CELLS, fixed=params, **study, paths=1000)
        )
        np.testing.assert_allclose(effects.e_none, 8 * 70 * effects.people / effects.people.sum())
        assert (
            stats.chi2.sf(((effects.n_obs - effects.e_obs) ** 2 / effects.e_obs).sum(), 16) > 0.001
        )

    def test_a_raster_equals_its_pixels_as_polygons(self, tmp_path, small_events):
        rasterio = pytest.importorskip("rasterio")
        values = np.random.default_rng(0).uniform(1, 3, (7, 8))
        transform = rasterio.Affine(7000, 0, 495_000, 0, -7000, 4_045_000)
        profile = {"width": 8, "height": 7, "count": 1, "dtype": "float64", "crs": "EPSG:32614"}
        with rasterio.open(tmp_path / "x.tif", "w", transform=transform, **profile) as raster:
            raster.write(values, 1)
        west, north = 495_000 + 7000 * (np.arange(56) % 8), 4_045_000 - 7000 * (np.arange(56) // 8)
        pixels = shapely.box(west, north - 7000, west + 7000, north)
        layer = (gpd.GeoDataFrame({"x": values.ravel()}, geometry=pixels, crs=32614), "x")
        events, cells = (
            f.set_geometry(f.affine_transform([1000, 0, 0, 1000, 500_000, 4_000_000]), crs=32614)
            for f in (small_events, self.CELLS)
        )
        study = {**PERIOD, "params": SMALL | {"b_x": 0.7}}
        first, second = (
            events.ppcausal.log_likelihood(
                cells, **study, background=LogLinear({"x": s}, exposure=s)
            )
            for s in (layer, tmp_path / "x.tif")
        )
        assert first == pytest.approx(second, abs=1e-6)
        assert abs(first - events.ppcausal.log_likelihood(cells, **PERIOD, params=SMALL)) > 10

    @pytest.mark.parametrize("per_cell", [False, True])
    def test_kde_against_its_formula(self, per_cell):
        centres = np.random.default_rng(0).uniform(0, 12, (12, 2))
        kde = KDE(
            3, per_cell=per_cell, points=gpd.GeoDataFrame(geometry=gpd.points_from_xy(*centres.T))
        )
        study, params = (
            {**PERIOD, "model": Poisson(), "background": kde},
            {"mu_0": 9.0, "mu_1": 9.0},
        )
        events = geocausal.simulate(self.CELLS, params=params, **study)
        mixture = stats.norm(centres[:, None], 3)
        inside = (mixture.cdf(40) - mixture.cdf(0)).prod(axis=2)
        bounds = self.CELLS.bounds.to_numpy()
        share = 0.05 / 16 + 0.95 * (
            (mixture.cdf(bounds[:, 2:]) - mixture.cdf(bounds[:, :2])).prod(axis=2) / inside
        ).mean(0)
        density = 0.05 / 1600 + 0.95 * (
            mixture.pdf(events.get_coordinates()).prod(axis=2) / inside
        ).mean(0)
        cell = self.CELLS.index.get_indexer(events.cell)
        if per_cell:
            density, share = density / share[cell] / 16, np.full(16, 1 / 16)
        value = events.ppcausal.log_likelihood(self.CELLS, params=params, **study)
        assert value == pytest.approx(np.log(9 * density).sum() - 900, abs=0.02)
        expected = 900 * share
        assert (
            stats.chi2.sf(((np.bincount(cell, minlength=16) - expected) ** 2 / expected).sum(), 16)
            > 0.001
        )

    def test_training_events_are_never_scored_by_a_first_stage(self, small_events):
        study = {**PERIOD, "background": KDE(0.5), "control": "before", "method": "naive"}
        with warnings.catch_warnings(action="ignore"):
            shared, history = (
                fit_uniform(small_events, self.CELLS, **study, pre_period=p)
                for p in ("shared", "history")
            )
        assert history.params.estimate["K_00"] == pytest.approx(
            shared.params.estimate["K_00"], rel=0.01
        )

    @pytest.mark.parametrize("columns", [["time", "geometry"], ["geometry"]])
    def test_the_order_of_training_points_does_not_matter(self, small_events, columns):
        first, second = (
            small_events.ppcausal.log_likelihood(
                self.CELLS, **PERIOD, params=SMALL, background=KDE(points=p)
            )
            for p in (small_events[columns], small_events[columns].sample(frac=1, random_state=0))
        )
        assert first == second

    def test_cross_validation_sees_past_tight_clusters(self):
        hot_spot = gpd.GeoDataFrame(geometry=gpd.points_from_xy(np.full(10, 20), np.full(10, 20)))
        tight = SMALL | {"alpha_0": 200.0, "mu_0": 10}
        events = geocausal.simulate(
            self.CELLS, params=tight, background=KDE(5, points=hot_spot), **PERIOD
        )
        with warnings.catch_warnings(action="ignore"):
            fits = [
                fit_uniform(events, self.CELLS, **PERIOD, model=Poisson(), background=KDE(rule))
                for rule in ("cv", "diggle")
            ]
        cv, diggle = (fit.state.study.catalogue.setting.field.mixture.bandwidth for fit in fits)
        assert 1 < cv < 5 and diggle < 0.2
        catalogue = fits[0].state.study.catalogue
        assert catalogue.first_scored == catalogue.first_post // 2

    def test_diggles_bandwidth_on_oklahoma(self, oklahoma):
        events, cells = oklahoma
        fit = fit_uniform(
            events, cells, **OKLAHOMA | {"model": Poisson(), "background": KDE("diggle")}
        )
        assert fit.state.study.catalogue.setting.field.mixture.bandwidth == pytest.approx(
            0.22, rel=0.1
        )
