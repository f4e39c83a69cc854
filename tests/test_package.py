"""The package as it is installed: its wheel, its imports, its data and its progress line."""

import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import labelshift
from labelshift import _progress, datasets

ROOT = Path(__file__).parents[1]


def test_importing_loads_no_extra():
    extras = {"matplotlib", "sklearn", "dask", "joblib", "tqdm"}
    code = f"import sys, labelshift; print(sorted({extras} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("name", "rows", "outcome"),
    [
        ("abalone", 4177, "rings"),
        ("breast_cancer", 569, "diagnosis"),
        ("penguins", 344, "species"),
        ("randhie", 20_190, "mdvis"),
    ],
)
def test_the_data_sets_load(name, rows, outcome):
    assert datasets.load(name)[outcome].count() == rows


def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    skipped = shutil.ignore_patterns(".*", "build", "*.egg-info", "vignettes")
    shutil.copytree(ROOT, tmp_path / "source", ignore=skipped)
    site = tmp_path / "site"
    install = ["pip", "install", "--quiet", "--no-deps", "--target", site, tmp_path / "source"]
    subprocess.run([sys.executable, "-m", *install], check=True)
    assert len(list((site / "labelshift" / "_data").glob("*.csv"))) == 4
    code = "import labelshift; print(labelshift.__file__)\n" + (ROOT / "docs/demo.py").read_text()
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=site, text=True)
    assert printed.startswith(str(site)) and "Label Shift Estimates" in printed


@pytest.mark.parametrize("page", ["reference.md", "api.rst"])
def test_the_reference_lists_every_public_name(page):
    words = set(re.findall(r"\w+", (ROOT / "docs" / page).read_text()))
    assert {*labelshift.__all__, *datasets.__all__} - words == set()


@pytest.mark.parametrize(
    "name",
    ["Check", "Fit", "Groups", "Sample", "SavedFit", "Simulation", "Summary", "Validation"],
)
def test_the_reference_lists_every_public_member(name):
    code = " ".join(re.findall(r"`[^`\n]+`", (ROOT / "docs/reference.md").read_text()))
    kind = getattr(labelshift, name)
    members = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
    assert {m for m in members if not m.startswith("_")} - set(re.findall(r"\w+", code)) == set()


@pytest.mark.parametrize("function", [labelshift.labelshift, labelshift.Sample])
def test_the_reference_gives_every_argument(function):
    reference = (ROOT / "docs/reference.md").read_text()
    written = re.search(rf"`{function.__name__}\((.*?)\)`", reference)[1]
    assert re.findall(r"(?:^|, )(\w+)", written) == list(inspect.signature(function).parameters)


@pytest.mark.parametrize("watched", [True, False])
def test_slow_work_shows_progress_only_to_a_person(frames, monkeypatch, capsys, watched):
    monkeypatch.setattr(_progress, "PATIENCE", 0)
    monkeypatch.setattr(_progress, "watched", lambda: watched)
    labelshift.labelshift("y ~ x3", *frames, cond_model="kernel")
    assert ("Kernel smoothing" in capsys.readouterr().err) == watched
