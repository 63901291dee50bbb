"""Looking up the columns that a user names."""

from collections.abc import Hashable

import pandas as pd

from geocausal.errors import InputError, suggestion


def require_column(frame: pd.DataFrame, name: Hashable, what: str, option: str) -> pd.Series:
    """Return a column, or say which one the user may have meant.

    Parameters
    ----------
    frame : DataFrame
        The user's table.
    name : str
        The column's name.
    what : str
        What the table holds, as a plural such as ``"events"``.
    option : str
        The keyword that gave the name, such as ``"time"``.
    """
    if not isinstance(name, Hashable):
        raise InputError(
            f"{option}= takes the name of a column of the {what}, not a {type(name).__name__}."
        )
    if name not in frame.columns:
        raise InputError(
            f"The {what} have no column {name!r}, which {option}= asks for. "
            f"{suggestion(name, frame.columns)}"
        )
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"The {what} have several columns named {name!r}. Rename or drop one.")
    return column
