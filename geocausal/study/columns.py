"""What the names of columns say, and the columns that a user names.

The tables at the top are the words that the readers of events know. To teach them another
provider's heading, add a word there.
"""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from enum import IntEnum
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geocausal.errors import InputError, listing, suggestion
from geocausal.messages import Message, argument, keyword

# Times.

_UNITS = {
    "stamp": "timestamp stamp ts epoch unix unixtime zeitstempel",
    "datetime": "datetime dttm dtm when",
    "date": "date dt dte datum fecha data dato dag ymd",
    "time": "time tm zeit uhrzeit heure hora horaria horario orario ora tijd tid clock hhmm "
    "hhmmss hms",
    "ordinal": "doy jday yday",
    "year": "year yr yyyy yy iyear jahr ano anno annee jaar",
    "month": "month mo mon mth imonth monat mes mese mois maand",
    "quarter": "quarter qtr qrtr quartal trimestre kwartaal",
    "week": "week wk woche kw kalenderwoche semana semaine settimana",
    "day": "day dy dd da iday tag dia giorno jour",
    "hour": "hour hours hr hrs hh ho ihour stunde std uur",
    "minute": "minute minutes min mins mi minuto minuti minuten minuut",
    "second": "second seconds sec secs ss sc se sekunde sek segundo secondi seconde",
}
_UNIT_OF = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_LETTERS = {"y": "year", "d": "day", "h": "hour", "s": "second", "t": "t", "q": "quarter"}
#: The month, the minute or a magnitude.
_LETTERS |= dict.fromkeys(("m", "mm", "mn"), "m")
#: Alone, these as often mean something else, such as a difference of times.
_WEAK = {"dt", "data", "dato", "dag", "ts", "tm", "tid", "epoch", "stamp", "clock", "dtm", "unix"}
_PHRASES = {
    "dayofyear|julianday|yearday": "doy",
    "dayofmonth": "day",
    "hourofday": "hour",
    "timeofday": "time",
    "yearmonth|monthyear": "month",
    "yearquarter|yearqtr|quarterofyear": "quarter",
    "yearweek|weekofyear": "week",
    "dayofweek|dayoftheweek|weekday": "dow",
}
_GLUED = (
    "timestamp|datetime|date|time|datum|uhrzeit|zeit|fecha|hora|year|month|day|hour|utc|gmt|"
    "jahr|monat|stunde|week|quarter"
)
_ZONES = {"utc": "utc", "gmt": "utc", "zulu": "utc", "ut": "utc", "local": "local"}
_FILLER = re.compile(
    "of|on|at|and|the|de|del|la|du|van|iso|8601|ms|full|text|str|string|"
    "num|number|numero|nr|no|band|franja|range|slot|epi|mmwr|cdc|epidemiologic(?:al?)?"
)
_EVENT = (
    r"ev|evt|event[oi]?|occ|occur\w*|origin|orig|incident|inc|onset|offen[cs]e|crime|crash|"
    r"accident|collision|acq|acquisition|hechos?|ocurrencia|ocorrencia|tat|ereignis|unfall"
)
_START = r"start\w*|begin\w*|from|fr|first|earliest|inicio"
_LATER = re.compile(
    r"\b(?:report\w*|rpt\w*|rep|end|ended|to|until|stop|finish\w*|last|latest|clos\w+|clear\w*|"
    r"resol\w+|arriv\w+|receiv\w+|notif\w+|creat\w+|submi\w+|enter\w+|entry|regist\w+|approv\w+|"
    r"due|fin)\b"
)
_CLERICAL = re.compile(
    r"updat|modif|\bedit|lastedit|upload|\bload|publi[sc]|ingest|added|export|extract|refresh|"
    r"process|revis|insert|birth|\bdob\b|\blddate\b"
)
_OFFSET = re.compile(r"(?:utc|gmt)\s*([+-]\d\d?(?::?\d\d)?)")
ZONE_NAMES = {"tz", "timezone", "utcoffset", "gmtoffset", "tzoffset", "zeitzone"}
#: How a column's name says by which day its periods are dated.
_DATED_BY = {
    "last": re.compile(
        r"(?:\b|week|wk|period)(?:end|ends|ended|ending|ende|fin)(?:\b|date)|\bw ?e\b"
    ),
    "middle": re.compile(r"\b(?:mid|middle|midpoint|midweek|centre|center)\b"),
    "first": re.compile(r"start|begin|commenc|fiscal|\bfy\b|\bfrom\b|\bw c\b|\bweek of\b"),
}
#: The words that name the two ends of the time within which an event lies.
_BOUNDS = {
    "from": ("to", "until", "till", "through", "thru"),
    "fr": ("to",),
    "earliest": ("latest",),
    "min": ("max",),
    "first": ("last",),
    "lower": ("upper",),
    "left": ("right",),
    "after": ("before",),
    "von": ("bis",),
    "anfang": ("ende",),
    "desde": ("hasta",),
    "": ("latest",),
}
#: These as often name how long an event lasted, unless the name also has one of the next words.
_SPANS = {
    "start": ("end", "stop", "finish"),
    "begin": ("end",),
    "inicio": ("fin",),
    "debut": ("fin",),
    "": ("end", "to"),
}
_UNWITNESSED = re.compile("occ|offen[cs]e|crime|window|interval|period|week|month|quarter")

# Places.

_ANGLES = (
    "lon|long|lng|longitude?|longitudine|l[äa]nge(?:ngrad)?",
    "lat|latitude?|latitudine|breite(?:ngrad)?",
)
_GRID_AXES = ("eastings?|rechtswert|ostwert", "northings?|hochwert|nordwert")
_SHORT_AXES = ("x|east|este|est", "y|north|norte|nord")
_ANY_AXIS = re.compile("|".join((*_ANGLES, *_GRID_AXES, *_SHORT_AXES)))
#: What may stand before and after an axis in a name that needs no other to explain it.
_PLAIN_ANGLE = (
    "(?:decimal|event|origin|epicent(?:er|re)|gps|ev)?(?:{})"
    "(?:d|deg|degrees|dd|wgs84)?(?:[nsew]|north|south|east|west)?"
)
_PLAIN_GRID = "(?:point|coord|utm)?(?:{})(?:coord|coordinate|utm|k?m|ft)?"
#: Beside one of these, a short name is an axis. Else x and y may be the suffixes of a join.
_GRID = re.compile(
    r"[ck]oor|utm|grid|\bpos|\bloc|\bmap|\bgeo|gis|gcs|wgs|etrs|bng|osgr|\brd\b|lambert|"
    r"plane|proj|point|linref|centroid"
)
_COMPASS = {"east", "west", "north", "south", "e", "w", "n", "s", "x", "y"}
#: A coordinate's error, bound or subdivision.
_DETAIL = re.compile(r"m|mins?|minutes?|secs?|seconds?|max|err|error|uncertainty|sd")
SHAPE_NAME = re.compile(r"wkt|wkb|geom|geometry|thegeom|wktgeom|wkbgeometry|point")
_AXES_OF_LINES = (
    *(("lon", "lat"), ("lng", "lat"), ("long", "lat"), ("longitude", "latitude")),
    *(("x", "y"), ("easting", "northing"), ("east", "north")),
)
#: The words that tell a line's first end from its last. The first may also go unmarked.
_FIRST = ("start", "begin", "beg", "from", "fr", "f", "origin", "first", "von", "a", "0", "1", "")
_LAST = ("end", "stop", "to", "t", "destination", "dest", "last", "bis", "b", "1", "2")

# What a row stands for.

_COUNT = re.compile(
    r"\b(?:counts?|cnt|freq|frequency|tally|\w*anzahl|fallzahl|cantidad|aantal|conteo|"
    r"nombre de|numero de|"
    r"(?:n|num|total|new)?(?:cases|events|incidents|crimes|offen[cs]es|crashes|accidents)|"
    r"collisions|thefts|burglaries|shootings|calls|casos|cas|casi|f(?:a|ae)lle|delitos|"
    r"(?:case|event|crime|incident)count)\b"
    r"|^(?:n|num|nb|number of|no of|nr of) (?!\d)|^(?:n|total|deaths|quantity|qty)$"
)
#: These count something within one event, or are no count.
_NO_COUNT = re.compile(
    r"veh|person|people|injur|kill|wound|casualt|victim|fatal|pedestr|ped\b|cyclist|motorist|"
    r"passenger|occupant|offender|suspect|arrest|unit|lane|station|phase|sta\b|source|mention|"
    r"article|premis|traffic|popul|\b(?:id|per|rate|code|acc|cum\w*)\b"
)
_IDENTIFIER = re.compile(
    r"(?:id|key|index|ref|reference|number|num|no|nr)$|"
    r"^(?:crash|accident|collision|incident|case|event|report)$"
)
_AREA = re.compile(
    r"area|cell|zone|district|ward|county|tract|block|zip|post ?code|fips|geoid|[lm]soa|precinct|"
    r"beat|region|province|municip|commun|village|borough|neighbo|barrio|bezirk|kreis|gemeinde"
)


class Standing(IntEnum):
    """How strongly a name claims to give the time of the event itself."""

    #: Of the record or of a person: ``updated``, ``birth_date``.
    CLERICAL = 0
    #: Of something that followed: ``Date Rptd``, ``end_time``.
    LATER = 1
    UNKNOWN = 2
    #: ``start_date``, or ``timestamp``, which may be that of the upload.
    LIKELY = 3
    #: ``time``, ``event_date``, ``DATE OCC``.
    EVENT = 4


class Name(NamedTuple):
    """The meaning of a column's name."""

    #: A key of the units above, ``"m"``, ``"t"``, or None.
    unit: str | None
    #: The other words, which say what it is the time of.
    subject: str
    standing: Standing
    #: ``"utc"``, ``"local"``, an offset, or None.
    zone: str | None
    #: Whether it is a letter or a short word, which may stand for something else.
    terse: bool
    #: A layout that it spells out, such as ``yymmdd``.
    spelling: str | None


def plain_name(name: object) -> str:
    """Reduce a column name to lower-case letters and digits, without a unit in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", str(name).lower())


def words_of(name: object) -> list[str]:
    """Split a name at punctuation, digits and capitals, into lower case without accents."""
    text = "".join(
        c for c in unicodedata.normalize("NFKD", str(name)) if not unicodedata.combining(c)
    )
    return re.findall(r"[^\W\d_]+|\d+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text).lower())


@lru_cache(maxsize=4096, typed=True)
def read_name(label: object) -> Name:
    """Interpret the name of a column."""
    text = str(label)
    bare = re.sub(r"\(.*\)|\[.*\]", " ", text)
    every = _unglued(words_of(text))
    offset = _OFFSET.search(text.lower())
    zone = offset[1] if offset else next((_ZONES[w] for w in every if w in _ZONES), None)
    words = [w for w in _unglued(words_of(bare)) if w not in _ZONES]
    words = [w for w in words if not (offset and w.isdecimal())]
    spelt = re.search("yy(?:yy)?mm(?:dd)?|(?:ddmm|mmdd)yy(?:yy)?", "".join(every))
    joined = "".join(words)
    for phrase, word in _PHRASES.items():
        if match := re.fullmatch(f"(.*)(?:{phrase})", joined):
            words = [*words_of(match[1]), word]
    if spelt and spelt[0] in joined:
        words = [*words_of(joined.replace(spelt[0], " ")), "date"]
    letters = [word for word in words if not word.isdecimal()]
    if len(letters) == 1 and letters[0] in _LETTERS:
        return Name(_LETTERS[letters[0]], "", Standing.LIKELY, zone, True, None)

    units = [_UNIT_OF[word] for word in words if word in _UNIT_OF]
    rest = [word for word in words if word not in _UNIT_OF and not _FILLER.fullmatch(word)]
    if len(units) > 1 and not set(units) <= {"week", "quarter"}:
        rest += [unit for unit in units if unit in ("week", "quarter")]
    units.sort(key=lambda unit: unit in ("week", "quarter"))  # A week's date is a date.
    if "stamp" in units or {"date", "time"} <= set(units):
        units = ["stamp" if "stamp" in units else "datetime"]
    standing = _standing(rest, " ".join([*words_of(bare), *words]))
    if not rest and (units[:1] == ["stamp"] or not (units or zone)):
        standing = Standing.LIKELY if units else Standing.UNKNOWN
    spelling = spelt[0] if spelt else None
    terse = bool(units) and not set(words) & (set(_UNIT_OF) - _WEAK)
    return Name(units[0] if units else None, " ".join(rest), standing, zone, terse, spelling)


def _unglued(words: list[str]) -> list[str]:
    """Split ``occurdate`` and ``timeutc``."""
    pieces = (re.split(f"({_GLUED})", w) if w not in _UNIT_OF else [w] for w in words)
    return [piece for word in pieces for piece in word if piece]


def _standing(subject: list[str], text: str) -> Standing:
    if _CLERICAL.search(text):
        return Standing.CLERICAL
    if _LATER.search(text):
        return Standing.LATER
    event = [bool(re.fullmatch(_EVENT, word)) for word in subject]
    start = [bool(re.fullmatch(_START, word)) for word in subject]
    if all(event) or (any(event) and all(map(max, event, start))):
        return Standing.EVENT
    return Standing.LIKELY if any(start) else Standing.UNKNOWN


def dated_by(label: object) -> str | None:
    """Tell whether a name dates its periods by their "first" day, "middle" or "last" day."""
    words = " ".join(words_of(label))
    return next((day for day, pattern in _DATED_BY.items() if pattern.search(words)), None)


def latest_name(column: Hashable) -> str:
    """Name the column that holds the latest time of each event, beside that of the earliest."""
    return f"{column}_latest"


def other_end(label: Hashable, labels: Iterable[Hashable]) -> tuple[Hashable, bool] | None:
    """Find the column that closes what this one opens, as ``date_to`` does ``date_from``.

    Also tell whether the names say that the event lies between the two, and did not last so long.
    """
    name = "".join(words_of(label))
    others = {"".join(words_of(other)): other for other in labels if other != label}
    for pairs, bounded in ((_BOUNDS, True), (_SPANS, bool(_UNWITNESSED.search(name)))):
        for opener, closers in pairs.items():
            for match in re.finditer(opener or "$", name):
                for closer in closers:
                    wanted = name[: match.start()] + closer + name[match.end() :]
                    if wanted in others:
                        return others[wanted], bounded
    return None


class Axis(NamedTuple):
    """The meaning of a name that is that of a coordinate."""

    #: 0 for x, and 1 for y.
    number: int
    #: Whether it is a longitude or a latitude.
    degrees: bool
    #: Whether it says nothing more, as ``Longitude (deg)`` does and ``station_lon`` does not.
    plain: bool
    #: Its other words.
    words: tuple[str, ...]


@lru_cache(maxsize=4096)
def read_axis(label: object) -> Axis | None:
    """Interpret a name as that of a coordinate, if it is one."""
    if not _ANY_AXIS.search(str(label).lower()):  # The search for a header asks this of all cells.
        return None
    bare = plain_name(label)
    words = words_of(label)
    found = []
    for degrees, number in product((True, False), (0, 1)):
        if degrees:
            plain = _PLAIN_ANGLE.format(_ANGLES[number])
            spellings = [
                rf"(?:{_ANGLES[number]})(|[dmsnew]|deg|min|sec|dir|hem|ref)",
                rf"(\w+){('longitude', 'latitude')[number]}",
            ]
        else:
            short = _SHORT_AXES[number]
            plain = _PLAIN_GRID.format(f"{short}|{_GRID_AXES[number]}")
            spellings = [
                rf"(\w*)(?:{_GRID_AXES[number]})",
                rf"(?:{short})([ck]oor\w*|utm|gcs\w*|pos)",
                rf"(\w*(?:oord|utm|ref|pos|geo))(?:{short})",
            ]
            if _GRID.search(" ".join(words)):
                spellings.append(rf"()(?:{short})")
        others = _without(words, spellings)
        is_plain = bool(re.fullmatch(plain, bare))
        if is_plain or others is not None:
            found.append(Axis(number, degrees, is_plain, others or ()))
    return max(found, key=lambda axis: axis.plain, default=None)


def _without(words: list[str], spellings: list[str]) -> tuple[str, ...] | None:
    """Take out the word that has one of some spellings, but keep its group. None is for no such."""
    for (position, word), spelling in product(enumerate(words), spellings):
        if match := re.fullmatch(spelling, word):
            return (*words[:position], *filter(None, [match[1]]), *words[position + 1 :])
    return None


def is_likely_place(label: object) -> bool:
    """Tell whether a coordinate's name suggests the event's own place, as a time's name would."""
    if (axis := read_axis(label)) is None:
        return False
    words = " ".join(axis.words)
    least = Standing.UNKNOWN if not axis.degrees and _GRID.search(words) else Standing.LIKELY
    return read_name(f"time {words}").standing >= least


def angle_words(label: object, number: int) -> tuple[str, ...] | None:
    """Give the other words of a name that says longitude (0) or latitude (1), else None."""
    axis = read_axis(label)
    return axis.words if axis and axis.degrees and axis.number == number else None


def plain_axes(labels: Iterable[str], *, degrees: bool) -> tuple[list[str], list[str]]:
    """List the columns that are plainly named as x, and as y: in degrees, or on a grid."""
    found: tuple[list[str], list[str]] = ([], [])
    for label in labels:
        if (axis := read_axis(label)) and axis.plain and axis.degrees == degrees:
            found[axis.number].append(label)
    return found


def coordinate_pairs(labels: Iterable[str], *, degrees: bool) -> list[list[str]]:
    """List the x and y whose names are otherwise the same, as ``start_lon`` and ``start_lat``."""
    found: tuple[dict[tuple[str, ...], str], ...] = ({}, {})
    for label in labels:
        axis = read_axis(label)
        if axis is None or axis.degrees != degrees:
            continue
        words = [word for word in axis.words if word not in _COMPASS]
        # On a grid, an m is the metre.
        if not any(_DETAIL.fullmatch(word) for word in words if degrees or word != "m"):
            found[axis.number].setdefault(tuple(words), label)
    return [[x, found[1][words]] for words, x in found[0].items() if words in found[1]]


def end_columns(headings: Iterable[Any]) -> list[tuple[str, str]]:
    """Return the x and y columns of the first end and of the last, or none if there are not two."""
    columns = {}
    for heading in headings:
        name = "".join(word for word in words_of(heading) if not word.startswith("coord"))
        columns[name] = heading
    for (x, y), layout in product(_AXES_OF_LINES, ("{end}{axis}", "{axis}{end}")):
        pairs = {}
        for end in (*_FIRST, *_LAST):
            names = [layout.format(end=end, axis=axis) for axis in (x, y)]
            if set(names) <= set(columns):
                pairs[end] = (columns[names[0]], columns[names[1]])
        for first, last in product(_FIRST, _LAST):
            is_copy = first == "" and last.isdigit()  # Joins number the columns that they repeat.
            if first != last and first in pairs and last in pairs and not is_copy:
                return [pairs[first], pairs[last]]
    return []


def count_columns(table: pd.DataFrame) -> list[Hashable]:
    """List the columns whose names and values say how many events each row stands for."""
    found = []
    for label, values in table.items():
        words = " ".join(words_of(label))
        if values.dtype.kind in "iuf" and _COUNT.search(words) and not _NO_COUNT.search(words):
            counts = values.dropna()
            if (counts >= 0).all() and not (counts % 1).any() and (counts != 1).any():
                found.append(label)
    return found


def identifier_columns(table: pd.DataFrame) -> list[Hashable]:
    """List the columns that are named as the number of a record or of an incident."""
    return [label for label in table if _IDENTIFIER.search(" ".join(words_of(label)))]


def area_columns(table: pd.DataFrame) -> list[Hashable]:
    """List the columns that are named as the area in which an event lies."""
    return [label for label in table if _AREA.search(" ".join(words_of(label)))]


def require_column(frame: pd.DataFrame, name: Hashable, what: str, option: str) -> pd.Series:
    """Return the column that an ``option`` names, or say which one the user may have meant.

    ``what`` is what the frame holds, as a plural such as ``"events"``.
    """
    if not isinstance(name, Hashable):
        raise InputError(
            keyword(option, "=")
            + f" takes the name of a column of the {what}, not a {type(name).__name__}."
        )
    if name not in frame.columns:
        choices = [column for column in frame.columns if column != "geometry"]
        advice = suggestion(name, choices) if choices else "They have no columns to choose from."
        raise InputError(
            f"The {what} have no column {name!r}, which "
            + keyword(option, "=")
            + f" asks for. {advice}"
        )
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"The {what} have several columns named {name!r}. Rename or drop one.")
    return column


def column_named(name: str, columns: Iterable[str], option: str) -> str:
    """Find the column that an option names, in any letter case."""
    columns = list(columns)
    alike = [c for c in columns if str(c).casefold() == str(name).strip().casefold()]
    if name in columns or len(alike) == 1:
        return name if name in columns else alike[0]
    pieces = [piece for piece in re.split(r"\s*[,;+]\s*|\s+", str(name)) if piece]
    if option == "time" and len(pieces) > 1 and set(pieces) <= set(columns):
        raise InputError(
            Message("{time=} is not a column. ", time=name)
            + Message("To join several, name each one: {time=}.", time=pieces)
        )
    raise InputError(argument(option, name) + f" is not a column. {suggestion(name, columns)}")


def numbers_in(events: pd.DataFrame, column: Hashable, option: str) -> np.ndarray:
    """Read a column of numbers, with NaN where it is blank."""
    given = require_column(events, column, "events", option)
    numbers = pd.to_numeric(given.astype(object) if given.dtype.kind in "OMm" else given, "coerce")
    values = numbers.to_numpy(dtype=float, na_value=np.nan, copy=True)
    unread = ~np.isfinite(values) & given.notna().to_numpy()
    unread[unread] = (given[unread].astype(str).str.strip() != "").to_numpy()
    if unread.any():
        raise InputError(
            f"{column!r} must hold numbers, but has {listing(given[unread].unique(), 3)} in "
            f"{name_rows(events, unread)}. Correct these, or make them blank."
        )
    return values


def name_rows(values: pd.Series | pd.DataFrame, chosen: Any) -> str:
    """List the chosen rows for a message, as the file numbers them."""
    return f"{values.index.name or 'row'} {listing(values.index[chosen], most=5)}"


def quote(values: pd.Series, chosen: Any) -> str:
    """Quote a value for a message, with its column and row: by its position, or a mask's first."""
    position = int(chosen.argmax()) if np.ndim(chosen) else chosen
    places = [] if values.name is None else [repr(values.name)]
    if len(values) > 1:
        places.append(f"{values.index.name or 'row'} {values.index[position]}")
    return repr(str(values.iloc[position])) + (f" ({', '.join(places)})" if places else "")
