"""What treatment does to the events. ``Hawkes(triggering=...)`` names one of these mechanisms.

==========  ==================================  ===========================  =================
Name        A treated cell's background events  Their descendants            The treated rate
==========  ==================================  ===========================  =================
separate    have the label 1                    have a kernel of their own   ``mu_1``
shared      have the label 1                    trigger as all others do     ``mu_1``
thinned     are a share ρ of the untreated      are thinned where they land  ``rho · mu_0``
==========  ==================================  ===========================  =================

A model without triggering has the first. `landing` gives ρ for each cell and time.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from geocausal.core.numerics.parameters import Parameter

MechanismName = Literal["separate", "shared", "thinned"]
MU_1 = Parameter("mu_1", "the same, with every cell treated", treated=True, counterpart="mu_0")
RHO = Parameter("rho", "share of the events that a treated cell lets through", treated=True)


@dataclass(frozen=True, eq=False)
class Mechanism:
    """All that differs between the ways in which treatment may act."""

    #: The label of a treated cell's background events. An untreated cell's have the label 0.
    treated_label: int
    #: The label whose kernel and productivity those events use.
    treated_kernel: int
    #: The parameter that scales the treated cells' rate.
    treated_rate: Parameter
    #: Values that θ holds even where they are no parameters, as when a dose states the effect.
    defaults: Mapping[str, float] = field(default_factory=dict)

    @property
    def has_labels(self) -> bool:
        """Whether an event has a hidden label. If not, treatment acts where each event lands."""
        return self.treated_label == 1

    @property
    def has_two_kernels(self) -> bool:
        """Whether treatment may change how events trigger others."""
        return self.treated_kernel == 1

    @property
    def labels(self) -> range:
        """The labels that events can have."""
        return range(self.treated_label + 1)

    def kernel_of(self, label: int) -> int:
        """Return the label whose parameters a label uses."""
        return self.treated_kernel if label else 0


MECHANISMS: dict[MechanismName, Mechanism] = {
    "separate": Mechanism(treated_label=1, treated_kernel=1, treated_rate=MU_1),
    "shared": Mechanism(treated_label=1, treated_kernel=0, treated_rate=MU_1),
    "thinned": Mechanism(
        treated_label=0, treated_kernel=0, treated_rate=RHO, defaults={RHO.name: 1.0}
    ),
}
