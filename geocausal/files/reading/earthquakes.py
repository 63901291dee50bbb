"""Catalogues of earthquakes: QuakeML, the providers' clocks, and the events that are blasts."""

import re
import shlex
from collections.abc import Hashable, Iterable
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd

from geocausal.errors import EventTypeWarning, FileError, InputError, listing, warn
from geocausal.files.reading.sources import read_text
from geocausal.messages import Message, phrase
from geocausal.study.columns import plain_name
from geocausal.study.time.parsing import Reading

#: The columns by which the providers whose clocks are in UTC are known.
_FDSN = {"eventid", "time", "latitude", "longitude", "depthkm", "magnitude"}
_USGS = {"mag", "place", "time", "updated", "magtype"}
_HORUS = {"year", "mo", "da", "ho", "mi", "se", "mw", "sigmw"}
_FIRMS = {"acqdate", "acqtime", "frp"}
_MAGNITUDES = {"mag", "magnitude", "mw", "ml"}
#: The types of QuakeML 1.2 that are earthquakes, natural or induced, or that may be.
_SEISMIC = re.compile(
    r"earthquake|induced|triggered|fluid (?:injection|extraction)|reservoir loading|rock ?burst"
    r"|anthropogenic event|not reported|^\s*$"
)
#: Its other types.
_NOT_SEISMIC = re.compile(
    r"not existing|explosion|blast|quarry|road cut|collapse|crash|atmospheric|sonic|acoustic"
    r"|thunder|avalanche|ice ?quake|slide|meteor|eruption|other event"
)
_DECLARED = re.compile(rb"""<\?xml[^>]*encoding=["'](iso-8859-\d+|windows-125\d)""")
#: An event of the standard itself. Agencies add elements of the same name in their own namespaces.
_EVENT = re.compile(r"\{https?://quakeml\.org/xmlns/(?:bed|bed-rt|quakeml)/[\d.]+\}event")
#: The types of description that say where an event was, the best first. Others give a local time.
_PLACES = ("region name", "flinn-engdahl region", "earthquake name", "nearest cities", "")


def read_quakeml(path: Path, encoding: str | None) -> pd.DataFrame:
    """Give each event's preferred origin and magnitude as text, with depths in kilometres."""
    with path.open("rb") as file:
        declared = _DECLARED.match(file.read(200).lower())
    text = read_text(path, encoding or (declared[1].decode() if declared else None))
    if "<!DOCTYPE" in text:  # Its entities could expand without limit.
        raise FileError(f"{path.name} has a DOCTYPE, which QuakeML never has. Remove it.")
    parser: ElementTree.XMLPullParser = ElementTree.XMLPullParser()
    rows = []
    undecided = []
    text = text.lstrip()
    try:
        for start in range(0, len(text), 2**20):
            parser.feed(text[start : start + 2**20])
            for *_, element in parser.read_events():
                if isinstance(element, ElementTree.Element) and _EVENT.fullmatch(element.tag):
                    row, decided = _row(element)
                    rows.append(row)
                    undecided += [] if decided else [row["event_id"]]
                    element.clear()
        parser.close()
    except ElementTree.ParseError as error:
        raise FileError(f"{path.name} is not valid XML ({error}). Download it again.") from None
    if not rows:
        raise InputError(f"{path.name} has no events. Check the query that made it.")
    if not any(row["time"] for row in rows):
        raise InputError(
            f"The events in {path.name} have no origins, which give their times and places. "
            "Download it again, with origins."
        )
    if rejected := [row["event_id"] for row in rows if row["status"] == "rejected"]:
        remedy = phrase("events[events['status'] != 'rejected']", "--drop status=rejected")
        warn(
            f"{len(rejected):,} event(s) in {path.name} have an origin that the agency rejected: "
            f"{listing(rejected, 3)}. They are kept. " + Message("To drop them: {}.", remedy)
        )
    if undecided:
        warn(
            f"{len(undecided):,} event(s) in {path.name} do not say which of their origins or "
            f"magnitudes is preferred, so the first was taken: {listing(undecided, 3)}."
        )
    index = pd.RangeIndex(1, len(rows) + 1, name="event")
    table = pd.DataFrame(rows, index).astype("string[pyarrow]")
    if (table["status"] == "").all():
        table = table.drop(columns="status")
    table.attrs = {"delimiter": ",", "format": "QuakeML"}
    return table


def _row(event: ElementTree.Element) -> tuple[dict[str, str], bool]:
    namespace = {"": event.tag[1:].partition("}")[0]}

    def text(element: ElementTree.Element | None, path: str) -> str:
        return "" if element is None else element.findtext(path, "", namespace).strip()

    def preferred(kind: str) -> tuple[ElementTree.Element | None, bool]:
        found = event.findall(kind, namespace)
        wanted = text(event, f"preferred{kind.capitalize()}ID")
        named = [element for element in found if element.get("publicID", "").strip() == wanted]
        sound = [element for element in found if text(element, "evaluationStatus") != "rejected"]
        return next(iter(named or sound or found), None), bool(wanted and named) or len(found) <= 1

    origin, sure_origin = preferred("origin")
    magnitude, sure_magnitude = preferred("magnitude")
    metres = pd.to_numeric(text(origin, "depth/value"), errors="coerce")
    described = {
        text(description, "type").lower(): text(description, "text")
        for description in reversed(event.findall("description", namespace))
    }
    row = {
        "event_id": event.get("publicID", ""),
        "time": text(origin, "time/value"),
        "lon": text(origin, "longitude/value"),
        "lat": text(origin, "latitude/value"),
        "depth_km": "" if pd.isna(metres) else f"{metres / 1000:.6f}",
        "mag": text(magnitude, "mag/value"),
        "mag_type": text(magnitude, "type"),
        "type": text(event, "type"),
        "place": next((described[kind] for kind in _PLACES if kind in described), ""),
        "status": text(origin, "evaluationStatus"),
    }
    return row, sure_origin and sure_magnitude


def provider_reading(
    table: pd.DataFrame, kind: str | None, names: list[str] | None, reading: Reading
) -> tuple[Reading, str | None]:
    """Add to the options what the provider's columns imply, and give the zone of its clock."""
    known = set(map(plain_name, table.columns))
    feed = known >= _USGS and "time" in table and table["time"].dtype.kind in "if"
    if feed and names in (None, ["time"]):
        reading = replace(reading, date_format=reading.date_format or "unix_ms")
    if known >= _FDSN or kind == "QuakeML":
        return replace(reading, timezone=reading.timezone or "UTC"), "UTC"
    return reading, "UTC" if any(map(known.issuperset, (_USGS, _HORUS, _FIRMS))) else None


def report_other_types(table: pd.DataFrame, name: str) -> None:
    """Warn of the events in a catalogue of earthquakes that are something else."""
    headings = set(map(plain_name, table.columns))
    for column in [c for c in table if plain_name(c) in ("type", "evtype", "eventtype")]:
        counts = table[column].dropna().astype(str).value_counts().sort_index()
        kinds = counts.index.str.lower().str.replace("_", " ")
        if headings >= _HORUS:
            others = counts[counts.index == "x"]
        elif kinds.str.contains("earthquake").any():
            others = counts[[not _SEISMIC.search(kind) for kind in kinds]]
        elif headings & _MAGNITUDES:  # The column may be of something else, such as the scale.
            others = counts[[bool(_NOT_SEISMIC.search(kind)) for kind in kinds]]
        else:
            continue
        if others.empty:
            continue
        listed = ", ".join(f"{count:,} {kind!r}" for kind, count in others.items())
        rest = counts.drop(others.index).index
        if headings >= _HORUS:
            listed = f"{column!r} has an 'x'"
            remedy = phrase(f"events[events[{column!r}] != 'x']", _flags("--drop", column, ["x"]))
        elif len(rest) == 1 and table[column].notna().all():
            flags = _flags("--keep", column, rest)
            remedy = phrase(f"events[events[{column!r}] == {rest[0]!r}]", flags)
        else:
            flags = _flags("--drop", column, others.index)
            remedy = phrase(f"events[~events[{column!r}].isin({list(others.index)!r})]", flags)
        warn(
            f"{others.sum():,} event(s) in {name} are not earthquakes: {listed}. "
            + Message("They are kept. To drop them: {}.", remedy),
            EventTypeWarning,
        )


def _flags(flag: str, column: Hashable, kinds: Iterable[str]) -> str:
    return " ".join(f"{flag} {shlex.quote(f'{column}={kind}')}" for kind in kinds)
