"""The report's sections, and the page that holds them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import geocausal
from geocausal import summary
from geocausal.diagnostics import Finding, diagnose
from geocausal.errors import InputError
from geocausal.files.atomic import replacing
from geocausal.plots import Plots
from geocausal.plots.basemap import map_size
from geocausal.report import wording
from geocausal.report.answer import answer
from geocausal.report.figures import figure
from geocausal.report.markup import Html, bullets, cards, section, table, tag
from geocausal.report.roll_out import roll_out
from geocausal.report.style import STYLE
from geocausal.results.assumptions import assumptions
from geocausal.results.estimate import Estimate
from geocausal.results.tables import cell_table

if TYPE_CHECKING:
    from geocausal.fit import Fit

_TITLE = "The effect of the policy"
_NO_REQUESTS = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LISTED_CELLS = 10
#: As a share of the effect. Arrows for less spillover would show little but Monte Carlo noise.
_VISIBLE_SPILLOVER = 0.01
_STATUSES = {
    "ok": ("Passed", "passed"),
    "problem": ("Concern", "concern"),
    "not run": ("Not run", "skipped"),
}


def write_report(
    fit: Fit, path: str | PathLike[str], *, title: str | None = None, placebos: bool = True
) -> None:
    """Write the report on a fit. `Fit.report` describes the arguments."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"The report is a web page, so name it .html, not {Path(path).name!r}. For a PDF, "
            "print the page from a browser."
        )
    with replacing(path) as scratch:  # Entered first, so that a bad path fails before the work.
        page = _page(fit, _TITLE if title is None else str(title), placebos)
        scratch.write_text(page, encoding="utf-8", errors="replace")


def _page(fit: Fit, title: str, placebos: bool) -> str:
    findings = diagnose(fit, placebos=placebos, seed=0)
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", content=_NO_REQUESTS, **{"http-equiv": "Content-Security-Policy"}),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", Html(STYLE)),
    )
    main = tag(
        "main",
        tag("h1", title, dir="auto"),
        answer(fit, findings.verdict, placebos),
        _assumptions(fit),
        _background(fit),
        roll_out(fit),
        _where(fit),
        _when(fit),
        _findings(fit, findings),
        _settings(fit),
    )
    body = tag("body", main, tag("footer", f"Made with geocausal {geocausal.__version__}."))
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def _assumptions(fit: Fit) -> Html:
    claims = wording.assumptions(fit)
    items = [tag("li", tag("b", claim), " ", more) for claim, more in claims.items()]
    items += [tag("li", tag("b", "In this study:"), " ", more) for more in assumptions(fit.state)]
    lead = "The estimate is the policy's effect only if these hold. Data cannot prove them."
    return section("What the answer rests on", tag("p", lead), tag("ol", *items))


def _background(fit: Fit) -> Html:
    draw, size = Plots(fit).background, map_size(fit.state.study)
    if fit.state.solution.theta.levels is not None:
        levels = (
            "Lasting differences between the cells, policy aside. Orange cells have more events "
            "than is usual for their size, and for any population or covariates in the model."
        )
        curve = (
            "Rises and falls that all cells share. These are not counted as the policy's effect."
        )
        content = [
            figure(partial(draw, "levels"), levels, size),
            figure(partial(draw, "curve"), curve),
        ]
    elif wording.is_even(fit):
        return Html()
    else:
        content = [figure(draw, "The fitted rate of these events, with the policy in force.", size)]
    return section("The events that arise on their own", *content)


def _where(fit: Fit) -> Html:
    size, plot = map_size(fit.state.study), Plots(fit)
    content = [
        figure(
            plot.effects,
            "The effect on each cell. Blue means fewer events than without the policy, and red "
            "more. Where a cell is hatched, the data do not settle which.",
            size,
        ),
        figure(
            partial(plot.effects, "pct"),
            "The same in per cent, which does not favour the cells with many events.",
            size,
        ),
        _largest_effects(fit),
    ]
    displaces = fit.state.study.catalogue.setting.schedule.neighbours is not None
    if not displaces:  # Otherwise the section on the roll-out has the parts.
        content.append(tag("p", wording.parts(fit)))
    reach = fit.decompose()[["lower", "upper"]].abs().max(axis=1)
    if reach["spillover"] > _VISIBLE_SPILLOVER * reach["total"]:
        caption = (
            "Each arrow runs from a treated cell to another cell whose count it changes. Wider "
            "arrows are larger changes."
        )
        content.append(figure(plot.spillover, caption, (size[0], size[1] + 0.2)))
    if fit.model.channels or fit.model.disperses:
        caption = (
            "Each dot is an event. Orange ones most likely follow the policy's pattern of events "
            "and blue ones the pattern without it, on whichever side of a border."
        )
        content.append(figure(plot.events, caption, size))
    return section("Where", *content)


def _largest_effects(fit: Fit) -> Html:
    cells = cell_table(fit.state).iloc[fit.state.study.partition.rows]
    largest = np.argsort(-cells["effect"].abs().to_numpy(), kind="stable")[:_LISTED_CELLS]
    rows = []
    listed = cells.iloc[largest]
    typical = Estimate(listed["effect"].iloc[0], listed["effect_se"].median(), 0, 0, 0, False)
    for cell in listed.itertuples():
        value, lower, upper = (
            wording.figure(typical, x) for x in (cell.effect, cell.effect_lo, cell.effect_hi)
        )
        treated = "yes" if cell.treated else "no"
        rows.append([str(cell.Index), treated, f"{cell.n_obs:,}", value, f"{lower} to {upper}"])
    caption = "The cells" if len(rows) == len(cells) else "The cells with the largest effects"
    return table(
        caption, ["Cell", "Treated", "Events seen", "Effect", "95% interval"], rows, "cells"
    )


def _when(fit: Fit) -> Html:
    def expected(label: str, e: Estimate) -> tuple[str, str, str]:
        value, lower, upper = (wording.figure(e, max(x, 0)) for x in (e.value, e.lower, e.upper))
        return label, value, f"95% interval: {lower} to {upper}"

    study = fit.state.study
    counts = [
        ("Events seen", f"{study.observed_counts.sum():,}", "since the policy began"),
        expected("Expected with the policy", fit.expected_count()),
        expected("Expected without it", fit.expected_count("none")),
    ]
    caption = (
        "The gap between the two expected counts is the effect. Their errors are linked, so the "
        "bands can overlap even where the effect is clear."
    )
    content = [cards(counts), figure(Plots(fit).cumulative, caption)]
    setting = study.catalogue.setting
    if setting.field.flexible or np.ptp(setting.schedule.start):
        caption = (
            "Each treated cell is counted from its own start. Hollow points come before it, and "
            "should lie near zero: a small p-value says that the treated cells were already "
            "parting from the others."
        )
        content.append(figure(Plots(fit).event_study, caption))
    return section("When", *content)


def _findings(fit: Fit, findings: Sequence[Finding]) -> Html:
    def entry(finding: Finding) -> Html:
        text = [tag("h3", wording.topic(finding)), tag("p", wording.unbroken(finding.message))]
        if finding.advice:
            text.append(tag("p", tag("i", "For the analyst: "), finding.advice))
        word, kind = ("Serious", "serious") if finding.serious else _STATUSES[finding.status]
        return tag("div", tag("b", word), tag("div", *text), class_=f"finding {kind}")

    lead = (
        "Each check looks for one way in which the model could mislead. A test raises a concern "
        "when its p-value is 0.01 or less, and real events nearly always raise some. The verdict "
        "warns only of serious ones, which could move the effect by much of its interval. Passing "
        "does not prove the model right."
    )
    stated = assumptions(fit.state)
    notes = [note for note in summary.notes(fit) if note not in stated]
    remarks = (
        [tag("h3", "Notes on the fit and the data", class_="notes"), bullets(notes)]
        if notes
        else []
    )
    return section("What the checks found", tag("p", lead), *map(entry, findings), *remarks)


def _settings(fit: Fit) -> Html:
    spec = fit.state.spec
    settings = {"Fit": summary.title(fit), **summary.facts(fit), "Model": repr(fit.model)}
    if spec.control == "before":
        settings["Control process"] = "estimated before treatment, and then held"
    if spec.options:
        settings["Options"] = ", ".join(f"{k}={v}" for k, v in spec.options.items())
    settings["Seed"] = str(spec.seed)
    parameters = summary.parameter_table(fit).drop(columns="se")
    header = ["Name", "Estimate", "95% interval", "Meaning"]
    return section(
        "Settings",
        table("The study", ["Setting", "Value"], settings.items(), "settings"),
        table("The parameters", header, parameters.itertuples(), "parameters"),
    )
