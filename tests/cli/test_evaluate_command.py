"""``geocausal evaluate``, and the reading of allocations."""

import sqlite3
from contextlib import closing
from dataclasses import asdict
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyogrio
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geocausal.cli.evaluate import read_allocation
from geocausal.errors import InputError
from geocausal.study.tables.table import match_cells
from geocausal.study.time.clock import Clock


def test_changes_by_name_give_the_library_s_estimates(run, cli_fit, cli_study):
    z = cli_study[1]["treated"].copy()
    z[["=1+1", "東京"]], z["007"] = True, False
    outcome = run("evaluate saved.gpkg --add =1+1 東京 --remove 007 --output plan.gpkg --json")
    record = outcome.json
    assert set(record) == {
        *("format", "converged", "allocation", "expected", "effect", "change", "files", "notices"),
        "percent_change",
    }
    assert record["allocation"] == {
        "treated": list(z.index[z]),
        "added": ["=1+1", "東京"],
        "removed": ["007"],
        "rescheduled": [],
    }
    assert record["expected"] == asdict(cli_fit.expected_count(z))
    assert record["effect"] == asdict(cli_fit.daite(z, "none"))
    assert record["change"] == asdict(cli_fit.daite(z, "observed"))
    assert list(gpd.read_file("plan.gpkg", layer="cells")["treated"]) == list(z)


def test_starting_from_some_cells_or_from_all(run):
    some = run("evaluate saved.gpkg --json --treat", "le flore", "fid").json
    assert some["allocation"]["treated"] == ["Le Flore", "fid"]
    assert "8 of 9" in run("evaluate saved.gpkg --treat-all --remove fid").out


def test_a_list_of_names_in_a_file(run, refused):
    Path("names.txt").write_text('Name\r\n"O\'Brien ""x"""\r\n\r\na;b\r\n 7,\r\n', "utf-16")
    record = run("evaluate saved.gpkg --treat-from names.txt --json").json
    assert record["allocation"]["treated"] == ['O\'Brien "x"', "007", "a;b"]
    assert "no text file" in refused("evaluate saved.gpkg --treat-from cells.gpkg")


def test_columns_named_like_a_schedule_s_count_for_one_date_only_if_asked(run, cli_study, cli_fit):
    cli_study[1][["treated"]].assign(start="2021-03-20").to_csv("plan.csv")
    assert "is the observed one" in run("evaluate saved.gpkg --allocation plan.csv").err
    record = run("evaluate saved.gpkg --allocation plan.csv --treatment-time start --json").json
    later = pd.Series("2021-03-20", cli_study[1].index).where(cli_study[1]["treated"])
    assert record["change"] == asdict(cli_fit.daite(later, "observed"))


def test_the_saved_fit_s_own_layer_can_be_edited(run):
    assert "is the observed one" in run("evaluate saved.gpkg --allocation saved.gpkg").err
    with closing(sqlite3.connect("saved.gpkg")) as connection, connection:
        for (name,) in list(
            connection.execute("SELECT name FROM sqlite_master WHERE type='trigger'")
        ):
            connection.execute(f'DROP TRIGGER "{name}"')  # They call functions that GDAL supplies.
        connection.execute("UPDATE cells SET treated = 1 WHERE cell = 'a;b' OR cell = 'fid'")
    record = run("evaluate saved.gpkg --allocation saved.gpkg --json").json
    assert record["allocation"]["added"] == ["fid"]


@pytest.mark.parametrize("name", ["plan.csv", "plan.xlsx", "plan.gpkg", "plan.parquet"])
def test_tables_in_any_order(run, cli_study, name):
    names = [name.replace("007", "7") for name in cli_study[1].index[::-1]]
    table = pd.DataFrame({"note": "x", "Where": names, "Plan B": ["Yes"] * 2 + ["no"] * 7})
    if name.endswith("xlsx"):
        with pd.ExcelWriter(name) as book:
            table.to_excel(book, index=False)
            for cell in book.sheets["Sheet1"]["B"]:
                cell.data_type = "s"  # "=1+1" is a name, not a formula.
    elif name.endswith("gpkg"):
        pyogrio.write_dataframe(table, name)
    else:
        getattr(table, f"to_{name[5:]}")(name, index=False)
    line = f"evaluate saved.gpkg --allocation {name} --allocation-id where --json --treatment"
    assert run(line, "plan b").json["allocation"]["treated"] == ["fid", "Ünï"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Say which cells to treat"),
        ("--add LeFlore", "Did you mean 'Le Flore'?"),
        ("--shift soon", "--shift must be a number"),
        ("--shift -99", "before the study does"),
        ("--dose 3", "Fit with --dose first"),
        ("--arm patrol", "it has no arms"),
        ("--treatment-end 2021-02-10", "ends before it starts"),
        ("--treatment-time someday", "--treatment-time someday is not a time"),
        ("--add fid --remove fid", "Both --add and --remove"),
        ("--treat fid --treat-all", "not allowed with"),
        ("--add fid --treatment on", "no use without --allocation"),
        ("--add fid --output saved.gpkg", "would overwrite the input"),
        ("--allocation cells.gpkg --output cells.gpkg", "would overwrite the input"),
        ("--allocation cells.gpkg --treatment treatd", "--treatment treatd is not a column"),
        ("--allocation zone.geojson", "lacks 6 of the fit's 9 cells"),
    ],
)
def test_mistakes(refused, flags, message):
    assert message in refused(f"evaluate saved.gpkg {flags}")


def test_files_that_hold_no_fit(refused):
    assert "holds no saved fit" in refused("evaluate cells.gpkg --treat-all")
    assert "no file" in refused("report missing.gpkg")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cell,treated\nA,1\nB,\n", "missing"),
        ("cell,treated\nA,1\nB,maybe\n", "'maybe'"),
        ("cell,treated\nA,1\nB,0\na,0\n", "both as treated and as not"),
        ("cell,treated\nA,1\n,0\nB,0\n", "no cell's name in line 3"),
        ("p,q,treated\nA,B,1\nB,A,0\n", "which column"),
        ("cell,start\nA,1\na,2\n", "two values in column 'start'"),
        ("cell,dose\nA,1\nB,lots\n", "'lots' in line 3"),
        ("cell,on\nA,1\nB,0\n", "'treated' is not a column"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, text, message):
    (tmp_path / "plan.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_allocation(tmp_path / "plan.csv", pd.DataFrame(index=["A", "B"]), Clock(0.0))


def test_a_table_as_a_spreadsheet_saves_it(tmp_path):
    text = "Plan B;\r\n\r\nCounty;TREATED\r\n7.0;no\r\n;\r\n Ñuble ;yes\r\n"
    Path(tmp_path / "plan.csv").write_bytes(text.encode("utf-16"))
    cells = pd.DataFrame(index=["007", "Ñuble"])
    with pytest.warns(match="above the header"):
        z = read_allocation(tmp_path / "plan.csv", cells, Clock(0.0)).treated
    assert list(z) == [False, True]


def find_cells(names, cells, where):
    names = pd.Series(names, dtype=object, name="name")
    return match_cells(names, pd.DataFrame(index=cells.rename("name")), where).positions


def test_a_name_that_fits_two_cells_is_refused():
    with pytest.raises(InputError, match="could be any of the cells '07', '007'"):
        find_cells([7], pd.Index(["07", "007"]), "the test")


@settings(max_examples=50)
@given(st.lists(st.text(max_size=4) | st.integers(), min_size=1, unique_by=str), st.randoms())
def test_exact_names_always_find_their_cell(names, random):
    order = random.sample(range(len(names)), len(names))
    found = find_cells([names[k] for k in order], pd.Index(names, dtype=object), "the test")
    assert list(found) == order
