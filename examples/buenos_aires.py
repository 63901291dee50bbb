"""Police posts and car thefts in Buenos Aires: weighted events with no map.

    python examples/buenos_aires.py FOLDER

The folder holds ``buenos_aires_blocks.csv`` and ``buenos_aires_thefts.csv``, from the replication
of Di Tella and Schargrodsky (2004), doi 10.1257/000282804322970733. After an attack on 18 July
1994, police guarded some blocks. A theft at a corner is entered on each of its blocks, with a
weight of a quarter. The paper compares 1 April to 17 July with August to December.
"""

import argparse
from pathlib import Path

import pandas as pd

import geocausal

MONTHS_AFTER = 5


def main() -> None:
    """Print the effect in thefts, beside the plain ratio and difference of the totals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    blocks = pd.read_csv(folder / "buenos_aires_blocks.csv", index_col="block")
    thefts = pd.read_csv(folder / "buenos_aires_thefts.csv", parse_dates=["date"])
    thefts = thefts[~thefts["date"].between("1994-07-18", "1994-07-31")]

    # The fortnight that is left out is a quiet time for all blocks alike, so it cancels.
    fit = thefts.ppcausal.fit(
        blocks,
        cell="block",
        weight="weight",
        time="date",
        start="1994-04-01",
        treatment_time="1994-08-01",
        end="1995-01-01",
        model=geocausal.Poisson(),
        chosen_by="other",
    )
    print(fit)
    effect = fit.daite()
    block_months = blocks["treated"].sum() * MONTHS_AFTER
    value, lower, upper = (x / block_months for x in (effect.value, effect.lower, effect.upper))
    print(f"\nThefts a month on a guarded block: {value:.3f} ({lower:.3f} to {upper:.3f})")

    sides = [thefts["block"].map(blocks["treated"]), thefts["date"] >= "1994-08-01"]
    totals = thefts.groupby(sides)["weight"].sum().unstack()
    growth = totals[True] / totals[False]
    print(f"Poisson regression, which is the ratio of ratios: {growth[1] / growth[0] - 1:.1%}")
    per_month = totals.div(blocks["treated"].value_counts(), axis=0) / [4, MONTHS_AFTER]
    change = per_month[True] - per_month[False]
    print(f"The paper's linear comparison, with July as a month: {change[1] - change[0]:.3f}")
    print(totals.rename(columns={False: "before", True: "after"}))


if __name__ == "__main__":
    main()
