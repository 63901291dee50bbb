"""The algorithm that fits a study."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import (
    QgsProcessingException,
    QgsProcessingOutputBoolean,
    QgsProcessingOutputString,
    QgsProcessingParameterFileDestination,
)

from .algorithm import Algorithm, interval
from .form import EXTRA, OF_A_FIT

_HELP = """\
Estimates how a policy in some cells changed the number of events, where events trigger further \
events, also across the cells' borders. A negative effect means fewer events.
Say which cells were treated with a field (1/0, yes/no or true/false) or with a zone of polygons, \
lines or points. Write times as 2015-03-18 or 2015-03-18 14:30, or as numbers if \
the events' times are numbers.
For a roll-out, leave "When the policy began" empty and choose the field of each cell's own start, \
which is empty for cells that were never treated. Ends, arms and doses are fields too. With a \
zone, type the name of its field in place of a date. A table of dates or doses is matched to the \
cells by a field that both have, and the log says what was understood before the fit starts.
For cameras, clinics or streets, give them as sites with a radius in kilometres, and the study \
region as the cells. Type the name of the sites' field of dates as the start. For wells, give \
sites with no radius, and a table of their amounts. Cells that are treated more than once need a \
table of spells, with the fields cell, start and end.
A dose that every cell has throughout needs no start. The result then leads with the change for a \
tenth less.
Choose thinning for a policy, such as a vaccine, that stops a share of whatever would happen in a \
treated cell. A law of the lag or the distance is a family to estimate, such as lognormal or \
power-law, or a known one, such as lognorm(0.95, scale=17.5).
For counts by area and period, give their table as the events, and choose the fields of each \
row's count and cell. The cells may then be a plain table too.
ETAS needs magnitudes. Keep the flexible background for real events.
The result is a GeoPackage with styled layers. It is also the saved fit, for "Evaluate an \
allocation". The report checks the model, and takes longer.
Further options are flags of "geocausal fit", such as --max-lag 30 --timezone America/Chicago."""

#: Any of these can say when the policy began.
_BEGINNINGS = (
    *("TREATMENT_TIME", "START_FIELD", "DOSE"),
    *("TREATMENT_TABLE", "DOSE_TABLE", "SPELLS", "AMOUNTS", "SITES"),
)
_ROWS = {
    "event_study": "From {start:.4g} to {end:.4g} since the start",
    "rings": "From {ring_from:g} to {ring_to:g} km from the sites",
    "arms": "Arm {arm}",
    "dose_response": "Dose {dose:.4g}",
}


class Estimate(Algorithm):
    """Runs ``geocausal fit``."""

    entries = (*OF_A_FIT.values(), EXTRA)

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
            "tenth_less": "Change in events with a tenth less dose",
            "tenth_less_percent": "Change with a tenth less dose, in per cent",
            "expected_observed": "Expected events, as treated",
            "expected_none": "Expected events, untreated",
            "effect": "Effect of treatment",
            "percent_change": "Change while treated, in per cent",
        }

    def layer_titles(self) -> dict[str, str]:
        """Name the layers to load."""
        return {"cells": "effect by cell", "events": "events"}

    def initAlgorithm(self, config: Any = None) -> None:
        """Declare the form."""
        self.add_inputs()
        self.add_results("Result")
        self.addOutput(QgsProcessingOutputString("VERDICT", "Verdict of the checks"))
        self.addOutput(QgsProcessingOutputBoolean("WARNS", "Whether the verdict warns"))
        self.addParameter(
            QgsProcessingParameterFileDestination(
                "REPORT", "Report", "HTML files (*.html)", optional=True, createByDefault=False
            )
        )

    def command(self, values: dict[str, Any], parameters: Any, context: Any) -> list[str]:
        """Refuse in the form's own words what the command would refuse in its flags."""
        for date, field in (("TREATMENT_TIME", "START_FIELD"), ("TREATMENT_END", "END_FIELD")):
            if values[date] and values[field]:
                raise QgsProcessingException(
                    f"Give one date or the field '{values[field]}', not both."
                )
        if not any(values[name] for name in _BEGINNINGS):
            raise QgsProcessingException(
                "Say when the policy began, with a date, a field or a table."
            )
        if values["TREATMENT"] and values["ZONE"]:
            raise QgsProcessingException("Choose a field of treatment or a zone, not both.")
        if values["MODEL"] != "etas" and (values["MAGNITUDE"] or values["M0"]):
            raise QgsProcessingException("Only ETAS uses magnitudes. Choose it, or clear them.")
        command = ["fit"]
        if parameters.get("REPORT"):
            report = self.parameterAsFileOutput(parameters, "REPORT", context)
            command.append(f"--report={Path(report).absolute()}")
        return command + self.as_flags(values)

    def remarks(self, record: dict[str, Any], feedback: Any) -> dict[str, Any]:
        """Show the estimate without a model, the tables of a roll-out, and the verdict."""
        if record.get("did"):
            change = interval(record["did"]["percent_change"])
            feedback.pushInfo(f"Difference-in-differences, in per cent: {change}")
        for field, label in _ROWS.items():
            for row in record.get(field, ()):
                change = interval(
                    {"value": row["pct"], "lower": row["pct_lo"], "upper": row["pct_hi"]}
                )
                feedback.pushInfo(f"{label.format(**row)}, in per cent: {change}")
        verdict = record.get("verdict")
        if not verdict:
            return {}
        (feedback.pushWarning if verdict["warns"] else feedback.pushInfo)(verdict["text"])
        return {"VERDICT": verdict["text"], "WARNS": verdict["warns"]}
