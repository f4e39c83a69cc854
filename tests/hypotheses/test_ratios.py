"""Ratios of estimates."""

import pickle

import numpy as np
import pytest
from helpers import counted, made
from scipy import stats

from labelshift import LabelShiftError, LabelShiftWarning


@pytest.mark.parametrize("df", [np.inf, 9])
@pytest.mark.parametrize(("a", "b"), [(3, 2), (-3, 2), (0.1, -2)])
def test_the_interval_is_fiellers(a, b, df):
    va, vb, cov = 0.5, 0.2, 0.1
    estimates = made(["a", "b"], [a, b], [[va, cov], [cov, vb]], df=df)
    ratio, square = (
        pickle.loads(pickle.dumps(estimates.contrast("a / b"))),
        stats.t.ppf(0.95, df) ** 2,
    )
    roots = np.roots([b**2 - square * vb, -2 * (a * b - square * cov), a**2 - square * va])
    np.testing.assert_allclose(ratio.confint(0.9).loc["a / b"], np.sort(roots))
    assert ratio.params.item() == pytest.approx(a / b)
    gradient = np.array([1 / b, -a / b**2])
    assert ratio.bse.item() ** 2 == pytest.approx(gradient @ estimates.cov_params() @ gradient)
    for limit in roots:
        assert estimates.wald_test(f"a / b = {limit}").pvalue == pytest.approx(0.1)
    change = estimates.contrast("100 * (a / b - 1), a - b").confint(0.9)
    np.testing.assert_allclose(change.iloc[0], 100 * (np.sort(roots) - 1))
    np.testing.assert_allclose(change.iloc[1], estimates.contrast("a - b").confint(0.9).iloc[0])


def test_odds_are_those_of_the_shares_limits():
    shares = counted((3, 97))
    limits = shares.confint().loc["a"]
    for odds in "a / b", "a / (1 - a)":
        np.testing.assert_allclose(shares.contrast(odds).confint().iloc[0], limits / (1 - limits))


def test_a_denominator_that_may_be_zero():
    with pytest.warns(LabelShiftWarning, match="a / b is unbounded"):
        ratio = made(["a", "b"], [5, 1], np.eye(2)).contrast("a / b")
    assert ratio.confint().iloc[0].tolist() == [-np.inf, np.inf]
    shares = counted((100, 0))
    with pytest.warns(LabelShiftWarning, match="unbounded"):
        odds = shares.contrast("a / b")
    assert odds.confint().iloc[0].tolist() == pytest.approx([100 / 1.959964**2, np.inf])


@pytest.mark.parametrize("probabilities", [(0.5, 0.3, 0.2), (0.03, 0.3, 0.67), (0.3, 0.02, 0.68)])
def test_ratios_of_shares_are_covered(probabilities):
    """A true coverage of 0.95 falls below 0.91 in 400 draws once in 2,000 runs."""
    draws = np.random.default_rng(0).multinomial(150, probabilities, 400)
    limits = np.array([counted(draw).contrast("a / b").confint().iloc[0] for draw in draws])
    truth = probabilities[0] / probabilities[1]
    assert np.mean((limits[:, 0] <= truth) & (truth <= limits[:, 1])) > 0.91
    assert limits.min() >= 0


def test_a_ratio_of_quantiles(fit):
    quantiles = fit.quantile([0.5, 0.9])
    lower, upper = quantiles.contrast("`0.9` / `0.5`").confint(0.999).iloc[0]
    assert 1 < lower < stats.norm.ppf(0.9, 1) < upper
    with pytest.warns(LabelShiftWarning, match="read as a number"):
        assert quantiles.contrast("0.9 / 0.5").params.item() == 2 * quantiles.params[0.9]


@pytest.mark.parametrize("spec", ["a / b / c", "a * b / c", "a / b + b / c"])
def test_more_than_one_ratio_is_refused(spec):
    with pytest.raises(LabelShiftError, match="neither linear in the estimates nor one ratio"):
        counted((20, 30, 50)).contrast(spec)
