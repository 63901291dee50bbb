"""Cut delimited text and spreadsheets into a header and rows, and give each column its type.

The header is the row that names what is sought, such as the coordinates. That one rule finds the
delimiter, and passes over titles and comments. Tables are indexed by line or row number, so that
messages can point at them. One decimal mark holds for a whole file.
"""

import csv
import datetime as dt
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geocausal.errors import FileError, InputError, listing, warn
from geocausal.files.reading.sources import NoRows, choose_layer, read_text
from geocausal.messages import Message
from geocausal.study.columns import quote
from geocausal.study.time.parsing import BLANKS

HeaderTest = Callable[[Sequence[str]], bool]
_Rows = dict[int, Sequence[Any]]
#: Errors and formulas by row and column, and the top, bottom, left and right of merged ranges.
_Hidden = tuple[dict[tuple[int, int], str], list[tuple[int, int, int, int]]]

_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 200
_LONGEST_FIELD = 2**30  # A field may spell out a whole boundary.
_TOTALS = ("total", "totals", "grand total", "sum", "summe", "gesamt")
_ZMAP = "lon lat year month day mag depth hour minute second horizontal_error depth_error mag_error"
_ZMAP_LEAST = [-180, -90, 1000, 1, 1, -9, -99, 0, 0]
_ZMAP_MOST = [360, 90, 2200, 12, 31, 10, 999, 24, 60]
_HIDES_VALUES = re.compile(rb"<(?:\w+:)?(?:mergeCell|f)[ >]|\bt=[\"']e[\"']")
_MERGED_IN_ODS = re.compile(rb"number-rows-spanned=[\"'](?!1[\"'])")
_UNIT = re.compile(
    r"(?i)[(\[]?(?:-+|k?m|ft|m?s|sec|°\s?[nsew]?|deg\w*|utc|%|[ymdhs:/ -]{5,})[)\]]?"
)
_SPACES = " '’\u00a0\u202f"
_GROUP_MARKS = {".": "," + _SPACES, ",": "." + _SPACES}
_TO_ASCII = str.maketrans("−－．０１２３４５６７８９", "--.0123456789")
_CODE = r"0\d[\d.]*|\d{16,}"
_ANGLE = re.compile(
    r"([NSEW+-]?)\s*([\d.]+)\s*(?:[°º:d ]\s*"  # degrees
    r"(?:([\d.]+)\s*(?:['′’: ]\s*"  # minutes
    r"(?:([\d.]+)\s*[\"″”']*)?)?)?)?\s*([NSEW]?)"  # seconds and hemisphere
)


def read_delimited(path: Path, encoding: str | None, is_header: HeaderTest) -> pd.DataFrame:
    """Read CSV, TSV, FDSN text and the like."""
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_FIELD))
    lines = io.StringIO(read_text(path, encoding), newline=None).readlines()
    if lines and re.match(r"\s*<(!doctype|html|\?xml)", lines[0], re.IGNORECASE):
        raise FileError(f"{path.name} holds a web page or XML, not a table. Download it as CSV.")
    if (zmap := _zmap_rows(lines, path)) is not None:
        return _table(zmap, "line", path, delimiter=",", format="ZMAP")
    start, delimiter = _find_layout(lines[:_HEADER_WITHIN], is_header, path)
    title = _report_title([line for line in lines[:start] if not re.match(r'"?sep=', line)], path)
    lines = lines[start:]
    if delimiter == " ":
        lines = [line.strip() + "\n" for line in lines]
    fdsn = delimiter == "|" and lines[0].startswith("#")
    lines[0] = re.sub(r"^\s*[#%]+\s*(?=\w)", "", lines[0])
    try:
        rows = _split(lines, start, delimiter, path, quoted=not fdsn)
    except InputError:
        if delimiter not in "\t|":
            raise
        rows = _split(lines, start, delimiter, path, quoted=False)  # these seldom use quotes
    return _table(rows, "line", path, delimiter=delimiter, title=title)


def read_sheet(path: Path, layer: str | None, is_header: HeaderTest) -> pd.DataFrame:
    """Read the named sheet of a workbook, or the only one that has coordinates."""
    try:
        with path.open("rb") as file:
            book = pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)
    except ImportError as error:
        raise FileError(f"Cannot read {path.name}: {error} Or save it as .xlsx.") from None
    except Exception as error:  # each engine fails on a damaged workbook in its own way
        raise FileError(f"Cannot read {path.name} as a workbook: {error}") from None
    sheets = {name: [list(map(_cell, row)) for row in s.to_numpy()] for name, s in book.items()}
    tops = {n: [list(map(str, row)) for row in s[:_HEADER_WITHIN]] for n, s in sheets.items()}
    usable = [name for name, top in tops.items() if any(map(is_header, top))]
    usable = usable or [name for name, top in tops.items() if top]
    name = choose_layer(usable if usable and layer is None else list(sheets), layer, path, "sheet")
    start = _header_row(tops[name], is_header, path)[0]
    title = _report_title([" ".join(row) for row in tops[name][:start]], path)
    rows = sheets[name]
    _show_hidden_values(rows, path, name, start)
    return _table(dict(enumerate(rows[start:], start + 1)), "row", path, title=title)


def free_name(wanted: str, taken: Iterable[object]) -> str:
    """Give the name, or the first of name_2, name_3... that is free in any letter case."""
    lower = {str(name).lower() for name in taken}
    names = itertools.chain([wanted], (f"{wanted}_{n}" for n in itertools.count(2)))
    return next(name for name in names if name.lower() not in lower)


def _zmap_rows(lines: list[str], path: Path) -> _Rows | None:
    """Give a header and the rows, if the lines are ZMAP's: numbers in a set order, without one."""

    def fields(line: str) -> list[str]:
        if line.lstrip().startswith(("#", "%")):
            return []
        mark = next((mark for mark in "\t;," if line.count(mark) >= 8), None)
        mark = None if mark == "," and len(line.split()) >= 9 and ", " not in line else mark
        return [field.strip(' "\n') for field in line.split(mark)]

    def is_event(row: list[str]) -> bool:
        numbers = [field.replace(",", ".").replace("−", "-") for field in row[:9]]
        values = np.array(pd.to_numeric(numbers, errors="coerce"), dtype=float)
        if len(values) < 9 or np.isnan(values[2:5]).any() or (values[[3, 4, 7, 8]] % 1 > 0).any():
            return False
        return not ((values < _ZMAP_LEAST) | (values > _ZMAP_MOST)).any()

    top = [(n, row) for n, line in enumerate(lines[:20]) if any(row := fields(line))]
    wide = [(n, row) for n, row in top if _filled(row) >= 9]
    width = max((_filled(row) for _, row in wide), default=0)
    if width not in (9, 10, 13) or not all(is_event(row) for _, row in wide):
        return None
    start = wide[0][0]
    if any(re.search(r"(?i)\blat", line) for line in lines[:start]):
        return None
    _report_title([lines[n] for n, _ in top if n < start], path)
    rows: _Rows = {start: _ZMAP.split()[:width]}
    return rows | {number: fields(line) for number, line in enumerate(lines[start:], start + 1)}


def _show_hidden_values(rows: list[list[Any]], path: Path, sheet: str, header: int) -> None:
    """Put into the rows what a person sees in the cells that pandas reads as empty.

    These are merged cells, errors such as ``#REF!``, and formulas whose result was never stored. An
    empty cell can mean "never treated", so none of them may pass for one.
    """

    def reach(row: int, column: int) -> list[Any]:
        rows.extend([] for _ in range(row + 1 - len(rows)))
        rows[row] += [""] * (max(column + 1, len(rows[header])) - len(rows[row]))
        return rows[row]

    found, merged = (_hidden_in_xlsx if zipfile.is_zipfile(path) else _hidden_in_xls)(path, sheet)
    found = {(row, column): value for (row, column), value in found.items() if row > header}
    if any(value.startswith("=") for value in found.values()):
        warn(
            f"Some formulas in {path.name} have no stored result, and were read as text. To "
            "compute them, open the workbook in a spreadsheet program and save it."
        )
    for (row, column), value in found.items():
        reach(row, column)[column] = value
    for top, bottom, left, right in merged:
        is_note = left == 0 and right > 1  # A line of text under the table.
        if header < top < len(rows) and not is_note and any(corner := rows[top][left : left + 1]):
            for row in range(top, bottom):
                reach(row, right - 1)[left:right] = corner * (right - left)


def _hidden_in_xls(path: Path, sheet: str) -> _Hidden:
    try:
        import xlrd

        book = xlrd.open_workbook(path, logfile=io.StringIO(), formatting_info=True)
    except Exception:  # Some programs write sound values with formats that it cannot read.
        warn(f"Any merged cells in {path.name} count in their first row alone. Save it as .xlsx.")
        return {}, []
    return {}, book.sheet_by_name(sheet).merged_cells


def _hidden_in_xlsx(path: Path, sheet: str) -> _Hidden:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if "content.xml" in names and _MERGED_IN_ODS.search(archive.read("content.xml")):
            warn(
                f"{path.name} has merged cells, whose value counts in their first row alone. "
                "To have it count in all, save the workbook as .xlsx."
            )
        parts = [name for name in names if re.search(r"worksheets/[^/]+\.xml$", name)]
        if not any(_HIDES_VALUES.search(archive.read(name)) for name in parts):
            return {}, []

    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # Of styles that it does not keep.
        results = openpyxl.load_workbook(file, data_only=True)[sheet]
        formulas = openpyxl.load_workbook(file, data_only=False)[sheet]
    found = {}
    for cell in itertools.chain.from_iterable(formulas.iter_rows()):
        result = results.cell(cell.row, cell.column)
        # A formula whose result is empty text has the type "str", and is truly blank.
        if cell.data_type == "f" and result.value is None and result.data_type != "str":
            found[cell.row - 1, cell.column - 1] = str(getattr(cell.value, "text", cell.value))
        elif result.data_type == "e":
            found[cell.row - 1, cell.column - 1] = str(result.value)
    ranges = results.merged_cells.ranges
    return found, [(r.min_row - 1, r.max_row, r.min_col - 1, r.max_col) for r in ranges]


def _cell(value: Any) -> Any:
    """Write a spreadsheet cell as text, unless it is a date."""
    if isinstance(value, dt.date):
        return value
    if isinstance(value, dt.timedelta):
        return (dt.datetime.min + value).time().isoformat() if value.days == 0 else str(value)
    if isinstance(value, float):
        # A fourth decimal keeps the number 1.234 from being mistaken for grouped thousands.
        # pandas gives NaN for an error, and empty text for an empty cell.
        return "#VALUE!" if pd.isna(value) else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    return str(value)


def _header_row(
    rows: Sequence[Sequence[str]], is_header: HeaderTest, path: Path
) -> tuple[int, tuple[bool, bool, int]]:
    """Find the widest row that names coordinates, else of words alone. Give it with its score."""
    scores = []
    for row in rows:
        cells = [cell for cell in row if cell.strip()]
        named = is_header(row)
        wordy = len(cells) > 1 and not any(re.match(r"\W*\d", cell) for cell in cells)
        scores.append((named, named or wordy, len(cells)))
    if not any(width for *_, width in scores):
        raise InputError(f"{path.name} holds no table.")
    return scores.index(max(scores)), max(scores)


def _find_layout(lines: list[str], is_header: HeaderTest, path: Path) -> tuple[int, str]:
    """Give the header's position and the delimiter."""
    found = []
    for delimiter in _DELIMITERS:
        split = partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
        rows = [next(split([line[:50_000]]), []) for line in lines]
        if any(cell.strip() for row in rows for cell in row):
            start, (named, wordy, width) = _header_row(rows, is_header, path)
            if delimiter == " " and start > 0 and _is_delimited(lines[: start + 1]):
                continue  # Words such as "North East" in one of its fields are no header.
            found.append(((named, wordy, delimiter != " ", width), start, delimiter))
    if not found:
        raise InputError(f"{path.name} holds no table.")
    return max(found, key=lambda option: option[0])[1:]


def _is_delimited(lines: list[str]) -> bool:
    """Tell whether the last two lines have as many of some delimiter, and more than one."""
    return any(lines[-1].count(mark) == lines[-2].count(mark) > 1 for mark in _DELIMITERS[:-1])


def _report_title(lines: list[str], path: Path) -> str:
    """Say which lines were skipped above the header, and return the last of them."""
    if title := [text for line in lines if (text := line.strip(' ,;|"\t\n'))]:
        warn(f"Skipped {len(title)} line(s) above the header of {path.name}: {title[0][:60]!r}.")
    return title[-1] if title else ""


def _split(lines: list[str], start: int, delimiter: str, path: Path, *, quoted: bool) -> _Rows:
    quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    reader = csv.reader(
        lines, delimiter=delimiter, skipinitialspace=True, strict=True, quoting=quoting
    )
    rows: _Rows = {}
    line = start + 1
    try:
        for row in reader:
            rows[line] = tuple(row)
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Cannot split line {line} of {path.name} into fields: {error}. "
            "Look for a stray or missing quotation mark."
        ) from None
    return rows


def _filled(row: Sequence[Any]) -> int:
    """Count the cells up to the last one that is not blank."""
    count = len(row)
    while count and not str(row[count - 1]).strip():
        count -= 1
    return count


def _units_row(rows: _Rows) -> int | None:
    """Find a first row that has no digits, and two words where the next row has numbers.

    One such word could be a name among numbers, unless the row has nothing but units.
    """
    top = list(itertools.islice(((n, row) for n, row in rows.items() if _filled(row)), 2))
    if len(top) < 2 or re.search(r"\d", "".join(map(str, top[0][1]))):
        return None
    words = sum(
        above.strip().lower() not in BLANKS and bool(re.fullmatch(r"[\d.,+ -]+", str(below)))
        for above, below in zip(top[0][1], top[1][1], strict=False)
    )
    units = all(_UNIT.fullmatch(cell.strip()) for cell in top[0][1] if cell.strip())
    return top[0][0] if words >= 2 or units else None


def _data_rows(rows: _Rows, header: list[str], unit: str, path: Path) -> _Rows:
    """Leave out empty rows, comments, repeated headers, units and totals. Even out the rest."""
    width = len(header)
    named = _filled(header)
    kept: _Rows = {}
    notes = []
    short = []
    units = _units_row(rows)
    for number, row in reversed(rows.items()):
        filled = _filled(row)
        if not filled:
            continue
        first = str(row[0]).strip()
        comment = first.startswith("#") and (len(row) != width or filled == 1)
        footnote = not kept and filled == 1 and width > 2 and not first[0].isdigit()
        repeated = first.lstrip("#\ufeff ") == header[0]
        repeated = repeated and [str(cell).strip() for cell in row[1:named]] == header[1:named]
        total = not kept and first.lower().rstrip(":") in _TOTALS
        if comment or footnote or repeated or total or number == units:
            notes.append(number)
        elif filled > width:
            raise InputError(
                f"{unit.capitalize()} {number} of {path.name} has {filled} fields, but the header "
                f"has {width}. Put quotation marks around values that hold the delimiter."
            )
        else:
            if len(row) < named:
                short.append(number)
            kept[number] = row if len(row) == width else (*row, *[""] * width)[:width]
    if notes:
        sample = " ".join(map(str, rows[notes[-1]])).strip()
        warn(
            f"Skipped {len(notes):,} row(s) of notes, units, totals or headers in {path.name}: "
            f"{unit} {listing(notes[::-1])}, as in {sample[:60]!r}."
        )
    if short:
        warn(
            f"{len(short):,} row(s) of {path.name} have fewer fields than the header: {unit} "
            f"{listing(short[::-1])}. Their last columns were left blank. Check that the file is "
            "complete."
        )
    return dict(reversed(kept.items()))


def _table(rows: _Rows, unit: str, path: Path, **attrs: str) -> pd.DataFrame:
    """Make a table whose header is the first row. The ``unit`` is what the rows' keys count."""
    header = [str(name).strip() for name in rows.pop(next(iter(rows)))]
    units = rows.get(_units_row(rows) or -1, ())
    rows = _data_rows(rows, header, unit, path)
    if not rows:
        raise NoRows(f"{path.name} has no rows under its header ({listing(header)}).")
    cells = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=unit), dtype=object)
    columns: dict[str, pd.Series] = {}
    for position, name in enumerate(header):
        column = cells[position]
        if pd.api.types.infer_dtype(column) == "string":
            column = column.astype("string[pyarrow]").str.strip()
        if not name and _is_padding(column):
            continue
        if not name or name in columns:
            new = free_name(name or f"column_{position + 1}", [*header, *columns])
            if name:
                warn(f"{path.name} has two columns named {name!r}. The later one is now {new!r}.")
            name = new
        columns[name] = column
    table = pd.DataFrame(columns)
    table.attrs = {"units": dict(zip(header, units, strict=False)), **attrs}
    return table


def _is_padding(column: pd.Series) -> bool:
    """Tell whether a column is empty or only counts the rows, as pandas and R write one."""
    values = column.tolist()
    counts = (list(map(str, range(first, first + len(values)))) for first in (0, 1))
    return not any(values) or values in counts


def typed(
    table: pd.DataFrame,
    decimal: str | None = None,
    *,
    coordinates: Collection[str] = (),
    degrees: bool = False,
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
        pointed = (texts[n].str.contains(".", regex=False).any() for n in texts if marks[n])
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


def plain_table(raw: pd.DataFrame, decimal: str | None = None) -> pd.DataFrame:
    """Return a file's table with its columns typed, and without any geometry."""
    if raw.attrs.get("is_text"):
        return typed(raw, decimal)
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
            f"Cannot read {quote(text, numbers.index(None))} as a coordinate. "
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
            warn(f"{quote(text, stray)} is not a number, so its column stays text.")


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
                f"In {quote(text, marked)}, the mark could start decimals or group "
                "thousands. "
                + Message("Name the file's decimal mark with {decimal='.'} or {decimal=','}.")
            )
    mark = decimal if decimal is not None and decimal in possible else possible[0]
    plain = text.str.replace(f"[{_GROUP_MARKS[mark]}]", "", regex=True).str.replace(",", ".")
    if plain.str.fullmatch(r"[+-]?\d{1,18}").all():
        return plain.str.removeprefix("+").astype("int64[pyarrow]").astype("int64")
    return plain.astype("float64[pyarrow]").astype("float64")
