"""The report says what the fit found, claims no more, and stands alone."""

import base64
import io
import re
from dataclasses import replace
from html import escape
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import geocausal
from geocausal import Estimate, FileError, Fit, InputError, LogLinear, Poisson
from geocausal.present.answer import Answer, change, claim_of, interval
from geocausal.results.assumptions import assumptions
from geocausal.results.description import doubts
from geocausal.results.estimands import Estimands

from studies import PERIOD, SMALL, UNIFORM, grid

AWKWARD = '</title><script>alert(1)</script> <img src=x> & "b" $\\frac{ Київ 東京'

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")


@pytest.fixture(scope="module", autouse=True)
def small_pictures():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("geocausal.present.page._DPI", 40)
        yield


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.source, self.tags, self.texts = path.read_text(encoding="utf-8"), [], []
        self.feed(self.source)
        self.text = " ".join(self.texts).replace("\N{NO-BREAK SPACE}", " ")
        self.answer = re.search(r'<section class="answer.*?</section>', self.source)[0]
        self.images = [attributes for name, attributes in self.tags if name == "img"]

    def row(self, name):
        """Return the numbers in the table's row of that name."""
        cells = re.search(f'"auto">{re.escape(escape(name))}[^<]*</th>(.*?)</tr>', self.source)[1]
        numbers = re.findall(r"[-\d.]+", cells.replace("−", "-").replace(",", ""))
        return [float(number) for number in numbers]

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


def report(fit, folder, **options):
    fit.report(folder / "report.html", **options)
    return Page(folder / "report.html")


def estimate(value, lower, upper):
    return Estimate(value, (upper - lower) / 3.92, lower, upper, 0.0, False)


@pytest.fixture(scope="module")
def fit():
    cells = grid(2, 20.0).rename(index={"c0": AWKWARD})
    events = geocausal.simulate(cells, params=SMALL, **PERIOD)
    return events.ppcausal.fit(cells, paths=2**14, **PERIOD)


@pytest.fixture(scope="module")
def page(fit, tmp_path_factory):
    return report(fit, tmp_path_factory.mktemp("report"), title=AWKWARD, placebos=False)


@pytest.fixture(scope="module")
def trending():
    """A policy that does nothing, and a trend that the model lacks."""
    cells, params = grid(2), {"mu_0": 20, "mu_1": 20, "b_trend": -0.02}
    events = geocausal.simulate(
        cells, params=params, model=Poisson(), background=LogLinear(trend=True), **PERIOD
    )
    return events.ppcausal.fit(cells, model=Poisson(), paths=2**12, **PERIOD, **UNIFORM)


def test_the_page_holds_the_answer_the_findings_and_the_settings(fit, page):
    effect, percent = fit.daite(), fit.percent_change()
    verdict = fit.diagnose(placebos=False).verdict.text
    assert page.text.index(f"{-percent.value:.0f}% fewer events") < page.text.index(verdict)
    assert interval(percent, "%") in page.answer
    assert f"{-effect.value:.0f} fewer in all the cells together (95% interval: " in page.answer
    risk = assumptions(fit.state)[0].partition(". ")[0]
    assert f"Main risk:</b> {escape(risk)}" in page.answer
    assert [image["alt"] for image in page.images[:2]] == [
        "The events in the treated cells",
        "Effect of the policy on each cell, in per cent",
    ]
    assert "Few cells with events" in page.text.split("What the checks found")[0]
    for finding in fit.diagnose(placebos=False):
        assert finding.message in page.text
    assert "placebo date was left out" in page.answer
    assert set(fit.params.index) <= set(page.texts)
    assert "Nothing else changed with the policy." in page.texts
    assert geocausal.__version__ in page.texts[-2]


def test_the_plain_counts_lead_to_the_models_effect(fit, page):
    study = fit.state.study
    treated = study.cells["treated"][study.events["cell"]].to_numpy()
    counts = pd.crosstab(treated, study.events["time"] > 30)
    assert [page.row("Untreated"), page.row("Treated")] == counts.to_numpy().tolist()
    assert f"or {-fit.checks.did().value:.0f} fewer events" in page.answer
    steps = fit.explain()
    assert steps.attrs["sentence"] in page.answer
    for name, step in steps.iterrows():
        expected = list(step[["effect", "lower", "upper"]])
        assert page.row(name.capitalize())[-3:] == pytest.approx(expected, abs=0.5)


def test_a_roll_out_gets_its_schedule_arms_doses_and_displacement(tmp_path):
    cells = grid(4).drop(columns="treated")
    cells["began"] = pd.Series({"c0": 30, "c5": 30, "c10": 50, "c15": 50})
    cells["ended"] = pd.Series({"c0": 80})
    cells["kind"] = pd.Series({"c0": AWKWARD, "c5": "patrol", "c10": AWKWARD, "c15": "patrol"})
    cells["hours"] = pd.Series({"c0": 1, "c5": 2, "c10": 3, "c15": 1})
    design = {"start": 0, "end": 100, "treatment_time": "began", "treatment_end": "ended"}
    design |= {"arm": "kind", "dose": "hours", "displacement": True, "model": Poisson()}
    params = {"mu_0": 40, "mu_1": 20, "arm_patrol": 0.3, "dose": -0.1, "displacement": 1.0}
    events = geocausal.simulate(cells, params=params, **design)
    fit = events.ppcausal.fit(cells, paths=2**12, **design)
    page = report(fit, tmp_path, placebos=False)

    assert (page.row("30"), page.row("50")) == ([80, 1], [2])
    arm = fit.arm_effects().loc[AWKWARD]
    columns = ["cells", "pct", "pct_lo", "pct_hi", "effect", "lower", "upper"]
    assert page.row(AWKWARD) == pytest.approx(list(arm[columns]), abs=0.5)
    assert "script" not in {name for name, _ in page.tags}
    displaced = fit.decompose().loc["displaced", ["value", "lower", "upper"]]
    assert page.row("Displaced") == pytest.approx(list(displaced), abs=0.5)
    assert "events moved to the neighbours of treated cells." in page.text
    drawn = {image["alt"] for image in page.images}
    assert {"When treatment started", "Effect by dose", "Effect by time since the start"} <= drawn


def test_the_page_asks_for_nothing_outside_itself(page):
    links = [a[key] for _, a in page.tags for key in ("src", "srcset", "href") if key in a]
    assert all(link.startswith("data:") for link in links)
    assert not re.search(r"url\(|@import|https?://", page.source)
    assert len(page.images) == 4
    for image in page.images:
        pixels = plt.imread(io.BytesIO(base64.b64decode(image["src"].split(",")[1])))
        assert pixels.std() > 0.05
        assert image["alt"]


def test_users_text_stays_text(page):
    assert page.texts.count(AWKWARD) == 3  # The title, the heading and the cell's name.
    assert "script" not in {name for name, _ in page.tags}


def test_a_loaded_fit_gives_the_same_page_in_any_style_and_leaves_pyplot_alone(fit, page, tmp_path):
    fit.to_file(tmp_path / "fit.gpkg")
    with plt.style.context("dark_background"):
        mine = plt.figure()
        settings, figures = dict(plt.rcParams), plt.get_fignums()
        again = report(
            geocausal.load(tmp_path / "fit.gpkg"), tmp_path, title=AWKWARD, placebos=False
        )
        assert (dict(plt.rcParams), plt.get_fignums()) == (settings, figures)
        assert plt.gcf() is mine
        assert not mine.axes
        plt.close(mine)
    assert again.texts == page.texts
    assert again.images == page.images


def test_a_trend_that_passes_for_an_effect_is_doubted_at_the_top(trending, tmp_path):
    assert trending.daite().upper < 0
    page = report(trending, tmp_path)
    assert "reasons to doubt" in page.answer
    assert "Do not rely on this effect" in page.answer
    assert "Serious: Drift over time" in page.texts
    assert "A pretend start date" in page.text
    assert "led to" not in page.answer
    assert "nothing spills over" in page.text


def test_a_fit_that_did_not_converge_gives_no_answer(trending, tmp_path):
    solution = trending.state.solution
    stopped = replace(solution, optimum=replace(solution.optimum, failure="it ran out of rounds"))
    fit = Fit(replace(trending.state, solution=stopped, paths=2**12))
    page = report(fit, tmp_path, placebos=False)
    assert "no reliable answer" in page.answer
    assert "it ran out of rounds" in page.text
    assert "led to" not in page.answer


def test_a_biased_method_is_a_reason_for_doubt(fit):
    naive = Fit(replace(fit.state, spec=replace(fit.state.spec, method="naive")))
    assert doubts(fit.state) == []
    assert "biases the estimate" in Answer(naive.state).risk


@pytest.mark.parametrize(
    ("effect", "expected"),
    [
        ((-120, -200, -40), "120 fewer (95% interval: 40 to 200 fewer)"),
        ((1200, 400, 2000), "1,200 more (95% interval: 400 to 2,000 more)"),
        ((-20, -70, 30), "20 fewer (95% interval: 70 fewer to 30 more)"),
        ((-100, -199.8, -0.2), "(95% interval: 0.2 to 200 fewer)"),
        ((-5, float("nan"), float("nan")), "no interval could be computed"),
    ],
)
def test_a_change_in_words(effect, expected):
    found = estimate(*effect)
    assert expected in f"{change(found, found.value)} ({interval(found)})"


def test_a_fall_in_the_treated_cells_is_not_passed_off_as_one_in_all(fit, monkeypatch):
    monkeypatch.setattr(Estimands, "daite", lambda *_: estimate(-20, -70, 30))
    monkeypatch.setattr(Estimands, "percent_change", lambda *_: estimate(-21.2, -32, -8))
    found = Answer(fit.state)
    assert "led to fewer events in the treated cells" in found.claim
    assert "20 fewer in all the cells together" in found.total
    assert "the total may not have changed" in found.total


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6), st.booleans(), st.booleans())
def test_an_effect_is_claimed_only_when_nothing_speaks_against_it(
    value, margin, converged, doubted
):
    effect = estimate(value, value - margin, value + margin)
    sentence = claim_of(effect, "the policy", "events", converged=converged, doubted=doubted)
    assert ("led to" in sentence) == (converged and not doubted and abs(value) > margin)


def test_bad_paths_are_refused_and_a_failure_keeps_the_old_page(trending, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="print the page"):
        trending.report(tmp_path / "report.pdf")
    with pytest.raises(FileError, match="does not exist"):
        trending.report(tmp_path / "absent" / "report.html")

    def interrupt(*args, **options):
        raise KeyboardInterrupt

    old = tmp_path / "report.html"
    old.write_text("old")
    monkeypatch.setattr("geocausal.present.report.diagnose", interrupt)
    with pytest.raises(KeyboardInterrupt):
        trending.report(old)
    assert old.read_text() == "old"
    assert list(tmp_path.iterdir()) == [old]
