"""The keys of a saved record, which never change, and the attributes that they stand for."""

from typing import Any, TypeAlias

Record: TypeAlias = dict[str, Any]
#: The attribute behind each key. When an attribute is renamed, only its side changes.
Keys: TypeAlias = dict[str, str]


def keys(*alike: str, **renamed: str) -> Keys:
    """List keys that are spelled as their attribute is, and others as ``key="attribute"``."""
    return {key: key for key in alike} | renamed


def named(thing: object, keys: Keys) -> Record:
    """Return some attributes, by key."""
    return {key: getattr(thing, attribute) for key, attribute in keys.items()}


def picked(record: Record, keys: Keys) -> Record:
    """Return some of a record, by attribute. Keys that a later release adds are passed over."""
    return {attribute: record[key] for key, attribute in keys.items()}
