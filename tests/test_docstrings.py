"""The docstrings' examples run, and print what they show."""

import doctest
import importlib
from pathlib import Path

import pytest

import geocausal
from geocausal.demo import demo_study

PACKAGE = Path(geocausal.__file__).parent


def examples():
    for file in sorted(PACKAGE.rglob("*.py")):
        if ">>> " in file.read_text(encoding="utf-8"):
            name = ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
            module = importlib.import_module(name.removesuffix(".__init__"))
            # An example sees what a user would, and not its module's own imports.
            found = doctest.DocTestFinder().find(module, globs={})
            yield from (example for example in found if example.examples)


@pytest.fixture(scope="module")
def demo():
    events, cells, arguments, _ = demo_study()
    return events, cells, events.ppcausal.fit(cells, **arguments)


@pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")
@pytest.mark.parametrize("example", list(examples()), ids=lambda example: example.name)
def test_example(example, demo, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    events, cells, fit = demo
    example.globs.update(geocausal=geocausal, events=events.copy(), cells=cells.copy(), fit=fit)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    result = runner.run(example)
    plt.close("all")
    assert result.attempted and not result.failed
