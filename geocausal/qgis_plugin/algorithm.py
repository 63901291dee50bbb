"""What the algorithms share."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingOutputBoolean,
    QgsProcessingOutputNumber,
    QgsProcessingOutputVectorLayer,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
)

from . import layers, process
from .form import Entry

PYTHON_SETTING = "GEOCAUSAL_PYTHON"
PYTHON_LABEL = "Python that has geocausal"


def interval(estimate: dict[str, Any]) -> str:
    """Write an estimate of the command's JSON, with its interval."""
    if estimate.get("not_identified"):
        return "not identified"
    numbers = (estimate.get(key) for key in ("value", "lower", "upper"))
    value, lower, upper = ("unknown" if n is None else f"{n:,.1f}" for n in numbers)
    return f"{value} (95% interval {lower} to {upper})"


class Algorithm(QgsProcessingAlgorithm):
    """Copies layers to files, runs a command on them, and loads what it wrote."""

    #: The parameters that say what to do, in the order of the form.
    entries: Sequence[Entry] = ()
    _without_crs: list[str]

    def command(self, values: dict[str, Any], parameters: Any, context: Any) -> list[str]:
        """Check the entries' values against each other, and return the command, less its output."""
        raise NotImplementedError

    def as_flags(self, values: dict[str, Any]) -> list[str]:
        """Return the flags for the entries' values."""
        words = [f"{flag}-crs=none" for flag in self._without_crs]
        for entry in self.entries:
            words += entry.words(values.get(entry.name))
        return words

    def estimates(self) -> dict[str, str]:
        """Name the estimates to show, by their field in the command's JSON."""
        raise NotImplementedError

    def layer_titles(self) -> dict[str, str]:
        """Name the layers to load, from the bottom up."""
        raise NotImplementedError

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

    def add_results(self, title: str) -> None:
        """Add the GeoPackage to write, and the outputs."""
        self.addParameter(
            QgsProcessingParameterFileDestination("OUTPUT", title, "GeoPackage (*.gpkg)")
        )
        for name, layer_title in self.layer_titles().items():
            self.addOutput(QgsProcessingOutputVectorLayer(f"OUTPUT_{name.upper()}", layer_title))
        for field, meaning in self.estimates().items():
            self.addOutput(QgsProcessingOutputNumber(field.upper(), meaning))
            for end in ("lower", "upper"):
                self.addOutput(
                    QgsProcessingOutputNumber(f"{field}_{end}".upper(), f"{meaning}, {end} bound")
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
                field = self.parameterAsString(parameters, name, context)
                values[name] = layers.exported_name(sources[entry.layer or ""], field)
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
        for field, meaning in self.estimates().items():
            estimate = record.get(field) or {}
            for key, suffix in (("value", ""), ("lower", "_lower"), ("upper", "_upper")):
                results[(field + suffix).upper()] = estimate.get(key)
            if field in record:
                feedback.pushInfo(f"{meaning}: {interval(estimate)}")
        results.update(self.remarks(record, feedback))
        if "report" in record["files"]:
            results["REPORT"] = record["files"]["report"]
        if not record["converged"]:
            feedback.reportError("The fit did not converge, so these results are not reliable.")
        for name in self.layer_titles():
            results[f"OUTPUT_{name.upper()}"] = f"{self._output}|layername={name}"
        layers.load_on_completion(self._output, self.layer_titles(), context)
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
