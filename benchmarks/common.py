"""What the studies share: their options, and the way they print."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

from labelshift import simulate


def options(description: str | None, replicates: int, parts: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, help="a folder of further CSV files")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    return parser.parse_args()


def study(generate: Any, estimators: Any, given: argparse.Namespace, **more: Any) -> Any:
    return simulate(
        generate, estimators, given.replicates, seed=given.seed, n_jobs=given.jobs, **more
    )


def figures(row: pd.Series) -> dict[str, str]:
    """Format one line of a simulation's table, with Monte Carlo errors in brackets."""
    return {
        "MSE": f"{number(row.mse)} ({number(row.mse_mc, 1)})",
        "Bias": f"{row.bias:.3f} ({row.bias_mc:.3f})",
        "SE": number(row.se),
        "Mean SE": number(row.mean_se),
        "Coverage": f"{row.coverage:.3f} ({row.coverage_mc:.3f})",
        "Width": number(row.width),
    }


def number(value: float, digits: int = 3) -> str:
    return f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")


def show(title: str, rows: list[dict[str, Any]]) -> None:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"### {title}\n\n{table}\n", flush=True)


def silent_misses(rows: pd.DataFrame) -> float:
    """Return the share of intervals that miss with no warning, for the worst term."""
    missed = (rows["truth"] < rows["conf_low"]) | (rows["truth"] > rows["conf_high"])
    return float((missed & ~rows["warned"]).groupby(rows["term"], sort=False).mean().max())
