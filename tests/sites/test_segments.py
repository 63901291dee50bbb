"""Streets that a table gives by their two ends."""

import pytest
import shapely

from geocausal import GeocausalWarning
from geocausal.files.reading import read_shapes


@pytest.mark.parametrize(
    "header",
    [
        "start_lon,start_lat,end_lon,end_lat",
        "From Longitude,From Latitude,To Longitude,To Latitude",
        "x1,y1,x2,y2",
        "lng_a,lat_a,lng_b,lat_b",
        "lon,lat,endLon,endLat",
        "BEG_X_COORD,BEG_Y_COORD,END_X_COORD,END_Y_COORD",
    ],
)
def test_two_ends_make_a_line(tmp_path, header):
    (tmp_path / "s.csv").write_text(f"street,{header}\nElm,10.1,50.1,10.2,50.3\nOak,10.4,50.4,,\n")
    with pytest.warns(GeocausalWarning, match="only one end in line 3"):
        streets = read_shapes(tmp_path / "s.csv", crs=4326)
    elm = shapely.LineString([(10.1, 50.1), (10.2, 50.3)])
    assert list(streets.geometry) == [elm, shapely.Point(10.4, 50.4)]
