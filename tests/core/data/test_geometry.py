"""Kernel mass in polygons, point location and the search for pairs."""

import re

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from geocausal import BudgetError, Hawkes
from geocausal.core.data.edge_correction import EdgeTable
from geocausal.core.likelihood.pairs import Pairs
from geocausal.core.models import Support
from geocausal.core.numerics.decay import Exponential, PowerLaw, draw_between, height
from geocausal.core.numerics.derivatives import Factor
from geocausal.study.surface import as_shapes

from studies import PERIOD, fit_uniform

BOXES = {(0, 0, 10, 10): 1, (2, 2, 5, 6): -1, (3, 3, 4, 4): 1, (11, 0, 13, 3): 1}
HOLED = shapely.union_all(
    [
        shapely.box(0, 0, 10, 10) - shapely.box(2, 2, 5, 6),
        shapely.box(3, 3, 4, 4),
        shapely.box(11, 0, 13, 3),
    ]
)
# Inside, in the hole, on the island, outside, on an edge, at two corners, and very near an edge.
PLACES = np.array(
    [[7, 7], [4.5, 5], [3.5, 3.5], [10.5, 1], [0, 5], [0, 0], [5, 6], [1e-7, 3], [-1e-3, 3.0]]
)


def mass(polygon, xy, radius, decay):
    return EdgeTable.build(as_shapes(np.array([polygon])), xy, radius).mass(decay).value


def mass_by_rings(polygon, place, radius, decay):
    """Weigh the share of each of many circles that lies in the polygon."""
    radii = np.sqrt(draw_between(decay, 0.0, radius**2, (np.arange(4000) + 0.5) / 4000))
    turns = (np.arange(400) + np.arange(4000)[:, None] * 0.6180339887 % 1) / 400
    offsets = radii[:, None] * np.exp(2j * np.pi * turns)
    shapely.prepare(polygon)
    return shapely.contains_xy(polygon, place[0] + offsets.real, place[1] + offsets.imag).mean()


@settings(max_examples=25)
@given(st.floats(-2.5, 1.5), st.floats(0, 360))
def test_gaussian_mass_with_holes_and_islands(log_sigma, angle):
    sigma, (x, y) = 10**log_sigma, PLACES.T
    cdf = stats.norm(0, sigma).cdf
    exact = sum(
        sign * (cdf(east - x) - cdf(west - x)) * (cdf(north - y) - cdf(south - y))
        for (west, south, east, north), sign in BOXES.items()
    )
    polygon, places = (
        shapely.affinity.rotate(shape, angle, (0, 0))
        for shape in (HOLED, shapely.multipoints(PLACES))
    )
    found = mass(
        polygon, shapely.get_coordinates(places), 8 * sigma, Exponential(Factor(0.5 / sigma**2))
    )
    np.testing.assert_allclose(found, exact, atol=2e-5)


@settings(max_examples=15)
@given(st.floats(1.5, 8), st.floats(1, 2))
def test_a_wider_table_serves_a_kernel_that_has_died_out_at_its_cut(radius, spare):
    decay = Exponential(Factor(7 / radius**2))
    wider = EdgeTable.build(as_shapes(np.array([HOLED])), PLACES, spare * radius)
    exact = mass(HOLED, PLACES, radius, decay)
    np.testing.assert_allclose(wider.cut(radius).mass(decay).value, exact, atol=np.exp(-7) / 5)


@pytest.mark.parametrize(
    ("scale", "power", "radius"), [(0.05, 1.3, 6), (2.0, 0.7, 4), (1.0, 1.0, 40)]
)
def test_truncated_power_law_mass(scale, power, radius):
    decay = PowerLaw(Factor(scale), Factor(power))
    exact = [mass_by_rings(HOLED, place, radius, decay) for place in PLACES[:4]]
    np.testing.assert_allclose(mass(HOLED, PLACES[:4], radius, decay), exact, atol=1e-4)


def test_mass_inside_a_jagged_boundary_of_many_vertices():
    turn = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    radius = 10 + np.sin(7 * turn) + 0.05 * np.random.default_rng(0).normal(size=len(turn))
    polygon = shapely.Polygon(np.column_stack([radius * np.cos(turn), radius * np.sin(turn)]))
    # From the centre of a star-shaped polygon, the mass is the mean of F(radius) over angles.
    fine = np.linspace(0, 1, 41)[:, None]
    corners = np.array(polygon.exterior.coords) @ [1, 1j]
    path = (corners[:-1] * (1 - fine) + corners[1:] * fine).T.ravel()
    exact = np.trapezoid(1 - np.exp(-0.01 * np.abs(path) ** 2), np.unwrap(np.angle(path))) / (
        2 * np.pi
    )
    found = mass(polygon, np.zeros((1, 2)), 100.0, Exponential(Factor(0.01)))
    assert found[0] == pytest.approx(exact, abs=2e-5)


@given(st.floats(0.05, 5), st.floats(-3, 1), st.floats(-2, 2))
def test_power_law_integral_and_its_inverse(power, log_scale, log_x):
    decay, x = PowerLaw(Factor(10**log_scale), Factor(power)), 10 ** (log_scale + log_x)
    exact = integrate.quad(lambda u: height((decay, u)).value, 0, x)[0]
    assert decay.integral(x).value == pytest.approx(exact, rel=1e-6)
    assert decay.invert(decay.integral(x).value) == pytest.approx(x, rel=1e-6)


@settings(max_examples=15)
@given(st.integers(0, 1000))
def test_locating_agrees_with_shapely(seed):
    rng = np.random.default_rng(seed)
    diagram = shapely.voronoi_polygons(shapely.multipoints(rng.uniform(0, 10, (20, 2))))
    polygons = shapely.intersection(shapely.get_parts(diagram), HOLED)
    polygons = polygons[shapely.area(polygons) > 0]
    xy = rng.uniform(-1, 14, (3000, 2))
    expected = np.full(len(xy), -1)
    for k, polygon in enumerate(polygons):
        expected[shapely.contains_xy(polygon, *xy.T)] = k
    np.testing.assert_array_equal(as_shapes(polygons).locate(xy), expected)


@settings(max_examples=10)
@given(st.floats(0.01, 200), st.floats(0.01, 100))
def test_pairs_are_those_of_a_full_search(small_fit, lag, distance):
    catalogue = small_fit.state.study.catalogue.take(slice(500))
    pairs = Pairs.find(catalogue, Support(lag, distance))
    lags = catalogue.t[:, None] - catalogue.t
    squares = ((catalogue.xy[:, None] - catalogue.xy) ** 2).sum(axis=2)
    child, parent = np.nonzero(((lags > 0) & (lags <= lag) & (squares <= distance**2))[:, ::-1])
    np.testing.assert_array_equal(pairs.parent, 499 - parent)
    np.testing.assert_array_equal(np.diff(pairs.first), np.bincount(child, minlength=500))


def test_too_many_pairs_are_refused_with_truncations_that_fit(small_events, small_cells):
    def fit(**truncation):
        model = Hawkes(**{"max_lag": 50, "max_distance": 30} | truncation)
        return fit_uniform(
            small_events, small_cells, **PERIOD, model=model, method="naive", max_pairs=50_000
        )

    with pytest.raises(BudgetError, match="budget is 50,000") as refusal:
        fit()
    lag, distance = re.search(
        r"model max_lag=(\S+) or max_distance=(\S+),", str(refusal.value)
    ).groups()
    assert fit(max_lag=float(lag)).converged
    assert fit(max_distance=float(distance)).converged
