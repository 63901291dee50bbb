from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from shapely import LineString, Point, box

from geocausal.errors import GeocausalWarning, InputError
from geocausal.study.tables.values import read_treatment
from geocausal.study.treatment import assign_treatment

pytestmark = pytest.mark.filterwarnings("error")

ROOT = Path(__file__).parents[2]
ROW = gpd.GeoDataFrame(geometry=[box(x, 0, x + 1, 1) for x in range(4)], index=list("abcd"))
NINE = ["Alfalfa", "Grant", "Lincoln", "Logan", "Love", "Noble", "Oklahoma", "Pawnee", "Payne"]


@pytest.fixture(scope="module")
def counties():
    return gpd.read_file(ROOT / "data/counties.gpkg").set_index("NAME")


def treated(cells, zone, **options):
    return sorted(cells.index[assign_treatment(cells, zone, **options)["treated"]])


@pytest.mark.parametrize("crs", [4326, 5070, 3857, 2267])
def test_the_directive_treats_nine_counties(counties, crs):
    path = ROOT.parent / "shared/oklahoma/area_of_interest.geojson"
    if not path.exists():
        pytest.skip("the Oklahoma study is not beside the checkout")
    assert treated(counties.to_crs(crs), gpd.read_file(path)) == NINE


def test_a_county_in_another_crs_does_not_treat_its_neighbours(counties):
    assert treated(counties, counties.loc[NINE].to_crs(5070), rule="intersects") == NINE


@pytest.mark.parametrize(
    ("zone", "options", "expected"),
    [
        (box(0, 0, 1.4, 1), {}, "a"),
        (box(0, 0.4, 3, 0.6), {}, "abc"),
        (box(0, 0, 1.5, 1), {"rule": "overlap"}, "ab"),
        (box(0, 0, 1.5, 1), {"rule": "overlap", "min_share": 1}, "a"),
        (gpd.GeoSeries([box(0, 0, 1.3, 1)] * 2), {"rule": "overlap"}, "a"),
        ((1, 0, 2.01, 1), {"rule": "intersects"}, "bc"),
        (Point(3.5, 0.2), {"rule": "intersects"}, "d"),
        (LineString([(0.5, 0.5), (1.5, 0.5)]), {"rule": "intersects"}, "ab"),
    ],
)
def test_rules(zone, options, expected):
    assert treated(ROW, zone, **options) == list(expected)
    assert list(ROW.columns) == ["geometry"]


def test_a_zone_that_treats_nothing():
    with pytest.warns(GeocausalWarning, match="treats no cell"):
        assert treated(ROW, box(8, 8, 9, 9)) == []


@pytest.mark.parametrize(
    ("zone", "options", "message"),
    [
        (box(0, 0, 1, 1), {"rule": "centre"}, "rule="),
        (box(0, 0, 1, 1), {"min_share": 50}, "min_share"),
        (box(0, 0, 1, 1), {"column": "geometry"}, "replace the geometry"),
        (Point(0, 0), {}, "zone of polygons"),
        (gpd.GeoSeries([box(0, 0, 1, 1)], crs=4326), {}, "cells have no CRS"),
    ],
)
def test_bad_zones(zone, options, message):
    with pytest.raises(InputError, match=message):
        assign_treatment(ROW, zone, **options)


@pytest.mark.parametrize(
    "values",
    [
        pd.Series([True, False]),
        pd.Series([True, False], dtype="boolean"),
        pd.Series([1, 0], dtype="Int8"),
        pd.Series([1.0, 0.0]),
        pd.Series([" Yes", "NO"], dtype="category"),
        pd.Series(["Treated", 0]),
        pd.Series(["TRUE", "control"]),
    ],
)
def test_statuses(values):
    result = read_treatment(values, "column 'z'")
    assert result.dtype == bool
    assert list(result) == [True, False]


@pytest.mark.parametrize(
    ("value", "message"),
    [(None, "missing"), (np.nan, "missing"), (" ", "missing"), (2, "'2'"), ("maybe", "'maybe'")],
)
def test_bad_statuses_name_the_cell(value, message):
    with pytest.raises(InputError, match=f"{message}.*'Payne'"):
        read_treatment(pd.Series({"Love": 1, "Payne": value}), "column 'z'")
