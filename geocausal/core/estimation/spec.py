"""How to fit, apart from the data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from geocausal.core.estimation.priors import Priors
from geocausal.core.likelihood.pairs import MAX_PAIRS
from geocausal.core.models import Model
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
