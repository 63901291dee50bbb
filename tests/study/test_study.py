"""From frames to a study: times, events left out, coarse data, and bad input."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geocausal
from geocausal import ETAS, KDE, GeocausalWarning, Hawkes, InputError, LogLinear, Poisson
from geocausal.study.time.clock import Clock, time_steps

from studies import PERIOD, SMALL, fit_uniform, grid, points

QUICK = {"method": "naive", "paths": 2000}
ORIGIN = pd.Timestamp("2021-02-01", tz="UTC")
DATES = {name: ORIGIN + pd.Timedelta(days=day) for name, day in PERIOD.items()}


@pytest.mark.parametrize(
    "convert",
    [
        lambda times: times,
        lambda times: times.dt.tz_localize(None),
        lambda times: times.dt.tz_convert("America/Chicago"),
        lambda times: times.dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
        lambda times: times.astype(object),
    ],
    ids=["utc", "naive", "chicago", "text", "objects"],
)
def test_every_form_of_time_gives_the_same_likelihood(small_events, small_cells, convert):
    times = (ORIGIN + pd.to_timedelta(small_events.time, unit="D")).dt.round("us")
    dated = small_events.assign(time=convert(times))
    expected = small_events.ppcausal.log_likelihood(small_cells, **PERIOD, params=SMALL)
    assert dated.ppcausal.log_likelihood(small_cells, **DATES, params=SMALL) == pytest.approx(
        expected
    )


def test_a_bound_without_a_zone_is_read_in_the_events_zone(small_cells):
    times = pd.to_datetime(
        ["2021-03-01 12:00", "2021-03-09 23:30", "2021-03-10 00:30", "2021-03-20 10:00"]
    )
    events = points(times.tz_localize("Asia/Tokyo"), [1, 2, 3, 15], [1, 2, 3, 5])
    fit = events.ppcausal.fit(small_cells, treatment_time="2021-03-10", model=Poisson())
    assert events.ppcausal.relabel(fit).label.tolist() == [0, 0, 1, 0]
    assert "Asia/Tokyo" in repr(fit.summary())


def test_events_left_out_are_counted_and_keep_their_rows(small_events, small_cells):
    events = small_events[["time", "geometry"]].assign(mag=3.0)
    events.loc[0, "geometry"], events.loc[1, "geometry"] = None, shapely.Point(-5, 5)
    events.loc[[2, 3, 4], "time"], events.loc[[5, 6], "mag"] = [np.nan, -1, 101], [np.nan, 1]
    events.index = ["same"] * len(events)
    fixed = {"alpha_m": 0, "gamma": 0, "p": 3, "q": 3}
    fit = events.ppcausal.fit(
        small_cells, **PERIOD, model=ETAS(m0=2, max_lag=3), fixed=fixed, **QUICK
    )
    reasons = "without a place, 1 without a time, 1 without a magnitude, 1 outside the cells"
    assert f"1 {reasons}, 1 below magnitude 2, 1 before the start, 1 after the end" in " ".join(
        repr(fit.summary()).split()
    )
    labelled = events.ppcausal.relabel(fit)
    assert labelled.label.isna().tolist() == [True] * 7 + [False] * (len(events) - 7)
    assert labelled.cell.isna().sum() == 2
    assert labelled.cell.tolist()[2:] == small_events.cell.tolist()[2:]


def test_results_keep_the_users_columns(small_events, small_cells, small_fit):
    labelled = small_events.ppcausal.relabel(small_fit)
    assert labelled.label_.equals(small_events.label) and "cell_" not in labelled
    assert list(labelled.ppcausal.relabel(small_fit)) == list(labelled)
    assert labelled.p_backgr.mean() == pytest.approx((labelled.parent < 0).mean(), abs=0.05)
    with pytest.raises(InputError, match="lie elsewhere"):
        small_events[::-1].reset_index(drop=True).ppcausal.relabel(small_fit)
    with pytest.raises(InputError, match="not in the fit"):
        small_cells.reset_index().ppcausal.effects(small_fit)


def test_results_follow_a_change_of_crs_but_not_of_rows(small_events, small_cells):
    events, cells = lon_lat(small_events), lon_lat(small_cells)
    fit = events.ppcausal.fit(cells, **PERIOD, model=Poisson(), paths=1000)
    for frame, add in ((events, "relabel"), (cells, "effects")):
        moved = frame.to_crs(5070)
        assert getattr(moved.ppcausal, add)(fit).crs == 5070
        with pytest.raises(InputError, match="lie elsewhere"):
            getattr(moved[::-1].set_index(frame.index).ppcausal, add)(fit)


def test_an_event_on_a_border_has_one_cell():
    events = points([1.0, 6.2, 7.1, 8.4], [5, 10, 10, 0], [5, 10, 3, 20])
    fit = events.ppcausal.fit(
        grid(2), treatment_time=5, model=Poisson(), fixed={"mu_1": 1}, **QUICK
    )
    assert grid(2).ppcausal.effects(fit).n_obs.sum() == 3


def test_the_html_summary_escapes_names(small_events, small_cells):
    cells = small_cells.assign(**{"<b>": np.arange(16.0)})
    html = (
        small_events.ppcausal.fit(cells, **PERIOD, background=LogLinear(["<b>"]), **QUICK)
        .summary()
        ._repr_html_()
    )
    assert "_<b>" not in html and "b_&lt;b&gt;" in html


def test_a_plain_frame_must_name_its_cells(small_cells):
    with pytest.raises(InputError, match=r"no geometry.*cell='ward'"):
        pd.DataFrame({"ward": [1], "time": [2]}).ppcausal.fit(small_cells, treatment_time=1)


def test_cells_seeded_by_the_events_are_called_out(small_events):
    events = small_events[::4]
    cells = geocausal.cells_from_voronoi(events, shapely.box(0, 0, 40, 40))
    with pytest.warns(GeocausalWarning, match="Voronoi diagram of these very events"):
        events.ppcausal.fit(cells.assign(treated=cells.centroid.x > 20), **PERIOD, model=Poisson())


@pytest.fixture(scope="module")
def exact():
    """Simulated events with a mean lag of one day and a spatial standard deviation of 2.2."""
    truth = SMALL | {"beta_0": 1.0, "beta_1": 1.0, "alpha_1": 0.1}
    events = geocausal.simulate(grid(4), params=truth, **DATES)
    return events, fit_uniform(events, grid(4), **DATES, paths=50_000)


class TestCoarseData:
    @pytest.mark.parametrize("rounded", ["times", "places", "both"])
    def test_rounding_neither_collapses_the_kernel_nor_moves_the_effect(self, exact, rounded):
        events, reference = exact
        if rounded != "places":
            events = events.assign(time=events.time.dt.date)
        if rounded != "times":
            xy = events.get_coordinates() // 2 * 2 + 1
            events = events.set_geometry(gpd.points_from_xy(xy.x, xy.y))
        fit = fit_uniform(events, grid(4), **DATES, paths=50_000)
        assert abs(fit.daite().value - reference.daite().value) < reference.daite().se
        ratio = (fit.params.estimate / reference.params.estimate)[["alpha_0", "beta_0"]]
        assert ratio.between(0.7, 1.3).all()
        assert ("steps of 1 day." in repr(fit.summary())) == (rounded != "places")
        assert ("side up to 2." in " ".join(repr(fit.summary()).split())) == (rounded != "times")
        again = fit_uniform(events[::-1], grid(4), **DATES, paths=50_000)
        assert again.daite() == fit.daite()

    def test_events_dated_at_the_end_are_reported(self, exact):
        events = exact[0].assign(time=exact[0].time.dt.date)
        with pytest.warns(GeocausalWarning, match="Move the end on"):
            events.ppcausal.fit(grid(4), **DATES | {"end": "2021-05-01"}, model=Poisson())

    def test_steps_are_detected(self):
        t = np.sort(np.random.default_rng(0).uniform(0, 700, 900))

        def widths(times, clock=Clock(0.0)):  # noqa: B008
            return set(time_steps(np.array(times), clock, None)[0].round(3))

        assert widths(t) == widths([*t, *t[::9]]) == {0}
        assert widths(t // 7 * 7) == {7}
        assert widths(t // 0.1 * 0.1) == {0.1}
        assert widths([*t // 1, 33.5, 90.41]) == widths([*t[::2] // 1, *t[1::2]]) == {0, 1}
        assert widths([1.0, 5, 20], Clock(ORIGIN)) == {1}
        assert widths([0.0, 0, 28, 59], Clock(ORIGIN)) == {28, 31, 30}
        local = pd.Series(pd.date_range("2021-03-01", periods=60, tz="America/Chicago").repeat(2))
        assert widths(Clock(ORIGIN).elapsed(local), Clock(ORIGIN)) == {1, round(23 / 24, 3)}

    @pytest.mark.parametrize("step", ["W", "M"])
    def test_bounds_inside_a_step_invent_no_effect(self, step):
        params = {"mu_0": 200, "mu_1": 200}
        events = geocausal.simulate(
            grid(2), model=Poisson(), params=params, **DATES | {"end": "2021-06-01"}
        )
        cut = events.time.dt.tz_localize(None).dt.to_period(step).dt.start_time
        period = {"start": "2021-02-04", "treatment_time": "2021-03-01", "end": "2021-05-04"}
        fit = events.assign(time=cut).ppcausal.fit(grid(2), **period, model=Poisson(), paths=1000)
        assert ((fit.params.estimate - 200).abs() < 3 * fit.params.se).all()

    @pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")
    def test_geocoding_to_uneven_areas(self):
        seeds = 40 * np.random.default_rng(0).random((2, 45)) ** 2
        areas = geocausal.cells_from_voronoi(
            points(np.zeros(45), *seeds), shapely.box(0, 0, 40, 40)
        )
        areas["treated"] = np.arange(45) % 2
        events = geocausal.simulate(areas, model=Poisson(), params={"mu_0": 9, "mu_1": 9}, **PERIOD)
        events = events.set_geometry(areas.centroid[events.cell].array)

        def triggered(cells, **options):
            fit = fit_uniform(events, cells, **PERIOD, paths=20_000, **options)
            return 1 - events.ppcausal.relabel(fit).p_backgr.mean(), fit.daite()

        # Nothing triggers here. Where the areas are the cells, none is found. Where they are
        # unknown, the nearest-place tiles only resemble them, and some is.
        (known, effect), (unknown, other) = triggered(areas), triggered(grid(2, 20))
        assert known < 0.2 and unknown < triggered(grid(2, 20), space_resolution=1)[0] / 2
        assert effect.lower < 0 < effect.upper and other.lower < 0 < other.upper

    def test_ties_with_no_step_are_warned_of(self, small_events, small_cells):
        events = small_events.assign(
            time=small_events.time[::2].repeat(2)[: len(small_events)].array
        )
        with pytest.warns(GeocausalWarning, match="time_resolution"):
            events.ppcausal.fit(small_cells, **PERIOD, model=Poisson())


def lon_lat(frame, swap=False):
    matrix = [0, 0.01, 0.01, 0, 35, -97] if swap else [0.01, 0, 0, 0.01, -97, 35]
    return frame.set_geometry(frame.affine_transform(matrix), crs=4326)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda e, c: {"events": e[:0]}, "no events"),
        (lambda e, c: {"events": e.query("time < 30")}, "no events after treatment"),
        (lambda e, c: {"events": e.set_geometry(e.translate(500))}, "No events are left.*outside"),
        (lambda e, c: {"cells": c.assign(treated=False)}, "No cell is treated"),
        (
            lambda e, c: {"cells": c.assign(treated=True), "events": e.query("time > 30")},
            "Every cell",
        ),
        (lambda e, c: {"treatment_time": 200}, "outside the study's period"),
        (lambda e, c: {"treatment_time": -1}, "outside the study's period"),
        (lambda e, c: {"treatment_time": "2020-01-01"}, "times are numbers"),
        (lambda e, c: {"end": -5}, "must come after the start"),
        (lambda e, c: {"time": "tme"}, "Did you mean 'time'"),
        (lambda e, c: {"cells": c.drop(columns="treated")}, "assign_treatment"),
        (lambda e, c: {"cells": c.assign(treated=[None] + [True] * 15)}, "missing.*c0"),
        (lambda e, c: {"cells": e, "events": c}, "other way round"),
        (lambda e, c: {"time": "timestamp_utc"}, "Did you mean 'time'"),
        (lambda e, c: {"cells": e}, "must be polygons"),
        (lambda e, c: {"events": e.set_geometry(e.buffer(1))}, "must be single points"),
        (lambda e, c: {"events": lon_lat(e)}, "CRS"),
        (lambda e, c: {"events": lon_lat(e, swap=True), "cells": lon_lat(c)}, "swapped"),
        (lambda e, c: {"fixed": {"beta_0": -1}}, "beta_0 = -1, which is impossible"),
        (lambda e, c: {"initial": {"K00": 0.5}}, "Did you mean 'K_00'"),
        (lambda e, c: {"fixed": {"mu_0": np.nan}}, "finite"),
        (lambda e, c: {"model": ETAS()}, "no column 'mag'"),
        (lambda e, c: {"model": Hawkes}, "with the brackets"),
        (lambda e, c: {"method": "SME"}, "not known"),
        (lambda e, c: {"method": "oracle"}, "needs the true labels"),
        (
            lambda e, c: {"method": "oracle", "labels": "r", "events": e.assign(r=1)},
            "before treatment",
        ),
        (lambda e, c: {"options": {"rounds": 3}}, "Did you mean 'max_rounds'"),
        (lambda e, c: {"pre_period": "own"}, "pre_period"),
        (lambda e, c: {"seed": -1}, "seed"),
        (lambda e, c: {"background": KDE(), "start": 29.9}, "too few events before"),
        (lambda e, c: {"background": LogLinear(["k"]), "cells": c.assign(k=1)}, "constant"),
        (lambda e, c: {"background": LogLinear(exposure="treated")}, "exposure is zero"),
        (lambda e, c: {"background": LogLinear({"k": (c[:3], "treated")})}, "no value on 81%"),
    ],
)
def test_bad_input(small_events, small_cells, change, message):
    arguments = {"events": small_events, "cells": small_cells, **PERIOD}
    arguments |= change(small_events, small_cells)
    with pytest.raises(InputError, match=message):
        arguments.pop("events").ppcausal.fit(**arguments)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Hawkes(max_lag=-1),
        lambda: Hawkes(cross="yes"),
        lambda: ETAS(m0="big"),
        lambda: Poisson(dispersal=-2),
        lambda: KDE(0),
        lambda: points([1], [1], [1]).ppcausal.log_likelihood(grid(2), params=SMALL, method="sem"),
        lambda: KDE(floor=1),
        lambda: LogLinear(["a"], shared=["b"]),
        lambda: geocausal.simulate(grid(2), params={"mu_0": 1}, **PERIOD),
        lambda: geocausal.simulate(grid(2), params=SMALL, background=KDE(), **PERIOD),
    ],
)
def test_bad_specifications(make):
    with pytest.raises(InputError):
        make()


def test_simulated_families_are_consistent(small_events, small_cells):
    children = small_events[small_events.parent >= 0]
    parents = small_events.loc[children.parent]
    assert (children.label.to_numpy() == parents.label.to_numpy()).all()
    lags = children.time.to_numpy() - parents.time.to_numpy()
    assert lags[children.label == 0].mean() == pytest.approx(1 / 3, rel=0.15) and (lags > 0).all()
    roots = small_events[small_events.parent < 0]
    assert (roots.label == (small_cells.treated[roots.cell].to_numpy() & (roots.time > 30))).all()
    assert geocausal.simulate(small_cells[::-1], params=SMALL, **PERIOD).equals(small_events)
