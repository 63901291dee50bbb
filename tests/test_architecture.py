"""Imports point one way."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "geocausal"
LAYERS = [
    *(
        "version",
        "messages",
        "errors",
        "options",
        "core",
        "compat",
        "study",
        "results",
        "diagnostics",
        "files",
        "datasets",
        "plots",
        "present",
        "planning",
    ),
    *("fit", "accessor", "demo", "__init__", "cli", "__main__"),
]
CORE_LAYERS = [
    "runtime",
    "numerics",
    "data",
    "background",
    "theta",
    "models",
    "intensity",
    "sampler",
    "likelihood",
    "branching",
    "estimands",
    "inference",
    "estimation",
]
MAP_LIBRARIES = {"pandas", "geopandas", "shapely", "pyproj", "libpysal", "matplotlib"}


def module_name(file):
    parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


MODULES = {module_name(file): file for file in PACKAGE.rglob("*.py")}


def imported_by(file):
    """Yield every name that a file imports, also inside functions and for annotations alone."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = node.module.split(".") if node.module else []
            if node.level:
                source = [*file.relative_to(PACKAGE.parent).parts[: -node.level], *source]
            yield from ([*source, alias.name] for alias in node.names)


def imports(layer):
    files = [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert files
    for file in files:
        yield from imported_by(file)


@pytest.mark.parametrize("layer", LAYERS)
def test_no_layer_imports_one_above_it(layer):
    used = {name[1] for name in imports(layer) if name[0] == "geocausal" and len(name) > 1}
    assert not used & set(LAYERS[LAYERS.index(layer) + 1 :])


@pytest.mark.parametrize("layer", CORE_LAYERS)
def test_no_layer_of_the_core_imports_one_above_it(layer):
    used = {name[2] for name in imports(f"core/{layer}") if name[:2] == ["geocausal", "core"]}
    assert used <= set(CORE_LAYERS[: CORE_LAYERS.index(layer) + 1])


def test_no_modules_import_each_other_in_a_circle():
    graph = TopologicalSorter()
    for module, file in MODULES.items():
        for name in imported_by(file):
            is_module = ".".join(name) in MODULES
            graph.add(module, ".".join(name if is_module else name[:-1]))
    graph.prepare()  # It raises a CycleError that names the circle.


def test_the_core_knows_arrays_only():
    assert not {name[0] for name in imports("core")} & MAP_LIBRARIES


def test_the_qgis_plugin_needs_none_of_our_dependencies():
    outside = [name for name in imports("qgis_plugin") if name[:2] != ["geocausal", "qgis_plugin"]]
    used = {name[0] for name in outside}
    for file in (PACKAGE / "qgis_plugin").glob("*.py"):  # QGIS installs it under another name.
        assert "from geocausal" not in file.read_text(encoding="utf-8")
    assert not used & (MAP_LIBRARIES | {"geocausal", "numpy", "numba", "scipy"})


def test_importing_loads_no_slow_library_that_can_wait():
    code = "import sys, geocausal; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    slow = {"scipy.sparse", "scipy.stats", "matplotlib", "libpysal", "rasterio", "joblib"}
    assert not set(run.stdout.split()) & slow
