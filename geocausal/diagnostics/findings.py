"""Findings, and how a list of them is shown."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geocausal.core.inference.estimate import Estimate
from geocausal.errors import suggestion
from geocausal.messages import joined

#: The impact from which a problem is serious. A bias of this size makes a 95% interval an 83% one.
SERIOUS = 0.5
#: A problem with less impact than this ranks below those whose impact is unknown.
SLIGHT = 0.1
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
    impact : float or None
        About how far this could move the effect, in half-widths of its 95% interval. It is None
        for checks that have no such measure.
    """

    name: str
    ok: bool
    value: float
    message: str
    advice: str
    impact: float | None = None

    @property
    def serious(self) -> bool:
        """Whether it is a problem with an `impact` of a half or more."""
        return self.status == "problem" and (self.impact or 0.0) >= SERIOUS

    @property
    def status(self) -> str:
        """One of "ok", "problem" and "not run"."""
        return "ok" if self.ok else "not run" if math.isnan(self.value) else "problem"

    def __str__(self) -> str:
        return f"{self.name} ({self.status}): {self.message} {self.advice}".rstrip()


class Verdict(NamedTuple):
    """Whether the effect can be relied on."""

    #: True if some problem is serious.
    warns: bool
    text: str
    #: The findings that it rests on, with the problems that could move the effect furthest first.
    findings: tuple[Finding, ...]

    def __str__(self) -> str:
        return self.text

    @classmethod
    def of(cls, findings: Iterable[Finding]) -> "Verdict":
        """Rank some findings, and name the worst."""
        found = _ranked(findings)
        if serious := [finding for finding in found if finding.serious]:
            worst = serious[0]
            others = ", ".join(finding.name for finding in serious[1:])
            sentences = ["Do not rely on this effect.", worst.message, worst.advice]
            if others:
                sentences.append(f"Also serious: {others}.")
            return cls(True, joined(sentences), found)
        text = "The checks found no serious problem."
        if skipped := ", ".join(f.name for f in found if f.status == "not run"):
            text += f" Some could not be made in this study: {skipped}."
        return cls(False, text, found)


def margin(estimate: Estimate, toward: float) -> float:
    """Return the side of an interval that lies in some direction from its value."""
    return abs((estimate.upper if toward > 0 else estimate.lower) - estimate.value)


def two_sided(difference: float, error: float) -> float:
    """Return the normal p-value of a difference, given its standard error."""
    return math.erfc(abs(difference) / max(error, 1e-9) / 2**0.5)


def p_text(pvalue: float) -> str:
    """Write a p-value."""
    return "p <= 0.001" if pvalue <= 0.001 else f"p = {pvalue:.2g}"


def number_text(number: float, digits: int = 3) -> str:
    """Write a number to a few significant digits, and never with an exponent."""
    rounded = float(f"{number:.{digits}g}")
    if abs(rounded) >= 1000:
        return f"{rounded:,.0f}"
    return np.format_float_positional(rounded, trim="-")


def _ranked(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Put the problems first, by their impact, and then the checks that could not run."""

    def rank(finding: Finding) -> tuple[int, float]:
        impact = SLIGHT if finding.ok or finding.impact is None else finding.impact
        return _STATUSES.index(finding.status), -impact

    return tuple(sorted(findings, key=rank))


class Diagnosis(Sequence[Finding]):
    """Findings, from `Fit.diagnose`: problems, then checks that could not run, then the rest.

    The problems that could move the effect furthest come first. Index it by position, or by a
    finding's name.

    Attributes
    ----------
    verdict : named tuple
        The one that the fit's summary leads with: whether it ``warns`` against the effect, its
        ``text``, and the ``findings`` that it rests on.
    """

    def __init__(self, findings: Iterable[Finding], verdict: Verdict | None = None) -> None:
        self._findings = _ranked(findings)
        self.verdict = verdict or Verdict.of(self._findings)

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
        """Return a table by name, with the findings' fields, ``status`` and ``serious``."""
        columns = ["name", "ok", "status", "value", "message", "advice", "impact", "serious"]
        rows = [[getattr(finding, column) for column in columns] for finding in self]
        return pd.DataFrame(rows, columns=columns).astype({"impact": float}).set_index("name")

    def __repr__(self) -> str:
        width = max((len(finding.name) for finding in self), default=0)
        lines = [self._headline(), ""]
        for finding in self:
            status = "SERIOUS" if finding.serious else finding.status
            lead = f"{status:<7}  {finding.name:<{width}}  "
            blank = " " * len(lead)
            for text, first in ((finding.message, lead), (finding.advice, blank)):
                lines += textwrap.wrap(text, _WIDTH, initial_indent=first, subsequent_indent=blank)
        return "\n".join([*lines, "", *textwrap.wrap(f"Verdict: {self.verdict}", _WIDTH)])

    def _repr_html_(self) -> str:
        def row(tag: str, *texts: str) -> str:
            style = 'style="text-align: left; vertical-align: top"'
            return "<tr>" + "".join(f"<{tag} {style}>{text}</{tag}>" for text in texts) + "</tr>"

        rows = [row("th", "Check", "Result", "Finding", "What to do")]
        for finding in self:
            status = "<strong>serious</strong>" if finding.serious else finding.status
            texts = escape(finding.name), status, escape(finding.message), escape(finding.advice)
            rows.append(row("td", *texts))
        return (
            f"<div><p><strong>{self._headline()}</strong></p><table>{''.join(rows)}</table>"
            f"<p><strong>Verdict:</strong> {escape(self.verdict.text)}</p></div>"
        )

    def _headline(self) -> str:
        problems = len(self.problems)
        skipped = sum(f.status == "not run" for f in self)
        noun = "problem" if problems == 1 else "problems"
        found = f"{problems or 'No'} {noun} in {len(self) - skipped} checks"
        if problems and not self.verdict.warns:
            found += ", none known to be serious"
        return found + (f"; {skipped} more could not run." if skipped else ".")
