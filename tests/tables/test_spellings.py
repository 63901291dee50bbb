"""One roll-out, written in many layouts and spellings, gives one schedule or a refusal."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import geocausal
from geocausal import InputError
from geocausal.study.tables.values import elapsed, read_dates
from geocausal.study.time.clock import Clock

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")

QUARTERS = list(pd.date_range("2014-04-01", "2017-07-01", freq="QS"))
#: Spellings that leave no doubt.
PLAIN = [
    lambda day: f"{day:%Y-%m-%d}",
    lambda day: f"{day:%Y/%m/%d} 00:00:00",
    lambda day: f"{day:%Y-%m-%d}T00:00:00Z",
    lambda day: f"{day:%Y%m%d}",
    lambda day: f"{day:%Y%m}",
    lambda day: f"{day:%Y-%m}",
    lambda day: f"1 {day:%B %Y}".upper(),
    lambda day: f"{day:%b-%y}",
    lambda day: f"{day.year}Q{day.quarter}",
    lambda day: f"Q{day.quarter} {day.year}",
    lambda day: str((day - pd.Timestamp("1899-12-30")).days),
    lambda day: f"{day.timestamp() * 1000:.0f}",
    lambda day: str(day.year) if day.month == 1 else f"{day:%Y-%m-%d}",
]
#: Spellings in which the day or the month could come first.
DOUBTFUL = [lambda day: f"{day:%d/%m/%Y}", lambda day: f"{day:%m/%d/%y}"]
NAMES = ["{:03}", "{}", "{}.0", " {:02} ", '="{:03}"']
NEVER = ["", "0", "inf", "N/A", "NA", "-", "Never", "#N/A", "1899-12-30", "1/0/1900", "9999-12-31"]

roll_outs = st.dictionaries(st.integers(1, 8), st.sampled_from(QUARTERS), min_size=1, max_size=5)
spellings = st.lists(st.sampled_from(PLAIN + DOUBTFUL), min_size=1, max_size=2)
seeded = settings(max_examples=20, derandomize=True, deadline=None, database=None)


def saved(rows, folder, random):
    """Save rows as a spreadsheet or a person might: the header first, and the rest in any order."""
    header = [random.choice([str, str.upper, str.title])(heading) for heading in rows[0]]
    body = random.sample(rows[1:], len(rows) - 1)
    body.insert(random.randint(0, len(body)), [""] * len(header))
    title = random.choice([[], [["Patrols by beat"], []]])
    text = io.StringIO()
    csv.writer(text, delimiter=random.choice(",;\t|")).writerows([*title, header, *body])
    path = Path(folder, "table.csv")
    path.write_bytes(text.getvalue().encode(random.choice(["utf-8", "utf-8-sig", "utf-16"])))
    return path


def with_columns_shuffled(rows, random):
    order = random.sample(range(len(rows[0])), len(rows[0]))
    return [[row[k] for k in order] for row in rows]


def as_cells(beats, random):
    """Name the cells in a column or in their index, with text or with numbers."""
    cells = random.choice([beats, beats.assign(beat=range(1, 9))])
    return random.choice([cells, cells.set_index("beat")])


def same_or_refused(read, expected, ways):
    """Only dates that can be read in two ways may be refused."""
    try:
        found = read()
    except InputError as error:
        assert set(ways) & set(DOUBTFUL) and "without doubt" in str(error)
    else:
        assert found == expected


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("spellings")


@seeded
@given(roll_outs, spellings, st.randoms(use_true_random=True))
def test_dates(beats, schedule_of, folder, starts, ways, random):
    name, rows = random.choice(NAMES), [["beat", "began", "note"]]
    for beat in range(1, 9):
        if beat in starts:
            rows.append([name.format(beat), random.choice(ways)(starts[beat]), "wave, late"])
        elif random.random() < 0.6:
            rows.append([name.format(beat), random.choice(NEVER), ""])
    path, cells = (
        saved(with_columns_shuffled(rows, random), folder, random),
        as_cells(beats, random),
    )

    def read():
        joined = geocausal.join_table(cells, path)
        (column,) = [heading for heading in joined if heading.lower() == "began"]
        return schedule_of(joined, treatment_time=column)

    same_or_refused(read, {beat: f"{day:%Y-%m-%d}" for beat, day in starts.items()}, ways)


@seeded
@given(roll_outs, spellings, st.randoms(use_true_random=True))
def test_doses(beats, schedule_of, folder, changes, ways, random):
    """Each beat's dose rises once. The doses are numbers that could be taken for beats."""
    first, name = pd.Timestamp("2014-01-01"), random.choice(NAMES)
    doses = {(beat, first): random.randint(1, 4) for beat in changes}
    doses |= {(beat, day): random.randint(5, 8) for beat, day in changes.items()}
    days = {day: random.choice(ways)(day) for _, day in doses}
    long = [[name.format(beat), days[day], dose] for (beat, day), dose in doses.items()]
    parts = [[name.format(b), day.year, day.month, dose] for (b, day), dose in doses.items()]
    wide = [[name.format(b), *(doses.get((b, day), "") for day in days)] for b in changes]
    turned = [[days[day], *(doses.get((b, day), "") for b in changes)] for day in days]
    cells = as_cells(beats, random)
    layouts = [
        [["beat", "date", "hours"], *long],
        [["beat", "year", "month", "dose"], *parts],
        [["beat", *days.values()], *wide],
    ]
    if cells.index.name:
        layouts.append([["date", *map(name.format, changes)], *turned])
    path = saved(with_columns_shuffled(random.choice(layouts), random), folder, random)

    def read():
        table = geocausal.read_doses(cells, path)
        found = schedule_of(cells, treatment_time=first, dose=table)
        clock = Clock(first)
        dates = read_dates(pd.Series(table.columns), "the test", role="step", clock=clock)
        steps = elapsed(dates, clock, "the test")
        return found, sorted(set(steps))

    expected = {b: f"2014-01-01 {doses[b, first]} {doses[b, day]}" for b, day in changes.items()}
    same_or_refused(read, (expected, sorted((day - first).days for day in days)), ways)


def test_a_workbook_as_people_keep_it_gives_the_same_fit(beats, events, tmp_path):
    days = pd.to_datetime(["2015-03-01", "2016-03-01"])
    rows = [["Patrols"], [], ["BEAT", "Began", "Name", *days], [7, days[1], "Oak", 3, 4.5], []]
    rows += [[1, "March 1, 2015", "Elm", 5, 9], [2, "N/A", "Ash", 0, 0]]
    pd.DataFrame(rows).to_excel(tmp_path / "kept.xlsx", header=False, index=False)
    options = {"start": "2014-01-01", "end": "2018-01-01", "model": geocausal.Poisson()}
    options |= {"background": None, "intervals": "model", "method": "naive", "progress": False}
    kept = events.ppcausal.fit(
        geocausal.join_table(beats, tmp_path / "kept.xlsx"),
        treatment_time="Began",
        dose=geocausal.read_doses(beats, tmp_path / "kept.xlsx"),
        **options,
    )
    clean = events.ppcausal.fit(
        beats,
        treatment_time=pd.Series(days, [0, 6]),
        dose=pd.DataFrame([[5, 9], [3, 4.5]], [0, 6], days),
        **options,
    )
    np.testing.assert_array_equal(kept.params["estimate"], clean.params["estimate"])
