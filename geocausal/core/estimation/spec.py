"""How to fit, apart from the data: the specification, and the options of one run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from geocausal.core.estimation.priors import Priors
from geocausal.core.inference.solution import Optimum
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.pairs import MAX_PAIRS
from geocausal.core.models import Model
from geocausal.core.runtime import Array, Progress, silent
from geocausal.core.theta import Theta
from geocausal.errors import InputError, suggestion
from geocausal.messages import argument
from geocausal.options import Parameter, kinds, option


@dataclass(frozen=True)
class Spec:
    """The arguments of ``fit`` that the estimator needs.

    Checkpoint keys follow the order of these fields, so a new one goes at the end.
    """

    model: Model
    method: str = option(
        kinds.choice("sem", "naive", "oracle", "discrepancy", "hard"),
        "The estimator. Default: sem, stochastic EM with an exact sampler.",
        default="sem",
        example="sem",
    )
    fixed: Mapping[str, float] = option(kinds.NUMBERS, "Parameters to hold.", example={"K_11": 0.2})
    initial: Mapping[str, float] = option(
        kinds.NUMBERS, "Starting values. By default they are automatic.", example={"K_00": 0.5}
    )
    control: str = option(
        kinds.choice("joint", "before"),
        "Estimate the control parameters from all events (default), or from earlier ones.",
        default="joint",
        example="before",
    )
    options: Mapping[str, Any] = option(
        kinds.NUMBERS,
        "Tuning of the method. sem takes mc_error and max_rounds.",
        example={"max_rounds": 120},
        flag="--option",
    )
    max_pairs: float = option(
        kinds.INTEGER,
        f"The budget for pairs of child and candidate parent. Default: {MAX_PAIRS}.",
        default=MAX_PAIRS,
        example=MAX_PAIRS,
        limit="positive",
    )
    seed: int = option(
        kinds.INTEGER,
        "The same seed gives the same fit. Default: 0.",
        default=0,
        example=0,
        limit="zero or more",
        qgis=[Parameter("Seed", advanced=True)],
    )
    intervals: str = option(
        kinds.choice("robust", "model"),
        "robust (default) learns from the cells how far they drift apart; model trusts the model.",
        default="robust",
        example="model",
    )
    max_seconds: float | None = option(
        kinds.SECONDS,
        "Stop fitting soon after this long, with the best fit so far, marked as not converged.",
        example=600,
        limit="positive",
    )
    #: None stands for the defaults with a flexible background, and for no priors with another.
    priors: Priors | None = None
    chosen_by: str | None = option(
        kinds.labelled(counts="For their counts of events", other="Otherwise", lot="By lot"),
        "Whether the cells were chosen for their counts of these events, by lot, or for another "
        "reason. By default the data decide.",
        example="counts",
        qgis=[Parameter("How the treated cells were chosen", unset="Let the data decide")],
    )

    # A field that is not compared is no argument itself, and is in no checkpoint key.
    #: Left to its default, the budget is lower for a large and crowded study.
    max_pairs_is_chosen: bool = field(default=False, compare=False)
    #: The defaults of the release that made the fit, which a saved fit keeps.
    default_priors: Priors = field(default_factory=Priors, compare=False, repr=False)

    @property
    def priors_or_defaults(self) -> Priors:
        """The priors to use wherever some are needed."""
        return self.priors or self.default_priors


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


Estimator: TypeAlias = Callable[[Likelihood, Theta, Options], Optimum]
