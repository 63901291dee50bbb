"""What an analysis of power found."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle, product
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from geocausal.core.runtime import Array
from geocausal.planning import account
from geocausal.planning.curve import TARGET, Curve, independent_policies, is_too_often, wilson
from geocausal.planning.history import History
from geocausal.planning.planting import LARGEST_FALL
from geocausal.present.document import Document

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The steps between the table's falls, in per cent, and the most that it takes of them.
_STEPS, _MOST_STEPS = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0), 18
#: Okabe and Ito's palette, beyond the two that other pictures use, and less its yellow.
_MORE_COLOURS = ("#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_POINTS = 400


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
        none.statement = account.answer(design)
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
            ax.plot(curve.detectable, TARGET, "o", color=colour, mec="white", zorder=3)
            detectable = "none" if np.isnan(curve.detectable) else f"{curve.detectable:.2g}%"
            labels.append(f"{name}: {detectable}")
        ax.axhline(TARGET, color=canvas.GREY, ls=":", lw=1, zorder=0)
        ax.set(xlim=(0, widest), ylim=(0, 1.02))
        ax.xaxis.set_major_formatter(PercentFormatter(100))
        ax.yaxis.set_major_formatter(PercentFormatter(1))

        note = f"The fall found with {TARGET:.0%} power. Bands are 95% Monte Carlo intervals."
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
        from geocausal.present.page import write_page

        heading = account.TITLE if title is None else str(title)
        write_page(path, heading, lambda: account.as_report(self._account(), self.plot))

    def _account(self) -> Document:
        return account.account(self._designs, self.table, self._policies, self._unit)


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
