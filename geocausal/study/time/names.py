"""What a column's name says: which piece of a time it holds, and the time of what."""

import re
import unicodedata
from enum import IntEnum
from typing import NamedTuple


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


_UNITS = {
    "stamp": "timestamp stamp ts epoch unix unixtime zeitstempel",
    "datetime": "datetime dttm dtm when",
    "date": "date dt dte datum fecha data dato dag ymd",
    "time": "time tm zeit uhrzeit heure hora horario orario ora tijd tid clock hhmm hhmmss hms",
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
    "num|number|numero|nr|no|band|range|slot|epi|mmwr|cdc|epidemiologic(?:al?)?"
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
_LAYOUT = {"yyyy": "%Y", "yy": "%y", "mm": "%m", "dd": "%d"}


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

    def layout(self, digits: int) -> str | None:
        """Give the ``strptime`` layout that the name spells, if it has so many digits."""
        if self.spelling is None or len(self.spelling) != digits:
            return None
        return re.sub("yyyy|yy|mm|dd", lambda match: _LAYOUT[match[0]], self.spelling)


def plain_name(name: object) -> str:
    """Reduce a column name to lower-case letters and digits, without a unit in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", str(name).lower())


def words_of(name: object) -> list[str]:
    """Split a name at punctuation, digits and capitals, into lower case without accents."""
    text = "".join(
        c for c in unicodedata.normalize("NFKD", str(name)) if not unicodedata.combining(c)
    )
    return re.findall(r"[^\W\d_]+|\d+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text).lower())


def read_name(label: object) -> Name:
    """Interpret the name of a column."""
    text = str(label)
    bare = re.sub(r"\(.*\)|\[.*\]", " ", text)
    whole = words_of(bare)
    words = _unglued(words_of(bare))
    every = _unglued(words_of(text))
    offset = _OFFSET.search(text.lower())
    zone = offset[1] if offset else next((_ZONES[w] for w in every if w in _ZONES), None)
    words = [w for w in words if w not in _ZONES and not (offset and w.isdecimal())]
    spelt = re.search("yy(?:yy)?mm(?:dd)?|(?:ddmm|mmdd)yy(?:yy)?", "".join(every))
    joined = "".join(words)
    for phrase, word in _PHRASES.items():
        if match := re.fullmatch(f"(.*)(?:{phrase})", joined):
            words = [*words_of(match[1]), word]
    if spelt and spelt[0] in joined:
        words = [*words_of(joined.replace(spelt[0], " ")), "date"]
    letters = [word for word in words if not word.isdecimal()]
    if len(letters) == 1 and letters[0] in _LETTERS:
        unit = _LETTERS[letters[0]]
        return Name(unit, "", Standing.LIKELY, zone, True, None)

    units = [_UNIT_OF[word] for word in words if word in _UNIT_OF]
    rest = [word for word in words if word not in _UNIT_OF and not _FILLER.fullmatch(word)]
    if len(units) > 1 and not set(units) <= {"week", "quarter"}:
        rest += [unit for unit in units if unit in ("week", "quarter")]
    units.sort(key=lambda unit: unit in ("week", "quarter"))  # A week's date is a date.
    if "stamp" in units or {"date", "time"} <= set(units):
        units = ["stamp" if "stamp" in units else "datetime"]
    standing = _standing(rest, " ".join([*whole, *words]))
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
