"""The algorithm that fits a study."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingException,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterNumber,
    QgsProcessingParameterString,
)

from . import layers
from .algorithm import Algorithm

_HELP = """\
Estimates how a policy in some cells changed the number of events, where events trigger further \
events, also across the cells' borders. A negative effect means fewer events.
Say which cells were treated with a field (1/0, yes/no or true/false) or with a zone, which treats \
the cells whose centroid it holds. Write times as 2015-03-18 or 2015-03-18 14:30, or as numbers if \
the events' times are numbers.
ETAS needs magnitudes. Choose the smoothed background where events have lasting hot spots.
The result is a GeoPackage with styled layers. It is also the saved fit, for "Evaluate an \
allocation". The report checks the model, and takes longer.
Further options are flags of "geocausal fit", such as --max-lag 30 --timezone America/Chicago."""

# Saved models refer to a choice by its position, so new ones go at the end.
_MODELS = {"hawkes": "Hawkes", "etas": "ETAS (earthquakes)", "poisson": "Poisson (no triggering)"}
_BACKGROUNDS = {"uniform": "Uniform", "kde": "Smoothed from earlier events"}
_TIMES = {
    "TREATMENT_TIME": "When the policy began",
    "START": "When recording began",
    "END": "When recording ended",
}


class Estimate(Algorithm):
    """Runs ``geocausal fit``."""

    def name(self) -> str:
        """Return the id."""
        return "estimate"

    def displayName(self) -> str:
        """Return the name in the toolbox."""
        return "Estimate the effects of a policy"

    def shortHelpString(self) -> str:
        """Return the help beside the form."""
        return _HELP

    def estimates(self) -> dict[str, str]:
        """Name the estimates to show."""
        return {
            "expected_observed": "Expected events, as treated",
            "expected_none": "Expected events, untreated",
            "effect": "Effect of treatment",
        }

    def layer_titles(self) -> dict[str, str]:
        """Name the layers to load."""
        return {"cells": "effect by cell", "events": "events"}

    def initAlgorithm(self, config: Any = None) -> None:
        """Declare the form."""
        add, kinds = self.addParameter, QgsProcessing.SourceType
        source, choice = QgsProcessingParameterFeatureSource, QgsProcessingParameterEnum
        number = QgsProcessingParameterNumber

        def add_field(name: str, label: str, layer: str, optional: bool = True) -> None:
            add(QgsProcessingParameterField(name, label, None, layer, optional=optional))

        add(source("EVENTS", "Events", [kinds.TypeVectorPoint]))
        add_field("TIME", "Time of each event", "EVENTS", optional=False)
        add(source("CELLS", "Cells", [kinds.TypeVectorPolygon]))
        add_field("ID", "Name of each cell", "CELLS")
        add_field("TREATMENT", "Whether each cell was treated", "CELLS")
        add(source("ZONE", "Or the zone of the policy", [kinds.TypeVectorPolygon], optional=True))
        for name, label in _TIMES.items():
            add(QgsProcessingParameterString(name, label, optional=name != "TREATMENT_TIME"))
        add(choice("MODEL", "Model", list(_MODELS.values()), defaultValue=0))
        add_field("MAGNITUDE", "Magnitude of each event, for ETAS", "EVENTS")
        add(number("M0", "Magnitude of completeness, for ETAS", number.Type.Double, optional=True))
        add(choice("BACKGROUND", "Background", list(_BACKGROUNDS.values()), defaultValue=0))
        self.add_advanced(number("SEED", "Seed", defaultValue=0, minValue=0))
        self.add_advanced(QgsProcessingParameterString("EXTRA", "Further options", optional=True))
        self.add_results("Result")
        add(
            QgsProcessingParameterFileDestination(
                "REPORT", "Report", "HTML files (*.html)", optional=True, createByDefault=False
            )
        )

    def arguments(self, parameters: Any, context: Any, feedback: Any, folder: Path) -> list[str]:
        """Export the layers, and turn the form into flags."""
        command, sources = ["fit"], {}
        for name in ["EVENTS", "CELLS", *(["ZONE"] if parameters.get("ZONE") else [])]:
            sources[name] = self.source(parameters, name, context)
            path = folder / f"{name.lower()}.gpkg"
            feedback.setProgressText(f"Copying the {path.stem}")
            layers.export(sources[name], path, context, feedback)
            command.append(f"--{path.stem}={path}")
            if not sources[name].sourceCrs().isValid():
                feedback.pushWarning(f"The {path.stem} have no CRS: numbers are taken as given.")
                command.append(f"--{path.stem}-crs=none")

        model = list(_MODELS)[self.parameterAsEnum(parameters, "MODEL", context)]
        flags = {
            "time": self.field(parameters, "TIME", context, sources["EVENTS"]),
            "cells-id": self.field(parameters, "ID", context, sources["CELLS"]),
            "treatment": self.field(parameters, "TREATMENT", context, sources["CELLS"]),
            "model": model,
            "magnitude": self.field(parameters, "MAGNITUDE", context, sources["EVENTS"]),
            "background": list(_BACKGROUNDS)[
                self.parameterAsEnum(parameters, "BACKGROUND", context)
            ],
            "seed": str(self.parameterAsInt(parameters, "SEED", context)),
        }
        for name in [*_TIMES, "M0"]:
            value = self.parameterAsString(parameters, name, context).strip()
            flags[name.lower().replace("_", "-")] = value
        if flags["treatment"] and "ZONE" in sources:
            raise QgsProcessingException("Choose a field of treatment or a zone, not both.")
        if model != "etas" and (flags["magnitude"] or flags["m0"]):
            raise QgsProcessingException("Only ETAS uses magnitudes. Choose it, or clear them.")
        if parameters.get("REPORT"):
            report = self.parameterAsFileOutput(parameters, "REPORT", context)
            flags["report"] = str(Path(report).absolute())
        command += [f"--{flag}={value}" for flag, value in flags.items() if value]
        return command + _words(self.parameterAsString(parameters, "EXTRA", context))


def _words(text: str) -> list[str]:
    """Split at spaces outside quotation marks. No shell sees the text."""
    splitter = shlex.shlex(text, posix=True)
    splitter.whitespace_split, splitter.commenters, splitter.escape = True, "", ""
    try:
        return list(splitter)
    except ValueError:
        raise QgsProcessingException("The further options lack a closing quotation mark.") from None
