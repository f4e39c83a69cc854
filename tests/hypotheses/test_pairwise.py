"""Differences between rows, against their closed form and the contrasts that they stand for."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from helpers import FORMULA, assert_same, counted, made
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

from labelshift import LabelShiftError, labelshift


def by_site(frames, *more):
    """Three sites, and one that is too small."""
    source, target = frames
    site = np.r_[["tiny"] * 2, np.resize(list("pqr"), len(target) - 2)]
    target = target.assign(site=site, half=np.arange(len(target)) % 2)
    return labelshift(FORMULA, source, target).by("site", *more)


def test_differences_have_their_closed_form_and_holms_p_values():
    values, covariance = np.array([0, 1, 3.5, 4]), np.diag([1, 0.5, 0.2, 0.3]) + 0.4
    table = made(list("abcd"), values, covariance, df=9).pairwise().tidy()
    assert table["term"].tolist() == ["b - a", "c - a", "d - a", "c - b", "d - b", "d - c"]
    i, j = np.transpose(list(combinations(range(4), 2)))
    errors = np.sqrt(covariance[i, i] + covariance[j, j] - 0.8)
    p = 2 * stats.t.sf((values[j] - values[i]) / errors, 9)
    assert_allclose(
        table[["estimate", "std_error", "p_value"]].T, [values[j] - values[i], errors, p]
    )
    stepped = np.maximum.accumulate(np.sort(p) * np.arange(6, 0, -1)).clip(max=1)
    assert_allclose(table["p_holm"].to_numpy()[np.argsort(p)], stepped)


def test_classes_are_compared_like_with_like_and_absent_groups_do_not_count(classes):
    groups = by_site(classes)
    table = pickle.loads(pickle.dumps(groups.pairwise())).tidy().set_index("term")
    assert len(table) == 3 * 6 and table.index[:2].tolist() == ["q:a - p:a", "r:a - p:a"]
    assert table["p_holm"].isna().tolist() == ["tiny" in term for term in table.index]
    known = table.dropna()
    assert_allclose(known["p_holm"], multipletests(known["p_value"], method="holm")[1])
    alone = groups.contrast("`r:b` - `q:b`").tidy().set_index("term")
    assert_allclose(table.loc[["r:b - q:b"], alone.columns], alone)
    assert len(groups.pairwise("q").params) == 3 * 3
    assert groups.pairwise(("q", "b")).params.index[0] == "p:b - q:b"


def test_quantiles_are_compared_like_with_like_but_two_keys_in_every_way(frames):
    groups = by_site(frames)
    quartiles = groups.quantile([0.25, 0.75])
    pairs = quartiles.pairwise("p").params
    assert len(pairs) == 2 * 3
    assert pairs["q:0.75 - p:0.75"] == quartiles.params["q", 0.75] - quartiles.params["p", 0.75]
    assert groups.quantile(0.5).pairwise("p").params.index[0] == "q:0.5 - p:0.5"
    assert len(by_site(frames, "half").pairwise().params) == 8 * 7 / 2


def test_two_shares_keep_wilsons_interval():
    shares = counted((2, 48))
    assert_same(shares.pairwise(), shares.contrast("b - a"))
    assert_allclose(shares.pairwise().confint(), 2 * shares.confint()[1:] - 1)


def test_a_reference_may_be_zero_and_signs_stay_clear():
    pairs = made([-1, 0, 1], [1, 2, 4], np.eye(3)).pairwise(0)
    assert pairs.params.to_dict() == {"(-1) - 0": -1, "1 - 0": 2}


@pytest.mark.parametrize(
    ("rows", "reference", "message"),
    [(1, None, "two rows"), (101, None, "5,050 pairs"), (3, 7, "No estimate"), (3, [0], "one row")],
)
def test_refusals(rows, reference, message):
    with pytest.raises(LabelShiftError, match=message):
        made(list(range(rows)), np.zeros(rows), np.eye(rows)).pairwise(reference)
