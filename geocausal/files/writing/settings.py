"""The settings, seed and versions behind a fit, as a table for people to read."""

import platform
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import pandas as pd

import geocausal
from geocausal.results import summary
from geocausal.results.fitted import Fitted

_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "geopandas", "shapely", "pyproj", "pyogrio")


def settings(fit: Fitted) -> pd.DataFrame:
    """Return rows of ``section``, ``name`` and ``value``, all as text."""
    design = {
        name: value for name, value in vars(fit._study.design).items() if name != "background"
    }
    sections: dict[str, Mapping[str, Any]] = {
        "summary": {"Fit": summary.title(fit), **summary.facts(fit)},
        "notes": {str(number): note for number, note in enumerate(summary.notes(fit), 1)},
        "arguments": {
            **design,
            "background": fit._study.background_text,
            **vars(fit._recipe),
            "labels": fit._labels,
            "paths": fit._paths,
        },
        "versions": {
            "geocausal": geocausal.__version__,
            "python": platform.python_version(),
            **{library: version(library) for library in _LIBRARIES},
        },
    }
    rows = [
        (section, name, str(value))
        for section, values in sections.items()
        for name, value in values.items()
    ]
    return pd.DataFrame(rows, columns=["section", "name", "value"])
