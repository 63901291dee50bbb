"""The settings, seed and versions behind a fit, as a table for people to read."""

from __future__ import annotations

import platform
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import pandas as pd

from geocausal.results import description
from geocausal.results.fit_results import FitResults
from geocausal.version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "geopandas", "shapely", "pyproj", "pyogrio")


def settings(fit: FitResults) -> pd.DataFrame:
    """Return rows of ``section``, ``name`` and ``value``, all as text."""
    design = {
        name: value for name, value in vars(fit.state.study.design).items() if name != "background"
    }
    sections: dict[str, Mapping[str, Any]] = {
        "summary": {"Fit": description.title(fit.state), **description.facts(fit.state)},
        "notes": {str(number): note for number, note in enumerate(description.notes(fit.state), 1)},
        "arguments": {
            **design,
            "background": fit.state.study.background_text,
            **vars(fit.state.spec),
            "labels": fit.state.labels,
            "paths": fit.state.paths,
        },
        "versions": {
            "geocausal": __version__,
            "python": platform.python_version(),
            **{library: version(library) for library in _LIBRARIES},
        },
    }
    rows = [
        (section, name, _text(value))
        for section, values in sections.items()
        for name, value in values.items()
    ]
    return pd.DataFrame(rows, columns=["section", "name", "value"])


def _text(value: Any) -> str:
    """Write a value. Tables and graphs are only named: the saved fit has them in full."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return f"a table of {len(value):,} rows"
    return "a graph of neighbours" if hasattr(value, "adjacency") else str(value)
