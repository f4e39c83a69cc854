"""The package as it is installed: its wheel, its imports, its data and its progress line."""

import doctest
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


def public_objects():
    """Return each public function, class and method, by the name that the reference gives it."""
    found = {name: getattr(labelshift, name) for name in labelshift.__all__ if name != "datasets"}
    for name, kind in list(found.items()):
        if inspect.isclass(kind):
            own = {key: getattr(kind, key) for key in vars(kind) if not key.startswith("_")}
            found |= {f"{name}.{key}": f for key, f in own.items() if inspect.isfunction(f)}
    return found | {f"datasets.{name}": getattr(datasets, name) for name in datasets.__all__}


PUBLIC = public_objects()
SETTINGS = {"DensityRatio", "Kernel", "Landweber", "RawColumns", "Sample", "Tilt"}
ESTIMATORS = [
    *("labelshift", "check_labelled", "Kernel", "Landweber", "Sample.from_accuracy"),
    *(f"Fit.{name}" for name in ("by", "cdf", "estimate", "mean", "quantile", "regress")),
]


def sections(name):
    parts = re.split(r"\n\n(\w+)\n-{4,}\n", inspect.getdoc(PUBLIC[name]))
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs/reference.rst").read_text()
    entries = dict(
        re.findall(r"^\.\. auto\w+:: (?:labelshift\.)?(\S+)(\n +:members:)?", page, re.M)
    )
    for name in PUBLIC:
        assert name in entries or entries[name.partition(".")[0]], name


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_is_complete(name):
    found, is_function = sections(name), inspect.isfunction(PUBLIC[name])
    assert ">>>" in found["Examples"]
    assert "Returns" in found or not is_function
    if is_function or name in SETTINGS:
        arguments = dict(inspect.signature(PUBLIC[name]).parameters)
        arguments.pop("self", None)
        entries = re.findall(r"^(\S.*?)(?: : .*)?\n    \S", found.get("Parameters", ""), re.M)
        assert re.findall(r"\w+", " ".join(entries)) == list(arguments)
        if name != "DensityRatio":  # whose source and target are distributions
            for key in {"source", "target", "pilot", "data", "frame"} & set(arguments):
                assert "Frame" in str(arguments[key].annotation)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_cites_its_sources(name):
    assert re.search(r"\(\d{4}\)", sections(name)["References"])


def test_examples_show_their_results():
    pages = [ROOT / "README.rst", *(ROOT / "docs").glob("*.md")]
    texts = {page.name: page.read_text() for page in pages}
    texts |= {name: inspect.getdoc(each) for name, each in PUBLIC.items()}
    for name, text in texts.items():
        for example in doctest.DocTestParser().get_examples(text):
            assert not re.search(r"\.\.\.|^\(?(True|False)\b", example.want), name


@pytest.mark.parametrize("watched", [True, False])
def test_slow_work_shows_progress_only_to_a_person(frames, monkeypatch, capsys, watched):
    monkeypatch.setattr(_progress, "PATIENCE", 0)
    monkeypatch.setattr(_progress, "watched", lambda: watched)
    labelshift.labelshift("y ~ x3", *frames, cond_model="kernel")
    assert ("Kernel smoothing" in capsys.readouterr().err) == watched
