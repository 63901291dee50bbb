"""What every estimator is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from geocausal.core.inference.solution import Optimum
from geocausal.core.likelihood.complete import Likelihood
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


Estimator: TypeAlias = Callable[[Likelihood, Theta, Options], Optimum]
