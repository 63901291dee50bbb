"""Score geocausal on invented policies with known effects, beside the simple method for each.

    python benchmarks/scoreboard.py FOLDER [ROW ...] [--told] [--output NEW] [--against OLD]

FOLDER holds the real catalogues: see docs/accuracy.md. An interval gets the score of Gneiting
and Raftery (2007), which neither a wider nor a narrower interval can game:

    score = width + 40 · (the distance by which the 95% interval misses the truth).

Scores and errors are means, on the scale ``100 · asinh(effect / base)``, where the base is the
treated cells' later count. Lower is better. With --told, the fit is given the mechanism and the
way in which the places were chosen. --against compares two runs of the same seeds, trial by trial.

References
----------
Gneiting and Raftery (2007). Strictly proper scoring rules, prediction, and estimation. Journal of
the American Statistical Association 102, 359-378.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import chosen_places
import fake_policies
import numpy as np
import pandas as pd
import real_cascades
import regimes
import rivals
from chosen_places import BY_COUNTS
from fake_policies import Trial
from rivals import Interval

import geocausal

#: By name: a function from the folder and a seed to a trial.
Sources = dict[str, Callable[[Path, int], Trial]]
#: The most that one trial can cost, so that a failure or an infinite interval can be averaged.
WORST = 2000.0
KEYS = ["row", "source", "seed"]


def each(invent: Callable[..., Trial], *choices: Iterable[str]) -> Sources:
    """Make a source of every combination of a catalogue and, perhaps, a design."""
    return {
        " ".join(names): lambda folder, seed, names=names: invent(folder, *names, seed)
        for names in product(*choices)
    }


TWO_CITIES = ("chicago", "edinburgh")
#: For each row: its sources, and how many seeds of each go to a round.
ROWS: dict[str, tuple[Sources, int]] = {
    "areas": (each(fake_policies.trial, ["new_york", *TWO_CITIES, "castilla"]), 2),
    "earthquakes": (each(fake_policies.trial, ["oklahoma", "switzerland"]), 2),
    "roll_outs": (each(chosen_places.roll_out, ["new_york", "chicago"]), 2),
    "zones": (each(chosen_places.trial, TWO_CITIES, ["single", "block"]), 1),
    "sites": (
        each(chosen_places.trial, TWO_CITIES, ["known"])
        | {"toronto": chosen_places.busy_junctions},
        1,
    ),
    "by_counts": (each(chosen_places.trial, ["new_york", "edinburgh"], BY_COUNTS), 1),
    "lots": (each(chosen_places.lot, ["new_york", "chicago"]), 2),
    "regimes": ({"simulated": lambda _, seed: regimes.trial(seed)}, 12),
    "cascades": (each(real_cascades.trial, ["serengeti", "switzerland"]), 4),
}
RIVALS = {"roll_outs": rivals.staggered_did, "zones": rivals.drift, "lots": rivals.paired}
RIVALS["by_counts"] = rivals.forecast


def trials(folder: Path, row: str, first: int, rounds: int) -> Iterator[tuple[dict, Trial]]:
    """Yield a row's trials, each with its key."""
    sources, seeds = ROWS[row]
    for source, invent in sources.items():
        for seed in range(first, first + rounds * seeds):
            yield dict(zip(KEYS, (row, source, seed), strict=True)), invent(folder, seed)


def what_is_known(row: str, case: Trial) -> dict[str, Any]:
    """Return the options that a user who knew the design and the mechanism would give."""
    if case.choice == "lot":
        return {"chosen_by": "lot", "blocks": "pair"}
    options: dict[str, Any] = {"chosen_by": "counts" if case.choice in BY_COUNTS else "other"}
    if row == "cascades" or case.choice == "prevention":
        model = case.arguments.get("model", geocausal.Hawkes())
        options["model"] = replace(model, triggering="thinned")
    return options


def fitted(case: Trial, **options: Any) -> Interval:
    """Return geocausal's effect, and its interval."""
    fit = case.events.ppcausal.fit(case.cells, **case.arguments | options, progress=False)
    effect = fit.daite()
    return effect.value, effect.lower, effect.upper


def record(key: dict, case: Trial, method: str, estimate: Callable[[Trial], Interval]) -> dict:
    """Run one method on one trial. If it fails, its numbers are NaN."""
    began = time.process_time()
    try:
        value, lower, upper = estimate(case)
    except (geocausal.GeocausalError, np.linalg.LinAlgError) as error:
        print(f"{key}: {error}")
        value = lower = upper = np.nan
    found = {"truth": case.truth, "base": case.base, "value": value, "lower": lower, "upper": upper}
    return key | {"method": method} | found | {"s": time.process_time() - began}


def scored(records: pd.DataFrame) -> pd.DataFrame:
    """Add each trial's score, error and width, and whether it missed or found a planted fall."""
    value, lower, upper, truth = (
        100 * np.arcsinh(records[name] / records.base)
        for name in ("value", "lower", "upper", "truth")
    )
    outside = (lower - truth).clip(lower=0) + (truth - upper).clip(lower=0)
    return records.assign(
        score=(upper - lower + 40 * outside).fillna(WORST).clip(upper=WORST),
        error=(value - truth).abs().fillna(WORST / 10).clip(upper=WORST / 10),
        width=upper - lower,
        miss=outside != 0,
        found=(upper < 0).where(truth < 0).astype(float),
    )


def board(records: pd.DataFrame) -> pd.DataFrame:
    """Summarise by row and method. ``ratio`` is the score over the rival's."""
    groups = scored(records).groupby(["row", "method"], sort=False)
    table = groups[["score", "error", "miss", "found", "s"]].mean()
    table.insert(0, "trials", groups.size())
    table.insert(3, "width", groups.width.median())
    return table.assign(ratio=table.score.div(table.score.xs("rival", level="method"), level="row"))


def changes(new: pd.DataFrame, old: pd.DataFrame) -> pd.DataFrame:
    """Return the change from one run to another in per cent, with its standard error."""
    both = scored(new).merge(scored(old), on=KEYS, suffixes=("", "_old"))
    columns = {}
    for name in ("score", "error", "s"):
        change = (both[name] - both[f"{name}_old"]).groupby(both.row, sort=False)
        earlier = both[f"{name}_old"].groupby(both.row, sort=False).mean()
        columns[name] = 100 * change.mean() / earlier
        columns[f"{name}_se"] = 100 * change.sem() / earlier
    return pd.DataFrame(columns)


def main() -> None:
    """Run the trials, and print the board."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--told", action="store_true", help="pass the mechanism and chosen_by")
    parser.add_argument("--output", help="a CSV file for the single trials")
    parser.add_argument("--against", help="such a file, from an earlier run")
    options = parser.parse_args()

    records = []
    for row in options.rows or ROWS:
        for key, case in trials(options.folder, row, options.first, options.rounds):
            known = what_is_known(row, case) if options.told else {}
            records.append(record(key, case, "rival", RIVALS.get(row, rivals.did)))
            records.append(record(key, case, "geocausal", partial(fitted, **known)))
            if options.output:
                pd.DataFrame(records).to_csv(options.output, index=False)
    print(board(pd.DataFrame(records)).round(2).to_string())
    if options.against:
        runs = pd.DataFrame(records), pd.read_csv(options.against)
        print(changes(*(run[run.method != "rival"] for run in runs)).round(1).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
