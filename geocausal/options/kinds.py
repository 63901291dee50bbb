"""The kinds of value that options take. Flags and study files are read by the same code."""

import datetime as dt
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

from geocausal.errors import InputError, suggestion

_TRUTHS = {"true": True, "yes": True, "false": False, "no": False}


@dataclass(frozen=True)
class Kind:
    """What an option accepts, and its name for ``--help`` and for messages."""

    metavar: str
    description: str
    types: tuple[type, ...] = ()
    words: tuple[str, ...] = ()
    shape: Literal["one", "list", "table", "table of lists"] = "one"
    is_path: bool = False
    may_be_empty: bool = False
    unit: str = ""
    #: What QGIS shows for each of the words.
    labels: tuple[str, ...] = ()
    #: The frame in which ``fit`` must find the column.
    column_of: Literal["events", "cells"] | None = None

    @property
    def is_choice(self) -> bool:
        """Whether it takes one of some words, and nothing else."""
        return bool(self.words) and not self.types

    def read(self, value: Any, where: str) -> Any:
        """Check and convert a value from TOML, or from flags that `collect` has gathered."""
        if self.shape == "one" or (isinstance(value, bool) and bool in self.types):
            return self._one(value, where)
        if self.shape == "list":
            return self._list(value, where)
        if not isinstance(value, dict):
            raise InputError(f"{where} must be a table, {{ name = value }}, not {value!r}.")
        read = self._one if self.shape == "table" else self._list
        return {name: read(item, f"{name!r} in {where}") for name, item in value.items()}

    def collect(self, given: Any, flag: str) -> Any:
        """Gather a repeated ``NAME=VALUE`` flag into a table. Other flags pass unchanged."""
        if not self.shape.startswith("table"):
            return given
        table: dict[str, Any] = {}
        for pair in given:
            cut = pair.find("=", 1)  # A name may itself begin with an equals sign.
            if cut < 0:
                raise InputError(f"{flag} takes {self.metavar}, not {pair!r}.")
            name = pair[:cut].strip()
            value = pair[cut + 1 :].strip()
            table[name] = value if self.shape == "table" else [*table.get(name, []), value]
        return table

    def _list(self, value: Any, where: str) -> list[Any]:
        item = replace(self, types=(str,)) if str in self.types and bool in self.types else self
        values = value if isinstance(value, list) else [value]
        return [item._one(one, where) for one in values]

    def _one(self, value: Any, where: str) -> Any:
        read = self._from_text(value) if isinstance(value, str) else value
        if isinstance(read, dt.date) and dt.date in self.types:
            return read.isoformat()
        if type(read) is int and int not in self.types and float in self.types:
            read = self._from_text(str(read))
        if type(read) is float and int in self.types and read.is_integer():
            read = int(read)
        if read == "" and not self.may_be_empty:
            raise InputError(f"{where} is empty. Give {self.description}, or leave it out.")
        usable = type(read) is not float or math.isfinite(read)
        if (type(read) in self.types and usable) or read in self.words:
            return read
        hint = f" {suggestion(value, self.words or (), '')}".rstrip()
        raise InputError(f"{where} must be {self.description}, not {value!r}.{hint}")

    def _from_text(self, text: str) -> Any:
        word = text.strip().lower()
        if word in self.words:
            return word
        if bool in self.types and word in _TRUTHS:
            return _TRUTHS[word]
        for number in (int, float):
            if str not in self.types and {int, float} & set(self.types):
                with suppress(ValueError):
                    return number(word) if number in self.types else float(word)
        return text


def choice(*words: str) -> Kind:
    """Return the kind that is one of some words."""
    return Kind("|".join(words), f"one of {', '.join(map(repr, words))}", words=words)


def labelled(**labels: str) -> Kind:
    """Return a choice that QGIS offers. Its models hold a word's position, so new ones go last."""
    return replace(choice(*labels), labels=tuple(labels.values()))


TEXT = Kind("TEXT", "text in quotation marks", (str,))
TITLE = replace(TEXT, may_be_empty=True)
COLUMN = Kind("COLUMN", "a column's name in quotation marks", (str,))
EVENT_COLUMN = replace(COLUMN, column_of="events")
CELL_COLUMN = replace(COLUMN, column_of="cells")
COLUMNS = replace(COLUMN, shape="list")
PATH = Kind("FILE", "a path in quotation marks", (str,), is_path=True)
PATHS = replace(PATH, metavar="NAME=FILE", shape="table")
CRS = Kind("CRS", "a code such as 'EPSG:4326', or 'none'", (str, int))
MOMENT = Kind("TIME", "a date such as 2015-03-18, or a number", (str, int, float, dt.date))
MOMENTS = replace(MOMENT, metavar="TIME|COLUMN", description="a date, a number or a column's name")
SWITCH = Kind("", "true or false", (bool,))
INTEGER = Kind("N", "a whole number", (int,))
NUMBER = Kind("NUMBER", "a number such as 2.5", (float,))
KILOMETRES = replace(NUMBER, metavar="KM", unit="kilometres")
DISTANCES = replace(KILOMETRES, shape="list")
DAYS = replace(NUMBER, metavar="DAYS", unit="days")
SECONDS = replace(NUMBER, metavar="SECONDS", unit="seconds")
NUMBERS = replace(NUMBER, metavar="NAME=NUMBER", types=(int, float), shape="table")
ROWS = Kind("COLUMN=VALUE", "text or a number", (str, int, float), shape="table of lists")
CROSS = Kind("yes|no|local", "true, false or 'local'", (bool,), ("local",))
DISPERSAL = Kind("yes|no|KM", "true, false or a number", (bool, float))
BANDWIDTH = Kind("cv|diggle|KM", "'cv', 'diggle' or a number", (float,), ("cv", "diggle"))
LAW = Kind("FAMILY|LAW", "a family's name, or a law such as 'gamma(2, scale=10)'", (str,))
SPREAD = Kind("NUMBER|none", "a positive number, or 'none' for no prior", (float,), ("none",))
SHARED = Kind("NAME", "true, false or a list of names", (bool, str), shape="list")
