"""The summary of a fit: the one screen that printing it gives, the whole, and its JSON.

The report reuses the parts of the whole. A field of the JSON never changes its name or meaning.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.inference.estimate import Estimate
from geocausal.core.intensity import Timeline
from geocausal.core.models.parameter_list import all_parameters
from geocausal.diagnostics.did import balance_table, control_weights, difference_in_differences
from geocausal.diagnostics.explanation import explanation
from geocausal.diagnostics.findings import Finding, Verdict, number_text
from geocausal.diagnostics.randomisation import randomisation_test
from geocausal.diagnostics.trends import event_study
from geocausal.diagnostics.verdict import verdict
from geocausal.errors import InputError, silenced
from geocausal.messages import Message, joined, phrase
from geocausal.present.answer import IN_EVENTS, Answer, effect_rows, with_interval
from geocausal.present.document import (
    Block,
    Document,
    Items,
    Paragraph,
    Section,
    Table,
    items,
    unsaid,
)
from geocausal.results import description
from geocausal.results.assumptions import cautions
from geocausal.results.estimands import Estimands
from geocausal.results.groups import compares_kinds, group_table, kind_matrix, kind_table
from geocausal.results.state import FitState
from geocausal.results.tables import parameter_table
from geocausal.study.rings import has_rings
from geocausal.study.selection import describe_left_out

_MOST_DATES = 20
_WORDS = (
    'Background events arise on their own, and an event\'s "children" are those that it triggers '
    'directly. "Control" means without the policy. A larger decay means that triggering ends '
    "sooner, or stays closer."
)


def screen(state: FitState) -> Document:
    """Give the answer, DiD beside it, the verdict, the main risk, and how the data were read."""
    lead = _lead(Answer(state))
    study = state.study
    setting = study.catalogue.setting
    events = f"Events: {description.extent(study)['Events']}"
    if left_out := describe_left_out(study.left_out):
        events += f" (left out: {left_out})"
    cells = f"{len(setting.treated):,} cells"
    if not setting.schedule.throughout:
        cells += f", {setting.treated.sum():,} treated"
    rest = Message(
        "For the counts, the parameters and more notes, see {}.",
        phrase("fit.summary()", "--full, or 'geocausal summary' of a saved fit"),
    )
    closing = Paragraph(f"{description.title(state)}. {events}, in {cells}. " + rest)
    return Document([*lead, items(unsaid([*cautions(state), *study.notes], lead)), closing])


def whole(state: FitState) -> Document:
    """Give all that the screen does, and then the counts, the study, the model and the notes."""
    answer = Answer(state)
    with silenced():  # The answer gives the cause of whatever is not identified.
        blocks: list[Block] = [
            *_lead(answer),
            Section(
                "The effect",
                [*parts(answer), *arms(answer), *groups(answer), *kinds(answer), *_doses(answer)],
            ),
            Section("Why this answer", explained(answer)),
            Section("The effect over time", _over_time(answer)),
            Section("The counts", [*expected_counts(answer), *plain_counts(answer)]),
            Section("The study", [Paragraph(answer.comparison), facts(state), *balance(state)]),
            Section("The parameters", parameters(state)),
        ]
    notes = unsaid(description.notes(state), blocks)
    return Document([*blocks, Section("Notes", [items(notes)])])


def _lead(answer: Answer) -> list[Block]:
    return [Paragraph(joined([answer.claim, answer.size, answer.total])), *answer.beside_it()]


def parts(answer: Answer) -> list[Block]:
    """Split the effect into what is direct, what is displaced and what is triggered."""
    model = answer.state.model
    if not answer.identified or answer.schedule.throughout:
        return []
    found = answer.parts
    if abs(found["value"]["spillover"]) <= 1e-9 * abs(found["value"]["direct"]):
        text = "All of the effect is direct: in this fit, nothing spills over to other cells."
        return [Paragraph(text)]

    names = {"direct": "Direct: in a cell, from its own treatment"}
    if "displaced" in found.index:
        names["displaced"] = "Displaced to untreated neighbours"
    rest = "triggered" if "triggered" in found.index else "spillover"
    if model.thins:
        names["direct"] = "Direct: stopped by the treatment itself"
        names[rest] = "Through the events that those trigger, in any cell"
    elif model.channels:
        names[rest] = "Through triggering in other cells, treated or not"
    elif model.disperses:
        names[rest] = "Seen in another cell than the one where they arise"
    estimates = {name: Estimate(**found.loc[name]) for name in names}
    rows = [
        [names[name], _in_events(answer, part.value, part.lower, part.upper)]
        for name, part in estimates.items()
    ]
    rows.append(["In all", with_interval(answer.effect)])

    remarks: list[str] = []
    if "displaced" in estimates:
        remarks.append(_of_displacement(estimates["displaced"]))
    if "jump" in found.index:
        remarks.append(
            Message(
                "Of the effect, a jump of {} events is what any treatment would bring under "
                "{cross=True}, however small.",
                answer.effect.rounded(found["value"]["jump"]),
            )
        )
    table = Table("", ["Part of the effect", IN_EVENTS], rows, "numbers sum")
    return [table, Paragraph(joined(remarks))]


def _in_events(answer: Answer, value: float, lower: float, upper: float) -> str:
    """Write a part of the effect with its interval, rounded as the whole is."""
    return with_interval(replace(answer.effect, value=value, lower=lower, upper=upper))


def _of_displacement(displaced: Estimate) -> str:
    if displaced.lower > 0:
        return "By the model, events moved to the neighbours of treated cells."
    if displaced.upper < 0:
        return "By the model, the neighbours of treated cells had fewer events too."
    return "The data do not show whether events moved to the neighbours of treated cells."


def explained(answer: Answer) -> list[Block]:
    """Lead from difference-in-differences to the answer, and say why its interval is so wide."""
    if not answer.identified:
        return []
    steps = explanation(answer.state)
    blocks: list[Block] = []
    if answer.did is not None:
        rows = []
        meanings = []
        for step in steps.itertuples():
            name = step.Index.capitalize()
            change = "" if np.isnan(step.change) else answer.effect.rounded(step.change)
            if step.change > 0 and change.strip("0."):
                change = f"+{change}"
            rows.append([name, change, _in_events(answer, step.effect, step.lower, step.upper)])
            meanings.append(Paragraph(step.meaning, f"{name}:"))
        caption = "From difference-in-differences to the answer"
        if answer.rings is not None:
            caption += ", for the zones and their rings together"
        header = ["Step", "Change", "Effect so far (95% interval)"]
        blocks += [Table(caption, header, rows, "numbers sum"), Items(meanings)]

    shares = sorted(steps.attrs["width"].items(), key=lambda source: -source[1])
    rows = [[name.capitalize(), f"{share:.0%}"] for name, share in shares if share >= 0.005]
    return [*blocks, Table("", ["Source of the interval's width", "Share of variance"], rows)]


def _by_name(caption: str, table: pd.DataFrame, name: str, counted: str) -> Table:
    """Write a table of effects whose rows have a name, and a number of cells or of events."""
    header = [name, counted.capitalize()]
    return effect_rows(
        caption, table, header, lambda row: [str(row.Index), f"{getattr(row, counted):,}"]
    )


def arms(answer: Answer) -> list[Block]:
    """Give the effect of each kind of treatment, unless the kinds are the answer's rings."""
    has_arms = len(answer.schedule.arms) > 1 and answer.rings is None
    if not (has_arms and answer.has_effects_against_none):
        return []
    caption = "Each kind alone, against no policy: the change in its cells, and the events in all"
    return [_by_name(caption, answer.estimands.arm_effects(), "Kind", "cells")]


def groups(answer: Answer) -> list[Block]:
    """Give the effect in each group of cells, and say whether the groups differ."""
    found = answer.setting.groups
    if found is None or not answer.has_effects_against_none:
        return []
    table = group_table(answer.state)
    caption = "Each group alone, against no policy: the change in its cells, and the events in all"
    written = _by_name(caption, table, "Group", "cells")
    if found.values is not None:
        slope = table.iloc[-1][["pct", "pct_lo", "pct_hi"]]
        value, lower, upper = (("+" if x > 0 else "") + number_text(x, 2) for x in slope)
        last = ["Each further unit", "", f"{value}% ({lower}% to {upper}%)", ""]
        written = replace(written, rows=[*written.rows[:-1], last])
    return [written, _whether_they_differ("groups", table)]


def kinds(answer: Answer) -> list[Block]:
    """Give the effect on each kind of event, whether those differ, and who triggers whom."""
    if not compares_kinds(answer.state) or not answer.has_effects_against_none:
        return []
    table = kind_table(answer.state)
    caption = "Each kind of event: the change in the treated cells, and the events in all"
    blocks: list[Block] = [_by_name(caption, table, "Kind", "events")]
    blocks.append(_whether_they_differ("kinds", table))
    if answer.state.model.channels:
        matrix = kind_matrix(answer.state)
        rows = [[str(name), *(f"{n:.3f}" for n in row)] for name, row in matrix.iterrows()]
        caption = "Who triggers whom: an untreated event's mean number of children of each kind"
        blocks.append(Table(caption, ["Parent", *map(str, matrix.columns)], rows))
    return blocks


def _whether_they_differ(parts: str, table: pd.DataFrame) -> Paragraph:
    p_value = table.attrs["p_value"]
    lead = "The" if p_value < 0.05 else "The data do not show that the"
    return Paragraph(f"{lead} effect differs between the {parts} (p = {p_value:.2g}).")


def balance(state: FitState) -> list[Block]:
    """Set the treated cells beside their controls, if there are blocks or a lot."""
    setting = state.study.catalogue.setting
    if (setting.blocks is None and not setting.by_lot) or not control_weights(setting).any():
        return []
    rows = [
        [row.Index, *(number_text(mean, 3) for mean in row[1:4]), f"{row.gap:+z.2f}"]
        for row in balance_table(state.study).itertuples()
    ]
    header = ["Mean of a cell", "Treated", "Controls", "All untreated", "Gap (s.d.)"]
    return [Table("Balance before treatment", header, rows)] if rows else []


def _doses(answer: Answer) -> list[Block]:
    """Give the effect of some doses, against none."""
    if answer.schedule.doses is None:
        return []
    if not answer.has_effects_against_none:
        cause = answer.estimands.daite().not_identified
        if cause == answer.size:
            return []
        return [Paragraph("not identified. " + cause, "Against no dose at all:")]
    table = answer.estimands.dose_response()
    caption = "Had every treated cell got the same dose"
    return [effect_rows(caption, table, ["Dose"], lambda dose: [f"{dose.Index:.4g}"])]


def _has_event_study(state: FitState) -> bool:
    """Tell whether the policy has a start, and is more than one treatment from one date on."""
    z = state.study.catalogue.setting.schedule
    return bool(z.treated.any()) and not (z.is_simple or z.throughout) and state.kind is None


def _over_time(answer: Answer) -> list[Block]:
    """Give the event study of a roll-out, with its test of earlier trends."""
    if not answer.identified or not _has_event_study(answer.state):
        return []
    table = event_study(answer.state, "since")
    caption = "" if answer.rings is None else "The zones and their rings together"
    since = f"Time since the start ({answer.study.clock.unit})"

    def span(step: Any) -> list[str]:
        return [f"{number_text(step.start, 4)} to {number_text(step.end, 4)}"]

    blocks: list[Block] = [effect_rows(caption, table, [since], span)]
    if np.isfinite(pvalue := table.attrs["pre_trend_p"]):
        test = f"Test that the treated cells kept pace before their start: p = {pvalue:.2g}"
        blocks.append(Paragraph(test))
    return blocks


def expected_counts(answer: Answer) -> list[Block]:
    """Give the events that were seen in all the cells, and those that the model expects."""

    def expected(allocation: str) -> str:
        count = answer.estimands.expected_count(allocation)
        if count.not_identified:
            return "not identified"
        value, lower, upper = (count.rounded(x) for x in (count.value, count.lower, count.upper))
        return f"{value} ({lower} to {upper})"

    seen = f"{answer.study.observed_counts.sum():,.0f}"
    if answer.schedule.throughout:
        rows = [
            ["Seen", seen],
            ["Expected with the doses that were given", expected("observed")],
            ["Expected with a tenth less", expected("a tenth less")],
        ]
    else:
        rows = [
            ["Seen since the policy began", seen],
            ["Expected with the policy", expected("observed")],
            ["Expected without it", expected("none")],
        ]
    remark = (
        "The effect is the gap between the two expected counts. Their errors are linked, so their "
        "intervals can overlap even where the effect is clear."
    )
    return [Table("", ["In all the cells", IN_EVENTS], rows), Paragraph(remark)]


def plain_counts(answer: Answer) -> list[Block]:
    """Give the counts behind difference-in-differences, if there is one."""
    if (did := answer.did) is None:
        return []
    is_staggered = len(answer.schedule.dates) > 1
    names = {
        "treated": "Treated" if answer.rings is None else "Zones",
        "untreated": "Never treated" if is_staggered else "Untreated",
    }
    rows = [
        [names[side], f"{before:,.0f}", f"{after:,.0f}"]
        for side, before, after in did.counts.itertuples()
        if side == "treated" or before or after
    ]
    others = "cells not yet or never treated" if is_staggered else "others"
    if answer.setting.blocks is not None:
        others += " in their block"
    counted = answer.study.counted
    how = (
        "Difference-in-differences uses no model. It supposes that, without the policy, the "
        f"treated cells' count would have changed in the same proportion as that of the {others}. "
        f"That makes {did.expected:,.0f} {counted}, where {did.observed:,.0f} were seen."
    )
    panel = answer.setting.field.panel
    if panel is not None and panel.exposure is not None:
        how += " It allows for changes in the exposure, and for periods that are missing."
    if is_staggered:
        how += (
            " A treated cell is counted before its own start and while treated, and the others "
            "before and after the first start, so this table alone does not give the estimate."
        )
    return [Table("", ["Events seen", "Before", "After"], rows), Paragraph(how)]


def schedule(state: FitState) -> list[Block]:
    """List the dates of a roll-out, with the number of cells that has each."""
    setting = state.study.catalogue.setting
    text = state.study.clock.text
    z = setting.schedule
    if len(z.dates) < 2:
        return []
    given = z.treated[:, None] & (z.ends > z.starts)
    ends = np.where(z.ends < setting.end, z.ends, np.inf)
    spells = sorted(Counter(zip(z.starts[given], ends[given], strict=True)).items())
    rows = [
        [text(start), text(end) if np.isfinite(end) else "still in force", f"{cells:,}"]
        for (start, end), cells in spells[:_MOST_DATES]
    ]
    if later := spells[_MOST_DATES:]:
        (first, _), _ = later[0]
        rows.append([f"{text(first)} or later", "", f"{sum(cells for _, cells in later):,}"])
    if not z.treated.all():
        rows.append(["Never", "", f"{np.count_nonzero(~z.treated):,}"])
    return [Table("The schedule", ["Start", "End", "Cells"], rows)]


def facts(state: FitState) -> Table:
    """Describe the study, the model and the way in which it was fitted."""
    spec = state.spec
    rows = description.facts(state)
    if spec.control == "before":
        rows["Control process"] = "estimated before treatment, and then held"
    if spec.options:
        options = (f"{name.replace('_', ' ')} {value}" for name, value in spec.options.items())
        rows["Options"] = ", ".join(options)
    rows["Seed"] = str(spec.seed)
    return Table("", [], list(rows.items()), "facts")


def parameters(state: FitState) -> list[Block]:
    """Give the parameters with their meaning, and say why they do not show the effect."""
    params = parameter_table(state)
    solution = state.solution
    setting = state.study.catalogue.setting
    rows = []
    for parameter in all_parameters(state.model, setting):
        estimate, _, lower, upper = params.loc[parameter.name]
        interval = solution.flags.get(parameter.name, f"{lower:.3g} to {upper:.3g}")
        if parameter.name not in solution.theta.names:
            interval = "fixed"
        meaning = parameter.meaning
        if state.study.clock.dated:
            meaning = meaning.replace("per unit time", "per day")
        rows.append([parameter.name, f"{estimate:.4g}", interval, meaning])
    return [
        Table("", ["Name", "Estimate", "95% interval", "Meaning"], rows, "parameters"),
        Paragraph(_WORDS if state.model.channels else ""),
        Paragraph("" if setting.schedule.throughout else _of_the_rates(state)),
    ]


def _of_the_rates(state: FitState) -> str:
    """Lead from the ratio of mu_1 to mu_0, through the background's change, to the effect."""
    theta = state.solution.theta
    if (found := state.study.catalogue.setting.kinds) is not None:
        rate = state.model.mechanism.treated_rate.name
        return f"{rate} describes the commonest kind, {found.names[np.argmax(found.shares)]}."
    if state.model.thins:
        return (
            f"rho alone would be a change of {theta['rho'] - 1:+z.0%} in a treated cell. The "
            "effect differs, because an event that is stopped triggers no others."
        )
    timeline = Timeline(state.study.catalogue.setting, theta)
    treated = timeline.cell_periods.status & timeline.scored
    without, under = (timeline.expected(theta, label)[treated].sum() for label in (0, 1))
    if not (without > 0 and theta["mu_0"] > 0):
        return ""
    in_table = f"{theta['mu_1'] / theta['mu_0'] - 1:+z.0%}"
    in_cells = f"{under / without - 1:+z.0%}"
    reasons = []
    if in_table != in_cells:
        reasons.append(
            "The two are averages over all the cells, treated or not, and mu_1 counts each cell "
            "only for the time that it was or would have been treated. In the treated cells, while "
            f"they were treated, the background changed by {in_cells}."
        )
    if state.model.channels:
        reasons.append(
            "The effect counts triggered events as well as the background, and some of those come "
            "from other cells or from before the start."
        )
    if not reasons:
        return ""
    return " ".join([f"From mu_0 to mu_1 is {in_table}, which is not the effect.", *reasons])


def fit_record(state: FitState, reword: Callable[[str], str]) -> dict[str, Any]:
    """Describe a fit. Its sentences pass through ``reword``."""
    estimands = Estimands(state)
    study = state.study
    catalogue = study.catalogue
    treated = catalogue.setting.treated
    steps = explanation(state)
    return {
        "converged": state.converged,
        "model": type(state.model).__name__.lower(),
        "method": state.spec.method,
        "events": {
            "before": catalogue.total(slice(catalogue.first_post)),
            "after": catalogue.total(slice(catalogue.first_post, None)),
            "left_out": sum(study.left_out.values()),
        },
        **({} if study.design.weight is None else {"weight": str(study.design.weight)}),
        "cells": {"total": len(treated), "treated": treated.sum()},
        "expected_observed": asdict(estimands.expected_count("observed")),
        "expected_none": asdict(estimands.expected_count("none")),
        "effect": asdict(estimands.daite("observed", "none")),
        "params": parameter_table(state).to_dict("index"),
        "unidentified": dict(state.solution.flags),
        "spectral_radius": state.spectral_radius,
        "background": study.background_text,
        "intervals": state.spec.intervals,
        "percent_change": asdict(estimands.percent_change()) if treated.any() else None,
        **_tenth_less_record(state),
        "parts": estimands.decompose().to_dict("index"),
        "did": _did_record(state),
        "explanation": {"steps": steps.reset_index().to_dict("records"), **steps.attrs},
        "verdict": verdict_record(verdict(state), reword),
        **_table_records(state),
    }


def verdict_record(found: Verdict, reword: Callable[[str], str]) -> dict[str, Any]:
    """Describe a verdict, with the findings that it rests on."""
    findings = finding_records(found.findings, reword)
    return {"warns": found.warns, "text": reword(found.text), "findings": findings}


def finding_records(findings: Iterable[Finding], reword: Callable[[str], str]) -> list[Any]:
    """Describe some findings."""
    return [
        asdict(finding)
        | {"status": finding.status, "serious": finding.serious}
        | {"message": reword(finding.message), "advice": reword(finding.advice)}
        for finding in findings
    ]


def _tenth_less_record(state: FitState) -> dict[str, Any]:
    """Describe the change for a tenth less, if the study has doses."""
    z = state.study.catalogue.setting.schedule
    if z.doses is None:
        return {}
    estimands = Estimands(state)
    leads = z.throughout or bool(estimands.daite().not_identified)
    return {
        "headline": "tenth_less" if leads else "effect",
        "tenth_less": asdict(estimands.daite(*description.TENTH_LESS.pair)),
        "tenth_less_percent": asdict(estimands.percent_change(*description.TENTH_LESS.pair)),
    }


def _did_record(state: FitState) -> dict[str, Any] | None:
    if (did := difference_in_differences(state)) is None:
        return None
    estimates = {"effect": asdict(did.effect), "percent_change": asdict(did.percent)}
    return estimates | {"counts": did.counts.to_dict("index")}


def _table_records(state: FitState) -> dict[str, Any]:
    """List the rows of the tables that a policy has if it is more than one treatment at once."""
    estimands = Estimands(state)
    z = state.study.catalogue.setting.schedule
    tables = {}
    if _has_event_study(state):
        tables["event_study"] = event_study(state, "since")
    if has_rings(state.study.cells):
        tables["rings"] = estimands.ring_effects().reset_index()
    elif z.arms:
        tables["arms"] = estimands.arm_effects().reset_index()
    if z.doses is not None:
        tables["dose_response"] = estimands.dose_response().reset_index()
    setting = state.study.catalogue.setting
    if setting.blocks is not None and control_weights(setting).any():
        tables["balance"] = balance_table(state.study).reset_index()
    record: dict[str, Any] = {name: table.to_dict("records") for name, table in tables.items()}
    if setting.groups is not None:
        groups = group_table(state)
        record["groups"] = groups.reset_index().to_dict("records")
        record["groups_p_value"] = groups.attrs["p_value"]
    if compares_kinds(state):
        kinds = kind_table(state)
        record["kinds"] = kinds.reset_index().to_dict("records")
        record["kinds_p_value"] = kinds.attrs["p_value"]
        record["kind_matrix"] = kind_matrix(state).to_numpy().tolist()
    if setting.by_lot:
        with suppress(InputError):
            record["randomisation_test"] = randomisation_test(state.study)._asdict()
    return record | {key: value for table in tables.values() for key, value in table.attrs.items()}
