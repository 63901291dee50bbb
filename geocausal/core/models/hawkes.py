"""The Hawkes model: exponential in time and Gaussian in space."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from geocausal.core.data.catalogue import Marks
from geocausal.core.models.base import COMPONENTS, Scales, Support, TriggeringModel
from geocausal.core.numerics.decay import Exponential
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.parameters import Parameter, Theta


@dataclass(frozen=True, kw_only=True)
class Hawkes(TriggeringModel):
    r"""Events trigger others nearby and soon after.

    A parent with label *l* adds to the intensity of label *k*, at lag *t* and distance *r*,

    .. math:: K_{kl} \, \beta_l e^{-\beta_l t} \, \frac{\alpha_l}{\pi} e^{-\alpha_l r^2}.

    The parameters are ``mu_0, mu_1, K_00, K_11, alpha_0, alpha_1, beta_0, beta_1``, and with
    cross-excitation ``K_01, K_10``.

    Parameters
    ----------
    cross : bool or "local", default False
        With False, children keep their parent's label. With True, either label can beget the
        other. With "local", a child can differ from its parent only by taking the status of
        the cell where it lands.
    max_lag, max_distance : float, optional
        Where the kernel is cut, in days and kilometres. By default it is cut where that
        changes nothing that matters, and the cut follows the estimates.
    triggering : {"separate", "shared"}, default "separate"
        With "shared", treatment changes the background alone, and the control parameters describe
        all triggering. That is more precise, and wrong if treatment changes how events spread.
    """

    one_scale: ClassVar[bool] = True

    def parameters(self) -> list[Parameter]:
        """List the parameters, other than those of the background."""
        return self._productivities("K") + [
            Parameter(
                f"{symbol}_{label}",
                f"decay of {COMPONENTS[label]} triggering {meaning}",
                treated=bool(label),
                twin=f"{symbol}_0" if label else None,
            )
            for symbol, meaning in (("alpha", "with squared distance"), ("beta", "with time"))
            for label in sorted({0, self._own(1)})
        ]

    def initial(self, scales: Scales, marks: Marks) -> dict[str, float]:
        """Suggest starting values."""
        alpha, beta = 2 / scales.distance**2, 2 / scales.lag
        decays = {"alpha_0": alpha, "beta_0": beta}
        decays |= {f"alpha_{self._own(1)}": alpha, f"beta_{self._own(1)}": beta}
        return self._initial_productivities("K", scales.branching) | decays

    def support(self, theta: Theta, tail: float) -> Support:
        """Return the truncation at which an event loses at most ``tail`` children."""
        lags, distances = [], []
        for parent in {0, self._own(1)}:
            children = sum(theta[f"K_{k}{label}"] for k, label in self.channels if label == parent)
            depth = np.log(max(children / tail, np.e))
            lags.append(depth / theta[f"beta_{parent}"])
            distances.append(np.sqrt(depth / theta[f"alpha_{parent}"]))
        return self._support(max(lags), max(distances))

    def productivity(self, theta: Theta, child: int, parent: int, marks: Any) -> Factor:
        """Return the mean number of children."""
        return Factor.parameter(theta, f"K_{self._own(child)}{self._own(parent)}")

    def in_time(self, theta: Theta, parent: int) -> Exponential:
        """Return the decay in the lag."""
        return Exponential(Factor.parameter(theta, f"beta_{self._own(parent)}"))

    def in_space(self, theta: Theta, parent: int, marks: Any) -> Exponential:
        """Return the decay in the squared distance."""
        return Exponential(Factor.parameter(theta, f"alpha_{self._own(parent)}"))
