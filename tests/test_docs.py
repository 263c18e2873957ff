"""The code in the README, the docs, the examples and the tutorials runs."""

import inspect
import re
import runpy
from dataclasses import fields
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import botorch_nlc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
REFERENCE = ROOT / "docs" / "reference.rst"
NOTEBOOKS = sorted(ROOT.glob("tutorials/*.ipynb"))


def code_of(page):
    """Blocks marked `python` make up one program; those marked `py` are fragments."""
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


def test_the_readme_examples_find_the_optimum(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code_of(ROOT / "README.md"), names := {})
    assert names["result"].success
    assert names["result"].x == pytest.approx([-(0.5**0.5)] * 2, abs=1e-6)
    assert names["state"].status == botorch_nlc.Status.CONVERGED
    assert names["state"].x_best.tolist() == pytest.approx([-(0.5**0.5)] * 2, abs=1e-5)


@pytest.mark.parametrize("page", list(filter(code_of, PAGES[1:])), ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code_of(page), names := {})
    assert names["result"].success


def test_the_reference_has_every_public_name_and_every_setting():
    listed = re.findall(r"^\.\. auto\w+:: botorch_nlc\.(\w+)$", REFERENCE.read_text("utf-8"), re.M)
    assert set(botorch_nlc.__all__) <= set(listed)
    described = re.findall(r"^ +(\w+): ", inspect.getdoc(botorch_nlc.Settings), re.M)
    assert described == [field.name for field in fields(botorch_nlc.Settings)]


def test_the_citation_has_the_version():
    assert f"\nversion: {botorch_nlc.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    ("script", "printed"),
    [("examples/demo.py", r"botorch_nlc +680\.63005"), ("tutorials/ax_experiment.py", "Converged")],
)
def test_a_script(script, printed, capsys):
    runpy.run_path(str(ROOT / script), run_name="__main__")
    assert re.search(printed, capsys.readouterr().out)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_tutorial_stores_no_warnings_and_no_timings(path):
    for cell in nbformat.read(path, 4).cells:
        assert "execution" not in cell.metadata
        assert "stderr" not in [output.get("name") for output in cell.get("outputs", [])]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_tutorial_is_stored_with_its_pictures_and_draws_them_again(path, tmp_path, monkeypatch):
    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    if "airfoil" in path.stem:
        pytest.importorskip("neuralfoil")
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("CXX", "false")  # BoTorch would compile a kernel for qLogEHVI, for a minute.
    notebook = nbformat.read(path, 4)
    stored = pictures(notebook)
    NotebookClient(notebook, timeout=300).execute(cwd=tmp_path)
    assert pictures(notebook) == stored > 0
