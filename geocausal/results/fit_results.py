"""The numbers of a fit, which are all that its checks, pictures, report and files need."""

import pandas as pd

from geocausal.core.models import Model
from geocausal.results import spillover
from geocausal.results.arguments import Allocation
from geocausal.results.estimands import Estimands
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
