"""Causal effects of area policies on events that trigger further events.

Importing the package gives GeoDataFrames the accessor ``ppcausal``.
"""

from geocausal import accessor, datasets
from geocausal.core.models import ETAS, Hawkes, Poisson
from geocausal.errors import (
    BudgetError,
    ConvergenceWarning,
    FileError,
    GeocausalError,
    GeocausalWarning,
    InputError,
)
from geocausal.files.reading import read_events
from geocausal.results.estimate import Estimate
from geocausal.results.fit import Fit
from geocausal.results.planning import bernoulli_allocations, fixed_count_allocations
from geocausal.study.background import KDE, LogLinear
from geocausal.study.cells import cells_from_grid, cells_from_polygons, cells_from_voronoi
from geocausal.study.simulation import simulate

__version__ = "0.1.0"
