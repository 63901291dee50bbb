"""The example notebooks run from top to bottom."""

import json
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[1] / "examples"

#: What each notebook's prose claims, to be run after its last cell.
CLAIMS = {
    "demo": """
true = known.daite().value
assert fit.daite().lower < true < fit.daite().upper
assert true < fit.checks.did().lower
assert (effects["effect"] < 0).all()
""",
    "clinics": """
true = known.daite().value
assert fit.daite().lower < true < fit.daite().upper
assert informed.daite().lower < true < informed.daite().upper
assert true < uniform.daite().value
assert not diagnosis["baseline"].ok
""",
    "roll_out": """
assert fit.percent_change().lower < known.percent_change().value < fit.percent_change().upper
assert parts["lower"]["total"] < parts["true"]["total"] < parts["upper"]["total"]
assert parts["value"]["direct"] < 0 < parts["value"]["displaced"]
assert fit.levels["level"][busiest].min() > 1
assert fit.curve["level"].iloc[-1] < fit.curve["level"].iloc[0]
""",
}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code), "Clear the outputs."

    # An installed "python3" kernel may belong to another environment.
    kernel = tmp_path / "jupyter" / "kernels" / "under-test"
    kernel.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": argv, "display_name": "Under test", "language": "python"}
    (kernel / "kernel.json").write_text(json.dumps(spec))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    monkeypatch.setenv("JUPYTER_RUNTIME_DIR", str(tmp_path / "runtime"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)

    same_python = f"import sys\nassert sys.prefix == {sys.prefix!r}"
    notebook.cells.append(nbformat.v4.new_code_cell(same_python + CLAIMS.get(path.stem, "")))
    resources = {"metadata": {"path": str(tmp_path)}}
    NotebookClient(notebook, kernel_name=kernel.name, resources=resources).execute()

    for cell in code:
        if ".plot" in cell.source:
            assert any("image/png" in output.get("data", {}) for output in cell.outputs)
