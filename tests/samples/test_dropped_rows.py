"""The warnings about dropped rows: that they are many, and that they differ from the rest."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, linear

from labelshift import LabelShiftError, LabelShiftWarning, Sample, labelshift


def differing(source, target, formula=FORMULA):
    return [w for w in labelshift(formula, source, target).warnings if "differ from the rest" in w]


def without_the_highest(frame, by, share=0.06):
    return frame.assign(x1=frame["x1"].mask(frame[by] > frame[by].quantile(1 - share)))


def test_many_dropped_rows_point_to_keep(frames):
    source, target = frames
    with pytest.warns(LabelShiftWarning, match='dropped for missing values.*missing="keep"'):
        labelshift(FORMULA, source, target.assign(x1=target["x1"].mask(target.index % 5 == 0)))
    with pytest.raises(LabelShiftError, match='0 complete rows.*missing="keep"'):
        labelshift(FORMULA, source, target.assign(x1=np.nan))
    unlabelled = source.assign(y=source["y"].mask(source.index % 5 == 0))
    (warning,) = [w for w in labelshift(FORMULA, unlabelled, target).warnings if "dropped" in w]
    assert "keep" not in warning


def test_a_few_dropped_rows_that_differ_in_the_outcome(frames):
    source = without_the_highest(frames[0], "y")
    (warning,) = differing(source, frames[1])
    kept, dropped = source.groupby(source["x1"].isna())["y"].mean()
    moved = (source["y"].mean() - kept) / source["y"].std(ddof=0)
    assert f"the mean of 'y' is {dropped:.4g} in them and {kept:.4g} in the others" in warning
    assert f"{moved:.2f} sd" in warning and 'missing="keep"' in warning


def test_a_target_is_compared_in_its_covariates_with_weights_and_on_dask(frames):
    target = without_the_highest(frames[1], "x3").assign(w=lambda f: 1 + f.index % 4)
    (warning,) = differing(frames[0], Sample(target, weights="w"))
    dropped = target[target["x1"].isna()]
    assert f"'x3' is {np.average(dropped['x3'], weights=dropped['w']):.4g} in them" in warning
    lazy = dd.from_pandas(target.sort_values("x1"), npartitions=20, sort=False)
    assert differing(frames[0], Sample(lazy, weights="w")) == [warning]


def test_a_factor_is_compared_by_its_levels(frames):
    source, target = frames
    target.loc[target.index[target["g"] == "North"][:60], "x1"] = np.nan
    (warning,) = differing(source, target, "y ~ x1 + g")
    assert "the share of 'North' in 'g' is 1 in them" in warning


def test_a_difference_must_also_matter():
    rng = np.random.default_rng(0)
    source, target = (linear(rng.normal(size=20_000), rng) for _ in range(2))
    assert differing(without_the_highest(source, "y", 0.003), target) == []


def test_a_code_for_missing_is_no_difference(frames):
    coded = [f.assign(x1=f["x1"].mask(f.index % 20 == 0, -999)) for f in frames]
    assert differing(*coded, "y ~ x3 + x1.replace(-999, np.nan)") == []


def test_a_dropped_row_may_hold_anything(frames):
    source, target = frames
    target = target.assign(village=target.index // 10.0)
    target.loc[:9, ["x1", "x2", "g", "village"]] = [np.nan, np.inf, "East", np.nan]
    fit = labelshift("y ~ x1 + x2 + g", source, Sample(target, cluster="village"))
    assert fit.n_target == len(target) - 10


@pytest.mark.parametrize("design", [{}, {"weights": "w"}, {"cluster": "village"}])
def test_missing_values_at_random_raise_few_alarms(frames, design):
    """With clusters, whole villages lack x1, and villages differ."""
    rng, fit, alarms = np.random.default_rng(0), labelshift(FORMULA, *frames), 0
    village = np.arange(600) // (10 if "cluster" in design else 1)
    for _ in range(30):
        target = linear(rng.normal(size=600)[village], rng)
        target["x1"] = target["x1"].mask((rng.random(600) < 0.15)[village])
        target["x2"] = np.exp(2 * target["x2"])
        target = pd.concat([target, pd.DataFrame({"village": village})], axis=1)
        sample = Sample(target.assign(w=rng.lognormal(size=600)), **design)
        alarms += any("differ from the rest" in w for w in fit.update(target=sample).warnings)
    assert alarms <= 1


def test_rows_that_are_many_and_differ_get_one_warning(frames):
    source = without_the_highest(frames[0], "y", 0.2)
    (warning,) = [w for w in labelshift(FORMULA, source, frames[1]).warnings if "dropped" in w]
    assert "(20%) were dropped" in warning and "differ from the rest" in warning


def test_rows_that_no_bin_fits_get_one_warning(frames):
    fit = labelshift("y ~ x3 + pd.cut(x2, [-0.5, 1, 9])", *frames)
    (warning,) = [w for w in fit.warnings if "dropped" in w and "source" in w]
    assert "no bin or key fits" in warning
