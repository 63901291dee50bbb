"""Results as new columns on the user's own frames."""

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from geocausal.errors import InputError, listing
from geocausal.study.geometry.partition import has_geometry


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
    have_places = has_geometry(frame) and has_geometry(fitted)
    if have_places and not _same_places(frame.geometry, fitted.geometry.iloc[positions]):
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


def _same_places(own: GeoSeries, fitted: GeoSeries) -> bool:
    """Tell whether two series match row by row, allowing for a change of CRS."""
    differ = ~shapely.equals_identical(own.to_numpy(), fitted.to_numpy())
    if not differ.any():
        return True
    places = own[differ].representative_point()
    if own.crs and fitted.crs:
        places = places.to_crs(fitted.crs)
    low, high = np.nanquantile(fitted.bounds, [0.05, 0.95], axis=0)  # Strays must not count.
    with np.errstate(invalid="ignore"):
        gaps = shapely.distance(places.to_numpy(), fitted.to_numpy()[differ])
    strays = np.isfinite(gaps) & (gaps > 1e-3 * np.hypot(*(high[2:] - low[:2])))
    return not strays.any()


def _same(left: pd.Series, right: pd.Series) -> bool:
    a, b = (column.to_numpy(dtype=object, na_value=None) for column in (left, right))
    return bool((a == b).all())
