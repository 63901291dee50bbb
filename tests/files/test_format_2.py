"""Files of format 2, as they were first written, and records whose arrays disagree."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import geocausal
from geocausal.files.saved import from_record, to_record

FOLDER = Path(__file__).parent / "format_2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.fixture(scope="module")
def fit():
    return geocausal.load(FOLDER / "fit.gpkg")


def test_a_saved_roll_out_gives_its_recorded_answers(fit):
    levels = fit.state.solution.theta.random_effects
    assert levels.hot_spots is not None and levels.week is not None
    assert not fit.state.calibrates  # It follows the sample paths that it followed then.
    for name, table in (("params", fit.params), ("levels", fit.levels)):
        for column, values in EXPECTED[name].items():
            np.testing.assert_allclose(table[column], np.array(values, float), rtol=1e-9)
    for name, now in (("effect", fit.daite()), ("percent", fit.percent_change())):
        then = EXPECTED[name]  # A release may draw other random numbers.
        assert abs(now.value - then["value"]) < 5 * np.hypot(now.mc_error, then["mc_error"])
        assert now.se == pytest.approx(then["se"], rel=0.1)


def test_its_checkpoint_resumes_without_a_refit(fit, tmp_path):
    checkpoint = Path(shutil.copy(FOLDER / "bootstrap.jsonl", tmp_path))
    draws = fit.bootstrap(2, checkpoint=checkpoint)
    np.testing.assert_allclose(draws.params.lower, EXPECTED["bootstrap"], rtol=1e-9)
    assert checkpoint.read_bytes() == (FOLDER / "bootstrap.jsonl").read_bytes()


@pytest.mark.parametrize(
    ("part", "key", "change"),
    [
        ("catalogue", "patch", lambda patch: patch + 1000),
        ("catalogue", "xy", lambda xy: xy[1:]),
        ("neighbours", "other", lambda other: -other),
        ("window", "first_vertex", lambda first: first * 1000),
    ],
)
def test_positions_that_compiled_code_would_trust_are_checked(fit, part, key, change):
    record = to_record(fit.state)
    owner = (record["study"] | record["study"]["setting"])[part]
    owner[key] = change(owner[key])
    with pytest.raises(ValueError, match=r"does not have|disagree"):
        from_record(record)
