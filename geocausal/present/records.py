"""The numbers behind a summary, as fields of JSON. A field never changes its name or meaning."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from geocausal.diagnostics.balance import balance_table, control_weights
from geocausal.diagnostics.did import difference_in_differences
from geocausal.diagnostics.explanation import explanation
from geocausal.diagnostics.findings import Finding, Verdict
from geocausal.diagnostics.verdict import verdict
from geocausal.errors import InputError
from geocausal.present.summary import has_event_study
from geocausal.results.estimands import Estimands
from geocausal.results.groups import group_table
from geocausal.results.kinds import compares_kinds, kind_matrix, kind_table
from geocausal.results.randomisation import randomisation_test
from geocausal.results.state import FitState
from geocausal.results.tables import parameter_table
from geocausal.results.trends.event_study import event_study
from geocausal.study.sites.rings import has_rings


def fit_record(state: FitState, reword: Callable[[str], str]) -> dict[str, Any]:
    """Describe a fit. Its sentences pass through ``reword``."""
    estimands = Estimands(state)
    study = state.study
    catalogue = study.catalogue
    treated = catalogue.setting.treated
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
        "explanation": _explanation_record(state),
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
        "tenth_less": asdict(estimands.daite("a tenth less", "observed")),
        "tenth_less_percent": asdict(estimands.percent_change("a tenth less", "observed")),
    }


def _did_record(state: FitState) -> dict[str, Any] | None:
    if (did := difference_in_differences(state)) is None:
        return None
    estimates = {"effect": asdict(did.effect), "percent_change": asdict(did.percent)}
    return estimates | {"counts": did.counts.to_dict("index")}


def _explanation_record(state: FitState) -> dict[str, Any]:
    steps = explanation(state)
    return {"steps": steps.reset_index().to_dict("records"), **steps.attrs}


def _table_records(state: FitState) -> dict[str, Any]:
    """List the rows of the tables that a policy has if it is more than one treatment at once."""
    estimands = Estimands(state)
    z = state.study.catalogue.setting.schedule
    tables = {}
    if has_event_study(state):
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
