"""Looking up the columns that a user names, and naming rows in messages."""

import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from geocausal.errors import InputError, listing, suggestion
from geocausal.messages import Message, argument, keyword
from geocausal.study.time.names import words_of

_COUNT = re.compile(
    r"\b(?:counts?|cnt|freq|frequency|tally|anzahl|cantidad|aantal|conteo|nombre de|numero de|"
    r"(?:n|num|total|new)?(?:cases|events|incidents|crimes|offen[cs]es|crashes|accidents)|"
    r"collisions|thefts|burglaries|shootings|calls|casos|cas|casi|f(?:a|ae)lle|delitos|"
    r"(?:case|event|crime|incident)count)\b"
    r"|^(?:n|num|nb|number of|no of|nr of) (?!\d)|^(?:n|total|deaths|quantity|qty)$"
)
#: These count something within one event, or are no count.
_NO_COUNT = re.compile(
    r"veh|person|people|injur|kill|wound|casualt|victim|fatal|pedestr|ped\b|cyclist|motorist|"
    r"passenger|occupant|offender|suspect|arrest|unit|lane|station|phase|sta\b|source|mention|"
    r"article|premis|traffic|popul|\b(?:id|per|rate|code|acc|cum\w*)\b"
)
_IDENTIFIER = re.compile(
    r"(?:id|key|index|ref|reference|number|num|no|nr)$|"
    r"^(?:crash|accident|collision|incident|case|event|report)$"
)
_AREA = re.compile(
    r"area|cell|zone|district|ward|county|tract|block|zip|post ?code|fips|geoid|[lm]soa|precinct|"
    r"beat|region|province|municip|commun|village|borough|neighbo|barrio|bezirk|kreis|gemeinde"
)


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
            keyword(option, "=")
            + f" takes the name of a column of the {what}, not a {type(name).__name__}."
        )
    if name not in frame.columns:
        choices = [column for column in frame.columns if column != "geometry"]
        advice = suggestion(name, choices) if choices else "They have no columns to choose from."
        raise InputError(
            f"The {what} have no column {name!r}, which "
            + keyword(option, "=")
            + f" asks for. {advice}"
        )
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"The {what} have several columns named {name!r}. Rename or drop one.")
    return column


def column_named(name: str, columns: Iterable[str], option: str) -> str:
    """Find the column that an option names, in any letter case."""
    columns = list(columns)
    alike = [c for c in columns if str(c).casefold() == str(name).strip().casefold()]
    if name in columns or len(alike) == 1:
        return name if name in columns else alike[0]
    pieces = [piece for piece in re.split(r"\s*[,;+]\s*|\s+", str(name)) if piece]
    if option == "time" and len(pieces) > 1 and set(pieces) <= set(columns):
        raise InputError(
            Message("{time=} is not a column. ", time=name)
            + Message("To join several, name each one: {time=}.", time=pieces)
        )
    raise InputError(argument(option, name) + f" is not a column. {suggestion(name, columns)}")


def count_columns(table: pd.DataFrame) -> list[Hashable]:
    """List the columns whose names and values say how many events each row stands for."""
    found = []
    for label, values in table.items():
        words = " ".join(words_of(label))
        if values.dtype.kind in "iuf" and _COUNT.search(words) and not _NO_COUNT.search(words):
            counts = values.dropna()
            if (counts >= 0).all() and not (counts % 1).any() and (counts != 1).any():
                found.append(label)
    return found


def identifier_columns(table: pd.DataFrame) -> list[Hashable]:
    """List the columns that are named as the number of a record or of an incident."""
    return [label for label in table if _IDENTIFIER.search(" ".join(words_of(label)))]


def area_columns(table: pd.DataFrame) -> list[Hashable]:
    """List the columns that are named as the area in which an event lies."""
    return [label for label in table if _AREA.search(" ".join(words_of(label)))]


def name_rows(values: pd.Series, chosen: np.ndarray) -> str:
    """List the chosen rows for a message, as the file numbers them."""
    return f"{values.index.name or 'row'} {listing(values.index[chosen], most=5)}"
