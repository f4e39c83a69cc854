"""The reading of `fpc`."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest

from labelshift import LabelShiftError, Sample, labelshift, load

FORMULA = "y ~ x1 + x2 + x3"
SIZES = {"North": 1000, "South": 400, "West": 5000}


def design(fit):
    return fit._analysis.problem.target.sampling


def fractions(fit):
    return dict(zip(design(fit).units.strata, design(fit).fractions, strict=True))


@pytest.fixture
def survey(frames):
    target = frames[1].reset_index(drop=True)
    target.loc[:19, "x1"] = np.nan
    return target.assign(N=target["g"].map(SIZES), village=target.index % 12)


def test_dropped_rows_and_clusters_are_the_draws(frames, survey):
    for options, wanted in [
        ({}, 0),
        ({"fpc": 2000}, len(survey) / 2000),
        ({"fpc": 0.25}, 0.25),
        ({"fpc": 48, "cluster": "village"}, 0.25),
        ({"fpc": 10_000, "counts": "village"}, survey["village"].sum() / 10_000),
    ]:
        fit = labelshift(FORMULA, frames[0], Sample(survey, **options))
        assert design(fit).fractions == pytest.approx([wanted])


@pytest.mark.parametrize("lazy", [False, True])
def test_strata_have_their_own_fractions_which_set_the_weights(frames, survey, lazy, tmp_path):
    frame = dd.from_pandas(survey, npartitions=3) if lazy else survey
    fit = labelshift(FORMULA, frames[0], Sample(frame, strata="g", fpc="N"))
    wanted = {g: np.sum(survey["g"] == g) / size for g, size in SIZES.items()}
    assert fractions(fit) == pytest.approx(wanted)
    weighted = survey.assign(w=1 / survey["g"].map(wanted))
    by_hand = fit.update(target=Sample(weighted, weights="w", strata="g", fpc="N"))
    assert fit.confint().to_numpy() == pytest.approx(by_hand.confint().to_numpy())
    by_hand.save(tmp_path / "fit")
    assert fractions(load(tmp_path / "fit")) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (100, {}, "population of 100, which is smaller than its sample of 473 rows"),
        (10, {"cluster": "village"}, "sample of 12 clusters"),
        (np.nan, {}, "missing in"),
        (0, {}, "zero or negative"),
        (lambda frame: frame["N"], {}, "runs from 400 to 5,000"),
        (lambda frame: frame["N"] / 500, {"strata": "g"}, "all fractions, or all sizes"),
    ],
)
def test_a_bad_column_is_refused(frames, survey, values, options, message):
    with pytest.raises(LabelShiftError, match=message):
        labelshift(FORMULA, frames[0], Sample(survey.assign(N=values), fpc="N", **options))


@pytest.mark.parametrize("fpc", [0, -1, np.nan, np.inf, True, [100, 200]])
def test_a_bad_number_is_refused(survey, fpc):
    with pytest.raises(LabelShiftError, match="fpc must be"):
        Sample(survey, fpc=fpc)


def test_a_source_takes_none_but_passes_a_fraction_to_its_unlabelled_rows(frames):
    with pytest.raises(LabelShiftError, match="source takes no fpc"):
        labelshift(FORMULA, Sample(frames[0], fpc=1), frames[1])
    both = frames[0].assign(y=frames[0]["y"].where(np.arange(len(frames[0])) % 2 == 0))
    with pytest.raises(LabelShiftError, match="holds both samples"):
        labelshift(FORMULA, Sample(both, fpc=5000))
    fit = labelshift(FORMULA, Sample(both, fpc=1))
    assert "those of these rows themselves" in " ".join(str(fit.summary()).split())
    assert not fit._analysis.source.sampling.fractions.any()
    assert "The old target had fpc=1" in fit.update(target=frames[1]).warnings[-1]


def test_a_sample_pickled_without_the_field_has_none(survey):
    old = Sample(survey, strata="g")
    del vars(old)["fpc"]
    assert repr(pickle.loads(pickle.dumps(old))) == "Sample(<DataFrame>, strata='g')"
    assert repr(Sample(survey, fpc=0.5)) == "Sample(<DataFrame>, fpc=0.5)"


def test_a_number_is_saved_and_a_group_keeps_the_whole_fraction(frames, survey, tmp_path):
    fit = labelshift(FORMULA, frames[0], Sample(survey, fpc=2000))
    fit.save(tmp_path / "fit")
    for each in load(tmp_path / "fit"), fit.by("village")[0]:
        assert design(each).fractions == pytest.approx([len(survey) / 2000])
