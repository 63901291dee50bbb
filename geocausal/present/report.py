"""The report on a fit: its summary with pictures, assumptions and checks, for other readers."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from geocausal.core.inference.estimate import Estimate
from geocausal.diagnostics import Finding, diagnose, trends
from geocausal.errors import InputError, silenced
from geocausal.messages import joined
from geocausal.plots import Plots
from geocausal.plots.charts import forest_size
from geocausal.plots.course import COUNTERFACTUAL_SIZE
from geocausal.plots.maps import cell_effects, map_size
from geocausal.present import summary
from geocausal.present.answer import Answer, signed
from geocausal.present.document import (
    Block,
    Document,
    Items,
    Paragraph,
    Section,
    Table,
    items,
    reworded,
    unsaid,
)
from geocausal.present.page import picture, sentences, without_python
from geocausal.results import description
from geocausal.results.assumptions import assumptions
from geocausal.results.groups import treated_by_group
from geocausal.results.state import FitState

TITLE = "The effect of the policy"
#: In inches. A phone shrinks the usual picture until its words are hard to read.
_NARROW = (4.4, 5.4)
_LISTED_CELLS = 10
#: As a share of the effect. Arrows for less spillover would show little but Monte Carlo noise.
_VISIBLE_SPILLOVER = 0.01
_STATUSES = {"ok": "Passed", "problem": "Concern", "not run": "Not run"}
_TOPICS = {
    "convergence": "Convergence of the fit",
    "total": "Events expected against events seen",
    "did": "Agreement with the plain counts",
    "earlier trends": "Trends before the policy",
    "levels": "Lasting differences between cells",
    "jump": "An effect that any treatment would bring",
    "identification": "Enough data for the model",
    "stability": "Whether chains of events die out",
    "placebo date": "A pretend start date",
    "placebo allocations": "Pretend treated cells",
    "trend": "Drift over time",
    "baseline": "Differences before the policy",
    "cells": "Counts by cell",
    "kernel": "How events spread",
    "times": "Waits between events",
    "thinning": "Unexplained clusters",
    "triggering": "Telling triggered events from the others",
    "ambiguity": "Telling treated from untreated events",
    "range": "Size of the cells",
    "memory": "Length of the study",
}


def report(state: FitState, *, placebos: bool) -> Document:
    """Make the report. `Fit.report` describes it."""
    # Other starts test the estimator and not the study, and cost more than all the other checks.
    findings = diagnose(state, placebos=placebos, starts=False, seed=0)
    answer = Answer(state)
    plot = Plots(state)
    with silenced():  # The answer gives the cause of whatever is not identified.
        top = _top(answer, placebos)
        blocks: list[Block] = [
            top,
            Paragraph(answer.comparison),
            _what_happened(answer, plot),
            Section("Where", _where(answer, plot)),
            Section("What the answer rests on", _assumptions(state, top)),
            Section("The policy in detail", _in_detail(answer, plot)),
            Section("How the effect spreads", _spread(answer, plot)),
            Section(
                "The counts", [*summary.expected_counts(answer), *summary.plain_counts(answer)]
            ),
            Section("Why this answer", summary.explained(answer)),
            Section("What the checks found", _findings(answer, findings, top)),
        ]
    notes = unsaid(description.notes(state), blocks)
    blocks.append(Section("Notes on the fit and the data", [items(notes)]))
    blocks.append(
        Section("Parameters and settings", [*summary.parameters(state), _settings(state)])
    )
    return Document(blocks)


def _top(answer: Answer, placebos: bool) -> Section:
    blocks = [
        Paragraph(answer.claim, kind="headline"),
        Paragraph(answer.total, answer.size) if answer.total else Paragraph(answer.size),
        *answer.beside_it(),
    ]
    if not placebos:
        left_out = "The check that refits the model to a placebo date was left out."
        blocks.append(Paragraph(left_out, kind="verdict"))
    return Section("", blocks, "answer doubted" if answer.doubted else "answer")


def _what_happened(answer: Answer, plot: Plots) -> Block:
    """Show the events beside what they would have been."""
    z = answer.schedule
    caption = "Black dots are the events that were seen, and the orange line is the model's fit."
    if answer.identified:
        caption += (
            f" The blue line is what the model expects {answer.question.otherwise}, and the gap "
            "between the two lines is the effect. Bands are 95% intervals of what is expected: "
            "actual counts scatter more widely."
        )
    if np.ptp(z.start[z.treated]):
        caption += " Fewer cells are in view toward the ends, which moves all the lines alike."
    narrow = _NARROW if answer.identified else None
    return picture(plot.counterfactual, caption, COUNTERFACTUAL_SIZE, narrow)


def _where(answer: Answer, plot: Plots) -> list[Block]:
    """Map the effects in per cent, and list the cells where they come to the most events."""
    if not answer.identified:
        return []
    study = answer.study
    caption = (
        "The effect on each cell, in per cent. Blue means fewer events, and red more. Where a cell "
        "is hatched, the data do not settle which."
    )
    cells = cell_effects(answer.state)
    largest = np.argsort(-cells["effect"].abs().to_numpy(), kind="stable")[:_LISTED_CELLS]
    listed = cells.iloc[largest]
    typical = Estimate(listed["effect"].iloc[0], listed["effect_se"].median(), 0, 0, 0, False)
    rows = []
    for cell in listed.itertuples():
        value, lower, upper = (
            signed(typical, x) for x in (cell.effect, cell.effect_lo, cell.effect_hi)
        )
        treated = "yes" if cell.treated else "no"
        rows.append(
            [str(cell.Index), treated, f"{cell.n_obs:,.0f}", f"{value} ({lower} to {upper})"]
        )
    title = "The cells" if len(rows) == len(cells) else "The cells with the largest effects"
    table = Table(title, ["Cell", "Treated", "Events seen", "Effect (95% interval)"], rows)
    if not study.partition.has_map:
        return [table]
    return [picture(partial(plot.effects, "pct"), caption, map_size(study)), table]


def _in_detail(answer: Answer, plot: Plots) -> list[Block]:
    """Show the effect by distance, kind, dose and time, and the schedule of a roll-out."""
    study = answer.study
    z = answer.schedule
    blocks: list[Block] = []
    if answer.rings is not None:
        caption = (
            "What the policy did at each distance from the sites. A fall in a ring means that the "
            "effect reaches that far, and a rise that events were displaced to it."
        )
        blocks.append(picture(plot.rings, caption))
    blocks += summary.arms(answer)
    if groups := summary.groups(answer):
        caption = "The change in each group's treated cells, beside difference-in-differences."
        rows = 1 + len(treated_by_group(answer.state))
        blocks += [picture(plot.forest, caption, forest_size(rows)), *groups]
    if kinds := summary.kinds(answer):
        caption = "The change in each kind of event, beside difference-in-differences."
        rows = 1 + len(answer.state.by_kind)
        blocks += [picture(plot.forest, caption, forest_size(rows)), *kinds]
        if answer.state.model.channels:
            caption = "Each row is a kind of parent. Darker squares mean more children."
            blocks.append(picture(plot.kind_matrix, caption))
    blocks += summary.balance(answer.state)
    if answer.setting.blocks is not None and study.partition.has_map:
        caption = "Each treated cell is compared with the controls in its own block."
        blocks.append(picture(plot.controls, caption, map_size(study)))
    if z.doses is not None and answer.has_effects_against_none:
        caption = (
            "What the policy would have done had every treated cell got the same dose. This holds "
            "if doses were not chosen for how well the cells would respond."
        )
        blocks.append(picture(plot.dose_response, caption))
    has_steps = answer.setting.field.flexible or np.ptp(z.start)
    has_steps = has_steps and answer.state.kind is None
    if has_steps and not z.throughout and answer.identified:
        caption = (
            "Each treated cell is counted from its own start. Hollow points come before it, and "
            "should lie near zero. The p-value is that of the check further down, which tests for "
            "one steady trend. Each step is estimated freely, so the points scatter more than the "
            "headline does."
        )
        if answer.rings is not None:
            caption += " The zones and their rings are taken together here."
        blocks.append(picture(plot.event_study, caption))
    if np.ptp(z.start) and study.partition.has_map:
        caption = "The date on which the policy began in each cell. Grey cells never had it."
        blocks.append(picture(plot.schedule, caption, map_size(study)))
    return [*blocks, *summary.schedule(answer.state)]


def _spread(answer: Answer, plot: Plots) -> list[Block]:
    """Split the effect into its parts, and map the spillover if there is enough to see."""
    if not (blocks := summary.parts(answer)):
        return []
    reach = answer.parts[["lower", "upper"]].abs().max(axis=1)
    is_visible = reach["spillover"] > _VISIBLE_SPILLOVER * reach["total"]
    if is_visible and answer.study.partition.has_map:
        caption = (
            "Each arrow runs from a treated cell to another cell whose count it changes. Wider "
            "arrows are larger changes."
        )
        width, height = map_size(answer.study)
        blocks.append(picture(plot.spillover, caption, (width, height + 0.2)))
    return blocks


def _findings(answer: Answer, findings: Sequence[Finding], top: Section) -> list[Block]:
    """Give each check's outcome, less what the top of the page or an earlier check has said."""
    lead = (
        "Each check looks for one way in which the model could mislead. A test raises a concern "
        "when its p-value is 0.01 or less, and real events nearly always raise some. The verdict "
        "warns only of serious ones, which could change the answer. Passing does not prove the "
        "model right."
    )
    blocks: list[Block] = [Paragraph(lead)]
    top_in_words = reworded(Document([top]), without_python).blocks
    for finding in findings:
        status = "Serious" if finding.serious else _STATUSES[finding.status]
        topic = _TOPICS.get(finding.name, finding.name.capitalize())
        if finding.name == "did" and answer.rings is not None:
            topic += ", for the zones and their rings together"
        message = joined(unsaid([finding.message], [top])) or "See the top of the page."
        said = joined([message, *unsaid([finding.advice], [top])])
        outcome, *rest = sentences(without_python(said))
        news = unsaid(rest, [*top_in_words, *blocks])
        if finding.status == "not run" and rest and rest[0] not in news:
            outcome += " The reason is given above."
        text = joined([outcome, *news])
        blocks.append(Paragraph(text, f"{status}: {topic}", f"finding {status.lower()}"))
    return blocks


def _settings(state: FitState) -> Table:
    """Give the facts of the study. A kernel's law is written as a call, so it is put into words."""
    facts = summary.facts(state)
    in_words = str.maketrans({"(": " with ", ")": "", "=": " "})
    rows = [
        (name, text.translate(in_words) if name == "Kernel" else text) for name, text in facts.rows
    ]
    return replace(facts, rows=rows)


def _assumptions(state: FitState, top: Section) -> list[Block]:
    lead = (
        "The estimate is the policy's effect only if these hold, and data cannot prove them. A 95% "
        "interval is the range that is then plausible. It does not allow for their being wrong."
    )
    claims = [Paragraph(more, claim) for claim, more in _claims(state).items()]
    claims += [Paragraph(text, "In this study:") for text in unsaid(assumptions(state), [top])]
    blocks: list[Block] = [Paragraph(lead), Items(claims)]
    with suppress(InputError):  # Without a period before treatment, there are no such bounds.
        blocks.append(Paragraph(trends.in_words(trends.trend_bounds(state))))
    return blocks


def _claims(state: FitState) -> dict[str, str]:
    """List what must be true for the estimate to be the policy's effect."""
    setting = state.study.catalogue.setting
    model = state.model
    if model.channels:
        process = "Some events arise on their own, and each event can trigger more nearby. "
        process += {
            False: "A chain of events stays treated or untreated, as it began, across any border.",
            True: "Treated and untreated events can each trigger the other kind.",
            "local": "A chain of events can take on the status of a cell that it enters.",
            "shared": "The policy changes how often such chains begin, and not how they spread.",
            "thinned": "The policy stops a share of all the events in a treated area, and with "
            "them any that those would have triggered.",
        }[model.cross if model.triggering == "separate" else model.triggering]
    else:
        process = "Events arise independently, and none triggers another."
        if model.disperses:
            process += " Each is seen some way from where it arose."
    claims = {
        "The model describes the events.": f"{process} What would have happened without the "
        "policy was never seen, and is worked out from this model.",
        "Nothing else changed with the policy.": "Policy aside, the rate at which events arise on "
        f"their own {_in_time(state)}. Any other change that struck the treated cells is counted "
        "as the policy's effect.",
        "Treated and untreated cells are comparable.": f"Policy aside, that rate "
        f"{_in_space(state)}. If cells were chosen for a reason that the model lacks, such as a "
        "passing surge, the estimate is biased.",
        "The policy acted when and where it is said to.": "Nobody acted on it in advance. "
        + (
            "It pushed no events into untreated cells."
            if setting.schedule.neighbours is None
            else "It pushed events no further than the neighbours of treated cells."
        ),
        "Events were recorded alike throughout.": "A change in detection or reporting looks like "
        "a change in events. Events outside the cells play no part.",
        "The cells were drawn without regard to the events.": "Effects by cell depend on where "
        "the borders lie.",
    }
    if setting.by_lot:
        claims["Treated and untreated cells are comparable."] = (
            "A lot makes them so but for chance, which the interval allows for. It must have been "
            "drawn among all the cells of each block, and kept to."
        )
    if setting.schedule.throughout:  # No cell is untreated, and there is no start.
        del claims["Treated and untreated cells are comparable."]
    return claims


def _in_time(state: FitState) -> str:
    setting = state.study.catalogue.setting
    if setting.field.flexible:
        return "rises and falls in the same proportion in all cells"
    text = "is steady over time"
    if terms := setting.field.temporal:
        names = dict.fromkeys("season" if c.kind == "sine" else c.name for c in terms)
        text = f"changes over time only with these terms: {', '.join(names)}"
    if setting.own_rate:
        text += ", apart from one shift in all cells when the policy began"
    return text


def _in_space(state: FitState) -> str:
    field = state.study.catalogue.setting.field
    if field.flexible:
        return "may differ from cell to cell, but by lasting amounts"
    if field.mixture is None and not field.spatial and np.ptp(field.level) == 0:
        return "is the same everywhere"
    return "differs from place to place only as the model's background does"
