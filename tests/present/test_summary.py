"""The summary fits a screen, says nothing twice, and reads the same in each of its forms."""

import html
import json
import re
from collections import Counter
from dataclasses import replace

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import geocausal
from geocausal import Fit, Poisson
from geocausal.cli.program import main
from geocausal.demo import demo_study
from geocausal.diagnostics import Finding
from geocausal.messages import Message, in_python
from geocausal.present.answer import Answer
from geocausal.present.document import Document, Paragraph, Section, Table, as_json, items
from geocausal.present.page import without_python
from geocausal.results.description import notes

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")

PYTHON = re.compile(r"\w\(|[a-z_]=|in Python|\bfit\.\w")


def words(shown):
    return " ".join(str(shown).split())


def report_text(fit, folder, monkeypatch):
    monkeypatch.setattr("geocausal.present.page._DPI", 20)
    fit.report(folder / "report.html", placebos=False)
    body = (folder / "report.html").read_text("utf-8").partition("<body>")[2]
    return words(html.unescape(re.sub("<[^>]*>", " ", body)))


def repeated_sentences(text):
    sentences = Counter(s for s in re.split(r"(?<=[.:]) (?=[A-Z])", text) if len(s) > 45)
    return [sentence for sentence, times in sentences.items() if times > 1]


@pytest.fixture(scope="module")
def sites():
    """Cameras that halve the events within 50 m, in a city of 20 km, and do nothing beyond."""
    x, y = np.meshgrid([4e3, 10e3, 16e3], [4e3, 10e3, 16e3])
    cameras = gpd.GeoSeries.from_xy(5e5 + x.ravel(), 4.8e6 + y.ravel(), crs=32617)
    city = gpd.GeoSeries.from_xy([5.1e5], [4.81e6], crs=32617).buffer(1e4, cap_style="square")
    cells = geocausal.cells_from_sites(cameras, city, 0.05, rings=[0.5])
    rng = np.random.default_rng(0)
    frames = []
    for start, in_zone in ((0, 40), (50, 20)):
        counts = np.where(cells["ring"].fillna(-1) == 0, in_zone, 10)
        points = cells.sample_points(counts, rng=rng).explode(ignore_index=True)
        frames.append((points, rng.uniform(start, start + 50, len(points))))
    points, times = (np.concatenate(parts) for parts in zip(*frames, strict=True))
    events = gpd.GeoDataFrame({"time": times}, geometry=points, crs=cells.crs)
    period = {"start": 0, "treatment_time": 50, "end": 100}
    return events.ppcausal.fit(cells, model=Poisson(), chosen_by="other", paths=2**14, **period)


def test_the_demo_fits_one_screen():
    events, cells, arguments, _ = demo_study()
    lines = repr(events.ppcausal.fit(cells, paths=2**15, **arguments)).splitlines()
    assert len(lines) <= 25 and max(map(len, lines)) <= 100
    labels = [line.partition(":")[0] for line in lines]
    assert {"Difference-in-differences", "Verdict", "Main risk"} <= set(labels)


def test_the_whole_summary_has_every_note_once_and_units_for_the_priors(default_fit):
    text = words(default_fit.summary())
    assert text.startswith(words(default_fit).partition(" - Times were read")[0])
    assert notes(default_fit.state)
    assert all(text.count(note) == 1 for note in notes(default_fit.state))
    assert re.search(r"a lag of \S+ time units, a distance of \S+ distance units", text)


def test_a_fit_with_faults_names_each_once_and_its_report_names_no_python(
    default_fit, tmp_path, monkeypatch
):
    solution = default_fit.state.solution
    stopped = replace(solution.optimum, failure="it ran out of rounds")
    faulty = replace(solution, optimum=stopped, flags={"K_11": "on a bound"}, cut_short=True)
    fit = Fit(replace(default_fit.state, solution=faulty, paths=2**12))
    page = report_text(fit, tmp_path, monkeypatch)
    for text in (words(fit), words(fit.summary()), page):
        assert text.count("it ran out of rounds") == text.count("do not pin down K_11") == 1
        assert not repeated_sentences(text)
    assert PYTHON.search(words(fit.summary())) and not PYTHON.search(page)


@pytest.mark.parametrize(
    ("said", "expected"),
    [
        (Message("It is 4.5%: state that with {chosen_by='other'}."), "It is 4.5%."),
        (Message("Bad. Run {}. Or wait.", in_python("fit.checks.trace()")), "Bad. Or wait."),
        (Message("Try {cross=False}."), "Try a model without cross-excitation."),
        (Message("Raise {max_seconds}."), "Raise max seconds."),
        ("Times are rounded. Give time_resolution=0 if not.", "Times are rounded."),
        ("The worst is cell 'a=b (north)'.", "The worst is cell 'a=b (north)'."),
    ],
)
def test_a_page_keeps_the_facts_of_a_message_without_its_python(said, expected):
    assert without_python(said) == expected


def test_sites_lead_with_their_zones_and_did_leaves_the_rings_out(sites):
    zone, ring = (row for _, row in sites.ring_effects().iterrows())
    text = words(sites)
    assert f"The estimate is {-zone['pct']:.0f}% fewer events in the sites' zones" in text
    assert zone["pct"] < sites.percent_change().value - 5
    beside = re.search(r"Ring, 0.05 to 0.5 km (\S+)%", text)[1]
    assert float(beside) == pytest.approx(ring["pct"], abs=0.5)
    assert Answer(sites.state).did.percent.value == pytest.approx(-50, abs=0.2)
    lines = sites.plot.counterfactual().figure.axes[1].lines
    (running,) = (line for line in lines if line.get_gid() == "running total")
    assert running.get_ydata()[-1] == pytest.approx(zone["effect"])
    plt.close("all")


def test_a_map_enlarges_the_zones_that_are_too_small_to_see(sites):
    ax = sites.plot("pct")
    *_, zones = (layer for layer in ax.collections if layer.get_gid() == "sites")
    effects = sites.state.study.cells.ppcausal.effects(sites)
    expected = effects["pct"][sites.state.study.cells["ring"].fillna(-1) == 0]
    np.testing.assert_allclose(np.sort(zones.get_array()), np.sort(expected))
    assert all(path.get_extents().width > np.ptp(ax.get_xlim()) / 100 for path in zones.get_paths())
    plt.close("all")


def test_the_command_line_gives_the_whole_summary_of_a_saved_fit(sites, tmp_path, capsys):
    sites.to_file(tmp_path / "fit.gpkg")
    assert main(["summary", str(tmp_path / "fit.gpkg")]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith(repr(sites).partition("\n\n")[0]) and "The parameters" in printed
    assert main(["summary", str(tmp_path / "fit.gpkg"), "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["summary"][0]["text"] == words(printed.partition("\n\n")[0])
    assert record["effect"]["value"] == pytest.approx(sites.daite().value)
    explained = record["explanation"]
    assert explained["steps"][-1]["effect"] == record["effect"]["value"]
    assert explained["sentence"][1:] in words(printed)
    assert sum(explained["width"].values()) == pytest.approx(1)


@given(st.text("ab<>&\"'/=", min_size=1, max_size=30))
def test_any_text_comes_through_each_form_as_it_is(text):
    table = Table(text, [text, text], [[text, text]])
    document = Document([Section(text, [Paragraph(text, text), items([text]), table])])
    assert repr(document).split().count(text) == 9
    body = document._repr_html_().partition("</style>")[2]
    assert html.unescape(re.sub("<[^>]*>", " ", body)).split() == [text] * 9
    assert as_json(document.blocks[0])["blocks"][0]["text"] == text


def test_advice_that_two_checks_share_is_given_once(sites, tmp_path, monkeypatch):
    findings = [
        Finding("cells", False, 0.0, "The counts differ.", "Map them. Try smaller cells."),
        Finding("thinning", False, 0.0, "Clusters remain.", "Plot them. Try smaller cells."),
        *(Finding(name, False, np.nan, "It was not run. Events are few.", "") for name in "ab"),
    ]
    monkeypatch.setattr("geocausal.present.report.diagnose", lambda *_, **__: findings)
    text = report_text(sites, tmp_path, monkeypatch)
    assert text.count("Try smaller cells.") == 1 and "Clusters remain. Plot them." in text
    assert text.count("Events are few.") == 1 and "not run. The reason is given above." in text
