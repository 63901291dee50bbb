"""The download is tested against a server on loopback, with made-up events."""

import json
import threading
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pandas as pd
import pytest
import shapely

from geocausal import datasets
from geocausal.datasets import fetch_oklahoma, oklahoma_counties
from geocausal.errors import FileError, GeocausalWarning, InputError

START, END = 1388534400000, 1435104000000
TIMES = [START + 1001 * step for step in (0, 1, 2, 3, 3, 4, 5, 5, 6)] + [END]
QUAKES = [
    {
        "type": "Feature",
        "id": f"q{number}",
        "properties": {"time": time, "mag": 3, "status": "reviewed", "place": "Peña"},
        "geometry": {"type": "Point", "coordinates": [-97.5, 36.0, 5]},
    }
    for number, time in enumerate(TIMES)
]
AREAS = [
    {
        "type": "Feature",
        "properties": {"OBJECTID": number},
        "geometry": shapely.box(number, 0, number + 1, 1).__geo_interface__,
    }
    for number in range(5)
]


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *args):
        pass

    def do_GET(self):
        url = urlsplit(self.path)
        query = dict(parse_qsl(url.query))
        self.server.seen.append(query)
        fault = self.server.faults.pop(0) if self.server.faults else None
        if fault == "silence":
            self.server.done.wait(10)
            return
        answer = self.quakes(query) if url.path == "/events" else self.areas(query)
        status, body = fault if isinstance(fault, tuple) else (200, json.dumps(answer))
        self.send_response(status)
        self.send_header("Content-Length", str(len(body) + (fault == "cut")))
        self.end_headers()
        self.wfile.write(body.encode())

    def quakes(self, query):
        first, last = (pd.Timestamp(query[key]).value // 10**6 for key in ("starttime", "endtime"))
        found = [q for q in QUAKES if first <= q["properties"]["time"] <= last]
        found = found[:: (-1) ** len(self.server.seen)]  # ties come in no fixed order
        found.sort(key=lambda q: q["properties"]["time"], reverse=query["orderby"] != "time-asc")
        return {"features": found[: int(query["limit"])]}

    def areas(self, query):
        offset = int(query.get("resultOffset", 0))
        flag = {"exceededTransferLimit": offset + 2 < len(AREAS)}
        return {
            "features": AREAS[offset : offset + 2],
            **({"properties": flag} if offset else flag),
        }


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(datasets, "_PAGE", 4)
    monkeypatch.setattr(datasets, "_FIRST_PAUSE", 0)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.seen, server.faults, server.done = [], [], threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.done.set()
        server.shutdown()


@pytest.fixture
def fetch(server, tmp_path):
    root = f"http://127.0.0.1:{server.server_port}"
    return partial(
        fetch_oklahoma, events_url=f"{root}/events", area_url=f"{root}/area", cache_dir=tmp_path
    )


def test_counties():
    counties = oklahoma_counties()
    assert (counties["NAME"].nunique(), counties.crs) == (77, "EPSG:4269")


def test_every_page_arrives_once(fetch, server):
    events, counties, area = fetch()
    assert " ".join(events) == "event_id time_utc mag status place lon lat depth_km geometry"
    assert events["event_id"].tolist() == [f"q{number}" for number in range(9)]
    assert events["time_utc"][1] == pd.Timestamp("2014-01-01 00:00:01.001Z")
    assert (events.geometry[0], events["depth_km"][0]) == (shapely.Point(-97.5, 36), 5)
    assert area["OBJECTID"].tolist() == [0, 1, 2, 3, 4]
    assert events.crs == area.crs == "EPSG:4326"
    assert counties.total_bounds[0] > float(server.seen[0]["minlongitude"])
    assert (server.seen[0]["eventtype"], server.seen[0]["minmagnitude"]) == ("earthquake", "2.5")


def test_cache(fetch, server, tmp_path):
    first = fetch()
    requests = len(server.seen)
    assert fetch().events.equals(first.events)
    assert len(server.seen) == requests
    fetch(refresh=True)
    assert len(server.seen) == 2 * requests
    for file in tmp_path.iterdir():
        file.write_text("{")
    with pytest.warns(GeocausalWarning, match="damaged"):
        assert fetch().events.equals(first.events)
    assert len(fetch(end="2014-01-01 00:00:02").events) == 2


def test_a_cache_that_cannot_be_written_costs_only_a_notice(fetch, tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(GeocausalWarning, match="cache_dir="):
        assert len(fetch(cache_dir=tmp_path / "file").events) == 9


def test_passing_failures_are_retried(fetch, server):
    server.faults += [(503, "busy"), "cut", (200, "<html>"), (200, '{"error": {"code": 500}}')]
    assert len(fetch(retries=4).events) == 9


@pytest.mark.parametrize(
    ("faults", "options", "message"),
    [
        ([(503, "busy")] * 2, {"retries": 1}, r"2 attempt.*503 \(busy\)"),
        ([(400, "Bad limit")], {}, r"1 attempt.*Bad limit"),
        (["silence"], {"retries": 0, "timeout": 0.1}, r"timeout=0\.1"),
        ([(204, "")], {}, "no such earthquake"),
        ([(200, '{"features": [{"id": 1}]}')], {}, "not in the expected form"),
        ([(200, json.dumps({"features": QUAKES[:1] * 4}))], {}, "do not advance"),
    ],
)
def test_failures_are_explained_and_not_cached(fetch, server, tmp_path, faults, options, message):
    server.faults += faults
    with pytest.raises(FileError, match=message):
        fetch(**options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("options", [{"start": "2016-01-01"}, {"end": 2015}, {"retries": -1}])
def test_bad_options_send_nothing(fetch, server, options):
    with pytest.raises(InputError):
        fetch(**options)
    assert not server.seen
