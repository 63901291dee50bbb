"""The cluster jackknife: a covariance of the estimates that allows for misfit within clusters.

A cluster is a cell, or a group of neighbouring cells. The log-likelihood is a sum over the
clusters, and `cluster_sums` computes the score ``S_c`` and the information ``I_c`` of each. Let I
be the whole information, with the priors'. One Newton step gives the change in the estimate when
cluster c is left out, up to its sign. With G clusters,

    d_c = (I − I_c)⁻¹ S_c,      V_jackknife = (1 − 1/G) Σ_c d_c d_cᵀ.

This is the sandwich estimator with a correction for leverage, which is known as CR3. It assumes
that the clusters are independent, and it does not cover bias. We depart from it in three ways.

- The scores are first centred, because at a posterior mode they do not sum to zero.
- ``d_c`` is computed as ``I⁻¹`` times a score that is corrected for leverage. That inverse is the
  fit's own. The leverages come from the sum of the ``I_c``, which approximates I, and are capped.
- Errors that no cluster shows, such as that of imputed times, are added to the result.

`drift` then averages it with a working model, in which the jackknife has the weight ω:

    V = ω · V_jackknife + (1 − ω) · V_model + the variance that the working model gives the drift.

If the effect differs by group, each group's effect is given the variance that this formula yields
for its own clusters. A group of one cell then rests on the working model alone. The same is done
for each kind of event.

V is never formed, because it covers the random effects too, and they are many. It is kept as rows
whose outer products sum to it, apart from the share ``1 − ω`` of ``V_model``: see `Replicates`.

References
----------
MacKinnon, Nielsen and Webb (2023). Fast and reliable jackknife and bootstrap methods for
cluster-robust inference. Journal of Applied Econometrics 38, 671-694.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from geocausal.core.background.layout import Layout
from geocausal.core.data.catalogue import Catalogue, Setting
from geocausal.core.inference.cluster_sums import FEWEST_CLUSTERS, ClusterSums
from geocausal.core.inference.drift import Changes, Moderation, moderation
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.evaluation import Evaluation, Profile
from geocausal.core.models import landing
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta

#: A cluster is counted, in what the user is told, from this many background events on.
_LEAST_EVENTS = 3.0
#: The cap on a cluster's leverages. At 1, it alone decides a parameter, and its step is infinite.
#: With few events the leverages are noisy, and the working model then has the larger weight anyway.
MOST_LEVERAGE = 0.5


class Replicates(NamedTuple):
    """A covariance ``Σ_r d_r d_rᵀ + model_share · V_model``, with one row for each ``d_r``."""

    #: The part of each row that is in the free parameters.
    parameters: Array
    #: The part that is in the random effects. It has no columns if there are none. It is kept by
    #: column, since SciPy would otherwise copy it for each product with a sparse gradient.
    random_effects: Array
    #: The degrees of freedom of the covariance.
    df: float
    model_share: float = 0.0
    #: The part that is in the coefficients of the mean weight, if the events have weights.
    weights: Array | None = None


class Robust(NamedTuple):
    """What robust intervals are made from."""

    #: The numbers of treated and of untreated clusters that have at least three background events.
    treated: int
    untreated: int
    #: A new fit has one set, or none if it has too few clusters. A fit that was saved by an
    #: earlier release may have two, and its intervals cover those of both.
    replicate_sets: tuple[Replicates, ...]


def robust(
    likelihood: Likelihood,
    theta: Theta,
    labellings: Array,
    evaluation: Evaluation,
    covariances: tuple[Array, Array],
    rng: np.random.Generator,
    moderate: Callable[[Changes, float, float], Moderation] = moderation,
    most_leverage: float = MOST_LEVERAGE,
) -> Robust:
    """Jackknife the clusters.

    ``labellings`` are draws of the events' hidden labels, one in each column, over which the scores
    are averaged. ``evaluation`` is the likelihood at θ under those draws, with its terms by event.

    ``covariances`` has two parts. The first is the inverse of the information. The second is any
    error that no cluster shows, such as that of imputed times, or of parameters that were held at
    their estimates from before treatment.
    """
    inverse_information, extra_covariance = covariances
    sums = ClusterSums(likelihood, theta, evaluation)
    changes, events = sums.changes()
    has_events = events >= _LEAST_EVENTS
    n_treated = int(np.count_nonzero(has_events & changes.treated))
    n_untreated = int(np.count_nonzero(has_events & ~changes.treated))
    n_clusters = len(np.unique(sums.of_event[likelihood.catalogue.first_scored :]))
    if n_clusters < FEWEST_CLUSTERS or not (theta.free or theta.random_effects):
        return Robust(n_treated, n_untreated, ())

    scores = sums.scores(labellings, rng)
    informations, prior_precision = sums.informations()
    scores = _corrected_for_leverage(scores, informations, prior_precision, most_leverage)
    scores = scores * np.sqrt(1 - 1 / n_clusters)
    steps, random_steps = _newton_steps(scores, inverse_information, evaluation.profile)
    extra, random_extra = _as_rows(extra_covariance, evaluation.profile)

    setting = likelihood.catalogue.setting
    effect = _effect_contrast(theta)
    if setting.kinds is not None:
        by_kind, shares = _kind_contrasts(likelihood.catalogue, theta)
        effect = shares @ by_kind

    def variances(cells: Array) -> tuple[float, float]:
        """Return ``V_jackknife`` and ``V_model`` of the log of the effect in some cells."""
        if setting.groups is None or (profile := evaluation.profile) is None:
            return np.sum((steps @ effect) ** 2), effect @ inverse_information @ effect
        contrast = sums.effect_contrast(cells)
        slopes = effect + contrast @ profile.follows
        model = slopes @ inverse_information @ slopes + contrast @ (profile.covariance @ contrast)
        return np.sum((steps @ effect + random_steps @ contrast) ** 2), model

    moderated = moderate(changes, *variances(setting.treated))
    # The drift is one more row, in the treated rate alone, unless there are groups.
    drift = np.sqrt([[moderated.drift]])
    random_drift = np.zeros((1, random_steps.shape[1]))
    if setting.groups is not None and theta.random_effects is not None:
        layout = theta.random_effects.layout
        rows = _drift_by_group(setting, layout, sums, changes, moderated, variances)
        drift = rows[:, :1]
        random_drift = np.zeros((len(rows), len(layout)))
        random_drift[:, layout.terms["waves"]] = rows[:, 1:]
    drift = drift * np.isin(theta.names, landing.TREATED_RATES)
    if setting.kinds is not None:
        lacking = [
            _lacking(
                sums.changes(setting.schedule.layer == k)[0],
                moderated,
                np.sum((steps @ contrast) ** 2),
                contrast @ inverse_information @ contrast,
            )
            for k, contrast in enumerate(by_kind)
        ]
        # Each row of the inverse moves one kind's effect, and leaves the others' as they are.
        moves = np.linalg.pinv(by_kind * (np.array(theta.names) != "mu_0")).T
        drift = _drift_by_kind(np.array(lacking), shares, moderated.drift) @ moves
        random_drift = np.zeros((len(drift), random_steps.shape[1]))

    scale = np.sqrt(moderated.weight)
    random_steps *= scale
    in_random_effects = np.vstack([random_steps, scale * random_extra, random_drift])
    replicates = Replicates(
        parameters=np.vstack([scale * steps, scale * extra, drift]),
        random_effects=np.asfortranarray(in_random_effects),
        df=moderated.df,
        model_share=1 - moderated.weight,
    )
    return Robust(n_treated, n_untreated, (replicates,))


def _drift_by_group(
    setting: Setting,
    layout: Layout,
    sums: ClusterSums,
    changes: Changes,
    overall: Moderation,
    variances: Callable[[Array], tuple[float, float]],
) -> Array:
    """Return the rows that bring each group's variance, and then the whole effect's, up to its V.

    Their columns are the treated rate, and then the term "waves".
    """
    assert setting.groups is not None and changes.cohort is not None
    group = setting.groups.group
    has_comparison = setting.schedule.varies_within(group)
    covariates = np.column_stack([np.ones(len(group)), layout.waves])

    means = []
    lacking = []
    for k in np.unique(group[setting.treated]):
        cells = setting.treated & (group == k)
        rows = changes.cohort // 2 == k
        if not has_comparison[cells].any():
            rows |= ~changes.treated
        lacking.append(_lacking(changes.comparing(rows), overall, *variances(cells)))
        means.append(covariates[cells].mean(axis=0))
    # Each row of the inverse moves one group's effect, and leaves the others' as they are.
    by_group = np.sqrt(lacking)[:, None] * np.linalg.pinv(np.array(means), 1e-9).T

    in_waves = sums.effect_contrast(setting.treated)[layout.terms["waves"]]
    given = np.sum((by_group @ np.append(1.0, in_waves)) ** 2)
    common = np.sqrt(max(overall.drift - given, 0.0)) * np.eye(1, covariates.shape[1])
    return np.vstack([by_group, common])


def _lacking(changes: Changes, overall: Moderation, jackknife: float, model: float) -> float:
    """Return the variance that a part of the effect lacks of its own V, before any drift."""
    own = moderation(changes, jackknife, model)
    # All intervals use the overall degrees of freedom, so the variance makes up for fewer.
    own_t, overall_t = scipy.special.stdtrit([own.df, overall.df], 0.975)
    needed = own.variance(jackknife, model) * (own_t / overall_t) ** 2
    return max(needed - overall._replace(drift=0.0).variance(jackknife, model), 0.0)


def _kind_contrasts(catalogue: Catalogue, theta: Theta) -> tuple[Array, Array]:
    """Return `_effect_contrast` for each kind, and its share of the treated cells' events."""
    kinds = catalogue.setting.kinds
    assert kinds is not None and catalogue.kind is not None
    contrasts = np.tile(_effect_contrast(theta), (len(kinds.names), 1))
    for name, k in kinds.effects.items():
        contrasts[k] += np.array(theta.names) == name
    in_treated_cells = catalogue.size * catalogue.setting.treated[catalogue.cell]
    events = np.bincount(catalogue.kind, in_treated_cells, len(contrasts)) + kinds.shares
    return contrasts, events / events.sum()


def _drift_by_kind(lacking: Array, shares: Array, overall: float) -> Array:
    """Return rows that give each kind the variance that it lacks, and the whole effect its drift.

    The kinds' drifts get whatever correlation the whole needs. If even 1 is too little, the rest is
    common to them all.
    """
    deviations = np.sqrt(lacking)
    if_independent = np.sum((shares * deviations) ** 2)
    if_alike = (shares @ deviations) ** 2
    correlation = np.clip((overall - if_independent) / max(if_alike - if_independent, 1e-300), 0, 1)
    common = np.full(len(shares), np.sqrt(max(overall - if_alike, 0.0)))
    independent = np.diag(np.sqrt(1 - correlation) * deviations)
    return np.vstack([independent, np.sqrt(correlation) * deviations, common])


def _effect_contrast(theta: Theta) -> Array:
    """Return the combination of the free parameters that is the log of the effect on the rate."""
    names = np.array(theta.names, str)
    contrast = np.isin(names, landing.TREATED_RATES).astype(float)
    if "mu_1" in names:
        contrast[names == "mu_0"] = -1.0
    if not contrast.any():  # Every cell has a dose throughout, or the rates are fixed.
        contrast[names == "dose"] = 1.0
    return contrast


def _corrected_for_leverage(
    scores: Array, informations: Array, prior_precision: Array, most_leverage: float
) -> Array:
    """Return ``I (I − I_c)⁻¹ S_c`` for each cluster, so that ``I⁻¹`` times it is ``d_c``.

    The work is done in coordinates in which I is the identity. The eigenvalues of ``I_c`` are then
    the cluster's leverages h, and the score along each eigenvector is divided by ``1 − h``.
    """
    root = np.linalg.cholesky(informations.sum(axis=0) + prior_precision)
    whitening = np.linalg.inv(root)
    informations = whitening @ informations @ whitening.T
    scores = scores @ whitening.T

    # At a posterior mode the scores sum to the gradient of the penalty, and not to zero. No cluster
    # caused that sum, so each gives up a part of it, in proportion to its information.
    scores = scores - informations @ scores.sum(axis=0)

    leverages, vectors = np.linalg.eigh(informations)
    along_vectors = np.einsum("cab,ca->cb", vectors, scores)
    along_vectors = along_vectors / (1 - np.clip(leverages, 0, most_leverage))
    return np.einsum("cab,cb->ca", vectors, along_vectors) @ root.T


def _newton_steps(
    scores: Array, inverse_information: Array, profile: Profile | None
) -> tuple[Array, Array]:
    """Multiply the scores by ``I⁻¹``. Return the steps in the parameters, and in the effects.

    The inverse is taken by blocks, as in `geocausal.core.likelihood.profile`. There ``follows`` is
    the slope of the random effects' mode in the parameters.
    """
    scores, random_scores = np.split(scores, [len(inverse_information)], axis=1)
    if profile is None:
        return scores @ inverse_information, random_scores
    # Dropping a cluster also drops its cells' own effects, so those get no score.
    shared = random_scores.shape[1]
    steps = (scores + random_scores @ profile.follows[:shared]) @ inverse_information
    with_shared = profile.covariance @ np.eye(len(profile.step), shared)
    random_steps = np.hstack([profile.follows, with_shared]) @ np.hstack([steps, random_scores]).T
    return steps, random_steps.T


def _as_rows(covariance: Array, profile: Profile | None) -> tuple[Array, Array]:
    """Return rows whose outer products sum to a covariance, and how the effects follow each."""
    values, vectors = np.linalg.eigh(covariance)
    rows = (vectors * np.sqrt(values.clip(0))).T[values > 1e-12]
    if profile is None:
        return rows, rows[:, :0]
    return rows, rows @ profile.follows.T
