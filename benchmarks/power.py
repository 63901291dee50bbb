"""Check the analysis of power against what is known, and time it.

    python benchmarks/power.py poisson
    python benchmarks/power.py clustered [--studies 200] [--periods 10] [--seed 0]
    python benchmarks/power.py new-york FOLDER

poisson    Independent simulated events, on which the power has a closed form.
clustered  Finds the detectable fall from a simulated history of Hawkes events. It then simulates
           new studies with a true fall of that size, and says what the textbook would promise.
new-york   The time and memory of the default call. FOLDER holds new_york.csv and new_york.gpkg:
           see docs/accuracy.md.
"""

import argparse
import resource
import time
import warnings
from functools import cache, partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
from fake_policies import CATALOGUES, read
from joblib import effective_n_jobs
from joblib.externals.loky import get_reusable_executor
from scipy import optimize, stats

import geocausal

BEFORE, AFTER = 100, 100
#: An event has half a child on average, about 1 km away and a day later. A cell is 10 km wide.
CLUSTERED = {"mu_0": 4.0, "K_00": 0.5, "alpha_0": 1.0, "beta_0": 1.0}
THINNED = geocausal.Hawkes(triggering="thinned")


def chessboard(side: int = 6) -> gpd.GeoDataFrame:
    """Return squares of side 10, of which every other is treated."""
    column, row = np.divmod(np.arange(side * side), side)
    squares = shapely.box(10 * column, 10 * row, 10 * column + 10, 10 * row + 10)
    return gpd.GeoDataFrame({"treated": (column + row) % 2 == 0}, geometry=squares)


def textbook_power(fall: float, treated: float, untreated: float, before: float) -> float:
    """Return the power of difference-in-differences on four independent Poisson counts.

    ``treated`` and ``untreated`` are the counts after the date if nothing changes, and ``before``
    is the length of the earlier period over that of the later.
    """
    left = 1 - fall / 100
    counts = np.array([treated * before, treated * left, untreated * before, untreated])
    se = np.sqrt(np.sum(1 / counts))
    return float(stats.norm.cdf(-np.log(left) / se - stats.norm.ppf(0.975)))


def textbook_fall(treated: float, untreated: float, before: float) -> float:
    """Return the fall at which `textbook_power` is 80%."""
    return optimize.brentq(lambda f: textbook_power(f, treated, untreated, before) - 0.8, 0, 80)


def poisson(options: argparse.Namespace) -> None:
    """Set the power on independent events beside the closed form."""
    cells, rate, n = chessboard(), 8.0, options.n or 100
    period = {"start": 0, "end": n * (BEFORE + AFTER)}
    rates = {"mu_0": rate, "mu_1": rate}
    events = geocausal.simulate(
        cells, params=rates, model=geocausal.Poisson(), treatment_time=1, seed=options.seed,
        **period,
    )  # fmt: skip
    power = events.ppcausal.power(
        cells, before=BEFORE, after=AFTER, n=n, n_jobs=options.jobs, **period
    )
    counts = (rate * AFTER / 2, rate * AFTER / 2, BEFORE / AFTER)
    table = power.table.drop(columns="design")
    table["closed form"] = [textbook_power(fall, *counts) for fall in table["fall"]]
    print(table.round(3).to_string(index=False))
    ends = power.designs[["detectable_lo", "detectable_hi"]].iloc[0].round(1).tolist()
    print(f"Detectable: {power.detectable:.1f}% {ends}. Closed form: {textbook_fall(*counts):.1f}%")


def clustered_events(rho: float, end: float, seed: int) -> gpd.GeoDataFrame:
    """Simulate Hawkes events, of which the treated cells let through a share ``rho``."""
    params, period = CLUSTERED | {"rho": rho}, {"start": 0, "treatment_time": BEFORE, "end": end}
    return geocausal.simulate(chessboard(), params=params, model=THINNED, seed=seed, **period)


@cache
def long_run_count(rho: float) -> int:
    """Count the treated cells' events under a policy, in a very long simulation."""
    events = clustered_events(rho, 100_000, seed=0)
    treated = np.flatnonzero(chessboard()["treated"])
    return int((events["cell"].isin(treated) & (events["time"] > BEFORE)).sum())


def share_let_through(fall: float) -> float:
    """Return the ``rho`` whose true fall in the treated cells is this."""
    shares = np.linspace(1.0, 0.4, 7)
    counts = np.array([long_run_count(rho) for rho in shares])
    return float(np.interp(fall, 100 * (1 - counts / counts[0]), shares))


def new_study(rho: float, first_seed: int, index: int) -> bool:
    """Simulate a study, fit it by default, and tell whether it finds a fall."""
    events = clustered_events(rho, BEFORE + AFTER, first_seed + index)
    period = {"start": 0, "treatment_time": BEFORE, "end": BEFORE + AFTER}
    fit = events.ppcausal.fit(chessboard(), **period, progress=False)
    return bool(fit.percent_change().upper < 0)


def clustered(options: argparse.Namespace) -> None:
    """Try the detectable fall on new studies."""
    end = options.periods * (BEFORE + AFTER)
    history = clustered_events(1.0, end, options.seed)
    size = {"n": options.n} if options.n else {}
    power = history.ppcausal.power(
        chessboard(), before=BEFORE, after=AFTER, start=0, end=end, n_jobs=options.jobs, **size
    )
    print(power, end="\n\n", flush=True)
    treated = power.designs["events"].iloc[0]
    counts = (treated, len(history) * AFTER / end - treated, BEFORE / AFTER)
    fall = power.detectable
    print(f"At a fall of {fall:.1f}%, the textbook promises {textbook_power(fall, *counts):.1%}.")
    print(f"It promises 80% at a fall of {textbook_fall(*counts):.1f}%.", flush=True)
    task = partial(new_study, share_let_through(fall), 1000 * (options.seed + 1))
    found = geocausal.run_replicates(task, options.studies, n_jobs=options.jobs)
    print(f"A fall of {fall:.1f}% was found in {np.mean(found):.1%} of {len(found)} new studies.")


def new_york(options: argparse.Namespace) -> None:
    """Time the default call, with the precincts of Cure Violence as the treated cells."""
    events, _ = read(options.folder, "new_york")
    cells = gpd.read_file(options.folder / "new_york.gpkg")
    cells["treated"] = cells["start"].notna()
    _, _, before, after, _ = CATALOGUES["new_york"]
    began = time.perf_counter()
    power = events.ppcausal.power(cells, before=before, after=after, n_jobs=options.jobs)
    seconds = time.perf_counter() - began
    get_reusable_executor().shutdown()  # The workers' use is counted once they have ended.
    own, workers = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    cpu = own.ru_utime + own.ru_stime + workers.ru_utime + workers.ru_stime
    kilobytes = own.ru_maxrss + effective_n_jobs(options.jobs) * workers.ru_maxrss
    print(power, end="\n\n")
    print(f"{seconds:.0f} s by the clock, {cpu:.0f} s of CPU, at most {kilobytes / 2**20:.2f} GB")


def main() -> None:
    """Run one of the three."""
    checks = {"poisson": poisson, "clustered": clustered, "new-york": new_york}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("check", choices=checks)
    parser.add_argument("folder", nargs="?", type=Path, default=Path())
    parser.add_argument("--n", type=int, help="the number of invented policies")
    parser.add_argument("--studies", type=int, default=200, help="the number of new studies")
    parser.add_argument("--periods", type=int, default=10, help="the history's length, in studies")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    checks[options.check](options)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
