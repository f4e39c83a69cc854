"""The summary's table of diagnostics: short when all is well, with sentences only for a finding."""

import pickle

import numpy as np
import pytest
from helpers import FORMULA

from labelshift import LabelShiftWarning, datasets, labelshift


@pytest.fixture(scope="module")
def fit():
    source, target = datasets.paper_design(2000, seed=0)
    return labelshift(FORMULA, source, target.assign(week=np.arange(len(target)) % 4))


def test_a_clean_summary_is_short_and_ends_with_the_estimate_that_allows_for_drift(fit):
    text = str(fit.summary())
    assert len(text.split()) <= 140
    drifted = fit.update(drift=True)
    lower, upper = drifted.confint().iloc[0]
    assert text.split("=\n")[-1].split() == (
        f"If X given Y may have drifted, update(drift=True) gives {drifted.params.item():.4g} "
        f"[{lower:.4g}, {upper:.4g}].".split()
    )
    assert "at 95%" in str(fit.summary(level=0.9))


def test_the_table_has_the_figures_of_check(fit):
    summary, check = fit.summary(), fit.check()
    names, values, verdicts = zip(*summary.diagnostics, strict=True)
    assert names[0].endswith(f"= {check.statistic:.1f}")
    assert values[0] == f"p = {check.pvalue:.3f}"
    assert float(values[1]) == round(check.diagnostics["r_squared"], 2)
    assert int(values[2]) == round(check.diagnostics["effective_size"])
    assert verdicts == ("not rejected", "good", "good", "good", "good")
    assert summary.sections["Checks"] == list(check.verdicts)
    assert [len(table) for table in summary.tables[1:]] == [2, 6]
    for text in summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv():
        assert "Effective sample size of the source" in text and "Signal:" not in text


def test_a_finding_gets_its_verdict_and_its_sentences(fit):
    _, target = datasets.paper_design(2000, seed=0)
    with pytest.warns(LabelShiftWarning, match="contradict"):
        moved = fit.update(target=target.assign(x1=target["x1"] + 0.5))
    assert moved.summary().diagnostics[0][1:] == ["p < 0.001", "REJECTED"]
    assert "Next steps" in str(moved.summary()) and "Next steps" not in str(fit.summary())
    assert "The estimates assume" in str(moved.update(drift=True).summary())


def test_a_pickled_result_keeps_its_table(fit):
    for result in fit.quantile(0.5), fit.by("week", pool=True), fit.summary():
        summary = getattr(result, "summary", lambda result=result: result)()
        again = pickle.loads(pickle.dumps(result))
        assert summary.diagnostics
        assert str(getattr(again, "summary", lambda again=again: again)()) == str(summary)


def test_another_estimand_says_which_diagnostics_are_the_main_estimates(fit):
    pooled = fit.by("week", pool=True)
    for main in fit, pooled:
        assert "main estimate" not in str(main.summary())
    median = fit.quantile(0.5)
    for other in median, median.contrast("2 * `0.5`"), fit.regress("y ~ x1"):
        assert "Variance due to regularisation (main estimate)  " in str(other.summary())
    for other in pooled.quantile(0.5), pooled.pairwise(), pooled.trend():
        assert "removed by shrinkage (main estimate)  " in str(other.summary())
