"""The numbers of a fit, which are all that its checks, pictures, report and files need."""

import pandas as pd

from geocausal.core.models import Model
from geocausal.results import spillover
from geocausal.results.arguments import Allocation
from geocausal.results.estimands import Estimands
from geocausal.results.groups import group_table
from geocausal.results.randomisation import RandomisationTest, randomisation_test
from geocausal.results.state import FitState
from geocausal.results.tables import parameter_table


class FitResults(Estimands):
    """A fit's estimands and parameters. `geocausal.Fit` adds the ways to check and show them."""

    state: FitState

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
        schedule = self._allocation(z)
        source, target, change = self.state.measure.covering(schedule).changes(schedule)
        estimates = self.state.estimates(lambda _: change)
        return spillover.table(self.state.study, schedule.treated, source, target, estimates)
