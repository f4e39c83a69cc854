"""The twin of "A pilot", alone and with drift, for rows of equal weight."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from .shared import Mixture, cov, score_limits


def predictions(fit, points, u_at_cells, P):
    """f for rows of cell probabilities P. `fit` is the one with drift."""
    y, outcomes = fit.data.y, np.unique(fit.data.y)
    rho = np.maximum([fit.r[y == each].mean() * len(y) for each in outcomes], 0)
    chances = P * np.maximum(np.interp(points, outcomes, rho), 0.1)
    return chances @ u_at_cells / chances.sum(axis=1, keepdims=True)


@dataclass
class Estimate:
    value: np.ndarray
    covariance: np.ndarray
    df: float
    size: np.ndarray = None  # the rows that each share is worth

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

    # Allowance: one more case, which nothing foresaw.
    k, gain = m * np.minimum(p, 1 - p), np.maximum(p * (1 - p) / (m - 1) - plain.variance, 0)
    V = plain.covariance + np.corrcoef(u.T) * np.sqrt(np.outer(gain / (k + 1), gain / (k + 1)))

    return Estimate(plain.value, V, plain.df, size=p * (1 - p) / np.diag(V))


def with_drift(drift, observed, u_in_source):
    """Return the posterior mixture and its covariance."""
    prior, V_prior = drift.average(u_in_source)

    # Allowance: a drift that no check sees.
    wider = prior.variance + np.outer([0.2**2, 1], u_in_source.var(axis=0))
    chances = np.r_[3 / 4 * prior.chances, np.full(wider.shape, 1 / 8)]
    centres, variances = np.r_[prior.means, [prior.mean] * 2], np.r_[prior.variances, wider]

    # Allowance: a share near zero or one in the pilot is not certain.
    noise = observed.variance
    if observed.size is not None:
        own = np.clip(observed.value, 0, 1)
        halfway = (own + np.clip(prior.mean, 0, 1)) / 2
        noise = np.maximum(own * (1 - own), halfway * (1 - halfway)) / observed.size

    # Allowance: the pilot's variance is an estimate.
    noise = noise * (stats.t.ppf(0.975, observed.df) / stats.norm.ppf(0.975)) ** 2

    likelihood = stats.norm.logpdf(observed.value, centres, np.sqrt(variances + noise))
    after = 1 / (1 / variances + 1 / noise)
    chances = special.softmax(np.log(chances) + likelihood, axis=0)
    posterior = Mixture(chances, after * (centres / variances + observed.value / noise), after)

    # The covariances are those of a fixed blend, scaled down to the posterior's variances.
    say = np.sum(chances * after / noise, axis=0)
    V = np.outer(1 - say, 1 - say) * V_prior + np.outer(say, say) * observed.covariance
    scale = np.minimum(np.sqrt(posterior.variance / np.diag(V)), 1)
    V = V * np.outer(scale, scale)
    np.fill_diagonal(V, posterior.variance)
    return posterior, V
