"""Fixtures for the whole suite."""

import os

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Idle threads would spin on the other core.

import pytest
from hypothesis import settings

import geocausal

from studies import OKLAHOMA, PERIOD, SHARED, SMALL, UNIFORM, grid, oklahoma_frames

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the reference data in ../shared are absent")
    return SHARED


@pytest.fixture(scope="session")
def small_cells():
    """A 4 x 4 grid of side 40 with no CRS, half of it treated."""
    return grid(4)


@pytest.fixture(scope="session")
def small_events(small_cells):
    """About 1,000 simulated Hawkes events."""
    return geocausal.simulate(small_cells, params=SMALL, **PERIOD, seed=0)


@pytest.fixture(scope="session")
def small_fit(small_events, small_cells):
    """The uniform model, which is the true one."""
    return small_events.ppcausal.fit(small_cells, **PERIOD, **UNIFORM)


@pytest.fixture(scope="session")
def default_fit(small_events, small_cells):
    """The same events with the flexible background and robust intervals."""
    return small_events.ppcausal.fit(small_cells, **PERIOD)


@pytest.fixture(scope="session")
def oklahoma(shared):
    """The real events and the counties."""
    return oklahoma_frames()


@pytest.fixture(scope="session")
def oklahoma_fit(oklahoma):
    events, cells = oklahoma
    return events.ppcausal.fit(cells, **OKLAHOMA)
