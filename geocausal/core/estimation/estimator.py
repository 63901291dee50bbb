"""What every estimator is given, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.evaluation import Profile
from geocausal.core.runtime import Array, Progress, silent
from geocausal.core.theta import Theta
from geocausal.errors import InputError, suggestion
from geocausal.messages import argument


@dataclass(frozen=True)
class Options:
    """How to run an estimator."""

    seed: int = 0
    #: The true labels, where they are known.
    labels: Array | None = None
    #: The user's tuning options for this method.
    tuning: Mapping[str, Any] = field(default_factory=dict)
    #: Whether a rough answer will do, as it does while the truncation is being settled.
    rough: bool = False
    progress: Progress = silent
    #: An earlier run's `Optimum.labellings`, from which a sampler may go on.
    labellings: Array | None = None

    def tuned(self, method: str, **defaults: Any) -> dict[str, Any]:
        """Return the defaults, overridden by the user's options. Unknown ones are refused."""
        for name in self.tuning:
            if name not in defaults:
                remedy = suggestion(name, defaults) if defaults else "It takes none."
                raise InputError(argument("method", method) + f" has no option {name!r}. {remedy}")
        return {**defaults, **self.tuning}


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


Estimator: TypeAlias = Callable[[Likelihood, Theta, Options], Optimum]
