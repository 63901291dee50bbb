"""Switch off each rule, prior and correction of the default fit in turn, and score the change.

    python benchmarks/rules.py FOLDER [RULE ...] [--rounds N] [--first SEED] [--output FILE]

Each rule is tried on the rows of `scoreboard` where it can matter, on the same trials as the
default. The table gives the change in the row's score in per cent, with its standard error. A rule
earns its place if the score rises on some row without it.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import pandas as pd
import scoreboard
from fake_policies import Trial
from rivals import Interval

from geocausal import Priors
from geocausal.core.estimation.backfitting import FittedHotSpots

NO_PRIOR = math.inf


class Switch(NamedTuple):
    """How to do without a rule: by options of the fit, or by replacing names in the source."""

    rows: list[str]
    options: dict[str, Any] | None = None
    replaced: dict[str, Any] | None = None


def priors(rows: list[str], **changes: float) -> Switch:
    """Change some priors."""
    return Switch(rows, options={"priors": Priors(**changes)})


def replacing(rows: list[str], name: str, value: Any) -> Switch:
    """Replace a constant or a function."""
    return Switch(rows, replaced={name: value})


def returning(position: int) -> Callable[..., Any]:
    """Make a function that does nothing but return one of its arguments."""
    return lambda *arguments: arguments[position]


BOTH_WAYS = ["areas", "regimes"]
ESTIMATION = "core.estimation."
SWITCHES = {
    "one shape": priors(BOTH_WAYS, treated_kernel_spread=0.7),
    "treated productivity": priors(BOTH_WAYS, treated_branching_spread=NO_PRIOR),
    "kernel priors": priors(
        BOTH_WAYS, lag_spread=NO_PRIOR, distance_spread=NO_PRIOR, branching_spread=NO_PRIOR
    ),
    "equal baseline": priors(["earthquakes", "regimes", "cascades"], productivity_spread=0.3),
    "flat kernels": replacing(BOTH_WAYS, "core.likelihood.reach_priors._COST_OF_A_FLAT_CHILD", 0),
    "far kernels": replacing(
        BOTH_WAYS, "core.likelihood.reach_priors.least_radius", lambda _: 1e30
    ),
    "slow kernels": replacing(BOTH_WAYS, "core.likelihood.reach_priors._SLOW", 1e30),
    "shocks": replacing(BOTH_WAYS, ESTIMATION + "background.flexible.with_shocks", returning(1)),
    "hot spots": replacing(
        ["areas", "earthquakes"],
        ESTIMATION + "background.fit_hot_spots.HotSpotFitter.fit",
        lambda *_: FittedHotSpots(None, 0.0),
    ),
    "size classes": replacing(["sites"], "core.background.hot_spots._CLASS_RATIO", 1e30),
    "surroundings": replacing(["sites", "regimes"], "study.study.surroundings", lambda *_: None),
    "addresses": replacing(["areas"], "core.background.hot_spots._ADDRESS_SHARE", 1.0),
    "week": replacing(["areas"], ESTIMATION + "background.flexible.fit_week", lambda *_: None),
    "drift": Switch(["areas", "earthquakes", "zones"], options={"intervals": "model"}),
    "shared drift": replacing(["areas", "zones"], "core.inference.drift._SPATIAL_SHARES", (0.0,)),
    "jackknife": replacing(["earthquakes", "zones"], "core.inference.drift.WORKING_DF", 1e9),
    "conditioning": replacing(
        ["earthquakes", "zones"], "results.state.conditioned_on_count", returning(0)
    ),
    "regression to the mean": Switch(["zones", "by_counts"], options={"chosen_by": "other"}),
}


def fitted_without(switch: Switch, case: Trial) -> Interval:
    """Fit a trial with one rule switched off."""
    with ExitStack() as stack:
        for name, value in (switch.replaced or {}).items():
            stack.enter_context(patch(f"geocausal.{name}", value))
        return scoreboard.fitted(case, **switch.options or {})


def main() -> None:
    """Run the trials, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("rules", nargs="*", metavar="RULE", help=", ".join(SWITCHES))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--output", help="a CSV file for the single trials")
    options = parser.parse_args()
    switches = {name: SWITCHES[name] for name in options.rules or SWITCHES}

    records = []
    for row in scoreboard.ROWS:
        tried = {name: switch for name, switch in switches.items() if row in switch.rows}
        if not tried:
            continue
        for key, case in scoreboard.trials(options.folder, row, options.first, options.rounds):
            for name, switch in {"default": Switch([]), **tried}.items():
                records.append(scoreboard.record(key, case, name, partial(fitted_without, switch)))
            if options.output:
                pd.DataFrame(records).to_csv(options.output, index=False)

    runs = dict(list(pd.DataFrame(records).groupby("method")))
    table = {name: scoreboard.changes(runs[name], runs["default"]) for name in switches}
    print(pd.concat(table).round(1).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
