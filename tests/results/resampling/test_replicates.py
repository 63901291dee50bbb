"""The bootstrap and sensitivity tables: serial, parallel, resumed, and on a cluster."""

import os

import joblib
import numpy as np
import pandas as pd
import pytest

import geocausal
from geocausal import GeocausalWarning, InputError, Poisson

from studies import PERIOD, fit_uniform


@pytest.fixture(scope="module")
def fit(small_events, small_cells):
    return fit_uniform(small_events, small_cells, **PERIOD, paths=20_000)


@pytest.fixture(scope="module")
def serial(fit):
    return fit.bootstrap(4)


def test_the_bootstrap_agrees_with_the_delta_method(fit, small_cells):
    bootstrap = fit.bootstrap(40)
    assert not bootstrap.failures
    # Plain estimates of alpha_1 have a long upper tail, so it is compared on the log scale alone.
    ours, delta = (source.params.se.drop("alpha_1") for source in (bootstrap, fit))
    np.testing.assert_allclose(ours, delta, rtol=0.4)
    relative = fit.params.se / fit.params.estimate
    np.testing.assert_allclose(np.log(bootstrap.draws).std(), relative, rtol=0.4)
    np.testing.assert_allclose(bootstrap.params.se, bootstrap.draws.std())
    assert bootstrap.daite().value == fit.daite().value
    assert bootstrap.daite().se == pytest.approx(fit.daite().se, rel=0.35)
    assert bootstrap.daite().se == pytest.approx(bootstrap.daite_draws().std())
    ours, delta = (small_cells.ppcausal.effects(source) for source in (bootstrap, fit))
    assert (ours.ite_se / delta.ite_se).mean() == pytest.approx(1, abs=0.35)
    assert (ours.ite_lo < ours.ite).all() and (ours.ite < ours.ite_hi).all()


def test_failed_refits_are_counted(small_events, small_cells):
    with pytest.warns(GeocausalWarning):
        few = small_events[(small_events.time < 30) | (small_events.index == len(small_events) - 1)]
        fit = fit_uniform(few, small_cells.assign(treated=True), **PERIOD, model=Poisson())
        bootstrap = fit.bootstrap(12)
    assert bootstrap.failures["had no events after treatment"] == 12 - len(bootstrap.draws)
    assert "refits failed" in repr(bootstrap)


def test_the_bootstrap_repeats_a_first_stage(small_events, small_cells):
    study = {"control": "before", "pre_period": "history", "method": "naive"}
    fit = fit_uniform(small_events, small_cells, **PERIOD, **study)
    assert fit.bootstrap(15).params.se["K_00"] == pytest.approx(fit.params.se["K_00"], rel=0.6)


def test_processes_give_the_same_numbers(fit, serial):
    pd.testing.assert_frame_equal(fit.bootstrap(4, n_jobs=2).draws, serial.draws, check_exact=True)


def test_a_run_resumes_from_its_checkpoint(fit, serial, tmp_path):
    path = tmp_path / "bootstrap.jsonl"
    fit.bootstrap(3, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-20])
    pd.testing.assert_frame_equal(
        fit.bootstrap(4, checkpoint=path).draws, serial.draws, check_exact=True
    )
    assert len(path.read_text().splitlines()) == 5
    with pytest.raises(InputError, match="not a checkpoint of this work"):
        fit.bootstrap(4, checkpoint=path, seed=1)


def test_finished_replicates_are_not_run_again(tmp_path):
    ran = []

    def task(index):
        ran.append(index)
        if ran == [0, 1, 2]:
            raise KeyboardInterrupt
        return index**2

    with pytest.raises(KeyboardInterrupt):
        geocausal.run_replicates(task, 4, checkpoint=tmp_path / "run")
    assert geocausal.run_replicates(task, 4, checkpoint=tmp_path / "run") == [0, 1, 4, 9]
    assert ran == [0, 1, 2, 2, 3]


def test_sensitivity_rows_are_the_fits_they_name(fit, small_events, small_cells):
    variants = {
        "naive": {"method": "naive", "fixed": None},
        "broken": {"cells": small_cells.assign(treated=False)},
    }
    with pytest.warns(GeocausalWarning, match="'broken'"):
        table = fit.sensitivity(variants)
    naive = fit_uniform(small_events, small_cells, **PERIOD, method="naive", paths=20_000)
    assert table.daite.tolist()[:2] == [fit.daite().value, naive.daite().value]
    assert "No cell is treated" in table.error["broken"]
    with pytest.raises(InputError, match="Did you mean 'background'"):
        fit.sensitivity({"typo": {"backgrund": None}})


def test_dask_gives_the_same_numbers_though_a_worker_dies(fit, serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    from geocausal.results.bootstrap import _refit
    from geocausal.results.refitting import Refitter

    refitter, death = Refitter.of(fit.state), tmp_path / "died"

    def deadly(index):
        if index == 2 and not death.exists():
            death.touch()
            os._exit(1)
        return _refit(refitter, 0, False, index)["values"]

    variants = {"later": {"start": 10}}
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(
            n_workers=2, **local, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        draws, table = fit.bootstrap(4).draws, fit.sensitivity(variants)
        placebos = fit.checks.placebo_allocations(2).table
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        survived = geocausal.run_replicates(deadly, 4)
    assert death.exists()
    pd.testing.assert_frame_equal(
        placebos, fit.checks.placebo_allocations(2).table, check_exact=True
    )
    pd.testing.assert_frame_equal(draws, serial.draws, check_exact=True)
    pd.testing.assert_frame_equal(pd.DataFrame(survived)[draws.columns], draws, check_exact=True)
    pd.testing.assert_frame_equal(table, fit.sensitivity(variants), check_exact=True)
