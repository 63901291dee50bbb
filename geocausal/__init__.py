"""Causal effects of area policies on events that trigger further events.

Importing the package gives GeoDataFrames the accessor ``ppcausal``.
"""

from geocausal import accessor as accessor
from geocausal import datasets
from geocausal.core.estimation.priors import Priors
from geocausal.core.inference.estimate import Estimate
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
from geocausal.files.reading.tables import dose_from_sites, join_table, read_doses
from geocausal.fit import Fit, effects_table, forest_plot, load
from geocausal.results.allocations import bernoulli_allocations, fixed_count_allocations
from geocausal.results.bootstrap import Bootstrap
from geocausal.results.replicates import run_replicates
from geocausal.study.backgrounds import KDE, Flexible, LogLinear, Uniform
from geocausal.study.geometry.cells import cells_from_grid, cells_from_polygons, cells_from_voronoi
from geocausal.study.simulation import simulate
from geocausal.study.sites import cells_from_sites
from geocausal.version import __version__ as __version__

__all__ = [
    "ETAS",
    "KDE",
    "Bootstrap",
    "BudgetError",
    "ConvergenceWarning",
    "Estimate",
    "FileError",
    "Fit",
    "Flexible",
    "GeocausalError",
    "GeocausalWarning",
    "Hawkes",
    "InputError",
    "LogLinear",
    "Poisson",
    "Priors",
    "Uniform",
    "bernoulli_allocations",
    "cells_from_grid",
    "cells_from_polygons",
    "cells_from_sites",
    "cells_from_voronoi",
    "datasets",
    "dose_from_sites",
    "effects_table",
    "fixed_count_allocations",
    "forest_plot",
    "join_table",
    "load",
    "read_doses",
    "read_events",
    "run_replicates",
    "simulate",
]
