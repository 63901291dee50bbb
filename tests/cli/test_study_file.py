"""Study files, and their agreement with the flags and the library."""

import argparse
import dataclasses
import inspect
import os
import re
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import geocausal
from geocausal.accessor import Accessor
from geocausal.cli.options import OPTIONS, in_section
from geocausal.cli.settings import add_flags, from_flags, map_paths, read_study, settle, study_text
from geocausal.errors import GeocausalError, GeocausalWarning, InputError
from geocausal.options import kinds

EXAMPLES = {
    name: map_paths(option, option.kind.read(option.example, name), Path)
    for name, option in OPTIONS.items()
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("toml") / "study.toml"

    def read(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return {
            name: map_paths(OPTIONS[name], value, lambda p: Path(os.path.relpath(p, path.parent)))
            for name, value in read_study(path).items()
        }

    return read


def as_flags(option, value):
    if isinstance(value, bool) and option.kind in (kinds.SWITCH, kinds.SHARED):
        return [option.flag if value else f"--no-{option.flag[2:]}"]
    if isinstance(value, dict):
        lists = {name: v if isinstance(v, list) else [v] for name, v in value.items()}
        value = [f"{name}={item}" for name, items in lists.items() for item in items]
    return [f"{option.flag}={item}" for item in (value if isinstance(value, list) else [value])]


def test_every_example_reads_alike_as_a_key_and_as_a_flag(read):
    commented = study_text({}, Path())
    assert read(commented) == {}
    assert read(re.sub(r"(?m)^# (?=\w+ = )", "", commented)) == EXAMPLES
    parser = argparse.ArgumentParser()
    add_flags(parser)
    words = [word for o in OPTIONS.values() for word in as_flags(o, o.example)]
    assert from_flags(parser.parse_args(words)) == EXAMPLES


def test_every_keyword_of_the_library_has_an_option():
    def keys(*sections):
        return {option.key for section in sections for option in in_section(section)}

    def fields(*classes):
        return {field.name for cls in classes for field in dataclasses.fields(cls)}

    reader, fit = (
        set(inspect.signature(f).parameters) for f in (geocausal.read_events, Accessor.fit)
    )
    assert reader - keys("events") == {"path", "cell"}  # The reader shares the fit's option cell.
    assert fit - keys("period", "policy", "fit") == {
        *("self", "cells", "time", "treatment", "model", "background", "priors", "progress"),
        "spells",
    }
    assert fields(geocausal.Priors) == keys("priors")
    assert fields(geocausal.Hawkes, geocausal.ETAS, geocausal.Poisson) | {"name"} == keys("model")
    backgrounds = fields(geocausal.Flexible, geocausal.KDE, geocausal.LogLinear)
    assert backgrounds - keys("background") == {"points", "kde"}


texts = st.text(min_size=1, max_size=12)
numbers = st.floats(allow_nan=False, allow_infinity=False)


@settings(max_examples=50)
@given(
    st.fixed_dictionaries(
        {},
        optional={
            "events.time": st.lists(texts, max_size=3),
            "events.keep": st.dictionaries(texts, st.lists(texts, max_size=2), max_size=3),
            "cells.id": texts,
            "model.m0": numbers,
            "model.cross": st.sampled_from([True, False, "local"]),
            "fit.fixed": st.dictionaries(texts, numbers, max_size=3),
            "fit.seed": st.integers(0, 2**63 - 1),
        },
    )
)
def test_any_values_survive_being_written(read, values):
    assert read(study_text(values, Path())) == values


toml_values = [
    "1",
    "-2.5",
    "nan",
    "1e999",
    "9" * 400,
    "true",
    '""',
    '"a"',
    '"~nobody/x"',
    "[]",
    "{}",
]
toml_values += ["[1, 'a']", "[[1]]", "{a = [true]}", "{a = {b = 1}}", "2020-01-01", "12:00:00"]


@settings(max_examples=300)
@given(st.sampled_from(list(OPTIONS)), st.sampled_from(toml_values) | st.text(max_size=8))
def test_any_value_is_read_or_refused_in_words(read, name, value):
    with suppress(GeocausalError):
        assert set(read(f"{name} = {value}")) == {name}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(read, encoding):
    assert read('[cells]\r\nid = "東京"\r\n', encoding) == {"cells.id": "東京"}


def test_a_legacy_encoding_is_not_guessed(read):
    with pytest.raises(InputError, match="not UTF-8"):
        read('[cells]\nid = "Район"', "cp1251")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[model]\nmax_lags = 3", "Did you mean 'max_lag'?"),
        ("[model]\nMax-Lag = 3", "Did you mean 'max_lag'?"),
        ("[events]\nm0 = 3", "Did you mean 'm0' under [model]?"),
        ("[fit]\nmodel = 'etas'", "Did you mean 'name' under [model]?"),
        ("treatment_tim = 3", "Did you mean 'treatment_time' under [period]?"),
        ("[event]\nfile = 'a'", "Did you mean 'events'?"),
        ("events = 'a.csv'", "Write [events] on a line of its own"),
        ("format = 4", "Upgrade geocausal"),
        ("format = 0", "must be 1"),
        ("format =\xa01", "invisible character"),
        ("[fit]\nseed = 1.5", "must be a whole number"),
        ("[model]\nm0 = true", "must be a number"),
        ("[model]\nm0 = 2,5", "decimal point"),
        ("[model]\nname = etas", "quotation marks"),
        ("[model]\nname = “etas”", "not curly"),
        ("[model]\ncross = True", "lower case"),
        ("[period]\nstart = 18.03.2015", "2015-03-18"),
        ('[events]\nfile = "C:\\Users\\me.csv"', "forward slashes"),
        ('[events]\nfile = "C:\\temp\\new.csv"', "forward slashes"),
    ],
)
def test_mistakes_name_their_remedy(read, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text)


def test_a_flag_sets_aside_what_it_makes_pointless(run):
    with open("study.toml", "a") as file:
        file.write('[model]\nname = "etas"\nm0 = 2\nmax_lag = 9\n[zone]\nfile = "z"\nlayer = "l"\n')
    flags = {"model.name": "hawkes", "cells.treatment": "on"}
    with pytest.warns(GeocausalWarning, match="zone.file, zone.layer, model.m0"):
        chosen = settle(Path("study.toml"), flags)
    assert (chosen["model"], chosen["zone"]) == ({"name": "hawkes", "max_lag": 9}, {})


def test_init_fills_in_flags_and_never_overwrites(run, refused):
    Path("studies").mkdir()
    assert run("init studies/a.toml --events events.csv --model etas").code == 0
    values = read_study(Path("studies/a.toml"))
    assert values.pop("events.file").samefile("events.csv") and values == {"model.name": "etas"}
    assert "needs --cells (file under [cells]) and --treatment-time" in refused(
        "fit studies/a.toml"
    )
    assert "exists already" in refused("init")
