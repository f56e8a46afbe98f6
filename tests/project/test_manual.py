"""Runs the code that the README, the docs, the examples and the tutorials show."""

import re
import runpy

import nbclient
import nbformat
import pytest
from matplotlib import pyplot

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
pytestmark = pytest.mark.only_on("jax")


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def temporary_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_a_pages_code_runs_from_top_to_bottom(page, capsys):
    """The blocks make their own assertions, or print a certificate."""
    exec("\n".join(python_blocks(page)), {})
    assert "NOT CERTIFIED" not in capsys.readouterr().out


def test_every_link_leads_to_a_file_and_heading():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor.replace("-", " ") in headings, (page.name, anchor)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("concepts", r"Does not hold: slope in \[-.*\nHolds: slope in \[0"),
        ("free_and_monotone", r"can raise mpg\nMonoKAN: proved"),
        ("diminishing_returns", r"(?s)^CERTIFIED.*increasing, concave.*\[-inf, 85\]"),
        ("reasons", r"Horsepower +-\d\S* +-\d"),
    ],
)
def test_an_example_prints_its_result(name, expected, capsys):
    runpy.run_path(str(ROOT / f"examples/{name}.py"))
    assert re.search(expected, capsys.readouterr().out)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda p: p.name)
def test_a_tutorial_runs_and_shows_a_certificate(path):
    notebook = nbclient.execute(nbformat.read(path, as_version=4), timeout=900)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any(">CERTIFIED" in output.get("data", {}).get("text/html", "") for output in outputs)
