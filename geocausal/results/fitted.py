"""The fitted model."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from geocausal.core import branching
from geocausal.core.descent import Descent
from geocausal.core.fitting import Solution
from geocausal.core.layout import all_parameters
from geocausal.core.measure import MeanMeasure
from geocausal.core.models import Model
from geocausal.core.recipe import Recipe
from geocausal.core.runtime import Stream, generator
from geocausal.errors import warn
from geocausal.results import spillover, summary
from geocausal.results.arguments import Allocation
from geocausal.results.estimands import Estimands, Functional
from geocausal.results.estimate import Z_95, Estimates
from geocausal.results.planning import best_allocation
from geocausal.study.simulation import as_frame
from geocausal.study.study import Study, checked_seed

if TYPE_CHECKING:
    from libpysal.graph import Graph


class Fitted(Estimands):
    """A study, its recipe and its solution. `geocausal.Fit` adds what the upper layers offer."""

    def __init__(
        self,
        study: Study,
        recipe: Recipe,
        solution: Solution,
        *,
        labels: Hashable | None = None,
        paths: int | None = None,
    ) -> None:
        self._study, self._recipe, self._solution = study, recipe, solution
        self._labels, self._paths = labels, paths

    @classmethod
    def _of(cls, other: "Fitted") -> Self:
        """Return the same fit as an instance of this class."""
        return cls(
            other._study, other._recipe, other._solution, labels=other._labels, paths=other._paths
        )

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._recipe.model

    @property
    def method(self) -> str:
        """The name of the estimator."""
        return self._recipe.method

    @property
    def converged(self) -> bool:
        """Whether the estimator met its test of convergence."""
        return not self._solution.optimum.failure

    @property
    def params(self) -> pd.DataFrame:
        """The parameters by name: ``estimate``, ``se``, and the 95% ``lower`` and ``upper``.

        Intervals of positive parameters are symmetric in the logarithm. Parameters that are
        fixed, or named in `unidentified`, have neither standard error nor interval.
        """
        solution, theta = self._solution, self._solution.theta
        spreads = dict(zip(theta.names, np.sqrt(np.diag(solution.covariance)), strict=True))
        rows = {}
        for parameter in all_parameters(self.model, self._study.catalogue.setting):
            name, value = parameter.name, theta[parameter.name]
            rows[name] = [value, np.nan, np.nan, np.nan]
            if name in spreads and name not in solution.flags:
                centre, spread = parameter.to_working(value), spreads[name]
                ends = [parameter.from_working(centre + side * Z_95 * spread) for side in (-1, 1)]
                rows[name] = [value, spread * (value if parameter.positive else 1), *ends]
        return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "se", "lower", "upper"])

    @property
    def unidentified(self) -> dict[str, str]:
        """The parameters that the data do not pin down: "on a bound" or "not identified"."""
        return dict(self._solution.flags)

    @property
    def spectral_radius(self) -> float:
        """The growth of a cascade per generation. From 1 up, the process is supercritical.

        It ignores the offspring that leave the window, or that ``cross="local"`` rules out.
        """
        marks = self._study.catalogue.setting.marks
        return self.model.spectral_radius(self._solution.theta.frozen(), marks)

    def spillover(self, z: Allocation = "observed") -> pd.DataFrame:
        """Return what treating each cell does to the expected count of each other cell.

        Parameters
        ----------
        z : allocation, default "observed"
            The status of the remaining cells. It matters only where labels cross.

        Returns
        -------
        DataFrame
            One row for each pair that events link, largest first: ``source``, ``target``,
            ``effect``, ``se``, ``mc_error``, and whether the source is ``treated`` in ``z``.
        """
        treated = self._allocation(z)
        source, target, change = self._measure.changes(treated)
        estimates = self._estimates(lambda _: change)
        return spillover.table(self._study, treated, source, target, estimates)

    def spillover_graph(self, z: Allocation = "observed") -> "Graph":
        """Return `spillover` as a directed graph, in which the focal cell is the source.

        The weights are the effects, with their sign. libpysal's ``nonzero`` counts only the
        positive ones.
        """
        return spillover.graph(self._study, self.spillover(z))

    def best_allocation(self, budget: float, *, costs: Any = None) -> pd.Series:
        """Return the allocation with the fewest expected events, within a budget.

        Where effects add up, the optimum is exact for the fitted model. Under ``cross="local"``
        it is the best that a local search finds. The `daite` of the result is a little too
        favourable, because the same data chose it.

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
        return best_allocation(self._study, self._measure, budget, costs)

    def simulate(self, z: Allocation = "observed", *, seed: int | None = 0) -> GeoDataFrame:
        """Simulate the events after treatment, given the real ones before it.

        Returns
        -------
        GeoDataFrame
            As from `geocausal.simulate`, and led by the study's events before treatment. The
            column ``simulated`` tells the two apart.
        """
        study, solution = self._study, self._solution
        setting = study.catalogue.setting
        setting = replace(setting, treated=self._allocation(z), scored_from=setting.treatment_time)
        history = study.catalogue.take(slice(study.catalogue.first_post))
        rng = generator(checked_seed(seed), Stream.SIMULATION)
        simulation = branching.simulate(
            setting, self.model, solution.theta, solution.reach, rng, history=history
        )
        crs, magnitude = study.events.crs, self.model.magnitude
        events = as_frame(simulation, study.partition, study.clock, crs, magnitude, study.m0)
        return events.assign(simulated=np.arange(len(events)) >= len(history))

    @cached_property
    def _measure(self) -> MeanMeasure:
        solution, paths = self._solution, int(self._paths or 0)
        descent = Descent(
            self._study.catalogue,
            self.model,
            solution.theta,
            solution.reach,
            self._recipe.seed,
            paths,
        )
        return MeanMeasure(descent) if paths else MeanMeasure.precise(descent, solution.covariance)

    def _estimates(self, functional: Functional) -> Estimates:
        quantity = functional(self._measure)
        if self._measure.cut:
            warn(
                "The fitted cascades grow so fast that they could not be followed to the end, so "
                "expected counts are too low. Ask for a shorter period, or revise the model."
            )
        elif self._measure.noisy:
            warn(
                "A few lines of descent carry much of the weight, so expected counts are noisy, "
                "and may be too low. Raise paths. If the kernel is wider than the study, it "
                "probably stands in for a trend or a hot spot: add that to the background."
            )
        return Estimates.by_delta(quantity, self._solution)

    def _labelled(self) -> pd.DataFrame:
        """Return the columns of ``events.ppcausal.relabel``."""
        study, optimum = self._study, self._solution.optimum
        scored = np.arange(len(study.catalogue)) >= study.catalogue.first_scored
        names = study.partition.names.to_flat_index()
        names = names.astype("Int64") if names.dtype.kind in "iu" else names
        columns = {
            "cell": names.array.take(study.event_cell, allow_fill=True),
            "label": pd.array(study.by_event(optimum.p_treated > 0.5), dtype="Int64"),
            "p_treated": study.by_event(optimum.p_treated),
            "p_backgr": study.by_event(np.where(scored, optimum.p_background, np.nan)),
        }
        return pd.DataFrame(columns, index=study.events.index)
