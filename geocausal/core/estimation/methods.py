"""The estimators, by the name of their method."""

from typing import Literal, NamedTuple

from geocausal.core.estimation.estimator import Estimator, Optimum, Options, Round
from geocausal.core.estimation.heuristics.discrepancy.search import discrepancy
from geocausal.core.estimation.heuristics.hard import hard
from geocausal.core.estimation.labelled import naive, of_counts, oracle, without_labels
from geocausal.core.estimation.sem import sem
from geocausal.core.estimation.spec import Spec
from geocausal.errors import InputError
from geocausal.messages import Message, argument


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


__all__ = ["METHODS", "OF_COUNTS", "Method", "Optimum", "Options", "Round", "method_of"]
