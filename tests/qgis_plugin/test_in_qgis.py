"""The plugin, from its zip, in a real QGIS."""

import json
import os
import subprocess
import venv
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geocausal
from geocausal.cli import main
from geocausal.plots.maps import uncertain

from studies import SMALL, UNIFORM, grid

QGIS_PYTHON = "/usr/bin/python3"
pytestmark = pytest.mark.skipif(
    not Path("/usr/lib/python3/dist-packages/qgis").is_dir(),
    reason="Debian's QGIS is not installed",
)

NAMES = ['O\'Brien "x"', "=1+1", "<b>&amp;</b>", "東京", "007", "--json", "a;b", "fid", "Ünï $HOME"]
COLUMNS = {"time": '=when "UTC"', "id": "--имя", "treatment": "it's <on>"}
PERIOD = {"start": "2021-02-01", "treatment_time": "2021-03-01", "end": "2021-04-10"}
INTERVALS = [(-9, 9), (None, None), (-1e-3, 1e-3), (1, 9), (-9, -1)]
RESULT = "résultat 'one'.gpkg"
WAVES = {
    "began": [
        (2021, 3, 1),
        None,
        (2021, 3, 14),
        None,
        (2021, 3, 1),
        None,
        (2021, 3, 21),
        None,
        None,
    ],
    "ended": ["2021-03-31", *[None] * 8],
    "kind": ["patrol"] * 4 + ["lights"] * 5,
}
DOSES = [(NAMES[k], (2021, month, 1), k + month / 2) for k in (0, 2, 4, 6) for month in (3, 4)]


@pytest.fixture(scope="module")
def study():
    cells = grid(3, 10_000).set_axis(NAMES).set_crs(32614)
    cells.geometry = cells.translate(500_000, 4_000_000)
    events = geocausal.simulate(cells, params=SMALL, **PERIOD)[["time", "geometry"]]
    events["time"] = events["time"].dt.floor("ms")
    # Chicago's clocks, which QGIS is given below, skipped this time.
    events.loc[events.index[-1], "time"] = pd.Timestamp("2021-03-14 02:30:00.250")
    return events, cells


@pytest.fixture(scope="module")
def folder(tmp_path_factory, study):
    folder, (events, cells) = tmp_path_factory.mktemp("qgis"), study
    assert main(["qgis-plugin", "--output", str(folder / "plugin.zip")]) == 0
    zipfile.ZipFile(folder / "plugin.zip").extractall(folder / "profile" / "python" / "plugins")
    venv.create(folder / "bare", symlinks=True)
    rows = [
        (point.wkt, t.timetuple()[:3], (*t.timetuple()[3:6], t.microsecond // 1000), "twin", real)
        for real in (1, 0)
        for t, point in zip(events["time"], events.geometry, strict=True)
    ]
    polygons = [
        (shape.wkt, name, "yes" if treated else "no", 1)
        for name, treated, shape in cells.itertuples()
    ]
    described = {"events": rows, "cells": polygons, "added": NAMES[1], **COLUMNS, **PERIOD}
    described["intervals"] = INTERVALS
    described["waves"] = list(zip(cells.geometry.to_wkt(), NAMES, *WAVES.values(), strict=True))
    described["doses"] = DOSES
    described["bare_python"] = str(folder / "bare" / "bin" / "python")
    (folder / "study.json").write_text(json.dumps(described))
    return folder


def in_qgis(folder, *command):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "VIRTUAL"))}
    environment |= {
        "PATH": "/usr/bin:/bin",
        "QT_QPA_PLATFORM": "offscreen",
        "QGIS_CUSTOM_CONFIG_PATH": str(folder),
        "XDG_CONFIG_HOME": str(folder / "config"),  # Leave the settings of whoever runs this alone.
        "XDG_DATA_HOME": str(folder / "data"),
        "TZ": "America/Chicago",
    }
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.fixture(scope="module")
def seen(folder):
    done = in_qgis(folder, QGIS_PYTHON, Path(__file__).with_name("inside_qgis.py"), folder)
    seen = json.loads((folder / "seen.json").read_text())
    assert not [s["crash"] for s in seen.values() if isinstance(s, dict) and "crash" in s]
    return seen | {"stderr": done.stderr}


def test_estimate_equals_the_library_on_a_filtered_memory_layer(seen, study):
    events, cells = study
    fit = events.ppcausal.fit(cells, method="naive", fixed={"beta_1": 4}, **UNIFORM, **PERIOD)
    results, effect = seen["estimate"]["results"], fit.daite()
    assert results["CONVERGED"] is True
    found = [results["EFFECT"], results["EFFECT_LOWER"], results["EFFECT_UPPER"]]
    assert found == pytest.approx([effect.value, effect.lower, effect.upper], rel=1e-6)


@pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")
def test_a_roll_out_is_fitted_and_rescheduled_as_in_the_library(seen, study):
    began = [day and pd.Timestamp(*day) for day in WAVES["began"]]
    cells = study[1].assign(**WAVES | {"began": began})
    doses = [(name, pd.Timestamp(*day), dose) for name, day, dose in DOSES]
    fit = study[0].ppcausal.fit(
        cells,
        **PERIOD | {"treatment_time": "began", "treatment_end": "ended", "arm": "kind"},
        dose=pd.DataFrame(doses, columns=["cell", "date", "dose"]),
        displacement=True,
        model=geocausal.Poisson(),
        paths=2000,
    )
    fitted, percent = seen["roll_out"]["fitted"], fit.percent_change()
    found = [fitted["results"][f"PERCENT_CHANGE{end}"] for end in ("", "_LOWER", "_UPPER")]
    assert found == pytest.approx([percent.value, percent.lower, percent.upper], rel=1e-5)
    assert fitted["results"]["WARNS"] == fit.diagnose(placebos=False).verdict.warns
    said = "\n".join(fitted["log"] + fitted["warnings"])
    for text in (fitted["results"]["VERDICT"], "Difference-in-differences", "Arm lights", "Dose "):
        assert text in said
    assert "not both" in seen["roll_out"]["both"]["error"]

    cells.loc[NAMES[2], "began"] = pd.Timestamp("2021-03-05")
    change = fit.daite(cells["began"], "observed").value
    assert seen["roll_out"]["moved"]["results"]["CHANGE"] == pytest.approx(change, rel=1e-4) != 0


def test_a_table_of_dates_and_points_as_zones_are_shown_before_the_fit(seen):
    for way in seen["tables_and_points"]:
        (shown,) = [line for line in way["warnings"] if "2 of 9 cells are treated" in line]
        assert f"{NAMES[0]!r} from 2021-03-01; {NAMES[4]!r} from 2021-03-11" in shown


def test_names_and_times_survive(seen, folder, study):
    cells = gpd.read_file(folder / RESULT, layer="cells")
    events = gpd.read_file(folder / RESULT, layer="events")
    assert list(cells["cell"]) == list(cells[COLUMNS["id"]]) == NAMES
    assert list(cells["geom"]) == [1] * 9
    assert set(events["fid"]) == {"twin"}
    assert list(pd.to_datetime(events[COLUMNS["time"]]).dt.tz_localize(None)) == list(
        study[0]["time"]
    )


def test_progress_is_shown(seen):
    assert "Fitting the model" in seen["estimate"]["steps"]
    percent = seen["estimate"]["percent"]
    assert percent == sorted(percent) and len(percent) > 3 and percent[-1] == 100


def test_layers_are_loaded_with_the_styles_of_the_file(seen, study):
    loaded, opened = seen["estimate"]["layers"], seen["styles"]["layers"]
    assert loaded == {
        "résultat 'one': effect by cell": opened["cells"],
        "résultat 'one': events": opened["events"],
    }
    assert (opened["cells"]["count"], opened["events"]["count"]) == (9, len(study[0]))
    for layer in opened.values():
        assert layer["valid"] and layer["renderer"] != "singleSymbol"


def test_qgis_has_no_warning(seen):
    assert seen["styles"]["logged"] == []
    assert "Warning 1" not in seen["stderr"] and "ERROR " not in seen["stderr"]


def test_evaluate_takes_unsaved_edits(seen, folder, study):
    z = study[1]["treated"] | (study[1].index == NAMES[1])
    change = geocausal.load(folder / RESULT).daite(z, "observed")
    assert seen["evaluate"]["results"]["CHANGE"] == pytest.approx(change.value) != 0
    assert list(gpd.read_file(folder / "first plan.gpkg", layer="cells")["treated"]) == list(z)
    (layer,) = seen["evaluate"]["layers"].values()
    assert layer == seen["styles"]["layers"]["cells"]


def test_a_second_run_shows_its_own_map(seen, folder):
    before, (after,) = seen["again"]["before"], seen["again"]["after"]
    for shown, name in ((before, "first plan.gpkg"), (after, "plan.gpkg")):
        assert shown["map"] == list(gpd.read_file(folder / name, layer="cells")["effect"])
        assert shown["table"] == list(gpd.read_file(folder / name, layer="estimands")["value"])
    assert before["map"] != after["map"]
    assert before["legend"] != after["legend"] == seen["again"]["legend"]


def test_hatching_means_what_it_does_in_matplotlib(seen, folder):
    cells = gpd.read_file(folder / RESULT, layer="cells")
    cells.loc[: len(INTERVALS) - 1, ["effect_lo", "effect_hi"]] = np.array(INTERVALS, float)
    unsure = list(cells["cell"][uncertain(cells, "effect")])
    assert unsure == NAMES[:2]
    assert seen["marks"] == {
        "95% interval includes zero": {"cells": unsure, "fill": "b_diagonal"},
        "treated": {"cells": list(cells["cell"][cells["treated"]]), "fill": None},
    }


def test_sites_spells_and_thinning_reach_the_fit(seen, folder):
    found = seen["sites_and_spells"]
    assert any(line.startswith("From 4 to 5 km from the sites") for line in found["rings"]["log"])
    fit = geocausal.load(folder / "spells.gpkg")
    assert (fit.model.triggering, str(fit.model.lag)) == ("thinned", "expon(scale=0.3)")
    assert fit.priors.distance == 3
    change = fit.daite("a tenth less", "observed").value
    assert found["less"]["results"]["CHANGE"] == pytest.approx(change)


def test_weighted_counts_need_no_map(seen):
    assert seen["counts"]["EFFECT"] == pytest.approx(-600, rel=0.01)


def test_an_input_is_never_overwritten(seen):
    assert [("would overwrite the input" in run["error"]) for run in seen["overwrite"]] == [
        True
    ] * 2


def test_a_mistake_is_one_readable_line(seen):
    error = seen["mistake"]["error"]
    assert "below magnitude 2.5" in error and "Traceback" not in error and "\n" not in error.strip()
    assert "Fitting the model" in seen["mistake"]["steps"]


def test_cancelling_ends_the_process_and_writes_nothing(seen, folder):
    assert seen["cancel"]["steps"][-1].startswith("Fitting the model")
    assert not seen["cancel"]["children"] and not seen["cancel"].get("layers")
    assert not (folder / "never.gpkg").exists() and not list(folder.glob(".geocausal*"))


def test_a_wrong_python_is_explained(seen):
    data, bare = (run["error"] for run in seen["wrong_python"])
    assert "cannot be run" in data and "Processing > Providers" in data
    assert "cannot load geocausal" in bare and "Traceback" not in bare


def test_power_equals_the_library(seen, study):
    events, cells = study
    design = {"before": 20, "after": 20, "count": 4, "choose": "block", "n": 2, "n_jobs": 1}
    period = {"start": PERIOD["start"], "end": PERIOD["end"]}
    power = events.ppcausal.power(cells, model=geocausal.Poisson(), **design, **period)
    results = seen["power"]["results"]
    assert results["DETECTABLE"] == pytest.approx(power.detectable, rel=1e-3)
    assert results["FALSE_ALARMS"] == power.false_alarms
    assert "30 after" in Path(results["OUTPUT"]).read_text("utf-8")
    assert {"BEFORE", "AFTER", "COUNT"} <= set(seen["forms"]["geocausal:power"])


def test_the_forms_open_and_the_plugin_unloads(seen):
    assert {"EVENTS", "TIME", "CELLS", "OUTPUT"} <= set(seen["forms"]["geocausal:estimate"])
    assert {"FIT", "CELLS", "TREATMENT"} <= set(seen["forms"]["geocausal:evaluate"])
    assert seen["unload"] is True
