"""Speed and memory. Each ratio's two sides are measured in turn, in this one run."""

import argparse
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import show

from labelshift import Kernel, Landweber, Sample, Tilt, datasets, labelshift

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

WIDE = "y ~ " + " + ".join(f"x{j}" for j in range(16))
PARTITION = 250_000


def timed(*calls: Callable[[], Any], rounds: int = 7) -> list[float]:
    """Return each call's median time, after one warm-up, taking them in turn."""
    times = np.empty((rounds + 1, len(calls)))
    for line in times:
        for j, call in enumerate(calls):
            start = time.perf_counter()
            call()
            line[j] = time.perf_counter() - start
    return np.median(times[1:], axis=0).tolist()


def peak_gib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def wide(n: int, centre: float, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    y = rng.normal(centre, size=n)
    return pd.DataFrame({"y": y, **{f"x{j}": rng.normal(0.3 * y) for j in range(16)}})


def fit_and_median(n: int) -> Callable[[], Any]:
    source, target = wide(n, 0, 0), wide(n, 0.5, 1)
    return lambda: labelshift(WIDE, source, target).quantile(0.5)


def line(work: str, ours: float, other: str, theirs: float, faster: bool) -> dict[str, str]:
    ratio = f"{theirs / ours:.1f} times faster" if faster else f"{ours / theirs:.2f} times as long"
    return {
        "Work": work,
        "Time": f"{ours:.3g} s",
        "Against": f"{other}: {theirs:.3g} s",
        "Result": ratio,
    }


def small() -> list[dict[str, str]]:
    import literal

    source, target = (rows[:500] for rows in datasets.paper_design(1200))
    x, x_target = (rows[["x1", "x2", "x3"]].to_numpy() for rows in (source, target))
    nodes = literal.gauss_legendre(50, -5, 5)

    def ours() -> None:
        fit = labelshift("y ~ x1 + x2 + x3", source, target)
        fit.summary().as_text()
        fit.quantile([0.1, 0.25, 0.5, 0.75, 0.9])

    def loop(tolerance: float) -> Callable[[], Any]:
        y, h = source["y"].to_numpy(), 500 ** (-1 / 3)
        return lambda: literal.doubly_flexible(y, x, x_target, Tilt(1.2), nodes, h, tolerance)

    tolerances = literal.TOLERANCE, 1e-8
    own, *loops = timed(ours, *map(loop, tolerances), rounds=3)
    work = "Fit, summary and five quantiles; 500 + 500 rows"
    return [
        line(work, own, f"the literal loop for the mean, to {tolerance:g}", seconds, True)
        for tolerance, seconds in zip(tolerances, loops, strict=True)
    ]


def classes() -> list[dict[str, str]]:
    from joblib.externals.loky import get_reusable_executor
    from quapy.method.aggregative import EMQ
    from quapy.method.confidence import AggregativeBootstrap
    from sklearn.linear_model import LogisticRegression

    rng = np.random.default_rng(0)
    y = np.r_[rng.choice(3, 2000), rng.choice(3, 2000, p=[0.6, 0.3, 0.1])]
    x = rng.normal(size=(4000, 5)) + 1.5 * np.eye(3, 5)[y]
    rows = pd.DataFrame(x).add_prefix("x").assign(y=y)

    def ours() -> Any:
        return labelshift("C(y) ~ .", rows[:2000], rows[2000:])

    def theirs() -> Any:
        quantifier = AggregativeBootstrap(EMQ(LogisticRegression()), n_test_samples=500)
        return quantifier.fit(x[:2000], y[:2000])

    fit, trained = ours(), theirs()
    first = timed(lambda: ours().confint(), lambda: theirs().predict_conf(x[2000:]))
    further = timed(
        lambda: fit.update(target=rows[2000:]).confint(), lambda: trained.predict_conf(x[2000:])
    )
    get_reusable_executor().shutdown()  # QuaPy's idle workers would hold this process open
    works = "Three classes with intervals; 2,000 + 2,000 rows", "A further target, by `update`"
    return [
        line(work, times[0], "QuaPy's bootstrap of EMQ", times[1], True)
        for work, times in zip(works, (first, further), strict=True)
    ]


def _grouped(groups: int) -> tuple[float, float, float]:
    """Return the time of `by`, that of separate fits going by the first few, and the memory."""
    source, target = wide(20_000, 0, 0), wide(250 * groups, 0.5, 1)
    target["group"] = np.arange(len(target)) // 250
    start = time.perf_counter()
    labelshift(WIDE, source, target).by("group").confint()
    seconds, few = time.perf_counter() - start, [target[target["group"] == j] for j in range(20)]
    (apart,) = timed(lambda: [labelshift(WIDE, source, rows).confint() for rows in few], rounds=2)
    return seconds, apart / len(few) * groups, peak_gib()


def _sources() -> list[float]:
    target = wide(250 * 200, 0.5, 1).assign(group=np.arange(250 * 200) // 250)
    fits = [labelshift(WIDE, wide(n, 0, 0), target) for n in (200_000, 2000)]
    return timed(*(partial(fit.by, "group") for fit in fits), rounds=3)


def _pooled(drift: bool) -> list[float]:
    target = wide(250_000, 0.5, 1).assign(group=np.arange(250_000) // 250)
    fit = labelshift(WIDE, wide(20_000, 0, 0), target, drift=drift)
    return timed(
        *(lambda p=pool: fit.by("group", pool=p).confint() for pool in (True, False)), rounds=1
    )


def pooling() -> list[dict[str, str]]:
    works = {
        "`pool=True`; 1,000 ordered groups of 250 rows": False,
        "The same with `drift=True`": True,
    }
    times = {work: _pooled(drift) for work, drift in works.items()}
    return [
        line(work, pooled, "`by` without it", apart, False)
        for work, (pooled, apart) in times.items()
    ]


def targets() -> list[dict[str, str]]:
    from sklearn.ensemble import RandomForestRegressor

    large, small = (seconds / 200 for seconds in _sources())
    lines = [
        line("A group of `by`; source of 200,000 rows", large, "a source of 2,000", small, False)
    ]
    for groups in 100, 1000:
        ours, apart, memory = in_new_process(_grouped, groups)
        work = f"Fit and `by`; {groups:,} groups of 250 rows, source of 20,000"
        lines.append(line(work, ours, "separate fits", apart, True))
        lines[-1]["Result"] += f"; {memory:.2f} GiB for the process"
    source, target = wide(2000, 0, 0), wide(2000, 0.5, 1)
    forest = partial(labelshift, WIDE, source, target, cond_model=RandomForestRegressor(50))
    times = timed(partial(forest().update, target=target), forest, rounds=1)
    work = "`update(target=)` with a forest; 2,000 + 2,000 rows"
    return [*lines, line(work, times[0], "a new fit", times[1], True)]


def features() -> list[dict[str, str]]:
    rng = np.random.default_rng(2)
    frames = [
        wide(20_000, centre, seed).assign(
            w=rng.uniform(1, 3, 20_000), unit=rng.integers(500, size=20_000) + 500 * seed
        )
        for seed, centre in enumerate((0, 0.5))
    ]
    plain = partial(labelshift, WIDE, *frames)
    surveys = [Sample(frame, weights="w", cluster="unit") for frame in frames]
    works = {
        "`regress` on 16 covariates": partial(plain().regress, WIDE),
        "`drift=True`": partial(plain, drift=True),
        "Weights and 500 clusters in each sample": partial(labelshift, WIDE, *surveys),
    }
    base, *times = timed(plain, *works.values())
    return [
        line(f"{work}; 20,000 + 20,000 rows", seconds, "the plain fit", base, False)
        for work, seconds in zip(works, times, strict=True)
    ]


def _million() -> tuple[list[float], float]:
    return timed(fit_and_median(10**6), fit_and_median(10**5), rounds=3), peak_gib()


def large() -> list[dict[str, str]]:
    import statsmodels.formula.api as smf

    source = wide(10**5, 0, 0)
    times = timed(fit_and_median(10**5), lambda: smf.glm(WIDE, source).fit())
    work = "Fit and median; 100,000 + 100,000 rows, 16 covariates"
    (million, tenth), memory = in_new_process(_million)
    second = line("Ten times those rows", million, "a tenth of the rows", tenth, False)
    second["Result"] += f"; {memory:.2f} GiB for the process"
    return [line(work, times[0], "one statsmodels GLM", times[1], False), second]


def _kernel(solver: Any) -> tuple[float, float]:
    source, target, start = wide(11_695, 0, 0), wide(4996, 0.5, 1), time.perf_counter()
    model = Kernel(0.5 * 11_695 ** (-1 / 7), components=3)
    labelshift(WIDE, source, target, rho=Tilt(0.6), cond_model=model, solver=solver).quantile(0.5)
    return time.perf_counter() - start, peak_gib()


def kernel() -> list[dict[str, str]]:
    lines = []
    for name, solver in ("default", "auto"), ("Landweber", Landweber()):
        seconds, memory = in_new_process(_kernel, solver)
        work = f"Kernel model, {name} solver; 11,695 + 4,996 rows"
        result = f"{memory:.2f} GiB for the process"
        lines.append({"Work": work, "Time": f"{seconds:.3g} s", "Against": "", "Result": result})
    return lines


def importing() -> list[dict[str, str]]:
    def load(module: str) -> Callable[[], Any]:
        return lambda: subprocess.run([sys.executable, "-c", f"import {module}"], check=True)

    times = timed(load("labelshift"), load("statsmodels.api"))
    return [line("`import labelshift`", times[0], "`import statsmodels.api`", times[1], False)]


def _on_cluster(files: list[str], grouped: bool) -> tuple[float, float, float]:
    import dask.dataframe as dd
    from dask.distributed import Client, LocalCluster

    source = wide(10**5, 0, 0)
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        start = time.perf_counter()
        fit = labelshift(WIDE, source, dd.read_parquet(files))
        fit.by("group").confint() if grouped else (fit.quantile(0.5), fit.check())
        seconds = time.perf_counter() - start
        return seconds, peak_gib(), max(client.run(peak_gib).values())


def parquet() -> list[dict[str, str]]:
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{j:03}.parquet" for j in range(20_000_000 // PARTITION)]
        for j, name in enumerate(files):
            rows = wide(PARTITION, 0.5, j + 1).assign(group=np.arange(PARTITION) % 1000)
            rows.drop(columns="y").to_parquet(name, use_dictionary=False)
        for used, grouped in (files[: len(files) // 10], False), (files, False), (files, True):
            seconds, client, worker = in_new_process(_on_cluster, used, grouped)
            work = "Fit and `by`, 1,000 groups" if grouped else "Fit, median and check"
            work += f"; Dask, {len(used) * PARTITION:,} Parquet rows"
            result = f"{client:.2f} GiB in the client, {worker:.2f} GiB in the larger worker"
            lines.append(
                {"Work": work, "Time": f"{seconds:.3g} s", "Against": "", "Result": result}
            )
    return lines


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (small, classes, targets, pooling, features, large, kernel, importing, parquet)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    os.environ["PYTHONWARNINGS"] = "ignore"  # for the processes that do the work
    lines = [row for name in parser.parse_args().only for row in in_new_process(parts[name])]
    show(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}", lines)
