"""Redraw the pictures of the tutorial and the guides, into docs/images/.

    python docs/site/pictures.py [NAME ...]

A picture is what the block of code above it draws, so the two cannot disagree. The exception is
"qgis", which QGIS renders from the demo's GeoPackage. That needs Debian's python3-qgis. The scripts
in examples/ draw the other pictures.
"""

import argparse
import contextlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from geocausal.demo import demo_study

HERE = Path(__file__).resolve().parent
IMAGES = HERE.parent / "images"
#: The page whose code draws each picture.
PAGES = {
    "background": "choosing.md",
    "cells": "policies.md",
    "counterfactual": "tutorial.md",
    "effects": "tutorial.md",
    "per-cent": "results.md",
    "power": "power.md",
    "residuals": "diagnostics.md",
    "rings": "policies.md",
    "roll-out": "policies.md",
    "spillover": "results.md",
    "trend-bounds": "diagnostics.md",
}
#: The page on power takes few invented policies, so that its test is quick.
_QUICK, _THOROUGH = "\nn = 4 ", "\nn = 40 "
_QGIS_PYTHON = "/usr/bin/python3"


def draw_from_page(name: str) -> None:
    """Run a page's code down to a picture, and save the last figure as that picture."""
    page = HERE.parent / PAGES[name]
    above = page.read_text("utf-8").partition(f"](images/{name}.png)")[0]
    namespace = {"__name__": "__docs__"}
    for block in re.findall(r"(?ms)^```python\n(.*?)^```", above):
        exec(compile(block.replace(_QUICK, _THOROUGH), str(page), "exec"), namespace)
    plt.gcf().savefig(IMAGES / f"{name}.png", dpi=120, bbox_inches="tight")
    plt.close("all")


def draw_in_qgis() -> None:
    """Save the demo's fit, and have QGIS render it with the styles in the file."""
    events, cells, arguments, _ = demo_study()
    events.ppcausal.fit(cells, **arguments).to_file("demo.gpkg")
    command = [_QGIS_PYTHON, HERE / "render_in_qgis.py", "demo.gpkg", IMAGES / "qgis.png"]
    environment = {"PATH": "/usr/bin:/bin", "HOME": os.getcwd(), "QT_QPA_PLATFORM": "offscreen"}
    subprocess.run(command, env=environment, check=True)


def main() -> None:
    """Draw the pictures that are named, or else all."""
    known = [*PAGES, "qgis"]
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"Any of {', '.join(known)}.")
    names = parser.parse_args().names or known
    if unknown := [name for name in names if name not in known]:
        parser.error(f"There is no picture {unknown[0]!r}. Choose from {', '.join(known)}.")

    plt.switch_backend("agg")
    for name in names:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            if name == "qgis":
                draw_in_qgis()
            else:
                draw_from_page(name)
        print(f"Wrote {IMAGES / name}.png")


if __name__ == "__main__":
    main()
