"""The ``ppcausal`` accessor on data frames. It delegates, and computes nothing."""

from collections.abc import Hashable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal

import pandas as pd
from geopandas import GeoDataFrame

from geocausal.core.estimation.priors import Priors
from geocausal.core.estimation.spec import Spec
from geocausal.core.likelihood.pairs import MAX_PAIRS
from geocausal.core.models import Model
from geocausal.errors import InputError
from geocausal.fit import Fit
from geocausal.planning import Power, analyse_power
from geocausal.results import pipeline
from geocausal.results.estimands import Estimands
from geocausal.results.joining import with_results
from geocausal.results.tables import cell_table, event_table
from geocausal.study import treatment as zones
from geocausal.study.backgrounds import Background
from geocausal.study.design import Design
from geocausal.study.study import checked_model, checked_seed


@pd.api.extensions.register_dataframe_accessor("ppcausal")
class Accessor:
    """Causal inference on events and cells, as ``gdf.ppcausal``. No method changes its input."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def assign_treatment(
        self,
        zone: Any,
        *,
        rule: Literal["centroid", "overlap", "intersects"] = "centroid",
        min_share: float = 0.5,
        column: str = "treated",
        start: str | None = None,
        end: str | None = None,
    ) -> GeoDataFrame:
        """Return a copy of these cells, with a column that says which lie in a zone.

        Parameters
        ----------
        zone : GeoDataFrame, GeoSeries, shapely geometry or (minx, miny, maxx, maxy)
            Where the policy applies, in any CRS. A bare geometry or bounds are in the cells' CRS.
        rule : {"centroid", "overlap", "intersects"}, default "centroid"
            A cell is treated if the zone holds its centroid, covers at least ``min_share`` of
            it, or reaches into it at all. Sharing only a border does not count. With
            "intersects" the zone may also hold points and lines.
        min_share : float, default 0.5
            The share of a cell's area that "overlap" asks for: above 0, and at most 1.
        column : str, default "treated"
            The name of the boolean column to add or replace.
        start, end : str, optional
            The zones' columns of the dates on which each began and ended. The cells get columns
            of the same names, with the first and the last date on which the zones treat them.

        Returns
        -------
        GeoDataFrame
        """
        return zones.assign_treatment(
            self._frame, zone, rule=rule, min_share=min_share, column=column, start=start, end=end
        )

    def fit(
        self,
        cells: pd.DataFrame,
        *,
        treatment_time: Any = None,
        time: Hashable | None = None,
        count: Hashable | None = None,
        cell: Hashable | None = None,
        weight: Hashable | None = None,
        treatment: Hashable = "treated",
        start: Any = None,
        end: Any = None,
        model: Model | None = None,
        background: Background | Literal["auto"] = "auto",
        treatment_end: Any = None,
        arm: Any = None,
        dose: Any = None,
        spells: Any = None,
        displacement: Any = False,
        chosen_by: Literal["counts", "other", "lot"] | None = None,
        blocks: Any = None,
        match: int | None = None,
        match_on: Hashable | Sequence[Hashable] | None = None,
        group: Any = None,
        kind: Hashable | None = None,
        intervals: Literal["robust", "model"] = "robust",
        cluster: Hashable | None = None,
        pre_period: Literal["shared", "own_rate", "history"] = "shared",
        method: Literal["sem", "naive", "oracle", "discrepancy", "hard"] = "sem",
        labels: Hashable | None = None,
        fixed: Mapping[str, float] | None = None,
        initial: Mapping[str, float] | None = None,
        priors: Priors | None = None,
        control: Literal["joint", "before"] = "joint",
        options: Mapping[str, Any] | None = None,
        time_resolution: float | None = None,
        space_resolution: float | None = None,
        max_pairs: int | None = None,
        max_seconds: float | None = None,
        paths: int | None = None,
        seed: int | None = 0,
        progress: bool | None = None,
    ) -> Fit:
        """Estimate a policy's effect on these events, allowing for how they trigger others.

        Distances are in kilometres and times in days. Without a CRS, or with numeric times, the
        numbers are taken as given.

        Parameters
        ----------
        cells : GeoDataFrame
            Polygons in any CRS. Their index names them, and their union is the window.
            With ``cell``, a plain DataFrame will do, and nothing is then triggered.
        treatment_time : datetime, str, float, Series or DataFrame, optional
            When the policy began: one time, or each cell's own, as a column of the cells, a Series
            or a table of cell and date. Missing means never. A time without a zone is read in the
            events' zone.
            Leave it out for a ``dose`` that every cell has throughout, which may be zero.
        time : str, optional
            The events' column of times. By default, the one with a usual name.
        count : str, optional
            The column that says how many events each row stands for, in the period that starts at
            its time. It may be 0. A blank means that the period was not observed. The background's
            exposure and covariates may then be columns of these rows.
        cell : str, optional
            The column that names each row's cell, by the cells' index or id. The rows then need no
            geometry.
        weight : str, optional
            The column of each event's weight, such as its harm or its share of an incident. Effects
            are then in that unit. Each event still counts once in the triggering.
        treatment : str, default "treated"
            The cells' column of treatment: booleans, 0/1 or yes/no. It is not needed if the cells
            have their own dates, arms or doses.
        start, end : datetime, str or float, optional
            The period in which events were recorded; a date stands for its first instant. By
            default, from the first event to the last.
        model : Hawkes, ETAS or Poisson, optional
            By default ``Hawkes()``.
        background : Flexible, Uniform, KDE, LogLinear or "auto", default "auto"
            "auto" means ``Flexible()``, unless ``fixed`` holds both ``mu_0`` and ``mu_1`` (or
            ``rho``). It then means ``Uniform()``, as None does.
        treatment_end : datetime, str, float or Series, optional
            When the policy ended, in the same forms as ``treatment_time``.
        arm : str or Series, optional
            The cells' column of the kind of treatment that each got. Cells from `cells_from_sites`
            that have rings take those as their arms.
        dose : str, Series or DataFrame, optional
            The cells' column of the amount that each got. For a dose that changes, a table with a
            row for each cell and a column for each date from which a dose holds, or with the three
            columns cell, date and dose.
        spells : DataFrame, optional
            For cells that are treated more than once, in place of ``treatment_time``: a row for
            each spell, with the columns ``cell``, ``start`` and ``end``, and optionally ``arm`` and
            ``dose``. A blank end means none. A cell that has no row is never treated.
        displacement : bool or libpysal Graph, default False
            Whether an untreated cell's background may change with the share of its neighbours that
            is treated. True takes the cells that share a border.
        chosen_by : {"counts", "other", "lot"}, optional
            "counts" if the treated cells were chosen for their events in this catalogue, as hot
            spots are. Such counts fall back by themselves, and the part of their history that
            was chance is then left out. "other" if they were chosen for anything else, even
            for a level known from other years. By default the data decide, and where they cannot,
            the interval covers both readings. "lot" if they were drawn at random, within any
            ``blocks``. Their history then gets only the weight that it deserves, or may be absent.
        blocks : str or Series, optional
            The cells' column of a trial's pairs or strata, of matched sets, or of kinds of place.
            Cells are compared within their block. An untreated cell with a blank is in none.
        match : int, optional
            Make the blocks: match each treated cell with so many untreated ones, by their events
            before treatment, and within any ``blocks``. ``fit.checks.balance()`` shows the result.
        match_on : str or list of str, optional
            The cells' columns by which to match too. Text must match exactly.
        group : str or Series, optional
            The cells' column by which the effect may differ: see `Fit.group_effects`. A column of
            numbers gives a slope, unless it has a few integers, which are taken as names.
        kind : str, optional
            The events' column of kinds, of which there may be up to 8. Each has its own background
            and its own effect, and may trigger the others: see `Fit.kind_effects`.
        intervals : {"robust", "model"}, default "robust"
            Robust intervals learn from the cells how far they drift apart, and are never narrower
            than those that trust the model.
        cluster : str, optional
            The cells' column of groups that share their shocks, for robust intervals. By default
            each cell stands alone or, past 100 cells, with those around it.
        pre_period : {"shared", "own_rate", "history"}, default "shared"
            Events before treatment enter the likelihood as control; or do so with their own
            background level, ``mu_pre``; or only excite later events.
        method : {"sem", "naive", "oracle", "discrepancy", "hard"}, default "sem"
            "sem" is stochastic EM with an exact sampler. "naive" labels events by their cell,
            and "oracle" by ``labels``. The other two are the paper's own algorithms.
        labels : str, optional
            The events' column of true labels, for "oracle" and "hard".
        fixed, initial : dict, optional
            Parameters to hold, and starting values, by name.
        priors : Priors, optional
            What is believed of the triggering beforehand. A `Flexible` background has ``Priors()``
            by default, and the others have none.
        control : {"joint", "before"}, default "joint"
            With "before", the control parameters are estimated before treatment and then held.
        options : dict, optional
            Tuning of the method. "sem" takes ``mc_error``, the Monte Carlo error to reach in
            standard errors, ``max_rounds`` and ``max_sweeps``. The manual's page on estimators
            lists the rest.
        time_resolution, space_resolution : float, optional
            The step to which times were cut, and the side of the square to which places were
            rounded. Events are spread at random within them, and "sem" then draws the times
            from the model. By default they are detected, and 0 takes the values as exact.
        max_pairs : int, optional
            The budget for pairs of child and candidate parent, at 12 to 20 bytes each. By default
            it is 100 million, and less for a large study whose events have many candidates each.
        max_seconds : float, optional
            Stop at the first chance after this long, and return the best fit so far, marked as not
            converged.
        paths : int, optional
            The number of sample paths behind each estimand. By default, enough for a Monte
            Carlo error that is small beside the standard error.
        seed : int, default 0
            The same seed gives the same fit, whatever the order of the rows or the workers.
        progress : bool, optional
            Whether to show progress. By default long work does: as a bar in terminals and
            notebooks, and as a line now and then in scripts and logs. Unless it is False, a line
            on stderr first says which cells are treated, and from when.

        Returns
        -------
        Fit
        """
        arguments = dict(locals())
        del arguments["self"]
        return Fit(pipeline.fit_study(self._frame, **pipeline.grouped(arguments)))

    def power(
        self,
        cells: GeoDataFrame,
        *,
        before: float | Sequence[float],
        after: float | Sequence[float],
        n: int = 40,
        count: int | Sequence[int] | None = None,
        choose: str | Sequence[str] | None = None,
        designs: Mapping[str, Mapping[str, Any]] | None = None,
        seed: int | None = 0,
        n_jobs: int | None = -1,
        checkpoint: str | PathLike[str] | None = None,
        progress: bool | None = None,
        **options: Any,
    ) -> Power:
        """Plan a study: find how small an effect events like these could show.

        Policies are invented at dates that are spread over these past events. Each is analysed by
        `fit`, first with no effect and then with planted falls of several sizes. A fall is found
        if the 95% interval of ``percent_change`` lies below zero.

        Parameters
        ----------
        cells : GeoDataFrame
            As in `fit`. The column ``treated`` marks the cells that the policy would treat.
        before, after : float
            The days of events that the study would have before the policy, and after its start.
        n : int, default 40
            The number of invented policies for each design. Each takes two or three fits.
        count : int, optional
            A number of cells to treat, in place of the column. Each policy chooses them afresh.
        choose : {"lot", "block", "hot_spots"}, default "lot"
            How those cells are chosen: at random; as the nearest to a random cell; or as those
            with the most events in the days before the policy. To plan a trial, add the options
            ``chosen_by="lot"`` and ``blocks``. The lot is then drawn within the blocks.
        designs : dict of dict, optional
            Designs to compare. By name, each gives the arguments to change: ``cells``, the four
            above but ``n``, or options of `fit`. For example, ``{"short": {}, "long": {"after":
            730}}``. A list as ``before``, ``after``, ``count``, ``choose`` or ``treatment`` also
            makes a design of each value.
        seed : int, default 0
            The same seed gives the same result, whatever the order of the rows or the workers.
        n_jobs, checkpoint, progress : optional
            As in `geocausal.run_replicates`, but by default every core is used.
        **options
            Options of `fit`, such as ``model``. ``start`` and ``end`` bound the history. If a
            real policy has begun, give its ``treatment_time``, and the history ends there.

        Returns
        -------
        Power
            It has ``table``, ``detectable``, ``false_alarms`` and ``plot()``.
        """
        shared = {"cells": cells, "before": before, "after": after, "count": count}
        shared |= {"choose": choose, **options}
        return analyse_power(self._frame, shared, designs, n, seed, n_jobs, checkpoint, progress)

    def log_likelihood(
        self,
        cells: GeoDataFrame,
        *,
        params: Mapping[str, float],
        labels: Hashable | None = None,
        edge_correction: bool = True,
        model: Model | None = None,
        max_pairs: int = MAX_PAIRS,
        seed: int | None = 0,
        **study: Any,
    ) -> float:
        """Return the complete-data log-likelihood of these events.

        Parameters
        ----------
        cells : GeoDataFrame
            As in `fit`.
        params : dict or Series
            A value for each parameter, such as ``fit.params["estimate"]``.
        labels : str, optional
            The events' column of labels. By default, each event has its cell's status.
        edge_correction : bool, default True
            Whether to count only the offspring that land inside the window.
        model, max_pairs, seed : optional
            As in `fit`.
        **study
            `fit`'s ``treatment_time``, ``time``, ``treatment``, ``start``, ``end``,
            ``background``, ``pre_period``, ``treatment_end``, ``arm``, ``dose``, ``displacement``,
            ``spells``, ``time_resolution`` and ``space_resolution``. Unless the last two are given,
            times and places are taken as exact. The background is uniform by default.

        Returns
        -------
        float
            Minus infinity if the model cannot produce the labels.
        """
        design = Design.from_keywords({"time_resolution": 0, "space_resolution": 0, **study})
        spec = Spec(checked_model(model), max_pairs=max_pairs, seed=checked_seed(seed))
        return pipeline.log_likelihood(
            self._frame, cells, design, spec, params, labels, edge_correction
        )

    def relabel(self, fit: Fit) -> GeoDataFrame:
        """Return a copy of these events, with what the fit says of each.

        Returns
        -------
        GeoDataFrame
            With ``cell``; ``p_treated``, the probability that the event belongs to the treated
            process; ``label``, the likelier of 0 and 1; and ``p_backgr``, the probability that
            nothing triggered it. They are missing for events outside the study, and the last
            also for events that only excite. A column of yours with one of these names is kept
            with a trailing underscore.

            Under ``triggering="thinned"`` there is one process and no hidden label. ``p_treated``
            and ``label`` then only say whether the event's cell was under treatment at the time,
            and ``p_trigger``, which is ``1 - p_backgr``, is the probability that it was triggered.
        """
        if not isinstance(fit, Fit):
            raise InputError(f"relabel takes a fit, not a {type(fit).__name__}.")
        return with_results(self._frame, fit.state.study.events, event_table(fit.state), "events")

    def effects(self, fit: Estimands) -> GeoDataFrame:
        """Return a copy of these cells, with the estimands of each.

        Parameters
        ----------
        fit : Fit or Bootstrap
            It decides how the intervals are made.

        Returns
        -------
        GeoDataFrame
            With ``treated``; the events seen after treatment, ``n_obs``; those expected as
            treated, with none and with all, ``e_obs``, ``e_none`` and ``e_all``; ``effect``,
            which is ``e_obs - e_none``; ``ite``, what treating the cell does to itself;
            ``spill_in``, what the others' treatment does to it; ``spill_out``, what treating it
            does to all others; and ``exposure``, the treated share of its neighbours. ``effect``
            and ``ite`` come with ``_se``, ``_lo`` and ``_hi``. ``pct``, ``pct_lo`` and ``pct_hi``
            give the effect in per cent, in a treated cell for as long as it is treated. A column of
            yours with one of these names is kept with a trailing underscore.
        """
        if not isinstance(fit, Estimands):
            raise InputError(f"effects takes a fit, not a {type(fit).__name__}.")
        return with_results(self._frame, fit.state.study.cells, cell_table(fit.state), "cells")
