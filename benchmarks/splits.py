"""Natural splits: real data in which each site, year or county in turn is the target."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from labelshift import datasets

LEAST_ROWS = 70
ABALONE = (
    "length + diameter + np.log(whole_weight) + np.log(shucked_weight) + np.log(viscera_weight)"
    " + np.log(shell_weight)"
)
SPENDING = "np.log1p(outpdol) + np.log1p(drugdol) + np.log1p(notmdvis) + np.log1p(totadm)"
VITALS = (
    "hr + map + sys_bp + dias_bp + temp + gcs + np.log(glucose) + np.log1p(bun)"
    " + np.log(creatinine) + hco3 + hct + potassium + magnesium + sodium + np.log(platelets)"
    " + np.log1p(wbc)"
)
WINE = "volatile_acidity + sulphates + residual_sugar + chlorides + density + ph"
JUDGES = "willia_umbrela1 + olz_gpt4o + rmitir_llama70b + trema_4prompts"
VOICE = "jitter_pct + shimmer + nhr + hnr + rpde + dfa + ppe"
TRACES = "lb + ac + uc + astv + mstv + altv + dp + hist_mean"
EXAM = "BMI + Pulse + BPDiaAve + DirectChol + TotChol"

# A file, a formula, the grouping and a filter. The drift model was tuned on these.
TUNING = [
    ("abalone", f"rings ~ {ABALONE}", "sex", ""),
    ("randhie", f"mdvis ~ {SPENDING}", "site", "year == 1"),
    ("heart_disease", "disease ~ cp + thalach + exang + oldpeak + age + trestbps", "hospital", ""),
    ("physionet2012", f"sofa ~ {VITALS}", "icu_type", ""),
    ("physionet2012", f"saps1 ~ age + {VITALS}", "icu_type", ""),
    ("physionet2012", f"hospital_death ~ age + {VITALS}", "icu_type", ""),
    ("wine_quality", f"quality ~ alcohol + {WINE}", "color", ""),
    ("lingcod", "age ~ np.log(length) + np.log(weight) + sex", "year", "sex in ['F', 'M']"),
    ("llm_judges", f"human ~ {JUDGES}", "query", ""),
    ("api_schools", "api00 ~ meals + ell + mobility + full + emer", "cname", ""),
    ("nhanes_2009_2012", "Age ~ Height + np.log(Weight)", "Race1", "2 <= Age <= 19"),
]
# These were set aside while it was tuned: other data sets, and other outcomes of the same ones.
ASIDE = [
    ("parkinsons_updrs", f"total_updrs ~ {VOICE}", "sex", ""),
    ("cardiotocography", f"hist_variance ~ {TRACES}", "year", ""),
    ("cardiotocography", f"suspect ~ {TRACES}", "year", ""),
    ("dry_bean", "roundness ~ aspect_ratio + solidity + extent + shape_factor4", "variety", ""),
    ("penguins", "body_mass_g ~ bill_length_mm + bill_depth_mm + flipper_length_mm", "species", ""),
    ("nhanes_2009_2012", f"BPSysAve ~ Age + {EXAM}", "SDMVSTRA", "Age >= 20"),
    ("nhanes_2009_2012", f"diabetic ~ Age + BPSysAve + {EXAM}", "Race1", "Age >= 20"),
    ("api_schools", "meals ~ api99 + avg_ed + ell + mobility", "cname", ""),
    ("wine_quality", f"alcohol ~ {WINE}", "color", ""),
    ("physionet2012", f"age ~ {VITALS}", "icu_type", ""),
]
DERIVED = {
    "suspect": lambda rows: 1 * (rows["nsp"] != rows["nsp"].mode()[0]),
    "diabetic": lambda rows: rows["Diabetes"].map({"No": 0, "Yes": 1}),
}


@dataclass(frozen=True)
class Split:
    name: str
    rows: pd.DataFrame  # complete, and in groups of at least `LEAST_ROWS`
    formula: str
    group: str

    @property
    def outcome(self) -> str:
        return self.formula.split()[0]

    @property
    def groups(self) -> list:
        return sorted(self.rows[self.group].unique())

    def natural(self, group: object) -> tuple[pd.DataFrame, pd.DataFrame]:
        inside = self.rows[self.group] == group
        return self.rows[~inside], self.rows[inside]

    def tilted(self, group: object, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
        source, target = self.natural(group)
        return source, self._tilt(target, len(target), rng)

    def exact(self, _: object, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
        source = self.rows.iloc[rng.integers(len(self.rows), size=1000)]
        return source, self._tilt(self.rows, 1000, rng)

    def _tilt(self, rows: pd.DataFrame, size: int, rng: np.random.Generator) -> pd.DataFrame:
        """Resample by exp(2u) or exp(-2u), where u is the outcome's rank."""
        probability = np.exp(rng.choice([-2, 2]) * rows[self.outcome].rank(pct=True).to_numpy())
        return rows.iloc[rng.choice(len(rows), size, p=probability / probability.sum())]


def read(name: str, folder: Path | None) -> pd.DataFrame | None:
    """Return a shipped data set, or a file in the folder, or None."""
    if name in ("abalone", "randhie", "penguins"):
        return datasets.load(name)
    path = folder and folder / f"{name}.csv"
    return pd.read_csv(path) if path and path.exists() else None


def splits(listed: list[tuple[str, str, str, str]], folder: Path | None) -> list[Split]:
    found = []
    for name, formula, group, query in listed:
        rows, outcome = read(name, folder), formula.split()[0]
        if rows is None:
            continue
        rows = rows.query(query) if query else rows
        rows = rows.assign(**{outcome: DERIVED[outcome]}) if outcome in DERIVED else rows
        words = "".join(c if c.isalnum() or c == "_" else " " for c in formula).split()
        rows = rows[[*dict.fromkeys(w for w in words if w in rows), group]].dropna()
        large = rows.groupby(group)[group].transform("size") >= LEAST_ROWS
        if rows[large][group].nunique() > 1:
            found.append(Split(f"{name}: {outcome}", rows[large], formula, group))
    return found
