"""Estimators that take the labels as known."""

from dataclasses import replace

import numpy as np

from geocausal.core.estimation.estimator import Optimum, Options, Round
from geocausal.core.estimation.newton import maximise
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta

#: The options of the default method, which have no work where no label is hidden.
_IDLE_TUNING = dict.fromkeys(("mc_error", "max_rounds", "max_sweeps"))


def naive(likelihood: Likelihood, theta: Theta, options: Options) -> Optimum:
    """Give each event the status of its cell, as if nothing spilled over."""
    options.tuned("naive")
    return fit_labels(likelihood, theta, likelihood.catalogue.status, options)


def oracle(likelihood: Likelihood, theta: Theta, options: Options) -> Optimum:
    """Use the true labels."""
    options.tuned("oracle")
    assert options.labels is not None
    return fit_labels(likelihood, theta, options.labels, options)


def of_counts(likelihood: Likelihood, theta: Theta, options: Options) -> Optimum:
    """Fit a table of counts. Nothing moves there, so every event has its cell's status."""
    options.tuned("sem", **_IDLE_TUNING)
    return fit_labels(likelihood, theta, likelihood.catalogue.status, options)


def without_labels(likelihood: Likelihood, theta: Theta, options: Options) -> Optimum:
    """Maximise the likelihood of a thinned model, in which all events are of one kind.

    An event is then called treated if it fell in a cell that was under treatment.
    """
    options.tuned("sem", **_IDLE_TUNING)
    status = likelihood.catalogue.status
    optimum = fit_labels(likelihood, theta, np.zeros_like(status), options)
    return replace(optimum, p_treated=status.astype(float))


def fit_labels(likelihood: Likelihood, theta: Theta, labels: Array, options: Options) -> Optimum:
    """Maximise the complete-data likelihood of one labelling."""
    tolerance = 0.5 if options.rough else 1e-5
    maximum = maximise(likelihood, theta, labels, tolerance=tolerance, progress=options.progress)
    return Optimum(
        maximum.theta,
        maximum.information,
        labels.astype(float),
        likelihood.weights(maximum.theta).p_background(labels),
        labels,
        "" if maximum.converged else "the likelihood was still rising at the last Newton step",
        [Round(at.values, value) for at, value in maximum.path],
    )
