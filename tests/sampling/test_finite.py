"""A finite population: with fpc=1 the estimand is the rows' own value."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_same, clustered_noise, linear, width
from test_against_survey import survey

from labelshift import LabelShiftError, Sample, labelshift, validate


@pytest.fixture(scope="module")
def revealing():
    y = np.random.default_rng(0).normal(0, 1.7, 20_000)
    source = pd.DataFrame({"y": y, "high": (y > 0.5) * 1})
    return lambda outcome, target, **design: labelshift(
        f"{outcome} ~ x",
        source.assign(x=source[outcome]),
        Sample(target.assign(x=target[outcome]), **design),
    )


@pytest.mark.parametrize("outcome", ["y", "high"])
@pytest.mark.parametrize("cluster", [None, "c"])
def test_each_stratum_gets_its_own_correction(revealing, outcome, cluster):
    """The formula of R's svymean, written out."""
    rows = survey().eval("f = (1 + h) / 7")
    influence = (
        rows["w"] * (rows[outcome] - np.average(rows[outcome], weights=rows["w"])) / rows["w"].sum()
    )
    variance = sum(
        (1 - f)
        * clustered_noise(
            influence[own.index].to_numpy(), own["c"] if cluster else own.index
        ).item()
        for f, own in rows.groupby("f")
    )
    fit = revealing(outcome, rows, weights="w", strata="h", cluster=cluster, fpc="f")
    assert fit.bse.item() == pytest.approx(variance**0.5, rel=0.02)
    assert fit.mean("x").bse.item() == pytest.approx(variance**0.5)


@pytest.mark.parametrize("outcome", ["y", "high"])
def test_a_census_that_reveals_the_outcome_leaves_next_to_no_doubt(revealing, outcome):
    rows = survey()
    fit = revealing(outcome, rows, fpc=1)
    assert width(fit).item() < 0.15 * width(revealing(outcome, rows)).item()
    assert abs(fit.params.item() - rows[outcome].mean()) <= width(fit).item() / 2
    assert "these rows themselves" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("drift", [False, 0.0])
def test_a_census_removes_the_outcomes_own_variance(drift):
    rng = np.random.default_rng(0)
    source, target = linear(rng.normal(size=20_000), rng), linear(rng.normal(0.3, 1, 5000), rng)
    fit = labelshift(FORMULA, source, target, drift=drift)
    for fraction in 0.4, 1:
        finite = fit.update(target=Sample(target, fpc=fraction))
        assert finite.params.item() == pytest.approx(fit.params.item())
        assert finite.check().statistic == pytest.approx(fit.check().statistic)
        assert fit.bse.item() ** 2 - finite.bse.item() ** 2 == pytest.approx(
            fraction / 5000, rel=0.06
        )


def test_the_intervals_hold_the_rows_own_values():
    rng, errors = np.random.default_rng(0), []
    fit = labelshift(
        FORMULA, linear(rng.normal(size=30_000), rng), linear(rng.normal(size=50), rng)
    )
    target = linear(rng.normal(0.4, 1, 150 * 200), rng).assign(g=np.arange(150 * 200) % 150)
    groups = fit.update(target=Sample(target, fpc=1)).by("g")
    errors = (groups.params - target.groupby("g")["y"].mean()) / groups.bse
    assert 0.8 < np.sqrt(np.mean(errors**2)) < 1.2


def test_a_pilot_of_a_batch(frames):
    source, target = frames
    batch = Sample(target, fpc=1)
    fit = labelshift(FORMULA, source, batch, pilot=target[:100])
    part = fit.update(pilot=Sample(target[:100], fpc=len(target)))
    assert part.bse.item() ** 2 == pytest.approx(
        (1 - 100 / len(target)) * fit.bse.item() ** 2, rel=0.02
    )
    for drift in False, True:
        whole = fit.update(pilot=batch, drift=drift)
        np.testing.assert_allclose(whole.confint(), target["y"].mean(), atol=1e-5)
    assert fit.labels_needed(0.01) <= len(target)


def test_a_pilot_from_elsewhere_leaves_the_batchs_own_residuals(frames):
    source, target = frames
    fit = labelshift(FORMULA, source, Sample(target[:50], fpc=1), pilot=target[50:])
    residual = 1 - np.corrcoef(target["y"], target.eval("x3 + (x2 - x1) / 2"))[0, 1] ** 2
    assert fit.bse.item() ** 2 > 0.9 * residual * target["y"].var() / 50


def test_validate_judges_the_rows_own_value(frames):
    rows = frames[0].assign(site=np.arange(len(frames[0])) % 2)
    table = validate(FORMULA, rows, "site").table().query("group == 0 and estimator == 'flexible'")
    fit = labelshift(FORMULA, rows.query("site == 1"), Sample(rows.query("site == 0"), fpc=1))
    np.testing.assert_allclose(table[["conf_low", "conf_high"]], fit.confint())
    assert_same(
        fit.update(target=Sample(rows.query("site == 0"), fpc=(rows["site"] == 0).sum())), fit
    )


def test_a_pilots_population_cannot_be_smaller_than_the_target(frames):
    source, target = frames
    with pytest.raises(LabelShiftError, match="makes its population 24 rows"):
        labelshift(FORMULA, source, Sample(target, fpc=1), pilot=Sample(target[:24], fpc=1))
