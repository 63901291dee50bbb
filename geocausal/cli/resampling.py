"""The bootstrap of a fit, for the commands that offer it."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from geocausal.cli.console import Console
from geocausal.cli.outputs import aligned, check_output, in_per_cent
from geocausal.errors import InputError
from geocausal.fit import Fit


def check_bootstrap(options: dict[str, Any], inputs: Sequence[Path]) -> None:
    """Refuse, before the long work, options with which the bootstrap would fail."""
    if options.get("n", 2) < 2:
        raise InputError("--bootstrap needs at least 2 refits, and about 200 for an interval.")
    if options.get("n_jobs") == 0:
        raise InputError("--jobs must be a number of processes, or -1 for all, not 0.")
    if "checkpoint" in options:
        check_output(options["checkpoint"], "--checkpoint", (".jsonl",), inputs)


def bootstrap(fit: Fit, options: dict[str, Any], console: Console) -> tuple[str, dict[str, Any]]:
    """Run the bootstrap, and return it as text and as fields of the JSON."""
    with console.about("bootstrap"):
        result = fit.bootstrap(**options, seed=fit.state.spec.seed, progress=console.progress)
    effect = result.daite()
    anywhere = fit.state.study.catalogue.setting.treated.any()
    percent = result.percent_change() if anywhere else None
    rows = {"Effect of treatment": effect}
    headline, _, table = repr(result).partition("\n\n")
    rows_text = aligned(rows | ({"In the treated cells": in_per_cent(percent)} if percent else {}))
    record = {
        "n": len(result.draws) + sum(result.failures.values()),
        "failures": result.failures,
        "effect": asdict(effect),
        "percent_change": percent and asdict(percent),
        "params": result.params.to_dict("index"),
    }
    return f"{headline}\n\n{rows_text}\n\n{table}", {"bootstrap": record}
