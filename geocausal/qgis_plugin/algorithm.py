"""What the algorithms share: the parameters of a form, the flags that they become, and the run.

The options of a fit are in ``form.json``, which is made from the library's declaration of them
when the plugin is packed.
"""

from __future__ import annotations

import json
import os
import re
import shlex
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import (
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingOutputBoolean,
    QgsProcessingOutputNumber,
    QgsProcessingOutputVectorLayer,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterNumber,
    QgsProcessingParameterString,
)

from . import layers, process

PYTHON_SETTING = "GEOCAUSAL_PYTHON"
PYTHON_LABEL = "Python that has geocausal"
GEOPACKAGE = "GeoPackage (*.gpkg)"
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


def interval(estimate: dict[str, Any]) -> str:
    """Write an estimate of the command's JSON, with its interval."""
    if estimate.get("not_identified"):
        return "not identified"
    numbers = (estimate.get(key) for key in ("value", "lower", "upper"))
    value, lower, upper = ("unknown" if n is None else f"{n:,.1f}" for n in numbers)
    return f"{value} (95% interval {lower} to {upper})"


class Algorithm(QgsProcessingAlgorithm):
    """Copies layers to files, runs a command on them, and loads what it wrote."""

    #: The id, the name in the toolbox, and the help beside the form.
    key: str
    title: str
    help_text: str
    #: The parameters that say what to do, in the order of the form.
    entries: Sequence[Entry] = ()
    #: The names of the estimates to show, by their field in the command's JSON.
    estimates: ClassVar[dict[str, str]] = {}
    #: The titles of the layers to load, from the bottom up.
    layer_titles: ClassVar[dict[str, str]] = {}
    _without_crs: list[str]

    def name(self) -> str:
        """Return the id."""
        return self.key

    def displayName(self) -> str:
        """Return the name in the toolbox."""
        return self.title

    def shortHelpString(self) -> str:
        """Return the help beside the form."""
        return self.help_text

    def command(self, values: dict[str, Any], parameters: Any, context: Any) -> list[str]:
        """Check the entries' values against each other, and return the command, less its output."""
        raise NotImplementedError

    def as_flags(self, values: dict[str, Any]) -> list[str]:
        """Return the flags for the entries' values."""
        words = [f"{flag}-crs=none" for flag in self._without_crs]
        for entry in self.entries:
            words += entry.words(values.get(entry.name))
        return words

    def remarks(self, record: dict[str, Any], feedback: Any) -> dict[str, Any]:
        """Show what else the command found, and return it as further outputs."""
        return {}

    def createInstance(self) -> Algorithm:
        """Return a fresh copy."""
        return type(self)()

    def add_inputs(self) -> None:
        """Add the entries, and the choice of Python."""
        for entry in self.entries:
            self.addParameter(entry.parameter())
        label = f"{PYTHON_LABEL} (by default, as in Processing's options)"
        python = QgsProcessingParameterFile("PYTHON", label, optional=True)
        python.setFlags(python.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
        self.addParameter(python)

    def add_results(self) -> None:
        """Add the GeoPackage to write, and the outputs."""
        self.addParameter(QgsProcessingParameterFileDestination("OUTPUT", "Result", GEOPACKAGE))
        for name, layer_title in self.layer_titles.items():
            self.addOutput(QgsProcessingOutputVectorLayer(f"OUTPUT_{name.upper()}", layer_title))
        for name, meaning in self.estimates.items():
            self.addOutput(QgsProcessingOutputNumber(name.upper(), meaning))
            for end in ("lower", "upper"):
                self.addOutput(
                    QgsProcessingOutputNumber(f"{name}_{end}".upper(), f"{meaning}, {end} bound")
                )
        self.addOutput(QgsProcessingOutputBoolean("CONVERGED", "Whether the fit converged"))

    def source(self, parameters: Any, name: str, context: Any) -> Any:
        """Return the features of an input layer, which the output must not overwrite."""
        source = self.parameterAsSource(parameters, name, context)
        if source is None:
            raise QgsProcessingException(self.invalidSourceError(parameters, name))
        given = parameters[name]
        if isinstance(given, QgsProcessingFeatureSourceDefinition):  # Such as a selection.
            given = given.source
        layer = self.parameterAsVectorLayer({name: given}, name, context)
        file = layers.file_of(layer)
        output = self._output
        if file and file.exists() and output.exists() and output.samefile(file):
            raise QgsProcessingException(
                f"The output would overwrite the input {file}. Choose another name."
            )
        return source

    def _values(self, parameters: Any, context: Any, feedback: Any, folder: Path) -> dict[str, Any]:
        """Read each entry. A layer is copied into a folder, and its value is the copy's path."""
        values: dict[str, Any] = {}
        sources = {}
        self._without_crs = []
        for entry in self.entries:
            name = entry.name
            if entry.layer is not None and entry.layer not in sources:
                values[name] = None
            elif entry.widget == "layer":
                values[name] = None
                if entry.required or parameters.get(name):
                    sources[name] = self.source(parameters, name, context)
                    values[name] = self._copy(entry, sources[name], context, feedback, folder)
            elif entry.widget == "field":
                chosen = self.parameterAsString(parameters, name, context)
                values[name] = layers.exported_name(sources[entry.layer or ""], chosen)
            elif entry.widget == "choice":
                values[name] = list(entry.choices)[self.parameterAsEnum(parameters, name, context)]
            elif entry.widget == "switch":
                values[name] = self.parameterAsBoolean(parameters, name, context)
            else:
                values[name] = self.parameterAsString(parameters, name, context).strip()
        return values

    def _copy(self, entry: Entry, source: Any, context: Any, feedback: Any, folder: Path) -> Path:
        path = folder / f"{entry.flag[2:]}.gpkg"
        what = path.stem.replace("-", " ")
        feedback.setProgressText(f"Copying the {what}")
        shapes = bool(entry.geometry) and layers.has_shapes(source)
        layers.export(source, path, context, feedback, shapes=shapes)
        if shapes and not source.sourceCrs().isValid():
            feedback.pushWarning(f"The {what} have no CRS: numbers are taken as given.")
            self._without_crs.append(entry.flag)
        return path

    def processAlgorithm(self, parameters: Any, context: Any, feedback: Any) -> dict[str, Any]:
        """Run the command, and report its results."""
        self._output = Path(self.parameterAsFileOutput(parameters, "OUTPUT", context)).absolute()
        output = self._output
        python = self._python(parameters, context)
        if not output.parent.is_dir():
            raise QgsProcessingException(f"The folder {output.parent} does not exist.")
        try:
            with tempfile.TemporaryDirectory(prefix="geocausal-") as folder:
                values = self._values(parameters, context, feedback, Path(folder))
                command = self.command(values, parameters, context)
                if feedback.isCanceled():
                    return {}
                feedback.setProgressText(f"Starting geocausal in {python}")
                record = process.run(
                    python, [*command, f"--output={output}"], output.parent, feedback
                )
        except process.CommandError as error:
            failure = str(error)
        else:
            return {} if record is None else self._results(record, context, feedback)
        raise QgsProcessingException(failure)

    def _results(self, record: dict[str, Any], context: Any, feedback: Any) -> dict[str, Any]:
        results = {"OUTPUT": str(self._output), "CONVERGED": record["converged"]}
        for name, meaning in self.estimates.items():
            estimate = record.get(name) or {}
            for key, suffix in (("value", ""), ("lower", "_lower"), ("upper", "_upper")):
                results[(name + suffix).upper()] = estimate.get(key)
            if name in record:
                feedback.pushInfo(f"{meaning}: {interval(estimate)}")
        results.update(self.remarks(record, feedback))
        if "report" in record["files"]:
            results["REPORT"] = record["files"]["report"]
        if not record["converged"]:
            feedback.reportError("The fit did not converge, so these results are not reliable.")
        for name in self.layer_titles:
            results[f"OUTPUT_{name.upper()}"] = f"{self._output}|layername={name}"
        layers.load_on_completion(self._output, self.layer_titles, context)
        feedback.setProgress(100)
        return results

    def _python(self, parameters: Any, context: Any) -> Path:
        packed = Path(__file__).with_name("python.txt")
        chosen = (
            self.parameterAsString(parameters, "PYTHON", context)
            or ProcessingConfig.getSetting(PYTHON_SETTING)
            or (packed.read_text("utf-8") if packed.exists() else "")
        )
        # Not resolved: the Python of a virtual environment is a link that must be kept.
        return Path(os.path.expanduser(str(chosen).strip().strip('"'))).absolute()
