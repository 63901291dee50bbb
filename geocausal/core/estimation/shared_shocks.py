"""Triggering that spreads over the whole window stands for shocks that the cells share.

A day of dry wind starts fires everywhere. A wide kernel can mimic that, and then the labels are no
longer tied to the cells: they sort the events by the kind of cluster, which passes for an effect.
"""

import numpy as np

from geocausal.core.data.catalogue import Setting
from geocausal.core.estimation.spec import Spec
from geocausal.core.numerics.decay import draw_between
from geocausal.core.numerics.parameters import Theta

#: As shares of the root of the window's area: the most that the median child may travel, and where
#: the kernel is cut if it travels further.
_WIDEST, NEAR = 0.18, 0.02
#: With fewer children per event than this, the kernel's width matters to nothing.
_HARMLESS = 0.05


def near_distance(setting: Setting) -> float:
    """Return the distance at which a kernel that is too wide is cut."""
    return NEAR * float(np.sqrt(setting.field.area.sum()))


def is_too_wide(setting: Setting, spec: Spec, theta: Theta) -> bool:
    """Tell whether the control kernel is so, where the kernel is left wholly to the fit."""
    model = spec.model
    chosen = getattr(model, "max_distance", None) or any(
        p.name in spec.fixed for p in model.parameters()
    )
    if chosen or not model.one_scale:
        return False
    theta, limit = theta.frozen(), setting.window.diameter * 1e3
    median = np.sqrt(draw_between(model.in_space(theta, 0, 0.0), 0.0, limit**2, 0.5))
    children = model.productivity(theta, 0, 0, 0.0).value
    return bool(children > _HARMLESS and median > _WIDEST / NEAR * near_distance(setting))
