"""The summary of a fit, as text and as HTML."""

import textwrap
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geocausal.core.layout import all_parameters
from geocausal.core.models.base import UNLIMITED
from geocausal.study.selection import describe_left_out

if TYPE_CHECKING:
    from geocausal.results.fitted import Fitted

_WIDTH = 100
_FAR = 4.0  # Standard deviations. This is a coarse guard; `diagnose` has the proper test.
_METHOD_NOTES = {
    "naive": "The naive method takes each event's label from its cell, which is biased where "
    "events spill over.",
    "hard": "Standard errors take the assigned labels as known, so they are too small.",
    "discrepancy": "This search is no exact sampler, so its estimates and errors are approximate.",
}


def title(fit: "Fitted") -> str:
    """Name the model and the method, and say whether the fit converged."""
    cross = {False: "", True: " with cross-excitation", "local": " with local cross-excitation"}
    state = "converged" if fit.converged else "DID NOT CONVERGE"
    return f"{type(fit.model).__name__} model{cross[fit.model.cross]}, method {fit.method}: {state}"


def facts(fit: "Fitted") -> dict[str, str]:
    """Describe the study and the model."""
    study, reach = fit._study, fit._solution.reach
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
                reach, (clock.unit, "km" if plane.wkt else "distance units"), strict=True
            )
        )
        rows["Triggering"] = (
            f"truncated at {lag} and {distance}; spectral radius {fit.spectral_radius:.2f}"
        )
    if study.m0 is not None:
        rows["Magnitudes"] = f"from {study.m0:g} up"
    return rows


def answers(fit: "Fitted") -> dict[str, str]:
    """State the expected counts and the effect."""
    return {
        "Expected, as treated": str(fit.expected_count("observed")),
        "Expected, untreated": str(fit.expected_count("none")),
        "Effect of treatment": str(fit.daite("observed", "none")),
    }


def cautions(fit: "Fitted") -> list[str]:
    """List what is wrong with a fit, apart from its convergence."""
    found = []
    if fit.unidentified:
        named = ", ".join(f"{name} ({flag})" for name, flag in fit.unidentified.items())
        found.append(
            f"The data do not pin down {named}. These get no standard error; consider a simpler "
            "model, or fixed=."
        )
    if fit.spectral_radius >= 1:
        found.append(
            f"The fitted process is supercritical (spectral radius {fit.spectral_radius:.2f}): "
            "cascades need not die out, so expected counts grow fast with the horizon. A trend or "
            "an uneven background that the model lacks can cause this."
        )
    if (ratio := _baseline_gap(fit)) is not None:
        found.append(
            f"Before treatment, the treated cells already had {ratio:.2g} times the background "
            "events that the model gives them, and that will pass for an effect. Use a KDE or "
            "covariates for the background."
        )
    if fit._solution.cramped:
        found.append(
            "The fitted kernel reaches past its automatic truncation, which could not be widened "
            "further. Choose max_lag and max_distance, or raise max_pairs."
        )
    return found


def _baseline_gap(fit: "Fitted") -> float | None:
    """Return the treated cells' background before treatment over the model's, if it is far off."""
    catalogue, solution = fit._study.catalogue, fit._solution
    setting, before = catalogue.setting, slice(catalogue.first_scored, catalogue.first_post)
    background = solution.optimum.p_background[before]
    share = (
        setting.field.share(solution.theta.frozen(), 0)
        .value[setting.treated[setting.field.cell]]
        .sum()
    )
    seen, expected = (
        background[setting.treated[catalogue.cell[before]]].sum(),
        share * background.sum(),
    )
    is_far = (seen - expected) ** 2 > _FAR**2 * max(expected * (1 - share), 1.0)
    return float(seen / expected) if is_far and expected > 0 else None


def notes(fit: "Fitted") -> list[str]:
    """List all that a reader of the results should know."""
    failure = fit._solution.optimum.failure
    return [
        *([f"The fit did not converge: {failure}."] if failure else []),
        *cautions(fit),
        *([_METHOD_NOTES[fit.method]] if fit.method in _METHOD_NOTES else []),
        *fit._study.notes,
    ]


def parameter_table(fit: "Fitted") -> pd.DataFrame:
    """Return the parameters as text, with their meaning."""
    params, free = fit.params, fit._solution.theta.names
    rows = {}
    for parameter in all_parameters(fit.model, fit._study.catalogue.setting):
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


def as_text(fit: "Fitted") -> str:
    """Write the summary for a terminal."""

    def aligned(rows: dict[str, str]) -> list[str]:
        width = max(map(len, rows)) + 2
        return [_wrapped(text, name.ljust(width)) for name, text in rows.items()]

    table = parameter_table(fit)
    cells = [["", *table.columns], *table.itertuples()]
    a, b, c, d = (max(len(row[column]) for row in cells) for column in range(4))
    lines = [f"{r[0]:<{a}}  {r[1]:>{b}}  {r[2]:>{c}}  {r[3]:<{d}}  {r[4]}" for r in cells]
    remarks = [_wrapped(note, "- ") for note in notes(fit)]
    sections = [[title(fit)], aligned(facts(fit)), aligned(answers(fit)), lines, remarks]
    return "\n\n".join("\n".join(section) for section in sections if section)


def as_html(fit: "Fitted") -> str:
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
    return textwrap.fill(text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead))
