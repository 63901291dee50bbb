"""A simulated study with a known answer, for trying the library out."""

from typing import Any, NamedTuple

from geopandas import GeoDataFrame

from geocausal.datasets import oklahoma_counties
from geocausal.study.geometry.cells import cells_from_polygons
from geocausal.study.simulation import simulate

__all__ = ["DemoStudy", "demo_study"]

_PERIOD = {"start": "2020-10-01", "treatment_time": "2021-01-01", "end": "2022-01-01"}
# Children land about 25 km from their parent, and a county is about 50 km across, so cascades
# often cross a border. Treatment leaves the background alone, and makes cascades die out sooner.
_TRUTH = {
    "mu_0": 3.0,
    "mu_1": 3.0,
    "K_00": 0.75,
    "K_11": 0.25,
    "alpha_0": 0.00125,
    "alpha_1": 0.00125,
    "beta_0": 2.0,
    "beta_1": 2.0,
}


class DemoStudy(NamedTuple):
    """A simulated study. Fit it with ``events.ppcausal.fit(cells, **arguments)``.

    Attributes
    ----------
    events : GeoDataFrame
        Simulated points, with ``time`` and the ``true_label`` that real data would not have.
    cells : GeoDataFrame
        Oklahoma's real counties, by name, with an invented ``treated``.
    arguments : dict
        The period, as arguments of ``fit``.
    params : dict
        The true parameters of the `Hawkes` model. ``fixed=params`` gives the true effects.
    """

    events: GeoDataFrame
    cells: GeoDataFrame
    arguments: dict[str, Any]
    params: dict[str, float]


def demo_study(*, seed: int | None = 0) -> DemoStudy:
    """Simulate about 3,500 events under an invented policy in Oklahoma's counties.

    Every other county, in alphabetical order, is treated for a year. An event has on average
    0.75 children without the policy, and 0.25 with it. Children keep their parent's label when
    they cross a border, so labelling each event by its county understates the effect.

    Parameters
    ----------
    seed : int, default 0
        The same seed gives the same events.

    Returns
    -------
    DemoStudy
    """
    counties = oklahoma_counties()[["NAME", "geometry"]]
    cells = cells_from_polygons(counties, id="NAME").sort_index()
    cells["treated"] = [position % 2 == 1 for position in range(len(cells))]
    arguments: dict[str, Any] = dict(_PERIOD)
    events = simulate(cells, params=_TRUTH, seed=seed, **arguments)
    events = events[["time", "label", "geometry"]].rename(columns={"label": "true_label"})
    return DemoStudy(events, cells, arguments, dict(_TRUTH))
