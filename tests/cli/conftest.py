"""A small simulated study on disk, and a way to run the command line on it."""

import json
import shutil
from typing import NamedTuple

import pytest

import geocausal
from geocausal.accessor import Accessor
from geocausal.cli import main

from studies import SMALL, UNIFORM, grid

NAMES = ['O\'Brien "x"', "=1+1", "<b>&amp;</b>", "東京", "007", "Le Flore", "a;b", "fid", "Ünï"]
PERIOD = {"start": "2021-02-01", "treatment_time": "2021-03-01", "end": "2021-04-10"}
STUDY = """\
format = 2
[events]
file = "events.csv"
[cells]
file = "cells.gpkg"
id = "name"
[period]
start = 2021-02-01
treatment_time = "2021-03-01"
end = 2021-04-10T00:00:00
[background]
name = "uniform"
[fit]
method = "naive"
intervals = "model"
paths = 2000
"""


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture(scope="session")
def cli_study():
    """Events, cells with hostile names, and the arguments that the study file stands for."""
    cells = grid(3, 10_000).set_axis(NAMES).rename_axis("name").set_crs(32614)
    cells = cells.assign(geometry=cells.translate(500_000, 4_000_000), people=range(10, 19))
    events = geocausal.simulate(cells, params=SMALL, **PERIOD).to_crs(4326)
    events["type"] = ["quarry blast" if n % 50 == 0 else "earthquake" for n in events.index]
    events["mag"] = 2 + events.index % 7 / 4
    arguments = {**PERIOD, **UNIFORM, "method": "naive", "paths": 2000}
    return events[["time", "type", "mag", "label", "geometry"]], cells, arguments


@pytest.fixture(scope="session")
def cli_fit(cli_study):
    events, cells, arguments = cli_study
    return events.ppcausal.fit(cells, **arguments)


@pytest.fixture(scope="session")
def cli_files(tmp_path_factory, cli_study, cli_fit):
    folder, (events, cells, _) = tmp_path_factory.mktemp("study"), cli_study
    table = events.drop(columns="geometry").assign(lon=events.geometry.x, lat=events.geometry.y)
    table.to_csv(folder / "events.csv", index=False)
    cells.to_file(folder / "cells.gpkg")
    cells.iloc[:3].to_crs(4326).to_file(folder / "zone.geojson")
    (folder / "study.toml").write_text(STUDY)
    cli_fit.to_file(folder / "saved.gpkg")
    return folder


@pytest.fixture
def run(cli_files, tmp_path, monkeypatch, capsys):
    """Run a command, given as words, in a copy of the study's folder."""
    shutil.copytree(cli_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        return Outcome(main([*line.split(), *more]), *capsys.readouterr())

    return run


@pytest.fixture
def refused(run):
    """Run a command that is a mistake, and return the message."""

    def refused(line, *more):
        code, out, err = run(line, *more)
        assert (code, out) == (2, "")
        assert err.splitlines()[-1].startswith("error: ") and "Traceback" not in err
        return err

    return refused


@pytest.fixture
def passed_on(run, monkeypatch, cli_fit):
    """Run a fit, and return the events, cells and keywords that reach the library."""

    def passed_on(flags, *more, study="study.toml"):
        calls = []

        def fit(self, cells, **keywords):
            calls.append((self._frame, cells, keywords))
            return cli_fit

        monkeypatch.setattr(Accessor, "fit", fit)
        outcome = run(f"fit {study} {flags}", *more)
        assert outcome.code == 0, outcome.err
        return *calls[0], outcome.err

    return passed_on
