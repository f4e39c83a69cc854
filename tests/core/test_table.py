"""A large source is summed into a table. The same fit on its rows is the slow twin."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_same, linear

from labelshift import Sample, labelshift
from labelshift._core import table
from labelshift._core.table import SourceTable

OUTCOMES = {
    "number": lambda latent: latent,
    "skewed": lambda latent: np.exp(latent / 2),
    "few values": lambda latent: np.clip(np.round(latent), -2, 2),
    "two classes": lambda latent: 1 * (latent > 1),
    "three classes": lambda latent: np.digitize(latent, [-0.5, 0.8]),
}


def draw(outcome, rows=6000):
    rng = np.random.default_rng(0)
    source, target = (
        linear(OUTCOMES[outcome](rng.normal(m, 1, rows)), rng, (-1, 1, 1.5)) for m in (0, 0.4)
    )
    source["w"] = np.exp(0.4 * source["x1"].clip(-2, 2) + 0.3 * rng.normal(size=rows))
    source["h"], target["g"] = rng.integers(3, size=rows), np.arange(rows) % 2
    return source, target


def reported(outcome, design, drift):
    source, target = draw(outcome)
    formula = FORMULA.replace("y", "C(y)") if outcome == "three classes" else FORMULA
    fit = labelshift(formula, Sample(source, **design), target, drift=drift)
    tables = [
        fit,
        fit.by("g").pairwise(),
        fit.by("g").cdf(0.5 * (outcome != "three classes")).pairwise(),
    ]
    return fit, [*tables, fit.cdf(1 * (outcome != "two classes")), fit.mean("I(y * x1)")]


@pytest.mark.parametrize(
    ("outcome", "design", "drift"),
    [
        ("number", {}, False),
        ("number", {"weights": "w", "strata": "h"}, True),
        ("skewed", {"weights": "w"}, False),
        ("few values", {}, True),
        ("two classes", {"weights": "w"}, False),
        ("three classes", {}, True),
    ],
    ids=str,
)
def test_the_table_gives_what_the_rows_give(outcome, design, drift, monkeypatch):
    fit, found = reported(outcome, design, drift)
    monkeypatch.setattr(table, "FEW_ROWS", np.inf)
    slow, expected = reported(outcome, design, drift)
    assert fit._analysis.source.table.pieces is not None
    assert slow._analysis.source.table.pieces is None
    for ours, theirs in zip(found, expected, strict=True):
        assert (abs(ours.params - theirs.params) < 0.05 * theirs.bse).all()
        np.testing.assert_allclose(ours.bse, theirs.bse, rtol=0.02)
    assert fit.check().statistic == pytest.approx(slow.check().statistic, rel=0.02, abs=0.05)
    np.testing.assert_allclose(fit.weights, slow.weights, rtol=0.1, atol=0.02)


@pytest.mark.parametrize("outcome", ["number", "three classes"])
@pytest.mark.parametrize("drift", [False, True])
def test_a_further_target_does_not_visit_the_rows(outcome, drift, monkeypatch):
    source, target = draw(outcome)
    formula = FORMULA.replace("y", "C(y)") if outcome == "three classes" else FORMULA
    fit = labelshift(formula, source, target, drift=drift)
    summed = SourceTable.summed

    def only_if_summed(self, u):
        assert summed(self, u) is u
        return u

    monkeypatch.setattr(SourceTable, "summed", only_if_summed)
    for name in "at_rows", "averaged":
        monkeypatch.delattr(SourceTable, name)
    assert fit.by("g").confint().notna().all(axis=None)
    assert fit.update(target=target[:500]).confint().notna().all(axis=None)


def test_the_weights_at_the_rows_give_the_estimate():
    source, target = draw("number")
    fit = labelshift(FORMULA, source, target)
    assert np.average(source["y"], weights=fit.weights) == pytest.approx(
        fit.params.item(), rel=1e-4
    )


@pytest.mark.parametrize("rows", [500, 6000])
def test_groups_that_take_different_steps_are_still_their_own_fits(rows):
    rng = np.random.default_rng(0)
    parts = [
        linear(rng.normal(m, 1, n), rng) for m, n in [(0, 300), (2.5, 40), (-1, 8), (0.5, 900)]
    ]
    target = pd.concat(parts, keys=range(4), names=["g"]).reset_index("g")
    fit = labelshift(FORMULA, linear(rng.normal(size=rows), rng), target)
    groups, alone = fit.by("g"), [fit.update(target=part) for part in parts]
    assert len({dict(each._context.facts)["Solver"] for each in alone}) > 2
    np.testing.assert_allclose(groups.params, [each.params.item() for each in alone], atol=1e-7)
    np.testing.assert_allclose(groups.bse, [each.bse.item() for each in alone], rtol=1e-6)
    assert_same(groups[1], alone[1])
