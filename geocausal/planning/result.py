"""What an analysis of power found: its curves with Monte Carlo intervals, its tables and words.

Each of the n policies has a smallest fall that it finds. The power at a fall is the share p of the
policies whose smallest is no larger. Policies that share events are not independent, so they count
as only

    m = n² / Σᵢⱼ rᵢⱼ,

where rᵢⱼ is the share of their period that two policies have in common, times the absolute
correlation of their allocations. The interval for p is Wilson's with m trials,

    (p + z² / 2m ± z √(p (1 − p) / m + z² / 4m²)) / (1 + z² / m).

The interval for the detectable fall runs between the falls at which its two ends reach 80%.

References
----------
Wilson (1927). Probable inference, the law of succession, and statistical inference. Journal of the
American Statistical Association 22, 209-212.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle, product
from math import ceil
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from geocausal.core.inference.estimate import Z_95
from geocausal.core.runtime import Array
from geocausal.messages import Message
from geocausal.planning.designs import WAYS, History
from geocausal.present.document import Document, Paragraph, Section, Table, items

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The steps between the table's falls, in per cent, and the most that it takes of them.
_STEPS, _MOST_STEPS = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0), 18
#: Okabe and Ito's palette, beyond the two that other pictures use, and less its yellow.
_MORE_COLOURS = ("#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_POINTS = 400
#: The power at which a fall counts as detectable.
_TARGET = 0.8
#: The share of studies whose 95% interval should lie below a true effect of zero.
_NOMINAL = 0.025
#: The largest fall that is planted, in per cent.
LARGEST_FALL = 90.0
_TITLE = "What effect could the study show?"
_CAPTION = (
    "How often a fall of each size was found. Where a curve starts, at no fall, its height is the "
    "share of false alarms."
)
_METHOD = (
    "Policies were invented at dates that are spread over the past events. Each was analysed as "
    "the real study would be, first with no effect and then with planted falls of several sizes.",
    "A fall was planted by removing events at random from the treated cells, together with the "
    "later events that they are estimated to have triggered, wherever those fell.",
    "A fall counts as found if the whole 95% interval of the change in the treated cells lies "
    "below zero. A policy that did nothing should be found to work 2.5% of the time.",
    "The result holds if the future resembles the past, and if the policy acts at once and evenly, "
    "and moves no events to other cells.",
)


class _NoFall(float):
    """NaN, which says when it is printed why no fall is detectable."""

    statement = ""

    def __repr__(self) -> str:
        return self.statement


class Power:
    """What a planned study could show, from ``events.ppcausal.power``.

    Printing it gives the answer in words, led by a warning if false alarms are too common.
    """

    def __init__(
        self,
        histories: Sequence[History],
        records: Sequence[Sequence[dict[str, Any]]],
        *,
        is_comparison: bool,
    ) -> None:
        self._is_comparison = is_comparison
        self._unit = histories[0].clock.unit
        self._curves: dict[str, Curve] = {}
        policies = []
        designs = {}
        for history, own in zip(histories, records, strict=True):
            name = history.design.name
            table = _policy_table(history, own)
            independent = independent_policies(history.starts, history.span, history.treated)
            self._curves[name] = Curve(table["smallest"].to_numpy(), independent)
            designs[name] = _design_row(history, table, self._curves[name])
            policies.append(table)
        self._policies = pd.concat(policies, ignore_index=True)
        self._designs = pd.DataFrame.from_dict(designs, "index").rename_axis("design")

    def __repr__(self) -> str:
        return repr(self._account())

    def _repr_html_(self) -> str:
        return self._account()._repr_html_()

    @property
    def table(self) -> pd.DataFrame:
        """The ``power`` by ``design`` and ``fall``, with its 95% Monte Carlo interval.

        A fall is in per cent of the events that the treated cells would have had. The power is the
        share of invented policies that found it, and lies between ``lower`` and ``upper``.
        """
        falls = _falls(self._policies["smallest"].to_numpy())
        tables = []
        for name, curve in self._curves.items():
            power, lower, upper = curve.power(falls)
            columns = {"fall": falls, "power": power, "lower": lower, "upper": upper}
            tables.append(pd.DataFrame({"design": name, **columns}))
        return pd.concat(tables, ignore_index=True)

    @property
    def detectable(self) -> float | pd.Series:
        """The smallest fall that is found with 80% power, as a positive number of per cent.

        If there is none it is NaN, and prints as a statement to that effect. Where designs are
        compared, it is a Series by design.
        """
        if self._is_comparison:
            return self.designs["detectable"]
        design = self._designs.iloc[0]
        if not np.isnan(design["detectable"]):
            return float(design["detectable"])
        none = _NoFall("nan")
        none.statement = _answer(design)
        return none

    @property
    def false_alarms(self) -> float | pd.Series:
        """The share of policies that did nothing, and were found to bring a fall.

        It should be about 0.025, the lower tail of a 95% interval. Where designs are compared, it
        is a Series by design.
        """
        shares = self.designs["false_alarms"]
        return shares if self._is_comparison else float(shares.iloc[0])

    @property
    def designs(self) -> pd.DataFrame:
        """One row for each design.

        ``before``, ``after``, ``treated`` (of so many ``cells``) and ``choose`` describe it, and
        ``events`` is the mean count of the treated cells after the date. ``detectable`` and
        ``false_alarms`` come with ``_lo`` and ``_hi``. ``false_rises`` is the share of policies
        that did nothing and were found to bring a rise, and ``warns`` says whether either share is
        too high. The history holds so many separate ``periods``, and the ``n`` policies are worth
        so many ``independent`` ones. ``failed`` and ``unconverged`` count their fits.
        """
        return self._designs.copy()

    @property
    def policies(self) -> pd.DataFrame:
        """One row for each invented policy, by ``design`` and ``date``.

        ``events`` is the count of its treated cells after the date, and ``smallest`` the smallest
        fall that it found, or infinity. ``pct``, ``pct_lo``, ``pct_hi``, ``converged`` and
        ``error`` are those of its fit with no effect planted.
        """
        return self._policies.copy()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each design's power against the size of the fall, with its Monte Carlo interval.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Axes
        """
        from matplotlib.ticker import PercentFormatter

        from geocausal.plots import canvas

        ax = canvas.chart(
            ax,
            "The power to find a fall",
            "True fall in the treated cells",
            "Share of invented policies that find it",
        )
        widest = self.table["fall"].max()
        colours = (canvas.BLUE, canvas.VERMILION, *_MORE_COLOURS, canvas.INK)
        falls = np.linspace(0, widest, _POINTS)
        lines = []
        labels = []
        styles = cycle(product(("-", "--", ":"), colours))
        for (name, curve), (dashes, colour) in zip(self._curves.items(), styles, strict=False):
            power, lower, upper = curve.power(falls)
            ax.fill_between(
                falls, lower, upper, color=colour, alpha=0.2 / len(self._curves) ** 0.5, lw=0
            )
            lines += ax.plot(falls, power, dashes, color=colour, label="design")
            ax.plot(curve.detectable, _TARGET, "o", color=colour, mec="white", zorder=3)
            detectable = "none" if np.isnan(curve.detectable) else f"{curve.detectable:.2g}%"
            labels.append(f"{name}: {detectable}")
        ax.axhline(_TARGET, color=canvas.GREY, ls=":", lw=1, zorder=0)
        ax.set(xlim=(0, widest), ylim=(0, 1.02))
        ax.xaxis.set_major_formatter(PercentFormatter(100))
        ax.yaxis.set_major_formatter(PercentFormatter(1))

        note = f"The fall found with {_TARGET:.0%} power. Bands are 95% Monte Carlo intervals."
        canvas.legend_below(ax, lines, note=note)
        # The names are set last, because a legend drops one that starts with an underscore.
        legend = ax.get_legend()
        assert legend is not None
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, **canvas.as_text(label))
        return ax

    def report(self, path: str | PathLike[str], *, title: str | None = None) -> None:
        """Write one self-contained HTML page, with the answer, the picture and the tables.

        Parameters
        ----------
        path : path
            The file to write.
        title : str, optional
            The page's heading.
        """
        from geocausal.present.page import picture, write_page

        def page() -> Document:
            top, *rest = self._account().blocks
            method = Section("How this was found", [items(_METHOD)])
            return Document([top, picture(self.plot, _CAPTION), *rest, method])

        write_page(path, _TITLE if title is None else str(title), page)

    def _account(self) -> Document:
        """Put the tables into words. A paragraph is a "warning", "headline" or "note"."""
        designs = self._designs
        warnings = []
        answers = []
        notes: dict[str, list[str]] = {}
        for name, design in designs.iterrows():
            label = f"{name}:" if len(designs) > 1 else ""
            if design["warns"]:
                where = f" in the design '{name}'" if label else ""
                warnings.append(Paragraph(_warning(design, where), kind="warning"))
            answers.append(Paragraph(_answer(design), label, "headline"))
            for note in _notes(design, self._policies[self._policies["design"] == name]):
                notes.setdefault(note, []).append(str(name))
        named_notes = [
            Paragraph(note, "" if len(names) == len(designs) else f"{'; '.join(names)}:", "note")
            for note, names in notes.items()
        ]
        described = pd.DataFrame(
            {name: _facts(row, self._unit) for name, row in designs.iterrows()}
        )
        return Document(
            [
                Section("", [*warnings, *answers], "answer doubted" if warnings else "answer"),
                _table("The study, and what it can find", "Design", described),
                _table(
                    "Power, with its 95% Monte Carlo interval", "Fall", _power_table(self.table)
                ),
                *named_notes,
            ]
        )


def _policy_table(history: History, records: Sequence[dict[str, Any]]) -> pd.DataFrame:
    dates = history.clock.times(history.starts + history.design.before)
    known = pd.DataFrame({"design": history.design.name, "date": dates, "events": history.exposed})
    # A column of strings would not keep the parts of the messages.
    errors = pd.Series([record["error"] for record in records], dtype=object)
    return known.join(pd.DataFrame(records)).assign(error=errors)


def _design_row(history: History, policies: pd.DataFrame, curve: Curve) -> dict[str, Any]:
    design = history.design
    n = len(policies)
    false_alarms = (policies["pct_hi"] < 0).mean()
    false_rises = (policies["pct_lo"] > 0).mean()
    fewest, most = wilson(false_alarms, curve.independent)
    least, greatest = curve.detectable_interval
    has_failed = policies["error"] != ""
    return {
        "before": design.before,
        "after": design.after,
        "treated": int(history.treated[0].sum()),
        "cells": len(design.cells),
        "choose": design.choose or "",
        "events": policies["events"].mean(),
        "detectable": curve.detectable,
        "detectable_lo": least,
        "detectable_hi": greatest,
        "false_alarms": false_alarms,
        "false_alarms_lo": fewest,
        "false_alarms_hi": most,
        "false_rises": false_rises,
        "warns": is_too_often(false_alarms, n) or is_too_often(false_rises, n),
        "periods": int(history.length // history.span),
        "n": n,
        "independent": curve.independent,
        "failed": int(has_failed.sum()),
        "unconverged": int((~policies["converged"] & ~has_failed).sum()),
    }


def _falls(smallest: Array) -> Array:
    """Return round falls, from zero to the first that every policy finds."""
    widest = min(smallest.max(), LARGEST_FALL) or LARGEST_FALL
    step = next(step for step in _STEPS if widest <= step * _MOST_STEPS)
    return np.round(step * np.arange(np.ceil(widest / step) + 1), 1)


@dataclass(frozen=True)
class Curve:
    """The power of one design."""

    #: By policy: the smallest fall that it finds, in per cent, or infinity.
    smallest: Array
    #: The number of independent policies that these are worth.
    independent: float

    def power(self, falls: Array) -> tuple[Array, Array, Array]:
        """Return the share of policies that find each fall, and the ends of its 95% interval."""
        found = np.searchsorted(np.sort(self.smallest), falls, side="right")
        share = found / len(self.smallest)
        return share, *wilson(share, self.independent)

    @property
    def detectable(self) -> float:
        """The fall that a further study finds with a probability of at least 80%, or NaN.

        A further study is as likely to take any of the n + 1 places among these, so it finds the
        k-th smallest of their falls with probability k / (n + 1).
        """
        n = len(self.smallest)
        rank = min(ceil(round(_TARGET * (n + 1), 9)), n)
        fall = float(np.sort(self.smallest)[rank - 1])
        return fall if 0 < fall < np.inf else np.nan

    @property
    def detectable_interval(self) -> tuple[float, float]:
        """The 95% interval of the detectable fall. An end that is not reached is infinite."""
        falls = np.unique([0.0, *self.smallest[np.isfinite(self.smallest)]])
        _, lower, upper = self.power(falls)
        least = falls[upper >= _TARGET].min(initial=np.inf)
        most = falls[lower >= _TARGET].min(initial=np.inf)
        return float(least), float(most)


def independent_policies(starts: Array, span: float, treated: Array) -> float:
    """Return m, from the start of each study, their length, and a row of cells for each."""
    overlap = np.maximum(1 - np.abs(starts[:, None] - starts) / span, 0.0)
    likeness = np.abs(np.corrcoef(treated))
    return float(len(starts) ** 2 / np.sum(overlap * likeness))


def wilson(share: Array, trials: float) -> tuple[Array, Array]:
    """Return the ends of Wilson's 95% interval for a share."""
    weight = Z_95**2 / trials
    centre = (share + weight / 2) / (1 + weight)
    margin = np.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    return np.clip(centre - margin, 0.0, share), np.clip(centre + margin, share, 1.0)


def is_too_often(share: float, n: int) -> bool:
    """Tell whether a one-sided binomial test puts a share of n policies above the nominal one."""
    return bool(scipy.special.bdtrc(round(share * n) - 1, n, _NOMINAL) < _NOMINAL)


def _answer(design: pd.Series) -> str:
    """Say what one design can detect."""
    if not np.isnan(design["detectable"]):
        fall = _per_cent(design["detectable"])
        return f"The smallest fall that is found with {_TARGET:.0%} power is {fall}."
    if design["false_alarms"] >= _TARGET:
        return "No fall is detectable, because one is nearly always found where there is none."
    return (
        f"No fall is detectable: even one of {LARGEST_FALL:.0f}% is found with less than "
        f"{_TARGET:.0%} power."
    )


def _table(caption: str, corner: str, texts: pd.DataFrame) -> Table:
    """Make a table with a column for each design."""
    rows = [list(row) for row in texts.fillna("").itertuples()]
    return Table(caption, [corner, *texts.columns], rows)


def _warning(design: pd.Series, where: str) -> str:
    shares = {"to work": design["false_alarms"], "to bring a rise": design["false_rises"]}
    found = " and ".join(
        f"{share:.0%} were found {what}"
        for what, share in shares.items()
        if is_too_often(share, design["n"])
    )
    remedy = "Treat cells that are more like the others, or choose them by lot."
    if design["choose"] == "lot":
        remedy = "Try more treated cells, larger cells, or another model or background."
    if design["choose"] == "hot_spots":
        remedy = Message(
            "Hot spots cool by themselves. Fit with {chosen_by='counts'}, or choose them by lot."
        )
    return (
        f"Warning: false alarms are too common{where}. Of the invented policies that did nothing, "
        f"{found}, where {_NOMINAL:.1%} should be. Do not trust such a study of these events, nor "
        "the power given here. " + remedy
    )


def _notes(design: pd.Series, policies: pd.DataFrame) -> list[str]:
    n = design["n"]
    periods = design["periods"]
    notes = []
    if periods < n:
        held = "one separate period" if periods == 1 else f"{periods} separate periods"
        notes.append(
            f"The history holds only {held} of this length, so the {n} invented policies overlap. "
            f"The intervals count them as about {design['independent']:.0f}, and a longer history "
            "would narrow them."
        )
    if design["failed"]:
        first = policies["error"][policies["error"] != ""].iloc[0]
        notes.append(
            f"{design['failed']} of the {n} policies could not be analysed, and count as finding "
            "nothing. The first said: " + first
        )
    if design["unconverged"]:
        notes.append(
            f"The fits of {design['unconverged']} of the {n} policies did not converge. They count "
            "by the intervals that they gave."
        )
    return notes


def _facts(design: pd.Series, unit: str) -> dict[str, str]:
    way = WAYS.get(design["choose"], "as marked")
    alarms = design[["false_alarms", "false_alarms_lo", "false_alarms_hi"]]
    return {
        "Treated cells": f"{design['treated']} of {design['cells']}, {way}",
        f"{unit.capitalize()} before and after": f"{design['before']:g} and {design['after']:g}",
        "Their later events, on average": f"{design['events']:,.0f}",
        "Detectable fall (95% interval)": _detectable(design),
        "False alarms (95% interval)": _share(*alarms),
        "False rises": f"{design['false_rises']:.0%}",
    }


def _detectable(design: pd.Series) -> str:
    if np.isnan(design["detectable"]):
        return "none"
    fall = _per_cent(design["detectable"])
    least = _per_cent(design["detectable_lo"])
    if np.isinf(design["detectable_hi"]):
        return f"{fall} ({least} or more)"
    return f"{fall} ({least} to {_per_cent(design['detectable_hi'])})"


def _power_table(table: pd.DataFrame) -> pd.DataFrame:
    columns: dict[str, dict[str, str]] = {}
    for row in table.itertuples():
        columns.setdefault(row.design, {})[f"{row.fall:g}%"] = _share(*row[-3:])
    return pd.DataFrame(columns)


def _share(share: float, lower: float, upper: float) -> str:
    return f"{share:.0%} ({lower:.0%} to {upper:.0%})"


def _per_cent(fall: float) -> str:
    return f"{fall:.2g}%"
