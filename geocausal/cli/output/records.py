"""Small pieces of a command's outcome."""

from typing import Any

from geocausal.cli.output.console import Console
from geocausal.cli.status import Status
from geocausal.fit import Fit
from geocausal.present import summary
from geocausal.present.document import Document, Table, as_json, reworded
from geocausal.present.records import fit_record
from geocausal.results.estimate import Estimate


def summarised(fit: Fit, console: Console, *, full: bool) -> tuple[str, dict[str, Any]]:
    """Return a fit's summary as text and, if the console prints JSON, as its fields."""
    document = fit.summary() if full else summary.screen(fit.state)
    document = reworded(document, console.with_flags)
    if not console.as_json:
        return repr(document), {}
    record = fit_record(fit.state, console.with_flags)
    return "", record | {"summary": [as_json(block) for block in document.blocks]}


def in_per_cent(change: Estimate) -> str:
    """Write a change in per cent, with its interval."""
    if change.not_identified:
        return str(change)
    value, lower, upper = (change.rounded(x) for x in (change.value, change.lower, change.upper))
    return f"{value}% (95% interval {lower}% to {upper}%)"


def aligned(rows: dict[str, Any]) -> str:
    """Set names and values in two columns."""
    texts = [(name, str(value)) for name, value in rows.items()]
    return repr(Document([Table("", [], texts, "facts")]))


def status_of(fit: Fit) -> Status:
    """Return the exit code of a command whose results rest on this fit."""
    return Status.SUCCESS if fit.converged else Status.NOT_CONVERGED
