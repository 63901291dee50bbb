"""A finished fit, in plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

from geocausal.core.inference.drift import Changes, Moderation, moderation
from geocausal.core.inference.jackknife import Robust
from geocausal.core.inference.selection import Selection
from geocausal.core.likelihood.evaluation import Profile
from geocausal.core.models import Support
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta

#: The reason for failure starts with these words if the fit ran out of time.
OUT_OF_TIME = "it ran past "


class Round(NamedTuple):
    """One step of an estimator, for its trace."""

    values: Mapping[str, float]
    #: The complete-data log-likelihood, averaged over the round's labellings.
    log_likelihood: float
    #: The mean number of labels that differ from one labelling to the next.
    flips: float = 0.0
    sweeps: int = 0


@dataclass(frozen=True)
class Optimum:
    """An estimator's answer."""

    theta: Theta
    #: The observed information, on the working scale.
    information: Array
    #: By event. The second means nothing for events that are not scored.
    p_treated: Array
    p_background: Array
    #: One labelling that the model can produce: for a sampler, its last draw.
    labels: Array
    #: Why it did not converge; empty if it did.
    failure: str
    rounds: list[Round]
    #: The Monte Carlo error of the estimate, as a covariance on the working scale.
    mc_covariance: Array | None = None
    #: The least effective sample size among the scores of the last round, and its draws.
    effective_draws: float | None = None
    draws: int = 0
    #: How the random effects of a flexible background depend on the parameters.
    profile: Profile | None = None
    #: For a sampler, the last draw of each chain, as columns.
    labellings: Array | None = None

    @property
    def columns(self) -> Array:
        """The labellings that stand for the labels' posterior, as columns."""
        return self.labels[:, None] if self.labellings is None else self.labellings

    def keeping(self, events: Array) -> "Optimum":
        """Return the same answer, with what it says of only some events."""
        return replace(
            self,
            p_treated=self.p_treated[events],
            p_background=self.p_background[events],
            labels=self.labels[events],
            labellings=None if self.labellings is None else self.labellings[events],
        )


class EarlierRules(Protocol):
    """How an earlier release made its intervals. A fit that it saved keeps them."""

    @property
    def most_leverage(self) -> float:
        """The cap on a cluster's leverage, in the refits of the event study."""

    def of_counts(self, quantity: Any, solution: "Solution") -> Any:
        """Stand in for `intervals.of_counts`."""

    def of_percent(self, new: Any, old: Any, solution: "Solution") -> Any:
        """Stand in for `intervals.of_percent`."""

    def pre_trend_p(self, gaps: Array, gradient: Any, solution: "Solution") -> float:
        """Test the steps of an event study that lie before the start."""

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
