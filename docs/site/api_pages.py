"""A page for every public name, found from `__all__` and from what public methods return."""

import importlib
import re
import sys
from collections.abc import Iterator
from functools import cached_property
from inspect import isclass, isfunction, ismodule

from geocausal.accessor import Accessor

#: The methods of models and backgrounds serve the library itself.
_NO_PUBLIC_MEMBERS = ("geocausal.core.", "geocausal.study.")
_INTRODUCTION = """\
These pages are made from the docstrings, which ``help()`` shows too. The :doc:`../docs/reference`
lists the same names by task. In the examples, ``events`` and ``cells`` are those of the simulated
`~geocausal.demo.demo_study`, and ``fit`` is their fit.
"""


def pages() -> dict[str, str]:
    """Return the reStructuredText of each page, by name."""
    exported = dict(_exported("geocausal")) | dict(_exported("geocausal.demo"))
    accessor = {"geocausal.accessor.Accessor": Accessor}
    returned = _returned([*exported.values(), Accessor])
    errors = {n: t for n, t in exported.items() if isclass(t) and issubclass(t, Exception)}
    groups = {
        "The accessor": accessor,
        "Functions": {n: t for n, t in exported.items() if not isclass(t)},
        "Classes": {n: t for n, t in exported.items() if isclass(t) and n not in errors},
        "What methods return": returned,
        "Errors and warnings": errors,
    }
    found = {"index": _heading("Python API") + _INTRODUCTION}
    for title, things in groups.items():
        found["index"] += "\n" + _heading(title, "-") + _table(sorted(things, key=_short))
        for name, thing in things.items():
            found |= _pages_of(name, thing)
    return found


def _exported(module_name: str) -> Iterator[tuple[str, object]]:
    module = importlib.import_module(module_name)
    for name in module.__all__:
        if ismodule(thing := getattr(module, name)):
            yield from _exported(thing.__name__)
        else:
            yield f"{module_name}.{name}", thing


def _members(thing: object) -> dict[str, object]:
    """Return a class's own public methods and properties."""
    if not isclass(thing) or thing.__module__.startswith(_NO_PUBLIC_MEMBERS):
        return {}
    ours = [kind for kind in reversed(thing.__mro__) if kind.__module__.startswith("geocausal")]
    members = {name: member for kind in ours for name, member in vars(kind).items()}
    return {
        name: member
        for name, member in sorted(members.items())
        if not name.startswith("_")
        and (isfunction(member) or isinstance(member, property | cached_property))
    }


def _returned(known: list[object]) -> dict[str, type]:
    """Find our classes that have no exported name, such as those of ``fit.plot``."""
    for late in ("geocausal.plots", "geocausal.diagnostics"):
        importlib.import_module(late)
    classes = {
        name: thing
        for module_name, module in list(sys.modules.items())
        if module_name.startswith("geocausal.") and not module_name.startswith(_NO_PUBLIC_MEMBERS)
        for name, thing in vars(module).items()
        if isclass(thing) and thing.__module__ == module_name and not name.startswith("_")
    }
    found, queue = {}, list(known)
    for thing in queue:
        for member in _members(thing).values() if isclass(thing) else [thing]:
            function = getattr(member, "fget", None) or getattr(member, "func", member)
            annotation = str(getattr(function, "__annotations__", {}).get("return"))
            for word in re.findall(r"\b[A-Z]\w+", annotation):
                if (kind := classes.get(word)) and kind not in queue:
                    queue.append(kind)
                    found[f"{kind.__module__}.{word}"] = kind
    return found


def _pages_of(name: str, thing: object) -> dict[str, str]:
    module, _, short = name.rpartition(".")
    title = "ppcausal" if thing is Accessor else short

    def page(heading: str, directive: str, target: str) -> str:
        return (
            f"{_heading(heading)}.. currentmodule:: {module}\n\n.. auto{directive}:: {target}\n\n"
        )

    members = _members(thing)
    kind = "class" if isclass(thing) else "function" if callable(thing) else "data"
    # An empty signature, for classes that users get from a method and never construct.
    made_by_us = members and not hasattr(thing, "__dataclass_fields__")
    found = {name: page(title, kind, short + "()" * bool(made_by_us))}
    if hasattr(thing, "_fields") and "Attributes\n" not in thing.__doc__:
        options = f"   :members: {', '.join(thing._fields)}\n   :member-order: bysource\n"
        found[name] = f"{found[name].rstrip()}\n{options}\n"
    if members:
        found[name] += ".. currentmodule:: None\n\n" + _table([f"{name}.{m}" for m in members])
    for member, function in members.items():
        kind = "method" if isfunction(function) else "property"
        found[f"{name}.{member}"] = page(f"{title}.{member}", kind, f"{short}.{member}")
    return found


def _short(name: str) -> str:
    return name.rpartition(".")[2].lower()


def _heading(text: str, rule: str = "=") -> str:
    return f"{text}\n{rule * len(text)}\n\n"


def _table(names: list[str]) -> str:
    rows = "".join(f"   ~{name}\n" for name in names)
    return f".. autosummary::\n   :toctree:\n   :nosignatures:\n\n{rows}"
