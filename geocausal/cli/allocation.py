"""A new allocation, from cells' names or from a table or layer."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, suggestion
from geocausal.files.reading import places, sources, tables
from geocausal.files.reading.vector import read_layer
from geocausal.study.treatment import read_treatment


def find_cells(names: Iterable[Any], cells: pd.Index, where: str) -> Array:
    """Return the position of each name among the cells.

    A name that is not found as written may differ in letter case, spacing or the spelling of a
    number, as spreadsheets leave it, if only one cell then fits.
    """
    exact = {str(cell): position for position, cell in enumerate(cells)}
    alike = defaultdict(list)
    for cell, position in exact.items():
        alike[_loosely(cell)].append(position)
    positions, unknown = [], []
    for name in map(str, names):
        found = [exact[name]] if name in exact else alike.get(_loosely(name), [])
        if len(found) > 1:
            raise InputError(
                f"{name!r} in {where} could be any of the cells {listing(cells[found])}. "
                "Write it exactly."
            )
        positions += found
        unknown += [] if found else [name]
    if unknown:
        raise InputError(
            f"The fit has no cell {listing(unknown)}, named in {where}. "
            f"{suggestion(unknown[0], exact)}"
        )
    return np.array(positions, dtype=np.intp)


def read_allocation(
    path: Path,
    cells: pd.Index,
    *,
    treatment: str = "treated",
    id: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
) -> Array:
    """Read which cells are treated from a table or layer that lists them all, in any order."""
    table = _table(path, treatment, layer, encoding)
    column = places.column_named(treatment, table.columns, "treatment")
    names = table[_name_column(table, column, id, cells, path)]
    if (blank := (names.isna() | (names == "")).to_numpy(dtype=bool)).any():
        raise InputError(f"{path.name} has no cell's name in {places.rows(names, blank)}.")
    positions = find_cells(names, cells, f"column {names.name!r} of {path.name}")
    values = read_treatment(
        table[column].set_axis(cells[positions]), f"column {column!r} of {path.name}"
    )
    treated, control = (np.isin(np.arange(len(cells)), positions[v]) for v in (values, ~values))
    if (both := treated & control).any():
        raise InputError(
            f"{path.name} lists {listing(cells[both])} both as treated and as not. "
            "Give each cell one value."
        )
    if (absent := ~treated & ~control).any():
        raise InputError(
            f"{path.name} lacks {absent.sum():,} of the fit's {len(cells):,} cells: "
            f"{listing(cells[absent])}. List every cell, and clear any filter or selection."
        )
    return treated


def _table(path: Path, treatment: str, layer: str | None, encoding: str | None) -> pd.DataFrame:
    def is_header(row: Sequence[str]) -> bool:
        return _loosely(treatment) in map(_loosely, row)

    sources.check_encoding(encoding)
    with sources.unpacked(path, layer) as (file, layer):
        kind = sources.format_of(file)
        if kind == "excel":
            return tables.read_sheet(file, layer, is_header)
        if kind == "text":
            if layer is not None:
                raise InputError(f"{file.name} has no layers. Leave layer= out.")
            return tables.read_delimited(file, encoding, is_header)
        if layer is None and file.suffix.lower() == ".gpkg" and _has_cells(file):
            layer = "cells"
        return read_layer(file, kind, layer, encoding)


def _has_cells(path: Path) -> bool:
    import pyogrio

    try:
        return "cells" in pyogrio.list_layers(path)[:, 0]
    except RuntimeError:  # The reader will say what is wrong with the file.
        return False


def _name_column(
    table: pd.DataFrame, treatment: str, id: str | None, cells: pd.Index, path: Path
) -> str:
    if id is not None:
        return places.column_named(id, table.columns, "id")
    others = [name for name in table.columns if name not in (treatment, "geometry")]
    for usual in ("cell", str(cells.name)):
        if found := [name for name in others if _loosely(name) == _loosely(usual)]:
            return found[0]
    if len(others) == 1:
        return others[0]
    raise InputError(
        f"Say with id= which column of {path.name} names the cells, such as "
        f"{listing(cells[:2])}. Its columns are {listing(table.columns, 20)}."
    )


def _loosely(name: str) -> str | Decimal:
    text = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    try:
        number = Decimal(text)
    except InvalidOperation:
        return text
    return number if number.is_finite() else text
