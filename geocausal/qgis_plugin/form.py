"""The parameters of a form, and the flags that they become.

The options of a fit are in ``form.json``, which is made from the library's declaration of them
when the plugin is packed.
"""

from __future__ import annotations

import json
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingException,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterNumber,
    QgsProcessingParameterString,
)

_GEOMETRIES = {
    "point": QgsProcessing.SourceType.TypeVectorPoint,
    "line": QgsProcessing.SourceType.TypeVectorLine,
    "polygon": QgsProcessing.SourceType.TypeVectorPolygon,
    "any": QgsProcessing.SourceType.TypeVectorAnyGeometry,
    "table": QgsProcessing.SourceType.TypeVector,
}


@dataclass(frozen=True)
class Entry:
    """One parameter of a form."""

    name: str
    label: str
    flag: str
    #: "layer", "field", "choice", "switch", "integer", "number", "text", "list", or "flags" for
    #: text that goes to the command as it is typed.
    widget: str
    advanced: bool = False
    required: bool = False
    default: Any = None
    #: The layer that has this field, or without which this choice has no use.
    layer: str | None = None
    #: The shapes that a layer may have. With none, it is a table.
    geometry: Sequence[str] = ()
    #: The label of each word that the flag takes.
    choices: Mapping[str, str] = field(default_factory=dict)
    #: Whether a number may be negative.
    signed: bool = False

    def parameter(self) -> Any:
        """Return the definition that QGIS shows."""
        parameter = self._definition()
        if self.advanced:
            flag = QgsProcessingParameterDefinition.Flag.FlagAdvanced
            parameter.setFlags(parameter.flags() | flag)
        return parameter

    def _definition(self) -> Any:
        names = (self.name, self.label)
        optional = not self.required and self.default is None
        if self.widget == "layer":
            types = [_GEOMETRIES[shape] for shape in self.geometry]
            types = types or [QgsProcessing.SourceType.TypeVector]
            return QgsProcessingParameterFeatureSource(*names, types, optional=optional)
        if self.widget == "field":
            optional = not self.required
            return QgsProcessingParameterField(*names, self.default, self.layer, optional=optional)
        if self.widget == "choice":
            labels = list(self.choices.values())
            position = list(self.choices).index(self.default)
            return QgsProcessingParameterEnum(*names, labels, defaultValue=position)
        if self.widget == "switch":
            return QgsProcessingParameterBoolean(*names, defaultValue=self.default)
        if self.widget in ("integer", "number"):
            types = QgsProcessingParameterNumber.Type
            kind = types.Integer if self.widget == "integer" else types.Double
            limits = {} if self.signed else {"minValue": 0}
            return QgsProcessingParameterNumber(*names, kind, self.default, optional, **limits)
        return QgsProcessingParameterString(*names, optional=optional)

    def words(self, value: Any) -> list[str]:
        """Return what the command is given for a value. A default is left to the command."""
        if value is None or value == "" or value == self.default:
            return []
        if self.widget == "switch":
            return [self.flag if value else f"--no-{self.flag[2:]}"]
        if self.widget == "flags":
            return _split(value)
        if self.widget == "list":
            items = (item.rstrip(",") for item in re.split(r"[;\s]+", value))
            return [f"{self.flag}={item}" for item in items if item]
        return [f"{self.flag}={value}"]


#: It comes last on a form, so that what is typed there overrides the other parameters.
EXTRA = Entry("EXTRA", "Further options", "", "flags", advanced=True)
OF_A_FIT = {
    entry["name"]: Entry(**entry)
    for entry in json.loads(Path(__file__).with_name("form.json").read_text("utf-8"))
}


def _split(text: str) -> list[str]:
    """Split at spaces outside quotation marks. No shell sees the text."""
    splitter = shlex.shlex(text, posix=True)
    splitter.whitespace_split = True
    splitter.commenters = ""
    splitter.escape = ""
    try:
        return list(splitter)
    except ValueError:
        raise QgsProcessingException("The further options lack a closing quotation mark.") from None
