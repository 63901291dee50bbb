"""What can be checked of the plugin without QGIS."""

import ast
import configparser
import json
import shutil
import sqlite3
import subprocess
import sys
import time
import zipfile
from contextlib import ExitStack, closing
from pathlib import Path
from unittest.mock import Mock

import pytest

import geocausal
from geocausal.cli import console, main
from geocausal.files.atomic import confirming
from geocausal.files.saved import TABLES
from geocausal.qgis_plugin import process


@pytest.fixture(scope="module")
def packed(tmp_path_factory):
    path = tmp_path_factory.mktemp("plugin") / "plugin.zip"
    assert main(["qgis-plugin", "--output", str(path)]) == 0
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


def test_the_zip_is_one_plugin_that_knows_its_python(packed):
    assert {name.split("/")[0] for name in packed} == {"geocausal_qgis"}
    metadata = configparser.ConfigParser()
    metadata.read_string(packed["geocausal_qgis/metadata.txt"])
    assert metadata["general"]["version"] == geocausal.__version__
    assert metadata["general"]["qgisMinimumVersion"] == "3.22"
    assert packed["geocausal_qgis/python.txt"] == sys.executable
    assert packed["geocausal_qgis/LICENSE"].startswith("MIT License")
    assert process.JSON_FORMAT == console.JSON_FORMAT


def test_it_needs_only_qgis_and_an_old_python(packed):
    imported = set()
    for source in (text for name, text in packed.items() if name.endswith(".py")):
        for node in ast.walk(ast.parse(source, feature_version=(3, 7))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.split(".")[0])
    assert imported - sys.stdlib_module_names == {"qgis", "processing"}


def test_the_library_never_imports_it():
    package = Path(geocausal.__file__).parent
    lines = [line for file in package.rglob("*.py") for line in file.read_text("utf-8").split("\n")]
    assert not [line for line in lines if "import " in line and "qgis_plugin" in line]


def test_nothing_of_qgis_is_left_in_the_environment():
    theirs = "PYTHONHOME PYTHONPATH PROJ_LIB PROJ_DATA GDAL_DATA GDAL_DRIVER_PATH QT_PLUGIN_PATH"
    theirs += " LD_LIBRARY_PATH DYLD_LIBRARY_PATH MPLBACKEND PATH"
    ours = {"HOME": "/home/me", "LC_ALL": "C.UTF-8", "NUMBA_NUM_THREADS": "2"}
    python = Path("/env/bin/python")
    clean = process.clean_environment(python, dict.fromkeys(theirs.split(), "/qgis") | ours)
    assert "/qgis" not in str(clean) and ours.items() <= clean.items()
    assert clean["PATH"].startswith(str(python.parent))


@pytest.mark.parametrize(
    ("program", "share"), [("bin/python", "share"), ("python.exe", "Library/share")]
)
def test_a_conda_environment_is_pointed_at_its_own_data(program, share, tmp_path):
    for name in ("gdal", "proj"):
        (tmp_path / share / name).mkdir(parents=True)
    assert "GDAL_DATA" not in process.clean_environment(tmp_path / program, {})
    (tmp_path / "conda-meta").mkdir()
    clean = process.clean_environment(tmp_path / program, {"GDAL_DATA": "/qgis"})
    assert clean["GDAL_DATA"] == str(tmp_path / share / "gdal")
    assert clean["PROJ_DATA"] == str(tmp_path / share / "proj")


def run_instead(monkeypatch, folder, script, feedback):
    """Run a script in place of the command line, and keep its process."""
    real, started = subprocess.Popen, []

    def start(_, **options):
        started.append(real([sys.executable, "-S", "-c", script], **options))
        return started[0]

    monkeypatch.setattr(subprocess, "Popen", start)
    return process.run(Path(sys.executable), [], folder, feedback), started[0]


@pytest.fixture
def feedback():
    return Mock(**{"isCanceled.return_value": False})


def test_steps_and_notices_reach_the_user(monkeypatch, tmp_path, feedback):
    script = "import sys; sys.stderr.write('[2/4] Half\\nnotice: 東京'); print('{\"format\": 1}')"
    assert run_instead(monkeypatch, tmp_path, script, feedback)[0] == {"format": 1}
    feedback.setProgress.assert_called_once_with(25)
    feedback.pushWarning.assert_called_once_with("東京")


def test_the_bar_moves_within_a_step_without_flooding_the_log(monkeypatch, tmp_path, feedback):
    lines = ["[1/2] Fitting", *(f"[1/2] Fitting: maximising, {n} s so far" for n in range(1, 9))]
    lines += ["[2/2] Refitting", "[2/2] Refitting: 3 of 4 fits, 1 s so far"]
    script = f"import sys; print(*{lines}, sep='\\n', file=sys.stderr); print('{{\"format\": 1}}')"
    run_instead(monkeypatch, tmp_path, script, feedback)
    percent = [call.args[0] for call in feedback.setProgress.call_args_list]
    assert percent == sorted(set(percent)) and len(percent) == 11 and percent[-2:] == [50, 87.5]
    assert feedback.setProgressText.call_count == 3


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("1 / 0", "(?s)code 1 and no result.*ZeroDivisionError"),
        ("raise SystemExit(9)", "out of memory"),
        (f"print({json.dumps({'format': 2})!r})", "plugin is older"),
    ],
)
def test_a_run_without_a_result_is_explained(monkeypatch, tmp_path, feedback, script, message):
    with pytest.raises(process.CommandError, match=message):
        run_instead(monkeypatch, tmp_path, script, feedback)


def test_a_process_that_ignores_cancelling_is_killed(monkeypatch, tmp_path, feedback):
    monkeypatch.setattr(process, "_GRACE_SECONDS", 0.1)
    feedback.isCanceled.side_effect = lambda: feedback.setProgress.called
    script = "import signal, sys, time; signal.signal(signal.SIGTERM, signal.SIG_IGN);"
    script += "print('[1/2] Stuck', file=sys.stderr); time.sleep(100)"
    result, child = run_instead(monkeypatch, tmp_path, script, feedback)
    assert result is None and child.returncode not in (None, 0)


def test_cancelling_asks_through_a_file_before_any_signal(monkeypatch, tmp_path, feedback):
    feedback.isCanceled.side_effect = lambda: feedback.setProgress.called
    script = "import os, sys, time; print('[1/2] Working', file=sys.stderr)\n"
    script += "while not os.path.exists(os.environ['GEOCAUSAL_CANCEL_FILE']): time.sleep(0.01)\n"
    script += "sys.exit(7)"
    result, child = run_instead(monkeypatch, tmp_path, script, feedback)
    assert result is None and child.returncode == 7


def test_the_command_tidies_up_when_the_file_appears(monkeypatch, tmp_path):
    monkeypatch.setenv("GEOCAUSAL_CANCEL_FILE", str(tmp_path / "cancel"))

    def write_slowly(*_):
        (tmp_path / "cancel").touch()
        for _ in range(1000):
            time.sleep(0.01)

    monkeypatch.setattr(zipfile.ZipFile, "writestr", write_slowly)
    assert main(["qgis-plugin", "--output", str(tmp_path / "plugin.zip")]) == 143
    assert [path.name for path in tmp_path.iterdir()] == ["cancel"]


@pytest.mark.parametrize("cancels", [False, True])
def test_a_result_waits_for_a_cancellation_that_is_on_its_way(cancels, monkeypatch, tmp_path):
    """The user cancels at the first step, and we are so slow that the command finishes first."""
    script = """
import sys
from geocausal.cli.program import cancellable
from geocausal.files.atomic import replacing
with cancellable(), replacing("result.txt") as scratch:
    print("[1/1] Working", file=sys.stderr)
    scratch.write_text("new")
print('{"format": 1}')
"""
    real, started = subprocess.Popen, []

    def start(_, stderr, env, **options):
        env = env | {"PYTHONPATH": str(Path(geocausal.__file__).parents[1])}
        started.append(real([sys.executable, "-c", script], stderr=stderr, env=env, **options))
        while started[0].poll() is None and "ready" not in Path(stderr.name).read_text():
            time.sleep(0.01)
        return started[0]

    monkeypatch.setattr(subprocess, "Popen", start)
    feedback = Mock()
    feedback.isCanceled.side_effect = lambda: cancels and feedback.setProgress.called
    (tmp_path / "result.txt").write_text("old")
    result = process.run(Path(sys.executable), [], tmp_path, feedback)
    assert (result, started[0].returncode) == ((None, 143) if cancels else ({"format": 1}, 0))
    assert (tmp_path / "result.txt").read_text() == ("old" if cancels else "new")
    assert [path.name for path in tmp_path.iterdir()] == ["result.txt"]
    assert not feedback.pushWarning.called


def test_a_cancellation_that_comes_too_late_says_so(monkeypatch, tmp_path, feedback):
    feedback.isCanceled.side_effect = lambda: feedback.setProgress.called
    script = "import sys; print('ready: a.gpkg', file=sys.stderr); assert input() == 'yes';"
    script += "print('[2/2] Reporting', file=sys.stderr); sys.stdin.read()"
    assert run_instead(monkeypatch, tmp_path, script, feedback)[0] is None
    feedback.pushWarning.assert_called_once_with("It was too late to stop the writing of a.gpkg.")


@pytest.mark.parametrize("old", ["absent", "closed", "open"])
def test_a_geopackage_that_is_refused_stays_as_it_was(old, tmp_path):
    saved = Path(__file__).parents[1] / "files" / "format_3" / "dose.gpkg"
    fit, target = geocausal.load(saved), tmp_path / "fit.gpkg"
    with ExitStack() as stack:
        if old != "absent":
            shutil.copy(saved, target)
        if old == "open":  # As in QGIS. The new pages would then go through SQLite.
            connection = stack.enter_context(closing(sqlite3.connect(target)))
            connection.executescript("PRAGMA journal_mode = WAL; SELECT * FROM gpkg_contents")
        with pytest.raises(SystemExit), confirming(sys.exit):
            fit.to_file(target)
    if old == "absent":
        assert not list(tmp_path.iterdir())
    else:
        with closing(sqlite3.connect(target)) as connection:
            assert connection.execute(f"SELECT format FROM {TABLES[0]}").fetchall() == [(3,)]


def test_a_python_that_has_gone_is_explained(tmp_path, feedback):
    with pytest.raises(process.CommandError, match="There is no Python at"):
        process.run(tmp_path / "python", [], tmp_path, feedback)
