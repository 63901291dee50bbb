"""The estimators by name, and those that take the labels as known."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from geocausal.core.estimation.discrepancy import discrepancy
from geocausal.core.estimation.hard import hard
from geocausal.core.estimation.newton import maximise
from geocausal.core.estimation.sem import sem
from geocausal.core.estimation.spec import Estimator, Options, Spec
from geocausal.core.inference.solution import Optimum, Round
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta
from geocausal.errors import InputError
from geocausal.messages import Message, argument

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


class Method(NamedTuple):
    """An estimator, and how it must be run."""

    estimate: Estimator
    #: Whether it finds the maximum of a likelihood. If so, its start does not matter, and a
    #: rough run can prepare for the real one.
    maximises: bool = True
    #: Whether it must never look ahead in time.
    online: bool = False
    #: Its use of the true labels.
    labels: Literal["unused", "optional", "required"] = "unused"
    #: Whether it can tell the baseline productivity from the effect. The naive method cannot: it
    #: gives the treated process the control's children, which looks like a change.
    fits_baseline: bool = True


METHODS = {
    "sem": Method(sem),
    "naive": Method(naive, fits_baseline=False),
    "oracle": Method(oracle, labels="required"),
    "discrepancy": Method(discrepancy, maximises=False, fits_baseline=False),
    "hard": Method(hard, maximises=False, online=True, labels="optional", fits_baseline=False),
}
OF_COUNTS = Method(of_counts)


def method_of(spec: Spec) -> Method:
    """Return the estimator that a specification calls for."""
    if spec.model.mechanism.has_labels:
        return METHODS[spec.method]
    if spec.method != "sem":
        raise InputError(
            Message(
                "{} works on the events' labels, and under {triggering='thinned'} events have "
                "none: the likelihood is maximised directly. Drop {method=}, or use "
                "{triggering='separate'}.",
                argument("method", spec.method),
            )
        )
    return Method(without_labels)
