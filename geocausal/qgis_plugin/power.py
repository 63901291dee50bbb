"""The algorithm that plans a study."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from qgis.core import (
    QgsProcessingException,
    QgsProcessingOutputBoolean,
    QgsProcessingOutputNumber,
    QgsProcessingParameterFileDestination,
)

from .algorithm import Algorithm
from .form import EXTRA, OF_A_FIT, Entry

_HELP = """\
Finds how small an effect a study of events like these could show, before any policy begins. It \
invents policies in the past events, plants falls of several sizes, and analyses each as "Estimate \
the effects of a policy" would. This takes some minutes.
Mark the cells that the policy would treat with a field (1/0, yes/no or true/false), or give a \
number of cells and a way to choose them. To compare designs, write several numbers with spaces \
between them, such as 365 730 for the days after.
The history must hold no real policy, so end it where one began.
The result is a page with the smallest fall that is found with 80% power. It starts with a warning \
if policies that did nothing were too often found to work.
Further options are flags of "geocausal power", such as --max-lag 30 --jobs 2."""

# Saved models refer to a choice by its position, so new ones go at the end.
_WAYS = {"lot": "By lot", "block": "As a block", "hot_spots": "As hot spots"}
_ENTRIES = (
    replace(OF_A_FIT["EVENTS"], label="Past events"),
    OF_A_FIT["TIME"],
    OF_A_FIT["CELLS"],
    replace(OF_A_FIT["TREATMENT"], label="Whether each cell would be treated"),
    Entry("COUNT", "Or a number of cells to treat", "--count", "list"),
    Entry("CHOOSE", "Those cells are chosen", "--choose", "choice", choices=_WAYS, default="lot"),
    OF_A_FIT["BLOCKS"],
    OF_A_FIT["CHOSEN_BY"],
    Entry("BEFORE", "Days of events before the policy", "--before", "list", required=True),
    Entry("AFTER", "Days of events after its start", "--after", "list", required=True),
    replace(OF_A_FIT["START"], label="When the history begins"),
    replace(OF_A_FIT["END"], label="When the history ends"),
    *(OF_A_FIT[name] for name in ("MODEL", "MAGNITUDE", "M0")),
    Entry("POLICIES", "Invented policies", "--policies", "integer", advanced=True, default=40),
    OF_A_FIT["SEED"],
    EXTRA,
)


class Power(Algorithm):
    """Runs ``geocausal power``."""

    entries = _ENTRIES

    def name(self) -> str:
        """Return the id."""
        return "power"

    def displayName(self) -> str:
        """Return the name in the toolbox."""
        return "Plan a study"

    def shortHelpString(self) -> str:
        """Return the help beside the form."""
        return _HELP

    def initAlgorithm(self, config: Any = None) -> None:
        """Declare the form."""
        self.add_inputs()
        self.addParameter(
            QgsProcessingParameterFileDestination("OUTPUT", "Result", "HTML files (*.html)")
        )
        self.addOutput(QgsProcessingOutputNumber("DETECTABLE", "Detectable fall, in per cent"))
        self.addOutput(QgsProcessingOutputNumber("FALSE_ALARMS", "Share of false alarms"))
        self.addOutput(QgsProcessingOutputBoolean("WARNS", "Whether false alarms are too common"))

    def command(self, values: dict[str, Any], parameters: Any, context: Any) -> list[str]:
        """Pass on one way of picking the cells."""
        if not values["COUNT"]:
            values["CHOOSE"] = None
        elif values["TREATMENT"]:
            raise QgsProcessingException("Give a field of treatment or a number, not both.")
        return ["power", *self.as_flags(values)]

    def _results(self, record: dict[str, Any], context: Any, feedback: Any) -> dict[str, Any]:
        """Show the answer. There is no layer to load, and QGIS's viewer lists the page."""
        for warning in record["warnings"]:
            feedback.pushWarning(warning)
        for line in (*record["answers"], *record["notes"]):
            feedback.pushInfo(line)
        feedback.setProgress(100)
        return {
            "OUTPUT": record["files"]["report"],
            "DETECTABLE": record["detectable"],
            "FALSE_ALARMS": record["false_alarms"],
            "WARNS": bool(record["warnings"]),
        }
