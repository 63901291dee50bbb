"""What a person sees in a workbook's cell never passes for a blank."""

import datetime as dt
import zipfile

import geopandas as gpd
import openpyxl
import pytest

import geocausal
from geocausal import GeocausalWarning, InputError

DAY = "2015-03-01"


def workbook(folder, starts, merged=None):
    book = openpyxl.Workbook()
    for row in [("beat", "began"), *enumerate(starts, 1)]:
        book.active.append(row)
    if merged:
        book.active.merge_cells(merged)
    book.save(folder / "dates.xlsx")
    return folder / "dates.xlsx"


@pytest.mark.parametrize("start", [DAY, dt.datetime(2015, 3, 1)])
def test_a_merged_start_holds_for_all_its_rows(beats, schedule_of, tmp_path, start):
    cells = geocausal.join_table(beats, workbook(tmp_path, [start, None, None, None], "B2:B4"))
    assert schedule_of(cells, treatment_time="began") == {1: DAY, 2: DAY, 3: DAY}


def test_so_it_does_in_the_old_format(beats, schedule_of, tmp_path):
    pytest.importorskip("xlrd")
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("dates")
    for row, beat in enumerate(["beat", 1, 2, 3, 4]):
        sheet.write(row, 0, beat)
    sheet.write(0, 1, "began")
    sheet.write_merge(1, 3, 1, 1, DAY)
    book.save(tmp_path / "dates.xls")
    cells = geocausal.join_table(beats, tmp_path / "dates.xls")
    assert schedule_of(cells, treatment_time="began") == {1: DAY, 2: DAY, 3: DAY}


@pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")
@pytest.mark.parametrize("first", [DAY, dt.datetime(2015, 3, 1), 2015])
@pytest.mark.parametrize("broken", ["#REF!", "#DIV/0!", "=B2+30"])
def test_a_broken_start_is_refused(beats, schedule_of, tmp_path, first, broken):
    cells = geocausal.join_table(beats, workbook(tmp_path, [first, broken]))
    with pytest.raises(InputError, match="which is not a date") as refusal:
        schedule_of(cells, treatment_time="began")
    assert broken in str(refusal.value)


def test_a_failed_lookup_a_blank_result_and_a_zero_date_mean_never(beats, schedule_of, tmp_path):
    path = workbook(tmp_path, [DAY, "#N/A", '=""', dt.time(0)])
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new:
        for name in old.namelist():  # Excel marks a formula whose result is text.
            new.writestr(name, old.read(name).replace(b'r="B4"', b'r="B4" t="str"'))
    cells = geocausal.join_table(beats, tmp_path / "saved.xlsx")
    with pytest.warns(GeocausalWarning, match="'00:00:00' was taken for a blank"):
        assert schedule_of(cells, treatment_time="began") == {1: DAY}


def test_a_broken_amount_or_arm_is_refused(beats, schedule_of, tmp_path):
    wells = gpd.GeoDataFrame({"well": ["A"]}, geometry=beats.representative_point()[:1])
    (tmp_path / "a.csv").write_text("well,date,amount\nA,2021-01-01,#DIV/0!\nA,2021-02-01,22\n")
    with pytest.raises(InputError, match="'#DIV/0!' in line 2"):
        geocausal.dose_from_sites(beats, wells, tmp_path / "a.csv")
    with pytest.raises(InputError, match="'#REF!' for 1"):
        schedule_of(beats.assign(kind=["a", "#REF!", *"bbbbbb"]), treatment_time=DAY, arm="kind")


def test_an_arm_is_one_however_its_accents_are_stored(beats, schedule_of):
    cells = beats.assign(kind=["caf\u00e9", "cafe\u0301", *[None] * 6])
    assert set(schedule_of(cells, treatment_time=DAY, arm="kind").values()) == {f"{DAY} caf\u00e9"}
