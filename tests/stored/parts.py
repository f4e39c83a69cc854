"""A user's own module, to which the stored files refer by name."""

import datetime
from decimal import Decimal
from fractions import Fraction
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin


def normal_given_x1(frame):
    return stats.norm(0.8 * frame["x1"], 0.5)


class Ridge(RegressorMixin, BaseEstimator):
    def __init__(self, penalty=1.0, random_state=None):
        self.penalty, self.random_state = penalty, random_state

    def fit(self, frame, y):
        x = np.c_[np.ones(len(frame)), frame]
        self.slopes_ = np.linalg.solve(x.T @ x + self.penalty * np.eye(x.shape[1]), x.T @ y)
        return self

    def predict(self, frame):
        return np.c_[np.ones(len(frame)), frame] @ self.slopes_

    def __getstate__(self):  # without the version of scikit-learn
        return vars(self)

    def __setstate__(self, state):
        vars(self).update(state)


class Unpicklable:
    def __call__(self, x):
        return np.tanh(x)

    def __reduce__(self):
        raise TypeError("it holds a connection")


def every_type(rows):
    """Return a frame with a column of each type that format 1 keeps without pickling."""
    number = np.arange(rows)
    gappy = pd.Series(number).mask(number == 1)
    words = [None if i == 1 else "aé\n"[: i % 4] for i in number]
    days = pd.date_range("2024-03-20", periods=rows, unit="s")
    noon = datetime.datetime(2024, 1, 2, 12, tzinfo=datetime.timezone.utc)
    mixed = [
        *(None, np.nan, pd.NA, pd.NaT, True, 10**30, "1", b"1", (1, [2]), {"a": 1}, np.int8(3)),
        *(Decimal("0.10"), UUID(int=1), noon, noon.date(), noon.time(), noon - noon),
        *(pd.Timestamp(noon), pd.Timedelta(1), pd.Period("2024-01"), pd.Interval(0, 1)),
    ]
    columns = {
        "small": number.astype("uint8"),
        "single": gappy.astype("float32"),
        "flag": number > 2,
        "Int": gappy.astype("Int32"),
        "Float": gappy.astype("Float64"),
        "boolean": gappy.astype("Int8") > 2,
        "objects": pd.Series(words, dtype=object),
        "string": pd.array(words, "string[python]"),
        "arrow string": pd.array(words, "string[pyarrow]"),
        "arrow": gappy.astype("int64[pyarrow]"),
        "ordered": pd.Categorical.from_codes(number % 3 - 1, [30, 20, 10], ordered=True),
        "bins": pd.cut(gappy, 3),
        "sparse": pd.arrays.SparseArray(number % 2, fill_value=1),
        "mixed": pd.Series([mixed[i % len(mixed)] for i in number], dtype=object),
        7: days,
        2.5: days - days[0],
        ("zone", 1): days.tz_localize("Europe/Paris"),
        datetime.date(2024, 1, 1): days.to_period("M"),
    }
    return pd.DataFrame(columns)


def long_columns(rows):
    """Return lists of each type of object, with no two items the same."""
    start = datetime.datetime(2024, 10, 27, 2, 30, fold=1)
    times = [start + datetime.timedelta(i, i, i) if i else start for i in range(rows)]
    makers = {
        "date": lambda i: times[i].date(),
        "gappy date": lambda i: [None, pd.NaT, np.nan][i] if i < 3 else times[i].date(),
        "time": lambda i: times[i].time(),
        "datetime": lambda i: times[i],
        "zoned": lambda i: times[i].replace(tzinfo=ZoneInfo("Europe/Paris")),
        "UTC": lambda i: times[i].replace(tzinfo=datetime.timezone.utc),
        "timedelta": lambda i: start - times[i],
        "Timestamp": lambda i: pd.Timestamp(times[i], tz="UTC"),
        "decimal": lambda i: Decimal(i) / 100,
        "uuid": lambda i: UUID(int=i),
        "bytes": lambda i: i.to_bytes(4, "big"),
        "huge": lambda i: 2**63 + i,
        "numpy": lambda i: np.float32(i / 3),
        "tuple": lambda i: (i, str(i)) if i % 9 else (),
        "list": lambda i: [i] * (i % 2),
        "dict": lambda i: {"a": i},
        "array": lambda i: np.arange(i % 3) + i,
        "fraction": lambda i: Fraction(i, 7),
    }
    return {name: [make(i) for i in range(rows)] for name, make in makers.items()}


def call_of_format_1(arguments):
    from labelshift import Kernel, Landweber, Sample, Tilt  # 0.1.0 imports this module too

    source = arguments["source"]
    source = source.join(every_type(len(source)).set_axis(source.index))
    target = Sample(arguments["target"].assign(w=lambda frame: 1 + frame["k"]), weights="w")
    settings = {"rho": Tilt(0.5), "cond_model": Kernel(0.8), "solver": Landweber(1e-4), "seed": 3}
    return arguments | settings | {"source": source, "target": target}
