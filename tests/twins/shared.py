"""What the twins share: the features, their whitening, the variance, and the intervals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats


@dataclass
class Data:
    """Two samples as a working model sees them."""

    y: np.ndarray  # the source's outcomes; classes are 0, 1, ...
    P1: np.ndarray  # each source row's cell probabilities, held out
    P0: np.ndarray  # each target row's
    seen: np.ndarray = None  # the source's with no row held out, if they differ
    eta: tuple = None  # a GLM's linear predictor for P1, P0 and `seen`
    a1: np.ndarray = None  # sampling weights
    a0: np.ndarray = None

    def __post_init__(self):
        self.a1 = np.ones(len(self.P1)) if self.a1 is None else self.a1
        self.a0 = np.ones(len(self.P0)) if self.a0 is None else self.a0
        self.weighted = np.ptp(self.a1) > 0 or np.ptp(self.a0) > 0
        self.a1, self.a0 = self.a1 / self.a1.sum(), self.a0 / self.a0.sum()
        self.n1, self.n0 = kish(self.a1), kish(self.a0)


def kish(a):
    return a.sum() ** 2 / np.sum(a**2)


def cov(values, a):
    """The covariance of one row, under weights a."""
    centred = values - a @ values / a.sum()
    return centred.T @ (a[:, None] * centred) / a.sum()


def variance_of_mean(values, a):
    """The covariance of a weighted mean. With equal weights it is the usual s^2 / n."""
    influence = a[:, None] * (values - a @ values)
    return influence.T @ influence * len(a) / (len(a) - 1)


def whitener(covariance):
    """W with W' covariance W = I, without the combinations that hardly vary."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > 1e-8 * variances.max()
    return axes[:, kept] / np.sqrt(variances[kept])


def standardised(data, psi1, psi0, seen=None):
    """Centre and whiten features in the source. `seen` has them with no row held out."""
    centre, W = data.a1 @ psi1, whitener(cov(psi1, data.a1))
    if seen is not None:  # drop what varies only through the hold-out
        remains, axes = np.linalg.eigh(cov(seen @ W, data.a1))
        W = W @ axes[:, remains > 0.05]
    return (psi1 - centre) @ W, (psi0 - centre) @ W


def features(data, B, v):
    """E*{v B | x} / E*{v | x} in both samples."""
    tables = [data.P1, data.P0] + ([] if data.seen is None else [data.seen])
    return standardised(data, *((P * v) @ B / (P @ v)[:, None] for P in tables))


def pooled(values1, values0, data, r):
    """The covariance of one target row: the target's own, pooled with the weighted source's."""
    n_rho = kish(r)
    return (data.n0 * cov(values0, data.a0) + n_rho * cov(values1, r)) / (data.n0 + n_rho)


def whiten(psi1, psi0, data, rho, at_cells1, at_cells0):
    """Step 4: centre psi in the weighted source, and give d the covariance I.

    `rho` is at the source's rows, and the last two are rho at the cells, for each sample's rows.
    """
    n1, n0, r = data.n1, data.n0, data.a1 * rho
    psi1, psi0 = psi1 - r @ psi1, psi0 - r @ psi1
    empirical = psi1.T @ (r[:, None] ** 2 * psi1) + pooled(psi1, psi0, data, r) / n0

    def omega(P, at_cells):
        first, second = np.sum(P * at_cells, axis=1), np.sum(P * at_cells**2, axis=1)
        return (second / n1 + first / n0) / (n1 + n0 * first)

    both = np.r_[n1 * data.a1 * omega(data.P1, at_cells1), n0 * data.a0 * omega(data.P0, at_cells0)]
    W = whitener((empirical + both.sum() * cov(np.r_[psi1, psi0], both)) / 2)

    if data.weighted:  # "Sampling designs": whitening
        excess = W.T @ (variance_of_mean(psi0, data.a0) - cov(psi0, data.a0) / n0) @ W
        effects, axes = np.linalg.eigh(np.eye(len(excess)) + excess)
        own = max(1 - 5 * len(effects) / n0, 0)
        W = W @ axes / np.sqrt(np.maximum(own * effects + (1 - own) * effects.mean(), 1))
    return psi1 @ W, psi0 @ W


@dataclass
class Solution:
    """Weights w, and b = psi' G' m, where m = L' u."""

    data: Data
    w: np.ndarray
    r: np.ndarray  # each source row's share of the target, rho / n1
    psi1: np.ndarray
    psi0: np.ndarray
    L: np.ndarray
    G: np.ndarray
    bias: np.ndarray  # the expected squared bias is m' bias m
    unseen_rows: Callable = None  # given u and the residuals, their influence values
    step_bias: Callable = None  # given indicators u, the bias from a step in rho right there

    def m(self, u):
        return self.L.T @ (u - self.r @ u)

    def b(self, u):
        """b in the source and in the target, centred in the weighted source."""
        centre, alpha = self.r @ self.psi1, self.G.T @ self.m(u)
        return (self.psi1 - centre) @ alpha, (self.psi0 - centre) @ alpha

    def influence(self, u):
        """The influence values of the source's rows, and then of any unseen ones."""
        r = self.r
        residuals = u - r @ u - self.b(u)[0]

        # Correction: leverage.
        leverage = r + np.sum(self.L @ self.G * (self.psi1 - r @ self.psi1), axis=1)
        influence = (r / (1 - np.clip(leverage, 0, 0.7)))[:, None] * residuals

        # Correction: unseen rows.
        if self.unseen_rows:
            influence = np.r_[influence, self.unseen_rows(u, residuals)]
        return influence

    def covariance(self, u, k1=0, k0=0):
        """Step 8, for w' u + mean_target k. Only the check has a k."""
        influence, (b1, b0) = self.influence(u), self.b(u)

        # Correction: pooling.
        from_target = pooled_variance_of_mean(k1 + b1, k0 + b0, self.data, self.r)

        return influence.T @ influence + from_target + self.m(u).T @ self.bias @ self.m(u)


def pooled_variance_of_mean(b1, b0, data, r):
    """The covariance of mean_target b."""
    if np.ptp(data.a0) == 0:
        return pooled(b1, b0, data, r) / (data.n0 - 1)
    # "Sampling designs": pooling counts only as far as the design acts like independent rows.
    by_design, by_rows = variance_of_mean(b0, data.a0), cov(b0, data.a0) / (data.n0 - 1)
    effect = np.diag(by_design) / np.diag(by_rows)
    alike = np.sqrt(np.minimum(effect, 1 / effect))
    V = by_design + np.outer(alike, alike) * (pooled(b1, b0, data, r) / (data.n0 - 1) - by_rows)
    scale = np.sqrt(np.maximum(np.diag(V), np.diag(by_design)))
    variances, axes = np.linalg.eigh(V / np.outer(scale, scale))
    return np.outer(scale, scale) * (axes @ np.diag(np.maximum(variances, 0)) @ axes.T)


# "Intervals"


def below(y, points):
    return (y[:, None] <= np.asarray(points)).astype(float)


def sorted_cdf(raw, outcomes, points):
    """The CDF at some points, given its raw estimates at all the distinct outcomes."""
    return np.sort(np.clip(raw, 0, 1))[np.searchsorted(outcomes, points, side="right") - 1]


def within(solution, u):
    """For each indicator, the variance of b among its events, and among the other rows."""
    b, r = solution.b(u)[0], solution.r + 1e-6 * solution.data.a1
    both = [
        [cov(b[:, [j]], r * rows[:, j]).item() for j in range(u.shape[1])] for rows in (u, 1 - u)
    ]
    return np.array(both)


def score_limits(estimates, variances_below, variances_above, sizes, z, v=(0, 0), source=None):
    """The least and the greatest p with (estimate - p)^2 <= z^2 var(p).

    `v` holds v1 and v0, and `source(j, d)` is the change in the source's term of estimate j.
    """
    sizes, v1, v0 = (np.broadcast_to(each, len(estimates)) for each in (sizes, *v))

    def limit(j, variance, end, with_source):
        estimate = estimates[j]

        def target(p):  # less the part that no share removes
            return (p * (1 - p) + p * v1[j] + (1 - p) * v0[j] - min(v1[j], v0[j])) / sizes[j]

        def excess(p):
            moved = source(j, p - estimate) if with_source else 0
            rest = max(variance - target(estimate), 0)
            return (estimate - p) ** 2 - z**2 * (target(p) + rest + moved)

        if excess(end) <= 0:
            return end
        return optimize.brentq(excess, estimate + 1e-9 * (end - estimate), end, xtol=1e-14)

    ways, columns = [False, True] if source else [False], range(len(estimates))
    lower = [min(limit(j, variances_below[j], 0.0, way) for way in ways) for j in columns]
    upper = [max(limit(j, variances_above[j], 1.0, way) for way in ways) for j in columns]
    return np.array(lower), np.array(upper)


@dataclass
class Mixture:
    """A mixture of normals. Each array has a row per component, and a column per estimate."""

    probabilities: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    @property
    def mean(self):
        return np.sum(self.probabilities * self.means, axis=0)

    @property
    def variance(self):
        return np.sum(self.probabilities * (self.variances + (self.means - self.mean) ** 2), axis=0)

    def limits(self, z):
        """The quantiles that leave as much in each tail as a normal has past z."""

        def quantile(j, q):
            def excess(x):
                each = stats.norm.cdf(x, self.means[:, j], np.sqrt(self.variances[:, j]))
                return self.probabilities[:, j] @ each - q

            reach = 50 * np.sqrt(self.variance[j])
            return optimize.brentq(excess, self.mean[j] - reach, self.mean[j] + reach)

        columns = range(len(self.mean))
        return [np.array([quantile(j, q) for j in columns]) for q in stats.norm.cdf([-z, z])]

    def variances_by_side(self, z):
        """The variances of the normals that reach as far below, and as far above."""
        return [((limit - self.mean) / z) ** 2 for limit in self.limits(z)]
