"""Give each column of text its type, with one decimal mark for the whole file."""

import re
from collections.abc import Collection

import pandas as pd

from geocausal.errors import InputError, warn
from geocausal.messages import Message
from geocausal.study.time.parsing import BLANKS, where

_SPACES = " '’\u00a0\u202f"
_GROUP_MARKS = {".": "," + _SPACES, ",": "." + _SPACES}
_TO_ASCII = str.maketrans("−－．０１２３４５６７８９", "--.0123456789")
_CODE = r"0\d[\d.]*|\d{16,}"
_ANGLE = re.compile(
    r"([NSEW+-]?)\s*([\d.]+)\s*(?:[°º:d ]\s*"  # degrees
    r"(?:([\d.]+)\s*(?:['′’: ]\s*"  # minutes
    r"(?:([\d.]+)\s*[\"″”']*)?)?)?)?\s*([NSEW]?)"  # seconds and hemisphere
)


def typed(
    table: pd.DataFrame, *, coordinates: Collection[str], degrees: bool, decimal: str | None
) -> pd.DataFrame:
    """Turn columns of numbers into numbers. Zero-padded codes and very long ones stay text."""
    texts = {name: _present(column) for name, column in table.items() if column.dtype != object}
    marks = {
        name: _possible_marks(text, grouped=not (degrees and name in coordinates))
        for name, text in texts.items()
    }
    decimal = decimal or _agreed(marks, coordinates) or _agreed(marks, marks)
    if decimal is None and table.attrs.get("delimiter") == ",":
        # Between commas, 1.234 is a decimal. A quoted 1,234 stays in doubt.
        pointed = (
            text.str.contains(".", regex=False).any() for n, text in texts.items() if marks[n]
        )
        decimal = "." if any(pointed) else None
    columns = {}
    for name, column in table.items():
        if name not in texts:
            blank = column.map(lambda cell: isinstance(cell, str) and not cell.strip())
            columns[name] = column.mask(blank).infer_objects()
            continue
        text = texts[name]
        possible = marks[name]
        if name in coordinates:
            numeric = bool(possible)
        else:
            numeric = "." in possible or decimal in possible or (bool(possible) and not decimal)
            numeric = numeric and not text.str.fullmatch(f"(?:{_CODE})").any()
        if numeric and (len(text) or (column == "").all()):
            columns[name] = _numbers(text, possible, decimal).reindex(table.index)
        elif len(text) == len(column) and text.str.lower().isin(["true", "false"]).all():
            columns[name] = (text.str.lower() == "true").astype(bool)
        else:
            if name not in coordinates:
                _report_strays(text)
            column = column.str.replace(r'^="(.*)"$', r"\1", regex=True)
            columns[name] = column.astype(str).mask((column == "").to_numpy(dtype=bool))
    return pd.DataFrame(columns)


def plain_table(raw: pd.DataFrame, decimal: str | None) -> pd.DataFrame:
    """Return a file's table with its columns typed, and without any geometry."""
    if raw.attrs.get("is_text"):
        return typed(raw, coordinates=(), degrees=False, decimal=decimal)
    table = pd.DataFrame(raw).select_dtypes(exclude="geometry")
    table.attrs = {}
    return table


def coordinate(values: pd.Series, hemispheres: str) -> pd.Series:
    """Read a column that must hold numbers, or angles such as 97°30'W."""
    if values.dtype.kind in "iuf":
        return values.astype("float64")
    text = _present(values.dropna().astype("string[pyarrow]").str.strip())
    numbers = [_angle(value, hemispheres) for value in text]
    if None in numbers:
        raise InputError(
            f"Cannot read {where(text, numbers.index(None))} as a coordinate. "
            + Message("Correct it, leave it blank, or name other columns with {x=} and {y=}.")
        )
    return pd.Series(numbers, text.index, dtype="float64").reindex(values.index)


def _angle(text: str, hemispheres: str) -> float | None:
    text = text.replace(",", ".")
    match = _ANGLE.fullmatch(text.upper().replace("D", "d"))
    try:
        if not match:
            return float(text)
        degrees, minutes, seconds = (float(part or 0) for part in match.group(2, 3, 4))
    except ValueError:
        return None
    sign = match[1] + match[5]
    if max(minutes, seconds) >= 60 or sign not in ("", "+", "-", *hemispheres):
        return None
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if sign in ("-", "S", "W") else 1)


def _present(text: pd.Series) -> pd.Series:
    text = text[~text.str.lower().isin(BLANKS)]
    if text.str.contains("[−－．０-９]").any():
        text = text.str.translate(_TO_ASCII)
    return text


def _report_strays(text: pd.Series) -> None:
    """Say which value keeps a column of decimals from being numbers."""
    number = r"[+-]?\d+(?:[.,]\d+)?"
    if text.head(100).str.fullmatch(r"[+-]?\d+[.,]\d+").sum() > min(len(text), 100) / 2:
        stray = ~text.str.fullmatch(number).to_numpy(dtype=bool)
        if stray.any():
            warn(f"{where(text, int(stray.argmax()))} is not a number, so its column stays text.")


def _possible_marks(text: pd.Series, *, grouped: bool) -> list[str]:
    """List the decimal marks under which every value is a number."""
    possible = []
    for mark, groups in _GROUP_MARKS.items():
        whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+)" if grouped else r"\d+"
        pattern = rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d{{1,3}})?"
        if text.head(20).str.fullmatch(pattern).all() and text.str.fullmatch(pattern).all():
            possible.append(mark)
    return possible


def _agreed(marks: dict[str, list[str]], names: Collection[str]) -> str | None:
    """Give the decimal mark that these columns prove, if they prove one and only one."""
    proven = {marks[name][0] for name in names if len(marks.get(name, ())) == 1}
    return proven.pop() if len(proven) == 1 else None


def _numbers(text: pd.Series, possible: list[str], decimal: str | None) -> pd.Series:
    if len(possible) > 1 and decimal is None:
        marked = text.str.contains("[.,]").to_numpy(dtype=bool)
        if marked.any():
            raise InputError(
                f"In {where(text, int(marked.argmax()))}, the mark could start decimals or group "
                "thousands. "
                + Message("Name the file's decimal mark with {decimal='.'} or {decimal=','}.")
            )
    mark = decimal if decimal is not None and decimal in possible else possible[0]
    plain = text.str.replace(f"[{_GROUP_MARKS[mark]}]", "", regex=True).str.replace(",", ".")
    if plain.str.fullmatch(r"[+-]?\d{1,18}").all():
        return plain.str.removeprefix("+").astype("int64[pyarrow]").astype("int64")
    return plain.astype("float64[pyarrow]").astype("float64")
