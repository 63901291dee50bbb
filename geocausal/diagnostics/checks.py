"""The measurements behind a diagnosis, as ``fit.checks``.

The log ratios, the ambiguous band and the scales are the paper's theory as measurements: how well
labels can be told apart, and over what distance and time events spread.

References
----------
Kresin, Clark, Davis and Hazelton (2026). Causal inference for spatiotemporal point processes in the
presence of outcome spillover and carryover. arXiv:2604.12124.
"""

from __future__ import annotations

from functools import cached_property
from os import PathLike
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy

from geocausal.core.inference.estimate import Estimate
from geocausal.core.likelihood.conditional import Conditional
from geocausal.core.models.kinds import as_one_kind
from geocausal.core.runtime import Array, Stream, generator
from geocausal.diagnostics import comparison, did, refits, residuals
from geocausal.diagnostics.score_tests import of_the_background, of_the_kernel
from geocausal.errors import InputError, require_choice, require_count
from geocausal.results.estimands import Estimands
from geocausal.results.state import FitState
from geocausal.study.study import checked_seed
from geocausal.study.surface import as_shapes

#: Which random stream each measurement draws from.
_TIMES = 0
_CELLS = 1
_THINNING = 2
_SCREEN = 3
_COMPARISON = 4
_QUANTILES = {"median": 0.5, "q90": 0.9}
_MARK_LEVELS = 2000


class Checks:
    """Measurements of a fit, one method each. `Fit.diagnose` puts them into words.

    Residuals and ratios use the intensity given the past, with the fit's last draw of the
    labels. They cover the scored events, and leave out those that only excite.
    """

    def __init__(self, state: FitState) -> None:
        self._state = state
        self._study = state.study

    def __repr__(self) -> str:
        return f"<Checks: {', '.join(name for name in dir(self) if not name.startswith('_'))}>"

    def did(self) -> Estimate:
        """Return the effect by difference-in-differences, which uses the counts and no model.

        Each cohort of treated cells is taken to have changed, without treatment, by the same
        factor as the cells that were not yet or never treated. Times with no such cells are left
        out. The interval is a jackknife's, over the cells or the fit's ``cluster``. With blocks,
        cells are compared within them, and the blocks are pooled by Mantel and Haenszel's method.

        Returns
        -------
        Estimate
            The change in the number of events in the treated cells, while they were treated. It
            misses what spills over their borders.
        """
        found = did.difference_in_differences(self._state)
        if found is None:
            raise InputError(
                "Difference-in-differences needs events before treatment, both in the treated "
                "cells and in cells that stay untreated for longer. Start the study earlier, or "
                "add untreated cells."
            )
        return found.effect

    def balance(self, columns: Any = None) -> pd.DataFrame:
        """Return how alike the treated cells and their controls were before treatment.

        Parameters
        ----------
        columns : str or list of str, optional
            Columns of the cells to compare, beside the earlier events. By default, ``match_on``.

        Returns
        -------
        DataFrame
            By trait, its mean in the ``treated`` cells, in their ``controls``, and in all the
            ``untreated`` cells. A control counts by the treated cells of its block that it stands
            for. ``gap`` is the first mean less the second, in standard deviations, and
            ``gap_unmatched`` the first less the third. Below 0.1 is usually taken as balanced.
        """
        return did.balance_table(self._study, columns)

    def trace(self) -> pd.DataFrame:
        """Return the estimator's path.

        Returns
        -------
        DataFrame
            By round: the complete-data ``log_likelihood``, the ``flips`` of labels from one draw
            to the next, the sampler's ``sweeps``, and a column for each free parameter.
        """
        rounds = self._state.solution.optimum.rounds
        names = self._state.free_names
        rows = [
            [r.log_likelihood, r.flips, r.sweeps, *(r.values[n] for n in names)] for r in rounds
        ]
        columns = ["log_likelihood", "flips", "sweeps", *names]
        return pd.DataFrame(rows, pd.RangeIndex(len(rows), name="round"), columns)

    def starts(
        self,
        n: int = 4,
        *,
        seed: int | None = 0,
        n_jobs: int | None = None,
        checkpoint: str | PathLike[str] | None = None,
    ) -> pd.DataFrame:
        """Refit from scattered starting values, to see whether the answer depends on them.

        Parameters
        ----------
        n : int, default 4
            The number of other starts.
        seed : int, default 0
            The same seed gives the same starts.
        n_jobs, checkpoint : optional
            As in `geocausal.run_replicates`.

        Returns
        -------
        DataFrame
            A row "fit", and one for each start: the free parameters; a rough ``daite``; ``gap``,
            the furthest that the effect or an identified parameter lies from the fit's, in
            standard errors; ``converged``; and the ``error`` of a refit that failed.
        """
        return refits.starts(self._state, n, checked_seed(seed), n_jobs, checkpoint)

    def log_ratios(self) -> pd.Series:
        """Return each event's log-likelihood ratio: ``log λ_1 / λ_0``, given the past.

        Returns
        -------
        Series
            In the order of the events. It is positive where the treated process is the likelier
            source, infinite where only one is possible, and missing unless after treatment.
        """
        before = np.full(self._study.catalogue.first_post, np.nan)
        values = self._study.by_event(np.append(before, self._log_ratios()))
        return pd.Series(values, self._study.events.index, name="log_ratio")

    def ambiguity(
        self,
        thresholds: Any = (0.25, 0.5, 1.0, 2.0, 4.0),
        *,
        by: Literal["time", "cell"] | None = None,
        blocks: int = 5,
    ) -> pd.DataFrame:
        """Count the events in the paper's decisive sets, and in the ambiguous band between them.

        Parameters
        ----------
        thresholds : float or list of float
            An event is ambiguous if its `log_ratios` value lies within this distance of zero.
        by : {"time", "cell"}, optional
            Count in blocks of time after treatment, or in each cell.
        blocks : int, default 5
            The number of equal blocks of time.

        Returns
        -------
        DataFrame
            By threshold, and then by a block's start or by cell: the counts ``control``,
            ``ambiguous`` and ``treated``; the ambiguous ``share``; and the band's ``mass``, in
            events per unit of area and time.
        """
        require_choice("by", by, (None, "time", "cell"))
        levels = _checked_thresholds(thresholds)
        require_count("blocks", blocks)
        study = self._study
        study.require_single_events("Counting the ambiguous labels")
        setting = study.catalogue.setting
        later = study.catalogue.take(slice(study.catalogue.first_post, None))
        horizon = setting.end - setting.treatment_time
        if by == "cell":
            group = study.partition.rows[later.cell]
            volume = study.partition.to_rows(study.partition.areas) * horizon
            names = study.cells.index
        else:
            blocks = blocks if by else 1
            starts = setting.treatment_time + horizon * np.arange(blocks) / blocks
            group = np.searchsorted(starts, later.t) - 1
            volume = study.partition.areas.sum() * horizon / blocks
            names = study.clock.times(starts).rename("start")

        ratio = self._log_ratios()
        tables = []
        for level in levels:
            sets = (ratio < -level, abs(ratio) <= level, ratio > level)
            tallies = [np.bincount(group[inside], minlength=len(names)) for inside in sets]
            counts = pd.DataFrame(np.transpose(tallies), names, ["control", "ambiguous", "treated"])
            band = counts["ambiguous"]
            tables.append(counts.assign(share=band / counts.sum(axis=1), mass=band / volume))
        result = pd.concat(tables, keys=levels, names=["threshold"])
        return result if by else result.droplevel("start")

    def branching_matrix(self) -> pd.DataFrame:
        """Return the mean number of children, by the child's label (rows) and the parent's.

        Its largest eigenvalue is `Fit.spectral_radius`.
        """
        setting = self._study.catalogue.setting
        theta = as_one_kind(self._state.solution.theta.frozen(), setting)
        matrix = self._state.model.branching_matrix(theta, setting.marks)
        names = ["control", "treated"]
        return pd.DataFrame(matrix, pd.Index(names, name="child"), pd.Index(names, name="parent"))

    def scales(self) -> pd.DataFrame:
        """Set the range of triggering beside the cell size, and its memory beside the horizon.

        Returns
        -------
        DataFrame
            Rows "range" and "memory", where the model has them: the ``median`` and the 90%
            point ``q90`` of the distance and the lag from parent to child; ``beside``, the root
            of the mean cell area and the time after treatment; the median's ``ratio`` to that;
            and the ``unit``.
        """
        study = self._study
        conditional = self._conditional
        model = conditional.model
        theta = conditional.theta
        support = conditional.support
        rows = {}
        if model.channels:
            marks, weights = _parents(conditional)
            labels = [label for label in (0, 1) if len(weights[label])]
            in_space = [(model.in_space(theta, k, marks[k]), weights[k]) for k in labels]
            rows["range"] = np.sqrt(_quantiles(in_space, support.distance**2))
            in_time = [(model.in_time(theta, k), weights[k]) for k in labels]
            rows["memory"] = _quantiles(in_time, support.lag)
        elif (displacement := model.displacement(theta)) is not None:
            rows["range"] = np.sqrt(_quantiles([(displacement, np.ones(1))], support.distance**2))
        table = pd.DataFrame(list(rows.values()), list(rows), list(_QUANTILES), dtype=float)
        cell_size = np.sqrt(study.partition.areas.mean())
        horizon = study.catalogue.setting.end - study.catalogue.setting.treatment_time
        unit = "km" if study.partition.plane.wkt else "distance units"
        table["beside"] = pd.Series({"range": cell_size, "memory": horizon})[table.index]
        table["ratio"] = table["median"] / table["beside"]
        table["unit"] = pd.Series({"range": unit, "memory": study.clock.unit})[table.index]
        return table

    def departures(self) -> pd.DataFrame:
        """Test for what the model may lack, by score tests that allow for its estimation.

        Returns
        -------
        DataFrame
            Rows "trend" (the background changes with time), "baseline" (it differed in the
            treated cells before treatment), "lag" and "distance" (the kernel has another shape).
            Columns: the χ² ``statistic``, its ``df`` and ``pvalue``, and the ``direction``, which
            is 1 for a rise or a higher baseline. Where the data cannot tell, ``pvalue`` is NaN.
            ``size`` is about how far allowing for it would raise the log of the background that
            the treated cells would have had.
        """
        return pd.concat([of_the_background(self._state), of_the_kernel(self._state)])

    def rescaled_times(self, *, seed: int | None = 0) -> residuals.RescaledTimes:
        """Test the waits between events, measured on the clock of the fitted intensity.

        Returns
        -------
        named tuple
            ``uniform``, a value for each scored event that is U(0, 1) under the model; their
            Kolmogorov-Smirnov ``statistic``; and a ``pvalue`` that allows for the fitted mean.
        """
        self._study.require_single_events("Rescaling the waits")
        return residuals.rescaled_times(self._conditional, _rng(seed, _TIMES))

    def cell_residuals(
        self, *, period: Literal["all", "before", "after"] = "all", seed: int | None = 0
    ) -> residuals.CellResiduals:
        """Compare each cell's count with the integral of the intensity over it.

        Parameters
        ----------
        period : {"all", "before", "after"}, default "all"
            The whole scored period, or its part before or after treatment.
        seed : int, default 0
            For the p-values, which are simulated.

        Returns
        -------
        named tuple
            ``table``, by cell, with ``observed``, ``expected`` and the deviance ``residual``;
            ``moran``, the residuals' Moran's I among cells that share a border, and its
            ``pvalue``; ``dispersion``, their mean square, and ``dispersion_pvalue``.
        """
        require_choice("period", period, ("all", "before", "after"))
        return residuals.cell_residuals(self._study, self._conditional, period, _rng(seed, _CELLS))

    def super_thinned(self, *, seed: int | None = 0) -> residuals.SuperThinned:
        """Thin the events and add points, so that what is left is uniform if the model is right.

        Clumps then show where the model expects too few events, and holes too many.

        Returns
        -------
        named tuple
            ``points`` in the cells' CRS, with ``time`` and ``real`` (False if it was added); and
            the ``pvalue`` of their counts in blocks of space and time.
        """
        self._study.require_single_events("Super-thinning")
        return residuals.super_thinned(self._study, self._conditional, _rng(seed, _THINNING))

    def placebo_date(self, date: Any = None, *, seed: int | None = 0) -> refits.PlaceboDate:
        """Refit the events before treatment, pretending that it began earlier.

        Parameters
        ----------
        date : datetime, str or float, optional
            By default, halfway through the scored time before treatment. A roll-out is squeezed
            into the time between this date and its real first start.
        seed : int, default 0
            For the refit.

        Returns
        -------
        named tuple
            The ``date``; the ``effect``, an `Estimate` that should be near zero; its ``pvalue``;
            and whether the refit ``converged``.
        """
        return refits.placebo_date(self._state, date, checked_seed(seed))

    def placebo_screen(self, *, seed: int | None = 0) -> residuals.PlaceboScreen:
        """Look for effects in 200 random groups of untreated cells, without refitting.

        Returns
        -------
        named tuple
            ``z``, each group's residual after treatment, against the other untreated cells; the
            ``share`` that are significant at 5%; and a ``pvalue`` for all of them together.
        """
        return residuals.placebo_screen(self._conditional, _rng(seed, _SCREEN))

    def placebo_allocations(
        self,
        n: int = 99,
        *,
        period: Literal["after", "before"] = "after",
        seed: int | None = 0,
        n_jobs: int | None = None,
        checkpoint: str | PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> refits.PlaceboAllocations:
        """Refit with the treatment shuffled among the cells.

        Parameters
        ----------
        n : int, default 99
            The number of allocations. Each deals the real dates, arms and doses out again.
        period : {"after", "before"}, default "after"
            "after" keeps the real date: a real effect should stand out from the placebos.
            "before" takes the study of `placebo_date`, where no allocation has an effect: if
            the standard errors are right, about 5% of ``z`` lie beyond ±1.96.
        seed : int, default 0
            The same seed gives the same replicates, whatever the workers.
        n_jobs, checkpoint, progress : optional
            As in `geocausal.run_replicates`.

        Returns
        -------
        named tuple
            ``table``, by replicate, with ``daite``, ``se``, their ratio ``z``, ``converged`` and
            any ``error``; the ``allocations``, one a row, as booleans or, in a roll-out, as
            starts; the real allocation's ``z``; and ``pvalue``, the share of all the allocations
            whose ``z`` is as far from zero.
        """
        require_choice("period", period, ("after", "before"))
        return refits.placebo_allocations(
            self._state, n, period, checked_seed(seed), n_jobs, checkpoint, progress
        )

    def compare(
        self, other: Estimands, *, sweeps: int = 3, seed: int | None = 0
    ) -> comparison.Comparison:
        """Compare with another fit to the same events, by the marginal likelihood.

        Parameters
        ----------
        other : Fit
            It may differ in its model, background, method or cells.
        sweeps : int, default 3
            The sampler's effort. Four times as many halve the Monte Carlo error.
        seed : int, default 0
            For the sampler.

        Returns
        -------
        named tuple
            ``table``, with each fit's ``log_likelihood``, ``mc_error``, ``parameters``, ``aic``
            and ``background_df``, the effective number of a flexible background's terms, which
            the AIC counts too; the ``difference`` in AIC, negative if this fit is the better, and
            its ``mc_error``; and the number of ``events`` that both fits score.
        """
        require_count("sweeps", sweeps)
        if not isinstance(state := getattr(other, "state", None), FitState):
            raise InputError(f"compare takes another fit, not a {type(other).__name__}.")
        return comparison.compare(self._state, state, sweeps, _rng(seed, _COMPARISON))

    @cached_property
    def _conditional(self) -> Conditional:
        solution = self._state.solution
        return Conditional(
            self._study.catalogue,
            self._state.model,
            solution.theta.frozen(),
            solution.support,
            solution.optimum.labels,
            as_shapes(self._study.partition.polygons),
        )

    def _log_ratios(self) -> Array:
        """Return ``log λ_1 / λ_0`` at each event after treatment."""
        skipped = self._study.catalogue.first_post - self._study.catalogue.first_scored
        control, treated = self._conditional.at_events[skipped:].T
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(control == treated, 0.0, np.log(treated) - np.log(control))


def _rng(seed: int | None, use: int) -> np.random.Generator:
    return generator(checked_seed(seed), Stream.DIAGNOSTICS, use)


def _parents(conditional: Conditional) -> tuple[list[Array], list[Array]]:
    """Return, by label, the marks of an even sample of parents, and the children they stand for."""
    marks = []
    weights = []
    for label in (0, 1):
        own = conditional.labels == label
        values, level = np.unique(conditional.catalogue.mark[own], return_inverse=True)
        step = len(values) // _MARK_LEVELS + 1
        marks.append(values[::step])
        weights.append(np.bincount(level // step, conditional.children[own] + 1e-300))
    return marks, weights


def _quantiles(mixture: list[tuple[Any, Array]], limit: float) -> Array:
    """Return quantiles of a weighted mixture of curves, each cut at a limit."""
    total = sum(weights.sum() for _, weights in mixture)

    def excess(log_x: float, share: float) -> float:
        within = (w * f.integral(np.exp(log_x)).value / f.integral(limit).value for f, w in mixture)
        return float(sum(map(np.sum, within)) / total - share)

    ends = np.log(limit) - 200, np.log(limit)
    return np.exp([scipy.optimize.brentq(excess, *ends, share) for share in _QUANTILES.values()])


def _checked_thresholds(thresholds: Any) -> list[float]:
    try:
        levels = np.asarray(thresholds, dtype=float).ravel()
    except (TypeError, ValueError):
        levels = np.empty(0)
    if not len(levels) or not (levels >= 0).all():
        raise InputError(f"thresholds must be numbers from 0 up, not {thresholds!r}.")
    return levels.tolist()
