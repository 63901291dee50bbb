"""Without a terminal, long work writes a line now and then."""

import sys
import threading
import time

import pytest

from geocausal.results.progress import logged, progress_bar


@pytest.fixture
def often(monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setenv("GEOCAUSAL_PROGRESS_SECONDS", "0.01")


def wait_for(text, capsys):
    deadline, said = time.monotonic() + 10, ""
    while text not in said and time.monotonic() < deadline:
        time.sleep(0.01)
        said += capsys.readouterr().err
    return said


def test_long_work_names_its_stage_and_leaves_no_thread(often, capsys):
    threads = threading.active_count()
    with progress_bar(None, "Fitting") as advance:
        advance(3, "sampling labels")
        assert "geocausal: Fitting: sampling labels, " in wait_for("labels", capsys)
    assert threading.active_count() == threads


def test_inner_work_adds_to_the_outer_one_s_lines(often, capsys):
    with logged("[2/3] Refitting"), progress_bar(None, "Inner", total=9, unit="fits") as advance:
        advance(4, "")
        said = wait_for("4 of 9", capsys)
    assert "[2/3] Refitting: 4 of 9 fits, " in said and "Inner" not in said


def test_quick_work_and_quiet_work_say_nothing(often, monkeypatch, capsys):
    with progress_bar(False, "Fitting"):
        time.sleep(0.05)
    monkeypatch.setenv("GEOCAUSAL_PROGRESS_SECONDS", "often")
    with progress_bar(None, "Fitting") as advance:
        advance(1, "maximising")
        time.sleep(0.05)
    assert capsys.readouterr() == ("", "")
