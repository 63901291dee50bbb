import json
import pickle

import numpy as np
import pytest
import shapely
from geopandas import GeoSeries
from pyproj import Geod
from shapely import MultiPoint, Point, box

from geocausal.errors import GeocausalWarning, InputError
from geocausal.study.geometry.crs import Plane

GEOD = Geod(ellps="WGS84")
STATE = GeoSeries([box(-99, 35.5, -97, 36.5)], crs=4326)


def true_area(polygon):
    return abs(GEOD.geometry_area_perimeter(polygon.segmentize(0.01))[0]) / 1e6


@pytest.mark.parametrize(
    ("crs", "kept"),
    [(4326, False), (3857, False), (5070, True), (2267, True), (32614, True), (32617, False)],
)
def test_areas_and_lengths_match_the_ellipsoid(crs, kept):
    cells = GeoSeries([STATE[0].segmentize(0.01)], crs=4326).to_crs(crs)
    plane = Plane.for_cells(cells)
    assert ("Lambert equal-area" not in plane.description) == kept
    area = plane.project(cells, "cells")[0].area
    assert area == pytest.approx(true_area(STATE[0]), rel=0.005 if kept else 1e-6)
    a, b = plane.project_points(GeoSeries.from_xy([-99, -97], [35.5, 36.5], crs=4326), "events")
    assert np.hypot(*(a - b)) == pytest.approx(GEOD.inv(-99, 35.5, -97, 36.5)[2] / 1e3, rel=0.01)


def test_long_edges_follow_their_curve_and_stay_shared():
    cells = GeoSeries([box(-103, 33, -94, 35), box(-103, 35, -94, 37)], crs=4326)
    polygons = Plane.for_cells(cells).project(cells, "cells")
    assert shapely.coverage_is_valid(polygons, gap_width=0.1)
    assert shapely.area(polygons) == pytest.approx([true_area(c) for c in cells], rel=1e-6)


@pytest.mark.parametrize(
    "shapes",
    [
        [box(178, -18, 182, -16)],
        [box(178, -18, 180, -16), box(-180, -18, -178, -16)],
        [shapely.Polygon([(178, -18), (-178, -18), (-178, -16), (178, -16)])],
    ],
)
@pytest.mark.parametrize("crs", [4326, 3857])
def test_antimeridian(shapes, crs):
    cells = GeoSeries(shapes, crs=4326)
    plane = Plane.for_cells(cells)
    polygons = plane.project(cells, "cells")
    assert shapely.area(polygons).sum() == pytest.approx(true_area(box(0, -18, 4, -16)), rel=1e-5)
    back = plane.unproject(polygons, crs)
    assert back.is_valid.all()
    assert shapely.area(plane.project(back, "cells")) == pytest.approx(shapely.area(polygons))


def test_a_crs_in_grads():
    cells = GeoSeries([box(2, 47, 3, 48).segmentize(0.01)], crs=4275).to_crs(4807)
    area = Plane.for_cells(cells).project(cells, "cells")[0].area
    assert area == pytest.approx(true_area(box(2, 47, 3, 48)), rel=1e-3)


def test_huge_regions():
    with pytest.warns(GeocausalWarning, match="off by"):
        Plane.for_cells(GeoSeries([box(-60, -40, 60, 40)], crs=4326))
    with pytest.raises(InputError, match="hemisphere"):
        Plane.for_cells(GeoSeries([box(-180, -60, 180, 60)], crs=4326))


def test_odd_points():
    points = [Point(-98, 36, 5), MultiPoint([(-98, 36)]), None, Point(), Point(36, -98)]
    xy = Plane.for_cells(STATE).project_points(GeoSeries(points, crs=4326), "events")
    assert np.isfinite(xy[0]).all()
    assert (xy[0] == xy[1]).all()
    assert np.isnan(xy[2:4]).all()
    assert np.isinf(xy[4]).all()


@pytest.mark.parametrize(
    ("shape", "crs", "message"),
    [
        (Point(-98, 36), None, "no CRS on the events"),
        (Point(36, -98), 4326, "swapped in the events"),
        (Point(5e5, 4e6), 4326, "is in degrees"),
        (MultiPoint([(-98, 36), (-97, 36)]), 4326, "MultiPoint"),
        (box(-98, 36, -97, 37), 4326, "Polygon"),
    ],
)
def test_bad_points(shape, crs, message):
    with pytest.raises(InputError, match=message):
        Plane.for_cells(STATE).project_points(GeoSeries([shape], crs=crs), "events")


def test_bad_polygons():
    with pytest.raises(InputError, match="swapped in the cells"):
        Plane.for_cells(GeoSeries([box(35, -99, 36, -97)], crs=4326))
    with pytest.raises(InputError, match="cells have no CRS"):
        Plane.for_cells(GeoSeries([box(0, 0, 1, 1)])).project(STATE, "zone")


@pytest.mark.parametrize("cells", [STATE, STATE.to_crs(2267), GeoSeries([box(0, 0, 1, 1)])])
def test_a_plane_survives_storage(cells):
    plane = Plane.for_cells(cells)
    assert Plane.from_dict(json.loads(json.dumps(plane.to_dict()))) == plane
    assert pickle.loads(pickle.dumps(plane)) == plane
