"""What differs on Windows, and with other builds of our libraries, as far as Linux can show it."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import geopandas as gpd
import pytest
import shapely

import geocausal
from geocausal.cli.console import check_output
from geocausal.diagnostics.findings import p_text
from geocausal.files import atomic


def test_printed_results_fit_the_code_page_of_windows(small_fit):
    texts = [small_fit, small_fit.daite(), small_fit.diagnose(placebos=False), p_text(0.0)]
    printed = "\n".join(map(str, texts))
    assert printed.encode("cp1252").decode("cp1252") == printed


def test_an_unwritable_folder_is_tried_once(tmp_path, monkeypatch):
    tries = []

    def refuse(path, *_, **__):
        tries.append(path)
        raise PermissionError(13, "Access is denied")

    # On Windows, tempfile takes a refusal for a clash of names, and tries another.
    monkeypatch.setattr(tempfile, "_get_candidate_names", None)
    monkeypatch.setattr(os, "mkdir", refuse)
    with pytest.raises(geocausal.FileError, match="Access is denied"):
        check_output(tmp_path / "result.gpkg", "--output", [".gpkg"])
    with (
        pytest.raises(geocausal.FileError, match="Access is denied"),
        atomic.replacing(tmp_path / "map.png"),
    ):
        pass
    assert [Path(path).parent for path in tries] == [tmp_path] * 2


def test_an_old_geos_is_named(monkeypatch):
    boxes = [shapely.box(0, 0, 10.001, 10), shapely.box(10, 0, 20, 10)]
    monkeypatch.setattr(shapely, "geos_version", (3, 13, 1))
    with pytest.raises(geocausal.InputError, match=r"needs GEOS 3\.14"):
        geocausal.cells_from_polygons(gpd.GeoDataFrame(geometry=boxes))


def test_a_compiler_that_is_switched_off_is_named():
    code = "from geocausal.core.numerics import lanes; lanes.load(None, 0)"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert b"GeocausalError: geocausal needs numba's compiler" in run.stderr
