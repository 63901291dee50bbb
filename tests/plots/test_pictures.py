"""Pictures show the fit's own numbers, and nothing in them collides."""

import html
import itertools
import json
import re
import warnings

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import dates

import geocausal
from geocausal import ETAS, KDE, Hawkes, InputError, LogLinear, Poisson
from geocausal.plots import canvas, maps

from studies import PERIOD, SMALL, SMALL_ETAS, grid, points

PICTURES = [
    ("counterfactual",),
    ("trend_bounds",),
    ("effects",),
    ("events",),
    ("spillover",),
    ("background", "space"),
    ("background", "time"),
    ("kernel",),
    ("kernel", "space"),
    ("cumulative",),
    ("trace",),
    ("rescaled_times",),
    ("cell_residuals",),
    ("super_thinned",),
]
OF_A_ROLL_OUT = [
    ("background",),
    ("background", "levels"),
    ("background", "curve"),
    ("counterfactual",),
    ("counterfactual", "calendar"),
    ("effects", "pct"),
    ("effects", "per_area"),
    ("spillover",),
    ("background", "time"),
    ("cumulative",),
    ("schedule",),
    ("event_study",),
    ("event_study", "cohort"),
    ("event_study", "period"),
    ("dose_response",),
    ("rescaled_times",),
    ("cell_residuals",),
    ("super_thinned",),
]
CROSSED = {**SMALL, "K_01": 0.1, "K_10": 0.1}
DATES = {"start": "2020-01-01", "treatment_time": "2020-02-01", "end": "2020-04-01"}
AWKWARD = "<b>a</b> & \"b\" 'c' $\\frac{ {{7*7}} `${x}` </script> Київ 東京"

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def fitted(cells, params, period=PERIOD, *, model=None, truth=None, **options):
    events = geocausal.simulate(cells, params=params, model=model, background=truth, **period)
    options = {"background": truth, "intervals": "model"} | options
    return events.ppcausal.fit(cells, model=model, paths=2**13, **period, **options)


@pytest.fixture(scope="module")
def shuffled():
    """Cells in no particular order, under a policy too weak to show in all of them."""
    cells = grid(4).sample(frac=1, random_state=0)
    cells["treated"] = cells.index.isin(["c0", "c1", "c4", "c9"])
    return fitted(cells, {**SMALL, "mu_1": 6.0, "K_11": 0.5})


@pytest.fixture(scope="module")
def quakes():
    """ETAS with a KDE, in degrees, with dates and an awkward name."""
    cells = grid(3, 0.2).set_crs(4326).rename(index={"c0": AWKWARD})
    cells.geometry = cells.translate(10, 60)
    return fitted(cells, SMALL_ETAS, DATES, model=ETAS(), background=KDE(3), method="naive")


@pytest.fixture(scope="module")
def strip():
    """Poisson with a trend, in two tall cells, one of which has a hole."""
    holed = shapely.box(0, 0, 10, 60).difference(shapely.box(3, 20, 7, 40))
    cells = gpd.GeoDataFrame({"treated": [1, 0]}, geometry=[holed, shapely.box(0, 60, 10, 90)])
    params = {"mu_0": 4, "mu_1": 8, "b_trend": 0.01}
    return fitted(cells, params, model=Poisson(), truth=LogLinear(trend=True))


@pytest.fixture(scope="module")
def waves():
    """A roll-out with an end, doses and displacement, on uneven cells with a hot spot."""
    cells = grid(4).drop(columns="treated").assign(people=np.arange(16) % 5 + 1.0)
    cells["began"] = pd.Series({"c0": 30, "c5": 30, "c10": 50, "c3": 50, "c12": 70, "c15": 70})
    cells["ended"] = pd.Series({"c0": 80})
    cells["hours"] = pd.Series({"c0": 1, "c5": 4, "c10": 2, "c3": 3, "c12": 1, "c15": 4})
    design = {"start": 0, "end": 100, "treatment_time": "began", "treatment_end": "ended"}
    design |= {"dose": "hours", "displacement": True, "model": Hawkes(triggering="shared")}
    params = {"mu_0": 16, "mu_1": 8, "K_00": 0.3, "alpha_0": 0.3, "beta_0": 3}
    params |= {"dose": -0.2, "displacement": 0.2}
    events = geocausal.simulate(
        cells, params=params, background=LogLinear(exposure="people"), **design
    )
    rng = np.random.default_rng(0)
    spot = points(rng.uniform(0, 100, 150), *rng.normal([[35], [15]], 0.4, (2, 150)))
    return pd.concat([events, spot], ignore_index=True).ppcausal.fit(cells, paths=2**13, **design)


def layer(ax, gid):
    (found,) = ax.findobj(lambda artist: artist.get_gid() == gid)
    return found


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label() == label)
    return found.get_data()


def names_under(collection, cells):
    """Name the cell in which each shape of a layer lies."""
    centres = [shapely.Polygon(path.vertices).centroid for path in collection.get_paths()]
    return [cells.index[cells.contains(centre)][0] for centre in centres]


def words(ax):
    legend = ax.get_legend()
    texts = [*ax.texts, *([legend.get_title(), *legend.get_texts()] if legend else [])]
    return " ".join(text.get_text().replace("\n", " ") for text in texts)


def assert_tidy(figure):
    figure.draw_without_rendering()
    boxes = {}
    for k, ax in enumerate(figure.axes):
        parts = {"title": ax.title, "legend": ax.get_legend()} | dict(enumerate(ax.texts))
        if ax.axison:
            parts |= {"x": ax.xaxis, "y": ax.yaxis}
        for name, part in parts.items():
            box = part and part.get_tightbbox()
            if box is not None and box.width > 1 and box.height > 1:
                boxes[k, name] = box
    page = figure.bbox.padded(1)
    for name, box in boxes.items():
        assert page.contains(*box.p0) and page.contains(*box.p1), f"{name} is cut off"
    for (a, first), (b, second) in itertools.combinations(boxes.items(), 2):
        assert {a[1], b[1]} == {"x", "y"} or not first.overlaps(second), f"{a} overlaps {b}"


@pytest.mark.parametrize(
    ("study", "picture"),
    [
        *itertools.product(["quakes"], PICTURES),
        *itertools.product(["strip"], PICTURES[:9]),
        *itertools.product(["waves"], OF_A_ROLL_OUT),
        ("quakes", ("schedule",)),
        ("quakes", ("event_study", "cohort")),
    ],
    ids=lambda part: part if isinstance(part, str) else "-".join(part),
)
def test_nothing_overlaps_or_is_cut_off(request, study, picture):
    ax = getattr(request.getfixturevalue(study).plot, picture[0])(*picture[1:])
    assert ax.get_title()
    assert_tidy(ax.figure)


@pytest.mark.parametrize(
    ("model", "params", "options"),
    [
        (Hawkes(cross="local"), CROSSED, {"fixed": CROSSED}),
        (Poisson(dispersal=2.0), {"mu_0": 5, "mu_1": 2}, {"pre_period": "own_rate"}),
    ],
    ids=["local", "dispersal"],
)
def test_pictures_use_the_given_axes(model, params, options):
    fit = fitted(grid(2), params, model=model, method="naive", **options)
    for name, *arguments in PICTURES:
        _, ax = plt.subplots()
        assert getattr(fit.plot, name)(*arguments, ax=ax) is ax
        assert len(plt.get_fignums()) == 1
        assert ax.has_data() or "no triggering kernel" in words(ax)
        plt.close()


def test_a_loaded_fit_draws_the_same_pixels(quakes, tmp_path):
    def pixels(fit, name, *arguments):
        figure = plt.figure(dpi=40)
        getattr(fit.plot, name)(*arguments, ax=figure.subplots())
        figure.canvas.draw()
        image = np.array(figure.canvas.buffer_rgba())
        plt.close()
        return image

    quakes.to_file(tmp_path / "fit.gpkg")
    loaded = geocausal.load(tmp_path / "fit.gpkg")
    for picture in PICTURES:
        assert np.array_equal(pixels(quakes, *picture), pixels(loaded, *picture)), picture


def test_the_effect_map_shows_each_cells_own_effect(shuffled):
    cells = shuffled.state.study.cells.ppcausal.effects(shuffled)
    ax = shuffled.plot()
    values = layer(ax, "values")
    assert np.allclose(values.get_array(), cells["effect"][names_under(values, cells)])
    assert values.norm.vmax == -values.norm.vmin == cells["effect"].abs().max()
    unsure = cells.index[(cells["effect_lo"] < 0) & (cells["effect_hi"] > 0)]
    assert 0 < len(unsure) < len(cells)
    assert set(names_under(layer(ax, "uncertain"), cells)) == set(unsure)


def test_adjoining_treated_cells_share_an_outline(shuffled):
    outlines = layer(shuffled.plot(), "treated").get_paths()
    areas = sorted(shapely.Polygon(path.vertices).area for path in outlines)
    assert areas == pytest.approx([100, 300], rel=0.1)
    inside = shapely.union_all([shapely.Polygon(path.vertices) for path in outlines])
    cells = shuffled.state.study.cells
    assert set(cells.index[cells.centroid.within(inside)]) == {"c0", "c1", "c4", "c9"}


def test_the_map_per_area_has_true_areas_and_names_its_unit(quakes):
    cells = quakes.state.study.cells.ppcausal.effects(quakes)
    km2 = cells.to_crs(6933).area / 1e6
    np.testing.assert_allclose(cells["per_area"], cells["effect"] / km2, rtol=0.002)
    ax = quakes.plot.effects("per_area")
    assert np.allclose(np.sort(layer(ax, "values").get_array()), np.sort(cells["per_area"]))
    assert ax.figure.axes[1].get_ylabel().endswith("per km²")


def test_residuals_lie_on_their_own_cells(shuffled):
    values = layer(shuffled.plot.cell_residuals(period="after"), "values")
    table = shuffled.checks.cell_residuals(period="after").table
    names = names_under(values, shuffled.state.study.cells)
    assert np.allclose(values.get_array(), table["residual"][names])


def test_maps_have_true_shapes_and_a_true_scale(quakes):
    ax = quakes.plot()
    width, height = np.ptp(layer(ax, "window").get_paths()[0].vertices, axis=0)
    assert ax.get_aspect() == 1
    assert height == pytest.approx(0.6 * 111.4, rel=0.01)
    assert width == pytest.approx(0.6 * 55.8, rel=0.01)  # A degree of longitude at 60° north.
    assert f"{np.ptp(layer(ax, 'scale').get_xdata()):g} km" in words(ax)


def test_events_carry_their_probabilities(shuffled):
    events = shuffled.state.study.events.ppcausal.relabel(shuffled).query("time > 30")
    for column in ("p_treated", "p_backgr"):
        dots = layer(shuffled.plot.events(column), "points")
        assert np.allclose(dots.get_offsets(), events.get_coordinates())
        assert np.allclose(dots.get_array(), events[column])


def test_many_events_are_thinned_and_the_legend_says_so(shuffled, monkeypatch):
    monkeypatch.setattr(maps, "_MOST_POINTS", 100)
    ax = shuffled.plot.events()
    assert len(layer(ax, "points").get_offsets()) == 100
    assert f"100 of {shuffled.state.study.observed_counts.sum():,} events" in words(ax)


def test_arrows_are_the_largest_flows_from_treated_cells(shuffled):
    flows = shuffled.spillover().query("treated")
    ax = shuffled.plot.spillover(n=3)
    centres = shuffled.state.study.cells.centroid.get_coordinates()
    expected = [centres.loc[[f.source, f.target]] for f in flows.head(3).itertuples()]
    assert np.allclose([arrow._posA_posB for arrow in ax.patches], expected)
    assert f"{flows['effect'].abs().head(3).sum() / flows['effect'].abs().sum():.0%}" in words(ax)


def test_poisson_pictures_say_what_the_model_lacks(strip):
    assert "no triggering kernel" in words(strip.plot.kernel())
    assert "No spillover" in words(strip.plot.spillover())


def test_the_background_map_integrates_to_the_rate_in_time(quakes, strip, waves):
    for fit in (quakes, strip, waves):
        (image,) = fit.plot.background("space").images
        west, east, south, north = image.get_extent()
        rate = image.get_array()
        total = rate.sum() * (east - west) * (north - south) / rate.size
        _, in_time = line(fit.plot.background("time"), "With the policy")
        assert total == pytest.approx(np.mean(in_time), rel=0.01)


def test_the_background_map_shows_a_hot_spot(waves):
    (image,) = waves.plot.background("space").images
    west, east, south, north = image.get_extent()
    rate = image.get_array()
    row, column = np.divide(np.unravel_index(rate.argmax(), rate.shape), rate.shape)
    peak = west + column * (east - west), south + row * (north - south)
    assert peak == pytest.approx((35, 15), abs=0.5)


def test_a_roll_out_has_its_dates_marked_and_its_counts_drawn(waves):
    ax = waves.plot.cumulative()
    assert list(layer(ax, "starts").get_xdata()) == [30, 50, 70]
    assert list(layer(ax, "ends").get_xdata()) == [80]
    t, value = line(ax, "Expected with the policy")
    assert value[12] == pytest.approx(waves.expected_count(period=(None, t[12])).value, rel=0.02)
    assert "Treated at some time" in words(waves.plot())


def test_the_map_in_per_cent_shows_each_cells_own(waves):
    cells = waves.state.study.cells.ppcausal.effects(waves)
    ax = waves.plot("pct")
    values = layer(ax, "values")
    assert np.allclose(values.get_array(), cells["pct"][names_under(values, cells)])
    unsure = cells.index[(cells["pct_lo"] < 0) & (cells["pct_hi"] > 0)]
    assert set(names_under(layer(ax, "uncertain"), cells)) == set(unsure)


def test_a_flexible_background_is_drawn_as_its_levels_and_its_curve(waves):
    ax = waves.plot.background()
    values = layer(ax, "values")
    levels = waves.levels["level"][names_under(values, waves.state.study.cells)]
    assert np.allclose(values.get_array(), levels)
    assert values.norm(1.0) == pytest.approx(0.5)
    beside, curve = ax.figure.axes[1], waves.curve
    t, level = line(beside, "Common to all cells")
    assert np.allclose([t[::2], t[1::2], level[::2]], curve[["start", "end", "level"]].T)
    band = beside.collections[0].get_paths()[0].vertices[:, 1]
    assert np.allclose(np.unique(band), np.unique(curve[["lower", "upper"]]))


def test_the_schedule_colours_each_cell_by_its_start(waves):
    ax, cells = waves.plot.schedule(), waves.state.study.cells
    values = layer(ax, "values")
    dates = [float(label.get_text()) for label in values.colorbar.ax.get_yticklabels()]
    drawn = [np.nan if k is np.ma.masked else dates[k] for k in values.get_array()]
    assert np.array_equal(drawn, cells["began"][names_under(values, cells)], equal_nan=True)


def test_the_event_study_shows_its_table_and_the_test_of_earlier_trends(waves):
    ax, table = waves.plot.event_study(), waves.event_study()
    for label, rows in (
        ("Before the start", table["end"] <= 0),
        ("Under treatment", table["end"] > 0),
    ):
        own = table[rows]
        assert np.allclose(line(ax, label), [(own["start"] + own["end"]) / 2, own["pct"]])
        assert np.allclose(
            np.array(layer(ax, label).get_segments())[..., 1], own[["pct_lo", "pct_hi"]]
        )
    assert f"p = {table.attrs['pre_trend_p']:.2g}" in words(ax)
    assert list(line(waves.plot.event_study("cohort"), "Under treatment")[0]) == [30, 50, 70]


def test_the_dose_response_shows_its_table_and_the_doses_given(waves):
    ax, table = waves.plot.dose_response([3, 1]), waves.dose_response([1, 3])
    assert np.allclose(line(ax, "Had all got this dose"), [[1, 3], table["pct"]])
    assert list(line(ax, "Doses given")[0]) == [1, 2, 3, 4]
    assert ax.get_xlabel() == "Dose (hours)"


def test_shared_triggering_has_one_kernel(waves):
    assert [curve.get_label() for curve in waves.plot.kernel().lines] == ["Any event"]


def test_the_background_over_time_follows_the_trend(strip):
    t, rate = line(strip.plot.background("time"), "Without it")
    estimate = strip.params["estimate"]
    assert np.allclose(rate, estimate["mu_0"] * np.exp(estimate["b_trend"] * (t - 30)))


def test_hawkes_kernels_match_their_formulas(shuffled):
    p = shuffled.params["estimate"]
    t, height = line(shuffled.plot.kernel(), "Treated event")
    assert np.allclose(height, p.K_11 * p.beta_1 * np.exp(-p.beta_1 * t), rtol=2e-3)
    r, height = line(shuffled.plot.kernel("space"), "Control event")
    assert np.allclose(height, p.K_00 * p.alpha_0 / np.pi * np.exp(-p.alpha_0 * r**2), rtol=2e-3)


@pytest.mark.parametrize("intervals", ["model", "robust"])
def test_a_kernels_band_is_its_parameters_interval(intervals):
    fixed = {name: value for name, value in SMALL.items() if name != "K_00"}
    fit = fitted(grid(2), SMALL, fixed=fixed, method="naive", intervals=intervals)
    ax = fit.plot.kernel()
    (band,) = ax.collections  # The treated kernel is fixed, and has none.
    x, y = band.get_paths()[0].vertices.T
    estimate, se, lower, upper = fit.params.loc["K_00"]
    ends = y[x == 0] * estimate / line(ax, "Control event")[1][0]
    assert [ends.min(), ends.max()] == pytest.approx([lower, upper], abs=0.4 * se)


def test_the_etas_kernel_holds_the_mean_number_of_children(quakes):
    t, height = line(quakes.plot.kernel(), "Control event")
    children = quakes.checks.branching_matrix().loc["control", "control"]
    assert np.trapezoid(height, t) + t[0] * height[0] == pytest.approx(children, rel=0.02)


def test_cumulative_counts_agree_with_the_estimands(small_fit, small_events):
    ax = small_fit.plot.cumulative()
    assert line(ax, "Observed")[1][-1] == (small_events["time"] > 30).sum()
    assert "95% intervals of the expected count" in words(ax)
    labels = {"observed": "Expected with the policy", "none": "Expected without it"}
    for (z, label), band in zip(labels.items(), ax.collections[:2], strict=True):
        (t, value), (x, y) = line(ax, label), band.get_paths()[0].vertices.T
        for k, tolerance in ((4, 0.02), (-1, 1e-9)):
            e = small_fit.expected_count(z, period=(None, t[k]))
            drawn = [value[k], y[x == t[k]].min(), y[x == t[k]].max()]
            assert drawn == pytest.approx([e.value, e.lower, e.upper], rel=tolerance)


def test_dates_are_drawn_in_the_studys_zone():
    period = {name: pd.Timestamp(day, tz="Asia/Tokyo") for name, day in DATES.items()}
    fit = fitted(grid(2), {"mu_0": 3, "mu_1": 2}, period, model=Poisson())
    ax = fit.plot.cumulative()
    assert ax.get_xlim()[0] == dates.date2num(np.datetime64("2020-02-01"))
    assert "Asia/Tokyo" in ax.get_xlabel()


def test_the_bootstrap_picture_shows_its_draws_and_interval(strip, shuffled):
    refits = strip.bootstrap(12, n_jobs=1)
    ax, effect = strip.plot.bootstrap(refits, "all"), refits.daite("all")
    assert sum(bar.get_height() for bar in ax.patches) == 12
    marks = [mark.get_xdata()[0] for mark in ax.lines[:3]]
    assert marks == pytest.approx([effect.value, effect.lower, effect.upper])
    assert_tidy(ax.figure)
    assert strip.plot(bootstrap=refits).has_data()
    with pytest.raises(InputError, match="another fit"):
        shuffled.plot.bootstrap(refits)


def test_waits_leave_the_band_under_a_wrong_model(small_fit, small_events, small_cells):
    def support(fit):
        ax = fit.plot.rescaled_times()
        return np.abs(ax.lines[0].get_ydata()).max() / (ax.patches[0].get_height() / 2)

    poisson = small_events.ppcausal.fit(small_cells, model=Poisson(), background=None, **PERIOD)
    assert support(poisson) > 1
    assert (support(small_fit) > 1) == (small_fit.checks.rescaled_times().pvalue < 0.05)


def test_a_covariates_name_is_drawn_as_text():
    name = "$\\frac{$ доход ⌖"  # The last sign is not in matplotlib's default font.
    cells = grid(2).assign(**{name: [0.0, 1.0, 3.0, 2.0]})
    params = {"mu_0": 3, "mu_1": 2, f"b_{name}": 0.2}
    fit = fitted(cells, params, model=Poisson(), truth=LogLinear([name]))
    ax = fit.plot.trace(f"b_{name}")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ax.figure.canvas.draw()
    assert ax.get_ylabel() == f"b_{name}"
    assert np.array_equal(line(ax, "By round")[1], fit.checks.trace()[f"b_{name}"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plot: plot("efect"), "Did you mean 'effect'"),
        (lambda plot: plot.background("curve"), "Only a flexible background"),
        (lambda plot: plot.event_study("wave"), "cohort"),
        (lambda plot: plot.dose_response(), "no doses"),
        (lambda plot: plot.events("label"), "p_treated"),
        (lambda plot: plot.kernel("distance"), "over='distance' is not known"),
        (lambda plot: plot.trace("mu0"), "Did you mean 'mu_0'"),
        (lambda plot: plot.spillover(n=0), "number of arrows"),
        (lambda plot: plot.bootstrap(200), r"fit\.bootstrap\(\)"),
        (lambda plot: plot(ax=np.empty(2)), "one matplotlib Axes"),
    ],
)
def test_bad_arguments_are_explained_and_leave_no_figure(strip, call, message):
    with pytest.raises(InputError, match=message):
        call(strip.plot)
    assert not plt.get_fignums()


@given(st.integers(0, 5000), st.integers(2, 100))
def test_thinning_keeps_distinct_rows_and_both_ends(count, most):
    rows = canvas.thinned(count, most)
    assert len(set(rows)) == len(rows) == min(count, most)
    assert not count or (rows[0], rows[-1]) == (0, count - 1)


def features(web_map):
    page = web_map.get_root().render()
    (data,) = re.findall(r"geo_json_\w+_add\((\{.*\})\);", page)
    return page, gpd.GeoDataFrame.from_features(json.loads(data))


def test_the_interactive_map_keeps_names_as_text(quakes):
    pytest.importorskip("folium")
    _, cells = features(quakes.plot.explore())
    assert np.allclose(cells.total_bounds, [10, 60, 10.6, 60.6], atol=1e-3)
    assert not cells["Cell"].str.contains("[<>{}`\"']").any()
    effects = quakes.state.study.cells.ppcausal.effects(quakes)
    shown = cells.set_index(cells["Cell"].map(html.unescape)).loc[effects.index]
    numbers = shown["Effect of the policy on each cell"].str.replace("−", "-").astype(float)
    assert np.allclose(numbers, effects["effect"], rtol=1e-3)


def test_the_interactive_map_has_no_tiles_without_a_crs(strip):
    pytest.importorskip("folium")
    page, cells = features(strip.plot.explore("spill_out"))
    assert len(cells) == 2
    assert "L.CRS.Simple" in page
    assert "tileLayer" not in page


def test_the_interactive_map_names_its_extra(strip, monkeypatch):
    monkeypatch.setattr(maps, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"pip install folium"):
        strip.plot.explore()
