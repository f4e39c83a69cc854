"""Designs that are drawn at random, all under exact label shift, and some that have names.

A design is a callable: given a generator, it returns a source, a target and the truth.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from designs import Design, Draw, Mixture, tabulated
from scipy import special, stats

QUARTILES = (0.25, 0.5, 0.75)
MAX_SHIFT = 0.6  # in standard deviations


def log_uniform(rng: np.random.Generator, low: float, high: float, size: Any = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def sizes(rng: np.random.Generator) -> list[int]:
    return log_uniform(rng, 200, 20_000, 2).round().astype(int).tolist()


# The outcome. Each function returns its laws in the source and in the target, for a signed shift.
# The ranges keep the variance of the density ratio finite.


@dataclass(frozen=True)
class WithZeros:
    """A positive law, with a share of exact zeros."""

    zeros: float
    positive: Any

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        values = self.positive.rvs(size=size, random_state=random_state)
        return values * (random_state.random(size) > self.zeros)

    def mean(self) -> float:
        return (1 - self.zeros) * self.positive.mean()

    def ppf(self, q: float) -> float:
        return self.positive.ppf(max(q - self.zeros, 0) / (1 - self.zeros))


def scale_factor(shift: float, variation: float) -> float:
    """Return the factor that moves a mean so far, given its coefficient of variation."""
    return (1 + abs(shift) * variation) ** np.sign(shift)


def normal(rng: np.random.Generator, shift: float) -> tuple[Any, Any]:
    if rng.random() < 1 / 3:
        return stats.norm(5), stats.norm(5, np.exp(shift / 2))
    return stats.norm(5), stats.norm(5 + shift)


def bounded(rng: np.random.Generator, shift: float) -> tuple[Any, Any]:
    a, b = rng.uniform(1.5, 6, 2)
    move = (a + b) * shift * stats.beta(a, b).std()
    move = np.clip(move, -0.4 * a, 0.4 * b)
    return stats.beta(a, b, scale=10), stats.beta(a + move, b - move, scale=10)


def gamma(rng: np.random.Generator, shift: float) -> tuple[Any, Any]:
    shape = log_uniform(rng, 1, 6)
    factor = scale_factor(shift, shape**-0.5)
    if rng.random() < 1 / 3:
        return stats.gamma(shape), stats.gamma(shape * factor)
    return stats.gamma(shape), stats.gamma(shape, scale=factor)


def log_normal(rng: np.random.Generator, shift: float) -> tuple[Any, Any]:
    sd = rng.uniform(0.4, 1)
    if rng.random() < 1 / 3:
        return stats.lognorm(sd), stats.lognorm(sd * np.exp(shift / 3))
    return stats.lognorm(sd), stats.lognorm(sd, scale=np.exp(shift * sd))


def negative_binomial(size: float, mean: float) -> Any:
    return stats.nbinom(size, size / (size + mean))


def counts(rng: np.random.Generator, shift: float) -> tuple[Any, Any]:
    size, mean = log_uniform(rng, 0.5, 5), log_uniform(rng, 1, 10)
    factor = min(scale_factor(shift, np.sqrt(1 / mean + 1 / size)), 1.75)
    return negative_binomial(size, mean), negative_binomial(size, mean * factor)


def costs(rng: np.random.Generator, shift: float) -> tuple[Any, Any]:
    zeros, sd = rng.uniform(0.1, 0.5), rng.uniform(0.6, 1.1)
    in_zeros = rng.choice([0, 0.5, 1])  # the part of the shift that is in the share of zeros
    fewer = special.ndtr(special.ndtri(zeros) - in_zeros * shift)
    dearer = stats.lognorm(sd, scale=np.exp((1 - in_zeros) * shift * sd))
    return WithZeros(zeros, stats.lognorm(sd)), WithZeros(fewer, dearer)


def two_peaks(rng: np.random.Generator, shift: float) -> tuple[Any, Any]:
    upper, sd = rng.uniform(0.3, 0.7), rng.uniform(0.4, 0.7)
    moved = np.clip(upper + shift * np.sqrt(4 * upper * (1 - upper) + sd**2) / 2, 0.05, 0.95)
    return Mixture((1 - upper, upper), (4, 6), sd), Mixture((1 - moved, moved), (4, 6), sd)


def ordinal(rng: np.random.Generator, shift: float) -> tuple[Any, Any]:
    values = np.arange(1, rng.integers(4, 11) + 1)
    shares = rng.dirichlet(np.full(len(values), 4.0))
    sd = tabulated(values, shares).std()
    return tabulated(values, shares), tabulated(values, shares * np.exp(shift * values / sd))


OUTCOMES = {
    "normal": normal,
    "bounded": bounded,
    "gamma": gamma,
    "log-normal": log_normal,
    "counts": counts,
    "costs with zeros": costs,
    "two peaks": two_peaks,
    "ordinal": ordinal,
}


# The covariates given the outcome


@dataclass(frozen=True)
class Covariates:
    """Several noisy measurements of one function of the outcome."""

    form: str
    growing: bool  # the noise grows with the outcome
    number: int
    signal_to_noise: float  # of each one
    typical: np.ndarray  # outcomes of the source, which set the scales

    def __call__(self, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shape = len(y), self.number
        level, usual = self.level(y)[:, None], self.level(self.typical)
        noise_variance = usual.var() / self.signal_to_noise
        if self.form == "thinned counts":
            return rng.poisson(level * usual.mean() / noise_variance, shape)
        if self.form == "multiplicative":
            sd = np.sqrt(np.log1p(noise_variance / np.mean(usual**2)))
            return level * rng.lognormal(0, sd, shape)
        spread = np.sqrt(level / usual.mean()) if self.growing else 1
        return level + spread * np.sqrt(noise_variance) * rng.normal(size=shape)

    def level(self, y: np.ndarray) -> np.ndarray:
        """Return a positive function of the outcome, on which the covariates centre."""
        relative = np.maximum(y, 0) / self.typical.mean()
        return np.log(1.2 + 3 * relative) if self.form == "concave" else relative + 0.1


FORMS = ["linear", "concave", "thinned counts", "multiplicative"]


def numeric_design(family: str, direction: int, rng: np.random.Generator) -> Design:
    source, target = OUTCOMES[family](rng, direction * rng.uniform(0.1, MAX_SHIFT))
    r_squared, number = rng.uniform(0.3, 0.9), int(rng.integers(1, 4))
    covariates = Covariates(
        form=FORMS[rng.integers(len(FORMS))],
        growing=rng.random() < 0.5,
        number=number,
        signal_to_noise=r_squared / (1 - r_squared) / number,
        typical=source.rvs(size=5000, random_state=rng),
    )
    return Design(target, *sizes(rng), covariates, source, quantiles=QUARTILES)


# Classes


@dataclass(frozen=True)
class Classes:
    source: np.ndarray  # the shares
    target: np.ndarray
    n1: int
    n0: int
    covariates: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    formula: str = "C(y) ~ ."
    quantiles: tuple[float, ...] = ()

    def __call__(self, rng: np.random.Generator) -> Draw:
        source, target = self.sample(self.source, self.n1, rng), self.target_rows(self.n0, rng)
        return source, target, dict(enumerate(self.target))

    def target_rows(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        return self.sample(self.target, n, rng)

    def sample(self, shares: np.ndarray, n: int, rng: np.random.Generator) -> pd.DataFrame:
        y = rng.choice(len(shares), n, p=shares)
        x = self.covariates(y, rng)
        return pd.DataFrame({"y": y, **{f"x{j + 1}": column for j, column in enumerate(x.T)}})


def scores(centres: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(centres[y])


def binary_test(positive: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return 1.0 * (rng.random(len(y)) < positive[y])[:, None]


def class_design(family: str, direction: int, rng: np.random.Generator) -> Classes:
    """The last class is the rare one. The source expects at least 20 rows of each."""
    number = 2 if family == "one binary test" else int(rng.integers(2, 6))
    n1, n0 = sizes(rng)
    rare = log_uniform(rng, 0.002, 1 / number)
    others = rng.dirichlet(np.full(number - 1, 5.0))
    moved = special.ndtr(special.ndtri(rare) - direction * rng.uniform(0.1, MAX_SHIFT))
    source = np.r_[(1 - moved) * rng.dirichlet(1 + 20 * others), moved]
    source = np.maximum(source, 20 / n1)
    if family == "one binary test":
        covariates = partial(binary_test, np.array([rng.uniform(0, 0.1), rng.uniform(0.6, 1)]))
    else:
        covariates = partial(scores, np.eye(number) * rng.uniform(1, 3))
    return Classes(source / source.sum(), np.r_[(1 - rare) * others, rare], n1, n0, covariates)


# Real rows, with the density ratio of a real group


@dataclass(frozen=True)
class RealShift:
    rows: pd.DataFrame
    formula: str
    probabilities: np.ndarray  # with which the target draws each row
    n1: int
    n0: int
    quantiles: tuple[float, ...]

    def __call__(self, rng: np.random.Generator) -> Draw:
        y, p = self.rows[self.formula.split()[0]].to_numpy(float), self.probabilities
        quantiles = np.quantile(y, self.quantiles, weights=p, method="inverted_cdf")
        truth = {"mean": p @ y, **dict(zip(self.quantiles, quantiles, strict=True))}
        source = self.rows.iloc[rng.integers(len(y), size=self.n1)]
        return source, self.rows.iloc[rng.choice(len(y), self.n0, p=p)], truth


def real_design(splits: list[Any], direction: int, rng: np.random.Generator) -> RealShift:
    """Smooth a group's share of the rows over the outcome's rank, with a Gaussian kernel."""
    while True:
        split = splits[rng.integers(len(splits))]
        y = split.rows[split.outcome]
        inside = split.rows[split.group] == split.groups[rng.integers(len(split.groups))]
        rank, grid = (y.rank().to_numpy() - 0.5) / len(y), np.linspace(0, 1, 101)
        kernel = stats.norm.pdf(grid[:, None], rank, 0.1) + 1e-300
        share = np.interp(rank, grid, kernel @ inside.to_numpy() / kernel.sum(axis=1))
        probabilities = share / share.sum()
        if np.sign(probabilities @ y - y.mean()) == direction:
            quartiles = QUARTILES if y.nunique() > 2 else ()
            return RealShift(split.rows, split.formula, probabilities, *sizes(rng), quartiles)


# Designs with names, on which simpler solvers fail


def on_the_logarithm(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(np.outer(np.log(y), [1, 0.6]), 0.6)


def thinned(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.c_[rng.binomial(y, 0.5) + rng.poisson(0.5, len(y)), rng.poisson(0.3 * y + 1)]


def multiplied(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.c_[y + 0.1, y + 0.5] * rng.lognormal(0, [0.6, 0.9], (len(y), 2))


def u_shaped(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.c_[rng.normal(y + y**2 / 2, 0.7), rng.normal(size=len(y))]


def named(target: Any, covariates: Any, source: Any, n1: int = 500, n0: int = 500) -> Design:
    return Design(target, n1, n0, covariates, source, quantiles=QUARTILES)


RISING_COUNT = negative_binomial(0.5, 4.5), thinned, negative_binomial(0.5, 3)
NAMED = {
    "rising gamma": named(stats.gamma(2, scale=1.4), on_the_logarithm, stats.gamma(2)),
    "rising count": named(*RISING_COUNT),
    "rising count, large target": named(*RISING_COUNT, n0=20_000),
    "rising cost": named(
        WithZeros(0.2, stats.lognorm(1, scale=np.exp(0.3))),
        multiplied,
        WithZeros(0.3, stats.lognorm(1)),
    ),
    "U-shaped covariate": named(stats.norm(-0.6), u_shaped, stats.norm(), 600, 600),
    "U-shaped covariate, large": named(stats.norm(-0.6), u_shaped, stats.norm(), 10_000, 10_000),
}
