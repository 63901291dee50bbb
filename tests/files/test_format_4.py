"""Files of format 4, as they were first written."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import geocausal

FOLDER = Path(__file__).parent / "format_4"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_fit_gives_its_recorded_answers(name):
    fit, expected = geocausal.load(FOLDER / f"{name}.gpkg"), EXPECTED[name]
    for column, values in expected["params"].items():
        np.testing.assert_allclose(fit.params[column], np.array(values, float), rtol=1e-9)
    now, then = fit.daite(), expected["effect"]  # A release may draw other random numbers.
    noise = 5 * np.hypot(now.mc_error, then["mc_error"]) + 1e-6
    for field in ("value", "lower", "upper"):
        assert getattr(now, field) == pytest.approx(then[field], abs=noise)


def test_a_checkpoint_resumes(tmp_path):
    checkpoint = Path(shutil.copy(FOLDER / "chosen.jsonl", tmp_path))
    draws = geocausal.load(FOLDER / "chosen.gpkg").bootstrap(2, checkpoint=checkpoint)
    np.testing.assert_allclose(draws.params.lower, EXPECTED["chosen"]["bootstrap"], rtol=1e-9)
    assert checkpoint.read_bytes() == (FOLDER / "chosen.jsonl").read_bytes()
