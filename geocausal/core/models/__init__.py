"""The models. A new triggering kernel is one new module with a subclass of `Model`."""

from geocausal.core.models.base import Model, Scales, Support
from geocausal.core.models.etas import ETAS
from geocausal.core.models.hawkes import Hawkes
from geocausal.core.models.poisson import Poisson

__all__ = ["ETAS", "Hawkes", "Model", "Poisson", "Scales", "Support"]
