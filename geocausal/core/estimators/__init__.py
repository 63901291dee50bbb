"""The estimators, by the name of their method. Each is a function of the type `Estimator`."""

from geocausal.core.estimators.base import Estimator, Optimum, Options, Round
from geocausal.core.estimators.discrepancy import discrepancy
from geocausal.core.estimators.hard import hard
from geocausal.core.estimators.labelled import naive, oracle
from geocausal.core.estimators.sem import sem

ESTIMATORS: dict[str, Estimator] = {
    "sem": sem,
    "naive": naive,
    "oracle": oracle,
    "discrepancy": discrepancy,
    "hard": hard,
}

__all__ = ["ESTIMATORS", "Estimator", "Optimum", "Options", "Round"]
