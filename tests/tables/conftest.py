"""A way to see what is understood of a study, without the time that a fit takes."""

import shlex
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geocausal
from geocausal.cli import main
from geocausal.files.writing import as_times
from geocausal.results import pipeline
from geocausal.study.design import Design
from geocausal.study.geometry.crs import Plane
from geocausal.study.geometry.partition import Partition
from geocausal.study.schedule import ScheduleReader
from geocausal.study.time.clock import Clock

HARD = Path(__file__).parent / "hard_tables"
FIT = "fit --events events.csv --start 2014-01-01 --end 2018-01-01 --model poisson --quiet"


class Stopped(Exception):
    """Carries a study out of the fit, as soon as it is built."""


class Understood(NamedTuple):
    #: By beat: its start, and then any end, arm and doses.
    treated: dict | None
    said: str


@pytest.fixture(autouse=True)
def one_plane(monkeypatch, plane):
    """All these cells lie in one place, and finding its projection is most of a test's time."""
    monkeypatch.setattr(Plane, "for_cells", lambda *_: plane)


@pytest.fixture(scope="session")
def plane(beats):
    return Plane.for_cells(beats.geometry)


def described(schedule, clock, names):
    found = {}
    for cell in np.flatnonzero(schedule.treated):
        parts = [clock.text(t[cell]) for t in (schedule.start, schedule.end) if t[cell] < np.inf]
        if schedule.arms:
            parts.append(schedule.arms[schedule.arm[cell]])
        if schedule.doses is not None:
            begins = [schedule.start[cell], *schedule.doses.changes]
            begins = pd.Series(begins).clip(lower=schedule.start[cell])
            steps = dict(zip(as_times(clock, begins), schedule.doses.values[cell], strict=True))
            doses = pd.Series(steps)
            parts += [f"{dose:g}" for dose in doses[doses != doses.shift()]]
        found[str(names[cell])] = " ".join(parts)
    return found


@pytest.fixture
def command(monkeypatch, capsys, events):
    """Run ``geocausal fit`` among the hard tables, as far as the start of the fit."""

    def stop(study, *_):
        raise Stopped(study)

    build = pipeline.Study.build
    monkeypatch.setattr(pipeline.Study, "build", lambda *a, **k: stop(build(*a, **k)))
    monkeypatch.setattr("geocausal.cli.head_start.has_empty_cache", lambda: False)
    monkeypatch.setattr("geocausal.cli.inputs.read_events", lambda *_: (events, "time"))
    monkeypatch.chdir(HARD)

    def command(flags, fit=FIT + " --background uniform"):
        try:
            assert main(shlex.split(f"{fit} {flags}")) == 2
        except Stopped as stopped:
            (study,) = stopped.args
            names = study.cells.get("beat", study.cells.index.to_series()).iloc[
                study.partition.rows
            ]
            treated = described(study.catalogue.setting.schedule, study.clock, names.tolist())
            return Understood(treated, capsys.readouterr().err)
        return Understood(None, capsys.readouterr().err)

    return command


@pytest.fixture(scope="session")
def beats():
    """Eight cells with a default index, and the column ``beat`` from '001' to '008'."""
    return gpd.read_file(HARD / "beats.geojson")


@pytest.fixture(scope="session")
def events():
    return geocausal.read_events(HARD / "events.csv")


@pytest.fixture(scope="session")
def schedule_of(beats):
    """Read a schedule over the beats as a fit does, and describe it by their numbers."""
    partition = Partition.from_frame(beats)
    numbers = partition.rows + 1

    def schedule_of(cells, start="2014-01-01", end="2018-01-01", **design):
        clock = Clock.starting(start)
        own = partition if cells.index.identical(beats.index) else Partition.from_frame(cells)
        reader = ScheduleReader(cells, Design(**design), own, clock, clock.read(end, "end"))
        return {int(k): v for k, v in described(reader.read(), clock, numbers).items()}

    return schedule_of
