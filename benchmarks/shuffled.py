"""Shuffle the dates among real events, so that nothing triggers, and fit the branching ratio.

    python benchmarks/shuffled.py FOLDER [CATALOGUE ...] [--seed N]

FOLDER holds the real catalogues: see docs/accuracy.md. Each is fitted on its areas and on small
cells. A ratio that is clearly above zero means that the background lacks something.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import chosen_places
import fake_policies
import numpy as np
import real_cascades
from fake_policies import CATALOGUES, Trial


def shuffled_ratio(case: Trial, seed: int) -> float:
    """Return the spectral radius of the default fit, with the dates shuffled."""
    times = np.random.default_rng(seed).permutation(case.events.time.to_numpy())
    events = case.events.assign(time=times)
    return events.ppcausal.fit(case.cells, **case.arguments, progress=False).spectral_radius


def main() -> None:
    """Print the ratio of each catalogue, on each kind of cell."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("catalogues", nargs="*")
    parser.add_argument("--seed", type=int, default=0, help="an even one plants no effect")
    options = parser.parse_args()

    folder = options.folder
    studies = {
        ("toronto", "junctions"): partial(chosen_places.busy_junctions, folder),
        ("serengeti", "areas"): partial(real_cascades.trial, folder, "serengeti"),
    }
    for name in CATALOGUES:
        studies[name, "areas"] = partial(fake_policies.trial, folder, name)
        studies[name, "squares"] = partial(chosen_places.trial, folder, name, "known")
    for (name, cells), invent in studies.items():
        if name in options.catalogues or not options.catalogues:
            ratio = shuffled_ratio(invent(options.seed), options.seed)
            print(f"{name}, on {cells}: {ratio:.3f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
