"""From the invented policies of one design to its power, with Monte Carlo intervals.

Each of the n policies has a smallest fall that it finds. The power at a fall is the share p of the
policies whose smallest is no larger. Policies that share events are not independent, so they count
as only

    m = n² / Σᵢⱼ rᵢⱼ,

where rᵢⱼ is the share of their period that two policies have in common, times the absolute
correlation of their allocations. The interval for p is Wilson's with m trials,

    (p + z² / 2m ± z √(p (1 − p) / m + z² / 4m²)) / (1 + z² / m).

The interval for the detectable fall runs between the falls at which its two ends reach 80%.

References
----------
Wilson (1927). Probable inference, the law of succession, and statistical inference. Journal of the
American Statistical Association 22, 209-212.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from geocausal.core.inference.estimate import Z_95
from geocausal.core.runtime import Array

#: The power at which a fall counts as detectable.
TARGET = 0.8
#: The share of studies whose 95% interval should lie below a true effect of zero.
NOMINAL = 0.025


@dataclass(frozen=True)
class Curve:
    """The power of one design."""

    #: By policy: the smallest fall that it finds, in per cent, or infinity.
    smallest: Array
    #: The number of independent policies that these are worth.
    independent: float

    def power(self, falls: Array) -> tuple[Array, Array, Array]:
        """Return the share of policies that find each fall, and the ends of its 95% interval."""
        found = np.searchsorted(np.sort(self.smallest), falls, side="right")
        share = found / len(self.smallest)
        return share, *wilson(share, self.independent)

    @property
    def detectable(self) -> float:
        """The fall that a further study finds with a probability of at least 80%, or NaN.

        A further study is as likely to take any of the n + 1 places among these, so it finds the
        k-th smallest of their falls with probability k / (n + 1).
        """
        n = len(self.smallest)
        rank = min(ceil(round(TARGET * (n + 1), 9)), n)
        fall = float(np.sort(self.smallest)[rank - 1])
        return fall if 0 < fall < np.inf else np.nan

    @property
    def detectable_interval(self) -> tuple[float, float]:
        """The 95% interval of the detectable fall. An end that is not reached is infinite."""
        falls = np.unique([0.0, *self.smallest[np.isfinite(self.smallest)]])
        _, lower, upper = self.power(falls)
        least = falls[upper >= TARGET].min(initial=np.inf)
        most = falls[lower >= TARGET].min(initial=np.inf)
        return float(least), float(most)


def independent_policies(starts: Array, span: float, treated: Array) -> float:
    """Return m, from the start of each study, their length, and a row of cells for each."""
    overlap = np.maximum(1 - np.abs(starts[:, None] - starts) / span, 0.0)
    likeness = np.abs(np.corrcoef(treated))
    return float(len(starts) ** 2 / np.sum(overlap * likeness))


def wilson(share: Array, trials: float) -> tuple[Array, Array]:
    """Return the ends of Wilson's 95% interval for a share."""
    weight = Z_95**2 / trials
    centre = (share + weight / 2) / (1 + weight)
    margin = np.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    return np.clip(centre - margin, 0.0, share), np.clip(centre + margin, share, 1.0)


def is_too_often(share: float, n: int) -> bool:
    """Tell whether a one-sided binomial test puts a share of n policies above the nominal one."""
    from scipy.special import bdtrc

    return bool(bdtrc(round(share * n) - 1, n, NOMINAL) < NOMINAL)
