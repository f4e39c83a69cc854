"""The names that users of statsmodels and broom expect, against statsmodels itself."""

import csv
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FORMULA, counted, made

from labelshift import Estimates, LabelShiftError, labelshift


@pytest.fixture(params=[True, False], ids=["t", "z"])
def pair(request, frames):
    """A fit of statsmodels, and `Estimates` of the same numbers."""
    theirs = smf.ols(FORMULA, frames[0][:15]).fit(use_t=request.param)
    df = theirs.df_resid if request.param else np.inf
    return made(list(theirs.params.index), theirs.params, theirs.cov_params(), df=df), theirs


def test_statistics_against_zero(pair):
    ours, theirs = pair
    pd.testing.assert_series_equal(ours.tvalues, theirs.tvalues, check_names=False)
    pd.testing.assert_series_equal(ours.pvalues, theirs.pvalues, check_names=False)


@pytest.mark.parametrize("spec", ["x1 = -0.2", "x1 = x2, 2 * x3 = 1", np.eye(4), [0, 1, -1, 0]])
def test_t_test(pair, spec):
    ours, theirs = (results.t_test(spec) for results in pair)
    for name in "effect", "sd", "tvalue", "statistic", "pvalue":
        np.testing.assert_allclose(np.ravel(getattr(ours, name)), np.ravel(getattr(theirs, name)))
    assert ours.pvalue.shape == theirs.pvalue.shape
    np.testing.assert_allclose(ours.conf_int(alpha=0.1), theirs.conf_int(alpha=0.1))
    expected = theirs.summary_frame().reset_index(drop=True)
    pd.testing.assert_frame_equal(ours.summary_frame().reset_index(drop=True), expected)
    assert f"{ours.effect[0]:.4f}" in repr(ours)


def test_t_test_of_a_share_is_the_score_test():
    test = counted((0, 100)).t_test("a = 0.02, b = 0.98")
    np.testing.assert_allclose(test.tvalue, np.array([-0.02, 0.02]) / np.sqrt(0.02 * 0.98 / 100))


def test_exponentiate_leaves_errors_and_tests_alone(pair):
    ours, theirs = pair
    table = ours.tidy(exponentiate=True)
    np.testing.assert_allclose(table["estimate"], np.exp(theirs.params))
    np.testing.assert_allclose(table[["conf_low", "conf_high"]], np.exp(theirs.conf_int()))
    np.testing.assert_allclose(table[["std_error", "p_value"]].T, [theirs.bse, theirs.pvalues])


def test_summary_takes_alpha(fit):
    assert str(fit.summary(alpha=0.1)) == str(fit.summary(0.9)) != str(fit.summary())
    with pytest.raises(LabelShiftError, match="not both"):
        fit.summary(0.9, alpha=0.01)


def test_derived_estimates_keep_nobs(fit):
    estimates = Estimates(fit._inference, replace(fit._context, nobs=7))
    assert estimates.nobs == estimates.contrast("2 * mean").nobs == 7


def test_f_test(pair):
    ours, theirs = pair
    assert ours.df_resid == (theirs.df_resid if theirs.use_t else np.inf)
    one, expected = ours.f_test("x1 = x2"), theirs.f_test("x1 = x2")
    assert (one.fvalue, one.df_num) == pytest.approx((expected.fvalue, 1))
    assert one.pvalue == pytest.approx(float(theirs.t_test("x1 = x2").pvalue))
    two, expected = ours.f_test("x1, x2"), theirs.f_test("x1, x2")
    assert two.fvalue == pytest.approx(expected.fvalue * (10 / 11 if theirs.use_t else 1))
    assert (two.df_num, two.df_denom) == (2, ours.df_resid - 1)
    assert two.pvalue == ours.wald_test("x1, x2").pvalue


def test_every_summary_has_tables_and_a_csv(fit):
    for result in fit, fit.check(), fit.t_test("mean = 1"):
        summary = result.summary()
        assert summary.tables[1].data == summary.table
        rows = list(csv.reader(summary.as_csv().splitlines()))
        assert all(row in rows for row in summary.table)
        assert summary.facts[0][1] in summary.tables[0].as_text()


@pytest.mark.parametrize("name", ["=1+1", "+1", "-a", "-1+2", "@a", "\t=a", "\r=a", '=A("b,c")'])
def test_text_stays_text_in_a_spreadsheet_and_numbers_stay_numbers(name):
    estimates = made([name, -2], [-1.5, -3], np.eye(2))
    context = replace(estimates._context, facts=[("Formula", name)], warnings=(name,))
    summary = Estimates(estimates._inference, context).summary()
    for text, times in (summary.as_csv(), 3), (summary.tables[1].as_csv(), 1):
        cells = [cell for row in csv.reader(text.splitlines()) for cell in row]
        assert cells.count(f"'{name.strip()}") == times
        assert {"-1.5000", "-2"} <= set(cells)


def test_names_stay_text_in_a_tables_html():
    table = made(["<b>"], [1], np.eye(1)).summary().tables[1]
    assert "&lt;b&gt;" in table.as_html() and table.data[1][0] == "<b>"


def test_fpc_is_pointed_to_sample(frames, fit):
    for call in partial(labelshift, FORMULA, *frames), fit.update:
        with pytest.raises(LabelShiftError, match=r"Sample\(frame, fpc="):
            call(fpc=1)
