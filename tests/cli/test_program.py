"""The program as a whole: help, endings, the demo and the report."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import geocausal
from geocausal.accessor import Accessor


@pytest.mark.parametrize(
    "command", ["", "demo", "init", "fit", "evaluate", "bootstrap", "report", "qgis-plugin"]
)
def test_help(run, command):
    code, out, err = run(f"{command} --help")
    assert (code, err) == (0, "") and out.startswith(f"usage: geocausal {command}")


def test_version_and_unknown_commands(run, refused):
    assert run("--version") == (0, f"geocausal {geocausal.__version__}\n", "")
    assert "Did you mean 'evaluate'?" in refused("evalute")
    assert "'geocausal init' writes" in refused("fit")
    assert "not a study file" in refused("fit events.csv")


def test_a_mistake_is_json_too(run):
    outcome = run("fit --nonsense --json")
    assert outcome.code == 2 and list(outcome.json) == ["format", "error", "notices"]


def test_a_bug_is_not_passed_off_as_a_mistake(run, monkeypatch):
    monkeypatch.setattr(Accessor, "fit", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run("fit study.toml")


def test_an_interrupted_write_leaves_the_old_file(run, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("geocausal.files.saved.store_fit", interrupted)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, out, err = run("fit study.toml --model poisson --output saved.gpkg")
    assert (code, out) == (130, "") and "error: Interrupted" in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.skipif(os.name == "nt", reason="it sends a POSIX signal")
def test_ctrl_c_in_a_real_process(run):
    command = [sys.executable, "-m", "geocausal", "fit", "study.toml", "--output=r.gpkg"]
    command += ["--method=sem", "--option=mc_error=0.0001"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # CI may ignore it.
    ) as process:
        next(line for line in process.stderr if "Fitting" in line)
        process.send_signal(signal.SIGINT)
        rest = process.stderr.read()
    assert process.returncode == 130 and "Traceback" not in rest and not Path("r.gpkg").exists()


def test_the_demo_works_offline_and_sem_beats_naive(run, monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("it used the network"))
    code, out, err = run("demo")
    assert code == 0 and "notice" not in err and "The data are simulated" in out
    rows = (
        line.replace(",", "").rstrip(")").split() for line in out.splitlines() if line[:2] == "  "
    )
    true, naive, sem = ([float(word) for word in row if word[0] == "-"] for row in rows)
    assert sem[1] < true[0] < sem[2] < naive[0]
    assert geocausal.load("geocausal-demo/demo.gpkg").daite().value == pytest.approx(
        sem[0], abs=0.5
    )
    assert Path("geocausal-demo/demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_needs_a_folder(refused):
    assert "Cannot make the folder" in refused("demo --output events.csv")


def test_the_report_of_a_saved_fit(run):
    outcome = run("report saved.gpkg --no-placebos --json --title", "<Cuts> & 東京")
    assert outcome.code == 0 and Path(outcome.json["files"]["report"]).samefile("saved.html")
    assert "&lt;Cuts&gt; &amp; 東京" in Path("saved.html").read_text("utf-8")


def test_the_findings_of_a_saved_fit(run):
    found = run("diagnose saved.gpkg --no-placebos --json").json["findings"]
    expected = geocausal.load("saved.gpkg").diagnose(placebos=False)
    assert [(f["name"], f["status"]) for f in found] == [(f.name, f.status) for f in expected]


def test_fit_passes_on_the_report_s_options(run, monkeypatch):
    calls = []
    monkeypatch.setattr(geocausal.Fit, "report", lambda _, *path, **how: calls.append((*path, how)))
    assert run("fit study.toml --model poisson --report r.html --title T --no-placebos").code == 0
    assert calls == [(Path("r.html"), {"title": "T", "placebos": False})]
