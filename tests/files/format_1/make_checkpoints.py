"""How the checkpoints and study.toml were made, with geocausal 0.1.0, from the fit saved here.

Do not run this again: the point of those files is that an old release wrote them.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import geocausal

HERE = Path(__file__).parent
assert not list(HERE.glob("*.jsonl")), "The committed files must stay as they are."

fit = geocausal.load(HERE / "fit.gpkg")
variants = {
    "smooth": {"background": geocausal.LogLinear(["wells"], kde=geocausal.KDE(20.0))},
    "near": {"model": geocausal.ETAS(m0=2.0, max_lag=10, max_distance=10), "paths": 20_000},
    "hawkes": {"model": geocausal.Hawkes(), "fixed": None, "method": "naive"},
    "poisson": {"model": geocausal.Poisson(), "fixed": None, "background": None},
}
fit.bootstrap(2, checkpoint=HERE / "bootstrap.jsonl")
fit.sensitivity(variants, checkpoint=HERE / "sensitivity.jsonl")
fit.checks.starts(2, checkpoint=HERE / "starts.jsonl")
fit.checks.placebo_allocations(2, checkpoint=HERE / "placebo_allocations.jsonl")
geocausal.run_replicates(lambda k: k**2, 2, checkpoint=HERE / "squares.jsonl", key="squares")

FLAGS = """
    --events fit.gpkg --events-layer events --cells fit.gpkg --cells-layer cells --cells-id name
    --start 2020-01-01 --treatment-time 2020-03-01 --end 2020-05-01 --method naive
    --model etas --m0 2 --max-lag 20 --max-distance 15 --background kde --bandwidth 10
    --fixed c=0.02 --fixed p=1.3 --fixed gamma=0.5 --fixed q=1.8 --fixed alpha_m=0.8 --paths 20000
"""
program = [sys.executable, "-m", "geocausal"]
subprocess.run([*program, "init", *FLAGS.split()], cwd=HERE, check=True)
with tempfile.TemporaryDirectory() as folder:
    command = [*program, "fit", "study.toml", "--json", "--output", f"{folder}/result.gpkg"]
    result = json.loads(subprocess.check_output(command, cwd=HERE))
kept = {name: result[name] for name in ("events", "cells", "params", "effect")}
(HERE / "study.json").write_text(json.dumps(kept, indent=1) + "\n")
