"""Where the kernels are cut, when the model leaves that to the fit."""

from typing import Protocol

import numpy as np

from geocausal.core.data.catalogue import Catalogue
from geocausal.core.intensity import Immigration
from geocausal.core.likelihood.complete import Likelihood, Tabulations
from geocausal.core.likelihood.pairs import estimate_pairs
from geocausal.core.models import Model, Support, kinds
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta
from geocausal.errors import InputError
from geocausal.messages import Message

#: Automatic truncation loses this many children per event, and is widened past five times that.
TAIL = 1e-4
MOST_LOSS = 5 * TAIL
#: A large study is refused only if it is too crowded even when it loses this many.
_LOOSER_TAILS = (1e-3, 1e-2, 3e-2)
_MOST_WIDENINGS = 4
_SAFE = 0.8  # The share of the budget that an estimated number of pairs may take.
#: So many events, each with so many candidate parents, would take many minutes.
_MANY_EVENTS, _MANY_PARENTS = 25_000, 250


class Budget(Protocol):
    """The pairs of events that a fit may hold."""

    @property
    def max_pairs(self) -> float:
        """The most."""

    @property
    def max_pairs_is_chosen(self) -> bool:
        """Whether the user gave that number."""


class Truncation:
    """A likelihood whose truncation, where it is automatic, follows the estimates."""

    def __init__(
        self,
        catalogue: Catalogue,
        model: Model,
        budget: Budget,
        theta: Theta,
        tabulations: Tabulations | None = None,
    ) -> None:
        """Cut the kernels for θ. If ``tabulations`` are this catalogue's, start from their cut."""
        if tabulations is None or tabulations.catalogue is not catalogue:
            tabulations = Tabulations(Immigration(catalogue))
        self._tabulations = tabulations
        self._catalogue = catalogue
        self._model = model
        self._max_pairs = budget.max_pairs
        self._is_budget_chosen = budget.max_pairs_is_chosen
        self._likelihood: Likelihood | None = None
        self._widenings = 0
        if tabulations.support is None:
            self.support = self._wanted(theta)
        else:
            self.support = tabulations.support
            self.follow(theta)

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood at the current reach."""
        if self._likelihood is None or self._likelihood.support != self.support:
            self._likelihood = None  # Free the old pairs first.
            self._likelihood = Likelihood(
                self._catalogue,
                self._model,
                self.support,
                max_pairs=self._budget,
                tabulations=self._tabulations,
            )
        return self._likelihood

    @property
    def _budget(self) -> float:
        """The pairs that are allowed. Left wholly to its defaults, a crowded study is refused."""
        n = len(self._catalogue)
        model = self._model
        chosen = any(getattr(model, name, None) for name in ("max_lag", "max_distance"))
        by_default = self._catalogue.setting.field.flexible and not self._is_budget_chosen
        if by_default and not chosen and n > _MANY_EVENTS:
            return min(_MANY_PARENTS * n, self._max_pairs)
        return self._max_pairs

    def trim(self, theta: Theta) -> None:
        """Truncate afresh, if that spares a good share of the pairs."""
        wanted = self._wanted(theta)
        spares = wanted.lag * wanted.distance**2 < 0.8 * self.support.lag * self.support.distance**2
        if spares:
            self.support = self._affordable(wanted)

    def is_cut_short(self, theta: Theta, loss: float = MOST_LOSS) -> bool:
        """Tell whether an event loses more children than that, within the extent of the study."""
        setting = self._catalogue.setting
        needed = np.minimum(self._reach(theta, loss), (setting.end, setting.window.diameter))
        return bool((needed > self.support).any())

    def widen(self, theta: Theta, loss: float = MOST_LOSS) -> bool:
        """Widen if that is needed and possible, and say whether it was done."""
        if not self.is_cut_short(theta, loss) or self._widenings >= _MOST_WIDENINGS:
            return False
        wanted = self._wanted(theta, TAIL / 2)
        widened = np.clip(wanted, self.support, np.multiply(self.support, 4))
        before = self.support
        self.support = self._affordable(Support(*widened.tolist()))
        self._widenings += 1
        return self.support != before

    def follow(self, theta: Theta) -> None:
        """Trim or widen for an estimate that wanders, and so may need that any number of times."""
        self._widenings = 0
        self.trim(theta)
        self.widen(theta)

    def affords(self, theta: Theta) -> bool:
        """Tell whether a fit could start at θ within the budget."""
        return estimate_pairs(self._catalogue, self._wanted(theta)) < _SAFE * self._budget

    def cover_parents(self, theta: Theta, labels: Array) -> None:
        """Widen until every labelled event has a possible origin."""
        first = self._catalogue.first_scored
        for tail in (1e-6, 1e-9, 1e-14, 1e-30, None):
            intensities = self.likelihood.weights(theta).intensities(labels)
            orphans = np.count_nonzero(intensities[np.arange(len(labels)), labels][first:] <= 0)
            if not orphans:
                return
            if tail is not None:
                self.support = self._affordable(self._wanted(theta, tail))
        raise InputError(
            f"The model cannot produce the labels of {orphans:,} events: each differs from the "
            "status of its cell, and has no possible parent within reach. "
            + Message("Check the labels, widen {max_lag} or {max_distance}, or use {cross=True}.")
        )

    def _reach(self, theta: Theta, tail: float) -> Support:
        return self._model.support(kinds.as_one_kind(theta, self._catalogue.setting), tail)

    def _wanted(self, theta: Theta, tail: float = TAIL) -> Support:
        """Return the truncation for a tail, or for a looser one if the default budget needs it."""
        wanted = self._reach(theta, tail)
        if self._budget == self._max_pairs:
            return wanted
        for looser in (tail, *_LOOSER_TAILS):
            support = self._reach(theta, max(tail, looser))
            if estimate_pairs(self._catalogue, support) < _SAFE * self._budget:
                return support
        return wanted

    def _affordable(self, wanted: Support) -> Support:
        n = len(self._catalogue)
        if wanted.lag == 0 or n * n / 2 <= self._max_pairs or wanted == self.support:
            return wanted
        fits = estimate_pairs(self._catalogue, wanted) < _SAFE * self._max_pairs
        return wanted if fits else self.support
