"""A checkpoint resumes the work that made it, and no other."""

import json
import shutil
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest

import geocausal
from geocausal import ETAS, KDE, GeocausalWarning, Hawkes, InputError, LogLinear, Poisson
from geocausal.compat.checkpoints import format_1_key
from geocausal.results.replicates import checkpoint_key, fingerprint

from studies import PERIOD, fit_uniform

FORMAT_1 = Path(__file__).parents[2] / "files" / "format_1"
QUICK = {**PERIOD, "background": None, "paths": 2000}
VARIANTS = {
    "smooth": {"background": LogLinear(["wells"], kde=KDE(20.0))},
    "near": {"model": ETAS(m0=2.0, max_lag=10, max_distance=10), "paths": 20_000},
    "hawkes": {"model": Hawkes(), "fixed": None, "method": "naive"},
    "poisson": {"model": Poisson(), "fixed": None, "background": None},
}
pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")


@pytest.fixture(scope="module")
def old_fit():
    return geocausal.load(FORMAT_1 / "fit.gpkg")


@pytest.fixture(scope="module")
def fit(small_events, small_cells):
    events = small_events.assign(a=0, b=0)
    events.loc[events.index[-20:], "b"] = 1
    return fit_uniform(events, small_cells.assign(wells=range(16)), **QUICK, method="naive")


@pytest.mark.parametrize(
    ("work", "run", "value"),
    [
        (
            "bootstrap",
            lambda fit, path: fit.bootstrap(2, checkpoint=path).draws["mu_0"],
            lambda row: row["values"]["mu_0"],
        ),
        (
            "sensitivity",
            lambda fit, path: fit.sensitivity(VARIANTS, checkpoint=path)["daite"][1:],
            lambda row: row["daite"],
        ),
        (
            "starts",
            lambda fit, path: fit.checks.starts(2, checkpoint=path)["daite"][1:],
            lambda row: row["daite"],
        ),
        (
            "placebo_allocations",
            lambda fit, path: fit.checks.placebo_allocations(2, checkpoint=path).table["daite"],
            lambda row: row["daite"],
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_checkpoint_of_format_1_resumes_with_a_notice(work, run, value, old_fit, tmp_path):
    path = Path(shutil.copy(FORMAT_1 / f"{work}.jsonl", tmp_path))
    before = path.read_text()
    with pytest.warns(GeocausalWarning, match="earlier release"):
        found = run(old_fit, path)
    assert list(found) == [value(json.loads(line)[1]) for line in before.splitlines()[1:]]
    assert path.read_text() == before


def test_a_checkpoint_of_format_1_is_extended_or_refused(old_fit, tmp_path):
    path = shutil.copy(FORMAT_1 / "squares.jsonl", tmp_path)
    for task in (lambda k: -k, None):
        with pytest.warns(GeocausalWarning, match="earlier release"):
            assert geocausal.run_replicates(task, 3, checkpoint=path, key="squares") == [0, 1, -2]
    with pytest.raises(InputError, match="not a checkpoint of this work"):
        geocausal.run_replicates(abs, 3, checkpoint=path, key="cubes")
    with pytest.raises(InputError, match="not a checkpoint of this work"):
        old_fit.bootstrap(2, seed=1, checkpoint=shutil.copy(FORMAT_1 / "bootstrap.jsonl", tmp_path))


def test_a_later_field_keeps_the_old_key_only_at_its_default(old_fit):
    @dataclass(frozen=True)
    class KDE:
        later: int = 0
        bandwidth: float = 20.0
        multiplier: float = 1.0
        floor: float = 0.05
        per_cell: bool = False
        points: None = None

    old, same, other = (
        format_1_key("", old_fit.state, kde) for kde in (geocausal.KDE(20.0), KDE(), KDE(later=1))
    )
    assert old == same != other


def test_the_hard_method_does_not_return_the_draws_of_another_study(fit, tmp_path):
    study, path = fit.state.study, tmp_path / "draws.jsonl"

    def bootstrap(**changes):
        refit = fit_uniform(study.events, study.cells, **QUICK | changes, method="hard")
        return refit.bootstrap(2, checkpoint=path).draws

    assert bootstrap().equals(bootstrap())
    for changes in ({"background": LogLinear(["wells"])}, {"end": 101}):
        with pytest.raises(InputError, match="not a checkpoint of this work"):
            bootstrap(**changes)


def test_each_part_of_a_study_changes_the_key_though_the_estimates_stay(fit):
    state, catalogue = fit.state, fit.state.study.catalogue
    setting, z = catalogue.setting, catalogue.setting.schedule
    settings = [
        replace(setting, end=101.0),
        replace(setting, schedule=replace(z, start=z.start + 1)),
        replace(setting, schedule=replace(z, end=z.start + 9)),
        replace(setting, schedule=z.treating(~z.treated)),
        replace(setting, clusters=np.arange(16) // 2),
        replace(setting, scored_from=5.0),
        replace(setting, own_rate=True),
        replace(setting, marks=setting.marks._replace(values=setting.marks.values + 1)),
        replace(setting, field=replace(setting.field, level=setting.field.level * 2)),
        replace(setting, window=replace(setting.window, xy=setting.window.xy * 2)),
    ]
    catalogues = [replace(catalogue, setting=other) for other in settings]
    catalogues.append(replace(catalogue, mark=catalogue.mark + 1))
    states = [replace(state, study=replace(state.study, catalogue=other)) for other in catalogues]
    states += [state, replace(state, labels="a"), replace(state, labels="b")]
    assert len({checkpoint_key("bootstrap", other, 0).current for other in states}) == len(states)


def test_a_variant_counts_by_what_it_reads(fit, tmp_path):
    def table(period):
        background = LogLinear({"wave": lambda t: np.sin(np.asarray(t) / period)})
        return fit.sensitivity({"v": {"background": background}}, checkpoint=tmp_path / "v.jsonl")

    assert table(9).equals(table(9))
    with pytest.raises(InputError, match="not a checkpoint of this work"):
        table(5)


def test_a_saved_fit_resumes_the_checkpoint_of_the_original(fit, old_fit, tmp_path):
    for number, original in enumerate([fit, old_fit]):
        original.to_file(tmp_path / f"{number}.gpkg")
        loaded = geocausal.load(tmp_path / f"{number}.gpkg")
        assert checkpoint_key("", loaded.state) == checkpoint_key("", original.state)


def test_a_fingerprint_sees_structure_and_skips_what_is_cached():
    class Plain:
        def __init__(self, value):
            self.value = value

        @cached_property
        def double(self):
            return 2 * self.value

    used = Plain(1)
    assert used.double == 2
    assert fingerprint(used) == fingerprint(Plain(1.0)) != fingerprint(Plain(2))
    zeros = [np.zeros((2, 3)), np.zeros((3, 2)), np.zeros(6, int), [[0], 0], [[0, 0]], [0, "0"]]
    assert len({*map(fingerprint, zeros), fingerprint([0, 0])}) == len(zeros) + 1
