"""Blanks, statuses, arms and amounts, as people write them."""

import unicodedata

import numpy as np
import pandas as pd

from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing
from geocausal.messages import Message, phrase
from geocausal.study.time.datetimes import BLANKS

#: What a spreadsheet shows for a broken formula. It hides a value, whereas #N/A says there is none.
BROKEN = {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#spill!", "#calc!"}
#: Text, in lower case, that says that a cell has no value.
NOTHING = {*BLANKS, "--", "---", "–", "—", ".", "n.a.", "n.a", "n/a.", "nil", "not applicable"}
NOTHING -= BROKEN
#: Text, in lower case, that says that a cell was not treated.
UNTREATED = {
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
    return as_words(values).isin(NOTHING).to_numpy()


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
    return text.mask(as_words(values).isin(NOTHING | UNTREATED).to_numpy())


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
