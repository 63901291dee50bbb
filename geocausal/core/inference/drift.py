"""Drift: the change in a place's log rate that neither the policy nor the model explains.

Every robust interval and test compares the treated clusters of cells with the untreated ones, and
so has a variance that comes of their drift. It is estimated in two ways, which are then averaged.

**A working model.** Cluster c has a score ``U_c`` and an information ``I_c``, so that ``U_c / I_c``
estimates its drift. By chance alone that has the variance ``φ / I_c``. The dispersion φ is 1 for
Poisson counts. If each event counts by its probability p of being a background event, φ is
``Σ p² / Σ p``. The drift itself is a Matérn field, in which clusters at a distance d have the
covariance

    Σ = τ² · ((1 − s) · 1{d = 0} + s · (1 + d / r) · exp(−d / r)).

We take the posterior of τ, the spatial share s and the range r on a grid. The likelihood is the
restricted one, in which each cohort has a free mean, so the policy's effect plays no part.
Let ``w_c`` be the cluster's share of its side's information, with a minus sign if it is untreated.
Drift then adds ``wᵀΣw`` to the variance of the comparison. We take the posterior mean of one over
that whole variance, which is the scale that Student's t needs. The added variance has a part
``D = τ² Σ_c w_c²``, and a part N that neighbours share. N is large for a compact zone, and may be
negative if the treated clusters lie among the others.
With blocks, each has a free mean too, and w compares the two sides within each block. A lot makes
the treated clusters no nearer to each other than to the rest, so s and N are then zero.

**The jackknife** needs no model, and so guards against heavy tails. But it is noisy when few
clusters carry the comparison, and it cannot see N. The two are averaged as Smyth averages the
variances of genes:

    V = ω · V_jackknife + (1 − ω) · (V_model + D) + N,      ω = ν / (ν + ν₀).

``V_model`` is the variance if nothing drifts. An interval uses Student's t with ν + ν₀ degrees of
freedom, both by Satterthwaite's rule.

- A cluster adds ``v_c = w_c² (φ / I_c + τ²)`` to the variance. With ``v_g`` their sum on a side,
  ``ν_g = v_g² / Σ v_c² − 1`` and ``ν = (Σ_g v_g)² / Σ_g (v_g² / ν_g)``. So ν is 0 if one cluster
  is treated, and the working model then decides alone.
- Chance has a known variance, and we give the rest 4 degrees of freedom. So ``ν₀ = 4 / x²``, where
  x is the share of the variance that is not chance. It is the working model's share, unless the
  jackknife's lower 95% confidence limit shows a larger one.

References
----------
Patterson and Thompson (1971). Recovery of inter-block information when block sizes are unequal.
Biometrika 58, 545-554.

Satterthwaite (1946). An approximate distribution of estimates of variance components. Biometrics
Bulletin 2, 110-114.

Smyth (2004). Linear models and empirical Bayes methods for assessing differential expression in
microarray experiments. Statistical Applications in Genetics and Molecular Biology 3, article 3.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy

from geocausal.core.likelihood.laplace import SPREAD_OF_LOG_SD, TYPICAL_SD
from geocausal.core.numerics.grouping import groups_by_place
from geocausal.core.runtime import Array

#: The degrees of freedom of the working model's estimate of the drift.
WORKING_DF = 4.0
#: The grid of τ, of s, and of r as a share of the root mean square distance between clusters.
_TAUS = np.geomspace(0.01, 3.0, 30)
_SPATIAL_SHARES = (0.0, 0.5, 0.95)
_RANGES = (0.05, 0.15, 0.45)
#: The algebra of the field is dense, so a side with more clusters is gathered into so many groups.
_MOST_PER_SIDE = 128
#: Information below this is rounding error.
NEGLIGIBLE = 1e-9


class Changes(NamedTuple):
    """What each cluster shows of its drift. A cluster that lies on both sides has two rows."""

    score: Array
    information: Array
    treated: Array
    place: Array
    dispersion: float = 1.0
    #: Rows of one cohort share the policy's effect. By default, each side is one cohort.
    cohort: Array | None = None
    #: Rows of one block share a change, and are compared with each other alone.
    block: Array | None = None
    #: w, if it is not each row's share of its side.
    weights: Array | None = None
    by_lot: bool = False

    @classmethod
    def of_counts(
        cls, seen: Array, expected: Array, treated: Array, place: Array, dispersion: float = 1.0
    ) -> "Changes":
        """Take tables with a column for before the start, and one for after it.

        Given a row's total n, its later count y is binomial, with the share π that is expected. So
        ``U = y − n π`` and ``I = n π (1 − π)``. With no earlier period, y is compared as it stands.
        """
        if not expected[:, 0].any():
            return cls(seen[:, 1] - expected[:, 1], expected[:, 1], treated, place, dispersion)
        total = seen.sum(axis=1)
        later_share = expected[:, 1] / np.maximum(expected.sum(axis=1), 1e-300)
        score = seen[:, 1] - total * later_share
        information = total * later_share * (1 - later_share)
        return cls(score, information, treated, place, dispersion)

    def take(self, rows: Array) -> "Changes":
        """Select rows."""
        by_row = {name: v for name, v in self._asdict().items() if isinstance(v, np.ndarray)}
        selected: dict[str, Any] = {name: values[rows] for name, values in by_row.items()}
        return self._replace(**selected)

    def comparing(self, rows: Array) -> "Changes":
        """Give weight to some rows alone. The others still show how large drift is."""
        informative = rows & (self.information > NEGLIGIBLE)
        weights = np.zeros(len(rows))
        if informative.any():
            weights[informative] = _weights(self.take(informative))
        return self._replace(weights=weights)


class Moderation(NamedTuple):
    """How a jackknife is combined with the working model."""

    #: The jackknife's weight ω, and the degrees of freedom of the result.
    weight: float
    df: float
    #: ``(1 − ω) D + N``, or zero if that is negative.
    drift: float

    def variance(self, jackknife: float, model: float) -> float:
        """Return V, given ``V_jackknife`` and ``V_model``."""
        return self.weight * jackknife + (1 - self.weight) * model + self.drift


class FieldVariance(NamedTuple):
    """What the working model estimates."""

    tau_squared: float
    #: D and N.
    own: float
    shared: float


def moderation(changes: Changes, jackknife: float, model: float) -> Moderation:
    """Weigh the jackknife against the working model, given ``V_jackknife`` and ``V_model``."""
    informative = changes.information > NEGLIGIBLE
    if not informative.any() or not _weights(changes.take(informative)).any():
        return Moderation(0.0, WORKING_DF, 0.0)
    changes = changes.take(informative)
    field = field_variance(changes)

    df = jackknife_df(changes, field.tau_squared)
    lower_limit = jackknife * df / scipy.special.chdtri(max(df, 1.0), 0.025)
    beyond_chance = max(field.own, lower_limit - model)
    working_df = WORKING_DF * (1 + model / beyond_chance) ** 2
    weight = df / (df + working_df)
    drift = max((1 - weight) * field.own + field.shared, 0.0)
    return Moderation(float(weight), float(df + working_df), float(drift))


def field_variance(changes: Changes) -> FieldVariance:
    """Return the variance that the Gaussian field adds to the comparison of the two sides."""
    changes = _gathered(changes)
    weights = _weights(changes)
    distance = scipy.spatial.distance_matrix(changes.place, changes.place)
    extent = np.sqrt(np.mean(distance**2)) or 1.0

    log_likelihoods = []
    unit_variances = []
    has_neighbours = distance.any() and not changes.by_lot  # Without a map, all places are one.
    for share, reach in product(_SPATIAL_SHARES, _RANGES) if has_neighbours else [(0.0, 1.0)]:
        scaled = distance / (reach * extent)
        nearness = (1 + scaled) * np.exp(-scaled)
        correlation = (1 - share) * np.eye(len(weights)) + share * nearness
        log_likelihoods.append(_restricted_log_likelihood(changes, correlation))
        unit_variances.append(weights @ correlation @ weights)

    # τ has the same prior as the standard deviations of the background's random effects.
    log_prior = -((np.log(_TAUS / TYPICAL_SD) / SPREAD_OF_LOG_SD) ** 2) / 2
    posterior = scipy.special.softmax(np.array(log_likelihoods) + log_prior)
    chance = changes.dispersion * np.sum(weights**2 / changes.information)

    def typical(drift: Array) -> float:
        """Return the drift at the harmonic mean of the whole variance, which is the scale of t."""
        return float(1 / np.sum(posterior / (chance + drift)) - chance)

    own = typical(_TAUS**2 * (weights @ weights))
    whole = typical(np.outer(unit_variances, _TAUS**2))
    return FieldVariance(own / float(weights @ weights), own, whole - own)


def jackknife_df(changes: Changes, tau_squared: float) -> float:
    """Return ν."""
    weights = _weights(changes)
    variances = weights**2 * (changes.dispersion / changes.information + tau_squared)
    counted = weights != 0
    denominator = 0.0
    for side in np.unique(changes.treated[counted]):
        own = variances[changes.treated == side]
        side_df = own.sum() ** 2 / (own @ own) - 1
        denominator += own.sum() ** 2 / max(side_df, 1e-12)
    df = float(variances.sum() ** 2 / denominator)
    if changes.block is None:
        return df
    # The blocks' means use up their share. In pairs, that is half.
    blocks = len(np.unique(changes.block[counted]))
    return df * max(1 - (blocks - 1) / max(int(counted.sum()) - 2, 1), 0.0)


def dispersion_of(p_background: Array) -> float:
    """Return φ for counts in which each event counts by its probability of being background."""
    return float(p_background @ p_background / max(p_background.sum(), 1e-300))


def places_of(row: Array, points: Array, rows: int) -> Array:
    """Return the mean of the points that belong to each row."""
    totals = np.column_stack([np.bincount(row, axis, rows) for axis in points.T])
    return totals / np.maximum(np.bincount(row, minlength=rows), 1)[:, None]


def _weights(changes: Changes) -> Array:
    """Return w. A block counts by the precision of the comparison within it."""
    if changes.weights is not None:
        return changes.weights
    information = changes.information
    side = changes.treated.astype(int)
    shares = information / np.bincount(side, information)[side]
    if (block := changes.block) is not None:
        totals = np.bincount(2 * block + side, information, 2 * block.max() + 2).reshape(-1, 2)
        precision = totals.prod(axis=1) / np.maximum(totals.sum(axis=1), NEGLIGIBLE)
        if precision.any():
            shares = information / totals[block, side] * precision[block] / precision.sum()
    return np.where(changes.treated, shares, -shares)


def _restricted_log_likelihood(changes: Changes, correlation: Array) -> Array:
    """Return the log-likelihood of the changes at each τ, with each cohort's mean left free."""
    # Each drift is divided by its standard error, so that chance has a variance of 1.
    precision_root = np.sqrt(changes.information / changes.dispersion)
    standardised = changes.score / changes.information * precision_root
    cohort = changes.treated if changes.cohort is None else changes.cohort
    means = cohort == np.unique(cohort)[:, None]
    if changes.block is not None:
        means = np.vstack([means, changes.block == np.unique(changes.block)[:, None]])
    contrasts = scipy.linalg.null_space(means * precision_root)

    scaled = contrasts * precision_root[:, None]
    eigenvalues, vectors = np.linalg.eigh(scaled.T @ correlation @ scaled)
    residuals = standardised @ contrasts @ vectors
    variances = 1 + np.outer(_TAUS**2, eigenvalues.clip(0))
    return -np.sum(np.log(variances) + residuals**2 / variances, axis=1) / 2


def _gathered(changes: Changes) -> Changes:
    """Add up neighbouring rows, on each side that has too many."""
    if np.bincount(changes.treated).max() <= _MOST_PER_SIDE:
        return changes
    group = np.empty(len(changes.treated), np.int64)
    for side in (False, True):
        rows = changes.treated == side
        own = np.arange(np.count_nonzero(rows))
        if len(own) > _MOST_PER_SIDE:
            own = groups_by_place(changes.place[rows], changes.information[rows], _MOST_PER_SIDE)
        group[rows] = 2 * own + side
    kept, group = np.unique(group, return_inverse=True)
    is_plain = changes.block is None and changes.weights is None
    return Changes(
        np.bincount(group, changes.score),
        np.bincount(group, changes.information),
        kept % 2 == 1,
        places_of(group, changes.place, len(kept)),
        changes.dispersion,
        weights=None if is_plain else np.bincount(group, _weights(changes)),
        by_lot=changes.by_lot,
    )
