"""Times as days since the start of the study."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.runtime import Array
from geocausal.errors import InputError, warn
from geocausal.messages import Message, argument, keyword
from geocausal.study.time.datetimes import date_of_number, parse_times

_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Clock:
    """Converts between the user's times and the core's, which run from zero.

    Datetimes become days. One without a zone is read in the origin's zone; if the origin has
    none, it stands for UTC. Numbers keep their unit.
    """

    origin: pd.Timestamp | float

    @classmethod
    def starting(cls, start: Any, like: pd.Series | None = None, what: str = "start") -> "Clock":
        """Start a clock at a time, and of the kind and zone of some parsed times."""
        if like is None:
            return cls(_parsed(start, what))
        model = cls(0.0 if like.dtype.kind == "f" else pd.Timestamp(0, tz=like.dt.tz))
        return cls(model._aligned(start, what, like.name))

    @property
    def dated(self) -> bool:
        """Whether times are datetimes."""
        return isinstance(self.origin, pd.Timestamp)

    @property
    def unit(self) -> str:
        """The unit of time, as a plural."""
        return "days" if self.dated else "time units"

    def read(self, value: Any, what: str) -> float:
        """Convert one time that the user gave as the option ``what``."""
        return float(self.elapsed(pd.Series([self._aligned(value, what)]))[0])

    def elapsed(self, times: pd.Series) -> Array:
        """Convert parsed times of the clock's own kind. Missing ones become NaN."""
        if not isinstance(self.origin, pd.Timestamp):
            return times.to_numpy(dtype=float) - self.origin
        if times.dt.tz is None and self.origin.tz is not None:
            times = times.dt.tz_localize(self.origin.tz)
        if times.dt.tz is not None:
            times = times.dt.tz_convert(None)
        return (times.dt.as_unit("us").to_numpy() - self._instant) / _DAY

    def times(self, elapsed: Any) -> pd.Index:
        """Convert back, to a `DatetimeIndex` or an index of numbers."""
        elapsed = np.atleast_1d(np.asarray(elapsed, dtype=float))
        if not isinstance(self.origin, pd.Timestamp):
            return pd.Index(self.origin + elapsed)
        times = pd.DatetimeIndex(self._instant + np.rint(elapsed * 86_400e6).astype("m8[us]"))
        return times.tz_localize("UTC").tz_convert(self.origin.tz) if self.origin.tz else times

    def text(self, elapsed: float) -> str:
        """Write one time for a reader."""
        time = self.times(elapsed)[0]
        if not self.dated:
            return f"{time:.10g}"
        return time.strftime("%Y-%m-%d %H:%M").removesuffix(" 00:00")

    @property
    def _instant(self) -> np.datetime64:
        return pd.Timestamp(self.origin).as_unit("us").to_datetime64()

    def _aligned(self, value: Any, what: str, column: object = None) -> pd.Timestamp | float:
        time = _parsed(value, what)
        if self.dated and isinstance(time, float) and (reading := date_of_number(time)):
            time, kind = reading
            if kind:
                warn(
                    argument(what, value)
                    + f" was read as {time:%Y-%m-%d}. If not, write it in full."
                )
        if isinstance(time, pd.Timestamp) != self.dated:
            kind, example = ("dates", "'2015-03-18'") if self.dated else ("numbers", "10.5")
            source = "" if column is None else f", from the column {column!r}"
            other = "" if column is None else Message(", or name another column with {time=}")
            raise InputError(
                f"The study's times are {kind}{source}, but "
                + argument(what, value)
                + Message(" is not. Give it in the same form, such as {}{}.", example, other)
            )
        if not (isinstance(time, pd.Timestamp) and isinstance(self.origin, pd.Timestamp)):
            return time
        if time.tz is not None:
            return time.tz_convert(self.origin.tz)
        return time.tz_localize(self.origin.tz, ambiguous=True, nonexistent="shift_forward")


def _parsed(value: Any, what: str) -> pd.Timestamp | float:
    if pd.api.types.is_list_like(value):
        raise InputError(
            keyword(what, "=") + f" takes one time, not a {type(value).__name__} of them."
        )
    if isinstance(value, Real) and not isinstance(value, bool):
        time: Any = float(value)
    else:
        try:
            time = parse_times(pd.Series([value], name=what)).iloc[0]
        except InputError as error:
            raise InputError(
                argument(what, value)
                + " is not a time that can be read without doubt. Write the year first, as in "
                "'2015-03-18' or '2015-03-18 14:30'."
            ) from error
    if pd.isna(time) or (isinstance(time, float) and not np.isfinite(time)):
        raise InputError(
            keyword(what) + " is missing. Give a date such as '2015-03-18', or a number."
        )
    return time if isinstance(time, pd.Timestamp) else float(time)
