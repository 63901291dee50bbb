"""One declaration of each option serves Python, the command line, saved fits and QGIS."""

import inspect
import re
from dataclasses import fields, replace
from pathlib import Path
from typing import Literal, get_args, get_origin

import pytest

import geocausal
from geocausal.accessor import Accessor
from geocausal.cli.plugin import form
from geocausal.core.estimation.methods import METHODS
from geocausal.core.estimation.spec import Spec
from geocausal.files.saved import from_record, to_record
from geocausal.options import defaults
from geocausal.results.pipeline import FIT_OPTIONS, grouped
from geocausal.study.design import Design

from studies import PERIOD

FILES = Path(__file__).parent / "files"
SIGNATURE = dict(inspect.signature(Accessor.fit).parameters)
DECLARED = {option.key: option for option in FIT_OPTIONS}


def test_the_signature_has_every_option_and_no_other():
    held = {one.name for holder in (Design, Spec) for one in fields(holder) if one.compare}
    assert set(SIGNATURE) == held | set(DECLARED) | {"self", "cells", "progress"}


def test_the_signature_has_the_declared_defaults():
    arguments = {name: parameter.default for name, parameter in SIGNATURE.items()}
    made = grouped(arguments | {"treatment_time": 1})
    assert made["design"] == Design(treatment_time=1)
    assert made["spec"] == Spec(geocausal.Hawkes())
    assert made["labels"] is made["paths"] is None


def test_the_signature_has_the_declared_choices():
    for name, option in DECLARED.items():
        hint = SIGNATURE[name].annotation
        literals = [one for one in (hint, *get_args(hint)) if get_origin(one) is Literal]
        assert [word for one in literals for word in get_args(one)] == list(option.kind.words), name
    assert DECLARED["method"].kind.words == tuple(METHODS)


def test_the_docstring_has_every_option():
    headings = re.findall(r"(?m)^(\w[\w, ]*) : ", inspect.getdoc(Accessor.fit))
    assert set(", ".join(headings).split(", ")) == set(SIGNATURE) - {"self"}


@pytest.mark.parametrize(
    "option", [o for o in FIT_OPTIONS if o.kind.is_choice or o.limit], ids=lambda o: o.key
)
def test_python_refuses_what_the_declaration_excludes(option, small_events, small_cells):
    with pytest.raises(geocausal.InputError, match=f"^{option.key}"):
        small_events.ppcausal.fit(small_cells, **PERIOD, **{option.key: -1})


def test_a_record_that_lacks_an_option_gets_its_default():
    record = to_record(geocausal.load(FILES / "format_3" / "prevention.gpkg").state)
    assert record["recipe"].pop("chosen_by") == "counts"
    del record["study"]["design"]["pre_period"], record["recipe"]["model"]["distance"]
    state = from_record(record)
    assert (state.spec.chosen_by, state.study.design.pre_period) == (None, "shared")
    assert state.model.distance == defaults(geocausal.Hawkes)["distance"]


def test_a_saved_fit_keeps_the_default_priors_that_it_had():
    old = geocausal.load(FILES / "format_3" / "dose.gpkg").state
    assert old.spec.priors is None
    assert old.spec.priors_or_defaults.treated_kernel_spread == 0.7
    other = geocausal.Priors(branching=0.123)
    state = replace(old, spec=replace(old.spec, model=geocausal.Hawkes(), default_priors=other))
    assert from_record(to_record(state)).priors.branching == 0.123


def test_the_form_keeps_its_released_names_and_positions():
    entries = {entry["name"]: entry for entry in form()}
    assert len(entries) == len(form())
    released = """EVENTS TIME CELLS ID TREATMENT ZONE ZONE_RULE TREATMENT_TABLE SPELLS SITES
        SITES_ID RADIUS DECAY DOSE_LAG RINGS AMOUNTS TREATMENT_TIME START_FIELD TREATMENT_END
        END_FIELD START END ARM DOSE DOSE_TABLE DISPLACEMENT MODEL MAGNITUDE M0 BACKGROUND
        TRIGGERING CHOSEN_BY LAG DISTANCE PRIOR_LAG PRIOR_DISTANCE PRIOR_BRANCHING SEED"""
    assert set(released.split()) <= set(entries)
    positions = {
        "MODEL": ["hawkes", "etas", "poisson"],
        "BACKGROUND": ["uniform", "kde", "flexible"],
        "ZONE_RULE": ["centroid", "overlap", "intersects"],
        "TRIGGERING": ["separate", "shared", "thinned"],
        "CHOSEN_BY": ["", "counts", "other"],
    }
    for name, words in positions.items():
        assert list(entries[name]["choices"])[: len(words)] == words
