import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
from geopandas import GeoDataFrame, GeoSeries
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import Point, Polygon, box

from geocausal.errors import GeocausalWarning, InputError
from geocausal.study.geometry.cells import cells_from_grid, cells_from_voronoi
from geocausal.study.geometry.partition import Partition

pytestmark = pytest.mark.filterwarnings("error")


def frame(*shapes, crs=None):
    names = [chr(ord("a") + i) for i in range(len(shapes))]
    return GeoDataFrame(geometry=list(shapes), index=names, crs=crs)


def squares(n, shrink=0.0):
    return frame(*[box(x, y, x + 1 - shrink, y + 1 - shrink) for x in range(n) for y in range(n)])


def named_neighbours(partition):
    i, j = partition.neighbours()
    return {a + b for a, b in zip(partition.names[i], partition.names[j], strict=True)}


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.permutations(range(9)))
def test_nothing_depends_on_row_order(order):
    cells = squares(3)
    first, second = Partition.from_frame(cells), Partition.from_frame(cells.iloc[order])
    assert first.names.equals(second.names)
    assert list(second.to_rows(second.names)) == list(cells.index[order])
    xy = np.mgrid[0:3.5:0.5, 0:3.5:0.5].reshape(2, -1).T
    cell = second.locate(xy)
    assert (cell == first.locate(xy)).all()
    assert (cell >= 0).all()
    assert shapely.intersects_xy(second.polygons[cell], xy).all()


def test_holes_islands_and_points_outside():
    ring = box(0, 0, 9, 9) - box(2, 2, 7, 7)
    partition = Partition.from_frame(frame(ring | box(20, 0, 21, 1), box(4, 4, 5, 5)))
    cell = partition.locate([(1, 1), (20.5, 1), (4, 4), (3, 3), (np.nan, 1), (np.inf, 1)])
    assert list(partition.names[cell[:3]]) == ["a", "a", "b"]
    assert list(cell[3:]) == [-1, -1, -1]
    assert partition.window.area == 58
    assert named_neighbours(partition) == set()


def test_events_on_a_curved_outer_border_are_inside():
    partition = Partition.from_frame(frame(box(-103, 33, -94, 37), crs=4326))
    lon = np.linspace(-103, -94, 200)
    for lat, inside in [(33, True), (37, True), (32.9999, False), (37.0001, False)]:
        _, cell = partition.locate_events(GeoSeries.from_xy(lon, np.full(200, lat), crs=4326))
        assert ((cell == 0) == inside).all()


@pytest.mark.parametrize("crs", [None, 4326, 3857, 5070])
def test_t_junctions_are_harmless(crs):
    bricks = frame(box(0, 40, 3, 41), box(0, 41, 1.1, 42), box(1.1, 41, 3, 42), box(3, 42, 4, 43))
    if crs in (3857, 5070):
        bricks.geometry = bricks.scale(5e4, 5e4, origin=(0, 0))
    partition = Partition.from_frame(bricks.set_crs(crs) if crs else bricks)
    assert named_neighbours(partition) == {"ab", "ba", "ac", "ca", "bc", "cb"}
    assert [len(part.interiors) for part in partition.window.geoms] == [0, 0]


def test_a_cell_split_at_the_antimeridian_is_whole():
    cells = frame(box(179, 50, 180, 51) | box(-180, 50, -179, 51), crs=4326)
    assert Partition.from_frame(cells).window.geom_type == "Polygon"


def test_invalid_rings_are_repaired():
    bow_tie = Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    with pytest.warns(GeocausalWarning, match="Invalid rings.*'b'"):
        partition = Partition.from_frame(frame(box(2, 0, 3, 2), bow_tie))
    assert list(partition.to_rows(partition.areas)) == [2, 2]
    assert len(partition.notes) == 1


@pytest.mark.parametrize("shrink", [1e-3, 1e-6, -1e-3, -1e-6])
def test_slivers_are_repaired(shrink):
    with pytest.warns(GeocausalWarning, match="gaps" if shrink > 0 else "overlaps"):
        partition = Partition.from_frame(squares(3, shrink))
    assert partition.window.geom_type == "Polygon"
    assert not partition.window.interiors
    assert partition.areas.sum() == pytest.approx(partition.window.area)
    assert partition.areas == pytest.approx(1, abs=3 * abs(shrink))
    assert named_neighbours(partition) == named_neighbours(Partition.from_frame(squares(3)))


def test_real_gaps_and_small_holes_stay():
    assert len(Partition.from_frame(squares(2, 0.05)).window.geoms) == 4
    ponds = Point(1, 0.5).buffer(1e-3) | box(0.2, 0.5, 0.8, 0.5001)
    partition = Partition.from_frame(frame(box(0, 0, 1, 1) - ponds, box(1, 0, 2, 1.5) - ponds))
    assert len(partition.window.interiors) == 2


@pytest.mark.parametrize("other", [box(0.9, 0, 2, 1), box(0, 0, 1, 1), box(0.5, 0.5, 0.501, 0.501)])
def test_real_overlaps_are_refused(other):
    with pytest.raises(InputError, match=r"overlap.*('a', 'c'|'c', 'a')"):
        Partition.from_frame(frame(box(0, 0, 1, 1), box(5, 5, 6, 6), other))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (frame(), "no cells"),
        (pd.DataFrame({"a": [1]}), "GeoDataFrame"),
        (frame(box(0, 0, 1, 1), Point(3, 3)), "polygons.*'b'.*Point"),
        (frame(box(0, 0, 1, 1), None), "missing.*'b'"),
        (frame(box(0, 0, 1, 1), box(2, 2, 2, 3)), "'b' have no area"),
        (squares(2).set_axis(list("aabc")), r"cells_from_polygons\(frame, id="),
    ],
)
def test_bad_cells(cells, message):
    with pytest.raises(InputError, match=message):
        Partition.from_frame(cells)


def test_a_swap_that_stays_on_the_globe():
    partition = Partition.from_frame(frame(box(10, 44, 12, 46), crs=4326))
    with pytest.raises(InputError, match="swapped"):
        partition.locate_events(GeoSeries.from_xy([45, 45.5], [11, 11.5], crs=4326))
    _, cell = partition.locate_events(GeoSeries.from_xy([-120, -121], [11, 12], crs=4326))
    assert list(cell) == [-1, -1]


def test_a_partition_survives_storage():
    old = Partition.from_frame(squares(3))
    polygons = shapely.from_wkb(shapely.to_wkb(old.polygons))
    restored = Partition.restore(polygons, list(old.names), list(old.rows), old.plane, [])
    for new in (restored, pickle.loads(pickle.dumps(old))):
        assert new.window.equals(old.window)
        assert named_neighbours(new) == named_neighbours(old)


@pytest.mark.parametrize("share", [1, 0.2])
def test_seeding_is_recognised(share):
    events, others = np.random.default_rng(0).uniform(0, 100, (2, 300, 2))
    seeds = GeoSeries.from_xy(*events[: int(300 * share)].T)
    partition = Partition.from_frame(cells_from_voronoi(seeds, (0, 0, 100, 100)))
    assert partition.seeded_by(events)
    assert not partition.seeded_by(others)
    assert not partition.seeded_by(np.random.default_rng(1).uniform(0, 100, (20_000, 2)))
    assert not partition.seeded_by(shapely.get_coordinates(shapely.centroid(partition.polygons)))


def test_seeding_in_degrees_is_recognised():
    events = GeoSeries.from_xy(*np.random.default_rng(0).uniform(50, 52, (2, 80)), crs=4326)
    cells = GeoDataFrame(geometry=events.voronoi_polygons().clip(box(50, 50, 52, 52)))
    partition = Partition.from_frame(cells)
    assert partition.seeded_by(partition.locate_events(events)[0])


@pytest.mark.parametrize("shape", ["square", "hex"])
def test_events_at_grid_centres_are_no_alarm(shape):
    partition = Partition.from_frame(cells_from_grid((0, 0, 100, 100), 10, shape=shape))
    assert not partition.seeded_by(shapely.get_coordinates(shapely.centroid(partition.polygons)))
