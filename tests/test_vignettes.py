"""Each notebook runs from top to bottom, and is saved fit to publish."""

import re
from itertools import pairwise
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "vignettes"
LOCAL_PATH = re.compile(r"\.py:\d+|site-packages|ipykernel_\d+|/(tmp|home|Users|var)/")


@pytest.fixture(params=sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def notebook(request):
    return nbformat.read(request.param, as_version=4)


def code(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def prose(notebook):
    return "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")


def outputs(notebook):
    return [output for cell in code(notebook) for output in cell.outputs]


def test_a_notebook_runs(notebook):
    NotebookClient(notebook, timeout=300).execute()


def test_a_notebook_is_saved_with_its_outputs(notebook):
    counts = [cell.execution_count for cell in code(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_saved_outputs_name_no_local_files(notebook):
    for output in outputs(notebook):
        text = output.get("text") or output.get("data", {}).get("text/plain", "")
        assert not LOCAL_PATH.search(text)


def test_headings_have_one_title_and_skip_no_level(notebook):
    levels = [len(marks) for marks in re.findall(r"^(#+) ", prose(notebook), re.MULTILINE)]
    assert levels[0] == 1 and levels.count(1) == 1
    assert all(after <= before + 1 for before, after in pairwise(levels))


def test_links_lead_to_files(notebook):
    for link in re.findall(r"\]\(([^):#]+)[#)]", prose(notebook)):
        assert (FOLDER / link).is_file(), link


def test_each_exercise_has_an_answer_in_code(notebook):
    exercises = prose(notebook).partition("\n## Exercises\n")[2].partition("\n### ")[0]
    asked = re.findall(r"^(\d+)\. ", exercises, re.MULTILINE)
    answered = [
        number
        for cell, following in pairwise(notebook.cells)
        if following.cell_type == "code"
        for number in re.findall(r"^### Answer (\d+)$", cell.source, re.MULTILINE)
    ]
    assert asked and asked == answered
