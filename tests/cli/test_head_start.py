"""The helper that compiles during a command's first run."""

import subprocess
import sys

import numba
import pytest

from geocausal.cli import head_start
from geocausal.core import runtime, sampler
from geocausal.core.estimands import walk
from geocausal.core.likelihood import event_loops

from studies import PERIOD

LATE = {"_backward": sampler, "_forward": sampler, "_score_in_lanes": event_loops, "walk": walk}


def test_it_compiles_what_a_default_fit_calls(small_events, small_cells, monkeypatch):
    calls = set()

    def watched(name, function):
        def call(*arguments):
            calls.add((name, tuple(map(numba.typeof, arguments))))
            return function(*arguments)

        return call

    for name, module in LATE.items():
        monkeypatch.setattr(module, name, watched(name, getattr(module, name)))
    head_start.warm_up()
    compiled = calls.copy()
    calls.clear()
    small_events.ppcausal.fit(small_cells, **PERIOD, paths=2000).daite()
    assert calls == compiled and len(calls) == len(LATE)


@pytest.fixture
def started(monkeypatch, tmp_path):
    """The processes that are started, with an empty cache and two threads."""
    processes, start = [], subprocess.Popen

    def watched(*arguments, **options):
        processes.append(start(*arguments, **options))
        return processes[-1]

    monkeypatch.setattr(subprocess, "Popen", watched)
    monkeypatch.setattr(runtime, "_cache_folder", lambda: tmp_path)
    monkeypatch.setattr(runtime.config, "NUMBA_NUM_THREADS", 2)
    return processes


def test_the_helper_ends_with_the_command(started):
    with pytest.raises(KeyboardInterrupt), head_start.head_start():
        assert [process.poll() for process in started] == [None]
        raise KeyboardInterrupt
    assert started[0].returncode is not None


def test_the_helper_runs_and_ignores_the_working_folder(started, tmp_path, monkeypatch):
    (tmp_path / "geopandas.py").write_text("raise SystemExit(1)")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    with head_start.head_start():
        assert started[0].wait() == 0


@pytest.mark.parametrize("case", ["compiled", "one thread", "no cache", "no Python"])
def test_there_is_no_helper_where_it_cannot_help(started, tmp_path, monkeypatch, case):
    if case == "compiled":
        (tmp_path / "walk.nbi").touch()
    elif case == "one thread":
        monkeypatch.setattr(runtime.config, "NUMBA_NUM_THREADS", 1)
    elif case == "no cache":
        monkeypatch.setattr(runtime, "_cache_folder", lambda: None)
    else:
        monkeypatch.setattr(sys, "executable", str(tmp_path / "gone"))
    with head_start.head_start():
        assert not started
