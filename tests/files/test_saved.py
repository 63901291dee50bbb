"""Saved fits come back as they were, or not at all."""

import dataclasses
import datetime as dt
import io
import json
import shutil
import sqlite3
import warnings
from contextlib import closing
from decimal import Decimal
from pathlib import Path
from uuid import UUID
from zoneinfo import ZoneInfo

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import shapely
from geopandas.testing import assert_geodataframe_equal
from hypothesis import given, settings
from hypothesis import strategies as st

import geocausal
from geocausal.core.numerics.arrowhead import Inverse
from geocausal.files import saved
from geocausal.files.packing import Packer, Unpacker
from geocausal.files.saved import to_record
from geocausal.files.writing import write_scenario

from studies import PERIOD, ROLL_OUT, SCHEDULES, SMALL, grid, roll_out_cells

FORMAT_1 = Path(__file__).parent / "format_1"
QUICK = {**PERIOD, "paths": 2000}
pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")


def assert_same(a, b):
    """Compare anything that a fit holds, exactly and by type."""
    if isinstance(a, np.generic) and a.dtype.kind not in "mM":
        a = a.item()
    if isinstance(a, Inverse):  # A fit's is factorised, and a loaded fit's multiplied out.
        a, b = ((one.own, one.basis, one.sign) for one in (a, b))
    assert type(a) is type(b)
    if isinstance(a, pd.DataFrame):
        pd.testing.assert_frame_equal(a, b, check_exact=True, check_index_type=True)
        if isinstance(a, gpd.GeoDataFrame):
            assert (a.crs, a.geometry.name) == (b.crs, b.geometry.name)
            assert list(a.geometry.to_wkb()) == list(b.geometry.to_wkb())
    elif isinstance(a, pd.Series):
        pd.testing.assert_series_equal(a, b, check_exact=True, check_freq=False)
    elif isinstance(a, pd.Index):
        pd.testing.assert_index_equal(a, b, exact=True)
    elif isinstance(a, np.ndarray):
        np.testing.assert_array_equal(a, b, strict=True)
        assert b.flags.writeable
    elif dataclasses.is_dataclass(a):
        for field in dataclasses.fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, dict):
        assert_same(list(a.items()), list(b.items()))
    elif isinstance(a, list | tuple):
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    else:
        assert a is b or a == b or (a != a and b != b)
        assert str(getattr(a, "tzinfo", None)) == str(getattr(b, "tzinfo", None))


def parts(fit):
    return fit.state.study, fit.state.spec, fit.state.solution, fit.state.labels, fit.state.paths


def repacked(value):
    packer = Packer()
    text = json.dumps(packer.pack(value), allow_nan=False)
    assert not packer.as_text
    return Unpacker(packer.blobs()).unpack(json.loads(text))


def reloaded(fit, folder):
    fit.to_file(folder / "fit.gpkg")
    return geocausal.load(folder / "fit.gpkg")


def execute(path, *statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(*statement).fetchall()


@pytest.fixture(scope="module")
def cells():
    return grid(3).assign(income=np.arange(9.0) % 4, people=np.arange(1, 10))


@pytest.fixture(scope="module")
def events(cells):
    return geocausal.simulate(cells, params=SMALL | {"mu_0": 2, "mu_1": 1.5}, **PERIOD, seed=0)


@pytest.fixture(scope="module")
def fit(events, cells):
    return events.ppcausal.fit(cells, **QUICK)


@pytest.fixture
def old_file(tmp_path):
    return Path(shutil.copy(FORMAT_1 / "fit.gpkg", tmp_path))


def test_a_loaded_fit_gives_the_same_answers(fit, events, cells, tmp_path):
    def answers(fit):
        return [
            repr(fit.summary()),
            fit.params,
            fit.daite("all", "none", region=shapely.box(2, 3, 17, 21), period=(40, 120)),
            fit.decompose(),
            fit.spillover(),
            fit.best_allocation(3),
            events.ppcausal.relabel(fit),
            cells.ppcausal.effects(fit),
            fit.simulate("all", seed=3),
            fit.bootstrap(2, n_jobs=1).params,
            fit.sensitivity({"naive": {"method": "naive"}}, n_jobs=1),
            repr(fit.diagnose(placebos=False)),
        ]

    loaded = reloaded(fit, tmp_path)
    assert isinstance(loaded, geocausal.Fit)
    assert_same(answers(fit), answers(loaded))


def test_a_loaded_fit_draws_the_same_map(fit, tmp_path):
    import matplotlib.pyplot as plt

    def pixels(fit):
        figure, picture = fit.plot().figure, io.BytesIO()
        figure.savefig(picture, format="rgba", dpi=40)
        plt.close(figure)
        return picture.getvalue()

    assert_same(pixels(fit), pixels(reloaded(fit, tmp_path)))


@pytest.mark.parametrize(
    "arguments",
    [
        {
            "model": geocausal.Hawkes(cross="local", max_lag=3),
            "fixed": {"K_01": 0.05, "K_10": 0.05, "K_11": 0.3},
            "pre_period": "own_rate",
        },
        {"method": "oracle", "labels": "label", "control": "before", "initial": {"K_11": 0.2}},
        {"method": "hard", "fixed": {"beta_0": 3}, "seed": None, "space_resolution": 0.01},
        {"model": geocausal.Poisson(dispersal=1.5), "method": "sem", "options": {"max_rounds": 1}},
        {"model": geocausal.Poisson(), "background": geocausal.KDE(3, per_cell=True)},
        {
            "model": geocausal.Poisson(),
            "background": geocausal.LogLinear(
                ["income"], exposure="people", trend=True, season=25, shared=["trend"]
            ),
        },
    ],
)
def test_every_part_of_a_fit_is_restored_and_can_be_saved_again(events, cells, arguments, tmp_path):
    fit = events.ppcausal.fit(cells, **QUICK, **{"method": "naive", **arguments})
    again = reloaded(reloaded(fit, tmp_path), tmp_path)
    assert_same(parts(fit), parts(again))
    assert fit.daite() == again.daite()


def test_a_roll_out_with_hot_spots_and_a_weekly_rhythm_is_restored(tmp_path):
    graph = pytest.importorskip("libpysal.graph").Graph.build_contiguity(roll_out_cells())
    cells, (options, coefficients) = roll_out_cells(), SCHEDULES["everything"]
    origin, model = pd.Timestamp("2021-01-01"), geocausal.Poisson()
    params = {"mu_0": 80, "mu_1": 50} | coefficients
    events = geocausal.simulate(cells, **ROLL_OUT, **options, model=model, params=params)
    events = events[events.geometry.x % 10 < 6]

    def dated(t):
        """Stretch the study to ten weeks, whose events all come before noon."""
        return origin + pd.to_timedelta(5 * t // 1 + 5 * t % 1 / 2, "D")

    events = events.assign(time=dated(events.time))
    cells = cells.assign(ended=dated(cells.ended), block=np.arange(9) % 5)
    dose = options["dose"].set_axis(dated(options["dose"].columns), axis=1)
    options = options | {"treatment_time": dated(cells.began), "dose": dose, "displacement": graph}
    fit = events.ppcausal.fit(
        cells, **options, start=origin, model=model, cluster="block", paths=2000
    )
    again, levels = reloaded(fit, tmp_path), fit.state.solution.theta.random_effects
    assert levels.hot_spots is not None and levels.week is not None
    assert_same(fit.state.study.catalogue, again.state.study.catalogue)
    for table in (cells.ppcausal.effects, geocausal.Fit.arm_effects, geocausal.Fit.event_study):
        assert_same(table(fit), table(again))
    assert_same(fit.simulate(), again.simulate())
    refitted = again.sensitivity({"same": {}}).daite
    assert refitted["same"] == refitted["as fitted"] == fit.daite().value


def test_no_field_is_missing_from_the_record(old_file):
    """A field that is added to a class must be added to the format, with a default."""

    def fields(thing):
        names = getattr(type(thing), "_fields", ())
        if dataclasses.is_dataclass(thing):
            names = [field.name for field in dataclasses.fields(thing)]
        inside = thing if isinstance(thing, list | tuple) else [getattr(thing, n) for n in names]
        return set(names).union(*map(fields, inside))

    def keys(record):
        if isinstance(record, dict):
            return set(record).union(*map(keys, record.values()))
        return set().union(*map(keys, record)) if isinstance(record, list) else set()

    fit = geocausal.load(old_file)
    in_parts = {"clock", "theta"}
    derived = {"weight_covariance"}  # It is computed from the weights, and is in no stored fit.
    renamed = {"mixture", "support", "cut_short", "counterpart", "random_effects"}
    assert fields(parts(fit)) - keys(to_record(fit.state)) == in_parts | renamed | derived


def test_sources_of_the_background_are_there_for_a_refit(events, cells, tmp_path, monkeypatch):
    rasterio = pytest.importorskip("rasterio")
    monkeypatch.chdir(tmp_path)
    shape = {"width": 2, "height": 2, "count": 1, "dtype": "float64"}
    with rasterio.open("p.tif", "w", transform=rasterio.Affine(15, 0, 0, 0, -15, 30), **shape) as f:
        f.write(np.array([[1.0, 2], [3, 2]]), 1)
    sources = {
        "$layer": (grid(2, 15).assign(height=[1, 5, 2, 3]), "height"),
        "steps": pd.Series([0.0, 1, 0.5], [0, 20, 70]),
        "wave": lambda times: np.cos(times / 9),
    }
    kde = geocausal.KDE(8, points=events.iloc[:40])
    background = geocausal.LogLinear(sources, exposure="p.tif", kde=kde)
    fit = events.ppcausal.fit(cells, **QUICK, model=geocausal.Poisson(), background=background)
    loaded = reloaded(reloaded(fit, tmp_path), tmp_path)
    assert_same(fit.state.study.catalogue, loaded.state.study.catalogue)

    monkeypatch.chdir(tmp_path.parent)
    table = loaded.sensitivity({"same": {}, "shorter": {"end": 90}}, n_jobs=1)
    assert table.loc["same", "daite"] == pytest.approx(fit.daite().value, rel=1e-6)
    assert "'wave' was a Python function" in table.loc["shorter", "error"]


def test_frames_keep_every_type():
    times = pd.to_datetime(
        ["1901-10-27 01:30:00.123456789", None, "2021-10-31 00:30"], format="mixed"
    )
    frame = gpd.GeoDataFrame(
        {
            "float32": np.array([0.1, np.nan, -np.inf], np.float32),
            "uint64": np.array([0, 2**64 - 1, 5], np.uint64),
            "masked": pd.array([2**62 + 1, None, -1], dtype="Int64"),
            "boolean": pd.array([True, None, False]),
            "text": ["a\0b", None, "地震"],
            "string": pd.array(["", None, "x"], dtype="string"),
            "objects": pd.Series(["1", "2", "3"], dtype=object),
            "naive": times,
            "zoned": times.tz_localize("UTC").tz_convert("Europe/Rome"),
            "offset": times.tz_localize(dt.timezone(dt.timedelta(hours=5.5))).as_unit("s"),
            "lag": times - times[0],
            "category": pd.Categorical(["b", None, "a"], ["b", "a", "c"], ordered=True),
            "bins": pd.cut([1, 5, 9], 2),
            "month": pd.period_range("2020-01", periods=3, freq="M"),
            "interval": pd.interval_range(0, 3),
            "arrow": pd.array([1, None, 3], dtype="int32[pyarrow]"),
            "arrow text": pd.array(["a", None, ""], dtype=pd.ArrowDtype(pa.string())),
            "mixed": [Decimal("1.10"), [1, (2, {"$float": 3})], dt.date(2020, 1, 2)],
            7: gpd.GeoSeries([shapely.Point(1, 2, 3), None, shapely.Polygon()], crs=3857),
            "shape": gpd.GeoSeries(shapely.points([0.1, 1e-300, 3], 1 / 3), crs="+proj=laea"),
        },
        geometry="shape",
    ).rename(columns={"uint64": "masked"})
    frame.index = pd.MultiIndex.from_arrays([["b", "a", None], times], names=["x", None])
    restored = repacked(frame)
    assert_same(frame, restored)
    assert restored[7].crs == 3857


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(9, 0, -3, name=("a", 1)),
        pd.Index([3, 3, 1]),
        pd.Index(["1", 1, (1, 2)], dtype=object),
        pd.Index([(1, 2), (3, 4), (5, 6)], tupleize_cols=False),
        pd.CategoricalIndex(["x", "y", "x"]),
        pd.DatetimeIndex(["2020", "2022", "2021"], tz="Asia/Tokyo"),
    ],
)
def test_indexes_keep_their_type(index):
    assert_same(index, repacked(index))


def test_a_zone_from_dateutil_keeps_its_rules():
    winter = pd.Timestamp("2021-01-01 12:00", tz="dateutil/America/Chicago")
    assert repacked(winter) == winter
    assert repacked(winter).tz == ZoneInfo("America/Chicago")


ATOMS = st.one_of(
    st.none(), st.booleans(), st.integers(), st.floats(), st.text(), st.binary(), st.dates(),
    st.times(), st.timedeltas(),
    st.datetimes(timezones=st.sampled_from([None, dt.UTC, ZoneInfo("America/Chicago")])),
    st.sampled_from(["$array", pd.NA, pd.NaT, UUID(int=5), 1j, np.datetime64("2020-03"), {1, 2}]),
)  # fmt: skip


@settings(max_examples=60)
@given(
    st.recursive(
        ATOMS,
        lambda inner: (
            st.lists(inner)
            | st.tuples(inner, inner)
            | st.dictionaries(st.sampled_from(["a", "$dict", "", 1, None]), inner)
        ),
        max_leaves=8,
    )
)
def test_any_value_comes_back(value):
    assert_same(value, repacked(value))


def test_an_unknown_object_becomes_text_with_a_warning(events, cells, tmp_path):
    odd = cells.assign(odd=[range(3)] * 9)
    fit = events.ppcausal.fit(odd, **QUICK, model=geocausal.Poisson())
    with pytest.warns(geocausal.GeocausalWarning, match="'range' cannot be saved"):
        loaded = reloaded(fit, tmp_path)
    assert set(loaded.state.study.cells["odd"]) == {"range(0, 3)"}


def test_long_blobs_are_split(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(saved, "_PART", 100)
    assert_same(parts(fit), parts(reloaded(fit, tmp_path)))
    assert execute(tmp_path / "fit.gpkg", f"SELECT max(part) FROM {saved.TABLES[1]}")[0][0] > 10


def test_edits_to_the_visible_layers_change_nothing(old_file):
    before = geocausal.load(old_file)
    edited = gpd.read_file(old_file, layer="cells").assign(treated=True).iloc[:2]
    edited.to_file(old_file, layer="cells")
    execute(old_file, "DROP TABLE layer_styles")
    assert_same(parts(before), parts(geocausal.load(old_file)))


def test_loading_changes_no_file_and_leaves_none(old_file):
    odd = old_file.rename(old_file.with_name("a #1 %41 é.gpkg"))
    execute(odd, "PRAGMA journal_mode = WAL")
    content = odd.read_bytes()
    geocausal.load(odd)
    assert list(odd.parent.iterdir()) == [odd]
    assert odd.read_bytes() == content


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("UPDATE {0} SET format = 99, written_by = '9.1'", r"newer geocausal \(9.1\).*Upgrade"),
        ("UPDATE {0} SET format = 'one'", "damaged"),
        ("UPDATE {0} SET record = replace(record, '\"seed\": 7', '\"seed\": 8')", "checksum"),
        ("UPDATE {0} SET record = NULL", "damaged"),
        ("DELETE FROM {0}", "damaged"),
        ("UPDATE {1} SET data = zeroblob(length(data)) WHERE number = 3", "checksum"),
        ("DELETE FROM {1} WHERE number = 3", "checksum"),
        ("DROP TABLE {1}", "damaged"),
    ],
)
def test_a_newer_or_damaged_fit_is_refused(old_file, statement, message):
    execute(old_file, statement.format(*saved.TABLES))
    with pytest.raises(geocausal.FileError, match=message):
        geocausal.load(old_file)


@pytest.mark.parametrize(
    ("old", "new"), [('"etas"', '"os.system"'), ('"<f8"', '"|O"'), ("$tuple", "$eval")]
)
def test_a_record_can_name_no_class(old_file, old, new):
    with closing(sqlite3.connect(old_file)) as connection:
        _, record, blobs = saved._fetch(connection, old_file)
    record = record.replace(old, new)
    values = (record, saved._checksum(record, blobs))
    execute(old_file, f"UPDATE {saved.TABLES[0]} SET record = ?, sha256 = ?", values)
    with pytest.raises(geocausal.FileError, match="cannot be understood"):
        geocausal.load(old_file)


def test_other_files_are_refused(fit, old_file, tmp_path):
    (tmp_path / "cut.gpkg").write_bytes(old_file.read_bytes()[:30_000])
    (tmp_path / "text.gpkg").write_text("time,x,y\n" * 50)
    (tmp_path / "empty.gpkg").touch()
    grid(2).set_crs(3857).to_file(tmp_path / "foreign.gpkg")
    write_scenario(fit.state, "all", tmp_path / "scenario.gpkg")
    messages = {
        "cut": "damaged",
        "text": "not a GeoPackage",
        "empty": "not a GeoPackage",
        "foreign": "holds no saved fit",
        "scenario": "holds no saved fit",
        "absent": "no file",
    }
    for name, message in messages.items():
        with pytest.raises(geocausal.FileError, match=message):
            geocausal.load(tmp_path / f"{name}.gpkg")


def test_a_file_of_format_1_gives_its_recorded_answers(old_file):
    expected = json.loads((FORMAT_1 / "expected.json").read_text())
    with warnings.catch_warnings(action="error"):
        fit = geocausal.load(old_file)
    events, cells = fit.state.study.events, fit.state.study.cells
    assert len(events) == expected["events"]
    assert [events.index[0], events["time"].iloc[0].isoformat()] == expected["first_row"]
    assert (events.crs, cells.crs) == (32632, 4326)
    assert [str(events[name].dtype) for name in ("kind", "station")] == ["category", "Int16"]
    assert list(cells.index) == ["Süd", "=1+1", "北", 'a"b']
    assert fit.model == geocausal.ETAS(m0=2.0, max_lag=20, max_distance=15)
    for column, values in expected["params"].items():
        np.testing.assert_allclose(fit.params[column], np.array(values, float), rtol=1e-12)
    for column in ("p_treated", "p_backgr"):
        assert events.ppcausal.relabel(fit)[column].sum() == pytest.approx(expected[column])

    # A release may draw other random numbers. Each error is estimated from only eight repeats.
    estimates = {
        "e_obs": fit.expected_count("observed"),
        "effect": fit.daite("observed", "none"),
        "aite": fit.aite(),
        "carry_over": fit.carry_over(),
    }
    for name, now in estimates.items():
        then = expected[name]
        assert abs(now.value - then["value"]) < 5 * np.hypot(now.mc_error, then["mc_error"])
        assert now.se == pytest.approx(then["se"], rel=0.1)
    now, then = fit.ite(), expected["ite"]
    assert (abs(now["ite"] - then["ite"]) < 5 * np.hypot(now["mc_error"], then["mc_error"])).all()


def test_a_file_of_format_1_can_be_refitted_and_saved_again(old_file):
    fit = geocausal.load(old_file)
    refitted = fit.sensitivity({"again": {"paths": 20_000}}, n_jobs=1).loc["again"]
    assert refitted["daite"] == pytest.approx(fit.daite().value, abs=0.5 * fit.daite().se)
    before = gpd.read_file(old_file, layer="events")
    assert_same(parts(fit), parts(reloaded(fit, old_file.parent)))
    assert_geodataframe_equal(gpd.read_file(old_file, layer="events")[before.columns], before)
