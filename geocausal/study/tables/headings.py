"""What the headings of a table say of its columns."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import pandas as pd

from geocausal.errors import InputError, silenced, warn
from geocausal.messages import argument
from geocausal.study.columns import plain_name, words_of
from geocausal.study.tables.dates import read_dates
from geocausal.study.tables.values import as_words, is_flag
from geocausal.study.time.text import are_dates

#: The usual headings of each kind of column, the likeliest first.
DATE_HEADINGS = (
    *("date", "time", "start", "from", "start date", "date from", "began", "begin", "since"),
    *("effective date", "datum", "fecha", "day", "week", "month", "quarter", "period", "year", "t"),
)
DOSE_HEADINGS = ("dose", "doses", "dosage", "dosis")
STATUS_HEADINGS = (
    *("treated", "treatment", "treat", "is treated", "treat post", "treated post", "did"),
    *("intervention", "policy", "exposed"),
)
#: In a panel, whether a period is after the start, for the treated cells and the others alike.
POST_HEADINGS = ("post", "after", "post treatment", "post period")

_END = re.compile(
    r"end(?:s|ed|ing|e)?|until|till|off|to|thru|through|stop(?:ped)?|clos(?:e|ed|ing|ure)|finish(?:ed)?"
    r"|expir\w+|removed|repealed|lifted|terminat\w+|discontinued|bis|fin|hasta"
)
_START = re.compile(
    r"start(?:s|ed|ing)?|from|since|begins?|began|beginn\w*|onset|first|cohort|gvar|effective"
    r"|install\w*|opened|adopt\w*|implement\w*|launch\w*|activ(?:ated|ation)|von|debut|inicio|desde"
)
_TIME_WORDS = {
    *("date", "dt", "time", "day", "week", "month", "quarter", "year", "period"),
    *("treat", "treated", "treatment", "on", "at"),
}
_GROUP_WORDS = {"control", "untreated", "comparison", "placebo"}
_CHOICE_WORDS = {"has", "active", "selected", "chosen", "installed", "implemented", "assigned"}
_MOST_SPELLS = 999


def looks_like_end(heading: Hashable, values: pd.Series) -> bool:
    """Tell whether a column seems to hold the dates on which something ended."""
    is_period = re.fullmatch(r"(?:week|month|quarter|period)end(?:ing|ed)", plain_name(heading))
    return not is_period and _looks_like(_END, heading, values)


def looks_like_start(heading: Hashable, values: pd.Series) -> bool:
    """Tell whether a column seems to hold the dates on which something began."""
    return _looks_like(_START, heading, values)


def _looks_like(sign: re.Pattern[str], heading: Hashable, values: pd.Series) -> bool:
    words = set(words_of(re.sub("(?i)(date|time|year)", r" \1 ", str(heading))))
    others = {word for word in words if not sign.fullmatch(word)}
    if others == words or values.dtype.name == "geometry":
        return False
    try:
        with silenced():
            dates = read_dates(values, "", role="end").dropna()
    except InputError:
        return bool(are_dates(values.dropna().astype(str)).any()) if values.count() else False
    if dates.empty:
        return False
    # Plain numbers under a heading such as "end_mile" are no dates.
    is_of_time = all(word in _TIME_WORDS or word.isdigit() for word in others)
    return isinstance(dates.iloc[0], pd.Timestamp) or is_of_time


def holds_dates(values: pd.Series) -> bool:
    """Tell whether a column holds dates, and not only numbers."""
    if values.dtype.name == "geometry":
        return False
    for dayfirst in (None, True, False):
        try:
            with silenced():
                dates = read_dates(values, "", dayfirst=dayfirst).dropna()
        except InputError:
            continue
        return len(dates) > 0 and isinstance(dates.iloc[0], pd.Timestamp)
    return False


def looks_like_status(heading: Hashable, values: pd.Series) -> bool:
    """Tell whether a column seems to say which rows are treated, and which are controls."""
    if values.dtype.name == "geometry" or len(words := set(as_words(values)) - {""}) < 2:
        return False
    signs = {*STATUS_HEADINGS, *_GROUP_WORDS, *_CHOICE_WORDS}
    is_headed_so = not signs.isdisjoint(words_of(heading))
    if plain_name(heading) == "treated" and len(words) <= 3 and not holds_dates(values):
        return True  # It may be in another language.
    return (is_headed_so and is_flag(values)) or not _GROUP_WORDS.isdisjoint(words)


def numbered_like(first: Hashable, headings: Iterable[Hashable]) -> dict[int, Hashable]:
    """Return the headings that repeat one with a number, as ``start_2`` does ``start_1``."""
    stem = [word for word in words_of(first) if word != "1"]
    found = {}
    for heading in headings:
        words = words_of(heading)
        numbers = [word for word in words if word.isdecimal()]
        repeats = heading != first and [word for word in words if word not in numbers] == stem
        if repeats and len(numbers) == 1 and int(numbers[0]) <= _MOST_SPELLS:
            found[int(numbers[0])] = heading
    return found


def without_later_spells(headings: Sequence[Hashable]) -> list[Any]:
    """Leave out the headings that only repeat an earlier one with a number."""
    kept: list[Hashable] = []
    for heading in sorted(headings, key=lambda heading: (len(str(heading)), str(heading))):
        if not any(numbered_like(first, [heading]) for first in kept):
            kept.append(heading)
    return [heading for heading in headings if heading in kept]


def report_unused_ends(rows: pd.DataFrame, owner: str, remedy: str, option: str = "") -> None:
    """Point out the columns that look like the end of treatment.

    If an ``option`` would use such a column, the remedy ends with that option and the column.
    """
    for heading, values in rows.items():
        if looks_like_end(heading, values):
            ending = argument(option, heading) + "." if option else ""
            warn(
                f"Column {heading!r} of {owner} looks like the end of treatment, but was not used. "
                + remedy
                + ending
            )


def report_unused_controls(rows: pd.DataFrame, owner: str, remedy: str) -> None:
    """Point out the columns that seem to mark some rows as controls."""
    for heading, values in rows.items():
        if looks_like_status(heading, values):
            warn(
                f"Column {heading!r} of {owner} seems to say who was treated, and was not used. "
                + remedy
            )


def report_unused_starts(rows: pd.DataFrame, owner: str, option: str) -> None:
    """Point out the columns of starts that one date for all has displaced."""
    for heading, values in rows.items():
        if looks_like_start(heading, values) and holds_dates(values) and values.nunique() > 1:
            warn(
                f"Column {heading!r} of {owner} looks like the start of treatment, but one date "
                "was used for all. To use it, give " + argument(option, heading) + "."
            )


def dates_in(headings: Sequence[Hashable]) -> dict[Hashable, Hashable]:
    """Return the headings that give a date, each with that date as it is written.

    Reshaped tables put one word before or after every date, as in ``dose_2015``.
    """
    texts = [heading for heading in headings if isinstance(heading, str)]
    readable = dict(zip(texts, are_dates(pd.Series(texts)), strict=True)) if texts else {}
    found: dict[Hashable, Hashable] = {
        heading: heading
        for heading in headings
        if not isinstance(heading, str) or readable[heading] or re.fullmatch(r"\W*\d.*", heading)
    }
    stems = {text: re.fullmatch(r"(\D*)(\d{4}(?:.*\d)?)(\D*)", text) for text in texts}
    parts = {text: match.groups() for text, match in stems.items() if match}
    affixes = {(before, after) for before, _, after in parts.values()}
    if len(parts) > 1 and len(affixes) == 1 and not any(readable.values()):
        found |= {text: date.replace("_", "-") for text, (_, date, _) in parts.items()}
    return found
