"""Time a fit to a large simulated table of counts, and pyfixest's Poisson regression beside it.

    python benchmarks/counts.py [--peer PYTHON]

The table has 10,000 cells by 16 periods, which hold ten million events. The targets are 10 s and
1 GB for the fit with its robust interval, and three times the time of ``fepois`` with errors that
are clustered by cell. ``--peer`` names a Python that has pyfixest. Each side runs once on a small
table first, so that neither is timed while it compiles.
"""

import argparse
import resource
import subprocess
import time
from collections.abc import Callable

import numpy as np
import pandas as pd

PERIODS = 16


def simulated(cells: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return counts with a fall of 10% in a fifth of the cells, and the cells."""
    rng = np.random.default_rng(0)
    areas = pd.DataFrame({"treated": rng.random(cells) < 0.2})
    area, period = np.divmod(np.arange(cells * PERIODS), PERIODS)
    is_treated = areas["treated"].to_numpy()[area] & (period >= PERIODS // 2)
    rate = rng.lognormal(0, 0.7, cells)[area] * rng.lognormal(0, 0.1, PERIODS)[period]
    rate *= rng.lognormal(0, 0.1, len(area)) * np.where(is_treated, 0.9, 1)
    cases = rng.poisson(rate / rate.mean() * 1000 / PERIODS)
    table = pd.DataFrame({"area": area, "period": period, "on": 1.0 * is_treated, "cases": cases})
    return table, areas


def ours(table: pd.DataFrame, areas: pd.DataFrame) -> list[float]:
    """Return geocausal's change in per cent, with its interval."""
    import geocausal

    fit = table.ppcausal.fit(
        areas,
        count="cases",
        cell="area",
        time="period",
        treatment_time=PERIODS // 2,
        model=geocausal.Poisson(),
        progress=False,
    )
    change = fit.percent_change()
    return [change.value, change.lower, change.upper]


def fepois(table: pd.DataFrame, areas: pd.DataFrame) -> list[float]:
    """Return the same from pyfixest."""
    import pyfixest

    fit = pyfixest.fepois("cases ~ on | area + period", table, vcov={"CRV1": "area"})
    return list(100 * np.expm1([fit.coef()["on"], *fit.confint().loc["on"]]))


def report(name: str, estimate: Callable[[pd.DataFrame, pd.DataFrame], list[float]]) -> None:
    """Print one method's answer, its time and the peak memory of the process."""
    estimate(*simulated(100))
    table, areas = simulated(10_000)
    wall, processor = time.perf_counter(), time.process_time()
    value, lower, upper = estimate(table, areas)
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{name}: {value:.2f}% ({lower:.2f} to {upper:.2f}) from {table['cases'].sum():,} events, "
        f"in {wall:.1f} s ({processor:.1f} s of processor time) and {megabytes:.0f} MB",
        flush=True,
    )


def main() -> None:
    """Run geocausal here, and pyfixest in its own Python."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", help="A Python that has pyfixest.")
    parser.add_argument("--as-peer", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.as_peer:
        report("pyfixest", fepois)
        return
    if arguments.peer:  # It runs first, or it would inherit this process's peak of memory.
        subprocess.run([arguments.peer, __file__, "--as-peer"], check=True)
    report("geocausal", ours)


if __name__ == "__main__":
    main()
