"""Time geocausal, each case in a process of its own.

    python benchmarks/run.py [--data FOLDER] [CASE ...]

FOLDER holds ``hawkes_study/``, ``oklahoma/`` and ``real_events/``. Without it the paper's design is
simulated, and the real studies and twinstim are skipped.
All the other data are simulated. It needs Linux or macOS.
"""

import argparse
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geocausal
from geocausal.core.estimands.measure import contrast
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.runtime import compiled
from geocausal.core.sampler import Chains

HERE = Path(__file__).parent
PERIOD = {"start": 0, "treatment_time": 10, "end": 110}
HAWKES = {"mu_0": 16.0, "mu_1": 16.0, "K_00": 0.8, "K_11": 0.2}
HAWKES |= {"alpha_0": 0.01, "alpha_1": 0.01, "beta_0": 10.0, "beta_1": 10.0}
TRUSTING = {"background": None, "intervals": "model"}
Result = dict[str, Any]


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that some work took, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def fit_and_effects(events: gpd.GeoDataFrame, cells: gpd.GeoDataFrame, **study: Any) -> Result:
    """Time one fit with its standard errors, and its table of effects."""
    fitting, fit = timed(lambda: events.ppcausal.fit(cells, **study, progress=False))
    began = time.process_time()
    tabulating, _ = timed(lambda: cells.ppcausal.effects(fit))
    tabulating_cpu = time.process_time() - began
    effect, ite, z = fit.daite(), fit.ite(), fit.state.measure.observed
    by_cell = fit.state.estimates(lambda measure: contrast(measure, z, z.treating(False)))
    return {
        "events": len(events),
        "fit s": fitting,
        "effects s": tabulating,
        "effects CPU s": tabulating_cpu,
        "converged": fit.converged,
        "DAITE mc/se": effect.mc_error / effect.se,
        "ITE mc/se": float((ite.mc_error / ite.se).median()),
        "cell's effect mc/se": float(np.median(by_cell.mc_error / by_cell.se.clip(1e-300))),
        **fit.params.estimate.filter(regex="^(K_|A_|alpha_0|beta_0)"),
    }


def median_of(runs: list[Result]) -> Result:
    """Summarise repeated runs."""
    table = pd.DataFrame(runs)
    return {**table.median(), "slowest fit s": table["fit s"].max()}


def paper_design(side: float, across: int, seed: int = 0) -> tuple[gpd.GeoDataFrame, ...]:
    """Simulate the paper's design at its own density, in a square of any size."""
    cells = geocausal.cells_from_grid((0, 0, side, side), size=side / across)
    cells["treated"] = np.random.default_rng(0).permutation(len(cells)) % 2 == 0
    rates = dict.fromkeys(("mu_0", "mu_1"), 16 * (side / 100) ** 2)
    return geocausal.simulate(cells, params=HAWKES | rates, **PERIOD, seed=seed), cells


def paper(data: Path | None, **options: Any) -> Result:
    """Fit the first reference file with five seeds."""
    events, cells = paper_design(100, 10)
    events["process"] = events.label
    if data:
        table, boxes = (pd.read_csv(data / f"hawkes_study/{n}.csv") for n in ("events_1", "cells"))
        events = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.x, table.y))
        cells = gpd.GeoDataFrame(
            boxes, geometry=shapely.box(boxes.x0, boxes.y0, boxes.x1, boxes.y1)
        )
    study = {**PERIOD, "pre_period": "own_rate", **options}
    return median_of([fit_and_effects(events, cells, **study, seed=seed) for seed in range(5)])


def realisations(data: Path | None) -> Result:
    """Fit eleven realisations of the paper's design."""
    return median_of([fit_and_effects(*paper_design(100, 10, k), **PERIOD) for k in range(11)])


def twinstim(data: Path | None) -> Result:
    """Run the fastest edge-corrected peer on one component of the first reference file."""
    if not data or not shutil.which("Rscript"):
        return {"skipped": "needs --data, and R with surveillance and memoise"}
    files = [data / f"hawkes_study/{name}.csv" for name in ("events_1", "cells")]
    run = subprocess.run(["Rscript", HERE / "twinstim.R", *files], capture_output=True, text=True)
    return (
        {"failed": run.stderr[-300:]} if run.returncode else json.loads(run.stdout.splitlines()[-1])
    )


def oklahoma_study(data: Path) -> tuple[gpd.GeoDataFrame, gpd.GeoDataFrame, dict[str, Any]]:
    """Return the events, the cells and the options of the real study."""
    zone = gpd.read_file(data / "oklahoma/area_of_interest.geojson")
    period = {"start": "2014-01-01", "treatment_time": "2015-03-18", "end": "2015-06-24"}
    return (
        geocausal.read_events(data / "oklahoma/earthquakes.csv"),
        geocausal.datasets.oklahoma_counties().ppcausal.assign_treatment(zone),
        period | {"model": geocausal.ETAS(m0=2.5)},
    )


def oklahoma(data: Path | None) -> Result:
    """Fit the real study."""
    if not data:
        return {"skipped": "needs --data"}
    events, cells, study = oklahoma_study(data)
    return fit_and_effects(events, cells, **study)


def scaled(side: float, across: int, data: Path | None) -> Result:
    """Fit the paper's design in a larger window."""
    return fit_and_effects(*paper_design(side, across), **PERIOD)


def long_period(data: Path | None) -> Result:
    """Fit the window of 10,000 events over ten times the period."""
    cells, period = paper_design(140, 16)[1], {name: 10 * t for name, t in PERIOD.items()}
    rates = dict.fromkeys(("mu_0", "mu_1"), 16 * 1.4**2)
    return fit_and_effects(
        geocausal.simulate(cells, params=HAWKES | rates, **period), cells, **period
    )


def dates(data: Path | None) -> Result:
    """Fit the same events with exact times, and with times cut to the mean lag or to the day."""
    events, cells = paper_design(100, 10)
    studies = {"simulated": (events, np.floor(events.time * 10) / 10, cells, PERIOD)}
    if data:
        events, cells, study = oklahoma_study(data)
        times = events.select_dtypes(["datetime", "datetimetz"]).iloc[:, -1]
        studies["Oklahoma"] = events.assign(time=times), times.dt.floor("D"), cells, study
    result = {}
    for name, (events, coarse, cells, study) in studies.items():
        both = {"exact": events, "coarse": events.assign(time=coarse)}
        seconds = pd.DataFrame(
            {
                kind: timed(partial(x.ppcausal.fit, cells, time="time", seed=seed, **study))[0]
                for kind, x in both.items()
            }
            for seed in range(5)
        )
        result |= seconds.median().add_prefix(f"{name} ").add_suffix(" s").to_dict()
    return result


def crowded(data: Path | None) -> Result:
    """Fit about 40,000 events in a square of 3 km, with and without triggering."""
    cells = geocausal.cells_from_grid((0, 0, 3, 3), size=0.5)
    cells["treated"] = np.arange(len(cells)) % 2 == 0
    period, result = {"start": 0, "treatment_time": 180, "end": 365}, {}
    for children in (0.0, 0.5):
        params = dict.fromkeys(("mu_0", "mu_1"), 110 - 90 * children)
        params |= dict.fromkeys(("K_00", "K_11"), children)
        params |= {"alpha_0": 2, "alpha_1": 2, "beta_0": 1, "beta_1": 1}
        events, began = geocausal.simulate(cells, params=params, **period), time.perf_counter()
        try:
            outcome = f"converged {events.ppcausal.fit(cells, **period).converged}"
        except geocausal.BudgetError:
            outcome = "refused"
        result[f"K = {children}, {outcome}, s"] = time.perf_counter() - began
    return result


def roll_out(data: Path | None) -> Result:
    """Fit New York's whole roll-out, with its effects and its event study."""
    if not data:
        return {"skipped": "needs --data"}
    events = geocausal.read_events(data / "real_events/new_york.csv")
    cells = gpd.read_file(data / "real_events/new_york.gpkg")
    fitting, fit = timed(lambda: events.ppcausal.fit(cells, treatment_time="start"))
    rest, _ = timed(lambda: (cells.ppcausal.effects(fit), fit.event_study()))
    return {"fit s": fitting, "effects and event study s": rest}


def report(data: Path | None) -> Result:
    """Write New York's report after its fit: in full, and without the checks that refit."""
    if not data:
        return {"skipped": "needs --data"}
    events = geocausal.read_events(data / "real_events/new_york.csv")
    cells = gpd.read_file(data / "real_events/new_york.gpkg")
    fit, result = events.ppcausal.fit(cells, treatment_time="start"), {}
    with tempfile.TemporaryDirectory() as folder:
        for name, placebos in (("report", True), ("without refits", False)):
            fresh = geocausal.Fit(replace(fit.state))  # It has none of the other's results.
            write = partial(fresh.report, Path(folder) / "report.html", placebos=placebos)
            began = time.process_time()
            result[f"{name} s"] = timed(write)[0]
            result[f"{name} CPU s"] = time.process_time() - began
    return result


def aftershocks(data: Path | None) -> Result:
    """Fit about 50,000 ETAS events on the counties, with sequences from magnitudes up to 7."""
    cells = geocausal.datasets.oklahoma_counties()
    cells["treated"] = np.random.default_rng(0).permutation(len(cells)) % 2 == 0
    params = {"mu_0": 15.0, "mu_1": 12.0, "A_00": 0.22, "A_11": 0.15, "alpha_m": 1.7}
    params |= {"c": 0.01, "p": 1.1, "D": 0.5, "gamma": 1.0, "q": 1.6}
    study = {"start": 0, "treatment_time": 500, "end": 1100}
    events = geocausal.simulate(
        cells, model=geocausal.ETAS(m0=2.5, m_max=7), params=params, **study
    )
    result = fit_and_effects(events, cells, model=geocausal.ETAS(m0=2.5), **study)
    return result | {"largest brood": int(events.parent[events.parent >= 0].value_counts().max())}


def boundary(data: Path | None) -> Result:
    """Fit the same events in a wavy window of 100,000 vertices, and in one of 500."""
    result, events = {}, None
    for vertices in (100_000, 500):
        turn = np.linspace(0, 2 * np.pi, vertices, endpoint=False)
        radius = (
            56 + 3 * np.sin(9 * turn) + 0.1 * np.sin(1000 * turn) + 0.01 * np.sin(20_000 * turn)
        )
        window = shapely.Polygon((radius * np.array([np.cos(turn), np.sin(turn)])).T)
        cells = geocausal.cells_from_grid(window, size=10)
        cells["treated"] = (cells.bounds.minx + 100) // 25 % 2 == 0
        if events is None:
            events = geocausal.simulate(cells, params=HAWKES, **PERIOD)
        runs = median_of([fit_and_effects(events, cells, **PERIOD, seed=k) for k in range(3)])
        result |= {f"{vertices} vertices, {name}": runs[name] for name in ("fit s", "effects s")}
    return result


@compiled
def _read_pairs(parent: np.ndarray, stay: np.ndarray, labels: np.ndarray) -> float:
    total = np.float32(0)
    for p in range(len(parent)):
        total += stay[p, 0] + stay[p, 1] * labels[np.uint32(parent[p])]
    return float(total)


def pairs(data: Path | None) -> Result:
    """Measure nanoseconds per pair, with all the work per event charged to the pairs."""
    events, cells = paper_design(250, 25)
    fit = events.ppcausal.fit(
        cells, **PERIOD, fixed=HAWKES | {"mu_0": 100, "mu_1": 100}, method="naive"
    )
    catalogue, theta = fit.state.study.catalogue, fit.state.solution.theta
    likelihood = Likelihood(catalogue, fit.model, fit.state.solution.support)
    weights, count = likelihood.weights(theta), len(likelihood.pairs)
    chains = Chains(len(catalogue), catalogue.first_post, np.random.default_rng(0))
    work = {
        "bare loop ns": (lambda: _read_pairs(weights.parent, weights.stay, catalogue.status), 1),
        "sweep of one chain ns": (lambda: chains.sweep(weights), 32),
        "kernel of one label ns": (lambda: likelihood.weights(theta), 2),
    }
    times = {name: min(timed(job)[0] for _ in range(9)) / n for name, (job, n) in work.items()}
    return {"pairs per event": count / len(catalogue)} | {
        k: 1e9 * t / count for k, t in times.items()
    }


def interrupt(data: Path | None) -> Result:
    """Press Ctrl-C at several moments of a fit of 100,000 events, and measure the wait."""
    events, cells = paper_design(430, 50)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    waits = []
    for moment in (0.2, 0.7, 1.5, 3.0, 5.0):
        threading.Timer(moment, os.kill, (os.getpid(), signal.SIGINT)).start()
        start = time.perf_counter()
        try:
            events.ppcausal.fit(cells, **PERIOD, options={"mc_error": 0.001})
        except KeyboardInterrupt:
            waits.append(time.perf_counter() - start - moment)
    return {"longest wait s": max(waits)}


def start_up(data: Path | None) -> Result:
    """Time the import, and the first demo with nothing compiled."""

    def run(*arguments: str, **environment: str) -> float:
        command, variables = [sys.executable, *arguments], os.environ | environment
        return timed(
            lambda: subprocess.run(command, env=variables, capture_output=True, check=True)
        )[0]

    result = {
        f"import {name} s": min(run("-c", f"import {name}") for _ in range(5))
        for name in ("geopandas", "geocausal")
    }
    with tempfile.TemporaryDirectory() as folder:
        demo = ("-m", "geocausal", "demo", "--output", f"{folder}/demo")
        return result | {
            f"{n} demo s": run(*demo, NUMBA_CACHE_DIR=folder) for n in ("first", "second")
        }


CASES: dict[str, Callable[[Path | None], Result]] = {
    "paper": paper,
    "paper-oracle": partial(paper, **TRUSTING, method="oracle", labels="process"),
    "paper-thinned": partial(paper, model=geocausal.Hawkes(triggering="thinned")),
    "paper-thinned-uniform": partial(
        paper, **TRUSTING, model=geocausal.Hawkes(triggering="thinned")
    ),
    "paper-uniform": partial(paper, **TRUSTING),
    "dates": dates,
    "crowded": crowded,
    "roll-out": roll_out,
    "report": report,
    "twinstim": twinstim,
    "paper-one-core": paper,
    "realisations": realisations,
    "oklahoma": oklahoma,
    "10k": partial(scaled, 140, 16),
    "100k": partial(scaled, 430, 50),
    "100k-long": long_period,
    "100k-one-core": partial(scaled, 430, 50),
    "1m": partial(scaled, 1340, 100),
    "aftershocks": aftershocks,
    "boundary": boundary,
    "pairs-one-core": pairs,
    "interrupt": interrupt,
    "start-up": start_up,
}


def main() -> None:
    """Run the cases, or with --worker one case in this process."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--data", type=Path)
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        fit_and_effects(*paper_design(50, 5), **PERIOD)  # Load the compiled code.
        result = CASES[options.cases[0]](options.data)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        result["peak GB"] = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
        print(
            ", ".join(
                f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in result.items()
            )
        )
        return
    for case in options.cases or CASES:
        if case not in CASES:
            parser.error(f"there is no case {case!r}")
        print(f"{case}: ", end="", flush=True)
        threads = {"NUMBA_NUM_THREADS": "1"} if case.endswith("one-core") else {}
        data = ["--data", str(options.data)] if options.data else []
        subprocess.run(
            [sys.executable, __file__, "--worker", case, *data], env=os.environ | threads
        )


if __name__ == "__main__":
    main()
