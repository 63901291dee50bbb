"""What the sampler, the optimiser, the simulator and the estimands know of a model.

That includes what treatment does to the events. ``triggering=`` names one of these mechanisms.

==========  ==================================  ===========================  =================
Name        A treated cell's background events  Their descendants            The treated rate
==========  ==================================  ===========================  =================
separate    have the label 1                    have a kernel of their own   ``mu_1``
shared      have the label 1                    trigger as all others do     ``mu_1``
thinned     are a share ρ of the untreated      are thinned where they land  ``rho · mu_0``
==========  ==================================  ===========================  =================

A model without triggering has the first. `landing` gives ρ for each cell and time.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from geocausal.core.data.catalogue import Marks
from geocausal.core.numerics.decay import Decay, height
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.parameters import Parameter
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta
from geocausal.errors import InputError, require_choice, require_positive
from geocausal.messages import Message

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


COMPONENTS = ("control", "treated")
#: Stands for "no truncation", where infinity would turn derivatives into NaN.
UNLIMITED = 1e30


class Support(NamedTuple):
    """Where the kernels are truncated."""

    lag: float
    distance: float


class Scales(NamedTuple):
    """A rough measure of the events' clustering, from which starting values are made."""

    lag: float
    distance: float
    #: The share of events that seem to be offspring.
    branching: float


class Model(ABC):
    """A two-component point process.

    An event with label l and mark m has, on average, ``productivity(k, l, m)`` children with
    label k. They follow it by a lag and a squared distance drawn from l's two decay curves.
    """

    #: The column of the events that holds their mark, and the least mark that is studied.
    magnitude: str | None = None
    m0: float | None = None
    cross: bool | Literal["local"] = False
    #: If set, time is truncated where the kernel has lost this share of its height.
    lag_decay: float | None = None
    #: Whether both components have the same decay curves.
    shared_decay: ClassVar[bool] = False
    #: Whether the kernel has one scale in space, which could shrink onto repeated addresses.
    one_scale: ClassVar[bool] = False
    triggering: MechanismName = "separate"

    @property
    def mechanism(self) -> Mechanism:
        """What treatment does to the events."""
        return MECHANISMS[self.triggering]

    @property
    def thins(self) -> bool:
        """Whether treatment stops a share of all the events in a cell. They then have no labels."""
        return not self.mechanism.has_labels

    @property
    def channels(self) -> list[tuple[int, int]]:
        """The possible (child, parent) labels."""
        return []

    @abstractmethod
    def parameters(self) -> list[Parameter]:
        """List the parameters, other than those of the background."""

    @abstractmethod
    def initial(self, scales: Scales, marks: Marks) -> dict[str, float]:
        """Suggest starting values."""

    @abstractmethod
    def support(self, theta: Theta, tail: float) -> Support:
        """Return the truncation. Where it is automatic, it cuts off at most ``tail``."""

    def is_open_ended(self, option: str) -> bool:
        """Tell whether the kernel's reach in "lag" or in "distance" is left wholly to the fit."""
        return False

    def collinear_pairs(self) -> dict[str, str]:
        """Map each cross-productivity to the one that competes for the same parent's children."""
        parameters = tuple(self.parameters())
        ones = Theta(
            {p.name: 1.0 for p in parameters}, tuple(p for p in parameters if p.may_vanish)
        )
        names = {c: set(self.productivity(ones, *c, 0.0).log_gradient) for c in self.channels}
        return {
            cross: own
            for (child, parent), found in names.items()
            for cross in sorted(found - names[parent, parent])
            for own in sorted(names[parent, parent] - found)
        }

    def productivity(self, theta: Theta, child: int, parent: int, marks: Any) -> Factor:
        """Return the mean number of children, were the window and the period boundless."""
        raise NotImplementedError

    def in_time(self, theta: Theta, parent: int) -> Decay:
        """Return the decay in the lag."""
        raise NotImplementedError

    def in_space(self, theta: Theta, parent: int, marks: Any) -> Decay:
        """Return the decay in the squared distance."""
        raise NotImplementedError

    def displacement(self, theta: Theta) -> Decay | None:
        """Return the law of the squared distance by which background events move, if they do."""
        return None

    @property
    def disperses(self) -> bool:
        """Whether background events move."""
        return False

    def mark_law(self, observed: Array | None, m0: float | None = None) -> Marks:
        """Return the law of future marks, given any observed ones and their threshold."""
        return Marks(np.zeros(1), np.ones(1))

    def address(self, theta: Theta) -> float:
        """Return the distance up to which a flexible background claims repeats as a hot spot."""
        spots = theta.random_effects and theta.random_effects.hot_spots
        return spots.address if spots and self.one_scale else 0.0

    def height(self, theta: Theta, parent: int, marks: Any, lag: Any, distance2: Any) -> Factor:
        """Return the kernel before it is normalised. Over `volume`, it is a density."""
        in_time = self.in_time(theta, parent)
        in_space = self.in_space(theta, parent, marks)
        return height((in_time, lag), (in_space, distance2))

    def between_events(
        self, theta: Theta, parent: int, marks: Any, lag: Any, distance2: Array
    ) -> Factor:
        """Return `height`, but zero for the repeats that a flexible background claims."""
        return self.unclaimed(theta, self.height(theta, parent, marks, lag, distance2), distance2)

    def unclaimed(self, theta: Theta, kernel: Factor, distance2: Array) -> Factor:
        """Set a kernel to zero on the pairs whose events are repeats at one address."""
        claimed = self.address(theta) ** 2
        if theta.random_effects is None or distance2.min(initial=np.inf) > claimed:
            return kernel
        return kernel * (distance2 > claimed)

    def volume(self, theta: Theta, support: Support, parent: int, marks: Any) -> Factor:
        """Return the integral of `height` over its truncated support."""
        in_time = self.in_time(theta, parent)
        in_space = self.in_space(theta, parent, marks)
        return in_time.integral(support.lag) * in_space.integral(support.distance**2) * np.pi

    def share_of_lags(
        self, theta: Theta, support: Support, parent: int, low: Array, high: Array
    ) -> Factor:
        """Return the share of an event's children that are born between two lags."""
        decay = self.in_time(theta, parent)
        # Most events have all their children between the two, or none.
        whole = (low <= 0) & (high >= support.lag)
        rows = np.flatnonzero(~whole & (low < support.lag) & (high > 0))
        lags = np.clip([low[rows], high[rows]], 0.0, support.lag)
        between = decay.integral(lags).through(lambda ends: ends[1] - ends[0])
        return (between / decay.integral(support.lag)).placed(rows, whole.astype(float))

    def branching_matrix(self, theta: Theta, marks: Marks) -> Array:
        """Return the mean number of children, by the child's label and the parent's."""
        matrix = np.zeros((2, 2))
        for child, parent in self.channels:
            productivity = self.productivity(theta, child, parent, marks.values).value
            matrix[child, parent] = np.sum(productivity * marks.probabilities)
        return matrix

    def spectral_radius(self, theta: Theta, marks: Marks) -> float:
        """Return the growth per generation. From 1 up, cascades need not die out."""
        return float(np.abs(np.linalg.eigvals(self.branching_matrix(theta, marks))).max())


@dataclass(frozen=True, kw_only=True)
class TriggeringModel(Model):
    """A model in which events have children."""

    cross: bool | Literal["local"] = False
    max_lag: float | None = None
    max_distance: float | None = None
    triggering: MechanismName = "separate"

    def __post_init__(self) -> None:
        if self.cross not in (False, True, "local"):
            raise InputError(
                Message("{cross=} is not known. Use False, True or 'local'.", cross=self.cross)
            )
        if self.cross != "local":
            object.__setattr__(self, "cross", bool(self.cross))
        require_choice("triggering", self.triggering, tuple(MECHANISMS))
        if self.cross and not self.mechanism.has_two_kernels:
            raise InputError(
                Message(
                    "With {triggering=} a child's label changes nothing, so {cross=} has no "
                    "meaning. Drop one of the two.",
                    triggering=self.triggering,
                )
            )
        require_positive("max_lag", self.max_lag, "days")
        require_positive("max_distance", self.max_distance, "kilometres")

    @property
    def channels(self) -> list[tuple[int, int]]:
        """The possible (child, parent) labels."""
        within = [(label, label) for label in self.mechanism.labels]
        return [*within, (0, 1), (1, 0)] if self.cross else within

    def _own(self, label: int) -> int:
        """Return the label whose parameters a label uses."""
        return self.mechanism.kernel_of(label)

    def _productivities(self, symbol: str, remark: str = "") -> list[Parameter]:
        return [
            Parameter(
                f"{symbol}_{child}{parent}",
                f"{COMPONENTS[child]} children per {COMPONENTS[parent]} event{remark}",
                may_vanish=True,
                low=1e-8,
                high=1e3,
                treated=bool(child or parent),
                counterpart=f"{symbol}_00" if child == parent == 1 else None,
            )
            for child, parent in self.channels
            if self._own(parent) == parent
        ]

    def _initial_productivities(self, symbol: str, value: float) -> dict[str, float]:
        return {
            f"{symbol}_{self._own(child)}{self._own(parent)}": value
            / (1 if child == parent else 10)
            for child, parent in self.channels
        }

    def _support(self, lag: float, distance: float) -> Support:
        """Truncate where the user said, and elsewhere as suggested."""
        return Support(
            float(min(self.max_lag or lag, UNLIMITED)),
            float(min(self.max_distance or distance, UNLIMITED)),
        )
