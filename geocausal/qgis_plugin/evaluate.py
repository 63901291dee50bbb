"""The algorithm that evaluates an edited allocation."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from qgis.core import QgsProcessingParameterFile

from .algorithm import Algorithm
from .form import OF_A_FIT, Entry

_HELP = """\
Estimates what would have happened had other cells been treated, without refitting.
Take the cell layer that "Estimate the effects of a policy" made, and edit its field "treated", or \
add a field of your own with 1/0, yes/no or true/false. The edits need not be saved. Any other \
layer or table serves too, if it names every cell of the fit.
If the fit is a roll-out, its fields "start", "end", "arm" and "dose" can be edited too. Other \
fields can stand in for them, also to give dates to a fit that had one for all.
In place of the cells, give a table of spells, such as the fit's own layer "spells", edited. A \
table of doses by cell and date replaces the observed ones, and a factor of 0.9 asks about a tenth \
less.
The result maps the allocation's effect against treating no cell. A negative effect means fewer \
events."""

_ENTRIES = (
    Entry("CELLS", "Cells, with the new allocation", "--allocation", "layer"),
    replace(OF_A_FIT["TREATMENT"], label="Whether each cell is treated", default="treated"),
    replace(OF_A_FIT["ID"], flag="--allocation-id"),
    replace(OF_A_FIT["START_FIELD"], label="When treatment begins in each cell"),
    replace(OF_A_FIT["END_FIELD"], label="When it ends"),
    OF_A_FIT["ARM"],
    OF_A_FIT["DOSE"],
    OF_A_FIT["SPELLS"],
    replace(OF_A_FIT["DOSE_TABLE"], label="New doses by cell and date", advanced=False),
    Entry("SCALE_DOSES", "Multiply every dose by", "--scale-doses", "number"),
    Entry("KIND", "Count only this kind of event", "--kind", "text"),
)


class Evaluate(Algorithm):
    """Runs ``geocausal evaluate``."""

    entries = _ENTRIES

    def name(self) -> str:
        """Return the id."""
        return "evaluate"

    def displayName(self) -> str:
        """Return the name in the toolbox."""
        return "Evaluate an allocation"

    def shortHelpString(self) -> str:
        """Return the help beside the form."""
        return _HELP

    def estimates(self) -> dict[str, str]:
        """Name the estimates to show."""
        return {
            "expected": "Expected events",
            "effect": "Effect, against no treatment",
            "change": "Change, against the observed allocation",
            "percent_change": "Change while treated, against no treatment, in per cent",
        }

    def layer_titles(self) -> dict[str, str]:
        """Name the layers to load."""
        return {"cells": "effect of the allocation"}

    def initAlgorithm(self, config: Any = None) -> None:
        """Declare the form."""
        self.addParameter(
            QgsProcessingParameterFile("FIT", "Saved fit", fileFilter="GeoPackage (*.gpkg)")
        )
        self.add_inputs()
        self.add_results("Result")

    def command(self, values: dict[str, Any], parameters: Any, context: Any) -> list[str]:
        """Name the saved fit."""
        fit = Path(self.parameterAsFile(parameters, "FIT", context)).absolute()
        return ["evaluate", str(fit), *self.as_flags(values)]
