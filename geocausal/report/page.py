"""The report's sections, and the page that holds them."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import geocausal
from geocausal import summary
from geocausal.diagnostics import Finding, diagnose
from geocausal.errors import InputError
from geocausal.files.atomic import replacing
from geocausal.plots import Plots, canvas
from geocausal.plots.basemap import map_size
from geocausal.report import wording
from geocausal.report.markup import Html, bullets, table, tag
from geocausal.report.style import STYLE
from geocausal.results.estimate import Estimate
from geocausal.results.tables import cell_table

if TYPE_CHECKING:
    from geocausal.fit import Fit

_TITLE = "The effect of the policy"
_NO_REQUESTS = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LISTED_CELLS = 10
_DPI = 200
_VERDICTS = {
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
    findings = list(diagnose(fit, placebos=placebos, seed=0))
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
        _answer(fit, findings, placebos),
        _where(fit),
        _when(fit),
        _assumptions(fit),
        _findings(fit, findings),
        _settings(fit),
    )
    body = tag("body", main, tag("footer", f"Made with geocausal {geocausal.__version__}."))
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def _answer(fit: Fit, findings: Sequence[Finding], placebos: bool) -> Html:
    effect, treated, untreated = fit.daite(), fit.expected_count(), fit.expected_count("none")
    doubts = wording.doubts(fit, findings)
    sentence = wording.answer(effect, converged=fit.converged, doubted=bool(doubts))
    kind = "answer doubted" if doubts or not fit.converged else "answer"
    caveats = doubts + wording.gaps(findings, placebos=placebos)

    def count(label: str, value: str, remark: str) -> Html:
        return tag("div", tag("dt", label), tag("dd", tag("b", value), tag("small", remark)))

    def expected(label: str, e: Estimate) -> Html:
        value, lower, upper = (wording.figure(e, max(x, 0)) for x in (e.value, e.lower, e.upper))
        return count(label, value, f"95% interval: {lower} to {upper}")

    counts = (
        count(
            "Events seen", f"{fit.state.study.observed_counts.sum():,}", "since the policy began"
        ),
        expected("Expected with the policy", treated),
        expected("Expected without it", untreated),
    )
    return tag(
        "section",
        tag("div", tag("p", sentence), bullets(caveats), class_=kind),
        tag("p", wording.scope(fit, effect, untreated)),
        tag("dl", *counts, class_="counts"),
        tag(
            "p",
            "The effect is the difference between the two expected counts, before rounding. A 95% "
            "interval is the range that the data leave plausible if the assumptions below hold. "
            "It does not allow for their being wrong.",
        ),
    )


def _where(fit: Fit) -> Html:
    size = map_size(fit.state.study)
    content = [
        _figure(
            Plots(fit).effects,
            size,
            "The effect on each cell. Blue means fewer events than without the policy, and red "
            "more. Where a cell is hatched, the data do not settle which.",
        ),
        _largest_effects(fit),
        tag("p", wording.parts(fit)),
    ]
    if fit.model.channels or fit.model.disperses:
        content += [
            _figure(
                Plots(fit).spillover,
                (size[0], size[1] + 0.2),
                "Each arrow runs from a treated cell to another cell whose count it changes. "
                "Wider arrows are larger changes.",
            ),
            _figure(
                Plots(fit).events,
                size,
                "Each dot is an event. Orange ones most likely follow the policy's pattern of "
                "events and blue ones the pattern without it, on whichever side of a border.",
            ),
        ]
    return _section("Where", *content)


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
    caption = (
        "The gap between the two expected counts is the effect. Their errors are linked, so the "
        "bands can overlap even where the effect is clear."
    )
    return _section("When", _figure(Plots(fit).cumulative, canvas.CHART_SIZE, caption))


def _assumptions(fit: Fit) -> Html:
    items = (
        tag("li", tag("b", claim), " ", more) for claim, more in wording.assumptions(fit).items()
    )
    lead = "The estimate is the policy's effect only if these hold. Data cannot prove them."
    return _section("What the answer rests on", tag("p", lead), tag("ol", *items))


def _findings(fit: Fit, findings: Sequence[Finding]) -> Html:
    def entry(finding: Finding) -> Html:
        message = finding.message.replace("(p = ", "(p\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
        text = [tag("h3", wording.topic(finding)), tag("p", message)]
        if finding.advice:
            text.append(tag("p", tag("i", "For the analyst: "), finding.advice))
        word, kind = _VERDICTS[finding.status]
        return tag("div", tag("b", word), tag("div", *text), class_=f"finding {kind}")

    lead = (
        "Each check looks for one way in which the model could mislead. Passing does not prove "
        "the model right, and now and then a sound model raises a concern by chance. A test "
        "raises one when its p-value is 0.01 or less."
    )
    notes = summary.notes(fit)
    remarks = (
        [tag("h3", "Notes on the fit and the data", class_="notes"), bullets(notes)]
        if notes
        else []
    )
    return _section("What the checks found", tag("p", lead), *map(entry, findings), *remarks)


def _settings(fit: Fit) -> Html:
    spec = fit.state.spec
    settings = {"Fit": summary.title(fit), **summary.facts(fit), "Model": repr(fit.model)}
    if spec.control == "before":
        settings["Control process"] = "estimated before treatment, and then held"
    if spec.options:
        settings["Options"] = ", ".join(f"{k}={v}" for k, v in spec.options.items())
    settings |= {"Intervals": "delta method", "Seed": str(spec.seed)}
    parameters = summary.parameter_table(fit).drop(columns="se")
    header = ["Name", "Estimate", "95% interval", "Meaning"]
    uniform = wording.is_even(fit)
    caption = "The fitted rate at which events arise on their own, with the policy in force."
    return _section(
        "Settings",
        table("The study", ["Setting", "Value"], settings.items(), "settings"),
        table("The parameters", header, parameters.itertuples(), "parameters"),
        Html() if uniform else _figure(Plots(fit).background, map_size(fit.state.study), caption),
    )


def _section(heading: str, *content: Html) -> Html:
    return tag("section", tag("h2", heading), *content)


def _figure(draw: Callable[..., Axes], size: tuple[float, float], caption: str) -> Html:
    """Embed a picture, drawn without pyplot and whatever the user's style."""
    png = io.BytesIO()
    with matplotlib.style.context(["default", {"font.size": 11}]):
        figure = Figure(figsize=size, layout=canvas.LAYOUT)
        title = draw(ax=figure.subplots()).get_title()
        figure.savefig(
            png, format="png", dpi=_DPI, bbox_inches="tight", metadata={"Software": None}
        )
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    return tag("figure", tag("img", src=source, alt=title), tag("figcaption", caption))
