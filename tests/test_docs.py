"""The manual's code runs, its links lead somewhere, and its reference is complete."""

import re
import runpy
from pathlib import Path

import pytest

import geocausal
from geocausal.accessor import Accessor
from geocausal.cli import main
from geocausal.cli.options import OPTIONS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def prose_of(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)


@pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_code_runs(page, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__docs__"}
    for block in code_of(page):
        exec(compile(block, str(page), "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", prose_of(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose_of(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_the_reference_names_everything_public():
    words = set(re.findall(r"\w+", (ROOT / "docs/reference.md").read_text(encoding="utf-8")))
    members = [
        name for kind in (geocausal.Fit, geocausal.Bootstrap, Accessor) for name in dir(kind)
    ]
    assert {name for name in [*geocausal.__all__, *members] if name[0] != "_"} - words == set()


def test_the_site_lists_every_option():
    page = runpy.run_path(str(ROOT / "docs/site/options_page.py"))["page"]()
    tables = dict(re.findall(r"(?s)## `\[(\w+)\]`(.*?)(?=\n##|\Z)", page))
    for option in OPTIONS.values():
        assert f"`{option.key}`, or `{option.flag}`\n: " in tables[option.section]


def test_the_commands_in_the_manual_use_only_flags_that_exist(capsys):
    manual = "\n".join(page.read_text(encoding="utf-8") for page in PAGES).replace("\\\n", "")
    commands = re.findall(r"^geocausal ([\w-]+) (.*--.*)", manual, re.M)
    assert commands
    for command, arguments in commands:
        assert main([command, "--help"]) == 0
        known = re.findall(r"--[\w-]+", capsys.readouterr().out)
        assert set(re.findall(r"--[\w-]+", arguments)) - set(known) == set()
