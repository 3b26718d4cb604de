import ast
import inspect
import os
import re
import shutil
import subprocess
import sys

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import saea_torch as st
from support import samples
from support.processes import ROOT, TESTS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def public(module=st, prefix="st"):
    for name in (name for name in module.__all__ if name[0] != "_"):
        yield f"{prefix}.{name}"
        if inspect.ismodule(member := getattr(module, name)):
            yield from public(member, f"{prefix}.{name}")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("page", list(filter(samples.is_runnable, PAGES)), ids=lambda p: p.stem)
def test_the_samples_run(page, tmp_path, monkeypatch):
    if page.stem == "simulator" and not shutil.which("ngspice"):
        pytest.skip("It needs ngspice.")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names, printed = samples.run(page)
    if page.stem == "surrogates":
        assert (names["found"].x - 0.3).abs().median() < 0.1
    elif results := [names["result"]] if "result" in names else names.get("results"):
        assert all(result.success for result in results)
    else:
        assert "nfev" in printed[-1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    assert "-->\n<!-- end -->" not in text


def test_the_site_builds_strictly_and_has_every_public_name(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "-q", "-d", tmp_path], cwd=ROOT, check=True
    )
    pages = "".join(path.read_text("utf-8") for path in (tmp_path / "reference").glob("*.html"))
    missing = [name for name in public() if f'id="saea_torch{name[2:]}"' not in pages]
    assert set(missing) <= {"st.algorithms.Step"}  # an alias, which has no docstring


def test_the_public_names_are_pinned():
    assert sorted(public()) == (TESTS / "data" / "public-names.txt").read_text().split()


def run_cells_here(notebook):
    """As Jupyter does: a cell's last value is shown, and its figures are drawn and closed."""
    plt.switch_backend("agg")
    names = {"__name__": "__main__"}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            *statements, last = ast.parse(cell.source).body
            exec(compile(ast.Module(statements, []), "cell", "exec"), names)
            exec(compile(ast.Interactive([last]), "cell", "single"), names)
            for number in plt.get_fignums():
                plt.figure(number).canvas.draw()
            plt.close("all")


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_the_notebooks_run_and_are_saved_with_outputs(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, 4)
    assert any(cell.get("outputs") for cell in notebook.cells)
    for cell in notebook.cells:
        cell.source = re.sub(r"(?m)^BUDGET = \d+", "BUDGET = 80", cell.source)
    # A kernel takes seconds to start. These two try a first visit, and workers, in a real one.
    if path.stem in ("1-quick-start", "3-airfoil"):
        monkeypatch.setenv("OMP_NUM_THREADS", "1")
        resources = {"metadata": {"path": os.fspath(tmp_path)}}
        NotebookClient(notebook, timeout=600, resources=resources).execute()
    else:
        run_cells_here(notebook)
