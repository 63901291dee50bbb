"""GeoPackages, shapefiles and GeoTIFFs, read back by other means."""

import os
import re
import sqlite3
import subprocess
import sys
import warnings
from contextlib import closing
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import geocausal
from geocausal.files import database, saved, styles
from geocausal.files.layers import (
    Column,
    Layer,
    field_names,
    own_columns,
    write_shapefiles,
)
from geocausal.files.writing import write_scenario
from geocausal.results.tables import cell_table

from studies import PERIOD, SMALL, UNIFORM, grid

QUICK = {**PERIOD, **UNIFORM, "paths": 4000}
OURS = {"cells", "events", "flows", "parameters", "estimands", "settings", "layer_styles"}
CELL_NAMES = [
    'a"b',
    "x'); DROP TABLE cells; --",
    "<b>&amp;",
    "=1+1",
    "fid",
    "北京",
    "Київ",
    "007",
    "a\nb",
]
COLUMN_NAMES = [
    "fid", "geom", "Mag", "mag", "EFFECT", "P_Treated", 'say "hi"', "it's", "<i>", "=SUM(A1)",
    "震源の深さキロ", "震源の深さメートル", "a long name 1", "a long name 2",
]  # fmt: skip
pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")


def query(path, *statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(*statement).fetchall()


def layers(path):
    return set(gpd.list_layers(path)["name"])


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def read_csv(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig")


def as_list(values):
    return values.astype(object).where(values.notna(), None).tolist()


@pytest.fixture(scope="module")
def cells():
    cells = grid(3)
    return cells.set_geometry(cells.scale(1000, 1000, origin=(0, 0)).translate(5e5, 5e6), crs=32632)


@pytest.fixture(scope="module")
def events(cells):
    params = SMALL | {"mu_0": 2, "mu_1": 1.5}
    events = geocausal.simulate(cells, params=params, **PERIOD, seed=0)[["time", "geometry"]]
    events.loc[3, "geometry"], events.loc[4, "geometry"] = None, shapely.Point(4e5, 5e6)
    return events.to_crs(4326).iloc[::-1]


@pytest.fixture(scope="module")
def fit(events, cells):
    return events.ppcausal.fit(cells, **QUICK, method="naive", fixed={"beta_1": 4}, seed=11)


@pytest.fixture(scope="module")
def hostile(events, cells):
    def spoiled(frame):
        return frame.assign(**{name: f"={k}<{name}" for k, name in enumerate(COLUMN_NAMES)})

    cells = spoiled(cells).assign(**{"=x": np.arange(9.0)}).set_axis(CELL_NAMES)
    background = geocausal.LogLinear(["=x"])
    return spoiled(events).ppcausal.fit(cells, **QUICK | {"background": background}, method="naive")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.gpkg"


@pytest.fixture
def users_file(path, cells):
    cells.to_file(path, layer="wells")
    return path


def test_the_layers_hold_the_results(fit, events, cells, path):
    with warnings.catch_warnings(action="error"):
        fit.to_file(path)
        written = {name: gpd.read_file(path, layer=name) for name in OURS}
    assert layers(path) == OURS
    assert gpd.list_layers(path)["name"][0] == "cells"
    assert query(path, "PRAGMA user_version") == [(10200,)]
    for name, frame in (
        ("cells", cells.ppcausal.effects(fit).assign(cell=cells.index, name=cells.index)),
        ("events", events.ppcausal.relabel(fit).assign(index=events.index)),
    ):
        assert written[name].crs == frame.crs
        shapes = [f.geometry.to_numpy() for f in (written[name], frame)]
        np.testing.assert_array_equal(*map(shapely.get_coordinates, shapes))
        for column in frame.columns.drop("geometry"):
            assert as_list(written[name][column]) == as_list(frame[column])
    assert written["events"]["post"].sum() == written["cells"]["n_obs"].sum()

    parameters = written["parameters"].set_index("name")
    np.testing.assert_array_equal(parameters[fit.params.columns], fit.params)
    assert parameters.loc["beta_1", "status"] == "fixed"
    effect = written["estimands"].set_index("name").loc["effect"]
    assert (effect["value"], effect["lower"]) == (fit.daite().value, fit.daite().lower)
    values = written["settings"].set_index("name")["value"]
    assert (values["seed"], values["geocausal"]) == ("11", geocausal.__version__)


def test_flows_are_the_largest_from_treated_cells(fit, cells, path):
    fit.to_file(path)
    flows, every = gpd.read_file(path, layer="flows"), fit.spillover().query("treated")
    assert list(flows["effect"]) == list(every["effect"][: len(flows)])
    share = flows["effect"].abs().cumsum() / every["effect"].abs().sum()
    assert share.iloc[-2] < 0.9 <= share.iloc[-1]
    for end, column in enumerate(["source", "target"]):
        middles = cells.centroid[flows[column]].to_numpy()
        assert shapely.distance(shapely.get_point(flows.geometry.array, end), middles).max() < 1e-3


@pytest.mark.parametrize("suffix", [".gpkg", ".shp"])
def test_a_fit_without_spillover_or_crs_is_written_quietly(tmp_path, suffix):
    cells, model = grid(2), geocausal.Poisson()
    events = geocausal.simulate(cells, model=model, params={"mu_0": 2, "mu_1": 1}, **PERIOD)
    fit = events.ppcausal.fit(cells, **QUICK, model=model)
    with warnings.catch_warnings(action="error"):
        fit.to_file(tmp_path / f"a.b{suffix}")
    where = (
        (tmp_path / "a.b_flows.shp", None) if suffix == ".shp" else (tmp_path / "a.b.gpkg", "flows")
    )
    flows = gpd.read_file(where[0], layer=where[1])
    assert flows.empty
    assert flows.crs is None


def test_each_map_layer_has_a_default_style_on_its_own_columns(hostile, path):
    hostile.to_file(path)
    rows = query(
        path,
        "SELECT f_table_name, f_geometry_column, styleQML FROM layer_styles WHERE useAsDefault",
    )
    registered = query(path, "SELECT table_name, column_name FROM gpkg_geometry_columns")
    assert sorted(row[:2] for row in rows) == sorted(registered)
    for name, _, qml in rows:
        filters = " ".join(rule.get("filter") for rule in ElementTree.fromstring(qml).iter("rule"))
        assert set() < set(re.findall(r'"(\w+)"', filters)) <= set(gpd.read_file(path, layer=name))


@given(st.floats(-1e12, 1e12).filter(lambda x: x == 0 or abs(x) > 1e-200), st.floats(-1, 1))
def test_the_effect_map_is_centred_on_zero_and_leaves_no_cell_out(largest, share):
    rules = ElementTree.fromstring(styles.cells(np.array([largest, np.nan]))).iter("rule")
    filters = [rule.get("filter") for rule in rules if '"effect"' in rule.get("filter")]
    assert filters.pop() == '"effect" IS NULL'

    def classes(effect):
        row = query(":memory:", f"SELECT {', '.join(filters)} FROM (SELECT ? AS effect)", [effect])
        return np.flatnonzero(row[0]).tolist()

    assert classes(0.0) == [len(filters) // 2]
    assert len(classes(share * largest)) == 1
    edges = [float(text) for text in re.findall(r"< (\S+)", " ".join(filters))]
    assert edges == sorted({-edge for edge in edges})


def test_hostile_names_survive_a_geopackage(hostile, path):
    with pytest.warns(geocausal.GeocausalWarning, match="'mag' as 'mag_'"):
        hostile.to_file(path)
    written = {name: gpd.read_file(path, layer=name) for name in ("cells", "events", "flows")}
    assert list(written["cells"]["cell"]) == CELL_NAMES
    assert set(written["events"]["cell"].dropna()) == set(CELL_NAMES)
    assert set(written["flows"]["source"]) == set(CELL_NAMES[::2])
    for name, taken in (("cells", "EFFECT"), ("events", "P_Treated")):
        for k, column in enumerate(COLUMN_NAMES):
            field = column + "_" * (column in ("mag", taken))
            assert set(written[name][field]) == {f"={k}<{column}"}
    assert "b_=x" in set(gpd.read_file(path, layer="parameters")["name"])
    assert list(geocausal.load(path).ite().index) == CELL_NAMES


def test_hostile_names_survive_shapefiles(hostile, tmp_path):
    with warnings.catch_warnings(action="error"):
        hostile.to_file(tmp_path / "r.shp")
    key = read_csv(tmp_path / "r_key.csv").set_index(["layer", "column"])["field"]
    for name, file in (("cells", "r.shp"), ("events", "r_events.shp")):
        written = gpd.read_file(tmp_path / file)
        assert set(written["cell"].dropna()) == set(CELL_NAMES)
        for k, column in enumerate(COLUMN_NAMES):
            field = key[name, "'" * column.startswith("=") + column].removeprefix("'")
            assert set(written[field]) == {f"={k}<{column}"}
    assert list(gpd.read_file(tmp_path / "r.shp")["effect"]) == list(
        cell_table(hostile.state)["effect"]
    )
    for table in ("key", "settings"):
        assert not read_csv(tmp_path / f"r_{table}.csv").stack().str.startswith("=").any()


@given(st.lists(st.text("aAß_1 :é深", max_size=12), max_size=15), st.booleans())
def test_field_names_never_collide(names, short):
    columns = [Column(name, None, False) for name in names] + [Column("a", None, True)]
    fields = field_names(columns, short=short)
    assert len({field.lower() for field in fields}) == len(columns)
    assert fields[-1] == "a"
    assert all(0 < len(field.encode()) <= (10 if short else 99) for field in fields)


@pytest.mark.parametrize("suffix", [".gpkg", ".shp"])
def test_columns_and_geometries_of_any_type_are_written(events, cells, tmp_path, suffix):
    cells = cells.set_geometry(cells.force_3d(5)).assign(
        big=np.uint64(2**64 - 1),
        long=2**62 + 1,
        count=pd.array([None, *range(8)], dtype="Int8"),
        kind=pd.Categorical([None, *"abababab"]),
        maybe=[None, *[True] * 8],
        lists=[[1, 2]] * 9,
        when=pd.Timestamp("2021-06-01 12:00:00.123456", tz="Europe/Rome"),
        null="a\0b",
        centre=cells.centroid,
        effect="mine",
    )
    cells.index = pd.MultiIndex.from_product([[1, 2, 3], list("abc")], names=["row", None])
    events = events.copy()
    events.loc[7, "geometry"] = shapely.MultiPoint([events.geometry[7]])
    events.loc[8, "geometry"] = shapely.Point()
    fit = events.ppcausal.fit(cells, **QUICK, method="naive")
    with warnings.catch_warnings(action="error"):
        fit.to_file(tmp_path / f"r{suffix}")
    first, second = (
        row for _, row in gpd.read_file(tmp_path / f"r{suffix}", layer=0)[:2].iterrows()
    )
    assert first[["count", "kind", "maybe"]].isna().all()
    assert second[["row", "index", "cell", "count", "kind"]].tolist() == [
        1,
        "b",
        "(1, 'b')",
        0,
        "a",
    ]
    assert (int(first["big"]), int(first["long"])) == (2**64 - 1, 2**62 + 1)
    assert (first["lists"], first["null"]) == ("[1, 2]", r"a\x00b")
    assert first["effect_" if suffix == ".gpkg" else "effect_1"] == "mine"
    assert first["centre"] == cells["centre"].iloc[0].wkt
    assert first.geometry.has_z
    when = cells["when"].iloc[0]
    assert pd.Timestamp(first["when"]) == (when.floor("ms") if suffix == ".gpkg" else when)


@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(st.floats(), st.text("a 深\n\t*", min_size=1, max_size=9), st.integers(1, 60)),
        min_size=1,
    )
)
def test_shapefiles_lose_no_value(tmp_path_factory, rows):
    folder = tmp_path_factory.mktemp("set")
    rows = [*rows, (1e-17, "深", 85), (-2.2250738585072014e-308, "a", 254), (1e300, " a", 1)]
    table = pd.DataFrame({"text": [t * n for _, t, n in rows], "x": [x for x, _, _ in rows]})
    points = gpd.GeoSeries(shapely.points(np.zeros((len(rows), 2))))
    with pytest.warns(geocausal.GeocausalWarning, match="in full in r_text.csv"):
        write_shapefiles(folder / "r.shp", [Layer("cells", own_columns(table), points, "Point")])
    written = gpd.read_file(folder / "r.shp")
    np.testing.assert_array_equal(written["x"], table["x"])
    texts = list(written["text"])
    for _, (row, value) in read_csv(folder / "r_text.csv")[["row", "value"]].iterrows():
        texts[int(row)] = value
    assert texts == list(table["text"])


def test_a_set_of_shapefiles_replaces_only_our_own_files(fit, tmp_path):
    (tmp_path / "r_events.shp").write_text("mine")
    with pytest.raises(geocausal.FileError, match=r"r_events\.shp.*another name"):
        fit.to_file(tmp_path / "r.shp")
    assert contents(tmp_path) == {"r_events.shp": b"mine"}

    (tmp_path / "r_events.shp").unlink()
    fit.to_file(tmp_path / "r.shp")
    (tmp_path / "r.qix").write_text("an index of the old shapes")
    (tmp_path / "r.qml").write_text("mine")
    (tmp_path / "r_wells.shp").write_text("mine")
    write_scenario(fit.state, "all", tmp_path / "r.shp")
    files = contents(tmp_path)
    assert not [name for name in files if re.search("events|flows|parameters|qix", name)]
    assert files["r.qml"] == files["r_wells.shp"] == b"mine"


@pytest.mark.parametrize("moves", [0, 7, 30])
def test_an_interrupted_set_of_shapefiles_is_put_back(fit, hostile, tmp_path, monkeypatch, moves):
    fit.to_file(tmp_path / "r.shp")
    before, replace, left = contents(tmp_path), os.replace, iter(range(moves))

    def interrupted(source, destination):
        replace(source, destination)
        if next(left, None) is None:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        hostile.to_file(tmp_path / "r.shp")
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "Disk full"), geocausal.FileError)],
)
def test_an_interrupted_geopackage_leaves_the_old_one(
    fit, users_file, monkeypatch, failure, raised
):
    fit.to_file(users_file)
    before = contents(users_file.parent)

    def fail(fit, connection):
        raise failure

    monkeypatch.setattr(saved, "store_fit", fail)
    with pytest.raises(raised):
        fit.to_file(users_file)
    assert contents(users_file.parent) == before


def test_a_users_layers_and_styles_are_kept(fit, hostile, users_file):
    wells = query(users_file, "SELECT * FROM wells")
    fit.to_file(users_file)
    mine = [("wells", "geom", "<a/>", 1), ("flows", "geom", "<b/>", 1)]
    columns = "f_table_name, f_geometry_column, styleQML, useAsDefault"
    query(users_file, "UPDATE layer_styles SET useAsDefault = 0 WHERE f_table_name = 'flows'")
    for style in mine:
        query(users_file, f"INSERT INTO layer_styles ({columns}) VALUES (?, ?, ?, ?)", style)
    hostile.to_file(users_file)

    assert layers(users_file) == OURS | {"wells"}
    assert query(users_file, "SELECT * FROM wells") == wells
    found = query(users_file, f"SELECT {columns} FROM layer_styles")
    assert found[:2] == mine
    cells = [("cells", 1), ("cells", 0), ("cells", 0)]  # In events, in per cent and per area.
    assert [(row[0], row[3]) for row in found[2:]] == [*cells, ("events", 1), ("flows", 0)]
    indexes = query(users_file, "SELECT name FROM sqlite_master WHERE name GLOB 'rtree_cells*node'")
    assert indexes == [("rtree_cells_geom__node",)]
    assert query(users_file, "PRAGMA foreign_key_check") == []
    assert geocausal.load(users_file).daite() == hostile.daite()


@pytest.mark.parametrize(
    ("name", "over_ours"), [("cells", False), ("Events", False), ("cells", True)]
)
def test_a_users_layer_with_one_of_our_names_is_not_replaced(fit, cells, path, name, over_ours):
    if over_ours:
        fit.to_file(path)
    cells.to_file(path, layer=name)
    before = contents(path.parent)
    with pytest.raises(geocausal.FileError, match=f"'{name.lower()}'.*another file"):
        fit.to_file(path)
    assert contents(path.parent) == before


def test_a_file_that_is_open_with_a_log_keeps_what_the_log_holds(fit, users_file):
    with closing(sqlite3.connect(users_file, isolation_level=None)) as other:
        other.executescript("PRAGMA journal_mode = WAL; CREATE TABLE notes AS SELECT 'kept' AS a")
        assert database.side_files(users_file)
        fit.to_file(users_file)
        assert other.execute("SELECT count(*), a FROM cells, notes").fetchall() == [(9, "kept")]
        assert geocausal.load(users_file).daite() == fit.daite()
    assert query(users_file, "PRAGMA integrity_check") == [("ok",)]
    fit.to_file(users_file)
    assert layers(users_file) == OURS | {"wells"}


@pytest.mark.parametrize("deleted", [False, True])
def test_the_log_of_a_program_that_died_does_no_harm(fit, users_file, deleted):
    script = (
        "import os, sqlite3, sys; c = sqlite3.connect(sys.argv[1]); "
        "c.executescript('PRAGMA journal_mode = WAL; CREATE TABLE notes (a TEXT)'); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, users_file], check=True)
    assert database.side_files(users_file)
    if deleted:
        users_file.unlink()
    fit.to_file(users_file)
    assert list(users_file.parent.iterdir()) == [users_file]
    assert query(users_file, "PRAGMA integrity_check") == [("ok",)]
    assert len(query(users_file, "SELECT 1 FROM sqlite_master WHERE name = 'notes'")) == 1 - deleted


@pytest.mark.parametrize("journal", ["WAL", "DELETE"])
def test_an_edit_in_progress_is_not_overwritten(fit, users_file, monkeypatch, journal):
    monkeypatch.setattr(database, "PATIENCE", 0.01)
    with closing(sqlite3.connect(users_file, isolation_level=None)) as other:
        other.executescript(f"PRAGMA journal_mode = {journal}; BEGIN; CREATE TABLE notes (a TEXT)")
        with pytest.raises(geocausal.FileError, match="another program"):
            fit.to_file(users_file)
        other.execute("COMMIT")
    assert query(users_file, "SELECT * FROM notes") == []
    assert "cells" not in layers(users_file)


def test_an_edit_made_meanwhile_is_not_overwritten(fit, users_file, monkeypatch):
    monkeypatch.setattr(
        saved, "store_fit", lambda *_: query(users_file, "CREATE TABLE notes (a TEXT)")
    )
    with pytest.raises(geocausal.FileError, match="changed it meanwhile"):
        fit.to_file(users_file)
    assert query(users_file, "SELECT * FROM notes") == []


def test_bad_paths_are_explained(fit, path, tmp_path):
    path.write_text("my notes, under the wrong name")
    with pytest.raises(geocausal.FileError, match="not a GeoPackage"):
        fit.to_file(path)
    with pytest.raises(geocausal.FileError, match="does not exist"):
        fit.to_file(tmp_path / "absent" / "r.gpkg")
    with pytest.raises(geocausal.InputError, match=r"\.gpkg or \.shp"):
        fit.to_file(tmp_path / "r.geojson")
    assert contents(tmp_path) == {path.name: b"my notes, under the wrong name"}


def test_a_scenario_agrees_with_the_estimands(fit, cells, path):
    z = pd.Series(np.arange(9) < 3, cells.index)
    write_scenario(fit.state, z[::-1], path)
    written = gpd.read_file(path, layer="cells").set_index("cell")
    assert list(written["treated"]) == list(z)
    np.testing.assert_allclose(written["e_obs"], cells.ppcausal.effects(fit)["e_obs"])
    np.testing.assert_allclose(written["effect"], written["e_new"] - written["e_none"])
    totals = gpd.read_file(path, layer="estimands").set_index("name")["value"]
    for name, other in (("effect", "none"), ("change", "observed")):
        assert written[name].sum() == pytest.approx(fit.daite(z, other).value)
        assert totals[name] == fit.daite(z, other).value
        assert written[name].between(written[f"{name}_lo"], written[f"{name}_hi"]).all()

    fit.to_file(path)
    assert "e_new" not in gpd.read_file(path, layer="cells")
    with pytest.raises(geocausal.FileError, match="is a saved fit"):
        write_scenario(fit.state, z, path)


def test_pixels_that_are_the_cells_hold_their_counts(fit, cells, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    (tmp_path / "r.tif.aux.xml").write_text("statistics of old pixels")
    fit.to_raster(tmp_path / "r.tif", "all", size=10)
    assert list(contents(tmp_path)) == ["r.tif"]
    fit.to_raster(tmp_path / "observed.tif", size=10)
    effects = cells.ppcausal.effects(fit)
    for file, column in (("r.tif", "e_all"), ("observed.tif", "e_obs")):
        with rasterio.open(tmp_path / file) as raster:
            assert (raster.shape, raster.crs.to_epsg()) == ((3, 3), 32632)
            sampled = np.ravel(list(raster.sample(cells.centroid.get_coordinates().to_numpy())))
        np.testing.assert_allclose(sampled, effects[column])


def test_a_raster_sums_to_the_expected_count_and_is_empty_outside(events, cells, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    fit = events.ppcausal.fit(cells.drop("c0").to_crs(4326), **QUICK, method="naive")
    with pytest.warns(geocausal.GeocausalWarning, match="grainy"):
        fit.to_raster(tmp_path / "r.tif")
    with rasterio.open(tmp_path / "r.tif") as raster:
        counts, middles = raster.read(1), cells.centroid.to_crs(raster.crs).get_coordinates()
        sampled = np.ravel(list(raster.sample(middles.to_numpy())))
    assert np.nansum(counts) == pytest.approx(fit.expected_count().value)
    assert list(np.isnan(sampled)) == list(cells.index == "c0")
    for size, message in ((0, "positive"), (1e-4, "in kilometres")):
        with pytest.raises(geocausal.InputError, match=message):
            fit.to_raster(tmp_path / "r.tif", size=size)
