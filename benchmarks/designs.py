"""Data generators with a known truth, for `labelshift.simulate`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from labelshift import datasets

QUANTILES = [0.1, 0.5, 0.9]
WRONG_COVARIATES = "y ~ x1 + I(exp(x2 / 2)) + I(x3 / (1 + exp(x2)) + 10)"
Draw = tuple[pd.DataFrame, pd.DataFrame, dict[Any, float]]


@dataclass(frozen=True)
class Mixture:
    """Normal components, with the three methods of a SciPy distribution that we use."""

    shares: tuple[float, ...]
    centres: tuple[float, ...]
    sd: float

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        return random_state.normal(random_state.choice(self.centres, size, p=self.shares), self.sd)

    def mean(self) -> float:
        return float(np.dot(self.shares, self.centres))

    def ppf(self, q: float) -> float:
        return optimize.brentq(
            lambda y: np.dot(self.shares, stats.norm.cdf(y, self.centres, self.sd)) - q, -9, 9
        )


def tabulated(values: np.ndarray, weights: np.ndarray) -> Any:
    return stats.rv_discrete(values=(values, weights / weights.sum()))


def capped_negative_binomial(mean: float) -> Any:
    law = stats.nbinom(3, 3 / (3 + mean))
    return tabulated(np.arange(20), np.r_[law.pmf(np.arange(19)), law.sf(18)])


@dataclass(frozen=True)
class SteppedNormal:
    """N(0, 1), made `factor` times as likely above `edge`."""

    edge: float
    factor: float

    @property
    def total(self) -> float:
        return 1 + (self.factor - 1) * stats.norm.sf(self.edge)

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        return self.ppf(random_state.random(size))

    def mean(self) -> float:
        return (self.factor - 1) * stats.norm.pdf(self.edge) / self.total

    def ppf(self, q: Any) -> Any:
        mass, below = q * self.total, stats.norm.cdf(self.edge)
        return stats.norm.ppf(np.where(mass < below, mass, below + (mass - below) / self.factor))


def linear(*slopes: float) -> Callable[..., np.ndarray]:
    return lambda y, rng: np.outer(y, slopes) + rng.normal(size=(len(y), len(slopes)))


def logarithmic(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return linear(1, 1, 1)(np.log(y), rng)


def skewed(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    noise = rng.standard_t(5, len(y))
    return np.c_[rng.normal(np.log(y), 0.5), np.sqrt(y) + noise / 2, rng.poisson(1 + y / 2)]


@dataclass(frozen=True)
class Design:
    target: Any
    n1: int
    n0: int
    covariates: Callable[..., np.ndarray] = linear(-0.5, 0.5, 1)
    source: Any = stats.norm()
    formula: str = "y ~ ."
    quantiles: tuple[float, ...] = tuple(QUANTILES)

    def __call__(self, rng: np.random.Generator) -> Draw:
        truth = {"mean": self.target.mean()}
        truth |= {q: float(self.target.ppf(q)) for q in self.quantiles}
        return self.sample(self.source, self.n1, rng), self.sample(self.target, self.n0, rng), truth

    def sample(self, law: Any, n: int, rng: np.random.Generator) -> pd.DataFrame:
        y = law.rvs(size=n, random_state=rng)
        x = self.covariates(y, rng)
        return pd.DataFrame({"y": y, **{f"x{j + 1}": column for j, column in enumerate(x.T)}})


@dataclass(frozen=True)
class Paper:
    n: int
    formula: str = WRONG_COVARIATES
    quantiles: tuple[float, ...] = tuple(QUANTILES)

    def __call__(self, rng: np.random.Generator) -> Draw:
        truth = {"mean": 1.0, **{q: stats.norm.ppf(q, 1) for q in self.quantiles}}
        return *datasets.paper_design(self.n, rng), truth


SIMULATED = {
    "no shift": Design(stats.norm(), 500, 500),
    "narrow": Design(stats.norm(0.5, 0.5), 500, 500),
    "two peaks": Design(Mixture((0.4, 0.6), (-1, 1), 0.4), 1000, 1000),
    "skewed": Design(stats.gamma(3.5, scale=1.1), 1000, 1000, skewed, stats.gamma(2, scale=1.5)),
    "weak": Design(stats.norm(0.5), 1000, 1000, linear(0.3, 0.2)),
    "sharp": Design(stats.norm(0.5, 0.8), 500, 500, linear(20, 0.2)),
    "wide": Design(stats.norm(0.5), 400, 400, linear(*[0.5] * 4, *[0] * 46)),
    "score": Design(
        capped_negative_binomial(4),
        2000,
        900,
        linear(*[1 / 12] * 16),
        capped_negative_binomial(3.2),
    ),
    "small target": Design(stats.norm(0.7, 0.8), 2000, 60),
    "large": Design(stats.norm(1), 5000, 5000),
}

# Designs made to be hard: the data can barely settle some of their estimands.
HARD = {
    "step": Design(SteppedNormal(0.5, 4), 1000, 1000),
    "step at the median": Design(SteppedNormal(stats.norm.ppf(2 / 3), 2), 25_000, 25_000),
    "weak and humped": Design(stats.norm(-0.3, 0.5), 1000, 1000, linear(0.25, 0.19)),
    "far shift": Design(stats.norm(2), 500, 500),
    "no signal": Design(stats.norm(0.5), 500, 500, linear(0, 0)),
    "long tail": Design(
        stats.lognorm(1.4, scale=np.exp(0.3)), 1000, 1000, logarithmic, stats.lognorm(1)
    ),
    "small source": Design(stats.norm(0.5), 60, 1000),
}

SHIFTS = {
    "tilt": lambda u: np.exp(2 * u),
    "hump": lambda u: np.exp(-8 * (u - 0.4) ** 2),
    "step": lambda u: 1 + 2 * (u > 0.5),
}

SHIPPED = {
    "abalone": "rings ~ length + diameter + height + whole_weight + shucked_weight"
    " + viscera_weight + shell_weight",
    "randhie": "mdvis ~ log1p(outpdol) + log1p(drugdol) + log1p(notmdvis) + log1p(totadm)",
    "penguins": "species ~ bill_length_mm + bill_depth_mm + flipper_length_mm + body_mass_g",
    "breast_cancer": "diagnosis ~ mean_radius + mean_texture + mean_smoothness"
    " + mean_concavity + mean_symmetry",
}
# Formulas for public data sets, by file name.
FORMULAS = {
    "physionet2012": "sofa ~ hr + map + sys_bp + dias_bp + temp + gcs + glucose + bun"
    " + creatinine + hco3 + hct + potassium + magnesium + sodium + platelets + wbc",
    "heart_disease": "C(disease) ~ cp + thalach + exang + oldpeak",
    "wine_quality": "quality ~ alcohol + volatile_acidity + sulphates + residual_sugar"
    " + chlorides + density + ph",
    "parkinsons_updrs": "total_updrs ~ jitter_pct + shimmer + nhr + hnr + rpde + dfa + ppe",
    "cardiotocography": "nsp ~ lb + ac + uc + astv + mstv + altv + dp + hist_mean",
    "dry_bean": "variety ~ area + perimeter + aspect_ratio + roundness + solidity + shape_factor4",
}


@dataclass(frozen=True)
class Population:
    """Real rows, resampled so that label shift holds exactly and the truth is known."""

    rows: pd.DataFrame
    formula: str
    outcome: str
    classes: bool
    shift: str = "tilt"  # for a numeric outcome
    size: int = 1000
    quantiles: tuple[float, ...] = tuple(QUANTILES)

    def __call__(self, rng: np.random.Generator) -> Draw:
        y = self.rows[self.outcome]
        if self.classes:
            counts = y.value_counts().sort_index()
            shares = pd.Series(rng.dirichlet([2] * len(counts)), counts.index)
            probability, truth = y.map(shares / counts).to_numpy(), shares.to_dict()
        else:
            probability = SHIFTS[self.shift]((y.rank().to_numpy() - 0.5) / len(y))
            probability = probability / probability.sum()
            quantiles = np.quantile(y, self.quantiles, weights=probability, method="inverted_cdf")
            truth = {"mean": probability @ y, **dict(zip(self.quantiles, quantiles, strict=True))}
        source = self.rows.iloc[rng.integers(len(y), size=self.size)]
        return source, self.rows.iloc[rng.choice(len(y), self.size, p=probability)], truth


def populations(folder: Path | None) -> dict[str, Population]:
    """Return the shipped data sets, and those of `FORMULAS` that are in `folder`."""
    frames = {name: datasets.load(name) for name in SHIPPED}
    frames["randhie"] = frames["randhie"].query("year == 1")
    paths = [folder / f"{name}.csv" for name in sorted(FORMULAS)] if folder else []
    frames |= {path.stem: pd.read_csv(path) for path in paths if path.exists()}
    found = {}
    for name, frame in frames.items():
        formula = (SHIPPED | FORMULAS)[name]
        words = "".join(c if c.isalnum() or c == "_" else " " for c in formula).split()
        used = [word for word in words if word in frame]
        outcome = used[0]
        classes = formula.startswith("C(") or not pd.api.types.is_numeric_dtype(frame[outcome])
        found[name] = Population(frame[used].dropna(), formula, outcome, classes)
    return found
