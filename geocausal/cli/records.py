"""The fields of ``--json``. Released ones never change their name or meaning."""

from dataclasses import asdict
from typing import Any

from geocausal.cli.status import Status
from geocausal.fit import Fit


def fit_record(fit: Fit) -> dict[str, Any]:
    """Describe a fit."""
    study = fit.state.study
    catalogue, treated = study.catalogue, study.catalogue.setting.treated
    return {
        "converged": fit.converged,
        "model": type(fit.model).__name__.lower(),
        "method": fit.method,
        "events": {
            "before": catalogue.first_post,
            "after": len(catalogue) - catalogue.first_post,
            "left_out": sum(study.left_out.values()),
        },
        "cells": {"total": len(treated), "treated": treated.sum()},
        "expected_observed": asdict(fit.expected_count("observed")),
        "expected_none": asdict(fit.expected_count("none")),
        "effect": asdict(fit.daite("observed", "none")),
        "params": fit.params.to_dict("index"),
        "unidentified": fit.unidentified,
        "spectral_radius": fit.spectral_radius,
    }


def aligned(rows: dict[str, Any]) -> str:
    """Set names and values in two columns."""
    width = max(map(len, rows)) + 2
    return "\n".join(f"{name:<{width}}{value}" for name, value in rows.items())


def status_of(fit: Fit) -> Status:
    """Return the exit code of a command whose results rest on this fit."""
    return Status.SUCCESS if fit.converged else Status.NOT_CONVERGED
