"""Events in several files, on the command line and in a study file."""

from pathlib import Path

import pandas as pd


def test_a_second_file_of_events_is_added_to_the_first(passed_on, run):
    table = pd.read_csv("events.csv")
    table[:40].to_csv("a.csv", index=False)
    table[40:].to_csv("b.csv", index=False)
    assert len(passed_on("--events a.csv --events b.csv")[0]) == len(table)
    flags = "--events a.csv --events b.csv --cells cells.gpkg --treatment-time 2021-03-01"
    assert run(f"init both.toml {flags}").code == 0
    assert 'file = ["a.csv", "b.csv"]' in Path("both.toml").read_text("utf-8")
    assert len(passed_on("", study="both.toml")[0]) == len(table)


def test_a_second_file_of_cells_is_not_taken_in_silence(passed_on):
    notices = passed_on("--cells zone.geojson --cells cells.gpkg")[3]
    assert "cells.gpkg was used, and not 'zone.geojson'" in notices


def test_a_code_is_kept_whatever_its_leading_zeros(passed_on):
    table = pd.read_csv("events.csv")
    table["ward"] = [("01", "02", "10")[row % 3] for row in table.index]
    table.to_csv("events.csv", index=False)
    assert set(passed_on("--keep ward=1")[0]["ward"]) == {"01"}
