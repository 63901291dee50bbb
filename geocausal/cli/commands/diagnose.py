"""``geocausal diagnose``."""

import argparse
from collections.abc import Callable
from dataclasses import replace

from geocausal.cli.console import Console, Status
from geocausal.cli.options import FITTING, OPTIONS
from geocausal.cli.outputs import status_of
from geocausal.cli.settings import add_flag, add_saved_fit, from_flags
from geocausal.diagnostics.findings import Diagnosis
from geocausal.fit import load
from geocausal.present.summary import finding_records, verdict_record

DESCRIPTION = """\
Check a saved fit, and say what was found and what to do about it.

  geocausal diagnose result.gpkg
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    add_saved_fit(parser)
    add_flag(parser, OPTIONS["output.placebos"])


def run(arguments: argparse.Namespace, console: Console) -> Status:
    """Load the fit, and print its findings."""
    console.plan(2)
    console.step("Loading the fit")
    fit = load(arguments.fit)
    console.step("Checking the fit")
    diagnosis = fit.diagnose(placebos=from_flags(arguments).get("output.placebos", True))
    with console.about(*FITTING):
        text = repr(_reworded(diagnosis, console.with_flags))
        record = {
            "converged": fit.converged,
            "findings": finding_records(diagnosis, console.with_flags),
            "verdict": verdict_record(diagnosis.verdict, console.with_flags),
        }
    console.result(text, record)
    return status_of(fit)


def _reworded(diagnosis: Diagnosis, reword: Callable[[str], str]) -> Diagnosis:
    """Reword the findings and the verdict, before they are laid out in lines."""
    findings = [
        replace(finding, message=reword(finding.message), advice=reword(finding.advice))
        for finding in diagnosis
    ]
    verdict = diagnosis.verdict._replace(text=reword(diagnosis.verdict.text))
    return Diagnosis(findings, verdict)
