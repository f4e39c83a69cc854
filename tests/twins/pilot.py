"""The twin of "A pilot", alone and with drift, for rows of equal weight."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from .shared import Mixture, cov, score_limits


def predictions(fit, points, u_at_cells, P):
    """f for rows of cell probabilities P. `fit` is the one with drift."""
    y, outcomes = fit.data.y, np.unique(fit.data.y)
    rho = np.maximum([fit.r[y == each].mean() * len(y) for each in outcomes], 0)
    probabilities = P * np.maximum(np.interp(points, outcomes, rho), 0.1)
    return probabilities @ u_at_cells / probabilities.sum(axis=1, keepdims=True)


@dataclass
class Estimate:
    value: np.ndarray
    covariance: np.ndarray
    df: float
    size: np.ndarray = None  # each share's effective sample size

    @property
    def variance(self):
        return np.diag(self.covariance)

    def limits(self, z, shares=None):
        t = stats.t.ppf(stats.norm.cdf(z), self.df)
        if self.size is None:
            return self.value - t * np.sqrt(self.variance), self.value + t * np.sqrt(self.variance)
        return score_limits(shares, self.variance, self.variance, self.size, t)


def means(u, f, f0, apart, parameters=1):
    """u and f are at the pilot's rows, and f0 at the target's."""
    m, n0 = len(u), len(f0)
    lines = [stats.linregress(*pair) for pair in zip(f.T, u.T, strict=True)]  # step 1
    slope, error = np.transpose([(line.slope, line.stderr) for line in lines])
    beta_variance = 1 / (1 / error**2 + 1 / 0.5**2)
    beta = beta_variance * (slope / error**2 + 1 / 0.5**2)
    if apart:  # step 2
        kept = stats.sem(f) ** 2 / (stats.sem(f) ** 2 + stats.sem(f0) ** 2)
        beta, beta_variance = kept * beta, kept**2 * beta_variance

    gap, spent = f0.mean(axis=0) - f.mean(axis=0), 1 - beta_variance / 0.5**2  # step 3
    residuals = (u - beta * f) / np.sqrt(m - parameters - spent)
    moved, alike = np.sqrt(beta_variance) * gap, np.corrcoef(residuals.T) * np.corrcoef(f.T)
    from_pilot = cov(residuals, np.ones(m)) + alike * np.outer(moved, moved)
    V = from_pilot + cov(beta * f0, np.ones(n0)) / (n0 - 1)
    df = (m - parameters - 1) * np.min(np.diag(V) / np.diag(from_pilot)) ** 2
    return Estimate(u.mean(axis=0) + beta * gap, V, df)


def shares(u, f, f0, apart):
    plain, m, p = means(u, f, f0, apart), len(u), u.mean(axis=0)

    # Correction: one more case, which nothing foresaw.
    k, gain = m * np.minimum(p, 1 - p), np.maximum(p * (1 - p) / (m - 1) - plain.variance, 0)
    V = plain.covariance + np.corrcoef(u.T) * np.sqrt(np.outer(gain / (k + 1), gain / (k + 1)))

    return Estimate(plain.value, V, plain.df, size=p * (1 - p) / np.diag(V))


def with_drift(drift, observed, u_in_source):
    """Return the posterior mixture and its covariance."""
    prior, V_prior = drift.average(u_in_source)

    # Correction: a drift that no check sees.
    wider = prior.variance + np.outer([0.2**2, 1], u_in_source.var(axis=0))
    probabilities = np.r_[3 / 4 * prior.probabilities, np.full(wider.shape, 1 / 8)]
    centres, variances = np.r_[prior.means, [prior.mean] * 2], np.r_[prior.variances, wider]

    # Correction: a share near zero or one in the pilot is not certain.
    sampling_variance = observed.variance
    if observed.size is not None:
        share = np.clip(observed.value, 0, 1)
        halfway = (share + np.clip(prior.mean, 0, 1)) / 2
        sampling_variance = np.maximum(share * (1 - share), halfway * (1 - halfway)) / observed.size

    # Correction: the pilot's variance is an estimate.
    sampling_variance = (
        sampling_variance * (stats.t.ppf(0.975, observed.df) / stats.norm.ppf(0.975)) ** 2
    )

    likelihood = stats.norm.logpdf(observed.value, centres, np.sqrt(variances + sampling_variance))
    after = 1 / (1 / variances + 1 / sampling_variance)
    probabilities = special.softmax(np.log(probabilities) + likelihood, axis=0)
    posterior = Mixture(
        probabilities, after * (centres / variances + observed.value / sampling_variance), after
    )

    # The covariances are those of a fixed blend, scaled down to the posterior's variances.
    pilot_weight = np.sum(probabilities * after / sampling_variance, axis=0)
    V = (
        np.outer(1 - pilot_weight, 1 - pilot_weight) * V_prior
        + np.outer(pilot_weight, pilot_weight) * observed.covariance
    )
    scale = np.minimum(np.sqrt(posterior.variance / np.diag(V)), 1)
    V = V * np.outer(scale, scale)
    np.fill_diagonal(V, posterior.variance)
    return posterior, V
