"""Effects by group under invented policies on real events: coverage, and the size of the test.

    python benchmarks/groups.py FOLDER [--trials N] [--first SEED] [--output FILE]

FOLDER holds the catalogues of docs/accuracy.md. Each trial takes a random period of one, cuts
its areas into three bands from west to east, and treats a third of each band's areas at random.
One busy treated area is then made a fourth group by itself.

By turns, a trial deletes none of the treated areas' later events, 30% of them in one band, 30% in
all the groups, and 30% in one band again. The first and the third have equal effects. An interval
holds if it has the planted change in it. The score is its width, plus 40 times any distance by
which it misses, on the scale of 100 times the log ratio.
"""

import argparse
import warnings
from pathlib import Path

import fake_policies as fp
import numpy as np
import pandas as pd

import geocausal

SOURCES = ("new_york", "chicago", "edinburgh")
PLANTINGS = ("nowhere", "one band", "everywhere", "one band")
BANDS = ("west", "middle", "east")
ALONE = "one area"
FALL = 0.3


def trial(folder: Path, source: str, seed: int) -> pd.DataFrame:
    """Fit one invented policy. Return a row for each group, with its planted change."""
    events, cells = fp.read(folder, source)
    rng = np.random.default_rng([seed, SOURCES.index(source)])
    period = fp.draw_period(fp.CATALOGUES[source], rng)
    events = fp.in_cells(events, cells)
    in_study = events.time.between(period["start"], period["end"], "left")
    usual = np.bincount(events["area"][~in_study], minlength=len(cells))
    events = events[in_study]

    band = pd.qcut(cells.representative_point().x, len(BANDS), labels=BANDS).astype(str)
    lots = pd.Series(rng.random(len(cells)), cells.index)
    treated = lots.groupby(band).rank(pct=True) <= 1 / 3
    busy = treated & (usual >= np.median(usual[treated]))
    group = band.mask(cells.index == rng.choice(cells.index[busy]), ALONE)

    planting = PLANTINGS[seed % len(PLANTINGS)]
    touched = {"nowhere": [], "one band": [rng.choice(BANDS)], "everywhere": [*BANDS, ALONE]}
    is_touched = (treated & group.isin(touched[planting])).to_numpy()
    exposed = (events.time >= period["treatment_time"]) & is_touched[events["area"]]
    events = events[~(exposed & (rng.random(len(events)) < FALL))]

    fit = events.ppcausal.fit(
        cells.assign(treated=treated, band=group), group="band", progress=False, **period
    )
    table = geocausal.effects_table(fit).query("by == 'group'")
    truth = -100 * FALL * table["name"].isin(touched[planting])
    return table.assign(source=source, seed=seed, planting=planting, truth=truth)


def scores(rows: pd.DataFrame) -> pd.DataFrame:
    """Score each method's intervals, by the kind of group."""
    kind = np.where(rows["truth"] < 0, "band with a fall", "untouched band")
    kind = np.where(rows["name"] == ALONE, ALONE, kind)
    tables = {}
    for method, prefix in (("geocausal", ""), ("DiD", "did_")):
        columns = rows[[f"{prefix}pct_lo", "truth", f"{prefix}pct_hi"]].to_numpy()
        lower, truth, upper = 100 * np.log1p(columns.clip(-99.9) / 100).T
        miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
        found = {"holds": miss == 0, "width": upper - lower, "score": upper - lower + 40 * miss}
        by_kind = pd.DataFrame(found).groupby(kind)
        tables[method] = by_kind.mean().assign(intervals=by_kind.size())
    return pd.concat(tables).swaplevel().sort_index()


def main() -> None:
    """Run the trials, and print their scores."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--trials", type=int, default=48, help="for each catalogue")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--output", type=Path, help="a CSV file for the single groups")
    options = parser.parse_args()

    seeds = range(options.first, options.first + options.trials)
    rows = pd.concat([trial(options.folder, source, seed) for source in SOURCES for seed in seeds])
    if options.output:
        rows.to_csv(options.output, index=False)
    print(scores(rows).round(2).to_string())
    tests = rows.drop_duplicates(["source", "seed"])
    effects = np.where(tests["planting"] == "one band", "unequal effects", "equal effects")
    rejects = (tests["p_value"] < 0.05).groupby(effects).agg(rejects="sum", trials="size")
    print(f"\n{rejects.to_string()}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
