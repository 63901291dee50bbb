"""Doses from the amounts at sites."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from geocausal import (
    GeocausalWarning,
    InputError,
    Poisson,
    cells_from_grid,
    dose_from_sites,
    simulate,
)

CELLS = cells_from_grid((0, 0, 6, 6), 2)
MONTHS = ["2020-01", "2020-02", "2020-03"]
WELLS = gpd.GeoDataFrame({"well": ["A", "B"]}, geometry=shapely.points([(1, 1), (5, 1.5)]))
WIDE = pd.DataFrame([["A", 1, 2, 3], ["B", 10, 0, 30]], columns=["well", *MONTHS])
LONG = WIDE.melt("well", var_name="month", value_name="barrels")

coordinate = st.integers(0, 6) | st.floats(0, 6).map(lambda x: round(x, 3))
point = st.tuples(coordinate, coordinate)
line = st.lists(point, min_size=2, max_size=2, unique=True).map(shapely.LineString)
amounts = st.lists(st.floats(0, 1e9), min_size=3, max_size=3)


@settings(max_examples=30, deadline=None)
@given(st.lists(st.tuples(point.map(shapely.Point) | line, amounts), min_size=1, max_size=6))
def test_with_no_decay_the_total_is_conserved(rows):
    shapes, values = zip(*rows, strict=True)
    sites = gpd.GeoDataFrame(list(values), columns=MONTHS, geometry=list(shapes))
    doses = dose_from_sites(CELLS, sites)
    np.testing.assert_allclose(doses.sum(), np.sum(values, axis=0), rtol=1e-9, atol=1e-9)


def test_long_and_wide_tables_and_files_agree(tmp_path):
    wide = dose_from_sites(CELLS, WELLS, WIDE)
    assert wide.loc[[0, 2]].to_numpy().tolist() == [[1, 2, 3], [10, 0, 30]]
    LONG.to_csv(tmp_path / "long.csv", index=False)
    for table in (LONG[LONG["barrels"] > 0][::-1], tmp_path / "long.csv", WIDE.set_index("well")):
        pd.testing.assert_frame_equal(dose_from_sites(CELLS, WELLS, table), wide)


def test_decay_and_lag_follow_the_formula():
    doses = dose_from_sites(CELLS, WELLS, WIDE, decay=2, lag=10)
    assert doses.columns[0] == pd.Timestamp("2020-01-11")
    # The middle cell runs from (2, 2) to (4, 4).
    expected = np.exp(-np.hypot(1, 1) / 2) + 10 * np.exp(-np.hypot(1, 0.5) / 2)
    assert doses.iloc[4, 0] == pytest.approx(expected)


def test_a_site_that_is_in_one_table_only_gets_a_notice():
    with pytest.warns(GeocausalWarning) as caught:
        dose_from_sites(CELLS, WELLS.set_index("well"), WIDE.assign(well=["A", "C"]))
    assert "are no site's: 'C'" in str(caught[0].message)
    assert "Sites 'B' have no amounts" in str(caught[1].message)


def test_a_site_outside_the_cells_gets_a_notice():
    with pytest.warns(GeocausalWarning, match="Sites 1 lie outside.* 87% of the total"):
        dose_from_sites(CELLS.iloc[:2], WELLS, WIDE)


def test_negative_amounts_are_refused():
    with pytest.raises(InputError, match="Sites 1 have negative amounts, first on 2020-02-01"):
        dose_from_sites(CELLS, WELLS, WIDE.replace(0, -999))


def test_sensitivity_to_a_dose_throughout_is_that_of_a_tenth_less():
    doses = pd.DataFrame(np.random.default_rng(0).uniform(1, 3, (9, 2)), CELLS.index, [0, 50])
    study = {"dose": doses, "start": 0, "end": 100, "model": Poisson()}
    events = simulate(CELLS, params={"mu_0": 3, "dose": 0.3}, **study)
    fit = events.ppcausal.fit(CELLS, paths=2000, **study)
    table = fit.sensitivity({"shorter": {"end": 90}}, n_jobs=1)
    assert table.loc["as fitted", "daite"] == fit.daite("a tenth less", "observed").value
    assert table[["daite", "se", "lower", "upper", "e_obs"]].notna().all(axis=None)
