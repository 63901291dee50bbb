"""Findings, and how a list of them is shown."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd

from geocausal.errors import suggestion

_STATUSES = ("problem", "not run", "ok")
_WIDTH = 100


@dataclass(frozen=True)
class Finding:
    """The outcome of one check.

    Attributes
    ----------
    name : str
        What was checked.
    ok : bool
        True only if the check ran and found nothing wrong.
    value : float
        The number that decided it: for a test, its p-value. It is NaN if the check could not run.
    message : str
        What was found, in plain words.
    advice : str
        What to do about it. It is empty if all is well.
    """

    name: str
    ok: bool
    value: float
    message: str
    advice: str

    @property
    def status(self) -> str:
        """One of "ok", "problem" and "not run"."""
        return "ok" if self.ok else "not run" if math.isnan(self.value) else "problem"

    def __str__(self) -> str:
        return f"{self.name} ({self.status}): {self.message} {self.advice}".rstrip()


class Diagnosis(Sequence[Finding]):
    """Findings, from `Fit.diagnose`: problems, then checks that could not run, then the rest.

    Index it by position, or by a finding's name.
    """

    def __init__(self, findings: Iterable[Finding]) -> None:
        self._findings = tuple(sorted(findings, key=lambda f: _STATUSES.index(f.status)))

    def __len__(self) -> int:
        return len(self._findings)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return self._findings[key]
        by_name = {finding.name: finding for finding in self._findings}
        if key not in by_name:
            raise KeyError(f"There is no finding {key!r}. {suggestion(key, by_name)}")
        return by_name[key]

    def __contains__(self, item: object) -> bool:
        return any(item in (finding, finding.name) for finding in self._findings)

    @property
    def problems(self) -> list[Finding]:
        """The checks that ran and found something wrong."""
        return [finding for finding in self if finding.status == "problem"]

    def to_frame(self) -> pd.DataFrame:
        """Return a table by name: ``ok``, ``status``, ``value``, ``message`` and ``advice``."""
        columns = ["name", "ok", "status", "value", "message", "advice"]
        rows = [[getattr(finding, column) for column in columns] for finding in self]
        return pd.DataFrame(rows, columns=columns).set_index("name")

    def __repr__(self) -> str:
        width = max((len(finding.name) for finding in self), default=0)
        lines = [self._headline(), ""]
        for finding in self:
            status = "PROBLEM" if finding.status == "problem" else finding.status
            lead = f"{status:<7}  {finding.name:<{width}}  "
            blank = " " * len(lead)
            for text, first in ((finding.message, lead), (finding.advice, blank)):
                lines += textwrap.wrap(text, _WIDTH, initial_indent=first, subsequent_indent=blank)
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def row(tag: str, *texts: str) -> str:
            style = 'style="text-align: left; vertical-align: top"'
            return "<tr>" + "".join(f"<{tag} {style}>{text}</{tag}>" for text in texts) + "</tr>"

        rows = [row("th", "Check", "Result", "Finding", "What to do")]
        for finding in self:
            status = "<strong>problem</strong>" if finding.status == "problem" else finding.status
            texts = escape(finding.name), status, escape(finding.message), escape(finding.advice)
            rows.append(row("td", *texts))
        return (
            f"<div><p><strong>{self._headline()}</strong></p><table>{''.join(rows)}</table></div>"
        )

    def _headline(self) -> str:
        problems, skipped = len(self.problems), sum(f.status == "not run" for f in self)
        found = f"{problems or 'No'} problem{'s' * (problems != 1)} in {len(self) - skipped} checks"
        return found + (f"; {skipped} more could not run." if skipped else ".")
