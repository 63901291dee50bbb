"""Files of format 3, as they were first written."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import geocausal

FOLDER = Path(__file__).parent / "format_3"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_fit_gives_its_recorded_answers_and_resumes_its_checkpoint(name, tmp_path):
    fit, expected = geocausal.load(FOLDER / f"{name}.gpkg"), EXPECTED[name]
    for column, values in expected["params"].items():
        np.testing.assert_allclose(fit.params[column], np.array(values, float), rtol=1e-9)
    assert not fit.state.economical  # It follows the sample paths that it followed then.
    now, then = fit.daite(), expected["effect"]  # A release may draw other random numbers.
    assert abs(now.value - then["value"]) < 5 * np.hypot(now.mc_error, then["mc_error"])
    assert now.se == pytest.approx(then["se"], rel=0.1)

    checkpoint = Path(shutil.copy(FOLDER / f"{name}.jsonl", tmp_path))
    draws = fit.bootstrap(2, checkpoint=checkpoint)
    np.testing.assert_allclose(draws.params.lower, expected["bootstrap"], rtol=1e-9)
    assert checkpoint.read_bytes() == (FOLDER / f"{name}.jsonl").read_bytes()


def test_a_saved_fit_keeps_its_test_of_earlier_trends():
    table = geocausal.load(FOLDER / "prevention.gpkg").event_study()
    assert table.attrs["pre_trend_p"] == pytest.approx(0.290654143781, rel=1e-6)  # As released.
