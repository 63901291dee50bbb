"""How an option is declared, once for Python, the command line, study files and QGIS.

An option of ``fit`` is a field of `Design` or of `Spec`, made by `option`. The options that only
the command line has, such as the files to read, are listed in `geocausal.cli.options`.
"""

from collections.abc import Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any, Literal

from geocausal.errors import require_choice, require_positive
from geocausal.options.kinds import Kind


@dataclass(frozen=True)
class Parameter:
    """An option's place on the form in QGIS. Its widget follows from the option's kind."""

    label: str
    #: By default, the option's flag in capitals. Users' models hold it, so it never changes.
    name: str | None = None
    advanced: bool = False
    #: For a file: the geometry that its layer may have. A table has none.
    geometry: tuple[Literal["point", "line", "polygon", "any", "table"], ...] = ()
    #: For a column whose kind does not say so: the layer of which it is a field.
    field_of: str | None = None
    required: bool = False
    #: For a choice that has no default: the label of leaving it open.
    unset: str = ""


@dataclass(frozen=True)
class Option:
    """A key of the study file, and its flag. Released keys and flags never change."""

    #: The section and the key, as in ``events.file``. The key is the library's keyword.
    name: str
    flag: str
    kind: Kind
    #: Shown in the commented study file.
    example: Any
    help: str
    #: Another option that must be set, then any values of which it must have one.
    needs: tuple[str, ...] = ()
    default: Any = None
    limit: Literal["positive", "zero or more"] | None = None
    #: An option that is not on the form in QGIS is typed among its "Further options".
    qgis: Sequence[Parameter] = ()

    @property
    def section(self) -> str:
        """The study file's table."""
        return self.name.partition(".")[0]

    @property
    def key(self) -> str:
        """The key within the table."""
        return self.name.partition(".")[2]

    def __str__(self) -> str:
        return f"{self.flag} ({self.key} under [{self.section}])"

    def check(self, value: Any) -> None:
        """Refuse a value that is not among the choices, or is outside the limit."""
        if value is None and self.default is None:
            return
        if self.kind.is_choice:
            require_choice(self.key, value, self.kind.words)
        if self.limit == "positive" or (self.limit == "zero or more" and value != 0):
            require_positive(self.key, value, self.kind.unit)


def option(
    kind: Kind,
    help: str,
    *,
    example: Any,
    default: Any = None,
    section: str = "fit",
    flag: str = "",
    needs: tuple[str, ...] = (),
    limit: Literal["positive", "zero or more"] | None = None,
    qgis: Sequence[Parameter] = (),
) -> Any:
    """Declare a field of a dataclass as an option. By default its flag is its name with dashes."""
    metadata = {"option": Option(section, flag, kind, example, help, needs, default, limit, qgis)}
    if kind.shape == "table":
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


def declared(holder: Any) -> list[Option]:
    """List the options that a dataclass declares, each named after its field."""
    options = []
    for one in fields(holder):
        if unnamed := one.metadata.get("option"):
            flag = unnamed.flag or f"--{one.name.replace('_', '-')}"
            options.append(replace(unnamed, name=f"{unnamed.name}.{one.name}", flag=flag))
    return options


def check_options(holder: Any) -> None:
    """Check the value of each option that an object's class declares."""
    for one in declared(holder):
        one.check(getattr(holder, one.key))


def defaults(holder: Any) -> dict[str, Any]:
    """Return the default of each field of a dataclass that has one."""
    found = {}
    for one in fields(holder):
        if one.default is not MISSING:
            found[one.name] = one.default
        elif one.default_factory is not MISSING:
            found[one.name] = one.default_factory()
    return found
