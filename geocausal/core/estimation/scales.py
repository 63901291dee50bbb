"""A rough measure of clustering, so that nobody has to give starting values.

The triggering kernel is taken to be flat on a cylinder of duration τ and radius r. With ``N_i`` the
earlier events in event i's cylinder, ``B_i`` its background and K the branching ratio, a grid
search over τ, r and K maximises

    Σ_i log(1 − K + K · N_i / (π r² τ · B_i)).
"""

import numpy as np

from geocausal.core.data.catalogue import Catalogue
from geocausal.core.models import Scales
from geocausal.core.runtime import Array, compiled_in_place

_CHILDREN = 400
_LAGS, _RADII = 26, 20  # Each is half the one before, from the whole period and the whole window.
_BRANCHING = (0.15, 0.5, 0.8)
_CLEAR_GAIN = 5.0


def clustering_scales(
    catalogue: Catalogue,
    max_pairs: float,
    fitted: Array | None = None,
    longest_lag: float = np.inf,
    address: float = 0.0,
    reach: float = np.inf,
) -> Scales:
    """Find the cylinder that, as a flat triggering kernel, best explains a sample of events.

    ``fitted`` is the background intensity that would explain each event without triggering.
    Events within ``address`` of each other do not count, and the cylinder stays within
    ``longest_lag`` and ``reach``.
    """
    setting = catalogue.setting
    n = len(catalogue)
    field = setting.field
    scored = n - catalogue.first_scored
    children = np.arange(catalogue.first_scored, n, scored // _CHILDREN + 1)
    diameter = setting.window.diameter
    patch = catalogue.patch[children]
    lags = setting.end / 2.0 ** np.arange(_LAGS)
    radii = diameter / 2.0 ** np.arange(_RADII)
    counts = np.zeros((len(children), _LAGS, _RADII), np.int32)
    _count_earlier(catalogue.t, catalogue.xy, children, lags, diameter, counts)
    counts[:, :, radii < 2 * address] = 0
    for axis in (1, 2):
        counts = np.flip(np.flip(counts, axis).cumsum(axis, np.int32), axis)

    density = field.density_within(catalogue.xy[children], patch) * field.mass[patch]
    background = density / field.mass.sum() * scored / (setting.end - setting.scored_from)
    background = background if fitted is None else fitted[children]
    if setting.kinds is not None and catalogue.kind is not None:  # Parents of all kinds count.
        background = background / setting.kinds.shares[catalogue.kind[children]]
    ratio = counts / (np.pi * np.outer(lags, radii**2))
    ratio /= background[:, None, None] + 1e-300
    ratio = np.minimum(ratio, 1e37).astype(np.float32)  # Its logarithm is several times faster.
    gain = np.array([np.log(1 - k + k * ratio).sum(axis=0, dtype=float) for k in _BRANCHING])
    gain[:, counts.mean(axis=0) * n > max_pairs / 20] = -np.inf
    gain[:, lags > longest_lag] = -np.inf
    gain[:, :, radii > reach] = -np.inf
    k, lag, radius = np.unravel_index(np.argmax(gain), gain.shape)
    if gain[k, lag, radius] > _CLEAR_GAIN:
        return Scales(float(lags[lag]), float(radii[radius]), _BRANCHING[k])
    spacing = n ** (-1 / 3) / 2
    return Scales(
        min(setting.end * spacing, longest_lag / 16),
        min(float(np.sqrt(field.window_area)) * spacing, reach / 2),
        _BRANCHING[0],
    )


@compiled_in_place
def _count_earlier(
    t: Array, xy: Array, children: Array, lags: Array, diameter: float, counts: Array
) -> None:
    """Count each child's earlier events, by the least lag and the least radius that hold them."""
    for row in range(len(children)):
        i = children[row]
        lag = 0
        for j in range(i):
            if t[j] == t[i]:
                break
            while lag + 1 < _LAGS and t[i] - t[j] <= lags[lag + 1]:
                lag += 1
            share = ((xy[i, 0] - xy[j, 0]) ** 2 + (xy[i, 1] - xy[j, 1]) ** 2) * diameter**-2.0
            exponent = int(np.float64(share).view(np.int64)) >> 52
            counts[row, lag, min(max((1022 - exponent) >> 1, 0), _RADII - 1)] += 1
