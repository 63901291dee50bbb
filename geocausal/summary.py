"""The summary of a fit, as text and as HTML."""

import textwrap
from collections.abc import Callable
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geocausal.core.models.base import UNLIMITED
from geocausal.core.models.parameter_list import all_parameters
from geocausal.results.cautions import cautions
from geocausal.study.selection import describe_left_out

if TYPE_CHECKING:
    from geocausal.fit import Fit

_WIDTH = 100
_METHOD_NOTES = {
    "naive": "The naive method takes each event's label from its cell, which is biased where "
    "events spill over.",
    "hard": "Standard errors take the assigned labels as known, so they are too small.",
    "discrepancy": "This search is no exact sampler, so its estimates and errors are approximate.",
}


def title(fit: "Fit") -> str:
    """Name the model and the method, and say whether the fit converged."""
    cross = {False: "", True: " with cross-excitation", "local": " with local cross-excitation"}
    state = "converged" if fit.converged else "DID NOT CONVERGE"
    return f"{type(fit.model).__name__} model{cross[fit.model.cross]}, method {fit.method}: {state}"


def facts(fit: "Fit") -> dict[str, str]:
    """Describe the study and the model."""
    study, support = fit.state.study, fit.state.solution.support
    catalogue, clock, plane = study.catalogue, study.clock, study.partition.plane
    setting, unscored = catalogue.setting, catalogue.first_scored
    before = f"{catalogue.first_post:,} before"
    if unscored:
        before += f" ({unscored:,} of them only excite)"
    zone = "numbers taken as given"
    if isinstance(clock.origin, pd.Timestamp):
        zone = f"in days, {clock.origin.tz or 'no time zone'}"
    rows = {
        "Events": f"{len(catalogue) - catalogue.first_post:,} after treatment, {before}",
        "Left out": describe_left_out(study.left_out) or "none",
        "Cells": f"{setting.treated.sum():,} treated of {len(setting.treated):,}",
        "Period": f"{clock.text(0)} to {clock.text(setting.end)}, treated from "
        f"{clock.text(setting.treatment_time)} ({zone})",
        "Space": plane.description,
        "Background": study.background_text,
    }
    if fit.model.channels:
        lag, distance = (
            "no limit" if limit >= UNLIMITED else f"{limit:.4g} {unit}"
            for limit, unit in zip(
                support, (clock.unit, "km" if plane.wkt else "distance units"), strict=True
            )
        )
        rows["Triggering"] = (
            f"truncated at {lag} and {distance}; spectral radius {fit.spectral_radius:.2f}"
        )
    if study.m0 is not None:
        rows["Magnitudes"] = f"from {study.m0:g} up"
    return rows


def answers(fit: "Fit") -> dict[str, str]:
    """State the expected counts and the effect."""
    return {
        "Expected, as treated": str(fit.expected_count("observed")),
        "Expected, untreated": str(fit.expected_count("none")),
        "Effect of treatment": str(fit.daite("observed", "none")),
    }


def notes(fit: "Fit") -> list[str]:
    """List all that a reader of the results should know."""
    failure = fit.state.solution.optimum.failure
    return [
        *([f"The fit did not converge: {failure}."] if failure else []),
        *cautions(fit.state),
        *([_METHOD_NOTES[fit.method]] if fit.method in _METHOD_NOTES else []),
        *fit.state.study.notes,
    ]


def parameter_table(fit: "Fit") -> pd.DataFrame:
    """Return the parameters as text, with their meaning."""
    params, free = fit.params, fit.state.solution.theta.names
    rows = {}
    for parameter in all_parameters(fit.model, fit.state.study.catalogue.setting):
        estimate, se, lower, upper = params.loc[parameter.name]
        interval = fit.unidentified.get(parameter.name, f"{lower:.3g} to {upper:.3g}")
        rows[parameter.name] = [
            f"{estimate:.4g}",
            "" if np.isnan(se) else f"{se:.2g}",
            interval if parameter.name in free else "fixed",
            parameter.meaning,
        ]
    return pd.DataFrame.from_dict(
        rows, "index", columns=["estimate", "se", "95% interval", "meaning"]
    )


def as_text(fit: "Fit", reword: Callable[[str], str] = str) -> str:
    """Write the summary for a terminal. Each note passes through ``reword``."""

    def aligned(rows: dict[str, str]) -> list[str]:
        width = max(map(len, rows)) + 2
        return [_wrapped(text, name.ljust(width)) for name, text in rows.items()]

    table = parameter_table(fit)
    cells = [["", *table.columns], *table.itertuples()]
    a, b, c, d = (max(len(row[column]) for row in cells) for column in range(4))
    lines = [f"{r[0]:<{a}}  {r[1]:>{b}}  {r[2]:>{c}}  {r[3]:<{d}}  {r[4]}" for r in cells]
    remarks = [_wrapped(reword(note), "- ") for note in notes(fit)]
    sections = [[title(fit)], aligned(facts(fit)), aligned(answers(fit)), lines, remarks]
    return "\n\n".join("\n".join(section) for section in sections if section)


def as_html(fit: "Fit") -> str:
    """Write the summary for a notebook."""
    left = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(text)}</td></tr>"
        for name, text in (facts(fit) | answers(fit)).items()
    )
    remarks = "".join(f"<li>{escape(note)}</li>" for note in notes(fit))
    return (
        f"<div><p><strong>{escape(title(fit))}</strong></p><table>{rows}</table>"
        f"{parameter_table(fit).to_html(border=0)}<ul>{remarks}</ul></div>"
    )


def _wrapped(text: str, lead: str) -> str:
    indent = " " * len(lead)
    return textwrap.fill(
        text, _WIDTH, initial_indent=lead, subsequent_indent=indent, break_on_hyphens=False
    )
