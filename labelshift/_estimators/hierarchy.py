"""The hierarchical model for partial pooling, for one estimand in each of G groups.

A group's *unpooled* estimate is the one that it has alone, without labels. It has three errors:

    truth = unpooled estimate + target error + source error + drift.

The first comes from drawing the group's own rows. Shrinkage reduces it, since the groups' true
values are likely to be alike. The second is correlated between the groups, which share one source,
and the third may be. Only labels can show those two.

Where empirical Bayes would plug in an estimate of each variance component, we average over a grid.
The three errors are taken to be normal, whatever mixtures gave their variances, so only the last
average shapes the intervals. Start at `pool_estimates`; docs/method.md gives the model in full.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

from .._core.means import Mixture
from .._sampling.sums import gram, moments
from .._types import Array

COMMON_CORRELATIONS = (0.0, 0.5, 0.9)  # of drift, between any two groups
SERIAL_SHARE = 0.8  # of the remaining variance, the share that neighbours may have in common
GROUP_WEIGHT = 0.4  # of a group's own estimate of its drift's variance, against the average
OUTLIER_PROBABILITY = 0.05  # that a group is unlike the others,
OUTLIER_VARIANCE = 9.0  # and the variance of its random effect then, against theirs
HIDDEN_DRIFT = 0.4  # the sd of a drift that only labels show, against that of a label's residual
NEGLIGIBLE = 1e-3  # the posterior probability under which a component is left out


class VariancePrior(NamedTuple):
    """A prior, on a grid, for the factor that multiplies a variance component."""

    factors: Array
    log_odds: Array


_LOG_SDS = np.arange(-3, 6, 0.2)
# Drift is likely to be near the size that the covariates show, but may be of any size.
DRIFT_FACTOR_PRIOR = VariancePrior(np.exp(2 * _LOG_SDS), stats.t.logpdf(_LOG_SDS, 4, scale=0.25))
# The prior of the variance between the groups is flat in its standard deviation.
BETWEEN_GROUPS_PRIOR = VariancePrior(np.exp(2 * (_LOG_SDS - 2)), _LOG_SDS)


# How the groups may be correlated


@dataclass(frozen=True)
class Order:
    """Where the groups lie, if their keys have an order, as months have."""

    positions: Array  # (G,)
    series: Array  # (G,): groups are neighbours only if they have one code here

    @cached_property
    def spacing(self) -> float:
        return float(np.median(np.diff(np.unique(self.positions))))


@dataclass(frozen=True)
class CorrelationStructure:
    """One candidate for the groups' correlation matrix:  common + (1 - common) K."""

    common: float
    neighbours: float  # the entry of K for two groups that are next to each other
    correlation: Array  # (G, G)
    log_odds: float

    def covariance(self, variances: Array) -> Array:
        """Return the (G, G) covariance that has these (G,) variances."""
        return np.asarray(self.correlation * np.sqrt(np.outer(variances, variances)))


def correlation_structures(groups: int, order: Order | None) -> list[CorrelationStructure]:
    """Return every candidate. If there is an order, it is as likely to matter as not.

    K is then also exponential in the distance, with a short length scale and with a long one.
    """
    kernels = [(0.0, np.eye(groups), 1.0)]
    if order:
        distances = np.abs(order.positions[:, None] - order.positions)
        same_series = order.series[:, None] == order.series
        for length in 2 * order.spacing, max(np.ptp(order.positions) / 4, 6 * order.spacing):
            serial = np.exp(-distances / length) * same_series
            kernel = SERIAL_SHARE * serial + (1 - SERIAL_SHARE) * np.eye(groups)
            kernels.append((SERIAL_SHARE * np.exp(-order.spacing / length), kernel, 0.5))
    return [
        CorrelationStructure(common, neighbours, common + (1 - common) * kernel, np.log(odds))
        for common, (neighbours, kernel, odds) in product(COMMON_CORRELATIONS, kernels)
    ]


def weighed_by_covariates(
    structures: list[CorrelationStructure], differences: Array, sampling_variances: Array
) -> list[CorrelationStructure]:
    """Multiply each structure's odds by its marginal likelihood for the covariates' own drift.

    The covariates depend on each other, and only hint at how the outcome drifts, so together they
    count as one observation of the groups.

    differences: (G, covariates), the standardised mean differences that are left after weighting.
    sampling_variances: (G,), of those.
    """
    standardised = differences / np.sqrt(sampling_variances)[:, None]
    variances = _shrunk_to_mean(np.mean(differences**2, axis=1)) / sampling_variances
    weighed = []
    for structure in structures:
        eigenvalues, axes = np.linalg.eigh(structure.covariance(variances))
        squares = np.mean((axes.T @ standardised) ** 2, axis=1)
        log_likelihood = special.logsumexp(_log_posterior(eigenvalues, squares, DRIFT_FACTOR_PRIOR))
        weighed.append(replace(structure, log_odds=structure.log_odds + log_likelihood))
    return weighed


# The model


@dataclass(frozen=True)
class UnpooledEstimates:
    """The groups' estimates without labels or pooling, and their three errors."""

    values: Array  # (G,)
    target_covariance: Array  # (G, G): from drawing the groups' own rows
    source_covariance: Array  # (G, G): the rest, which is from the source and regularisation
    drift_variances: Array  # (G,)
    smoothed_variances: Array | None = None  # (G,): for shares, the first at the average share


@dataclass(frozen=True)
class PilotEstimates:
    """The prediction-powered estimates, for the g groups that have labels."""

    groups: Array  # (g,): their positions
    values: Array  # (g,)
    pilot_covariance: Array  # (g, g): from drawing the labels
    target_variances: Array  # (g,): from drawing the group's rows, whose predictions are averaged
    residual_variance: float  # of one label about its prediction


NO_LABELS = PilotEstimates(np.zeros(0, dtype=int), np.zeros(0), np.zeros((0, 0)), np.zeros(0), 0.0)


@dataclass(frozen=True)
class ErrorPosterior:
    """The posterior of an error in each group."""

    mean: Array  # (G,)
    covariance: Array  # (G, G)
    mixture: Mixture  # about that mean, with a column for each group
    structure_probabilities: Array
    variance_factor: float  # the posterior median of the factor on the random effects' variance


@dataclass(frozen=True)
class PooledEstimates:
    values: Array  # (G,)
    errors: ErrorPosterior
    variance_kept: Array  # (G,): the share of the target error's variance that shrinkage leaves
    shrinkage_bias: Array  # (G,): the way back to a share of zero or one, where the rows give that


def pool_estimates(
    unpooled: UnpooledEstimates,
    pilot: PilotEstimates,
    structures: list[CorrelationStructure],
    order: Order | None,
) -> PooledEstimates:
    """Shrink the unpooled estimates towards each other, and then correct them by any labels."""
    # 1. Shrink. `left` is the (G, G) covariance that remains of the target error.
    variances = np.diag(unpooled.target_covariance)
    if unpooled.smoothed_variances is None:
        change, left = _fay_herriot(unpooled.values, unpooled.target_covariance, order)
        no_events = np.full(len(variances), False)
    else:
        # A share with no events estimates its own variance at zero, which would make it certain. So
        # shares are shrunk under the smoothed variances. Each variance is then taken at the shrunk
        # share, by moving it towards the smoothed one as far as the share has moved.
        smoothed = unpooled.smoothed_variances
        no_events = variances < 1e-4 * smoothed
        covariance = _with_variances(unpooled.target_covariance, smoothed)
        change, left = _fay_herriot(unpooled.values, covariance, order)
        kept = np.diag(left) / np.maximum(smoothed, 1e-300)
        variances = smoothed + np.minimum(kept, 1) * (variances - smoothed)
        left = _with_variances(left, kept * variances)
    variance_kept = np.divide(np.diag(left), variances, out=np.ones(len(left)), where=variances > 0)

    # 2. The labels observe the errors that are left:
    #
    #     pilot's estimate - unpooled estimate
    #         = visible * target error + source error + drift + the labels' error.
    #
    # The pilot's estimate averages predictions over the same target rows, so part of the target
    # error is in both estimates, and cancels:  visible = 1 - sd(the pilot's part) / sd(the whole).
    # If the pilot's part is the larger, its excess is further error.
    seen, variances = pilot.groups, np.maximum(variances, 1e-300)
    visible = 1 - np.sqrt(np.clip(pilot.target_variances, 0, variances[seen]) / variances[seen])
    excess = np.diag(np.maximum(pilot.target_variances - variances[seen], 0))
    observed = pilot.values - unpooled.values[seen] - visible * change[seen]
    # Apart from drift, these are cov(errors, observed): (G, g), and var(observed): (g, g).
    source = unpooled.source_covariance
    cross_covariance = source[:, seen] + left[:, seen] * visible
    observed_covariance = source[np.ix_(seen, seen)] + (pilot.pilot_covariance + excess)
    observed_covariance += left[np.ix_(seen, seen)] * np.outer(visible, visible)

    # 3. The prior of drift. Labels must be able to overrule quiet covariates, so with labels half
    # of it is vague, about a size that goes by their residuals.
    drift_variances, prior = _shrunk_to_mean(unpooled.drift_variances), DRIFT_FACTOR_PRIOR
    if pilot.residual_variance:
        hidden = HIDDEN_DRIFT**2 * pilot.residual_variance
        drift_variances = drift_variances + hidden / 400  # which keeps that size within the grid
        vague = stats.norm.pdf(_LOG_SDS, np.log(hidden / drift_variances.mean()) / 2)
        prior = VariancePrior(prior.factors, np.log(np.exp(prior.log_odds) + vague))

    # 4. The posterior of the errors' sum. With no labels it is the prior, whose mean is zero.
    model = MixedModel(
        covariance=left + source,
        cross_covariance=cross_covariance,
        whitener=_full_whitener(observed_covariance),
        groups=seen,
        errors_include_effects=True,
    )
    errors = model.posterior(observed, structures, drift_variances, prior)

    # However common the events are elsewhere, a group whose rows have none may be free of them.
    values = unpooled.values + change + errors.mean
    return PooledEstimates(values, errors, variance_kept, shrinkage_bias=-change * no_events)


def _fay_herriot(values: Array, covariance: Array, order: Order | None) -> tuple[Array, Array]:
    """Shrink the estimates: (G,), towards their mean, or their line if they have an order.

    The model is  estimate = fixed effects + random effect - error,  where the error has the known
    (G, G) `covariance`. Return the error's posterior mean, which is the change in the estimates,
    and its posterior covariance.
    """
    groups = len(values)
    if not covariance.any():  # the rows are the whole population
        return np.zeros(groups), covariance

    # As in REML, observe only the contrasts that are free of the fixed effects.
    fixed = np.ones((groups, 1))
    if order:
        fixed = np.c_[fixed, (order.positions - order.positions.mean()) / np.ptp(order.positions)]
    whitener = _full_whitener(covariance)
    whitener = whitener @ linalg.null_space(fixed.T @ whitener / np.abs(whitener).max())
    model = MixedModel(
        covariance=covariance,
        cross_covariance=-covariance,
        whitener=whitener,
        groups=np.arange(groups),
        errors_include_effects=False,
    )

    # A part that all groups have in common is in the fixed mean. The structures' odds are their
    # prior ones, since how the covariates drift says nothing of how the true values vary.
    candidates = [each for each in correlation_structures(groups, order) if not each.common]
    scale = np.full(groups, values.var() + np.diag(covariance).mean())
    errors = model.posterior(values - values.mean(), candidates, scale, BETWEEN_GROUPS_PRIOR)
    return errors.mean, errors.covariance


@dataclass(frozen=True)
class MixedModel:
    """A normal model for G errors and g observations, with a random effect v for each group.

        observed = a + v[groups],    errors = e, or else e + v.

    The covariances of a and e are known. That of v is a factor times one of several matrices, and
    the posterior averages over both. In shrinkage v is a group's departure from the fixed effects,
    and is no error. In the correction by labels v is drift, and is one.
    """

    covariance: Array  # (G, G): var(e)
    cross_covariance: Array  # (G, g): cov(e, a)
    whitener: Array  # (g, g or fewer): W, such that  W' var(a) W = I
    groups: Array  # (g,): the group of each observation
    errors_include_effects: bool

    def posterior(
        self,
        observed: Array,
        structures: list[CorrelationStructure],
        variances: Array,
        prior: VariancePrior,
    ) -> ErrorPosterior:
        """Average over the structures of v, and over the factors on its (G,) `variances`."""
        # Rotate the observations so that they are independent, with variances 1 + factor * d, where
        # d holds the eigenvalues of  W' var(v) W.  One rotation serves every factor.
        eigenvalues, rotations, log_posterior = [], [], []
        for structure in structures:
            of_effects = structure.covariance(variances)[np.ix_(self.groups, self.groups)]
            d, axes = np.linalg.eigh(self.whitener.T @ of_effects @ self.whitener)
            eigenvalues.append(np.maximum(d, 0))
            rotations.append(self.whitener @ axes)
            squares = (observed @ rotations[-1]) ** 2
            log_posterior.append(structure.log_odds + _log_posterior(d, squares, prior))

        # The posterior probabilities: (structures, factors)
        probabilities = special.softmax(log_posterior)
        probabilities[:, probabilities.sum(axis=0) < NEGLIGIBLE] = 0
        probabilities[probabilities < NEGLIGIBLE * probabilities.max()] = 0
        probabilities /= probabilities.sum()

        # The normal posterior for each plausible pair
        within, means, mixtures = np.zeros_like(self.covariance), [], []
        for j, structure in enumerate(structures):
            kept = probabilities[j] > 0
            if kept.any():
                covariance, usual_means, mixture = self._given_structure(
                    observed,
                    structure.covariance(variances),
                    eigenvalues[j],
                    rotations[j],
                    prior.factors[kept],
                    probabilities[j, kept],
                )
                within += covariance
                means.append(usual_means)
                mixtures.append(mixture)

        # Their mixture. The correlations are those with no outlier, whose variance is its own.
        weights = np.concatenate([part.probabilities for part in mixtures])
        centres = np.concatenate([part.offsets for part in mixtures])
        mean = np.sum(weights * centres, axis=0)
        mixture = Mixture(
            weights, centres - mean, np.concatenate([part.variances for part in mixtures])
        )
        between = moments(gram(np.concatenate(means), probabilities[probabilities > 0]))[1]
        median = prior.factors[np.searchsorted(np.cumsum(probabilities.sum(axis=0)), 0.5)]
        return ErrorPosterior(
            mean=mean,
            covariance=_with_variances(within + between, mixture.variance),
            mixture=mixture,
            structure_probabilities=probabilities.sum(axis=1),
            variance_factor=float(median),
        )

    def _given_structure(
        self,
        observed: Array,
        of_effects: Array,
        eigenvalues: Array,
        rotation: Array,
        factors: Array,
        probabilities: Array,
    ) -> tuple[Array, Array, Mixture]:
        """Condition on the observations where  var(v) = factor * of_effects,  for F factors.

        With z for the r rotated observations and C = cov(errors, z), the posterior mean is
        C var(z)^-1 z,  and the posterior covariance is  var(errors) - C var(z)^-1 C'.

        Return that covariance, summed over the factors under their probabilities: (G, G); the
        means: (F, G); and 2 F components about zero, in which a group is usual, or an outlier.
        """
        factor, included = factors[:, None], self.errors_include_effects
        precision = 1 / (1 + factor * eigenvalues)  # var(z)^-1: (F, r)
        scaled_z = precision * (observed @ rotation)

        # C = factor * from_v + from_e. Both are (G, r).
        from_v = included * of_effects[:, self.groups] @ rotation
        from_e = self.cross_covariance @ rotation
        means = factor * scaled_z @ from_v.T + scaled_z @ from_e.T

        # C var(z)^-1 C' has three terms, in the powers of the factor.
        variances = np.diag(self.covariance) + included * factor * np.diag(of_effects)  # (F, G)
        covariance = probabilities.sum() * self.covariance
        covariance = covariance + included * (probabilities @ factors) * of_effects
        terms = [(from_v, from_v, factor**2), (from_v, from_e, 2 * factor), (from_e, from_e, 1.0)]
        for first, second, power in terms:
            variances = variances - (power * precision) @ (first * second).T
            covariance -= (first * (probabilities @ (power * precision))) @ second.T
        variances = np.maximum(variances, 0)

        # Let each group in turn be an outlier, whose v has a further part of variance `added`. That
        # is a rank-one update. These three are (F, G), and zero for a group with no observation:
        score, information, self_weight = np.zeros((3, *means.shape))
        seen = self.groups
        score[:, seen] = scaled_z @ rotation.T  # of the log likelihood, for that further part
        information[:, seen] = precision @ (rotation**2).T
        # and the weight that a group's observation has in its own posterior mean.
        self_weight[:, seen] = factor * precision @ (from_v[seen] * rotation).T
        self_weight[:, seen] += precision @ (from_e[seen] * rotation).T

        added = (OUTLIER_VARIANCE - 1) * factor * np.diag(of_effects)
        remaining = added / (1 + added * information)  # the further part's posterior variance
        log_bayes_factor = (remaining * score**2 - np.log1p(added * information)) / 2
        outlier = special.expit(special.logit(OUTLIER_PROBABILITY) + log_bayes_factor)
        effect = included - self_weight  # of the further part, on the error less its usual mean
        mixture = Mixture(
            probabilities=np.r_[1 - outlier, outlier] * np.tile(probabilities, 2)[:, None],
            offsets=np.r_[means, means + remaining * effect * score],
            variances=np.r_[variances, variances + remaining * effect**2],
        )
        return (covariance + covariance.T) / 2, means, mixture


def _log_posterior(eigenvalues: Array, squares: Array, prior: VariancePrior) -> Array:
    """Return the log of prior times likelihood, for each factor of the prior.

    The r observations are independent normals with the variances  1 + factor * eigenvalues,  and
    `squares`: (r,), holds their squares.
    """
    variances = 1 + np.outer(prior.factors, np.maximum(eigenvalues, 0))
    return np.asarray(prior.log_odds - np.sum(np.log(variances) + squares / variances, axis=1) / 2)


def _shrunk_to_mean(drift_variances: Array) -> Array:
    """Average each variance with the mean one: a test that passes by luck must not look certain."""
    return np.asarray(GROUP_WEIGHT * drift_variances + (1 - GROUP_WEIGHT) * drift_variances.mean())


def _with_variances(covariance: Array, variances: Array) -> Array:
    """Scale a covariance down to some variances. Where they are larger, the rest is independent."""
    scale = np.sqrt(np.minimum(variances / np.maximum(np.diag(covariance), 1e-300), 1))
    scaled = covariance * np.outer(scale, scale)
    np.fill_diagonal(scaled, variances)
    return np.asarray(scaled)


def _full_whitener(covariance: Array) -> Array:
    """Return W with  W' covariance W = I.

    Unlike `whitening`, keep every direction: one with no variance is the most informative.
    """
    floor = 1e-8 * np.diag(covariance).max(initial=0) + 1e-100
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray(axes / np.sqrt(np.maximum(variances, floor)))
