"""What the values and the headings of a table of treatment mean.

People write blanks, statuses, arms and amounts in many ways. Dates are read by the events' parser,
and this module adds what stands for "never". A column's heading and its values together say whether
it holds starts, ends or statuses, and a notice points out any such column that goes unused.
"""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd

from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, silenced, warn
from geocausal.messages import Message, argument, phrase
from geocausal.study.columns import plain_name, words_of
from geocausal.study.time.clock import Clock
from geocausal.study.time.parsing import (
    BLANKS,
    COMPACT_DATE,
    NUMBER,
    are_dates,
    date_of_number,
    read_text,
    spelt_periods,
)

#: What a spreadsheet shows for a broken formula. It hides a value, whereas #N/A says there is none.
BROKEN = {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#spill!", "#calc!"}
#: Text, in lower case, that says that a cell has no value.
_NOTHING = {*BLANKS, "--", "---", "–", "—", ".", "n.a.", "n.a", "n/a.", "nil", "not applicable"}
_NOTHING -= BROKEN
#: Text, in lower case, that says that a cell was not treated.
_UNTREATED = {
    *("never", "control", "untreated", "no treatment"),
    *("not treated", "not_treated", "never treated", "never_treated"),
}
#: Arms that mean no treatment, unless something else says that their cells are treated.
ZERO_ARMS = {"0", "0.0", "false", "no"}

_WORDS = {
    **dict.fromkeys(["1", "1.0", "true", "t", "yes", "y", "treated", "treatment"], True),
    **dict.fromkeys(["0", "0.0", "false", "f", "no", "n", "control", "untreated"], False),
}


def as_words(values: pd.Series) -> pd.Series:
    """Write values in lower case with single spaces, and missing ones as empty text."""
    # Objects are told apart by their text: True equals 1, and a list has no hash.
    written = values.map(str, na_action="ignore") if values.dtype == object else values
    codes, distinct = pd.factorize(written)
    words = [" ".join(str(value).lower().split()) for value in distinct.tolist()]
    return pd.Series(np.array([*words, ""], dtype=object)[codes], values.index, dtype=object)


def is_nothing(values: pd.Series) -> Array:
    """Mark what is missing, blank, or a word for a blank."""
    return as_words(values).isin(_NOTHING).to_numpy()


def read_arms(values: pd.Series) -> pd.Series:
    """Return each cell's arm as text, missing where it has none."""
    if (broken := as_words(values).isin(BROKEN).to_numpy()).any():
        raise InputError(
            f"The arms have {listing(values[broken].unique(), 3)} for "
            f"{listing(values.index[broken])}. Mend the spreadsheet's formulas."
        )
    is_whole = values.dtype.kind == "f" and (values.dropna() % 1 == 0).all()
    text = (values.astype("Int64") if is_whole else values).astype(object).map(str)
    text = text.map(lambda arm: " ".join(unicodedata.normalize("NFC", arm).split()))
    return text.mask(as_words(values).isin(_NOTHING | _UNTREATED).to_numpy())


def read_amounts(values: pd.Series) -> Array:
    """Read the doses of cells, with NaN for blanks."""
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (wrong := ~np.isfinite(numbers) & ~is_nothing(values)).any():
        raise InputError(
            f"A dose must be a number, but cells {listing(values.index[wrong])} have "
            f"{listing(values[wrong].unique(), 3)}. " + Message("For categories, use {arm=}.")
        )
    return numbers


def is_treatment(values: pd.Series) -> bool:
    """Tell whether every value says treated or untreated."""
    return all(str(value).strip().lower() in _WORDS for value in values.tolist())


def is_flag(values: pd.Series, share: float = 1.0) -> bool:
    """Tell whether all the values but the blanks, or a share of them, say treated or untreated."""
    words = as_words(values)[~is_nothing(values)]
    return len(words) > 0 and bool(words.isin(list(_WORDS)).mean() >= share)


def read_treatment(values: pd.Series, what: str) -> np.ndarray:
    """Read a column of treatment statuses as booleans, in row order.

    Booleans, 0/1, yes/no, true/false and treated/control are understood, in any case. `what`
    names the values in messages, as in ``"column 'treated'"``.
    """
    words = pd.Series([str(value).strip().lower() for value in values], dtype=object)
    missing = values.isna().to_numpy() | (words == "").to_numpy()
    if missing.any():
        raise InputError(
            f"Treatment values are missing in {what}, for {listing(values.index[missing])}. "
            + Message(
                "Fill them in, {} if these are controls.",
                phrase("for example with fillna(False)", "with 0"),
            )
        )
    known = words.isin(list(_WORDS)).to_numpy()
    if not known.all():
        found = dict.fromkeys(str(value) for value in values[~known])
        raise InputError(
            f"Treatment values in {what} must be True/False, 1/0, yes/no or treated/control, "
            f"but {listing(found)} was found, for {listing(values.index[~known])}."
        )
    return words.map(_WORDS).to_numpy(dtype=bool, copy=True)


#: What the dates are of: treatment's real start, its end, a start in an allocation that is only
#: planned, or a step from which a dose or a covariate holds.
Role = Literal["start", "end", "plan", "step"]

#: How messages ask for the order of day and month, unless the caller has no such option.
_ORDER_OPTION = Message("{dayfirst=True} or {dayfirst=False}")

_NEVER = _NOTHING | _UNTREATED | {"inf", "+inf", "infinity", "∞", "no", "false", "not yet"}
_LASTING = {
    *("ongoing", "on-going", "on going", "present", "current", "now", "to date", "open"),
    *("active", "still active", "continuing", "indefinite", "permanent"),
}
#: Numbers that databases and statistical packages write for no date.
_CODES = {-1, -9, -99, -999, -9999, 9999, 10_000, 99_999, 999_999, 99_999_999, 99_991_231}
_CODES |= {2_958_465, 253_402_214_400_000}  # The last day of 9999, in Excel and in milliseconds.
#: The day zero of spreadsheets, of databases and of Unix, which shows where a field was empty.
_DAYS_ZERO = {
    *("1753-01-01", "1800-01-01", "1899-12-29", "1899-12-30", "1899-12-31", "1900-01-01"),
    *("1904-01-01", "1969-12-31", "1970-01-01"),
}
#: Dates in the years 0, 1, 2999 and 9999, and Excel's 0 January 1900, or its time alone.
_IMPOSSIBLE = re.compile(
    r"(?:000[01]|[29]999)[-/.]\d|\d\d?[-/.]\d\d?[-/.](?:000[01]|[29]999)\b|00?[-/.]00?[-/.]00\b"
    r"|00:00(?::00)?$"
    r"|(?:1900[-/.]0?1[-/.]00?|0?1[-/.]00?[-/.]1900|00?[-/.]0?1[-/.]1900)\b"
)
_TWO_YEARS = re.compile(r"(?:fy ?)?(\d{4}) ?[-/–] ?(?:\d\d)?(\d\d)")
#: A day zero is a real date in a study that begins before it, or this soon after it.
_SOON = pd.Timedelta(days=366)


def read_dates(
    values: pd.Series,
    what: str,
    *,
    role: Role = "start",
    clock: Clock | None = None,
    dayfirst: bool | None = None,
    order_advice: str = _ORDER_OPTION,
) -> pd.Series:
    """Read a column of dates, and leave missing those that mean "never".

    Parameters
    ----------
    values : Series
        Its index names the cells or the rows, for messages.
    what : str
        Names the column in messages.
    role : {"start", "end", "plan", "step"}
        What the dates are of. A step has no placeholders: its 0 is a time.
    clock : Clock, optional
        The study's clock. Without it, a column of plain numbers is left as numbers.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February, if no other date in the column settles it.
    order_advice : str, optional
        How the user can give that order, for messages.

    Returns
    -------
    Series
        Timestamps, of which only some may have a zone, or else floats.
    """
    if pd.api.types.infer_dtype(values) == "boolean":
        raise InputError(
            f"{what} must hold dates, but holds True and False. Give each cell's date."
        )
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if clock is None or clock.dated:
        values = _spelt_out(values, what)
    column = _Column(
        values.astype(object), as_words(values), what, role, clock, dayfirst, order_advice
    )
    found = column.read()
    return pd.Series([found.get(word) for word in column.words], values.index, dtype=object)


def _spelt_out(values: pd.Series, what: str) -> pd.Series:
    """Write 2021-09 as the ninth week, and not as a month, if the heading speaks of weeks."""
    is_date = ~as_words(values).isin(_NEVER | _LASTING | {"0", "0.0"}).to_numpy()
    given = values[is_date]
    if given.empty or (spelt := spelt_periods(given)) is given:
        return values
    if str(given.iloc[0]).casefold() != spelt.iloc[0].casefold():
        warn(
            f"In {what}, {listing(given[:1])} was read as {spelt.iloc[0]}, since the heading "
            "speaks of weeks or quarters. If that is wrong, write the dates in full."
        )
    values = values.astype(object)
    values.iloc[is_date] = spelt.to_numpy(object)
    return values


def elapsed(dates: pd.Series, clock: Clock, what: str) -> Array:
    """Put parsed dates on the study's clock, with infinity for "never"."""
    known = {date: clock.read(date, what) for date in dates.astype(object).dropna().unique()}
    return np.array([np.inf if pd.isna(date) else known[date] for date in dates], float)


def means_never(value: Any) -> bool:
    """Tell whether one value is a word for no date."""
    return isinstance(value, str) and value.strip().lower() in _NEVER | _LASTING


def in_order(dates: Iterable[Any]) -> Array:
    """Give numbers that sort as parsed dates do. A date without a zone counts as UTC."""
    codes, distinct = pd.factorize(pd.Series(dates))
    numbers = [date.timestamp() if isinstance(date, pd.Timestamp) else date for date in distinct]
    return np.array([*numbers, np.nan], dtype=float)[codes]


def date_text(date: Any) -> str:
    """Write a parsed date for a reader."""
    return Clock(date).text(0)


@dataclass(frozen=True)
class _Column:
    """A column that is being read. Each distinct value is read once, under its text."""

    values: pd.Series
    words: pd.Series
    what: str
    role: Role
    clock: Clock | None
    dayfirst: bool | None
    order_advice: str

    def read(self) -> dict[str, Any]:
        """Return the date of each value that has one."""
        moments = {}
        numbers = {}
        texts = []
        placeholders = []
        first = ~self.words.duplicated().to_numpy()
        given = dict(zip(self.words[first], self.values[first], strict=True))
        for word in sorted(given.keys() - _NEVER - _LASTING):
            if re.fullmatch(NUMBER, word):
                numbers[word] = float(word)
            elif _IMPOSSIBLE.match(word):
                placeholders.append(word)
            elif isinstance(given[word], dt.date | np.datetime64):
                moments[word] = pd.Timestamp(given[word])
            else:
                texts.append(word)
        found: dict[str, Any] = moments | self._from_texts(texts)
        if self._is_dated(found, numbers):
            codes = [word for word, number in numbers.items() if number == 0 or number in _CODES]
            found |= self._from_numbers({w: n for w, n in numbers.items() if w not in codes})
            placeholders += codes + self._days_zero(found)
        elif found:
            self._refuse(min(found), "but the study's times are numbers. Give it in the same form.")
        else:
            found = numbers
            placeholders += self._zeros(numbers)
        self._report_never(placeholders)
        return {word: date for word, date in found.items() if word not in placeholders}

    def _is_dated(self, dates: dict[str, Any], numbers: dict[str, float]) -> bool:
        if self.clock is not None:
            return self.clock.dated
        compact = [word for word in numbers if re.fullmatch(COMPACT_DATE, word)]
        is_text = any(isinstance(value, str) for value in self.values[self._rows(compact)])
        return bool(dates) or is_text

    def _from_texts(self, texts: list[str]) -> dict[str, pd.Timestamp]:
        """Read text in one order of day and month, or failing that each value by itself."""
        if not texts:
            return {}
        try:
            dates = _parsed(texts, self.dayfirst)
        except InputError:
            for text in texts:
                self._require_date(text)
            dates = [self._alone(text) for text in texts]
        months = [text for text in texts if re.fullmatch(r"\d{4}[-/]\d\d", text)]
        if months and all(map(_is_fiscal, months)):
            warn(
                f"In {self.what}, {listing(months, 3)} could be fiscal years, and were read as a "
                "year and a month. If they are fiscal years, write the day on which each began."
            )
        return dict(zip(texts, dates, strict=True))

    def _require_date(self, text: str) -> None:
        if _in_any_order(lambda dayfirst: _parsed([text], dayfirst)) is not None:
            return
        if _is_fiscal(text):
            self._refuse(text, "which seems to be a fiscal year. Write the day on which it began.")
        blank = "" if self.role == "step" else ", or leave it blank for never"
        self._refuse(text, f"which is not a date. Write it as in '2015-03-18'{blank}.")

    def _alone(self, text: str) -> pd.Timestamp:
        try:
            return _parsed([text], self.dayfirst)[0]
        except InputError:
            if self.dayfirst is not None:
                self._refuse(
                    text,
                    Message("which does not fit {dayfirst=}. Correct one.", dayfirst=self.dayfirst),
                )
            self._refuse(
                text,
                "which is not a date that can be read without doubt: the day or the month could "
                "come first. Write the year first, as in '2015-03-18', or give the order with "
                + self.order_advice
                + ".",
            )

    def _from_numbers(self, numbers: dict[str, float]) -> dict[str, pd.Timestamp]:
        found = {}
        examples = dict[str, str]()
        for word, number in numbers.items():
            reading = date_of_number(number)
            if reading is None:
                self._refuse(
                    word,
                    "which is not a date, a year, a spreadsheet's serial number or Unix time. "
                    "Write it as in '2015-03-18'.",
                )
            found[word], kind = reading
            if kind and number > 0:
                examples.setdefault(kind, word)
        for kind, word in examples.items():
            warn(
                f"The numbers in {self.what} were read as {kind}: {numbers[word]:.15g} is "
                f"{date_text(found[word])}. If that is wrong, write the dates in full."
            )
        return found

    def _days_zero(self, dates: dict[str, pd.Timestamp]) -> list[str]:
        """List the dates that software shows for an empty field."""
        suspects = [word for word, date in dates.items() if str(date.date()) in _DAYS_ZERO]
        if self.role == "step":
            return []
        others = [date for word, date in dates.items() if word not in suspects]
        beginning = in_order(others if self.clock is None else [self.clock.origin])
        earliest = beginning.min(initial=np.inf)
        return [word for word in suspects if (dates[word] + _SOON).timestamp() < earliest]

    def _zeros(self, numbers: dict[str, float]) -> list[str]:
        """List the zeros that mean never, in a study whose times are numbers.

        Packages for difference-in-differences write 0 for never, but 0 can also be a time.
        """
        zeros = [word for word, number in numbers.items() if number == 0]
        codes = [word for word, number in numbers.items() if number < 0 and number in _CODES]
        others = [number for word, number in numbers.items() if word not in (*zeros, *codes)]
        if self.role == "step" or not others:
            return []
        if self.clock is None:
            return zeros + codes if min(others) > 1000 else []  # The others are years or serials.
        origin = float(self.clock.origin)
        if origin > max(*others, 0) / 2:
            return zeros + codes  # Zero is long before the study, as where times are years.
        if not zeros:
            return []
        has_blanks = self.words.isin(_NEVER).any()
        if origin >= 0 and (self.role == "end" or (self.role == "start" and not has_blanks)):
            return zeros
        if self.role != "plan" and (origin >= 0 or not has_blanks):
            warn(
                f"In {self.what}, the 0 of {self._owners(zeros)} was read as a time. If it means "
                "never, leave it blank."
            )
        return []

    def _report_never(self, placeholders: list[str]) -> None:
        if self.role == "step":
            return
        if self.role != "end":
            placeholders = [*placeholders, *sorted(_LASTING.intersection(self.words))]
        if placeholders:
            meaning = "no end" if self.role == "end" else "never treated"
            shown = listing([self._shown(word) for word in placeholders], 3)
            warn(
                f"In {self.what}, {shown} was taken for a blank, which means {meaning}, for "
                f"{self._owners(placeholders)}. If that is wrong, write their dates."
            )

    def _rows(self, words: list[str]) -> Array:
        return self.words.isin(words).to_numpy()

    def _owners(self, words: list[str]) -> str:
        """Name the cells or the rows that have some values."""
        index = self.values.index
        unit = f"{index.name} " if isinstance(index.name, str) else ""
        labels = set(index[self._rows(words)])
        return unit + listing(sorted(labels, key=lambda label: (len(str(label)), str(label))), 5)

    def _shown(self, word: str) -> Any:
        value = self.values[self._rows([word])].iloc[0]
        return int(value) if isinstance(value, float) and value.is_integer() else value

    def _refuse(self, word: str, reason: str) -> NoReturn:
        subject = self.what[0].upper() + self.what[1:] if " " in self.what else self.what
        shown = listing([self._shown(word)])
        raise InputError(subject + f" has {shown} for {self._owners([word])}, " + reason) from None


def _parsed(texts: list[str], dayfirst: bool | None) -> list[pd.Timestamp]:
    """Read text as the events' is read. Dates with an offset come back in UTC."""
    wall, offsets = read_text(pd.Series(texts).rename_axis("value"), zone=None, dayfirst=dayfirst)
    dates = []
    for reading, offset in zip(wall, offsets, strict=True):
        date = pd.Timestamp(reading)
        if not np.isnan(offset):
            date = (date - dt.timedelta(seconds=offset)).tz_localize("UTC")
        dates.append(date)
    return dates


def _in_any_order(read: Callable[[bool | None], Any]) -> Any:
    """Return what can be read in some order of day and month, in silence, or else None."""
    for dayfirst in (None, True, False):
        with suppress(InputError), silenced():
            return read(dayfirst)
    return None


def _is_fiscal(text: str) -> bool:
    """Tell whether text names a year and the next, as 2010-11 does."""
    match = _TWO_YEARS.fullmatch(text)
    return match is not None and (int(match[1]) + 1) % 100 == int(match[2])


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
    dates = _in_any_order(lambda dayfirst: read_dates(values, "", dayfirst=dayfirst).dropna())
    return dates is not None and len(dates) > 0 and isinstance(dates.iloc[0], pd.Timestamp)


def _looks_like_status(heading: Hashable, values: pd.Series) -> bool:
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
        if _looks_like_status(heading, values):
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
