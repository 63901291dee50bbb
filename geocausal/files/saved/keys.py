"""The keys of a saved record, which never change, and the attributes that they stand for."""

from dataclasses import fields
from typing import Any, TypeAlias

Record: TypeAlias = dict[str, Any]
#: The attribute behind each key. When an attribute is renamed, only its side changes.
Keys: TypeAlias = dict[str, str]


def keys(*alike: str, **renamed: str) -> Keys:
    """List keys that are spelled as their attribute is, and others as ``key="attribute"``."""
    return {key: key for key in alike} | renamed


def arguments_of(holder: Any, *, but: tuple[str, ...] = ()) -> Keys:
    """List the fields of a dataclass of options. They are public, so their names never change."""
    return keys(*(one.name for one in fields(holder) if one.init and one.name not in but))


def named(thing: object, keys: Keys) -> Record:
    """Return some attributes, by key."""
    return {key: getattr(thing, attribute) for key, attribute in keys.items()}


def picked(record: Record, keys: Keys) -> Record:
    """Return some of a record, by attribute. An attribute that it lacks is left to its default."""
    return {attribute: record[key] for key, attribute in keys.items() if key in record}
