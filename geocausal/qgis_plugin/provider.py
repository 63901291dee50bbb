"""The plugin, its Processing provider, and the algorithms that estimate, evaluate and plan."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import (
    QgsApplication,
    QgsProcessingException,
    QgsProcessingOutputBoolean,
    QgsProcessingOutputNumber,
    QgsProcessingOutputString,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingProvider,
)

from .algorithm import (
    EXTRA,
    GEOPACKAGE,
    OF_A_FIT,
    PYTHON_LABEL,
    PYTHON_SETTING,
    Algorithm,
    Entry,
    interval,
)


class Provider(QgsProcessingProvider):
    """The group "geocausal" of the Processing toolbox."""

    def id(self) -> str:
        """Return the prefix of the algorithms' ids."""
        return "geocausal"

    def name(self) -> str:
        """Return the name in the toolbox."""
        return "geocausal"

    def load(self) -> bool:
        """Add the choice of Python to Processing's options."""
        ProcessingConfig.settingIcons[self.name()] = self.icon()
        label = f"{PYTHON_LABEL} (if empty, the one that wrote the plugin)"
        ProcessingConfig.addSetting(
            Setting(self.name(), PYTHON_SETTING, label, "", valuetype=Setting.FILE)
        )
        ProcessingConfig.readSettings()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        """Take the option away again."""
        ProcessingConfig.removeSetting(PYTHON_SETTING)

    def loadAlgorithms(self) -> None:
        """Add the algorithms."""
        self.addAlgorithm(Estimate())
        self.addAlgorithm(Evaluate())
        self.addAlgorithm(Power())

    def supportedOutputVectorLayerExtensions(self) -> list[str]:
        """Return the one format that keeps the styles and the fit."""
        return ["gpkg"]


class Plugin:
    """What QGIS loads and unloads."""

    def __init__(self) -> None:
        self.provider: Provider | None = None

    def initProcessing(self) -> None:
        """Register the provider. ``qgis_process`` calls only this."""
        if self.provider is None:
            self.provider = Provider()
            QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        """Register the provider in the desktop application."""
        self.initProcessing()

    def unload(self) -> None:
        """Remove the provider."""
        if self.provider is not None:
            QgsApplication.processingRegistry().removeProvider(self.provider)
            self.provider = None


_ESTIMATE_HELP = """\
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

    key = "estimate"
    title = "Estimate the effects of a policy"
    help_text = _ESTIMATE_HELP
    entries = (*OF_A_FIT.values(), EXTRA)
    estimates: ClassVar[dict[str, str]] = {
        "tenth_less": "Change in events with a tenth less dose",
        "tenth_less_percent": "Change with a tenth less dose, in per cent",
        "expected_observed": "Expected events, as treated",
        "expected_none": "Expected events, untreated",
        "effect": "Effect of treatment",
        "percent_change": "Change while treated, in per cent",
    }
    layer_titles: ClassVar[dict[str, str]] = {"cells": "effect by cell", "events": "events"}

    def initAlgorithm(self, config: Any = None) -> None:
        """Declare the form."""
        self.add_inputs()
        self.add_results()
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


_EVALUATE_HELP = """\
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


class Evaluate(Algorithm):
    """Runs ``geocausal evaluate``."""

    key = "evaluate"
    title = "Evaluate an allocation"
    help_text = _EVALUATE_HELP
    entries = (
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
    estimates: ClassVar[dict[str, str]] = {
        "expected": "Expected events",
        "effect": "Effect, against no treatment",
        "change": "Change, against the observed allocation",
        "percent_change": "Change while treated, against no treatment, in per cent",
    }
    layer_titles: ClassVar[dict[str, str]] = {"cells": "effect of the allocation"}

    def initAlgorithm(self, config: Any = None) -> None:
        """Declare the form."""
        self.addParameter(QgsProcessingParameterFile("FIT", "Saved fit", fileFilter=GEOPACKAGE))
        self.add_inputs()
        self.add_results()

    def command(self, values: dict[str, Any], parameters: Any, context: Any) -> list[str]:
        """Name the saved fit."""
        fit = Path(self.parameterAsFile(parameters, "FIT", context)).absolute()
        return ["evaluate", str(fit), *self.as_flags(values)]


_POWER_HELP = """\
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


class Power(Algorithm):
    """Runs ``geocausal power``."""

    key = "power"
    title = "Plan a study"
    help_text = _POWER_HELP
    entries = (
        replace(OF_A_FIT["EVENTS"], label="Past events"),
        OF_A_FIT["TIME"],
        OF_A_FIT["CELLS"],
        replace(OF_A_FIT["TREATMENT"], label="Whether each cell would be treated"),
        Entry("COUNT", "Or a number of cells to treat", "--count", "list"),
        Entry(
            "CHOOSE", "Those cells are chosen", "--choose", "choice", choices=_WAYS, default="lot"
        ),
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
