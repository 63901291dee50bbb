"""The settings of a study: a study file, the flags that are laid over it, and their checks."""

import argparse
import json
import os
import re
import shlex
import textwrap
import tomllib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from geocausal.cli.options import (
    INSTEAD_OF_TIME,
    OPTIONS,
    REQUIRED,
    RIVALS,
    SECTIONS,
    in_section,
)
from geocausal.compat.formats import as_format_1
from geocausal.errors import FileError, InputError, listing, suggestion, warn
from geocausal.files.reading.sources import read_text
from geocausal.options import Option, kinds
from geocausal.options.kinds import INTEGER

_FORMAT = 3

_HEADING = f"""\
# A geocausal study. Run it with: geocausal fit THIS_FILE
# To set a key, remove the # before it. The values shown there are examples, not defaults.
# Paths are relative to this file. Distances are in kilometres, and times in days.

format = {_FORMAT}
"""
_SYNTAX_HINTS = {
    "[\xa0\u202f\u200b]": "It has an invisible character, as copied text does. Type it again.",
    "^```": "Remove this line, which is not part of the file that was copied.",
    r"\\": "Write a Windows path with forward slashes, or in 'single quotation marks'.",
    "[“”„‘’]": 'Use plain "quotation marks", not curly ones.',
    r"=\s*-?\d+,\d": "Write numbers with a decimal point.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*\d+[./-]\d+[./-]\d": "Write dates as 2015-03-18.",
    r"=\s*(?!true|false)[^\s\d\"'\[{+-]": 'Put text in "quotation marks".',
    r"^\s*\w+\s*:": "Write key = value.",
}


def read_study(path: Path) -> dict[str, Any]:
    """Return a study file's values by the options' names, with paths that work from here."""
    document = _document(path)
    _format(document, path)
    values = {}
    for section, table in document.items():
        if section not in SECTIONS or not isinstance(table, dict):
            raise InputError(_unknown_section(section, table, path))
        for key, given in table.items():
            option = OPTIONS.get(f"{section}.{key}")
            if option is None:
                raise InputError(
                    f"[{section}] in {path.name} has the unknown key {key!r}. "
                    f"{_meant(key, section)}"
                )
            where = f"{key} under [{section}] in {path.name}"
            value = option.kind.read(given, where)
            values[option.name] = map_paths(option, value, partial(_resolved, path.parent, where))
    return values


def _format(document: dict[str, Any], path: Path) -> int:
    """Take the version out of a document. The first format did not ask for one."""
    version: int = INTEGER.read(document.pop("format", 1), f"format in {path.name}")
    if version < 1:
        raise InputError(f"format in {path.name} must be 1 to {_FORMAT}, not {version!r}.")
    if version > _FORMAT:
        raise InputError(
            f"{path.name} has format {version}, and this geocausal reads formats up to {_FORMAT}. "
            "Upgrade geocausal."
        )
    return version


def study_text(values: dict[str, Any], folder: Path) -> str:
    """Write a study file for a folder: these values, and all other options as comments."""
    parts = [_HEADING]
    for section, purpose in SECTIONS.items():
        parts.append(f"\n[{section}]  # {purpose}\n")
        for option in in_section(section):
            line = f"# {option.key} = {_toml(option.example)}"
            if option.name in values:
                value = map_paths(option, values[option.name], lambda p: _relative(p, folder))
                line = f"{option.key} = {_toml(value)}"
            comment = textwrap.wrap(option.help + _condition(option), 96)
            parts.append("".join(f"## {text}\n" for text in comment) + line + "\n")
    return "\n".join(parts)


def map_paths(option: Option, value: Any, change: Callable[[Any], Any]) -> Any:
    """Apply a function to the paths in an option's value, if it has any."""
    if not option.kind.is_path:
        return value
    if isinstance(value, dict):
        return {name: change(path) for name, path in value.items()}
    paths = [change(path) for path in (value if isinstance(value, list) else [value])]
    return paths[0] if len(paths) == 1 else paths


def _as_path(text: str) -> Path:
    """Make a path of what a user typed."""
    if "://" in text:
        raise FileError(f"{text} is an address. Give the path of a file on this computer.")
    return Path(os.path.expanduser(text))


def _document(path: Path) -> dict[str, Any]:
    if not path.exists():
        raise FileError(f"There is no study file {path}. 'geocausal init' writes one.")
    if path.suffix.lower() in (".csv", ".gpkg", ".shp", ".xlsx", ".geojson", ".zip"):
        raise InputError(f"{path.name} is not a study file. Give data with --events and --cells.")
    try:
        lines = re.split(r"\r\n|\r|\n", read_text(path, None))
    except InputError:
        raise InputError(f"{path.name} is not UTF-8. Save it again in that encoding.") from None
    try:
        return tomllib.loads("\n".join(lines) + "\n")
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[min(int(place[1]), len(lines)) - 1].strip() if place else ""
        hint = next((text for sign, text in _SYNTAX_HINTS.items() if re.search(sign, line)), "")
        quoted = f" The line is: {line[:100]!r}." if line else ""
        raise InputError(
            f"{path.name} is not valid TOML: {error}.{quoted} {hint}".strip()
        ) from None


def _unknown_section(name: str, value: Any, path: Path) -> str:
    if name in SECTIONS:
        first = in_section(name)[0]
        return (
            f"{name} in {path.name} must be a table. Write [{name}] on a line of its own, and "
            f"under it {first.key} = {_toml(first.example)}."
        )
    if isinstance(value, dict):
        return f"{path.name} has the unknown table [{name}]. {suggestion(name, SECTIONS)}"
    return f"{path.name} has the unknown key {name!r} above its tables. {_meant(name, None)}"


def _meant(key: str, section: str | None) -> str:
    """Suggest a key: a like one here, or else one that belongs under another table."""
    here = [option.key for option in in_section(section)] if section else ["format"]
    word = key.lower().replace("-", "_")
    by_key = {option.key: option for option in reversed(OPTIONS.values())}
    by_flag = {option.flag[2:].replace("-", "_"): option for option in OPTIONS.values()}
    known = by_key | by_flag
    near = suggestion(word, here)
    if word in here or (word not in known and suggestion(word, here, "")):
        return near
    for name, option in known.items():
        if suggestion(word, known) == f"Did you mean {name!r}?":
            return f"Did you mean {option.key!r} under [{option.section}]?"
    return near


def _resolved(folder: Path, where: str, text: str) -> Path:
    if re.search(r"[\x00-\x1f]", text):
        raise InputError(
            f"{where} reads as {text!r}, because a backslash starts an escape. Write the path "
            "with forward slashes."
        )
    return folder / _as_path(text)


def _relative(path: Path, folder: Path) -> str:
    if path.is_absolute():
        return path.as_posix()
    try:
        start = folder.resolve()
        return Path(os.path.relpath(path.parent.resolve() / path.name, start)).as_posix()
    except ValueError:  # It is on another drive.
        return path.resolve().as_posix()


def _condition(option: Option) -> str:
    if len(option.needs) < 2:
        return ""
    return f" Only with {OPTIONS[option.needs[0]].key} = {' or '.join(option.needs[1:])}."


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        names = (name if re.fullmatch(r"[A-Za-z0-9_]+", name) else _toml(name) for name in value)
        pairs = (
            f"{name} = {_toml(item)}" for name, item in zip(names, value.values(), strict=True)
        )
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


@dataclass(frozen=True)
class Settings:
    """The options that were set, by name, and the study file if there is one."""

    values: dict[str, Any]
    file: Path | None = None

    def __getitem__(self, section: str) -> dict[str, Any]:
        """Return a copy of one section, by key."""
        prefix = f"{section}."
        return {n.removeprefix(prefix): v for n, v in self.values.items() if n.startswith(prefix)}

    def changed(self, values: dict[str, Any], without: Iterable[str] = ()) -> "Settings":
        """Return a copy in which some options are unset, and others have new values."""
        kept = {name: value for name, value in self.values.items() if name not in without}
        return Settings(kept | values, self.file)

    @property
    def inputs(self) -> list[Path]:
        """The files that the study reads."""
        paths = [self.file] if self.file else []
        for name, value in self.values.items():
            if OPTIONS[name].kind.is_path and OPTIONS[name].section not in ("output", "bootstrap"):
                map_paths(OPTIONS[name], value, paths.append)
        return paths


def add_path(parser: Any, name: str, help: str, metavar: str = "FILE", **how: Any) -> None:
    """Give a command, or a group of its flags, an argument that names a file."""
    parser.add_argument(name, type=_as_path, metavar=metavar, help=help, **how)


def add_study_file(parser: argparse.ArgumentParser) -> None:
    """Declare the optional study file that a command takes first."""
    text = "A TOML study file, such as 'geocausal init' writes."
    add_path(parser, "study", text, "STUDY", nargs="?")


def add_saved_fit(parser: argparse.ArgumentParser, options: Iterable[Option] = ()) -> None:
    """Give a command the argument that names a saved fit, and the flags of some options."""
    add_path(parser, "fit", "A GeoPackage that 'geocausal fit' wrote.", "FIT")
    for option in options:
        add_flag(parser, option)


def add_flags(
    parser: argparse.ArgumentParser, options: Iterable[Option] = OPTIONS.values()
) -> None:
    """Give a command the flags of a study's options, by section."""
    for section, purpose in SECTIONS.items():
        if own := [option for option in options if option.section == section]:
            group = parser.add_argument_group(f"[{section}]", purpose)
            for option in own:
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


def from_flags(
    arguments: argparse.Namespace, options: Iterable[Option] = OPTIONS.values()
) -> dict[str, Any]:
    """Return the values of the flags that were given."""
    values = {}
    for option in options:
        given = getattr(arguments, option.name, None)
        if getattr(arguments, f"no {option.name}", False):
            if given is not None:
                raise InputError(f"Give {option.flag} or its opposite, not both.")
            given = False
        if option.kind is kinds.PATH and isinstance(given, list):
            *earlier, given = given
            if unused := [path for path in earlier if path != given]:
                warn(f"{option.flag} takes one file: {given} was used, and not {listing(unused)}.")
        if given is not None:
            value = option.kind.read(option.kind.collect(given, option.flag), option.flag)
            values[option.name] = map_paths(option, value, _as_path)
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
    if file is not None and _format(_document(file), file) == 1:
        values = as_format_1(file.name, values, _FORMAT)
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
    return Settings(values, file).changed({}, without=aside)


def _with_table_of_dates(values: dict[str, Any], file: Path | None) -> dict[str, Any]:
    """Take a file that is given as the time of treatment for the table of treatment."""
    time = values.get("period.treatment_time")
    if not isinstance(time, str) or not re.search(r"(?i)\.(?:csv|tsv|txt|xls[xm]?|ods)$", time):
        return values
    if "treatment_table.file" in values:
        raise InputError(f"With --treatment-table, --treatment-time names a column, not {time}.")
    path = _as_path(time) if file is None else file.parent / _as_path(time)
    others = {name: value for name, value in values.items() if name != "period.treatment_time"}
    return others | {"treatment_table.file": path}


def _need(option: Option) -> str:
    needed, *choices = option.needs
    return f"{OPTIONS[needed].flag} {' or '.join(choices)}" if choices else str(OPTIONS[needed])
