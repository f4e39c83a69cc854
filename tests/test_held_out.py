"""The closed-form held-out predictions against refits without the row."""

import numpy as np
import statsmodels.api as sm

from labelshift._inputs.outcome import Outcome
from labelshift._models import glm, multinomial

rng = np.random.default_rng(0)
X = rng.normal(size=(150, 4))
ROWS = range(10)


def test_least_squares_is_exact():
    y = X[:, 0] + np.random.default_rng(1).normal(size=150)
    model = glm.fit_family("gaussian", None, Outcome.of("y", y), X, rng, [])
    design = sm.add_constant(X)
    refits = [
        sm.OLS(np.delete(y, i), np.delete(design, i, 0)).fit().params @ design[i] for i in ROWS
    ]
    np.testing.assert_allclose(model.held_out[ROWS], refits)


def test_multinomial_is_close_and_matches_statsmodels():
    y = np.argmax(X[:, :3] + np.random.default_rng(1).gumbel(size=(150, 3)), axis=1)
    model = multinomial.fit(Outcome.of("y", y.astype(float)), X, rng)
    design = sm.add_constant(X)

    def log_odds(without):
        return (
            design
            @ sm.MNLogit(np.delete(y, without), np.delete(design, without, 0)).fit(disp=0).params
        )

    whole = log_odds([])
    np.testing.assert_allclose(model.fitted, whole, atol=0.05)  # the ridge is light
    pulls = np.array([whole[i] - log_odds(i)[i] for i in ROWS])
    np.testing.assert_allclose((model.fitted - model.held_out)[ROWS], pulls, rtol=0.1, atol=0.005)
