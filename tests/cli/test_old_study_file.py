"""A study file that version 0.1.0 wrote still means the same study."""

import json
from pathlib import Path

import pytest

from geocausal.cli import main

FORMAT_1 = Path(__file__).parents[1] / "files" / "format_1"


def test_a_study_file_of_format_1_gives_its_recorded_estimates(tmp_path, capsys):
    command = ["fit", str(FORMAT_1 / "study.toml"), "--output", str(tmp_path / "result.gpkg")]
    assert main([*command, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    recorded = json.loads((FORMAT_1 / "study.json").read_text())
    for part in ("events", "cells"):
        assert recorded[part].items() <= found[part].items()
    for name, row in recorded["params"].items():
        assert found["params"][name]["estimate"] == pytest.approx(row["estimate"], rel=1e-3), name
    # A release may draw other random numbers.
    noise = 4 * (found["effect"]["mc_error"] ** 2 + recorded["effect"]["mc_error"] ** 2) ** 0.5
    assert found["effect"]["value"] == pytest.approx(recorded["effect"]["value"], abs=noise)
