"""The data of the Oklahoma study: its counties, and a cached download of the rest."""

import contextlib
import hashlib
import json
import os
import time
import uuid
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import pandas as pd

from geocausal.errors import FileError, InputError, warn
from geocausal.study.time.parsing import parse_times

__all__ = ["OklahomaData", "fetch_oklahoma", "oklahoma_counties"]

_USGS = "https://earthquake.usgs.gov/fdsnws/event/1/query"
_COMMISSION = "https://gis.occ.ok.gov/server/rest/services/PUBLIC/DIRECTIVE_AOIs/MapServer/2/query"
_STATE_BOX = {
    "minlongitude": -103.1,
    "maxlongitude": -94.3,
    "minlatitude": 33.5,
    "maxlatitude": 37.1,
}
_AREA_QUERY = {
    "where": "1=1",
    "outFields": "*",
    "returnGeometry": "true",
    "outSR": 4326,
    "f": "geojson",
}
_PAGE = 5000  # the USGS refuses more than 20,000 events in one answer


_TRANSIENT = {408, 429, 500, 502, 503, 504}
_FIRST_PAUSE = 1.0
_LONGEST_PAUSE = 60.0
#: What an answer in another form raises.
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError)

_Query = dict[str, Any]
_Features = list[dict[str, Any]]
_Get = Callable[[_Query], dict[str, Any]]


class OklahomaData(NamedTuple):
    """The three layers of the Oklahoma study.

    Attributes
    ----------
    events : geopandas.GeoDataFrame
        Earthquakes, oldest first, with the columns ``event_id``, ``time_utc``, ``mag``,
        ``status``, ``place``, ``lon``, ``lat`` and ``depth_km``.
    counties : geopandas.GeoDataFrame
        The 77 counties.
    area_of_interest : geopandas.GeoDataFrame
        The polygons of the Oklahoma Corporation Commission's directive of 2015-03-18.
    """

    events: gpd.GeoDataFrame
    counties: gpd.GeoDataFrame
    area_of_interest: gpd.GeoDataFrame


def oklahoma_counties() -> gpd.GeoDataFrame:
    """Read the 77 counties of Oklahoma that come with the package.

    Returns
    -------
    geopandas.GeoDataFrame
        The US Census Bureau's boundaries of 2016, in EPSG:4269. ``NAME`` names the counties.
    """
    package = Path(__file__).resolve().parent
    for folder in (package, package.parent):  # an installed wheel, then a checkout
        if (path := folder / "data" / "counties.gpkg").is_file():
            return gpd.read_file(path)
    raise FileError(f"data/counties.gpkg is missing from {package}. Install geocausal again.")


def fetch_oklahoma(
    *,
    start: str = "2014-01-01",
    end: str = "2015-06-24",
    min_magnitude: float = 2.5,
    cache_dir: str | os.PathLike[str] | None = None,
    refresh: bool = False,
    timeout: float = 60.0,
    retries: int = 3,
    events_url: str = _USGS,
    area_url: str = _COMMISSION,
) -> OklahomaData:
    """Download the Oklahoma study from the USGS and the Oklahoma Corporation Commission.

    The answers are cached, so only the first call needs the network.

    Parameters
    ----------
    start, end : str or datetime
        The period, from `start` up to but not including `end`. In UTC unless they carry a zone.
    min_magnitude : float, default 2.5
        The smallest magnitude.
    cache_dir : str or path, optional
        The folder of the cache. By default ``$GEOCAUSAL_CACHE``, else the user's cache folder.
    refresh : bool, default False
        Download again even if there is a cached answer. The USGS does revise its catalogue.
    timeout : float, default 60
        Seconds to wait for a server that has gone silent.
    retries : int, default 3
        Further attempts at each request after a failure that may pass.
    events_url, area_url : str, optional
        Other addresses for the two services, such as a mirror's.

    Returns
    -------
    OklahomaData
        The named tuple ``(events, counties, area_of_interest)``. The events are those in a box
        around the state, so some lie outside every county.
    """
    import platformdirs

    first = _instant(start, "start")
    last = _instant(end, "end")
    if first >= last:
        raise InputError(f"start={start!r} must come before end={end!r}.")
    if not (isinstance(retries, int) and retries >= 0 and timeout > 0):
        raise InputError("timeout must be positive, and retries a whole number from 0.")
    default = os.environ.get("GEOCAUSAL_CACHE") or platformdirs.user_cache_dir("geocausal")
    folder = Path(cache_dir or default).expanduser()

    def fetch(url: str, query: _Query, pages: Callable, convert: Callable) -> gpd.GeoDataFrame:
        key = hashlib.sha256(json.dumps([url, query], sort_keys=True).encode()).hexdigest()[:16]
        path = folder / f"oklahoma-{key}.geojson"
        if not refresh and os.path.exists(path):
            try:
                return convert(json.loads(path.read_bytes())["features"])
            except (OSError, *_MALFORMED):
                warn(f"The cached file {path} is damaged, and is being downloaded again.")
        try:
            features = pages(partial(_get, url, timeout=timeout, retries=retries), query)
            layer = convert(features)
        except _MALFORMED as error:
            raise FileError(
                f"The answer from {url} is not in the expected form ({error!r}). The service may "
                "have changed: read files of your own with read_events."
            ) from None
        _keep(features, path)
        return layer

    query = {
        "format": "geojson",
        "eventtype": "earthquake",
        "orderby": "time-asc",
        "starttime": _iso(first),
        "endtime": _iso(last),
        "minmagnitude": float(min_magnitude),
        **_STATE_BOX,
    }
    events = fetch(events_url, query, _event_pages, partial(_events, end=last))
    area = fetch(area_url, _AREA_QUERY, _area_pages, _area)
    return OklahomaData(events, oklahoma_counties(), area)


def _instant(value: object, option: str) -> pd.Timestamp:
    instant = parse_times(pd.Series([value], name=option), timezone="UTC").iloc[0]
    if not isinstance(instant, pd.Timestamp):
        raise InputError(f"{option}={value!r} is not a date. Write it like '2015-03-18'.")
    return instant


def _iso(instant: pd.Timestamp) -> str:
    return instant.tz_localize(None).isoformat(timespec="milliseconds")


def _event_pages(get: _Get, query: _Query) -> _Features:
    """Start each page at the last one's final time.

    The service does not order tied times, so paging by offset could skip or repeat an event.
    """
    events: dict[str, dict[str, Any]] = {}
    query = {**query, "limit": _PAGE}
    while True:
        page = get(query)["features"]
        events.update((feature["id"], feature) for feature in page)
        if len(page) < _PAGE:
            break
        latest = _iso(pd.Timestamp(max(f["properties"]["time"] for f in page), unit="ms"))
        if latest <= query["starttime"]:
            raise ValueError(f"the pages do not advance beyond {latest}")
        query["starttime"] = latest
    if not events:
        raise FileError("The USGS lists no such earthquake. Check start, end and min_magnitude.")
    return list(events.values())


def _area_pages(get: _Get, query: _Query) -> _Features:
    features: _Features = []
    body = get(query)
    while True:
        if not body["features"] or body["features"][0] in features:
            raise ValueError("a page of polygons is empty or repeats another")
        features += body["features"]
        flags = (body, body.get("properties") or {})
        if not any(place.get("exceededTransferLimit") for place in flags):
            return features
        body = get({**query, "resultOffset": len(features)})
        if not body["features"]:  # the flag may be set on a last page that is exactly full
            return features


def _events(features: _Features, end: pd.Timestamp) -> gpd.GeoDataFrame:
    properties = pd.DataFrame([feature["properties"] for feature in features])
    position = pd.DataFrame([f["geometry"]["coordinates"] for f in features], dtype="float64")
    table = pd.DataFrame(
        {
            "event_id": [feature["id"] for feature in features],
            "time_utc": parse_times(properties["time"], date_format="unix_ms"),
            "mag": properties["mag"].astype("float64"),
            "status": properties["status"],
            "place": properties["place"],
            "lon": position[0],
            "lat": position[1],
            "depth_km": position[2],
        }
    )
    table = table[table["time_utc"] < end].sort_values(["time_utc", "event_id"], ignore_index=True)
    points = gpd.points_from_xy(table["lon"], table["lat"])
    return gpd.GeoDataFrame(table, geometry=points, crs=4326)


def _area(features: _Features) -> gpd.GeoDataFrame:
    area = gpd.GeoDataFrame.from_features(features, crs=4326)
    if not area.geom_type.isin(["Polygon", "MultiPolygon"]).all():
        raise ValueError("the area holds shapes other than polygons")
    return area[[*area.columns.drop("geometry"), "geometry"]]


def _get(url: str, query: _Query, *, timeout: float, retries: int) -> dict[str, Any]:
    """Get a GeoJSON feature collection, and try again after failures that may pass."""
    import requests

    for attempt in range(retries + 1):
        pause = _FIRST_PAUSE * 2**attempt
        try:
            reply = requests.get(
                url, params=query, timeout=timeout, headers={"User-Agent": "geocausal"}
            )
            if reply.status_code == 204:
                return {"features": []}
            status = reply.status_code
            detail = " ".join(reply.content[:300].decode(errors="replace").split())
            if reply.ok:
                body = reply.json()
                if isinstance(body, dict) and isinstance(body.get("features"), list):
                    return body
                with contextlib.suppress(KeyError, TypeError):
                    status = int(body["error"]["code"])  # ArcGIS sends its errors with status 200
            cause = f"it answered {status} ({detail})"
            if status not in _TRANSIENT:
                break
            if (wanted := reply.headers.get("Retry-After", "")).isdecimal():
                pause = float(wanted)
        except requests.Timeout:
            cause = f"it did not answer within timeout={timeout:g} seconds"
        except requests.JSONDecodeError:
            cause = f"its answer is not GeoJSON ({detail})"
        except requests.RequestException as error:
            cause = f"the connection failed ({type(error).__name__})"
        if attempt < retries:
            time.sleep(min(pause, _LONGEST_PAUSE))
    raise FileError(
        f"Cannot download from {url} in {attempt + 1} attempt(s): {cause}. Check the connection, "
        "try again later, or read files of your own with read_events."
    )


def _keep(features: _Features, path: Path) -> None:
    """Put an answer into the cache, whole or not at all."""
    draft = path.with_suffix(f".{uuid.uuid4().hex}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        draft.replace(path)
    except OSError as error:
        cause = error.strerror
        warn(f"The download could not be cached in {path.parent} ({cause}). Give cache_dir=.")
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
