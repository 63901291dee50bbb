"""Results as new columns on the user's own frames."""

import pandas as pd
from geopandas import GeoDataFrame

from geocausal.errors import InputError, listing


def with_results(
    frame: GeoDataFrame, fitted: GeoDataFrame, results: pd.DataFrame, what: str
) -> GeoDataFrame:
    """Return a copy of a frame with results, which are by row of the frame that was fitted.

    The frame may be reordered, reprojected or a subset, as long as its index still names the
    same rows. A column of the user's that would be overwritten with other values is kept, with
    a trailing underscore.
    """
    if frame.index.equals(fitted.index):
        positions: slice | pd.Index = slice(None)
    elif fitted.index.has_duplicates:
        raise InputError(
            f"The index of the fitted {what} has duplicates, so results can only be matched to "
            "the same rows in the same order. Use that frame, or reset_index() before fitting."
        )
    else:
        positions = fitted.index.get_indexer(frame.index)
        if (positions < 0).any():
            raise InputError(
                f"These {what} were not in the fit: {listing(frame.index[positions < 0])}. "
                "Use the frame that was fitted, or some of its rows, with the same index."
            )
    if frame.crs == fitted.crs:
        own, theirs = frame.geometry.array, fitted.geometry.array[positions]
        if not (own.geom_equals_identical(theirs) | own.intersects(theirs) | own.isna()).all():
            raise InputError(
                f"These {what} have the index of the fitted ones, but lie elsewhere. If the rows "
                "were reordered, do not reset the index."
            )
    copy = frame.copy()
    for name, column in results.iloc[positions].items():
        if name in copy and not _same(copy[name], column):
            spare = f"{name}_"
            while spare in copy:
                spare += "_"
            copy = copy.rename(columns={name: spare})
        copy[name] = column.array
    return copy


def _same(left: pd.Series, right: pd.Series) -> bool:
    a, b = (column.to_numpy(dtype=object, na_value=None) for column in (left, right))
    return bool((a == b).all())
