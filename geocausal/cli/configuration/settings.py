"""The settings of a study: flags laid over a study file, and checked against each other."""

import argparse
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from geocausal.cli.configuration.options import (
    INSTEAD_OF_TIME,
    OPTIONS,
    REQUIRED,
    RIVALS,
    SECTIONS,
    in_section,
)
from geocausal.cli.configuration.study_file import (
    FORMAT,
    as_path,
    map_paths,
    read_study,
    study_format,
)
from geocausal.compat.formats import as_format_1
from geocausal.errors import InputError, listing, warn
from geocausal.options import Option, kinds


@dataclass(frozen=True)
class Settings:
    """The options that were set, by name, and the study file if there is one."""

    values: dict[str, Any]
    file: Path | None

    def __getitem__(self, section: str) -> dict[str, Any]:
        """Return a copy of one section, by key."""
        return {o.key: self.values[o.name] for o in in_section(section) if o.name in self.values}

    @property
    def inputs(self) -> list[Path]:
        """The files that the study reads."""
        paths = [self.file] if self.file else []
        for name, value in self.values.items():
            if OPTIONS[name].kind.is_path and OPTIONS[name].section not in ("output", "bootstrap"):
                map_paths(OPTIONS[name], value, paths.append)
        return paths


def add_study_file(parser: argparse.ArgumentParser) -> None:
    """Declare the optional study file that a command takes first."""
    parser.add_argument(
        "study", nargs="?", type=as_path, metavar="STUDY",
        help="A TOML study file, such as 'geocausal init' writes.",
    )  # fmt: skip


def add_saved_fit(parser: argparse.ArgumentParser) -> None:
    """Give a command the argument that names a saved fit."""
    parser.add_argument(
        "fit", type=as_path, metavar="FIT", help="A GeoPackage that 'geocausal fit' wrote."
    )


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Give a command a flag for every option."""
    for section, purpose in SECTIONS.items():
        group = parser.add_argument_group(f"[{section}]", purpose)
        for option in in_section(section):
            add_flag(group, option)


def add_flag(parser: Any, option: Option) -> None:
    """Give a command, or a group of its flags, the flag of one option."""
    kind = option.kind
    text = option.help
    if len(option.needs) > 1:
        text += f" Only with {_need(option)}."
    how: dict[str, Any] = {"metavar": kind.metavar}
    if kind is kinds.SWITCH:
        how = {"action": argparse.BooleanOptionalAction}
    elif kind.shape != "one":
        how["action"] = "append"
        text = f"{text} May be repeated."
    elif option.key == "file" and option.section != "output":
        how["action"] = "append"  # So that a second file does not replace the first in silence.
    parser.add_argument(option.flag, dest=option.name, help=text.replace("%", "%%"), **how)
    if kind is kinds.SHARED:
        parser.add_argument(
            f"--no-{option.flag[2:]}", dest=f"no {option.name}", action="store_true",
            help="Share no coefficient.",
        )  # fmt: skip


def from_flags(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the values of the flags that were given."""
    values = {}
    for name, option in OPTIONS.items():
        given = getattr(arguments, name, None)
        if getattr(arguments, f"no {name}", False):
            if given is not None:
                raise InputError(f"Give {option.flag} or its opposite, not both.")
            given = False
        if option.kind is kinds.PATH and isinstance(given, list):
            *earlier, given = given
            if unused := [path for path in earlier if path != given]:
                warn(f"{option.flag} takes one file: {given} was used, and not {listing(unused)}.")
        if given is not None:
            value = option.kind.read(option.kind.collect(given, option.flag), option.flag)
            values[name] = map_paths(option, value, as_path)
    return values


def repeating(words: list[str], extra: str) -> str | None:
    """Say how to give several values, if a stray word follows a flag that may be repeated."""
    repeated = {o.flag for o in OPTIONS.values() if o.kind.shape != "one"}
    flag = ""
    values = []
    for word in words:
        if word.startswith("--"):
            flag, equals, first = word.partition("=")
            values = [first] if equals else []
            continue
        values.append(word)
        if word == extra and len(values) > 1 and flag in repeated:
            typed = " ".join(f"{flag} {shlex.quote(value)}" for value in values)
            return f"For several values, repeat {flag}, as in {typed}."
    return None


def settle(
    file: Path | None, flags: dict[str, Any], required: tuple[str, ...] = REQUIRED
) -> Settings:
    """Lay flags over a study file. What a flag makes pointless in the file is set aside."""
    values = (read_study(file) if file else {}) | flags
    values = {name: value for name, value in values.items() if value != ""}
    if not values and file is None:
        raise InputError(
            "Give a study file, or at least --events, --cells and --treatment-time. "
            "'geocausal init' writes a study file to fill in."
        )
    values = _with_table_of_dates(values, None if "period.treatment_time" in flags else file)
    given = set(values)
    if not given.isdisjoint(INSTEAD_OF_TIME):
        given.add("period.treatment_time")
    if missing := [str(OPTIONS[name]) for name in required if name not in given]:
        raise InputError(f"The study needs {' and '.join(missing)}.")
    if file is not None and study_format(file) == 1:
        values = as_format_1(file.name, values, FORMAT)
    aside: list[str] = []
    for group in RIVALS:
        if any(name in flags for name in group):
            aside += [name for name in group if name in values and name not in (*flags, *aside)]
        rivals = [str(OPTIONS[name]) for name in group if name in values and name not in aside]
        if len(rivals) > 1:
            raise InputError(f"{' and '.join(rivals)} exclude each other. Give one of them.")
    for name, option in OPTIONS.items():  # An option comes after the one that it needs.
        if name not in values or name in aside or not option.needs:
            continue
        needed, *choices = option.needs
        value = None if needed in aside else values.get(needed, OPTIONS[needed].default)
        if value is not None and (not choices or value in choices):
            continue
        if name in flags or not (needed in flags or needed in aside):
            raise InputError(f"{option} has no use without {_need(option)}.")
        aside.append(name)
    if aside:
        warn(f"The flags set aside these keys of the study file: {', '.join(aside)}.")
    return Settings({name: value for name, value in values.items() if name not in aside}, file)


def _with_table_of_dates(values: dict[str, Any], file: Path | None) -> dict[str, Any]:
    """Take a file that is given as the time of treatment for the table of treatment."""
    time = values.get("period.treatment_time")
    if not isinstance(time, str) or not re.search(r"(?i)\.(?:csv|tsv|txt|xls[xm]?|ods)$", time):
        return values
    if "treatment_table.file" in values:
        raise InputError(f"With --treatment-table, --treatment-time names a column, not {time}.")
    path = as_path(time) if file is None else file.parent / as_path(time)
    others = {name: value for name, value in values.items() if name != "period.treatment_time"}
    return others | {"treatment_table.file": path}


def _need(option: Option) -> str:
    needed, *choices = option.needs
    return f"{OPTIONS[needed].flag} {' or '.join(choices)}" if choices else str(OPTIONS[needed])
