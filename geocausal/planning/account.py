"""An analysis of power as a document, for the console, a notebook and a web page."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from geocausal.messages import Message
from geocausal.planning.curve import NOMINAL, TARGET, is_too_often
from geocausal.planning.designs import WAYS
from geocausal.planning.planting import LARGEST_FALL
from geocausal.present.document import Document, Paragraph, Section, Table, items

TITLE = "What effect could the study show?"
_CAPTION = (
    "How often a fall of each size was found. Where a curve starts, at no fall, its height is the "
    "share of false alarms."
)
_METHOD = (
    "Policies were invented at dates that are spread over the past events. Each was analysed as "
    "the real study would be, first with no effect and then with planted falls of several sizes.",
    "A fall was planted by removing events at random from the treated cells, together with the "
    "later events that they are estimated to have triggered, wherever those fell.",
    "A fall counts as found if the whole 95% interval of the change in the treated cells lies "
    "below zero. A policy that did nothing should be found to work 2.5% of the time.",
    "The result holds if the future resembles the past, and if the policy acts at once and evenly, "
    "and moves no events to other cells.",
)


def account(
    designs: pd.DataFrame, table: pd.DataFrame, policies: pd.DataFrame, unit: str
) -> Document:
    """Put the tables of a `Power` into words. A paragraph is a "warning", "headline" or "note"."""
    warnings = []
    answers = []
    notes: dict[str, list[str]] = {}
    for name, design in designs.iterrows():
        label = f"{name}:" if len(designs) > 1 else ""
        if design["warns"]:
            where = f" in the design '{name}'" if label else ""
            warnings.append(Paragraph(_warning(design, where), kind="warning"))
        answers.append(Paragraph(answer(design), label, "headline"))
        for note in _notes(design, policies[policies["design"] == name]):
            notes.setdefault(note, []).append(str(name))
    named_notes = [
        Paragraph(note, "" if len(names) == len(designs) else f"{'; '.join(names)}:", "note")
        for note, names in notes.items()
    ]
    described = pd.DataFrame({name: _facts(row, unit) for name, row in designs.iterrows()})
    return Document(
        [
            Section("", [*warnings, *answers], "answer doubted" if warnings else "answer"),
            _table("The study, and what it can find", "Design", described),
            _table("Power, with its 95% Monte Carlo interval", "Fall", _power_table(table)),
            *named_notes,
        ]
    )


def as_report(said: Document, plot: Callable[..., Any]) -> Document:
    """Add the picture after the answer, and the method at the end."""
    from geocausal.present.page import picture

    top, *rest = said.blocks
    method = Section("How this was found", [items(_METHOD)])
    return Document([top, picture(plot, _CAPTION), *rest, method])


def answer(design: pd.Series) -> str:
    """Say what one design can detect."""
    if not np.isnan(design["detectable"]):
        fall = _per_cent(design["detectable"])
        return f"The smallest fall that is found with {TARGET:.0%} power is {fall}."
    if design["false_alarms"] >= TARGET:
        return "No fall is detectable, because one is nearly always found where there is none."
    return (
        f"No fall is detectable: even one of {LARGEST_FALL:.0f}% is found with less than "
        f"{TARGET:.0%} power."
    )


def _table(caption: str, corner: str, texts: pd.DataFrame) -> Table:
    """Make a table with a column for each design."""
    rows = [list(row) for row in texts.fillna("").itertuples()]
    return Table(caption, [corner, *texts.columns], rows)


def _warning(design: pd.Series, where: str) -> str:
    shares = {"to work": design["false_alarms"], "to bring a rise": design["false_rises"]}
    found = " and ".join(
        f"{share:.0%} were found {what}"
        for what, share in shares.items()
        if is_too_often(share, design["n"])
    )
    remedy = "Treat cells that are more like the others, or choose them by lot."
    if design["choose"] == "lot":
        remedy = "Try more treated cells, larger cells, or another model or background."
    if design["choose"] == "hot_spots":
        remedy = Message(
            "Hot spots cool by themselves. Fit with {chosen_by='counts'}, or choose them by lot."
        )
    return (
        f"Warning: false alarms are too common{where}. Of the invented policies that did nothing, "
        f"{found}, where {NOMINAL:.1%} should be. Do not trust such a study of these events, nor "
        "the power given here. " + remedy
    )


def _notes(design: pd.Series, policies: pd.DataFrame) -> list[str]:
    n = design["n"]
    periods = design["periods"]
    notes = []
    if periods < n:
        held = "one separate period" if periods == 1 else f"{periods} separate periods"
        notes.append(
            f"The history holds only {held} of this length, so the {n} invented policies overlap. "
            f"The intervals count them as about {design['independent']:.0f}, and a longer history "
            "would narrow them."
        )
    if design["failed"]:
        first = policies["error"][policies["error"] != ""].iloc[0]
        notes.append(
            f"{design['failed']} of the {n} policies could not be analysed, and count as finding "
            "nothing. The first said: " + first
        )
    if design["unconverged"]:
        notes.append(
            f"The fits of {design['unconverged']} of the {n} policies did not converge. They count "
            "by the intervals that they gave."
        )
    return notes


def _facts(design: pd.Series, unit: str) -> dict[str, str]:
    way = WAYS.get(design["choose"], "as marked")
    alarms = design[["false_alarms", "false_alarms_lo", "false_alarms_hi"]]
    return {
        "Treated cells": f"{design['treated']} of {design['cells']}, {way}",
        f"{unit.capitalize()} before and after": f"{design['before']:g} and {design['after']:g}",
        "Their later events, on average": f"{design['events']:,.0f}",
        "Detectable fall (95% interval)": _detectable(design),
        "False alarms (95% interval)": _share(*alarms),
        "False rises": f"{design['false_rises']:.0%}",
    }


def _detectable(design: pd.Series) -> str:
    if np.isnan(design["detectable"]):
        return "none"
    fall = _per_cent(design["detectable"])
    least = _per_cent(design["detectable_lo"])
    if np.isinf(design["detectable_hi"]):
        return f"{fall} ({least} or more)"
    return f"{fall} ({least} to {_per_cent(design['detectable_hi'])})"


def _power_table(table: pd.DataFrame) -> pd.DataFrame:
    columns: dict[str, dict[str, str]] = {}
    for row in table.itertuples():
        columns.setdefault(row.design, {})[f"{row.fall:g}%"] = _share(*row[-3:])
    return pd.DataFrame(columns)


def _share(share: float, lower: float, upper: float) -> str:
    return f"{share:.0%} ({lower:.0%} to {upper:.0%})"


def _per_cent(fall: float) -> str:
    return f"{fall:.2g}%"
