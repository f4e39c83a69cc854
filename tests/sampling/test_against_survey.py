"""Where a covariate reveals the outcome, the results must be those of R's survey on the target.

The figures are from survey 4.1.1, on `survey().to_csv("survey.csv")`:

    library(survey); options(survey.lonely.psu = "adjust", digits = 7)
    d <- read.csv("survey.csv")
    designs <- list(
      weights = svydesign(~1, weights = ~w, data = d),
      strata = svydesign(~1, strata = ~h, weights = ~w, data = d),
      clusters = svydesign(~c, weights = ~w, data = d),
      both = svydesign(~psu, strata = ~h, weights = ~w, nest = TRUE, data = d),
      lonely = svydesign(~c, strata = ~lonely, weights = ~w, data = d))
    for (s in designs) print(c(svymean(~y, s), SE(svymean(~y, s)), degf(s)))
    for (s in designs) print(c(svymean(~high, s), SE(svymean(~high, s))))
    for (s in designs[c("strata", "both")]) {
      by <- svyby(~high, ~g, s, svymean, covmat = TRUE)
      print(c(coef(by), SE(by), SE(svycontrast(by, c(1, -1)))))
    }
    print(degf(subset(designs$both, g == "u")))
    for (s in designs[c("clusters", "both")])
      for (p in list(subset(s, c < 3), subset(s, c %% 5 < 2), subset(s, c %in% c(0, 1, 7, 8, 9))))
        print(c(svymean(~y, p), SE(svymean(~y, p)), degf(p)))
    print(svyquantile(~y, designs$both, c(0.25, 0.5, 0.75)))
    print(coef(summary(svyglm(high ~ 1, designs$both, family = quasibinomial))))
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from labelshift import Sample, labelshift, load

DESIGNS = {
    "weights": {},
    "strata": {"strata": "h"},
    "clusters": {"cluster": "c"},
    "both": {"cluster": "psu", "strata": "h"},
    "lonely": {"cluster": "c", "strata": "lonely"},
}


def survey():
    """Six strata of five clusters. The group u lies in some clusters only."""
    rng = np.random.RandomState(0)  # whose stream NumPy never changes
    c = rng.randint(30, size=900)
    y = 0.5 * (c // 5 - 2.5) + 0.5 * rng.normal(size=30)[c] + rng.normal(size=900)
    frame = pd.DataFrame({"y": y, "c": c, "h": c // 5, "psu": c % 5, "high": (y > 0.5) * 1})
    return frame.assign(
        w=np.exp(0.2 * y + 0.3 * rng.normal(size=900)),
        lonely=np.where(c == 29, 6, c // 5),
        g=np.where((c % 5 < 3) & (rng.uniform(size=900) < 0.6), "u", "v"),
    )


def revealed(outcome, design):
    rng = np.random.default_rng(0)
    y = rng.normal(0, 1.7, 20_000)
    source = pd.DataFrame({"y": y, "high": (y > 0.5) * 1})
    source, target = (each.assign(x=each[outcome]) for each in (source, survey()))
    sample = Sample(target, weights="w", **DESIGNS[design])
    return labelshift(f"{outcome} ~ x", source, sample)


@pytest.mark.parametrize(
    ("design", "of_mean", "of_share", "df"),
    [
        ("weights", 0.04997788, 0.01834514, np.inf),  # without clusters R has about 900
        ("strata", 0.04052257, 0.016008, np.inf),
        ("clusters", 0.1866418, 0.0584976, 29),
        ("both", 0.09705173, 0.03273246, 24),
        ("lonely", 0.09756124, 0.03409426, 23),
    ],
)
def test_svymean(design, of_mean, of_share, df):
    mean, share = revealed("y", design), revealed("high", design)
    assert mean.params["mean"] == pytest.approx(0.12640037, abs=0.02 * survey()["y"].std())
    assert mean.bse["mean"] == pytest.approx(of_mean, rel=0.02)
    assert share.params["mean"] == pytest.approx(0.39083704, rel=1e-6)
    assert share.bse["mean"] == pytest.approx(of_share, rel=0.02)
    half = np.ptp(mean.confint().to_numpy()) / 2
    assert half / mean.bse["mean"] == pytest.approx(stats.t.ppf(0.975, df), rel=1e-4)


@pytest.mark.parametrize(
    ("design", "errors", "of_difference"),
    [
        ("strata", [0.02990994, 0.02085080], 0.03864119),
        ("both", [0.07073978, 0.03919205], 0.08635093),
    ],
)
def test_groups_are_the_domains_of_svyby(design, errors, of_difference):
    groups = revealed("high", design).by("g")
    np.testing.assert_allclose(groups.params, [0.40127986, 0.38513870], rtol=1e-6)
    np.testing.assert_allclose(groups.bse, errors, rtol=0.02)
    assert groups.contrast("u - v").bse.iloc[0] == pytest.approx(of_difference, rel=0.02)
    assert groups["u"].bse["mean"] == pytest.approx(groups.bse["u"])


@pytest.mark.parametrize(
    ("design", "where", "expected"),
    [
        ("clusters", "c < 3", [-0.8738625, 0.1877801, 2]),
        ("clusters", "c % 5 < 2", [0.1175586, 0.3259148, 11]),
        ("clusters", "c in [0, 1, 7, 8, 9]", [-0.5995667, 0.2081190, 4]),
        ("both", "c < 3", [-0.8738625, 0.2064158, 2]),
        ("both", "c % 5 < 2", [0.1175586, 0.3026820, 6]),
        ("both", "c in [0, 1, 7, 8, 9]", [-0.5995667, 0.2278805, 3]),
    ],
)
def test_a_condition_is_the_domain_of_subset(design, where, expected):
    found = revealed("high", design).mean("y", where=where)
    ours = [found.params.item(), found.bse.item(), found.df_resid]
    np.testing.assert_allclose(ours, expected, rtol=1e-6)


def test_a_domain_keeps_its_design_in_a_file(tmp_path):
    domain = revealed("high", "both").by("g")["u"]
    domain.save(tmp_path / "fit")
    again = load(tmp_path / "fit").update(seed=1)
    assert again.bse["mean"] == pytest.approx(0.07073978, rel=0.02)
    assert "with 12 df" in " ".join(str(again.summary()).split())


def test_svyquantile():
    """The prior smooths the CDF, so the quantiles agree within their error, and not to 2%."""
    found = revealed("y", "both").quantile([0.25, 0.5, 0.75]).params
    assert (abs(found - [-0.78764977, 0.04774424, 1.0838363]) < [0.1005, 0.0895, 0.1451]).all()


def test_svyglm():
    found = revealed("high", "both").regress("high ~ 1", family="binomial")
    assert found.params.iloc[0] == pytest.approx(-0.4437951, rel=1e-5)
    assert found.bse.iloc[0] == pytest.approx(0.1374832, rel=0.02)
