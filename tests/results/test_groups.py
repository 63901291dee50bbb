"""Effects by group, and the table and the plot that set effects side by side."""

import numpy as np
import pytest
import shapely
from scipy import stats

import geocausal
from geocausal import GeocausalWarning, InputError

from studies import counted_events, grid

PERIOD = {"start": 0, "treatment_time": 1, "end": 2, "chosen_by": "other"}
SIDES = ["east", "middle", "west"]


def fit(events, cells, **options):
    return events.ppcausal.fit(cells, **PERIOD | {"model": geocausal.Poisson()} | options)


@pytest.fixture(scope="module")
def study():
    """Return simulated counts. The west's halve, and each side has its own trend and levels."""
    rng = np.random.default_rng(0)
    side = np.arange(36) // 12
    cells = grid(6).assign(side=np.array(SIDES[::-1])[side])
    level = 40 * rng.lognormal(0, 0.3, 36) * np.where(cells.treated, np.array([2, 1, 0.5])[side], 1)
    change = np.array([1.5, 1.0, 0.7])[side] * np.where(cells.treated & (side == 0), 0.5, 1.0)
    counts = rng.poisson([level, level * change]).T
    return counted_events(cells, counts, rng), cells, counts


@pytest.fixture(scope="module")
def grouped(study):
    return fit(*study[:2], group="side")


def test_each_group_gets_its_own_difference_in_differences(study, grouped):
    events, cells, counts = study
    logs, variances = [], []
    for name in SIDES:
        table = np.array(
            [counts[(cells.side == name) & (cells.treated == z)].sum(0) for z in (0, 1)]
        )
        logs.append(np.diff(np.diff(np.log(table), axis=0)).item())
        variances.append(np.sum(1 / table))
    logs, precisions = np.array(logs), 1 / np.array(variances)

    table = fit(events, cells, group="side", intervals="model").group_effects()
    assert table.index.tolist() == SIDES
    assert np.log1p(table["pct"] / 100).to_numpy() == pytest.approx(logs, abs=0.02)
    widths = np.log((100 + table["pct_hi"]) / (100 + table["pct_lo"])).to_numpy()
    assert widths == pytest.approx(2 * 1.96 / np.sqrt(precisions), rel=0.07)
    cochran = precisions @ (logs - np.average(logs, weights=precisions)) ** 2
    assert stats.chi2.isf(table.attrs["p_value"], 2) == pytest.approx(cochran, rel=0.1)

    assert grouped.group_effects()["effect"].sum() == pytest.approx(grouped.daite().value)
    beside = geocausal.effects_table(grouped).set_index("name")
    assert np.log1p(beside.loc[SIDES, "did_pct"] / 100).to_numpy() == pytest.approx(logs, abs=0.01)


def test_what_was_learnt_reaches_regions_and_allocations(study, grouped):
    cells = study[1]
    west = grouped.group_effects().loc["west"]
    found = grouped.percent_change(region=cells[cells.side == "west"])
    assert (found.value, found.lower) == pytest.approx((west["pct"], west["pct_lo"]))
    cutting = shapely.box(3, 3, 15, 55)
    assert grouped.percent_change(region=cutting).value == pytest.approx(west["pct"], abs=2)
    share = (
        grouped.daite(region=cutting).value / grouped.expected_count("none", region=cutting).value
    )
    assert grouped.percent_change(where="all", region=cutting).value == pytest.approx(100 * share)
    with pytest.raises(InputError, match="No treated cell lies in the region"):
        grouped.percent_change(region=cells[~cells.treated])
    assert (cells.side[grouped.best_allocation(8)] == "west").all()


def test_groups_are_shown_and_saved(grouped, tmp_path):
    assert "The effect differs between the groups" in str(grouped.summary())
    grouped.to_file(tmp_path / "fit.gpkg")
    loaded = geocausal.load(tmp_path / "fit.gpkg")
    assert loaded.group_effects().equals(grouped.group_effects())
    table = geocausal.effects_table({"first": grouped, "again": loaded})
    assert table["by"].tolist() == ["all", "group", "group", "group"] * 2
    labels = [label.get_text() for label in geocausal.forest_plot(table).get_yticklabels()]
    assert labels[:2] == ["first", "first: east"]


def test_a_column_of_numbers_gives_a_slope():
    rng = np.random.default_rng(1)
    cells = grid(6).assign(poverty=rng.uniform(0, 10, 36))
    change = np.exp(0.05 * cells.poverty - 0.1 * cells.poverty * cells.treated)
    counts = rng.poisson([np.full(36, 150), 150 * change]).T
    table = fit(counted_events(cells, counts, rng), cells, group="poverty").group_effects()
    slope = table.loc["slope"]
    assert slope["pct_lo"] < 100 * np.expm1(-0.1) < slope["pct_hi"] < -5
    assert table["cells"].tolist() == [6, 6, 6, 18]
    assert table.attrs["p_value"] < 0.001


def test_a_group_of_one_cell_is_as_unsure_as_a_cell_drifts():
    rng = np.random.default_rng(2)
    cells = grid(6).assign(kind=["alone"] + ["rest"] * 35)
    counts = rng.poisson([np.full(36, 200), 200 * rng.lognormal(0, 0.3, 36)]).T
    table = fit(counted_events(cells, counts, rng), cells, group="kind").group_effects()
    se = np.log((100 + table["pct_hi"]) / (100 + table["pct_lo"])) / 4
    of_a_cell = np.log(counts[:, 1] / counts[:, 0]).std(ddof=1)
    assert 0.9 < se["alone"] / of_a_cell < 1.7
    assert 0.7 < se["rest"] / (of_a_cell * np.sqrt(1 / 17 + 1 / 18)) < 1.4


def test_spellings_and_blank_controls_are_reported(study):
    events, cells, _ = study
    names = cells.side.where(cells.treated, "").mask(cells.index == "c0", " WEST")
    with pytest.warns(GeocausalWarning) as caught:
        table = fit(events, cells.assign(side=names), group="side").group_effects()
    said = " ".join(str(warning.message) for warning in caught)
    assert "' WEST' as 'west'" in said
    assert "18 untreated cells have no group" in said
    assert table["cells"].to_dict() == dict.fromkeys(SIDES, 6)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([None] + ["a", "b"] * 17 + ["a"], "treated cells 'c0' are blank"),
        ([f"g{k}" for k in range(36)], "36 groups, and the limit is 30"),
        (["a"] * 36, "no groups to compare"),
        ([0.5, np.nan, *np.arange(34.0)], "'c1' have no number"),
    ],
)
def test_groups_that_cannot_be_used_are_refused(study, values, message):
    with pytest.raises(InputError, match=message):
        fit(study[0], study[1].assign(side=values), group="side")


def test_a_fit_without_groups_says_how_to_get_them(default_fit):
    with pytest.raises(InputError, match="group="):
        default_fit.group_effects()
    assert len(geocausal.effects_table([default_fit])) == 1
