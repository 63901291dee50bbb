"""Running the invented policies of every design."""

import inspect
from collections.abc import Mapping
from functools import partial
from os import PathLike
from typing import Any

from geopandas import GeoDataFrame

from geocausal.core.runtime import Stream, generator
from geocausal.errors import InputError, require_count, silenced
from geocausal.messages import Message
from geocausal.planning.designs import read_designs
from geocausal.planning.history import History
from geocausal.planning.planting import Planting, family_tree, smallest_found
from geocausal.planning.result import Power
from geocausal.results.resampling.checkpoint_keys import fingerprint
from geocausal.results.resampling.replicates import run_replicates
from geocausal.results.resampling.trials import FAILURES, Trial, failed, outcome
from geocausal.study.study import checked_seed

#: Which random stream a policy's fits and its planted effects draw from.
_POLICY = 21
_RECORDED = ("pct", "pct_lo", "pct_hi", "converged", "error")


def analyse_power(
    events: GeoDataFrame,
    shared: Mapping[str, Any],
    designs: Mapping[str, Mapping[str, Any]] | None,
    n: int,
    seed: int | None,
    n_jobs: int | None,
    checkpoint: str | PathLike[str] | None,
    progress: bool | None,
) -> Power:
    """Find the power of some designs. ``events.ppcausal.power`` describes the arguments."""
    require_count("n, the number of invented policies,", n)
    seed = checked_seed(seed)
    options_of_fit = inspect.signature(events.ppcausal.fit).parameters
    asked = read_designs(shared, designs, options_of_fit)
    histories = []
    for design in asked:
        try:
            histories.append(History.build(events, design, n, seed))
        except InputError as error:
            if len(asked) == 1:
                raise
            raise InputError(Message("In the design {!r}: {}", design.name, error)) from error

    records = run_replicates(
        partial(_replicate, histories, seed),
        n * len(histories),
        n_jobs=n_jobs,
        checkpoint=checkpoint,
        key=fingerprint("power", [history.digest for history in histories], seed),
        progress=progress,
    )
    for first in range(0, len(records), n):
        failures = [index for index in range(first, first + n) if records[index]["error"]]
        if failures:
            _restore_error(records[failures[0]], histories, seed, failures[0])
    by_design = [records[first : first + n] for first in range(0, len(records), n)]
    for history, own in zip(histories, by_design, strict=True):
        if all(record["error"] for record in own):
            which = f" of the design {history.design.name!r}" if len(asked) > 1 else ""
            raise InputError(f"No invented policy{which} could be analysed. " + own[0]["error"])
    return Power(histories, by_design, is_comparison=designs is not None or len(asked) > 1)


def _restore_error(record: dict[str, Any], histories: list[History], seed: int, index: int) -> None:
    """Repeat a replicate whose error will be quoted, since a record holds only a message's text."""
    with silenced():
        error = _replicate(histories, seed, index)["error"]
    if error == record["error"]:
        record["error"] = error


def _replicate(histories: list[History], seed: int, index: int) -> dict[str, Any]:
    """Analyse one policy with no effect, and then with planted ones."""
    design, policy = divmod(index, len(histories[0].starts))
    rng = generator(seed, Stream.DIAGNOSTICS, _POLICY, policy)
    events, cells, arguments = histories[design].study(policy)
    arguments |= {"seed": int(rng.integers(2**31)), "progress": False}
    try:
        fit = events.ppcausal.fit(cells, **arguments).state
    except FAILURES as error:
        return _record(failed(error), float("inf"))
    unaltered = outcome(lambda: fit)

    exposed = fit.study.catalogue.status.astype(bool)
    planting = Planting.of(family_tree(fit, rng), exposed, rng)
    trial = Trial(fit.study, fit.spec, fit.paths, fit.solution.imputed_covariance)

    def analyse(fall: float) -> dict[str, Any]:
        return outcome(trial.keeping(planting.survivors(fall)).fit)

    return _record(unaltered, smallest_found(unaltered, analyse))


def _record(unaltered: Mapping[str, Any], smallest: float) -> dict[str, Any]:
    return {"smallest": smallest} | {name: unaltered[name] for name in _RECORDED}
