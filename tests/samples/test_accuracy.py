"""A source made from a test's published sensitivity and specificity."""

import pickle

import pandas as pd
import pytest
from statsmodels.stats.proportion import proportion_confint

from labelshift import LabelShiftError, Sample, labelshift, load

FORMULA = "ill ~ positive"
SURVEY = pd.DataFrame({"positive": [1] * 30 + [0] * 970})


def wilson(right, rows):
    lower, upper = proportion_confint(right, rows, method="wilson")
    return right / rows, lower, 1 if right == rows else upper


def published(sensitivity=(0.9, 0.826, 0.945), specificity=0.99):
    return Sample.from_accuracy(FORMULA, sensitivity=sensitivity, specificity=specificity)


@pytest.mark.parametrize("negatives", [322, 326])
def test_wilsons_limits_give_the_fit_of_their_table(negatives):
    counts = [154, 27, negatives, 326 - negatives]
    table = pd.DataFrame({"ill": [1, 1, 0, 0], "positive": [1, 0, 0, 1], "n": counts})
    wanted = labelshift(FORMULA, Sample(table, counts="n"), SURVEY)
    fit = labelshift(FORMULA, published(wilson(154, 181), wilson(negatives, 326)), SURVEY)
    assert fit.confint().to_numpy() == pytest.approx(wanted.confint().to_numpy())
    assert "from 181 cases" in str(fit.summary())


@pytest.mark.parametrize("sensitivity", [0.8765, 1, (0.8765, 0.7, 0.89), (1, 0.95, 1)])
def test_the_estimate_is_rogan_and_gladens(sensitivity):
    fit = labelshift(FORMULA, published(sensitivity), SURVEY.astype(bool))
    estimate = sensitivity[0] if isinstance(sensitivity, tuple) else sensitivity
    assert fit.params.item() == pytest.approx(0.02 / (estimate - 0.01), rel=1e-4)


def test_an_exact_figure_adds_no_error():
    perfect = labelshift(FORMULA, published(1, 1), SURVEY)
    assert perfect.confint().to_numpy()[0] == pytest.approx(wilson(30, 1000)[1:], rel=0.01)
    fit = labelshift(FORMULA, published(wilson(90, 100), 1), SURVEY)
    by_delta_method = 0.03 / 0.9 * (0.97 / 30 + 0.1 / 90) ** 0.5
    assert fit.bse.item() == pytest.approx(by_delta_method, rel=0.03)


@pytest.mark.parametrize(
    ("sensitivity", "message"),
    [
        ((0.9, 0.92, 0.99), "do not hold its estimate"),
        ((90, 82, 95), "divide them by 100"),
        ((0.8, 0.9), "must be \\(estimate, lower, upper\\)"),
        ((0.9, 0.2, 1), "under 10 rows"),
        (0.01, "no more often in cases"),
    ],
)
def test_bad_figures_are_refused(sensitivity, message):
    with pytest.raises(LabelShiftError, match=message):
        published(sensitivity)


def test_the_made_up_prevalence_is_neither_shown_nor_used(tmp_path):
    fit = labelshift(FORMULA, published(), SURVEY)
    fit.save(tmp_path / "fit")
    for each in fit, load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        assert "source" not in each.summary().table[0]
        assert each.compare().index.tolist() == ["flexible"]
    for changes in {"drift": True}, {"rho": "uniform"}:
        with pytest.raises(LabelShiftError, match="needs the source's prevalence"):
            fit.update(**changes)
    with pytest.raises(LabelShiftError, match="says nothing of"):
        fit.update("positive ~ ill")
    with pytest.raises(LabelShiftError, match="cannot be the pilot"):
        fit.update(pilot=published())


def test_a_pilot_overrules_the_figures():
    survey = pd.DataFrame({"positive": [1, 0, 0, 0] * 250})
    fit = labelshift(FORMULA, published(), survey, pilot=survey[:200].eval("ill = positive"))
    assert fit.params.item() == pytest.approx(0.25)
    assert fit.bse.item() == pytest.approx((0.25 * 0.75 / 1000) ** 0.5, rel=0.05)


def test_no_other_result_shows_the_made_up_prevalence():
    fit = labelshift(FORMULA, published(), SURVEY.assign(town=["a", "b"] * 500))
    for each in fit.by("town"), fit.regress(FORMULA), fit.cdf(0):
        assert "source" not in each.summary().table[0]
    assert "Source" not in fit.plot().get_legend_handles_labels()[1]
    for ask in fit.shift_test, lambda: fit.rho(1), lambda: fit.weights, lambda: fit.plot("rho"):
        with pytest.raises(LabelShiftError, match="needs the source's prevalence"):
            ask()


def test_a_predictive_value_where_the_prevalence_is_estimated_at_zero():
    source = Sample.from_accuracy(FORMULA, sensitivity=0.9, specificity=0.99)
    fit = labelshift(FORMULA, source, pd.DataFrame({"positive": [1] + [0] * 199}))
    assert fit.mean("I(ill == 0)", where="positive == 0").params.item() == pytest.approx(
        1, abs=0.01
    )
