"""A finished fit, in plain arrays."""

from dataclasses import dataclass
from typing import Any, Protocol

from geocausal.core.estimation.methods import Optimum
from geocausal.core.inference.drift import Changes, Moderation, moderation
from geocausal.core.inference.jackknife import Robust
from geocausal.core.inference.selection import Selection
from geocausal.core.models import Support
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta

#: The reason for failure starts with these words if the fit ran out of time.
OUT_OF_TIME = "it ran past "


class EarlierRules(Protocol):
    """How an earlier release made its intervals. A fit that it saved keeps them."""

    @property
    def most_leverage(self) -> float:
        """The cap on a cluster's leverage, in the refits of the event study."""

    def of_counts(self, quantity: Any, solution: "Solution") -> Any:
        """Stand in for `intervals.of_counts`."""

    def of_percent(self, new: Any, old: Any, solution: "Solution") -> Any:
        """Stand in for `intervals.of_percent`."""

    def moderation(self, changes: Changes, jackknife: float, model: float) -> Moderation:
        """Stand in for `drift.moderation`."""

    def moderation_of_refits(self, changes: Changes, jackknife: float, model: float) -> Moderation:
        """Do the same for the refits of the event study."""


@dataclass(frozen=True)
class Solution:
    """A fit in plain arrays."""

    optimum: Optimum
    support: Support
    #: Of the free parameters, on the working scale.
    covariance: Array
    #: The parameters that are on a bound or not identified.
    flags: dict[str, str]
    #: Whether the kernels reach beyond an automatic truncation that could not be widened.
    cut_short: bool
    #: For robust intervals.
    robust: Robust | None = None
    #: For regression to the mean, if the treated cells have a history.
    selection: Selection | None = None
    #: The part of the covariance that comes of imputing coarse times.
    imputed_covariance: Array | None = None
    earlier_rules: EarlierRules | None = None
    #: Of the coefficients of the mean weight, if the events have weights.
    weight_covariance: Array | None = None

    @property
    def theta(self) -> Theta:
        """The estimate."""
        return self.optimum.theta

    def moderation(self, changes: Changes, jackknife: float, model: float) -> Moderation:
        """Weigh a jackknife against the working model of drift, as this fit's release did."""
        moderate = self.earlier_rules.moderation if self.earlier_rules else moderation
        return moderate(changes, jackknife, model)

    @property
    def ran_out_of_time(self) -> bool:
        """Whether ``max_seconds`` stopped it."""
        return self.optimum.failure.startswith(OUT_OF_TIME)
