"""The estimators, by the name of their method."""

from typing import Literal, NamedTuple

from geocausal.core.estimation.discrepancy.search import discrepancy
from geocausal.core.estimation.estimator import Estimator, Optimum, Options, Round
from geocausal.core.estimation.hard import hard
from geocausal.core.estimation.labelled import naive, oracle
from geocausal.core.estimation.sem import sem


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
    #: If not, the treated process is given the control's children, which looks like a change.
    sees_carry_over: bool = True


METHODS = {
    "sem": Method(sem),
    "naive": Method(naive, sees_carry_over=False),
    "oracle": Method(oracle, labels="required"),
    "discrepancy": Method(discrepancy, maximises=False),
    "hard": Method(hard, maximises=False, online=True, labels="optional"),
}

__all__ = ["METHODS", "Method", "Optimum", "Options", "Round"]
