from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import shapely
from geopandas import GeoDataFrame, GeoSeries
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import Point, box

from geocausal.errors import BudgetError, GeocausalWarning, InputError
from geocausal.study.geometry.cells import cells_from_grid, cells_from_polygons, cells_from_voronoi
from geocausal.study.geometry.partition import Partition

pytestmark = pytest.mark.filterwarnings("error")

LAKE_AND_ISLAND = (box(-99, 35, -97, 36) - Point(-98, 35.5).buffer(0.2)) | box(-96.5, 35, -96, 35.2)


@pytest.mark.parametrize("crs", [4326, 5070, 3857, 2267])
@pytest.mark.parametrize("kind", ["square", "hex", "voronoi", "polygons"])
def test_cells_fill_the_window_in_any_crs(crs, kind):
    window = GeoSeries([LAKE_AND_ISLAND], crs=4326).to_crs(crs)
    if kind == "voronoi":
        xy = np.random.default_rng(0).uniform((-99, 35), (-97, 36), (20, 2))
        cells = cells_from_voronoi(GeoSeries.from_xy(*xy.T, crs=4326), window)
    elif kind == "polygons":
        strips = GeoSeries([box(x, 30, x + 1, 40) for x in range(-101, -94)], crs=4326)
        cells = cells_from_polygons(GeoDataFrame(geometry=strips.to_crs(crs)), window=window)
    else:
        cells = cells_from_grid(window, size=25, shape=kind)
    assert cells.crs == crs
    assert cells.is_valid.all()
    partition = Partition.from_frame(cells)
    expected = partition.plane.project(window, "window")[0]
    assert (partition.window ^ expected).area < 2e-5 * expected.area
    assert sorted(len(part.interiors) for part in partition.window.geoms) == [0, 1]
    if kind in ("square", "hex"):
        whole = 625 if kind == "square" else 625 * np.sqrt(3) / 2
        assert partition.areas.max() == pytest.approx(whole, rel=1e-4)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.floats(0.7, 4), st.floats(0, 90), st.sampled_from(["square", "hex"]))
def test_a_grid_tiles_a_turned_window(size, angle, shape):
    window = shapely.affinity.rotate(box(0, 0, 10, 6) - box(2, 2, 4, 4), angle)
    partition = Partition.from_frame(cells_from_grid(window, size, shape=shape))
    assert partition.areas.sum() == pytest.approx(56)
    assert (partition.window ^ window).area < 1e-5


def test_a_grid_that_fits_has_no_hairline_cells():
    cells = cells_from_grid((0.1, 0.1, 0.4, 0.8), 0.1, max_cells=21)
    assert cells.area.to_numpy() == pytest.approx(np.full(21, 0.01))


def test_absurd_grids_are_refused_with_a_size_that_fits():
    for size in (1e-3, 1e-200):
        with pytest.raises(BudgetError, match="max_cells"):
            cells_from_grid((0, 0, 100, 100), size)
    with pytest.raises(BudgetError) as error:
        cells_from_grid((0, 0, 1000, 1e-3), 0.1, max_cells=100)
    size = float(str(error.value).split("Use size=")[1].split()[0])
    assert len(cells_from_grid((0, 0, 1000, 1e-3), size, max_cells=100)) <= 100
    assert len(cells_from_grid(box(0, 0, 1, 1) | box(9999, 9999, 1e4, 1e4), 1, max_cells=9)) == 2


@pytest.mark.parametrize(
    ("window", "options", "message"),
    [
        ((0, 0, 1, 1), {"size": -1}, "positive"),
        ((0, 0, 1, 1), {"size": np.nan}, "positive"),
        ((0, 0, 1, 1), {"size": 1, "shape": "hexes"}, "Did you mean 'hex'"),
        ((1, 0, 0, 1), {"size": 1}, "order"),
        ("Oklahoma", {"size": 1}, "GeoDataFrame"),
        (Point(0, 0), {"size": 1}, "Point"),
        (GeoSeries([]), {"size": 1}, "empty"),
    ],
)
def test_bad_grids(window, options, message):
    with pytest.raises(InputError, match=message):
        cells_from_grid(window, **options)


def test_a_size_in_metres_is_noticed():
    with pytest.warns(GeocausalWarning, match="kilometres"):
        cells_from_grid(GeoSeries([LAKE_AND_ISLAND], crs=4326), 20_000)


@pytest.mark.parametrize("layout", ["random", "lattice", "line", "one"])
def test_voronoi_cells_hold_the_places_nearest_their_seed(layout):
    rng = np.random.default_rng(0)
    turn = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])
    seeds = {
        "random": rng.uniform(-4, 4, (30, 2)),
        "lattice": np.mgrid[-2:3, -2:3].reshape(2, -1).T @ turn,
        "line": np.array([(-1.0, -1), (0, 0), (2, 2)]),
        "one": np.array([(1.0, 1)]),
    }[layout]
    wells = GeoDataFrame({"depth": seeds[:, 0]}, geometry=shapely.points(seeds))
    cells = cells_from_voronoi(wells, (-4, -4, 4, 4))
    assert cells["depth"].equals(wells["depth"])
    partition, xy = Partition.from_frame(cells), rng.uniform(-4, 4, (500, 2))
    nearest = np.linalg.norm(xy[:, None] - seeds, axis=2).argmin(axis=1)
    assert (partition.names[partition.locate(xy)] == nearest).all()


def test_seeds_without_a_cell_are_reported():
    points = [Point(1, 1), Point(1, 1), Point(3, 3), Point(90, 90), None]
    wells = GeoDataFrame({"well": list("abcde")}, geometry=points)
    with pytest.warns(GeocausalWarning) as caught:
        cells = cells_from_voronoi(wells, (0, 0, 4, 4), id="well")
    assert cells.area.to_dict() == pytest.approx({"a": 8, "c": 8})
    assert sorted(str(warning.message)[7:10] for warning in caught) == ["'b'", "'d'", "'e'"]


def test_one_id_over_several_polygons():
    shapes = [box(0, 0, 1, 1), box(1, 0, 2, 1), box(5, 0, 6, 1), box(0, 1, 1, 2)]
    table = {"name": list("zyzz"), "treated": [True, False, True, True], "people": [1, 2, 3, 4]}
    parts = GeoDataFrame(table, geometry=shapes)
    before = parts.copy()
    with pytest.warns(GeocausalWarning, match="disagree in columns 'people'"):
        cells = cells_from_polygons(parts, id="name")
    assert list(cells.area.items()) == [("z", 3), ("y", 1)]
    assert list(cells["treated"]) == [True, False]
    assert list(cells["people"].isna()) == [True, False]
    assert parts.equals(before)


def test_repairs_are_made_once():
    parts = GeoDataFrame(geometry=[box(-98, 35, -96.9999, 36), box(-97, 35, -96, 36)], crs=4326)
    with pytest.warns(GeocausalWarning, match="overlaps"):
        cells = cells_from_polygons(parts)
    assert Partition.from_frame(cells).notes == ()


def test_sound_polygons_come_back_untouched():
    counties = gpd.read_file(Path(__file__).parents[3] / "data/counties.gpkg")
    cells = cells_from_polygons(counties, id="NAME")
    assert list(cells.index) == list(counties["NAME"])
    assert list(cells.geometry) == list(counties.geometry)
    with pytest.raises(InputError, match="Did you mean 'NAME'"):
        cells_from_polygons(counties, id="name")
    with pytest.raises(InputError, match="missing in rows 0"):
        cells_from_polygons(counties.assign(NAME=counties["NAME"].shift()), id="NAME")


def test_a_window_cut_from_the_whole_world():
    tiles = [box(x, y, x + 30, y + 30) for x in range(-180, 180, 30) for y in range(-90, 90, 30)]
    cells = cells_from_polygons(GeoDataFrame(geometry=tiles, crs=4326), window=(-95, 33, -87, 37))
    expected = [(-95, 33, -90, 37), (-90, 33, -87, 37)]
    np.testing.assert_allclose(cells.bounds, expected, atol=1e-4)


def test_counties_simplified_one_by_one_are_mended():
    counties = gpd.read_file(Path(__file__).parents[3] / "data/counties.gpkg").to_crs(5070)
    with pytest.warns(GeocausalWarning, match="Sliver"):
        cells = cells_from_polygons(counties.set_geometry(counties.simplify(50)))
    # Only stubby gaps, which cannot be told from ponds, may remain.
    holes = [shapely.Polygon(ring) for ring in Partition.from_frame(cells).window.interiors]
    assert all(hole.length**2 / (4 * hole.area) <= 10 for hole in holes)
    assert cells.area.to_numpy() == pytest.approx(counties.area.to_numpy(), rel=0.002)
