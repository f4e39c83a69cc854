"""Write the files that test_storage.py opens. Once a release is out, never write its files again.

Format 0, with a checkout of commit f206ab0 (release 0.1.0):

    PYTHONPATH=path/to/checkout python tests/stored/make.py 0

Format 1, with a checkout of commit 259b7b4 (release 0.2.0), and format 2 with release 0.3.0:

    python tests/stored/make.py 1
    python tests/stored/make.py 2

These files hold no compiled code and nothing of scikit-learn, which differ between versions. Their
functions are NumPy's or those of `parts`, which they refer to by name. `varied.py` writes the rest.
"""

import gzip
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

from labelshift import DensityRatio, Kernel, Landweber, Tilt, __version__, labelshift, simulate

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))

from stored import parts  # noqa: E402

FORMULA = "y ~ x1 + x2"


def draw(rng, rows, mean):
    y = rng.normal(mean, 1, rows)
    frame = pd.DataFrame({"y": y, "x1": y + rng.normal(size=rows) / 2})
    frame["x2"] = 3 * (rng.normal(size=rows) - y)
    counts = rng.poisson(np.exp(y)).clip(0, 3)
    # An outcome with few values keeps the tables of 0.1.0, and so the files, small.
    return frame.round(2).assign(
        y=y.round().clip(-1, 1), z=y.round(2), k=np.digitize(y, [-0.4, 0.6]), n=counts
    )


def calls():
    """Return the arguments of each kind of fit, by name."""
    rng = np.random.default_rng(0)
    source, target = draw(rng, 60, 0), draw(rng, 40, 0.5)
    source.index += 100
    gappy = {
        "source": source.assign(x1=source["x1"].mask(source.index % 20 == 3)),
        "target": target.assign(x2=target["x2"].mask(target.index < 2)),
    }
    classes, counts = {"formula": "C(k) ~ x1 + x2"}, {"formula": "n ~ x1 + x2"}
    changes = {
        "numeric": {},
        "classes": {**classes, "rho": {0: 0.5, 1: 1.0, 2: 2.0}, "missing": "raise"},
        "dropped rows": {**classes, **gappy},
        "one frame": {"source": pd.concat([source, target.assign(y=np.nan)]), "target": None},
        "scope": {"formula": "y ~ bend(x1) + I(x2 * factor_of_two)", "rho": "uniform"},
        "shift-dependent": {"method": "shift-dependent", "rho": Tilt(0.123456789)},
        "function": {"rho": np.exp, "cond_model": "gaussian"},
        "function of classes": {**classes, "rho": np.exp, "solver": "landweber"},
        "landweber": {
            "formula": "z ~ x1 + x2",
            "solver": Landweber(nodes=9, rule="equal"),
            "cond_model": parts.normal_given_x1,
        },
        "landweber in full": {
            "solver": Landweber(1e-4, 8, (-4, 4.5), bandwidth=0.4, literal=True),
            "rho": DensityRatio(stats.norm(0.5), stats.norm()),
        },
        "kernel": {"cond_model": Kernel()},
        "kernel in full": {"cond_model": Kernel(0.7654321, 1, standardize=False)},
        "family": {**counts, "cond_model": sm.families.Poisson(sm.families.links.Sqrt())},
        "negbin": {**counts, "cond_model": "negbin"},
        "regressor": {"cond_model": parts.Ridge(penalty=2.0), "seed": 7},
        "learner of classes": {"formula": "I(k > 0) ~ x1 + x2", "cond_model": parts.Ridge(1.0, 5)},
        "lost function": {"formula": "y ~ unpicklable(x1) + x2"},
    }
    usual = {"formula": FORMULA, "source": source, "target": target.drop(columns="y")}
    return {name: usual | change for name, change in changes.items()}


def fitted(arguments, bend=np.tanh, factor_of_two=2):
    unpicklable = parts.Unpicklable()  # noqa: F841
    return labelshift(**arguments)


def numbers(estimates):
    return np.column_stack([estimates.params, estimates.bse, estimates.confint()]).tolist()


def write_pickle(name, value, protocol):
    content = gzip.compress(pickle.dumps(value, protocol), mtime=0)
    (HERE / f"{name.replace(' ', '-')}.pickle.gz").write_bytes(content)


def format_0():
    assert __version__ == "0.1.0"
    fits = {name: fitted(arguments) for name, arguments in calls().items()}
    for position, (name, fit) in enumerate(fits.items()):
        write_pickle(f"0-{name}", fit, protocol=2 + position % 4)
    fit = fits["numeric"]
    estimates = {
        "quantile": fit.quantile([0.5, 0.99]),
        "cdf": fit.cdf(0),
        "regress": fit.regress("y ~ x1"),
    }
    study = simulate(lambda rng: (None, None), {"one": lambda *_: {"m": 1}}, 5, truth={"m": 0})
    write_pickle("0-others", {**estimates, "check": fit.check(), "study": study}, protocol=4)
    reported = {name: numbers(each) for name, each in (fits | estimates).items()}
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(n)}" for name, n in reported.items())
    (HERE / "0-reported.json").write_text("{\n" + lines + "\n}\n")


def format_1():
    fit = fitted(parts.call_of_format_1(calls()["scope"]))
    fit.save(HERE / "1-saved.fit")
    write_pickle("1-pickled", fit, protocol=4)


def format_2():
    arguments = parts.call_of_format_1(calls()["scope"])
    long = parts.long_columns(400)
    arguments["source"].attrs = {"long": long}
    fitted(arguments).save(HERE / "2-saved.fit")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"0": format_0, "1": format_1, "2": format_2}[sys.argv[1]]()
