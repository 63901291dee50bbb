"""The fit that users hold. Its methods delegate."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from geocausal.core import branching
from geocausal.core.estimation.priors import Priors
from geocausal.core.inference.estimate import withheld
from geocausal.core.models import Model
from geocausal.core.runtime import Stream, generator
from geocausal.diagnostics.explanation import explanation, side_by_side
from geocausal.diagnostics.randomisation import RandomisationTest, randomisation_test
from geocausal.diagnostics.trends import event_study, trend_bounds
from geocausal.errors import ConvergenceWarning, InputError, warn
from geocausal.present import summary
from geocausal.present.document import Document
from geocausal.results import tables
from geocausal.results.allocations import best_allocation
from geocausal.results.arguments import Allocation
from geocausal.results.bootstrap import Bootstrap, bootstrap
from geocausal.results.estimands import Estimands
from geocausal.results.groups import group_table, kind_matrix, kind_table, of_kind
from geocausal.results.refitting import sensitivity
from geocausal.results.state import FitState
from geocausal.results.tables import curve_table, level_table, parameter_table
from geocausal.study.simulation import as_counts, as_frame
from geocausal.study.study import checked_seed

if TYPE_CHECKING:
    from libpysal.graph import Graph
    from matplotlib.axes import Axes

    from geocausal.diagnostics import Checks, Diagnosis
    from geocausal.plots import Plots


class Fit(Estimands):
    """A fitted model, from ``events.ppcausal.fit`` or `geocausal.load`.

    Printing it gives the answer on one screen, and `summary` gives the rest. Its estimands come
    with intervals by the delta method.
    """

    state: FitState

    def __repr__(self) -> str:
        return repr(summary.screen(self.state))

    def _repr_html_(self) -> str:
        return summary.screen(self.state)._repr_html_()

    def summary(self) -> Document:
        """Return the whole summary, of which printing the fit gives the first screen.

        Returns
        -------
        Document
            Print it, or let a notebook show it. It adds the parts of the effect, the counts, the
            facts of the study, the parameters and the notes.
        """
        return summary.whole(self.state)

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self.state.spec.model

    @property
    def converged(self) -> bool:
        """Whether the estimator met its test of convergence."""
        return self.state.converged

    @property
    def params(self) -> pd.DataFrame:
        """The parameters by name: ``estimate``, ``se``, and the 95% ``lower`` and ``upper``.

        Intervals of positive parameters are symmetric in the logarithm. Parameters that are
        fixed, or named in `unidentified`, have neither standard error nor interval.
        """
        return parameter_table(self.state)

    @property
    def unidentified(self) -> dict[str, str]:
        """The parameters that the data do not pin down: "on a bound" or "not identified"."""
        return dict(self.state.solution.flags)

    @property
    def spectral_radius(self) -> float:
        """The growth of a cascade per generation. From 1 up, the process is supercritical.

        It ignores the offspring that leave the window, or that ``cross="local"`` rules out.
        """
        return self.state.spectral_radius

    def spillover(self, z: Allocation = "observed") -> pd.DataFrame:
        """Return what treating each cell does to the expected count of each other cell.

        Parameters
        ----------
        z : allocation, default "observed"
            The status of the remaining cells. It matters only under thinning or displacement, and
            where labels cross.

        Returns
        -------
        DataFrame
            One row for each pair that events link, largest first: ``source``, ``target``,
            ``effect``, ``se``, ``mc_error``, and whether the source is ``treated`` in ``z``.
        """
        schedule = self._allocation(z)
        source, target, change = self.state.measure.covering(schedule).changes(schedule)
        obstacles = self.state.obstacles(schedule, schedule.treating(False))
        estimates = withheld(self.state.estimates(lambda _: change), obstacles)
        return tables.spillover_table(self.state.study, schedule.treated, source, target, estimates)

    @property
    def method(self) -> str:
        """The name of the estimator."""
        return self.state.spec.method

    @property
    def priors(self) -> Priors | None:
        """The priors of the triggering, with their centres filled in, or None if it has none."""
        return self.state.priors

    @property
    def levels(self) -> pd.DataFrame:
        """A `Flexible` background's ``level`` by cell, with its 95% ``lower`` and ``upper``.

        A level of 2 is twice the background that an average cell of the same size, exposure and
        covariates would have, untreated.
        """
        return level_table(self.state)

    @property
    def curve(self) -> pd.DataFrame:
        """A `Flexible` background's ``level`` from each ``start`` to its ``end``, as in `levels`.

        It is common to all cells, and relative to its geometric mean over the study.
        """
        return curve_table(self.state)

    def event_study(self, by: str = "since") -> pd.DataFrame:
        """Return the effect in the treated cells over time, and test their earlier trends.

        The background is refitted with each row's effect left free, and the triggering held. The
        rows need not add up to `daite`, which also counts the other cells. Where every cell
        starts at once, the background's change cannot vary with time, and is held constant.

        Parameters
        ----------
        by : {"since", "cohort", "period"}, default "since"
            By time since each cell's start; by the date on which cells started; or by calendar
            period. Periods are as free as the time since the start makes them. The interval of a
            cohort of one or two cells leaves out how far those may have drifted.

        Returns
        -------
        DataFrame
            Each row has a ``start`` and an ``end``: in days since the start, or else as times.
            ``effect``, ``se``, ``lower`` and ``upper`` are in events, and ``pct``, ``pct_lo``
            and ``pct_hi`` in per cent. Rows before the start have only the last three: how far
            the treated cells' background then stood from its usual ratio to the others'.
            ``attrs["pre_trend_p"]`` is the p-value of the check "earlier trends" in `diagnose`,
            which tests for a steady trend before the start. It is NaN if there is nothing to test.
        """
        return event_study(self.state, by)

    def trend_bounds(self, sizes: Sequence[float] | None = None) -> pd.DataFrame:
        """Return the effect's interval if the treated cells were drifting away in secret.

        Parameters
        ----------
        sizes : list of float, optional
            The sizes of the hidden trend, in multiples of the treated cells' largest drift from
            the others before their start. By default, six from 0 to 2.

        Returns
        -------
        DataFrame
            By size: the ``drift`` that it allows, in per cent; the effect's ``lower`` and ``upper``
            bounds in events; and ``pct_lo`` and ``pct_hi``, in the treated cells.
            ``attrs["breakdown"]`` is the size at which the interval reaches zero, and is 0 if it
            already does. ``attrs["largest_drift"]`` is the drift of size 1.

        References
        ----------
        Rambachan and Roth (2023). A more credible approach to parallel trends. Review of Economic
        Studies 90, 2555-2591.
        """
        return trend_bounds(self.state, sizes)

    def group_effects(self) -> pd.DataFrame:
        """Return the effect of treating each group's cells, against no treatment at all.

        Returns
        -------
        DataFrame
            By group, with the columns of `arm_effects`. ``attrs["p_value"]`` is that of the test
            that the groups' changes in per cent are all equal.

            If the column of ``group=`` holds numbers, the rows are the thirds of its range. A last
            row, "slope", says by how many per cent each further unit multiplies the ratio of the
            events with the policy to those without. The test is then that this is zero.
        """
        return group_table(self.state)

    def kind_effects(self) -> pd.DataFrame:
        """Return the effect of the observed policy on each kind of event.

        It includes what the policy did to a kind through the other kinds that trigger it.

        Returns
        -------
        DataFrame
            By kind, with the columns of `arm_effects`, and the kind's ``events`` in the study. The
            intervals from ``pct_joint_lo`` to ``pct_joint_hi`` hold for all the kinds at once, with
            a probability of at least 95%. ``attrs["p_value"]`` is that of the test that the kinds'
            changes in per cent are all equal.
        """
        return kind_table(self.state)

    def kind_matrix(self) -> pd.DataFrame:
        """Return who triggers whom: the mean number of children of an untreated event.

        Returns
        -------
        DataFrame
            A row for each kind of parent, and a column for each kind of child. The entries'
            intervals are in `params`, in rows named like ``K_burglary->robbery``.
        """
        return kind_matrix(self.state)

    def of_kind(self, kind: Hashable) -> "Fit":
        """Return the same fit, with one kind of event counted in its estimands, tables and maps.

        Nothing is refitted, and the other kinds still trigger this one.

        Parameters
        ----------
        kind : str, number or bool
            One of the values in the column of ``kind=``.

        Returns
        -------
        Fit
        """
        return Fit(of_kind(self.state, kind))

    def randomisation_test(self, n: int = 2000, *, seed: int | None = 0) -> RandomisationTest:
        """Redraw the lot of a trial, for a p-value and an interval that rest on its design alone.

        The fit needs ``chosen_by="lot"``. Nothing is refitted, and the model plays no part. The lot
        is redrawn within the ``blocks``, and by ``cluster`` if each cluster was treated as a whole.

        Parameters
        ----------
        n : int, default 2000
            The number of draws.
        seed : int, default 0
            The same seed gives the same draws.

        Returns
        -------
        RandomisationTest
            ``p_value`` tests that the policy changed no cell's count, directly or by spillover, so
            it holds under any spillover. ``value``, ``lower`` and ``upper`` are the change in the
            treated cells in per cent. They suppose that nothing spills over into the others.
        """
        return randomisation_test(self.state.study, n, seed)

    def spillover_graph(self, z: Allocation = "observed") -> "Graph":
        """Return `spillover` as a directed graph, in which the focal cell is the source.

        The weights are the effects, with their sign. libpysal's ``nonzero`` counts only the
        positive ones.
        """
        return tables.spillover_graph(self.state.study, self.spillover(z))

    def best_allocation(self, budget: float, *, costs: Any = None) -> pd.Series:
        """Return the allocation with the fewest expected events, within a budget.

        Where effects add up, the optimum is exact for the fitted model. Under thinning,
        displacement or ``cross="local"``, it is the best that a local search finds. The `daite` of
        the result is a little too favourable, because the same data chose it.

        Parameters
        ----------
        budget : float
            The most that may be spent. Without costs, it is a number of cells.
        costs : str, Series or array, optional
            The cost of treating each cell, or the cells' column that holds it.

        Returns
        -------
        Series
            Booleans by cell. Cells whose treatment would not help are left out.
        """
        return best_allocation(self.state.study, self.state.measure, budget, costs)

    def simulate(self, z: Allocation = "observed", *, seed: int | None = 0) -> GeoDataFrame:
        """Simulate the events after treatment, given the real ones before it.

        Returns
        -------
        GeoDataFrame
            As from `geocausal.simulate`, and led by the study's events before treatment. The
            column ``simulated`` tells the two apart. A fit to counts with no triggering gives a
            plain table of ``time``, ``cell`` and ``count``, without the zeros.
        """
        study = self.state.study
        study.require_no_kinds("A simulation")
        solution = self.state.solution
        schedule = self._allocation(z)
        setting = study.catalogue.setting
        setting = replace(setting, scored_from=min(setting.treatment_time, schedule.onset))
        history = study.catalogue.until(setting.scored_from)
        rng = generator(checked_seed(seed), Stream.SIMULATION)
        if history.counts is not None:
            drawn = branching.simulate_counts(history, setting, solution.theta, rng, schedule)
            table = as_counts(drawn.catalogue, study.partition, study.clock)
            return table.assign(simulated=np.arange(len(table)) >= len(history))
        simulation = branching.simulate(
            setting,
            self.model,
            solution.theta,
            solution.support,
            rng,
            history=history,
            schedule=schedule,
        )
        crs = (study.events if study.design.cell is None else study.cells).crs
        magnitude = self.model.magnitude
        events = as_frame(simulation, study.partition, study.clock, crs, magnitude, study.m0)
        return events.assign(simulated=np.arange(len(events)) >= len(history))

    def bootstrap(
        self,
        n: int = 200,
        *,
        seed: int | None = 0,
        n_jobs: int | None = None,
        checkpoint: str | PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Simulate catalogues from this fit, and refit each.

        The levels and the curve of a flexible background are refitted. A KDE, and the events that
        trained it, stay as they are.

        Parameters
        ----------
        n : int, default 200
            The number of replicates.
        seed : int, default 0
            The same seed gives the same replicates, whatever the workers.
        n_jobs, checkpoint, progress : optional
            As in `geocausal.run_replicates`.

        Returns
        -------
        Bootstrap
            It has `params` and the estimands, with percentile intervals.
        """
        return bootstrap(self.state, n, seed, n_jobs, checkpoint, progress)

    def sensitivity(
        self,
        variants: Mapping[str, Mapping[str, Any]] | None = None,
        *,
        n_jobs: int | None = None,
        checkpoint: str | PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Refit under other choices, and tabulate the effect of the observed allocation.

        Parameters
        ----------
        variants : dict of dict, optional
            By name, the arguments of ``fit`` to change, ``cells`` among them. For example,
            ``{"grid": {"cells": grid}, "narrow": {"background": KDE(2)}}``. By default, the
            other values of the model's ``triggering``: "separate", "shared" and "thinned".
        n_jobs, checkpoint, progress : optional
            As in `geocausal.run_replicates`.

        Returns
        -------
        DataFrame
            A row for this fit and one for each variant: ``daite`` with ``se``, ``lower`` and
            ``upper``; the counts ``e_obs``, ``e_none`` and ``n_obs``; the spectral ``radius``;
            ``converged``, ``unidentified``, and the ``error`` of a variant that failed.
        """
        return sensitivity(self.state, variants, n_jobs, checkpoint, progress)

    def explain(self) -> pd.DataFrame:
        """Return the steps from plain difference-in-differences to this fit's effect.

        Returns
        -------
        DataFrame
            By step: the ``effect`` in events after it, with its ``lower`` and ``upper`` 95% limits;
            the ``change`` that the step made; and its ``meaning``. The last row is `daite`. Steps
            that do not apply are left out. ``attrs["sentence"]`` says why the two answers differ,
            and ``attrs["width"]`` gives the shares of the effect's variance by their source.

        Examples
        --------
        >>> fit.explain().index[0]
        'difference-in-differences'
        """
        return explanation(self.state)

    def diagnose(self, *, placebos: bool = True, seed: int | None = 0) -> "Diagnosis":
        """Check the fit, and say in plain words what was found and what to do about it.

        Parameters
        ----------
        placebos : bool, default True
            Whether to include the checks that refit the model, which take longer.
        seed : int, default 0
            For the checks that draw random numbers.

        Returns
        -------
        Diagnosis
            A short list of findings.
        """
        from geocausal.diagnostics import diagnose

        return diagnose(self.state, placebos=placebos, seed=seed)

    @property
    def checks(self) -> "Checks":
        """The measurements behind `diagnose`, one method each."""
        from geocausal.diagnostics import Checks

        return Checks(self.state)

    @property
    def plot(self) -> "Plots":
        """Pictures of the fit. ``fit.plot()`` maps the effects, and its methods draw the rest."""
        from geocausal.plots import Plots

        return Plots(self.state)

    def report(
        self, path: str | PathLike[str], *, title: str | None = None, placebos: bool = True
    ) -> None:
        """Write one self-contained HTML page: the answer, its picture, maps and checks.

        Parameters
        ----------
        path : path
            The file to write.
        title : str, optional
            The page's heading.
        placebos : bool, default True
            Whether the checks include a placebo date, which refits the model.
        """
        from geocausal.present import page, report

        heading = report.TITLE if title is None else str(title)
        page.write_page(path, heading, partial(report.report, self.state, placebos=placebos))

    def to_file(self, path: str | PathLike[str]) -> None:
        """Write the results as map layers.

        Parameters
        ----------
        path : path
            A ``.gpkg`` gets styled layers, and is the saved fit that `geocausal.load` restores.
            Its other layers are kept. A ``.shp`` gets a set of shapefiles, which cannot be loaded.
        """
        from geocausal.files.writing import write_fit

        write_fit(self.state, path)

    def to_raster(
        self, path: str | PathLike[str], z: Allocation = "observed", *, size: float | None = None
    ) -> None:
        """Write the expected count of each pixel as a GeoTIFF. This needs rasterio.

        Parameters
        ----------
        path : path
            The file to write.
        z : allocation, default "observed"
            Which cells are treated.
        size : float, optional
            The side of a pixel, in kilometres. By default it suits the window.
        """
        from geocausal.files.writing import write_raster

        write_raster(self.state, path, z, size)


def effects_table(fits: Any) -> pd.DataFrame:
    """Put the effects of some fits, and of their groups or kinds, into one table for a paper.

    Parameters
    ----------
    fits : Fit, or a list or dict of them
        A dict names the fits. A list numbers them from 1.

    Returns
    -------
    DataFrame
        Each ``fit`` has a row for its whole effect, and one for each group or kind. ``by`` is
        "all", "group" or "kind", and ``name`` names it. The columns of `Fit.arm_effects` follow.
        ``did_pct``, ``did_pct_lo`` and ``did_pct_hi`` are the same change by
        difference-in-differences, or NaN where it cannot be made. ``p_value`` is that of the test
        that a fit's groups or kinds are alike. With a dose throughout, the effect is that of a
        tenth less.
    """
    if not isinstance(fits, Mapping):
        is_list = isinstance(fits, Iterable) and not isinstance(fits, str)
        fits = {f"fit {k}": fit for k, fit in enumerate(fits if is_list else [fits], 1)}
    if not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError(
            "fits must be a fit, or a list or a dict of fits, such as {'default': fit, 'Poisson': "
            "other}."
        )
    return side_by_side({name: fit.state for name, fit in fits.items()})


def forest_plot(fits: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the changes that some fits and their groups show, with DiD beside each.

    Parameters
    ----------
    fits : Fit, list, dict or DataFrame
        As for `effects_table`, or some rows of that table.
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes
    """
    from geocausal.plots.charts import forest

    return forest(fits if isinstance(fits, pd.DataFrame) else effects_table(fits), ax)


def load(path: str | PathLike[str]) -> Fit:
    """Restore a fit that `Fit.to_file` saved as a GeoPackage, without refitting.

    Parameters
    ----------
    path : path
        The GeoPackage.

    Returns
    -------
    Fit

    Warns
    -----
    ConvergenceWarning
        If the saved fit had not converged.
    """
    from geocausal.files.saved import read_fit

    fit = Fit(read_fit(path))
    if not fit.converged:
        warn(
            f"The fit in {Path(path).name} did not converge, so results from it are not reliable.",
            ConvergenceWarning,
        )
    return fit
