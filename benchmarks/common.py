"""What the studies share: their options, and the way they print and store their tables."""

import argparse
import re
import sys
from pathlib import Path
from typing import Any

import pandas as pd

import labelshift
from labelshift import simulate

_page: Path | None = None  # beside the script; set only if this run is the published one


def options(
    description: str | None, replicates: int, parts: list[str], seed: int = 0
) -> argparse.Namespace:
    """Read the command line. A run with all the data, at the default size and seed, is stored."""
    global _page
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--seed", type=int, default=seed)
    parser.add_argument("--data", type=Path, help="a folder of further CSV files")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    given = parser.parse_args()
    if given.data and (given.replicates, given.seed) == (replicates, seed):
        _page = Path(sys.argv[0]).with_suffix(".md")
        start_page(_page, description or "", given, keep_tables=given.only != parts)
    return given


def start_page(page: Path, description: str, given: argparse.Namespace, keep_tables: bool) -> None:
    """Write the study's description. Tables are kept only if this release measured them."""
    title, _, text = description.strip().partition("\n")
    stamp = (
        f"Written by `benchmarks/{page.stem}.py --data DIR` with labelshift "
        f"{labelshift.__version__}, at its defaults of `--replicates {given.replicates}` and "
        f"`--seed {given.seed}`. [The index](README.md) explains the headings."
    )
    old = page.read_text() if keep_tables and page.exists() else ""
    head = "\n\n".join(filter(None, [f"# {title.rstrip('.')}", text.strip(), stamp]))
    page.write_text(head + "\n" + old.partition(stamp + "\n")[2])


def store_table(page: Path, title: str, table: str) -> None:
    """Replace the page's table of that title, or else add it at the end."""
    section = f"\n## {title}\n\n{table}\n"
    old = re.compile(rf"\n## {re.escape(title)}\n\n(\|.*\n)+")
    text, replaced = old.subn(lambda _: section, page.read_text())
    page.write_text(text if replaced else text + section)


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
    print(f"## {title}\n\n{table}\n", flush=True)
    if _page:
        store_table(_page, title, table)


def silent_misses(rows: pd.DataFrame) -> float:
    """Return the share of intervals that miss with no warning, for the worst term."""
    missed = (rows["truth"] < rows["conf_low"]) | (rows["truth"] > rows["conf_high"])
    return float((missed & ~rows["warned"]).groupby(rows["term"], sort=False).mean().max())
