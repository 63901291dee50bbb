"""The cells of a workbook that pandas reads as empty, though a person sees something in them.

These are merged cells, errors such as ``#REF!``, and formulas whose result was never stored. An
empty cell can mean "never treated", so none of them may pass for one.
"""

import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from geocausal.errors import warn

_HIDES_VALUES = re.compile(rb"<(?:\w+:)?(?:mergeCell|f)[ >]|\bt=[\"']e[\"']")
_MERGED_IN_ODS = re.compile(rb"number-rows-spanned=[\"'](?!1[\"'])")


def hidden_values(path: Path, sheet: str, header: int) -> dict[tuple[int, int], Any]:
    """Return what such cells show, by row and column from 0, below the row of the header."""
    if not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if "content.xml" in names and _MERGED_IN_ODS.search(archive.read("content.xml")):
            warn(
                f"{path.name} has merged cells, whose value counts in their first row alone. "
                "To have it count in all, save the workbook as .xlsx."
            )
        parts = [name for name in names if re.search(r"worksheets/[^/]+\.xml$", name)]
        if not any(_HIDES_VALUES.search(archive.read(name)) for name in parts):
            return {}

    results = _sheet(path, sheet, data_only=True)
    found = {}
    for row in _sheet(path, sheet, data_only=False).iter_rows(min_row=header + 2):
        for cell in row:
            result = results.cell(cell.row, cell.column)
            # A formula whose result is empty text has the type "str", and is truly blank.
            if cell.data_type == "f" and result.value is None and result.data_type != "str":
                found[cell.row - 1, cell.column - 1] = str(getattr(cell.value, "text", cell.value))
            elif result.data_type == "e":
                found[cell.row - 1, cell.column - 1] = result.value
    if any(str(value).startswith("=") for value in found.values()):
        warn(
            f"Some formulas in {path.name} have no stored result, and were read as text. To "
            "compute them, open the workbook in a spreadsheet program and save it."
        )

    for merged in results.merged_cells.ranges:
        corner = (merged.min_row - 1, merged.min_col - 1)
        value = found.get(corner, results.cell(merged.min_row, merged.min_col).value)
        is_note = merged.min_col == 1 and merged.max_col > 1  # A line of text under the table.
        if corner[0] > header and value is not None and not is_note:
            found |= {(row - 1, column - 1): value for row, column in merged.cells}
    return found


def _sheet(path: Path, name: str, *, data_only: bool) -> Any:
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # Of styles that it does not keep.
        return openpyxl.load_workbook(file, data_only=data_only)[name]
